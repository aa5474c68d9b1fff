"""The noise model: a run has the variance φ(x) V(μ), and an excess kurtosis κ.

The variance function V(μ) is a power of the mean's distance from its bounds. Nothing else is
assumed about the distribution of the runs (Wedderburn, 1974). They are never transformed, so they
may be zero, and the model describes their mean.

The kurtosis says how far a point's own sample variance can be trusted. With skewed or heavy-tailed
runs it rises and falls with the point's mean, and weights taken from it would bias the fit. See
sections 1 and 2 of docs/methods.md.

Moderated variances (Smyth, 2004) are sample variances, shrunk towards a model of all points.
The true variance at a point is scaled-inverse-chi-square around a log-linear trend, with `prior_df`
degrees of freedom; or the points fall into a quiet and a noisy group. These models are averaged,
each by its marginal likelihood.
"""

from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np
from scipy import special

from metalib.core import Data, NoiseSD, Support
from metalib.errors import FitError

# The trend.
_PRIOR_DFS = np.array([0.7, 1, 2, 4, 10, 200])  # the last leaves almost no scatter around it
_TREND_SD = 1.2  # prior standard deviation of each coefficient of the log variance
_DEGREES = 1, 2, 4, 8, 14
_MOST_TERMS = 40
_DEPENDENT = 1e-8  # a term with a smaller singular value is collinear with the others
_UPPER_TAIL = 0.975  # the quantile at which t is compared with the normal, as in a 95% interval

# Its fit by Fisher scoring. Steps are measured in the log variance.
_MOST_STEPS = 40
_DAMPING = 0.8  # full steps can oscillate
_LONGEST_STEP = 2
_CONVERGED = 0.01

# The two-group model. Its log variances are relative to the median variance.
_MOST_GROUPED_POINTS = 500  # beyond this the grid is slow, ...
_MOST_GROUPED_DF = 8  # ... and with this many df, each point's own variance is precise enough
_GRID_STEP = 0.3
_QUIET_LOGS = np.arange(-7, 1.5, _GRID_STEP)
_GAPS = np.arange(1.8, 7, 2 * _GRID_STEP)  # log variance ratios of the groups, from log 6
_NOISY_FRACTIONS = [0.15, 0.5, 0.85]

_NEGLIGIBLE = 1e-4  # models with a smaller weight are dropped
_BELOW_THE_LEAST = 4  # a variance of 0 counts as the least positive one, divided by this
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


def t_over_normal(df: np.ndarray) -> np.ndarray:
    """The factor by which Student's t, with at least 2 df, widens a normal 95% interval."""
    return special.stdtrit(np.maximum(df, 2), _UPPER_TAIL) / special.ndtri(_UPPER_TAIL)


class VarianceModel:
    """The moderated `variance` at each point, and the `log_marginal` likelihood of the data.

    Args:
        bases: The design matrices of the trends, from `trend_bases`.
        variance: The sample variances.
        df: Their degrees of freedom.
        trend_only: Whether the true variances lie on the trend.
    """

    def __init__(
        self,
        bases: list[np.ndarray],
        variance: np.ndarray,
        df: np.ndarray,
        trend_only: bool = False,
    ) -> None:
        positive = variance[(variance > 0) & (df > 0)]
        self.unit = float(np.median(positive))
        # Put a floor under the variances, since a few equal runs do not prove that one is tiny. The
        # floor falls as the degrees of freedom rise, but is never zero.
        provable = 10.0 ** -np.maximum(df, 2)
        floor = np.maximum(provable, positive.min() / self.unit / _BELOW_THE_LEAST)
        observed = np.maximum(variance / self.unit, floor)

        prior_dfs = _PRIOR_DFS[-1:] if trend_only else _PRIOR_DFS
        models: list[_Trend | _TwoGroups] = []
        for basis in bases:
            models += _fit_trends(basis, prior_dfs, observed, df)
        if not trend_only and len(df) <= _MOST_GROUPED_POINTS and np.median(df) < _MOST_GROUPED_DF:
            models.append(_TwoGroups(observed, df))

        log_marginals = np.array([model.log_marginal for model in models])
        total = np.logaddexp.reduce(log_marginals)
        # Use the density of the log variances, which is comparable across variance functions.
        self.log_marginal = total + df @ np.log(observed) / 2
        pairs = zip(np.exp(log_marginals - total), models, strict=True)
        self._models = [(weight, model) for weight, model in pairs if weight > _NEGLIGIBLE]

    @property
    def variance(self) -> np.ndarray:
        parts = [weight * model.variance() for weight, model in self._models]
        return self.unit * np.sum(parts, axis=0)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """About `size` posterior draws of the true variances, as (draws, points)."""
        draws = [model.draw(round(weight * size), rng) for weight, model in self._models]
        return self.unit * np.vstack(draws)


@dataclass(frozen=True)
class _Trend:
    basis: np.ndarray  # (points, terms)
    observed: np.ndarray
    df: np.ndarray
    prior_df: float
    coefficients: np.ndarray
    cov_factor: np.ndarray  # of the coefficients
    log_marginal: float

    def _sum_of_squares(self, coefficients: np.ndarray) -> np.ndarray:
        trend = np.exp(coefficients @ self.basis.T)
        return self.prior_df * trend + self.df * self.observed

    def variance(self) -> np.ndarray:
        """Return the moderated variances, times (t quantile / normal quantile)² as a margin."""
        df = self.prior_df + self.df
        distinct, where = np.unique(df, return_inverse=True)
        return t_over_normal(distinct)[where] ** 2 * self._sum_of_squares(self.coefficients) / df

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        normal = rng.normal(size=(size, len(self.cov_factor)))
        coefficients = self.coefficients + normal @ self.cov_factor.T
        chi_square = rng.chisquare(self.prior_df + self.df, (size, len(self.df)))
        return self._sum_of_squares(coefficients) / chi_square


class _TwoGroups:
    """A mixture of a low and a high variance, with no trend, integrated over a grid."""

    def __init__(self, observed: np.ndarray, df: np.ndarray) -> None:
        grid = np.meshgrid(_QUIET_LOGS, _GAPS, _NOISY_FRACTIONS)
        quiet, gap, fraction = np.reshape(grid, (3, -1, 1))
        logs = np.array([quiet, quiet + gap])  # (group, grid, point)
        joint = np.log([1 - fraction, fraction]) - df / 2 * (logs + observed * np.exp(-logs))
        either = np.logaddexp(*joint)
        total = either.sum(axis=1)
        prior_mass = _GRID_STEP / (len(_GAPS) * len(_NOISY_FRACTIONS))

        self.quiet, self.noisy = np.exp(logs)
        self.p_noisy = np.exp(joint[1] - either)  # for each cell of the grid and each point
        self.weights = special.softmax(total)
        self.log_marginal = np.logaddexp.reduce(total) + np.log(prior_mass)

    def variance(self) -> np.ndarray:
        expected = self.quiet * (1 - self.p_noisy) + self.noisy * self.p_noisy
        return self.weights @ expected

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        rows = rng.choice(len(self.weights), size, p=self.weights)
        p_noisy = self.p_noisy[rows]
        is_noisy = rng.random(p_noisy.shape) < p_noisy
        return np.where(is_noisy, self.noisy[rows], self.quiet[rows])


def _fit_trends(
    basis: np.ndarray, prior_dfs: np.ndarray, observed: np.ndarray, df: np.ndarray
) -> list[_Trend]:
    """Fisher scoring of the scaled-F likelihood, for all of `prior_dfs` at once."""
    prior_df = prior_dfs[:, None]
    total_df = prior_df + df
    precision = np.full(basis.shape[1], _TREND_SD**-2)
    precision[0] = 0  # the constant has a flat prior
    weights = df * prior_df / (2 * (total_df + 2))
    information = (basis.T * weights[:, None]) @ basis + np.diag(precision)
    covariance = np.linalg.inv(information)

    beta = np.zeros((len(prior_dfs), len(precision)))
    for _ in range(_MOST_STEPS):
        ratio = observed * np.exp(-beta @ basis.T)
        residual = total_df * ratio / (prior_df + df * ratio) - 1
        score = df / 2 * residual @ basis - precision * beta
        step = (covariance @ score[..., None])[..., 0]
        largest = np.abs(step @ basis.T).max(axis=1, keepdims=True)
        beta = beta + _DAMPING * step / np.maximum(1, largest / _LONGEST_STEP)
        if largest.max() < _CONVERGED:
            break

    # The log likelihood of the scaled-F variances, up to a constant.
    trend = beta @ basis.T
    constant = special.gammaln(total_df / 2) - special.gammaln(prior_df / 2)
    scale = df / 2 * (np.log(prior_df / 2) + trend)
    kernel = total_df / 2 * np.log1p(df * observed * np.exp(-trend) / prior_df)
    likelihood = (constant - scale - kernel).sum(axis=1)

    # The marginal likelihood, by Laplace's method.
    prior = np.log(2 * np.pi) + np.log(precision[1:]).sum() - beta**2 @ precision
    log_marginal = likelihood + (prior - np.linalg.slogdet(information)[1]) / 2
    parts = zip(prior_dfs, beta, np.linalg.cholesky(covariance), log_marginal, strict=True)
    return [_Trend(basis, observed, df, *part) for part in parts]


def trend_bases(features: np.ndarray) -> list[np.ndarray]:
    """Additive polynomials of rising degree, with orthogonal terms of unit mean square."""
    size, inputs = features.shape
    constant = np.ones((size, 1))
    bases = [constant]
    for degree in _DEGREES:
        if inputs * degree > min(size / 2, _MOST_TERMS):
            break
        powers = np.polynomial.chebyshev.chebvander(features, degree)
        terms = powers[..., 1:].reshape(size, -1)
        axes, singular, _ = np.linalg.svd(terms - terms.mean(axis=0), full_matrices=False)
        distinct = axes[:, singular > _DEPENDENT] * np.sqrt(size)
        basis = np.column_stack([constant, distinct])
        if basis.shape[1] > bases[-1].shape[1]:
            bases.append(basis)
    return bases


@dataclass(frozen=True, eq=False)
class QuasiLikelihood:
    """The quasi-likelihood in which the mean of n runs has the variance φ V(μ) / n."""

    data: Data
    support: Support
    resolution: float  # floor on the distance from a bound in V
    power: float  # V(μ) is the distance from a bound to this power
    dispersion: np.ndarray  # φ at each point
    kurtosis: float = 0.0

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
        return self.dispersion * self.variance_function(mean) / self.data.n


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
    n = samples.df[used] + 1

    trials = [replace(likelihood, power=power) for power in powers]
    scaled = [samples.variance[used] / trial.variance_function(mean[used]) for trial in trials]
    kurtosis = min(_kurtosis(each, kurtoses, n) for each in scaled)
    df = _effective_df(n, kurtosis)
    trends = [VarianceModel(bases, each, df, trend_only=True) for each in scaled]
    log_prior = -_POWER_PENALTY * np.array(powers)
    best = np.argmax(log_prior + [trend.log_marginal for trend in trends])
    observed = scaled[best]

    # The first kurtosis is too large, because it treats differences in dispersion between points as
    # heavy tails. So estimate it again relative to the trend, twice.
    kurtosis = _kurtosis(observed / trends[best].variance, kurtoses, n)
    trend = VarianceModel(bases, observed, _effective_df(n, kurtosis), trend_only=True).variance
    kurtosis = _kurtosis(observed / trend, kurtoses, n)
    df = _effective_df(n, kurtosis)
    dispersion = trend
    if not trend_only:
        moderated = VarianceModel(bases, observed, df).variance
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
