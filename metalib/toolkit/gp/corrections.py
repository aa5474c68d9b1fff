"""Corrections to the posterior variance: for aliased terms, at bounds, and for overfitting."""

import itertools
from dataclasses import replace

import numpy as np

from metalib.core import TINY, Identity, Region, Surface
from metalib.families import PolynomialSurface
from metalib.toolkit.gp import priors
from metalib.toolkit.gp.laplace import LaplaceFit
from metalib.toolkit.gp.posterior import CandidateGP

# Aliased terms.
_SWEEP, _BACKGROUNDS = 7, 12  # to measure an input's effect: its values, and settings of the others
_MOST_POINTS, _MOST_PAIRED = 2000, 12  # design points that are used; inputs that get interactions
_MOST_DIRECTIONS = 40  # the largest are kept, which bounds the size of a saved model
_ALIASED = 1e-9  # a smaller relative singular value of the design matrix counts as zero
_BORROWED = 0.3  # each input is given at least this fraction of the average effect

# Points on a bound.
_SCORE = 2.0  # a shift of this many standard deviations may raise the deviance by its square
_FRACTIONS = np.linspace(0.05, 1, 20)  # the factors that are tried on the standard deviation
_JITTER = 1e-12  # relative; keeps every variance positive

# Variance inflation.
_FEWEST_POINTS = 20  # with fewer, the variance is not inflated
_FOLDS = 5
_PROBES = 100
_WINSORISED = 0.98  # squares are capped at this quantile, so that one outlier cannot dominate
_FACTORS = np.geomspace(1, 1000, 241)


def aliased_terms(fit: LaplaceFit, x: np.ndarray) -> PolynomialSurface | None:
    """Return a zero-mean polynomial with the aliased terms' prior variance, or None if none.

    Aliased terms are polynomials that are zero at every design point. For example, three levels
    alias a cubic, a centre point cannot say which input is curved, and two collinear inputs alias
    their difference. The runs carry no information about such terms.
    """
    region = fit.spec.region
    effects = _effects(fit.mode)
    terms, sds = _terms(region, np.hypot(effects, _BORROWED * effects.mean()))
    design = PolynomialSurface(region, terms).jacobian(x[region.evenly(x, _MOST_POINTS)])
    average = design.mean(axis=0)
    _, singular, axes = np.linalg.svd(design - average, full_matrices=len(design) < len(terms))
    rank = (singular > _ALIASED * singular[0]).sum()
    if rank == len(terms) or not sds.any():
        return None
    is_square = (terms * region.numeric == 2).any(axis=1)
    sds = np.hypot(sds, is_square * priors.ALIASED_SQUARE * _curvature(fit.mode))

    # Condition the prior on the polynomial having the same value at all design points.
    _, _, directions = np.linalg.svd(axes[:rank] * sds)
    axes, spreads, _ = np.linalg.svd(sds[:, None] * directions[rank:].T, full_matrices=False)
    cov_factor = (axes * spreads)[:, :_MOST_DIRECTIONS]

    # Add a constant term that makes this value zero.
    cov_factor = np.vstack([-average @ cov_factor, cov_factor])
    terms = np.vstack([np.zeros_like(terms[0]), terms])
    return PolynomialSurface(region, terms, theta=np.zeros(len(terms)), cov_factor=cov_factor)


def _terms(region: Region, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Legendre terms of each input and of each pair, and the prior standard deviation of each."""
    unit = np.eye(len(effects), dtype=int)
    varied = np.flatnonzero(region.high > region.low)
    terms = []
    sds = []
    for i in varied:
        levels = region.levels[i]
        fractions = (
            priors.ALIASED_POWERS[:1] * (len(levels) - 1) if levels else priors.ALIASED_POWERS
        )
        for power, fraction in enumerate(fractions, 1):
            terms.append(power * unit[i])
            sds.append(fraction * effects[i])

    numeric = varied[region.numeric[varied]]
    strongest = sorted(numeric, key=lambda i: -effects[i])[:_MOST_PAIRED]
    for i, j in itertools.combinations(sorted(strongest), 2):
        terms.append(unit[i] + unit[j])
        sds.append(priors.ALIASED_PAIR * min(effects[i], effects[j]))
    return np.array(terms), np.array(sds)


def _effects(fit: Surface) -> np.ndarray:
    """The range of the fit along each input, on average over the others."""
    region = fit.region
    count = len(region.inputs)
    sweep = region.spaced(np.linspace(0, 1, _SWEEP)[:, None].repeat(count, axis=1))
    is_swept = np.eye(count, dtype=bool)[:, None, None]
    x = np.where(is_swept, sweep, region.sample(_BACKGROUNDS)[:, None])
    lines = fit.mean(x.reshape(-1, count)).reshape(count, _BACKGROUNDS, _SWEEP)
    return np.ptp(lines, axis=2).mean(axis=1)


def _curvature(fit: Surface) -> float:
    """Return the absolute mean difference between the fit at the corners and at the centre."""
    region = fit.region
    corners = region.boundary_points(0)
    centres = np.where(region.numeric, region.middle(), corners)
    return float(abs((fit.mean(corners) - fit.mean(centres)).mean()))


def correct_at_bounds(fit: LaplaceFit, candidate: CandidateGP) -> CandidateGP:
    """Return the candidate with smaller noise variances at points whose runs are on a bound.

    Runs that are all zero rule out a large mean, but hardly distinguish between small ones. The
    curvature of the log likelihood at the mode is then near zero, as under separation in logistic
    regression, so Laplace's approximation wrongly allows a large mean. Such a point is given more
    precision, until a shift of two standard deviations is consistent with its deviance in every
    mixture component. The fitted values do not change.
    """
    likelihood, data = fit.likelihood, fit.likelihood.data
    rows = np.flatnonzero(likelihood.support.distance_to_bound(data.mean) == 0)
    if isinstance(fit.spec.link, Identity) or not len(rows):
        return candidate
    fitted = fit.mode.fitted()
    squares = []
    for component in candidate.components(data.x):
        mean, variance = component.moments(component.features(data.x[rows]))
        squares.append(variance + (mean - fitted[rows]) ** 2)
    std = np.sqrt(np.max(squares, axis=0))

    # Find the largest fraction of each standard deviation that the point's deviance allows.
    direction = np.where(data.mean[rows] == likelihood.support.low, 1, -1)
    shifted = fitted[rows] + np.outer([0, *_FRACTIONS], direction * _SCORE * std)
    here, *there = map(likelihood.take(rows).deviance, fit.spec.link.mean(shifted))
    allowed = there - here <= _SCORE**2 * fit.noise_scale
    fraction = np.max(_FRACTIONS[:, None] * allowed, axis=0, initial=_FRACTIONS[0])
    too_wide = (fraction < 1) & (std > 0)
    if not too_wide.any():
        return candidate
    rows, std, fraction = rows[too_wide], std[too_wide], fraction[too_wide]

    # These points are correlated, so each one's added precision is divided by the sum of its
    # squared posterior correlations.
    covariance = fit.mode.joint_covariance(data.x[rows]) + _JITTER * np.diag(std**2)
    variances = covariance.diagonal()
    squared_correlations = covariance**2 / np.outer(variances, variances)
    added = (fraction**-2 - 1) / std**2 / squared_correlations.sum(axis=1)

    noise = candidate.noise.copy()
    noise[rows] = 1 / (1 / noise[rows] + fit.noise_scale * added)
    z = fitted + (candidate.z - fitted) * noise / candidate.noise
    return replace(candidate, z=z, noise=noise)


def variance_inflation(fit: LaplaceFit, full: LaplaceFit) -> float:
    """Return the factor, at least 1, by which to multiply the posterior variance.

    Hyperparameters that are estimated from a few precise runs overfit them, so the posterior
    variance understates the error at a new point. Cross-validation measures by how much.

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
    noise = np.minimum(fit.mode.noise, variances)
    of_mean = variances - noise
    likelihood, data = fit.likelihood, fit.likelihood.data
    if likelihood.fixed_noise and data.variance.any():  # remove the noise model's safety margin
        modelled = likelihood.variance(data.mean) * data.n
        noise = noise * np.average(data.variance / modelled, weights=data.df)
    for factor in _FACTORS:
        if _variance_ratio(residuals**2 / (noise + factor * of_mean)) <= 1:
            break
    return float(factor)
