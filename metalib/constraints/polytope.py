"""The feasible set: the points within the inputs' ranges that satisfy linear constraints.

Each equality makes one input dependent: its value follows from the others'. Points are drawn by
rejection or, where that finds too few, by Gibbs sampling (Smith, 1984).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy

from metalib.constraints.parsing import LinearConstraint
from metalib.errors import RegionError

OVERSAMPLING = 32  # points of the box that are tried for each one that is wanted
ROUNDED = 0.011  # of a range: allows for proportions that were rounded to two decimals

_OF_RANGE, _OF_SIZE = 1e-9, 1e-13  # a constraint's tolerance, relative to range and magnitude
_STRICT = 1000  # a strict inequality must hold by this many tolerances
_SWEEPS = 40  # of Gibbs sampling
_DIGITS = 13  # significant digits kept in a dependent input, so that 1 - 0.3 - 0.6 is 0.1
_MOST_SECONDS = 10  # that a search for one feasible point may take


@dataclass(frozen=True, eq=False)
class Polytope:
    low: np.ndarray
    high: np.ndarray
    is_integer: np.ndarray
    constraints: Sequence[LinearConstraint]
    # The allowed values of listed inputs.
    values: Mapping[int, np.ndarray] = field(default_factory=dict)

    @cached_property
    def _matrix(self) -> np.ndarray:
        return np.reshape([each.coefficients for each in self.constraints], (-1, len(self.low)))

    @cached_property
    def _bounds(self) -> np.ndarray:
        return np.array([each.bound for each in self.constraints])

    def _is(self, relation: str) -> np.ndarray:
        return np.array([each.relation == relation for each in self.constraints], bool)

    @cached_property
    def _tolerances(self) -> np.ndarray:
        sizes = np.maximum(np.abs(self.low), np.abs(self.high))
        errors = _OF_RANGE * (self.high - self.low) + _OF_SIZE * sizes
        return np.abs(self._matrix) @ errors + np.finfo(float).tiny

    @cached_property
    def _limits(self) -> np.ndarray:
        return self._bounds - _STRICT * self._tolerances * self._is("<")

    @cached_property
    def equalities(self) -> np.ndarray:
        """The coefficients of the equality constraints, with one row for each."""
        return self._matrix[self._is("==")]

    @cached_property
    def is_discrete(self) -> np.ndarray:
        return self.is_integer | np.isin(np.arange(len(self.low)), list(self.values))

    @cached_property
    def dependent(self) -> list[int]:
        """The inputs that the equalities are solved for, one for each independent equality.

        Wide continuous inputs are preferred, and then discrete ones with small coefficients,
        because their solved values are the most likely to be feasible.
        """
        weights = np.abs(self.equalities).sum(axis=0)
        widths = self.high - self.low
        order = np.lexsort([-weights * widths, weights * self.is_discrete])
        chosen: list[int] = []
        for i in order[(weights * widths)[order] > 0]:
            if np.linalg.matrix_rank(self.equalities[:, [*chosen, i]]) > len(chosen):
                chosen.append(int(i))
        return chosen

    @cached_property
    def free(self) -> np.ndarray:
        """Which inputs vary, and do not depend on the others."""
        return (self.high > self.low) & ~np.isin(np.arange(len(self.low)), self.dependent)

    def violations(self, x: np.ndarray) -> np.ndarray:
        """By how much each point breaks each constraint, as (points, constraints)."""
        excess = x @ self._matrix.T - self._limits
        excess = np.where(self._is("=="), np.abs(excess), excess)
        return np.where(excess > self._tolerances, excess, 0)

    def holds(self, x: np.ndarray) -> np.ndarray:
        return self.violations(x).sum(axis=1) == 0

    def broken(self, x: np.ndarray) -> np.ndarray:
        """Which constraints each point violates, allowing for rounded values in equalities."""
        terms = np.abs(self._matrix) * (self.high - self.low)
        is_rounded = self._is("==") & terms[:, ~self.is_integer].any(axis=1)
        slack = np.where(is_rounded, ROUNDED * terms.max(axis=1), 0)
        return self.violations(x) > slack

    def snapped(self, x: np.ndarray) -> np.ndarray:
        """Each input at the nearest value that it can take."""
        x = np.clip(np.where(self.is_integer, x.round(), x), self.low, self.high)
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
        x = self.solved(x)
        for i in self.dependent:
            size = max(abs(self.low[i]), abs(self.high[i]))
            x[:, i] = x[:, i].round(_DIGITS - int(np.ceil(np.log10(size)))) + 0.0
        return self.snapped(x)

    def solved(self, x: np.ndarray) -> np.ndarray:
        """With the dependent inputs at whatever values the equalities need."""
        shortfall = self._bounds[self._is("==")] - x @ self.equalities.T
        result = x.copy()
        result[:, self.dependent] += shortfall @ self._inverse.T
        return result

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.pinv(self.equalities[:, self.dependent])

    def directions(self, x: np.ndarray, i: int) -> np.ndarray:
        """The change in each point per unit increase in input `i`, such that the equalities hold.

        The other inputs change in proportion to their distances from their lower bounds, which for
        mixtures is Cox's direction (1971). If all are at those bounds, they change in proportion to
        their ranges.
        """
        if not self.equalities[:, i].any():
            return np.tile(np.eye(1, len(self.low), i), (len(x), 1))
        by_distance = self._weighted_directions(x - self.low, i)
        by_range = self._weighted_directions((self.high - self.low)[None], i)
        return np.where(by_distance[:, [i]] != 0, by_distance, by_range)

    def _weighted_directions(self, weights: np.ndarray, i: int) -> np.ndarray:
        """One direction for each row of weights, or 0 if the equalities cannot be kept."""
        unit = np.eye(1, len(self.low), i)[0]
        weighted = self.equalities * (weights * (1 - unit))[:, None]
        multipliers = np.linalg.pinv(weighted @ self.equalities.T) @ self.equalities[:, i]
        directions = unit - np.einsum("pe,pei->pi", multipliers, weighted)
        is_stuck = ~np.isclose(directions @ self.equalities.T, 0).all(axis=1)
        return np.where(is_stuck[:, None], 0, directions)

    def reach(self, x: np.ndarray, i: int, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of input `i`, as each point moves in its direction."""
        rows = self._matrix[~self._is("==")]
        slack = np.hstack([self._limits[~self._is("==")] - x @ rows.T, self.high - x, x - self.low])
        rates = np.hstack([directions @ rows.T, directions, -directions])
        is_moving = np.abs(rates) > _OF_SIZE
        steps = np.maximum(slack, 0) / np.where(is_moving, rates, 1)
        back = np.max(steps, axis=1, where=is_moving & (rates < 0), initial=-np.inf)
        forth = np.min(steps, axis=1, where=is_moving & (rates > 0), initial=np.inf)
        least = x[:, i] + np.nan_to_num(back, neginf=0)
        greatest = x[:, i] + np.nan_to_num(forth, posinf=0)
        if self.is_integer[i]:
            return np.ceil(least - _OF_RANGE), np.floor(greatest + _OF_RANGE)
        return least, greatest

    def moved(
        self, x: np.ndarray, i: int, fractions: np.ndarray, directions: np.ndarray | None = None
    ) -> np.ndarray:
        """Move input `i` to these fractions of its feasible interval, where that is feasible."""
        directions = self.directions(x, i) if directions is None else directions
        least, greatest = self.reach(x, i, directions)
        if self.is_integer[i]:
            values = np.minimum(np.floor(least + fractions * (greatest - least + 1)), greatest)
        else:
            values = least + fractions * (greatest - least)
        new = self.completed(x + (values - x[:, i])[:, None] * directions)
        return np.where(self.holds(new)[:, None], new, x)

    def sample(self, drawn: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        """`size` feasible points, from `OVERSAMPLING` times as many uniform points in the box."""
        x = self.completed(drawn)
        found = x[self.holds(x)]
        if len(found) >= size:
            return found[:size]
        starts = found if len(found) else self.nearest(drawn.mean(axis=0))[None]
        is_constrained = self._matrix.any(axis=0)
        x = np.where(is_constrained, np.resize(starts, x[:size].shape), x[:size])
        for i in np.tile(np.flatnonzero(is_constrained & self.free), _SWEEPS):
            directions = np.zeros(x.shape)  # a Gibbs step adjusts only the dependent inputs
            directions[:, i] = 1
            directions[:, self.dependent] = -self._inverse @ self.equalities[:, i]
            x = self.moved(x, i, rng.random(size), directions)
        return x

    def nearest(self, target: np.ndarray) -> np.ndarray:
        """A feasible point near the target: by `completed`, or else by integer programming."""
        point = self.completed(target[None])
        if self.holds(point)[0]:
            return point[0]
        point = self.completed(self._by_programming(target)[None])
        if not self.holds(point)[0]:
            texts = " and ".join(dict.fromkeys(each.text for each in self.constraints))
            raise RegionError(f"no setting within the inputs' ranges satisfies {texts}")
        return point[0]

    def _by_programming(self, target: np.ndarray) -> np.ndarray:
        """Minimise the sum of scaled absolute distances to the target, as a mixed-integer program.

        The variables are the point, its distances, and a 0/1 indicator of each listed value.
        """
        count = len(target)
        listed = [(i, value) for i, values in self.values.items() for value in values]
        point, distance, choice = np.split(np.eye(2 * count + len(listed)), [count, 2 * count])
        is_equality = self._is("==")
        most = self._limits - _STRICT * self._tolerances * self._is("<")  # the solver is inexact
        rows = [
            (self._matrix @ point, np.where(is_equality, most, -np.inf), most),
            (point - distance, -np.inf, target),
            (point + distance, target, np.inf),
            (point, self.low, self.high),
        ]
        for i, values in self.values.items():
            own = choice[[owner == i for owner, _ in listed]]
            rows += [(own.sum(axis=0), 1, 1), (point[i] - values @ own, 0, 0)]
        widths = np.where(self.high > self.low, self.high - self.low, 1)
        found = scipy.optimize.milp(
            (1 / widths) @ distance,
            integrality=self.is_integer @ point + choice.sum(axis=0),
            bounds=(np.where(point.any(axis=0), -np.inf, 0), np.inf),
            constraints=[scipy.optimize.LinearConstraint(*row) for row in rows],
            options={"time_limit": _MOST_SECONDS},
        )
        return target if found.x is None else found.x[:count]
