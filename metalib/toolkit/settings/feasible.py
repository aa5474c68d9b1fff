"""Finding the settings that satisfy linear constraints.

Points are drawn by rejection or, where that finds too few, from a list of all of them or by Gibbs
sampling (Smith, 1984). That alone cannot move along a thin band, so each of its steps is followed
by one in the direction between two other points (Gilks, Roberts and George, 1994).
"""

import itertools
import math
from functools import cached_property

import numpy as np
import scipy

from metalib.constraints import OF_STEP, Polytope, on_steps
from metalib.errors import RegionError

_SOLVER_MARGIN = 1e-5  # of a strict inequality in a linear program, whose tolerance is 1e-6
_SWEEPS, _CHAINS = 40, 32  # of Gibbs sampling; the fewest points that it moves together
_MOST_LISTED = 1_000_000  # partial settings, at any stage of listing the feasible ones
_MOST_SECONDS = 10  # that a search for one feasible point may take


class FeasibleSet(Polytope):
    def repaired(self, x: np.ndarray) -> np.ndarray:
        """Like `completed`. Where discrete inputs miss an equality, they move to meet it."""
        x = self.completed(x)
        if (
            self.is_discrete[self.dependent].any()
            and self._listed is not None
            and len(self._listed)
        ):
            own, missed = self._is_listed, np.flatnonzero(~self.holds(x))
            nearest = self._tree.query(x[missed][:, own] / self._widths[own])[1]
            x[np.ix_(missed, own)] = self._listed[nearest]
        return self.completed(x)

    def moved(
        self, x: np.ndarray, i: int, fractions: np.ndarray, directions: np.ndarray | None = None
    ) -> np.ndarray:
        """Move input `i` to these fractions of its feasible interval, where that is feasible."""
        directions = self.directions(x, i) if directions is None else directions
        least, greatest = self.reach(x, i, directions)
        values = least - self.step[i] / 2 + fractions * (greatest - least + self.step[i])
        values = np.clip(values, least, greatest)
        if self.step[i]:
            values = on_steps(values, self.low[i], self.step[i])
        new = x + (values - x[:, i])[:, None] * directions
        new[:, i] = values
        new = self.completed(new)
        return np.where(self.holds(new)[:, None], new, x)

    def sample(self, drawn: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        """`size` feasible points, from `OVERSAMPLING` times as many uniform points in the box."""
        x = self.completed(drawn)
        found = x[self.holds(x)]
        if len(found) < size and self._listed is not None and len(self._listed):
            rows = np.resize(rng.permutation(len(self._listed)), len(x))
            x[:, self._is_listed] = self._listed[rows]
            x = self.completed(x)
            found = x[self.holds(x)]
        if len(found) >= size:
            return found[:size]
        starts = found if len(found) else self.nearest(drawn.mean(axis=0))[None]
        is_constrained = self._matrix.any(axis=0)
        x = x[: max(size, _CHAINS)]
        x = np.where(is_constrained, np.resize(starts, x.shape), x)
        for i in np.tile(np.flatnonzero(is_constrained & self.free), _SWEEPS):
            directions = np.zeros(x.shape)  # a Gibbs step adjusts only the dependent inputs
            directions[:, i] = 1
            directions[:, self.dependent] = -self._inverse @ self.equalities[:, i]
            x = self.moved(x, i, rng.random(len(x)), directions)
            gaps = (rng.permutation(x) - rng.permutation(x)) * is_constrained
            directions = gaps / np.where(gaps[:, [i]], gaps[:, [i]], np.inf)
            x = self.moved(x, i, rng.random(len(x)), directions)
        return x[:size]

    def every_point(self, most: int) -> np.ndarray | None:
        """All feasible points, or None if a free input is continuous or there are over `most`."""
        if not self.is_discrete[self.free].all() or self._listed is None:
            return None
        others = np.flatnonzero(self.is_discrete & ~self._is_listed).tolist()
        if len(self._listed) * math.prod(self.counts[others].tolist()) > most:
            return None
        indices = np.indices([len(self._listed), *self.counts[others].astype(int)])
        rows, *places = indices.reshape(len(indices), -1)
        x = np.tile(self.low, (len(rows), 1))
        x[:, self._is_listed] = self._listed[rows]
        for i, own in zip(others, places, strict=True):
            x[:, i] = self._nth(i, own)
        x = self.completed(x[np.lexsort(x.T[::-1])])
        return x[self.holds(x)]

    def _nth(self, i: int, places: np.ndarray) -> np.ndarray:
        return self.values[i][places] if i in self.values else self.low[i] + places * self.step[i]

    @cached_property
    def _is_listed(self) -> np.ndarray:
        return self.is_discrete & (self._widths > 0) & self._matrix.any(axis=0)

    @cached_property
    def _listed(self) -> np.ndarray | None:
        """The settings of the constrained discrete inputs that may be feasible; None if too many.

        Inputs are added one at a time. Each takes only the values at which every constraint can
        still be met by some values of the remaining inputs.
        """
        rows = np.vstack([self._matrix, -self.equalities])
        limits = np.r_[self._limits, -self._limits[self._is_equality]]
        limits += np.r_[self._tolerances, self._tolerances[self._is_equality]]
        best = np.minimum(rows * self.low, rows * self.high)  # each term at its least
        slack, x = (limits - best.sum(axis=1))[None], self.low[None]
        for i in sorted(np.flatnonzero(self._is_listed).tolist(), key=lambda i: self.counts[i]):
            rates = rows[:, i]
            ends = (slack + best[:, i]) / np.where(rates, rates, 1)
            least = np.max(ends, axis=1, where=rates < 0, initial=self.low[i])
            greatest = np.min(ends, axis=1, where=rates > 0, initial=self.high[i])
            if i in self.values:
                first = np.searchsorted(self.values[i], least)
                last = np.searchsorted(self.values[i], greatest, "right") - 1
            else:
                first = np.ceil((least - self.low[i]) / self.step[i] - OF_STEP)
                last = np.floor((greatest - self.low[i]) / self.step[i] + OF_STEP)
            counts = np.maximum(last - first + 1, 0)
            if counts.sum() > _MOST_LISTED:
                return None
            parent = np.repeat(np.arange(len(x)), counts.astype(int))
            places = np.arange(len(parent)) + (first + counts - counts.cumsum())[parent]
            x = x[parent]
            x[:, i] = self._nth(i, places.astype(int))
            slack = slack[parent] + best[:, i] - np.outer(x[:, i], rates)
        return x[:, self._is_listed]

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self._listed / self._widths[self._is_listed])

    def nearest(self, target: np.ndarray) -> np.ndarray:
        """A feasible point near the target: by `repaired`, or else by integer programming."""
        point = self.repaired(target[None])
        if not self.holds(point)[0]:
            point = self.completed(self._by_programming(target)[None])
        if not self.holds(point)[0]:
            texts = " and ".join(dict.fromkeys(each.text for each in self.constraints))
            raise RegionError(f"no setting within the inputs' ranges satisfies {texts}")
        return point[0]

    def _by_programming(self, target: np.ndarray) -> np.ndarray:
        """Minimise the sum of scaled absolute distances to the target, as a mixed-integer program.

        The variables are each input's number of steps or its fraction of its range, the distances,
        and a 0/1 indicator of each listed value. The solver's tolerances suit those units.
        """
        count, widths = len(target), np.where(self._widths, self._widths, 1)
        units = np.where(self.step, self.step, widths)
        listed = [(i, value) for i, values in self.values.items() for value in values]
        point, distance, choice = np.split(np.eye(2 * count + len(listed)), [count, 2 * count])
        matrix = self._matrix * units * (self._widths > 0)
        scales = np.where(matrix.any(axis=1), np.abs(matrix).max(axis=1), 1)
        most = (self._limits - self._matrix @ self.low) / scales - _SOLVER_MARGIN * self._is("<")
        slack = self._errors[:, 1] / scales
        aim = (target - self.low) / units
        rows = [
            (
                matrix / scales[:, None] @ point,
                np.where(self._is("=="), most - slack, -np.inf),
                most + slack,
            ),
            (point - distance, -np.inf, aim),
            (point + distance, aim, np.inf),
            (point, 0, self._widths / units + OF_STEP * (self.step > 0)),
        ]
        for i, values in self.values.items():
            own = choice[[owner == i for owner, _ in listed]]
            rows += [
                (own.sum(axis=0), 1, 1),
                (point[i] - (values - self.low[i]) / units[i] @ own, 0, 0),
            ]
        found = scipy.optimize.milp(
            (units / widths) @ distance,
            integrality=(self.step > 0) @ point + choice.sum(axis=0),
            constraints=[scipy.optimize.LinearConstraint(*row) for row in rows],
            options={"time_limit": _MOST_SECONDS},
        )
        return target if found.x is None else self.low + units * found.x[:count]

    def to_boundary(self, x: np.ndarray, corners: int) -> np.ndarray:
        """Move some inputs of each point as far as is feasible, and all those of the first few."""
        rng = np.random.default_rng(0)
        ends = rng.integers(2, size=x.shape).astype(float)
        is_moved = rng.random(x.shape) < 0.5
        is_moved[:corners] = True
        varied = np.flatnonzero(self._widths)
        orders = rng.permuted(np.tile(varied, (len(x), 1)), axis=1)
        for turn, i in itertools.product(np.tile(orders, 2).T, varied):
            rows = (turn == i) & is_moved[:, i]
            x[rows] = self.moved(x[rows], i, ends[rows, i])
        return np.unique(x, axis=0)
