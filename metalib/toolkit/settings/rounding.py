"""Drawing settings at random, and rounding them to values that a person could enter."""

import numpy as np
import scipy

from metalib.constraints import OVERSAMPLING
from metalib.core import Region
from metalib.text import to_digits

_FINER = 10**4, 10**2, 10, 1  # multiples of `steps` that `rounded` tries, from finest to coarsest


def to_unit(region: Region, x: np.ndarray) -> np.ndarray:
    """The inverse of `Region.spaced`."""
    spaced = region.as_spaced()
    unit = ((spaced.warp(x) - spaced.centre) / spaced.radius + 1) / 2
    unit = np.where(region.numeric, unit, (x - region.low + 1 / 2) / (region.high - region.low + 1))
    for i, values in region.values.items():
        unit[:, i] = (np.searchsorted(values, x[:, i]) + 1 / 2) / len(values)
    return np.clip(unit, 0, 1)


def draw(region: Region, size: int, rng: np.random.Generator) -> np.ndarray:
    """Like `Region.sample`, but randomised by `rng`."""
    halton = scipy.stats.qmc.Halton(len(region.inputs), rng=rng)
    drawn = region.spaced(halton.random(size * (OVERSAMPLING if region.constraints else 1)))
    return region.feasible.sample(drawn, size, rng)


def rounded(region: Region, x: np.ndarray, steps: int) -> np.ndarray:
    """Round each input to a power of ten, chosen so that its range has at least `steps` steps.

    A point is rounded more finely if it would otherwise violate a constraint.
    """
    if not region.constraints:
        return region.polytope.snapped(_rounded(region, x, steps))
    result = x
    for factor in _FINER:
        coarser = region.polytope.completed(_rounded(region, x, factor * steps))
        result = np.where(region.polytope.holds(coarser)[:, None], coarser, result)
    return result


def _rounded(region: Region, x: np.ndarray, steps: int) -> np.ndarray:
    spaced = region.as_spaced()
    slope = np.where(spaced.logs, x + spaced.shift, 1)  # dx / d(warped x)
    width = np.minimum(
        2 * spaced.radius * slope, np.where(region.varies, region.high - region.low, 1)
    )
    step = 10 ** np.floor(np.log10(width / steps))
    multiples = np.round(x / step) * step
    clean = np.vectorize(to_digits, otypes=[float])(multiples, 15)  # 3 * 0.1 becomes 0.3
    is_kept = (x == region.low) | (x == region.high) | (region.polytope.counts <= steps)
    return np.where(is_kept, x, clean)
