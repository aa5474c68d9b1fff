"""Levenberg-Marquardt, and a search for starting values for a function we know nothing about."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

Function = Callable[[np.ndarray], np.ndarray]  # parameters to weighted predictions
HUGE = 1e100  # stands in for a residual that is not finite
BUDGET = 70_000  # calls of the function in one search


class Solution(NamedTuple):
    cost: float
    theta: np.ndarray
    converged: bool


def minimise(
    residuals: Function,
    start: np.ndarray,
    jacobian: Function | None = None,
    calls: int = 600,
    tolerance: float = 1e-12,
) -> Solution:
    def finite(theta: np.ndarray) -> np.ndarray:
        values = residuals(theta)
        return values if values @ values < HUGE**2 else np.full(len(values), HUGE)

    theta, _, info, _, status = scipy.optimize.leastsq(
        finite, start, (), jacobian, full_output=True, ftol=tolerance, xtol=tolerance, maxfev=calls
    )
    cost = float(info["fvec"] @ info["fvec"])
    usable = cost < HUGE**2 and bool(np.isfinite(theta).all())
    return Solution(cost if usable else np.inf, theta, usable and status != 5)


def differences(function: Function, theta: np.ndarray) -> np.ndarray:
    """The Jacobian by central differences, with steps suited to each parameter's effect."""
    level, columns = np.abs(function(theta)).max(), []
    for i, value in enumerate(theta):
        step = np.zeros(len(theta))
        for size in (1e-6 * abs(value) or 1e-12, 1e-3 * abs(value) or 1e-9, 1e-7):
            step[i] = size
            change = function(theta + step) - function(theta - step)
            if not np.abs(change).max() <= 1e-10 * level:  # else it is lost in rounding
                break
        columns.append(change / (2 * step[i]))
    return np.nan_to_num(np.column_stack(columns), posinf=0, neginf=0)


class Search:
    """Solves for the parameters that enter linearly, and searches the others.

    Candidates come from the magnitudes in the data, their inverses and powers. The best are
    refined, then varied a few parameters at a time. The random numbers are fixed, and the effort
    is counted in calls and not in seconds, so that the result is the same on every machine.
    """

    def __init__(self, function: Function, target: np.ndarray, size: int, x: np.ndarray) -> None:
        self.function, self.target, self.size = function, target, size
        self.x, self.rng, self.calls = x, np.random.default_rng(0), 0
        self.linear = self._linear_parameters()
        self.others = [i for i in range(size) if i not in self.linear]

    def candidates(self, count: int, size: int) -> np.ndarray:
        rng, shape = self.rng, (count, size)
        column = rng.integers(self.x.shape[1], size=shape)
        reach = np.abs(self.x).max(axis=0)[column] + 1e-300
        power = rng.choice([0, 1, -1, -2, -3, 2], shape, p=[0.3, 0.15, 0.35, 0.1, 0.07, 0.03])
        values = reach**power * 10 ** (rng.normal(size=shape) * rng.choice([0.7, 2.5], shape))
        values *= np.where(rng.random(shape) < 0.75, 1, -1)
        low, span = self.x.min(axis=0)[column], np.ptp(self.x, axis=0)[column]
        spot, kind = rng.random(shape), rng.random(shape)
        return np.where(
            kind < 0.15, low + spot * span, np.where(kind < 0.25, span * spot**3, values)
        )

    def _linear_parameters(self) -> list[int]:
        """A largest set of parameters in which the function is linear jointly."""
        probes = [t for t in self.candidates(150, self.size) if np.isfinite(self.function(t)).all()]
        linear: list[int] = []
        for i in range(self.size):
            bends = []
            for theta in probes[:25]:
                step = np.zeros(self.size)
                step[[*linear, i]] = theta[[*linear, i]] * self.rng.uniform(
                    0.2, 0.6, len(linear) + 1
                )
                low, middle, high = (self.function(theta + k * step) for k in (-1, 0, 1))
                bends.append(not np.abs(low + high - 2 * middle).max() <= 1e-9 * np.abs(high).max())
            if bends and not any(bends):
                linear.append(i)
        return linear

    def project(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All parameters and the residuals, given the values of the nonlinear parameters."""
        theta = np.zeros(self.size)
        theta[self.others] = values
        self.calls += len(self.linear) + 2
        base = self.function(theta)
        rest, columns = self.target - base, np.empty((len(self.linear), len(base)))
        for row, i in enumerate(self.linear):
            theta[i] = 1
            columns[row] = self.function(theta) - base
            theta[i] = 0
        size = np.sqrt((columns * columns).sum(axis=1)) + 1e-300
        if not np.isfinite(size.sum() + rest @ rest):
            return theta, np.full(len(rest), HUGE)
        if self.linear:
            scaled = columns / size[:, None]
            pivots, work = np.zeros(len(size), np.int32), 64 * len(size) + 64
            solved = scipy.linalg.lapack.dgelsy(scaled.T, rest, pivots, 1e-12, work)[1][: len(size)]
            theta[self.linear], rest = solved / size, rest - solved @ scaled
        return theta, rest

    def refine(self, values: np.ndarray, rounds: int) -> Solution:
        def residuals(values: np.ndarray) -> np.ndarray:
            return self.project(values)[1]

        if self.others:
            values = minimise(residuals, values, None, rounds * (len(values) + 1), 1e-7).theta
        theta, rest = self.project(values)
        return Solution(float(rest @ rest), theta, True)

    def _ranked(self, candidates: np.ndarray) -> np.ndarray:
        return candidates[np.argsort([np.square(self.project(c)[1]).sum() for c in candidates])]

    def run(self) -> list[Solution]:
        """The best few distinct solutions, best first."""
        size = len(self.others)
        if not size:
            return [self.refine(np.empty(0), 0)]
        pool = self._ranked(self.candidates(min(400 * size, 1500), size))
        found = [self.refine(values, 15) for values in pool[:12]]
        budget = BUDGET * min(1, size / 3)
        while self.calls < budget:
            varied = self.candidates(40, size)
            if self.rng.random() < 0.6:
                parent = self.rng.choice(_distinct(found)[:4], axis=0)[self.others]
                varied = np.where(
                    self.rng.permutation(size) < self.rng.integers(1, 3), varied, parent
                )
            found.append(self.refine(self._ranked(varied)[0], 15))
        return [self.refine(theta[self.others], 100) for theta in _distinct(found)[:3]]


def _distinct(solutions: list[Solution]) -> np.ndarray:
    ranked = sorted(solutions, key=lambda s: s.cost)
    costs = np.array([s.cost for s in ranked])
    return np.array([s.theta for s in ranked])[np.r_[True, costs[1:] > 1.001 * costs[:-1]]]
