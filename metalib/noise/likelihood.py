"""The quasi-likelihood of the points' means (Wedderburn, 1974), and its maximisation by IRLS.

The variance function V(μ) is a power of the mean's distance from its bounds. Nothing else is
assumed about the distribution of the runs. They are never transformed, so they may be zero, and the
model describes their mean. See section 1 of docs/methods.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from metalib.core import Data, Identity, Link, Region, Support, natural_link, rounding_variance

_RESOLUTION = 0.1  # the resolution, over the least positive distance of a mean from a bound
_BINARY_CORRECTION = 0.25  # continuity correction for 0/1 runs that all agree, in runs
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)  # quadrature for the deviance

# IRLS.
_MOST_STEPS = 25  # it usually converges within ten
_LONGEST_STEP = 1.5  # in logs or logits; longer ones overshoot
_NEAREST = 1e-6  # the closest approach to a bound under a log or logit link, over the resolution


@dataclass(frozen=True, eq=False)
class QuasiLikelihood:
    """The quasi-likelihood in which the mean of n runs has the variance φ V(μ) / n.

    Unless `fixed_noise` is true, that variance is multiplied by a noise scale, which is estimated
    together with the mean.
    """

    data: Data
    support: Support
    resolution: float  # floor on the distance from a bound in V
    power: float  # V(μ) is the distance from a bound to this power
    dispersion: np.ndarray  # φ at each point
    fixed_noise: bool = True  # whether φ was estimated beforehand, and not with the mean
    kurtosis: float = 0.0
    nugget: float = 1.0  # the fraction of the noise variance that neighbours do not share

    @classmethod
    def unit(cls, data: Data, support: Support) -> "QuasiLikelihood":
        """Return the likelihood in which every run has a variance of 1."""
        distances = support.distance_to_bound(data.mean)
        least = distances[distances > 0].min() if distances.any() else 1 / data.n.sum()
        return cls(data, support, float(_RESOLUTION * least), 0, np.ones(len(distances)))

    def with_free_scale(self) -> "QuasiLikelihood":
        """Return a copy whose noise scale is to be estimated.

        The dispersion is rescaled so that, at a noise scale of 1, noise explains all the variance
        of the means.
        """
        data = self.data
        spread = data.mean.var() + np.mean(data.variance / data.n) or rounding_variance(data.mean)
        factor = spread / self.variance(data.mean).mean()
        return replace(self, dispersion=self.dispersion * factor, fixed_noise=False)

    def in_region(self, region: Region) -> "QuasiLikelihood":
        return replace(self, data=replace(self.data, region=region))

    def take(self, rows: np.ndarray) -> "QuasiLikelihood":
        return replace(self, data=self.data.take(rows), dispersion=self.dispersion[rows])

    @property
    def is_deterministic(self) -> bool:
        """Whether replications have shown that there is no noise."""
        return bool(not self.fixed_noise and self.data.df.any() and not self.data.variance.any())

    @property
    def is_plainly_noisy(self) -> bool:
        """Whether replications differ, outcomes are 0 or 1, or the data are averages of runs."""
        averaged = self.data.n.max() > 1 and not self.data.df.any()
        return bool(self.data.variance.any() or self.support.is_binary or averaged)

    @property
    def on_bound(self) -> bool:
        """Whether some point's runs all lie on a bound."""
        return not self.support.distance_to_bound(self.data.mean).all()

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

    def working_response(self, link: Link, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z = f + (ȳ - μ) / (dμ/df), and its variance."""
        mean = link.inverse(f)
        slope = link.slope(f)
        return f + (self.data.mean - mean) / slope, self.variance(mean) / slope**2

    def is_linear(self, link: Link) -> bool:
        """Return whether the working response and its variance do not depend on the fit."""
        return isinstance(link, Identity) and not self.power

    def irls(
        self,
        link: Link,
        f: np.ndarray,
        solve: Callable[[np.ndarray, np.ndarray], np.ndarray],
        tolerance: float,
    ) -> np.ndarray:
        """Run iteratively reweighted least squares (IRLS), starting from the linked means `f`.

        `solve` takes a working response and its variances, and returns the fitted values. The loop
        ends when no value moves by more than `tolerance` standard errors. On convergence, the
        result is the `f` at which the last working response was computed.
        """
        for _ in range(_MOST_STEPS):
            z, variance = self.working_response(link, f)
            fitted = solve(z, variance)
            if self.is_linear(link) or not np.isfinite(fitted).all():
                break
            following = self.damped_step(link, f, fitted)
            if (np.abs(following - f) < tolerance * np.sqrt(variance)).all():
                break
            f = following
        return f

    def damped_step(self, link: Link, f: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Step from `f` towards `target`, limiting the step's length and staying off the bounds."""
        if self.is_linear(link):
            return target
        # The step is measured in logs or logits, in which the variance function changes slowly.
        is_identity = isinstance(link, Identity)
        natural = natural_link(self.support) if is_identity else link
        margin = self.resolution if is_identity else self.resolution * _NEAREST
        here, there = natural(self.support.inside(link.inverse(np.array([f, target])), margin))
        step = np.clip(there - here, -_LONGEST_STEP, _LONGEST_STEP)
        return natural.mean(here + step) if is_identity else here + step

    def deviance(self, mean: np.ndarray) -> np.ndarray:
        """Return each point's quasi-deviance: 2 ∫ (ȳ - t) / variance(t) dt, from `mean` to ȳ."""
        residual = self.data.mean - mean
        fractions = (_NODES[:, None] + 1) / 2
        heights = fractions * residual**2 / self.variance(self.data.mean - fractions * residual)
        return _NODE_WEIGHTS @ heights

    def log_ratio(self, link: Link, f: np.ndarray, fitted: np.ndarray, noise_scale: float) -> float:
        """The log of the extended quasi-likelihood over the working response's normal density.

        Adding it makes marginal likelihoods comparable across links (Nelder and Pregibon, 1987).
        """
        z, variance = self.working_response(link, f)
        excess = (z - fitted) ** 2 / variance - self.deviance(link.inverse(fitted))
        log_variances = np.log(variance / self.variance(self.data.mean))
        return float(excess.sum() / noise_scale + log_variances.sum()) / 2

    def pure_error(self) -> tuple[float, float]:
        """Return the degrees of freedom and the scaled sum of squares within points.

        They help to estimate the noise scale, and are 0 if it is fixed or the runs are
        deterministic.
        """
        data = self.data
        if self.fixed_noise or self.is_deterministic:
            return 0.0, 0.0
        return data.df.sum(), data.df @ (data.variance / (self.variance(data.mean) * data.n))

    def pearson_scale(self, mean: np.ndarray, parameters: int) -> float:
        """Return Pearson's estimate of the noise scale, or 1 if the noise is fixed."""
        if self.fixed_noise:
            return 1.0
        data = self.data
        squares = (data.mean - mean) ** 2 + data.df * data.variance / data.n
        df = len(mean) + data.df.sum() - parameters
        return float((squares / self.variance(mean)).sum() / df) if df > 0 else np.nan
