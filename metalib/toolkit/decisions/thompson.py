"""Choosing among the leading settings: Thompson sampling (1933), and then a paired comparison.

Choosing the next runs by Thompson sampling (1933) within a trust region.

Each posterior draw of the true means has its own best setting. The trust region is a box around
most of those settings. See section 9 of docs/methods.md.

Differences between the settings are then far less noisy than the runs themselves. The metamodels
assume independent runs, so they are not refitted. Instead, a normal approximation of the posterior
is updated, using the sample covariance of the runs. See section 9 of docs/methods.md.
"""

from dataclasses import replace

import numpy as np

from metalib.core import Metamodel, Region, cholesky, near_failure
from metalib.toolkit.decisions.goal import Problem
from metalib.toolkit.decisions.search import ROUND_STEPS, around, every_point

_DRAWS = 400
_CANDIDATES = 150  # of each kind: in the whole region, in the trust region, and near the leader
_NEAR = 0.2  # the SD of steps from the leader, as a fraction of the trust region
_TAIL = 0.04  # the fraction of the draws' best settings left out at each end of the trust region
_PADDING = 0.2  # the fraction of its width that is added at each end
_SHRINKAGE = 0.6  # the smallest fraction of its width that one round keeps
_LIKELY = 0.75  # a setting needs this fraction of the highest probability of being feasible
_COMPARISON_DRAWS = 400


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


class Comparison:
    """A multivariate normal posterior of the costs at a fixed set of settings."""

    def __init__(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        self._mean, self._covariance = mean, covariance
        self._compared = {0}  # the first setting is the winner so far

    @property
    def winner(self) -> int:
        """The index of the setting with the lowest posterior mean, among those compared so far."""
        return min(sorted(self._compared), key=lambda i: self._mean[i])

    def finalists(self, size: int, rng: np.random.Generator) -> list[int]:
        """The indices of up to `size` settings to run next, starting with the current winner.

        Each further one has the greatest expected improvement over those already chosen.
        """
        errors = (
            rng.normal(size=(_COMPARISON_DRAWS, len(self._mean))) @ cholesky(self._covariance).T
        )
        draws = self._mean + errors
        chosen = [self.winner]
        for _ in range(size - 1):
            least = draws[:, chosen].min(axis=1, keepdims=True)
            gains = np.maximum(least - draws, 0).mean(axis=0)
            if gains.any():
                chosen.append(int(gains.argmax()))
        return chosen

    def update(self, finalists: list[int], costs: np.ndarray) -> None:
        """Condition the posterior on the finalists' mean costs (the conjugate normal update).

        `costs` has a row for each finalist and a column for each replication, with NaN for a failed
        run. A finalist is ruled out if half or more of its runs failed.
        """
        has_run = np.isfinite(costs).mean(axis=1) > 1 / 2
        self._mean[np.array(finalists)[~has_run]] = np.finfo(float).max
        rows, costs = np.array(finalists)[has_run], costs[has_run]
        costs = costs[:, np.isfinite(costs).all(axis=0)]
        if min(costs.shape) < 2:
            return
        noise = _shrunk_covariance(costs) / costs.shape[1]
        between = self._covariance[:, rows]
        gain = between @ np.linalg.pinv(between[rows] + noise, hermitian=True)
        self._mean = self._mean + gain @ (costs.mean(axis=1) - self._mean[rows])
        self._covariance = self._covariance - gain @ between.T
        self._compared |= set(rows.tolist())


def _shrunk_covariance(y: np.ndarray) -> np.ndarray:
    """The sample covariance of the rows, shrunk towards equal variances and equal correlations."""
    points, runs = y.shape
    sample = np.cov(y)
    between = (sample.sum() - sample.trace()) / (points * (points - 1))
    pooled = between + (sample.trace() / points - between) * np.eye(points)
    return (runs * sample + points * pooled) / (runs + points)
