"""Searching a region: candidate settings, and the minimum of a function over them."""

import itertools
import math
from collections.abc import Callable, Collection

import numpy as np
import scipy

from metalib.core import Region
from metalib.text import to_digits

Cost = Callable[[np.ndarray], np.ndarray]

ROUND_STEPS = 200  # settings are rounded, leaving at least this many values in each range

_MOST_TRIED = 20_000  # the largest discrete region that is searched exhaustively
_POPULATION = 30  # of differential evolution, for each free input
_MOST_GENERATIONS = 400
_AT_END = 1e-6  # a point within this fraction of a range from its end is moved to the end
_BROKEN = 1e120  # the penalty for violating a constraint, above that for violating a limit
_STEPS = 10  # in the range of a continuous input, for `neighbours`
_CANDIDATES = 150  # of each kind: in the whole region, in a part of it, and near the leader
_NEAR = (0.2,)  # the SD of steps from the leader, as a fraction of that part
_FEW = 10  # a random search tries every setting if they are no more than so many of its steps take
_SPREADS = np.geomspace(0.15, 0.002, 8)  # of those steps, as fractions of the ranges


def every_point(region: Region, most: int = _MOST_TRIED) -> np.ndarray | None:
    """All feasible points, or None if a free input is continuous or the grid exceeds `most`."""
    polytope = region.polytope
    counts = np.where(polytope.free, region.high - region.low + 1, 1)
    counts[list(region.values)] = [len(values) for values in region.values.values()]
    if not polytope.is_discrete[polytope.free].all() or math.prod(counts.tolist()) > most:
        return None
    axes = [region.values.get(i, region.low[i] + np.arange(n)) for i, n in enumerate(counts)]
    return allowed(region, np.array(list(itertools.product(*axes))))


def allowed(region: Region, x: np.ndarray) -> np.ndarray:
    """Move the points to values that the inputs can take; drop any that violate a constraint."""
    x = region.polytope.completed(x)
    return x[region.polytope.holds(x)]


def around(
    region: Region, centres: np.ndarray, size: int, spread: float, rng: np.random.Generator
) -> np.ndarray:
    """Up to `size` points, drawn as normal steps from the centres.

    `spread` is the standard deviation of a step, as a fraction of each input's range.
    """
    scale = _SearchScale(region)
    starts = scale(centres[rng.integers(len(centres), size=size)])
    widths = scale(region.high) - scale(region.low)
    steps = np.where(
        region.polytope.is_discrete, np.maximum(spread * widths, 1 / 2), spread * widths
    )
    return allowed(region, scale.inverse(starts + steps * rng.normal(size=starts.shape)))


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
    x = allowed(region, x)
    return x[x[:, i] != point[i]]


def _step(region: Region, point: np.ndarray, i: int) -> float:
    if region.is_integer[i]:
        return 1
    width = region.high[i] - region.low[i]
    if region.log_spaced[i]:
        width = min(width, 2 * (point[i] + region.shift[i]))
    power = 10 ** math.floor(math.log10(width / _STEPS))
    return max(factor * power for factor in (1, 2, 5) if factor * power <= width / _STEPS * 1.001)


def least(region: Region, cost: Cost, seed: int, tolerance: float) -> np.ndarray:
    """The best point, by enumeration or by differential evolution (Storn and Price, 1997)."""
    if (points := every_point(region)) is not None:
        return points[cost(points).argmin()]
    polytope, scale = region.polytope, _SearchScale(region)
    free = polytope.free

    def points_at(values: np.ndarray) -> np.ndarray:
        x = np.tile(scale(region.low), (values.size // free.sum(), 1))
        x[:, free] = values.T
        return polytope.completed(scale.inverse(x))

    def penalised(x: np.ndarray) -> np.ndarray:
        violation = polytope.violations(x).sum(axis=1)
        return np.where(violation > 0, _BROKEN * (1 + np.log1p(violation)), cost(x))

    start = scale(region.sample(_POPULATION * free.sum()))[:, free]
    try:
        best = scipy.optimize.differential_evolution(
            lambda values: penalised(points_at(values)),
            list(zip(scale(region.low)[free], scale(region.high)[free], strict=True)),
            strategy="rand1bin",
            popsize=_POPULATION,
            maxiter=_MOST_GENERATIONS,
            tol=tolerance,
            polish=False,
            init=start if region.constraints else "latinhypercube",
            integrality=polytope.is_integer[free],
            vectorized=True,
            updating="deferred",
            rng=seed,
        )
    except RuntimeError as error:  # SciPy puts this in place of the cost's own error
        raise (error.__cause__ or error) from None
    return _at_ends(region, points_at(best.x)[0], penalised)


def _at_ends(region: Region, point: np.ndarray, cost: Cost) -> np.ndarray:
    """Move each input to an end of its range, if that lowers the cost or it is almost there.

    Differential evolution approaches a bound without reaching it.
    """
    scale = _SearchScale(region)
    widths = scale(region.high) - scale(region.low)
    for i, end in itertools.product(np.flatnonzero(widths).tolist(), (0.0, 1.0)):
        (moved,) = region.polytope.moved(point[None], i, np.array([end]))
        here, there = cost(np.array([point, moved]))
        near = abs(scale(moved) - scale(point))[i] < _AT_END * widths[i]
        if there < here or (near and np.isclose(there, here)):
            point = moved
    return point


class _SearchScale:
    """Takes logs of log-spaced inputs, so that a minimum at their small values is not missed."""

    def __init__(self, region: Region) -> None:
        self._logs = region.log_spaced & ~region.is_integer & region.varies
        self._shift = region.shift

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._logs, np.log(np.where(self._logs, x + self._shift, 1)), x)

    def inverse(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._logs, np.exp(np.where(self._logs, x, 0)) - self._shift, x)


def distinct(region: Region, *parts: np.ndarray) -> np.ndarray:
    """The distinct settings among these points, once they are rounded."""
    return np.unique(region.rounded(np.vstack(parts), ROUND_STEPS), axis=0)


def spread_over(box: Region, rng: np.random.Generator) -> np.ndarray:
    """Random points within the box, and some on its boundary."""
    return np.vstack([box.draw(_CANDIDATES, rng), box.boundary_points(_CANDIDATES // 4)])


def candidates(
    space: Region,
    box: Region,
    leader: np.ndarray,
    rng: np.random.Generator,
    spreads: Collection[float] = _NEAR,
) -> np.ndarray:
    """Settings in the space, in its part `box`, and near the leader; or all, if there are few."""
    if (every := every_point(space, (3 + len(spreads)) * _CANDIDATES)) is not None:
        return every
    near = [around(box, leader[None], _CANDIDATES, spread, rng) for spread in spreads]
    return distinct(space, spread_over(box, rng), *near, leader, space.draw(_CANDIDATES, rng))


def random_search(
    region: Region, keep: Cost, starts: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """The settings that `keep` selects: of all if they are few, or else by shrinking random steps.

    Each step tries `size` settings around those kept so far.
    """
    if (every := every_point(region, _FEW * size)) is not None:
        return keep(every)
    kept = keep(distinct(region, starts, region.everywhere(size)))
    for spread in _SPREADS:
        kept = keep(distinct(region, kept, around(region, kept, size, spread, rng)))
    return kept
