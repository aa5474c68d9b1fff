"""The feasible set: the settings within the inputs' ranges that satisfy linear constraints.

Each equality makes one input dependent: its value follows from the others'. Every test is made
relative to the inputs' ranges, so that their units do not matter.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import ArrayLike

from metalib.constraints.parsing import LinearConstraint

OVERSAMPLING = 32  # points of the box that are tried for each one that is wanted
ROUNDED = 0.011  # of a range: allows for proportions that were rounded to two decimals
_OF_RANGE, _OF_SIZE = 1e-9, 1e-13  # a continuous input's tolerance, by its range and its magnitude
_OF_DISCRETE = 4e-15  # a discrete input's, by its magnitude alone
_STRICT = 1000, 10  # a strict inequality must hold by so many of the first and the other tolerances
_NO_ROOM = 100  # tolerances; an inequality with less room than that is an equality
OF_STEP = 1e-7  # a value this near to one of an input's steps is on it
_DIGITS = 13  # significant digits kept in a dependent input, so that 1 - 0.3 - 0.6 is 0.1


def on_steps(x: ArrayLike, origin: float, step: float, rounding: np.ufunc = np.rint) -> np.ndarray:
    """Round to origin + k step, with no more decimals than those have: 0.3 and not 3 * 0.1."""
    counts = (np.asarray(x, float) - origin) / step
    nearest = np.rint(counts)
    counts = np.where(np.abs(counts - nearest) < OF_STEP, nearest, rounding(counts))
    exponents = [int(Decimal(repr(float(each))).as_tuple().exponent) for each in (origin, step)]
    values = origin + counts * step
    return values if origin % 1 == step % 1 == 0 else values.round(-min(exponents)) + 0.0


@dataclass(frozen=True, eq=False)
class Polytope:
    low: np.ndarray
    high: np.ndarray
    step: np.ndarray  # from `low` to an input's next value; 0 for a continuous or a listed input
    constraints: Sequence[LinearConstraint]
    values: Mapping[int, np.ndarray]  # of the listed inputs

    @cached_property
    def _widths(self) -> np.ndarray:
        return self.high - self.low

    @cached_property
    def is_discrete(self) -> np.ndarray:
        return (self.step > 0) | np.isin(np.arange(len(self.low)), list(self.values))

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of values of each input, which is infinite if it is continuous."""
        counts = np.where(self._widths > 0, np.inf, 1)
        stepped = self.step > 0
        counts[stepped] = np.rint(self._widths[stepped] / self.step[stepped]) + 1
        counts[list(self.values)] = list(map(len, self.values.values()))
        return counts

    @cached_property
    def _rows(self) -> np.ndarray:
        """Each constraint's coefficients and bound, scaled so that its terms span about 1.

        The factor is a power of two, which adds no rounding error.
        """
        rows = [[*each.coefficients, each.bound] for each in self.constraints]
        table = np.reshape(rows, (-1, len(self.low) + 1))
        return np.ldexp(table, -np.frexp(np.abs(table[:, :-1]) @ self._widths)[1][:, None])

    @property
    def _matrix(self) -> np.ndarray:
        return self._rows[:, :-1]

    def _is(self, relation: str) -> np.ndarray:
        return np.array([each.relation == relation for each in self.constraints], bool)

    @cached_property
    def _is_equality(self) -> np.ndarray:
        """The equalities, and the inequalities that the other constraints leave no room in.

        By Farkas's lemma, those are the ones whose reverse is a non-negative sum of the others.
        """
        is_equality, count, slack = self._is("=="), len(self.low), self._tolerances
        room = self._rows[:, -1] - self._matrix @ self.low
        rows = np.column_stack([self._matrix * self._widths, room])  # in the unit cube
        one = np.eye(count + 1)[-1]
        box = [*-np.eye(count, count + 1), *(np.eye(count, count + 1) + one), one]
        others = np.vstack(
            [rows + np.outer(slack, one), (np.outer(slack, one) - rows)[is_equality], box]
        )
        for k in np.flatnonzero(self._is("<=")):
            reverse = _NO_ROOM * slack.max() * one - rows[k]
            is_equality[k] = scipy.optimize.nnls(others.T, reverse)[1] < slack.max()
        return is_equality

    @cached_property
    def _errors(self) -> np.ndarray:
        """Each constraint's tolerance for the ranges of its inputs, and for their magnitudes."""
        sizes = np.maximum(np.abs(self.low), np.abs(self.high))
        of_range = _OF_RANGE * self._widths * ~self.is_discrete
        of_size = np.where(self.is_discrete, _OF_DISCRETE, _OF_SIZE) * sizes
        return np.abs(self._matrix) @ np.column_stack([of_range, of_size]) + np.finfo(float).tiny

    @cached_property
    def _tolerances(self) -> np.ndarray:
        return self._errors.sum(axis=1)

    @cached_property
    def _limits(self) -> np.ndarray:
        return self._rows[:, -1] - self._errors @ _STRICT * self._is("<")

    @cached_property
    def equalities(self) -> np.ndarray:
        """The coefficients of the equality constraints, with one row for each."""
        return self._matrix[self._is_equality]

    @cached_property
    def dependent(self) -> list[int]:
        """The inputs that the equalities are solved for, one for each independent equality.

        Wide continuous inputs are preferred, and then discrete ones whose steps change the least,
        because their solved values are the most likely to be feasible.
        """
        terms = self.equalities * self._widths
        spans = np.abs(terms).sum(axis=0)
        steps = np.abs(self.equalities).sum(axis=0) * self.step
        steps = np.where(self.is_discrete & (self.step == 0), spans / self.counts, steps)
        order = np.lexsort([-spans, steps])
        chosen: list[int] = []
        for i in order[spans[order] > 0]:
            columns = terms[:, [*chosen, i]] / spans[[*chosen, i]]
            if np.linalg.matrix_rank(columns, _OF_RANGE) > len(chosen):
                chosen.append(int(i))
        return chosen

    @cached_property
    def free(self) -> np.ndarray:
        """Which inputs vary, and do not depend on the others."""
        return (self._widths > 0) & ~np.isin(np.arange(len(self.low)), self.dependent)

    def violations(self, x: np.ndarray) -> np.ndarray:
        """By how much each point breaks each constraint, as (points, constraints)."""
        excess = x @ self._matrix.T - self._limits
        excess = np.where(self._is("=="), np.abs(excess), excess)
        return np.where(excess > self._tolerances, excess, 0)

    def holds(self, x: np.ndarray) -> np.ndarray:
        return self.violations(x).sum(axis=1) == 0

    def broken(self, x: np.ndarray) -> np.ndarray:
        """Which constraints each point violates, allowing for rounded values in equalities."""
        terms = np.abs(self._matrix) * self._widths
        is_rounded = self._is("==") & terms[:, ~self.is_discrete].any(axis=1)
        slack = np.where(is_rounded, ROUNDED * terms.max(axis=1), 0)
        return self.violations(x) > slack

    def snapped(self, x: np.ndarray) -> np.ndarray:
        """Each input at the nearest value that it can take."""
        x = np.clip(x, self.low, self.high)
        for i in np.flatnonzero(self.step).tolist():
            x[:, i] = on_steps(x[:, i], self.low[i], self.step[i])
        for i, values in self.values.items():
            x[:, i] = values[np.searchsorted((values[:-1] + values[1:]) / 2, x[:, i])]
        return x

    def completed(self, x: np.ndarray) -> np.ndarray:
        """Move inputs to allowed values, and solve the equalities for the dependent inputs.

        The dependent inputs are then moved to allowed values too, so the result may be infeasible.
        """
        x = self.snapped(x)
        if not self.dependent:
            return x
        exact = self.snapped(self.solved(x))
        for i in self.dependent:
            size = max(abs(self.low[i]), abs(self.high[i]))
            x[:, i] = exact[:, i].round(_DIGITS - int(np.ceil(np.log10(size)))) + 0.0
        x = self.snapped(x)
        return np.where(self.holds(x)[:, None], x, exact)

    def solved(self, x: np.ndarray) -> np.ndarray:
        """With the dependent inputs at whatever values the equalities need."""
        shortfall = self._limits[self._is_equality] - x @ self.equalities.T
        result = x.copy()
        result[:, self.dependent] += shortfall @ self._inverse.T
        return result

    @cached_property
    def _inverse(self) -> np.ndarray:
        widths = self._widths[self.dependent]
        return widths[:, None] * np.linalg.pinv(self.equalities[:, self.dependent] * widths)

    def directions(self, x: np.ndarray, i: int) -> np.ndarray:
        """The change in each point per unit increase in input `i`, such that the equalities hold.

        The other inputs change in proportion to their distances from their lower bounds, which for
        mixtures is Cox's direction (1971). If all are at those bounds, they change in proportion to
        their ranges.
        """
        if not self.equalities[:, i].any():
            return np.tile(np.eye(1, len(self.low), i), (len(x), 1))
        by_distance = self._weighted_directions(x - self.low, i)
        by_range = self._weighted_directions(self._widths[None], i)
        return np.where(by_distance[:, [i]] != 0, by_distance, by_range)

    def _weighted_directions(self, distances: np.ndarray, i: int) -> np.ndarray:
        """One direction for each row of distances, or 0 if the equalities cannot be kept."""
        unit, sizes = np.eye(1, len(self.low), i)[0], np.abs(self.equalities).sum(axis=0)
        weighted = self.equalities * (distances * (1 - unit) / np.where(sizes, sizes, 1))[:, None]
        multipliers = np.linalg.pinv(weighted @ self.equalities.T, _OF_SIZE) @ self.equalities[:, i]
        directions = unit - np.einsum("pe,pei->pi", multipliers, weighted)
        is_stuck = ~np.isclose(directions @ self.equalities.T / sizes[i], 0).all(axis=1)
        return np.where(is_stuck[:, None], 0, directions)

    def reach(self, x: np.ndarray, i: int, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of input `i`, as each point moves in its direction."""
        box = np.diag(1 / np.where(self._widths, self._widths, 1))
        rows = np.vstack([self._matrix[~self._is_equality], box, -box])
        limits = np.r_[self._limits[~self._is_equality], box @ self.high, -box @ self.low]
        rates = directions @ rows.T
        is_moving = np.abs(rates) * self._widths[i] > _OF_SIZE
        steps = np.maximum(limits - x @ rows.T, 0) / np.where(is_moving, rates, 1)
        back = np.max(steps, axis=1, where=is_moving & (rates < 0), initial=-np.inf)
        forth = np.min(steps, axis=1, where=is_moving & (rates > 0), initial=np.inf)
        ends = x[:, i] + np.nan_to_num([back, forth], neginf=0, posinf=0)
        for end in (self.low[i], self.high[i]):  # which rounding error may just miss
            ends[np.abs(ends - end) < _OF_SIZE * (abs(end) + self._widths[i])] = end
        if not self.step[i]:
            return ends[0], ends[1]
        grid = self.low[i], self.step[i]
        return on_steps(ends[0], *grid, np.ceil), on_steps(ends[1], *grid, np.floor)
