"""Searching a region: candidate settings, and the minimum of a function over them."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import scipy

from metalib.core import WIDEST_RATIO, Region
from metalib.text import to_digits
from metalib.toolkit.settings import draw, rounded, to_unit

Cost = Callable[[np.ndarray], np.ndarray]

ROUND_STEPS = 200  # settings are rounded, leaving at least this many values in each range

MOST_TRIED = 20_000  # the largest discrete region that is searched exhaustively
_POPULATION = 30  # of differential evolution, for each free input
_MOST_GENERATIONS = 400
_OVERSHOOT = 0.03  # of a range; the search goes so far past its ends, so that it can stop on them
_BROKEN = 1e120  # the penalty for violating a constraint, above that for violating a limit
_STEPS = 10  # in the range of a continuous input, for `neighbours`
_CANDIDATES = 150  # of each kind: in the whole region, in a part of it, and near the leader
_NEAR = (0.2,)  # the SD of steps from the leader, as a fraction of that part
_FEW = 10  # a random search tries every setting if they are no more than so many of its steps take
_SPREADS = np.geomspace(0.15, 0.002, 8)  # of those steps, as fractions of the ranges


def for_search(space: Region) -> Region:
    """The space with a log scale for each range of several decades, whose low end may matter."""
    is_wide = space.numeric & (space.low > 0) & (space.high > WIDEST_RATIO * space.low)
    return replace(
        space, log_spaced=space.log_spaced | is_wide, shift=np.where(is_wide, 0, space.shift)
    )


def around(
    region: Region, centres: np.ndarray, size: int, spread: float, rng: np.random.Generator
) -> np.ndarray:
    """Up to `size` points, drawn as normal steps from the centres.

    `spread` is the standard deviation of a step, as a fraction of each input's range. A discrete
    input's is at least half of the way to its next value.
    """
    starts = to_unit(region, centres[rng.integers(len(centres), size=size)])
    steps = np.maximum(spread, 1 / 2 / region.polytope.counts)
    return _feasible(region, region.spaced(starts + steps * rng.normal(size=starts.shape)))


def _feasible(region: Region, x: np.ndarray) -> np.ndarray:
    """Move the points to values that the inputs can take; drop any that violate a constraint."""
    x = region.feasible.repaired(x)
    return x[region.polytope.holds(x)]


def neighbours(region: Region, point: np.ndarray, i: int) -> np.ndarray:
    """The point with input `i` one step down and one up, or at each other level.

    A step is to the next value that a discrete input takes, and otherwise a round tenth of the
    range or less. Steps that leave the region are left out.
    """
    values = region.values.get(i)
    if not region.numeric[i]:
        targets = np.arange(region.low[i], region.high[i] + 1) if values is None else values
    elif values is not None:
        targets = np.r_[values[values < point[i]][-1:], values[values > point[i]][:1]]
    else:
        targets = point[i] + _step(region, point, i) * np.array([-1, 1])
        targets = np.array([to_digits(each, 12) for each in targets.tolist()])
    targets = np.clip(targets, region.low[i], region.high[i])
    x = point + np.outer(targets - point[i], region.polytope.directions(point[None], i))
    x = _feasible(region, x)
    return x[x[:, i] != point[i]]


def _step(region: Region, point: np.ndarray, i: int) -> float:
    if region.polytope.step[i]:
        return float(region.polytope.step[i])
    width = region.high[i] - region.low[i]
    if region.log_spaced[i]:
        width = min(width, 2 * (point[i] + region.shift[i]))
    power = 10 ** math.floor(math.log10(width / _STEPS))
    return max(factor * power for factor in (1, 2, 5) if factor * power <= width / _STEPS * 1.001)


def least(region: Region, cost: Cost, seed: int, tolerance: float) -> np.ndarray:
    """The best point, by enumeration or by differential evolution (Storn and Price, 1997).

    The search is in the unit cube, and ends when its costs have a spread below `tolerance`.
    """
    polytope = region.feasible
    if (points := polytope.every_point(MOST_TRIED)) is not None:
        return points[cost(points).argmin()]
    searched = polytope.free | (polytope.is_discrete & region.varies)

    def points_at(values: np.ndarray) -> np.ndarray:
        unit = np.zeros((values.size // searched.sum(), len(searched)))
        unit[:, searched] = values.T
        return polytope.repaired(region.spaced(unit))

    def penalised(values: np.ndarray) -> np.ndarray:
        x = points_at(values)
        violation = polytope.violations(x).sum(axis=1)
        return np.where(violation > 0, _BROKEN * (1 + np.log1p(violation)), cost(x))

    start = draw(region, _POPULATION * searched.sum(), np.random.default_rng(seed))
    edges = region.boundary_points(len(start))  # where constraints may leave a single point
    start = np.vstack([start, edges[cost(edges).argmin()]])
    try:
        best = scipy.optimize.differential_evolution(
            penalised,
            [(-_OVERSHOOT, 1 + _OVERSHOOT)] * searched.sum(),
            strategy="rand1bin",
            maxiter=_MOST_GENERATIONS,
            tol=0,  # which is relative to the mean cost, and so would depend on a constant in it
            atol=tolerance,
            polish=False,
            init=to_unit(region, start)[:, searched],
            vectorized=True,
            updating="deferred",
            rng=seed,
        )
    except RuntimeError as error:  # SciPy puts this in place of the cost's own error
        raise (error.__cause__ or error) from None
    return points_at(best.x)[0]


def distinct(region: Region, *parts: np.ndarray) -> np.ndarray:
    """The distinct settings among these points, once they are rounded."""
    return np.unique(rounded(region, np.vstack(parts), ROUND_STEPS), axis=0)


def spread_over(box: Region, rng: np.random.Generator) -> np.ndarray:
    """Random points within the box, and some on its boundary."""
    return np.vstack([draw(box, _CANDIDATES, rng), box.boundary_points(_CANDIDATES // 4)])


def candidates(
    space: Region,
    box: Region,
    leader: np.ndarray,
    rng: np.random.Generator,
    spreads: Collection[float] = _NEAR,
) -> np.ndarray:
    """Settings in the space, in its part `box`, and near the leader; or all, if there are few."""
    if (every := space.feasible.every_point((3 + len(spreads)) * _CANDIDATES)) is not None:
        return every
    near = [around(box, leader[None], _CANDIDATES, spread, rng) for spread in spreads]
    return distinct(space, spread_over(box, rng), *near, leader, draw(space, _CANDIDATES, rng))


def random_search(
    region: Region, keep: Cost, starts: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """The settings that `keep` selects: of all if they are few, or else by shrinking random steps.

    Each step tries `size` settings around those kept so far.
    """
    if (every := region.feasible.every_point(_FEW * size)) is not None:
        return keep(every)
    kept = keep(distinct(region, starts, region.everywhere(size)))
    for spread in _SPREADS:
        kept = keep(distinct(region, kept, around(region, kept, size, spread, rng)))
    return kept
