"""The noise model: a run has the variance φ(x) V(μ), and an excess kurtosis κ.

The variance function V(μ) is a power of the mean's distance from its bounds. Nothing else is
assumed about the distribution of the runs (Wedderburn, 1974). They are never transformed, so they
may be zero, and the model describes their mean.

The kurtosis says how far a point's own sample variance can be trusted. With skewed or heavy-tailed
runs it rises and falls with the point's mean, and weights taken from it would bias the fit. See
sections 1 and 2 of docs/methods.md.
"""

from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from metalib.core import Data, NoiseSD, Support
from metalib.errors import FitError
from metalib.noise.moderation import VarianceModel, trend_bases

_RESOLUTION = 0.1  # the resolution, over the least positive distance of a mean from a bound
_BINARY_CORRECTION = 0.25  # continuity correction for 0/1 runs that all agree, in runs

_POWERS = 0, 1, 2  # of the variance function: normal, Poisson and gamma runs
_POWERS_ON_BOUND = 1, 1.5  # compound Poisson runs, which can be exactly 0 (Tweedie, 1984)
_POWER_PENALTY = 1.0  # on the log prior of each unit of power; a wrong high power does most harm
_ENOUGH_DF = 5  # estimating the noise from replications needs this many degrees of freedom ...
_POINTS_A_DF = 4  # ... and at least one for every so many points
_SURE_RUNS = 30  # with fewer, a point's dispersion is no less than its trend
_MARGIN = 2  # the dispersion is raised by this times the pooled variance's squared relative error
_TWO_RUNS = 1e-6  # avoids 0 / 0 for two runs, whose skewness is 0 and whose kurtosis is 1
_SKEW_SCORE = 2  # the z-score from which skewness is significant


@dataclass(frozen=True, eq=False)
class QuasiLikelihood:
    """The quasi-likelihood in which the mean of n runs has the variance φ V(μ) / n."""

    data: Data
    support: Support
    resolution: float  # floor on the distance from a bound in V
    power: float  # V(μ) is the distance from a bound to this power
    dispersion: np.ndarray  # φ at each point
    kurtosis: float = 0.0
    nugget: float = 1.0  # the fraction of the noise variance that neighbours do not share

    @classmethod
    def unit(cls, data: Data, support: Support) -> Self:
        """Return the likelihood in which every run has a variance of 1."""
        distances = support.distance_to_bound(data.mean)
        least = distances[distances > 0].min() if distances.any() else 1 / data.n.sum()
        return cls(data, support, float(_RESOLUTION * least), 0, np.ones(len(distances)))

    def off_bounds(self, mean: np.ndarray) -> np.ndarray:
        """Move means off the bounds, by a continuity correction.

        The correction is half the least positive distance of an observed mean from a bound, or a
        quarter of a run for 0/1 outcomes.
        """
        if self.support.is_binary:
            return self.support.inside(mean, _BINARY_CORRECTION / self.data.n)
        return self.support.inside(mean, self.resolution / _RESOLUTION / 2)

    def variance_function(self, mean: np.ndarray) -> np.ndarray:
        if not self.power:
            return np.ones(mean.shape)
        return np.maximum(self.support.distance_to_bound(mean), self.resolution) ** self.power

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Return the variance of each point's sample mean, if its true mean is `mean`."""
        return self.nugget * self.dispersion * self.variance_function(mean) / self.data.n


_Likelihood = TypeVar("_Likelihood", bound=QuasiLikelihood)


def is_replicated(data: Data) -> bool:
    """Whether the replications are enough to estimate the noise from."""
    needed = max(_ENOUGH_DF, len(data.df) / _POINTS_A_DF)
    return bool(data.variance.any() and (data.df.sum() >= needed or data.df.all()))


def fit_noise(
    likelihood: _Likelihood, samples: Data, mean: np.ndarray, trend_only: bool = False
) -> _Likelihood:
    """Estimate the power of V, the dispersions and the kurtosis from the sample variances.

    `mean` holds the fitted means at the points of `samples`. With `trend_only`, the dispersions are
    a smooth trend, and do not follow each point's own variance.
    """
    # Runs that all lie on a bound have zero variance whatever the dispersion is. Such points are
    # left out, and they rule out a constant variance (power 0).
    on_bound = likelihood.support.distance_to_bound(samples.mean) == 0
    used = (samples.df > 0) & ~(on_bound & (samples.variance == 0))
    powers: tuple[float, ...] = _POWERS_ON_BOUND if on_bound.any() else _POWERS
    powers = powers if likelihood.support.ends else _POWERS[:1]
    region = likelihood.data.region.as_spaced()
    bases = trend_bases(region.features(samples.x[used]))
    kurtoses = samples.moment(4)[used]
    n, df = samples.df[used] + 1, samples.df[used]

    trials = [replace(likelihood, power=power) for power in powers]
    scaled = [samples.variance[used] / trial.variance_function(mean[used]) for trial in trials]
    kurtosis = min(_kurtosis(each / np.average(each, weights=df), kurtoses, n) for each in scaled)
    df = _effective_df(n, kurtosis)
    trends = [VarianceModel(bases, each, df, trend_only=True) for each in scaled]
    log_prior = -_POWER_PENALTY * np.array(powers)
    best = int(np.argmax(log_prior + [trend.log_marginal for trend in trends]))

    # The first kurtosis is too large, because it treats differences in dispersion between points as
    # heavy tails. So estimate it again relative to the trend, twice.
    kurtosis = _kurtosis(scaled[best] / trends[best].variance, kurtoses, n)
    trend = VarianceModel(bases, scaled[best], _effective_df(n, kurtosis), trend_only=True).variance
    kurtosis = _kurtosis(scaled[best] / trend, kurtoses, n)
    df = _effective_df(n, kurtosis)
    dispersion = trend
    if not trend_only:
        moderated = VarianceModel(bases, scaled[best], df).variance
        dependence = _squared_correlation(samples)[used]
        dispersion = moderated ** (1 - dependence) * trend**dependence
        # A small sample can miss rare large runs, and then underestimates the variance.
        dispersion = np.maximum(dispersion, trend * np.minimum(1, _SURE_RUNS / n))
    # The pooled variance is itself uncertain, and more likely too low than too high.
    dispersion = dispersion * (1 + _MARGIN * 2 / df.sum())
    everywhere = NoiseSD.of(region, samples.x[used], dispersion).mean(likelihood.data.x) ** 2
    return replace(trials[best], dispersion=everywhere, kurtosis=kurtosis)


def _kurtosis(ratios: np.ndarray, kurtoses: np.ndarray, n: np.ndarray) -> float:
    """The pooled excess kurtosis, from the expected fourth moment of a sample (Cramér, 1946).

    `ratios` are the sample variances over their trend, and `kurtoses` each sample's own m₄ / m₂².
    """
    ratios = ratios / np.average(ratios, weights=n - 1)
    normal = (n - 1) ** 2 / n
    excess = normal * (kurtoses * ratios**2 - 3)
    per_unit = (n - 1) * (n**2 - 3 * n + 3) / n**2
    return max(float(excess.sum() / per_unit.sum()), 0.0)


def _squared_correlation(samples: Data) -> np.ndarray:
    """Estimate the squared correlation between each point's sample mean and sample variance.

    It is skewness² / (kurtosis - 1), rescaled to be 0 at the value expected of a normal sample.
    """
    observed = samples.moment(3) ** 2 / np.maximum(samples.moment(4) - 1, _TWO_RUNS)
    normal = 3 / (samples.df + 4)
    return np.clip((observed - normal) / (1 - normal), 0, 1)


def _effective_df(n: np.ndarray, kurtosis: float) -> np.ndarray:
    """Return the df of the chi-square that varies as much as a sample variance (Box, 1953)."""
    return 2 / (2 / (n - 1) + kurtosis / n)


def run_variances(data: Data, weighting: str) -> np.ndarray | None:
    """Return the variance of a run at each point for a named family, or None to pool them."""
    if weighting == "sample_variance":
        return sample_variances(data)
    if weighting == "auto" and is_replicated(data):
        return variance_model(data).variance
    return None


def variance_model(data: Data) -> VarianceModel:
    """Return the moderated variances for normal runs (V = 1, κ = 0), cached on the experiment."""
    features = data.region.features(data.x)
    key = "noise", hash(features.tobytes())
    return data.cached(key, lambda: VarianceModel(trend_bases(features), data.variance, data.df))


def is_skewed(data: Data, score: float = _SKEW_SCORE) -> bool:
    """Whether the sum of the points' sample skewnesses is over `score` standard errors from 0."""
    used = (data.n > 2) & (data.variance > 0)
    n = data.n[used]
    # The variance of the skewness of a normal sample (Fisher, 1930).
    variance = 6 * (n - 2) / ((n + 1) * (n + 3))
    return bool(data.moment(3)[used].sum() ** 2 > score**2 * variance.sum())


def sample_variances(data: Data) -> np.ndarray:
    lacking = data.variance == 0
    if lacking.any():
        first = lacking.argmax()
        why = "runs that all agree" if data.df[first] else "no replications"
        raise FitError(
            f"weighting='sample_variance' needs a variance at every point, but "
            f"{data.region.describe(data.x[first])} has {why}; use weighting='auto'"
        )
    return data.variance
