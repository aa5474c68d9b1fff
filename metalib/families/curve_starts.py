"""Levenberg-Marquardt, and a search for starting values for an arbitrary function.

The search's probabilities and budgets were set by judgement. The benchmark `curves` measures them
on NIST's nonlinear regression problems.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

Function = Callable[[np.ndarray], np.ndarray]  # parameters to weighted predictions

_HUGE = 1e100  # stands in for a residual that is not finite
_TINY = 1e-300  # stands in for a size of 0
_OUT_OF_CALLS = 5  # MINPACK's status

# Finite-difference steps, tried in turn: (relative step, absolute step if the relative one is 0).
_STEPS = (1e-6, 1e-12), (1e-3, 1e-9), (0, 1e-7)
_LOST = 1e-10  # a relative change in the function below this is mostly rounding error

# Most candidate values are ±max|x|^power * 10^z, for a random input x and a normal z.
_POWERS = [0, 1, -1, -2, -3, 2]
_POWER_PROBABILITIES = [0.3, 0.15, 0.35, 0.1, 0.07, 0.03]
_DECADES = [0.7, 2.5]  # the standard deviation of z is one of these, with equal probability
_POSITIVE = 0.75  # the probability of a plus sign
_PLACES = 0.15  # the probability of a location in an input's range instead, as for a peak's centre
_PLACES_AND_WIDTHS = 0.25  # the probability of either a location or a width within that range

# The test of linearity.
_LINEARITY_CANDIDATES, _LINEARITY_PROBES = 150, 25
_PROBE_STEPS = 0.2, 0.6  # as fractions of each parameter
_STRAIGHT = 1e-9  # a relative second difference below this counts as linear
_SINGULAR = 1e-12  # of the largest singular value, in solving for the linear parameters
_BLOCK = 64  # LAPACK's workspace, for each column

# The effort. A round is about one step of Levenberg-Marquardt.
_BUDGET = 70_000  # evaluations of the function
_FULL_BUDGET_SIZE = 3  # with fewer nonlinear parameters, the budget is reduced in proportion
_POOL_A_PARAMETER, _LARGEST_POOL = 400, 1500
_FIRST_REFINED = 12
_OFFSPRING = 40  # candidates, of which the best is refined
_INHERITING = 0.6  # the probability that a batch of candidates is made by varying a good solution
_MOST_VARIED = 2  # the most parameters that are then varied
_PARENTS, _FINALISTS = 4, 3
_ROUNDS, _FINAL_ROUNDS = 15, 100
_ROUGHLY = 1e-7  # the tolerance of a refinement
_DISTINCT = 1.001  # solutions whose costs are nearer than this ratio count as one


class Solution(NamedTuple):
    cost: float
    theta: np.ndarray
    converged: bool


def minimise(
    residuals: Function,
    start: np.ndarray,
    jacobian: Function | None,
    calls: int,
    tolerance: float,
) -> Solution:
    """Minimise the sum of squared residuals by MINPACK's Levenberg-Marquardt (Moré, 1978)."""

    def finite(theta: np.ndarray) -> np.ndarray:
        values = residuals(theta)
        if values @ values < _HUGE**2:
            return values
        return np.full(len(values), _HUGE)

    theta, _, info, _, status = scipy.optimize.leastsq(
        finite, start, (), jacobian, full_output=True, ftol=tolerance, xtol=tolerance, maxfev=calls
    )
    cost = float(info["fvec"] @ info["fvec"])
    if cost < _HUGE**2 and np.isfinite(theta).all():
        return Solution(cost, theta, status != _OUT_OF_CALLS)
    return Solution(np.inf, theta, False)


def differences(function: Function, theta: np.ndarray) -> np.ndarray:
    """The Jacobian by central differences, with steps suited to each parameter's effect."""
    rounding = _LOST * np.abs(function(theta)).max()
    columns = []
    for i, value in enumerate(theta):
        step = np.zeros(len(theta))
        for fraction, at_zero in _STEPS:
            step[i] = fraction * abs(value) or at_zero
            change = function(theta + step) - function(theta - step)
            if not np.abs(change).max() <= rounding:
                break
        columns.append(change / (2 * step[i]))
    return np.nan_to_num(np.column_stack(columns), posinf=0, neginf=0)


@dataclass
class Search:
    """A random search for starting values, with variable projection (Golub and Pereyra, 1973).

    Parameters that enter linearly are found by least squares, so only the others are searched.

    Candidates come from the magnitudes in the data, their inverses and powers. The best are
    refined, then varied a few parameters at a time. The random numbers are fixed, and the effort
    is counted in calls and not in seconds, so that the result is the same on every machine.
    """

    function: Function
    target: np.ndarray
    size: int  # the number of parameters
    x: np.ndarray

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng(0)
        self.calls = 0
        self.linear = self._linear_parameters()
        self.others = [i for i in range(self.size) if i not in self.linear]

    def _candidates(self, count: int, size: int) -> np.ndarray:
        rng = self.rng
        shape = count, size
        column = rng.integers(self.x.shape[1], size=shape)
        reach = np.abs(self.x).max(axis=0)[column] + _TINY
        power = rng.choice(_POWERS, shape, p=_POWER_PROBABILITIES)
        decades = rng.normal(size=shape) * rng.choice(_DECADES, shape)
        signs = np.where(rng.random(shape) < _POSITIVE, 1, -1)
        magnitudes = reach**power * 10**decades * signs

        low = self.x.min(axis=0)[column]
        span = np.ptp(self.x, axis=0)[column]
        spot = rng.random(shape)
        kind = rng.random(shape)
        places = low + spot * span
        widths = span * spot**3
        return np.select([kind < _PLACES, kind < _PLACES_AND_WIDTHS], [places, widths], magnitudes)

    def _linear_parameters(self) -> list[int]:
        """A largest set of parameters in which the function is linear jointly."""
        candidates = self._candidates(_LINEARITY_CANDIDATES, self.size)
        probes = [theta for theta in candidates if np.isfinite(self.function(theta)).all()]
        linear: list[int] = []
        for i in range(self.size):
            straight = [self._is_straight(at, [*linear, i]) for at in probes[:_LINEARITY_PROBES]]
            if straight and all(straight):
                linear.append(i)
        return linear

    def _is_straight(self, theta: np.ndarray, moved: list[int]) -> bool:
        step = np.zeros(self.size)
        step[moved] = theta[moved] * self.rng.uniform(*_PROBE_STEPS, len(moved))
        low, middle, high = (self.function(theta + k * step) for k in (-1, 0, 1))
        bend = np.abs(low + high - 2 * middle).max()
        return bool(bend <= _STRAIGHT * np.abs(high).max())

    def _project(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All parameters and the residuals, given the values of the nonlinear parameters."""
        theta = np.zeros(self.size)
        theta[self.others] = values
        count = len(self.linear)
        self.calls += count + 2
        base = self.function(theta)
        rest = self.target - base
        columns = np.empty((count, len(base)))
        for row, i in enumerate(self.linear):
            theta[i] = 1
            columns[row] = self.function(theta) - base
            theta[i] = 0
        size = np.sqrt((columns * columns).sum(axis=1)) + _TINY
        if not np.isfinite(size.sum() + rest @ rest):
            return theta, np.full(len(rest), _HUGE)
        if not count:
            return theta, rest
        scaled = columns / size[:, None]
        pivots = np.zeros(count, np.int32)
        found = scipy.linalg.lapack.dgelsy(scaled.T, rest, pivots, _SINGULAR, _BLOCK * (count + 1))
        solved = found[1][:count]
        theta[self.linear] = solved / size
        return theta, rest - solved @ scaled

    def _residuals(self, values: np.ndarray) -> np.ndarray:
        return self._project(values)[1]

    def refine(self, values: np.ndarray, rounds: int) -> Solution:
        if self.others:
            calls = rounds * (len(values) + 1)
            values = minimise(self._residuals, values, None, calls, _ROUGHLY).theta
        theta, rest = self._project(values)
        return Solution(float(rest @ rest), theta, True)

    def _ranked(self, candidates: np.ndarray) -> np.ndarray:
        costs = [np.square(self._residuals(values)).sum() for values in candidates]
        return candidates[np.argsort(costs)]

    def _offspring(self, found: list[Solution]) -> np.ndarray:
        size = len(self.others)
        unrelated = self._candidates(_OFFSPRING, size)
        if self.rng.random() >= _INHERITING:
            return unrelated
        parent = self.rng.choice(_distinct(found)[:_PARENTS], axis=0)
        varied = self.rng.permutation(size) < self.rng.integers(1, _MOST_VARIED + 1)
        return np.where(varied, unrelated, parent[self.others])

    def run(self) -> list[np.ndarray]:
        """The best few distinct solutions, best first."""
        size = len(self.others)
        if not size:
            return [self.refine(np.empty(0), 0).theta]
        count = min(_POOL_A_PARAMETER * size, _LARGEST_POOL)
        pool = self._ranked(self._candidates(count, size))
        found = [self.refine(values, _ROUNDS) for values in pool[:_FIRST_REFINED]]
        budget = _BUDGET * min(1, size / _FULL_BUDGET_SIZE)
        while self.calls < budget:
            best = self._ranked(self._offspring(found))[0]
            found.append(self.refine(best, _ROUNDS))
        finalists = _distinct(found)[:_FINALISTS]
        return [self.refine(theta[self.others], _FINAL_ROUNDS).theta for theta in finalists]


def _distinct(solutions: list[Solution]) -> np.ndarray:
    ranked = sorted(solutions, key=lambda solution: solution.cost)
    costs, thetas, _ = map(np.array, zip(*ranked, strict=True))
    is_new = np.r_[True, costs[1:] > _DISTINCT * costs[:-1]]
    return thetas[is_new]
