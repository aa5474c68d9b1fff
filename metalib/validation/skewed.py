"""Lack of fit for runs that are not normal: skewed ones, counts, proportions and 0/1 outcomes.

Their sample variances rise and fall with their means, so a point must not be weighted by its own.
"""

import numpy as np
import scipy

from metalib.core import Data, Support, decompose
from metalib.families import Regression
from metalib.noise import QuasiLikelihood, fit_noise, is_skewed

_ROUNDS = 3  # of estimating the variances at the fitted means, and fitting again
_DRAWS = 3000
_SMOOTHED_POINTS = 1500
_SMOOTHING = 0.3  # bandwidth of the kernel that smooths 0/1 residuals; an input spans 2


def is_non_normal(data: Data) -> bool:
    """Whether the runs are skewed, or reach a bound as counts and proportions do."""
    if not data.is_complete or data.table is not None:
        return False
    support = Support.of(data.groups)
    on_bound = np.isin(data.groups.y, [support.low, support.high])
    return is_skewed(data) or bool(on_bound[data.variance[data.groups.point] > 0].any())


def variance_ratio(
    surface: Regression, data: Data, new_data: bool
) -> tuple[float, tuple[float, float]]:
    """Return the lack-of-fit F statistic and its degrees of freedom.

    The weights come from a smooth model of the variance, and not from each point's sample variance.
    """
    support = Support.of(data.groups)
    likelihood = QuasiLikelihood.unit(data, support)
    mean = surface.mean(data.x)
    slopes = surface.jacobian(data.x)
    prior = np.empty((0, slopes.shape[1]))
    if new_data:  # the uncertainty of the estimates enters as pseudo-observations
        slopes = slopes @ np.nan_to_num(surface.cov_factor)
        prior = np.eye(slopes.shape[1])
    residual = data.mean - mean
    for _ in range(_ROUNDS):
        centre = likelihood.off_bounds(data.mean - residual)
        found = fit_noise(likelihood, data, centre, trend_only=True)
        sqrt_weights = 1 / np.sqrt(found.variance(centre))
        basis = decompose(np.vstack([slopes * sqrt_weights[:, None], prior]))[0]
        scaled = np.pad((data.mean - mean) * sqrt_weights, (0, len(prior)))
        scaled = scaled - basis @ (scaled @ basis)
        residual = scaled[: len(sqrt_weights)] / sqrt_weights
    df_resid = len(basis) - basis.shape[1]
    within = data.df.sum()
    pure = data.df @ (data.variance / data.n * sqrt_weights**2) / within
    return float(scaled @ scaled / df_resid / pure), (df_resid, within)


def single_outcomes(
    surface: Regression, data: Data, new_data: bool, rng: np.random.Generator
) -> tuple[float, np.ndarray]:
    """Return a lack-of-fit statistic for one 0/1 run at each point, and its null draws.

    The statistic is a kernel-smoothed sum of squared residuals (le Cessie and van Houwelingen,
    1991). The draws are a parametric bootstrap from the fitted probabilities.
    """
    few = data.at_most(_SMOOTHED_POINTS)
    features = few.region.as_spaced().features(few.x)
    fitted = surface.mean(few.x)
    squares = scipy.spatial.distance.cdist(features, features, "sqeuclidean")
    near = np.exp(-squares / (2 * _SMOOTHING**2 * features.shape[1]))
    slopes = surface.jacobian(few.x)
    basis = decompose(slopes)[0]

    def misfit(residuals: np.ndarray) -> np.ndarray:
        left = residuals if new_data else residuals - residuals @ basis @ basis.T
        return (left @ near * left).sum(axis=-1) / len(fitted)

    probabilities = np.clip(fitted, 1 / len(fitted), 1 - 1 / len(fitted))
    null = (rng.random((_DRAWS, len(probabilities))) < probabilities) - probabilities
    if new_data:
        scores = rng.normal(size=(_DRAWS, surface.cov_factor.shape[1]))
        null += scores @ (slopes @ surface.cov_factor).T
    return float(misfit(few.mean - fitted)), misfit(null)
