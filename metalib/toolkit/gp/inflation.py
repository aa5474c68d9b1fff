"""A variance inflation factor, from cross-validation of the leading candidate.

Hyperparameters that are estimated from a few precise runs overfit them, so the posterior variance
understates the error at a new point.
"""

import numpy as np

from metalib.core import TINY, Identity
from metalib.toolkit.gp import priors
from metalib.toolkit.gp.laplace import LaplaceFit

_FEWEST_POINTS = 20  # with fewer, the variance is not inflated
_FOLDS = 5
_PROBES = 100
_WINSORISED = 0.98  # squares are capped at this quantile, so that one outlier cannot dominate
_FACTORS = np.geomspace(1, 1000, 241)


def variance_inflation(fit: LaplaceFit, full: LaplaceFit) -> float:
    """Return the factor, at least 1, by which to multiply the posterior variance.

    `full` is `fit` itself or, if that used a subset, its hyperparameters applied to all points.
    """
    if full is not fit:
        return _by_leave_one_out(full)
    if len(fit.f) < _FEWEST_POINTS:
        return 1.0
    factor = max(1.0, _variance_ratio(_squared_scores(fit))) ** priors.INFLATION_EXPONENT
    if isinstance(fit.spec.link, Identity):
        return factor
    # A variance v of a log gives the squared coefficient of variation exp(v) - 1. It is that which
    # may grow by the factor, or else a wide interval would come to span dozens of decades.
    widest = fit.mode.variance(fit.spec.region.sample(_PROBES)).max() + TINY
    return float(1 + np.log1p((1 - factor) * np.expm1(-widest)) / widest)


def _variance_ratio(squares: np.ndarray) -> float:
    """Return the winsorised mean of squared z-scores, divided by 1 plus its standard error."""
    winsorised = np.minimum(squares, np.quantile(squares, _WINSORISED, method="lower"))
    return float(winsorised.mean() / (1 + np.sqrt(2 / len(squares))))


def _squared_scores(fit: LaplaceFit) -> np.ndarray:
    """Each point's squared standardised residual, with hyperparameters fitted without its fold."""
    z, noise = fit.likelihood.working_response(fit.spec.link, fit.f)
    ranks = np.argsort(fit.spec.region.order(fit.likelihood.data.x))
    fold = np.random.default_rng(0).permutation(len(z))[ranks] % _FOLDS
    squares = []
    for out in (fold == each for each in range(_FOLDS)):
        rest = fit.without(out).optimised()
        mean, variance = rest.mode.moments(rest.mode.features(fit.likelihood.data.x[out]))
        squares.append((z[out] - mean) ** 2 / (variance + rest.noise_scale * noise[out]))
    return np.concatenate(squares)


def _by_leave_one_out(fit: LaplaceFit) -> float:
    """Return the least factor on the mean's variance that explains the leave-one-out residuals.

    This suits a large design, in which most points were not used to estimate the hyperparameters.
    """
    residuals, variances = fit.loo_residuals
    noise = np.minimum(fit.mode.noise_variances, variances)
    of_mean = variances - noise
    likelihood, data = fit.likelihood, fit.likelihood.data
    if likelihood.fixed_noise and data.variance.any():  # remove the noise model's safety margin
        modelled = likelihood.variance(data.mean) * data.n
        noise = noise * np.average(data.variance / modelled, weights=data.df)
    for factor in _FACTORS:
        if _variance_ratio(residuals**2 / (noise + factor * of_mean)) <= 1:
            break
    return float(factor)
