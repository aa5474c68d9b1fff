"""Choosing among the leading settings: Thompson sampling (1933), and then a paired comparison.

Each posterior draw of the true means has its own best setting. The next runs go to those settings
and to a trust region, which is a box around most of them.

The comparison uses common random numbers, so differences between the settings are far less noisy
than the runs. It updates a normal approximation of the posterior by the sample covariance of the
runs, without refitting the metamodels. See section 9 of docs/methods.md.
"""

import numpy as np

from metalib.core import Metamodel, Range, Region, cholesky
from metalib.toolkit.decisions.goal import Problem
from metalib.toolkit.decisions.search import ROUND_STEPS
from metalib.toolkit.settings import draw, limited, rounded, to_unit

_DRAWS = 400
_SEEDS = 2**32
_TAIL = 0.04  # the fraction of the draws' best settings left out at each end of the trust region
_PADDING = 0.2  # the fraction of its width that is added at each end
_SHRINKAGE = 0.6  # the smallest fraction of its width that one round keeps
_LIKELY = 0.75  # a setting needs this fraction of the highest probability of being feasible
_COMPARISON_DRAWS = 400


def plausible_bests(problem: Problem, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each posterior draw, the best feasible setting in `x`, or else the least infeasible."""
    is_risky = problem.near_failed_runs(x)
    x = x if is_risky.all() else x[~is_risky]
    draws = {
        model: model.coded.draw_means(problem.encoded(model, x), _DRAWS, int(rng.integers(_SEEDS)))
        for model in problem.models
    }
    if isinstance(problem.objective, Metamodel):
        costs = problem.sign * draws[problem.objective]
    else:
        costs = np.tile(problem.costs(x), (_DRAWS, 1))
    excess = np.full(costs.shape, -np.inf)
    for limit in problem.limits:
        own = limit.sign * (draws[limit.model] - limit.threshold) / limit.scale
        excess = np.maximum(excess, own)
    # Exclude settings that are unlikely to be feasible. There are so many that, in each draw, some
    # cheap one would be feasible by chance.
    probability = (excess <= 0).mean(axis=0)
    is_unlikely = probability < _LIKELY * probability.max()
    costs = np.where((excess > 0) | is_unlikely, np.inf, costs)
    return x[np.lexsort([excess, costs])[:, 0]]


def trust_region(space: Region, box: Region, bests: np.ndarray) -> Region:
    """The next trust region after `box`, around `bests`. It keeps every categorical level."""
    low, high = np.quantile(to_unit(space, bests), [_TAIL, 1 - _TAIL], axis=0, method="nearest")
    least = _SHRINKAGE * np.ptp(to_unit(space, np.array([box.low, box.high])), axis=0)
    padding = np.maximum(_PADDING * (high - low), (least - (high - low)) / 2)
    padding += 1 / 2 / space.polytope.counts  # so that the ends are rounded outwards
    low, high = space.spaced(np.array([low - padding, high + padding]))
    ends = {space.inputs[i]: Range(low[i], high[i]) for i in np.flatnonzero(space.numeric)}
    new = limited(space, ends)
    return box if new.is_outside(bests).all() else new


def next_points(
    problem: Problem, box: Region, bests: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """The points of the next round: half from `bests`, and half spread over the trust region.

    The second half lets the metamodels estimate the slopes.
    """
    spread = rounded(problem.space, draw(box, size // 2, rng), ROUND_STEPS)
    spread = spread[~problem.near_failed_runs(spread)]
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
