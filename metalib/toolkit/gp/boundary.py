"""A correction to Laplace's approximation, for points whose runs all lie on a bound.

Runs that are all zero rule out a large mean, but hardly distinguish between small ones. The
curvature of the log likelihood at the mode is then near zero, as under separation in logistic
regression, so the normal approximation wrongly allows a large mean. Such a point is given more
precision, until a shift of two standard deviations is consistent with its deviance in every mixture
component. The fitted values do not change.
"""

from dataclasses import replace

import numpy as np

from metalib.core import Identity
from metalib.toolkit.gp.candidate import CandidateGP
from metalib.toolkit.gp.laplace import LaplaceFit

_SCORE = 2.0  # a shift of this many standard deviations may raise the deviance by its square
_FRACTIONS = np.linspace(0.05, 1, 20)  # the factors that are tried on the standard deviation
_JITTER = 1e-12  # relative; keeps every variance positive


def correct_at_bounds(fit: LaplaceFit, candidate: CandidateGP) -> CandidateGP:
    """Return the candidate with smaller noise variances at points whose runs are on a bound."""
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
    fraction = _allowed_fraction(fit, rows, fitted[rows], std)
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


def _allowed_fraction(
    fit: LaplaceFit, rows: np.ndarray, f: np.ndarray, std: np.ndarray
) -> np.ndarray:
    """The largest fraction of each standard deviation that these points' deviance allows."""
    likelihood = fit.likelihood.take(rows)
    direction = np.where(likelihood.data.mean == likelihood.support.low, 1, -1)
    inward = direction * _SCORE * std
    here = likelihood.deviance(fit.spec.link.mean(f))
    there = [likelihood.deviance(fit.spec.link.mean(f + each * inward)) for each in _FRACTIONS]
    allowed = there - here <= _SCORE**2 * fit.noise_scale
    return np.max(_FRACTIONS[:, None] * allowed, axis=0, initial=_FRACTIONS[0])
