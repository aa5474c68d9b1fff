"""Choosing the next runs by Thompson sampling (1933) within a trust region.

Each posterior draw of the true means has its own best setting. The trust region is a box around
most of those settings. See section 9 of docs/methods.md.
"""

from dataclasses import replace

import numpy as np

from metalib.core.failed_points import near_failure
from metalib.core.metamodel import Metamodel
from metalib.core.region import Region
from metalib.decisions.problem import Problem
from metalib.decisions.search import ROUND_STEPS, around, every_point

_DRAWS = 400
_CANDIDATES = 150  # of each kind: in the whole region, in the trust region, and near the leader
_NEAR = 0.2  # the SD of steps from the leader, as a fraction of the trust region
_TAIL = 0.04  # the fraction of the draws' best settings left out at each end of the trust region
_PADDING = 0.2  # the fraction of its width that is added at each end
_SHRINKAGE = 0.6  # the smallest fraction of its width that one round keeps
_LIKELY = 0.75  # a setting needs this fraction of the highest probability of being feasible


def plausible_bests(problem: Problem, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each posterior draw, the best feasible setting in `x`, or else the least infeasible."""
    is_risky = near_failed_runs(problem, x)
    x = x if is_risky.all() else x[~is_risky]
    draws = {model: draw_means(problem, model, x, rng) for model in problem.models}
    if isinstance(problem.objective, Metamodel):
        costs = problem.sign * draws[problem.objective]
    else:
        costs = np.tile(problem.costs(x), (_DRAWS, 1))
    excess = np.full(costs.shape, -np.inf)
    for limit in problem.limits:
        own = limit.sign * (draws[limit.model] - limit.value) / (abs(limit.value) or 1)
        excess = np.maximum(excess, own)
    # Exclude settings that are unlikely to be feasible. There are so many that, in each draw, some
    # cheap one would be feasible by chance.
    probability = (excess <= 0).mean(axis=0)
    is_unlikely = probability < _LIKELY * probability.max()
    costs = np.where((excess > 0) | is_unlikely, np.inf, costs)
    return x[np.lexsort([excess, costs])[:, 0]]


def draw_means(
    problem: Problem, model: Metamodel, x: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    seed = int(rng.integers(2**32))
    return model.coded.draw_means(problem.encoded(model, x), _DRAWS, seed)


def candidates(
    space: Region, box: Region, leader: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Rounded candidate settings, mostly in the trust region `box`; or all, if there are few."""
    if (every := every_point(space, 4 * _CANDIDATES)) is not None:
        return every
    near = around(box, leader[None], _CANDIDATES, _NEAR, rng)
    x = np.vstack([spread_over(box, rng), near, leader, space.draw(_CANDIDATES, rng)])
    return np.unique(space.rounded(x, ROUND_STEPS), axis=0)


def spread_over(box: Region, rng: np.random.Generator) -> np.ndarray:
    """Random points within the box, and some on its boundary."""
    return np.vstack([box.draw(_CANDIDATES, rng), box.boundary_points(_CANDIDATES // 4)])


def near_failed_runs(problem: Problem, x: np.ndarray) -> np.ndarray:
    """Whether each point is near a design point at which every run failed."""
    is_risky = np.zeros(len(x), bool)
    for model in problem.models:
        runs = model.coded.runs
        if runs is not None and runs.failed_x is not None:
            encoded = problem.encoded(model, x)
            is_risky |= near_failure(model.coded.region, runs.failed_x, runs.x, encoded)
    return is_risky


def trust_region(space: Region, box: Region, bests: np.ndarray) -> Region:
    """The next trust region after `box`, around `bests`. It keeps every categorical level."""
    low, high = np.quantile(bests, [_TAIL, 1 - _TAIL], axis=0, method="nearest")
    least = _SHRINKAGE * (box.high - box.low)
    padding = np.maximum(_PADDING * (high - low), (least - (high - low)) / 2)
    low, high = low - padding, high + padding
    low = np.where(space.is_integer, np.floor(low), low)
    high = np.where(space.is_integer, np.ceil(high), high)
    low = np.where(space.numeric, np.maximum(low, space.low), space.low)
    high = np.where(space.numeric, np.minimum(high, space.high), space.high)
    values = {i: own[(low[i] <= own) & (own <= high[i])] for i, own in space.values.items()}
    for i, own in values.items():
        low[i], high[i] = own[0], own[-1]
    if space.constraints and replace(space, low=low, high=high).is_outside(bests).all():
        return box
    return replace(space, low=low, high=high, values=values)


def next_points(
    problem: Problem, box: Region, bests: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """The points of the next round: half from `bests`, and half spread over the trust region.

    The second half lets the metamodels estimate the slopes.
    """
    spread = problem.space.rounded(box.draw(size // 2, rng), ROUND_STEPS)
    spread = spread[~near_failed_runs(problem, spread)]
    return np.vstack([rng.permutation(bests)[: size - len(spread)], spread])


def shared_out(x: np.ndarray, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """Divide the runs evenly among the rows of `x`; return the distinct points and their counts."""
    points, place = np.unique(x[:runs], axis=0, return_inverse=True)
    return points, np.bincount(np.resize(place.ravel(), runs))
