"""Aliased terms: polynomials that are zero at every design point.

For example, three levels alias a cubic, a centre point cannot say which input is curved, and two
collinear inputs alias their difference. The runs carry no information about such terms, so they
keep their prior variance.
"""

import itertools

import numpy as np

from metalib.core import Region, Surface
from metalib.families import PolynomialSurface
from metalib.toolkit.gp import priors
from metalib.toolkit.gp.laplace import LaplaceFit

_SWEEP, _BACKGROUNDS = 7, 12  # to measure an input's effect: its values, and settings of the others
_MOST_POINTS, _MOST_PAIRED = 2000, 12  # design points that are used; inputs that get interactions
_MOST_DIRECTIONS = 40  # the largest are kept, which bounds the size of a saved model
_ALIASED = 1e-9  # a smaller relative singular value of the design matrix counts as zero
_BORROWED = 0.3  # each input is given at least this fraction of the average effect


def aliased_terms(fit: LaplaceFit, x: np.ndarray) -> PolynomialSurface | None:
    """Return a zero-mean polynomial with the aliased terms' prior variance, or None if none."""
    region = fit.spec.region
    effects = _effects(fit.mode)
    terms, sds = _terms(region, np.hypot(effects, _BORROWED * effects.mean()))
    design = PolynomialSurface.blank(region, terms).jacobian(x[region.evenly(x, _MOST_POINTS)])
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
    return PolynomialSurface(region, np.zeros(len(terms)), cov_factor, terms)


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
