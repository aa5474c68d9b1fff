"""The region in which a metamodel is valid: ranges of the inputs, and linear constraints."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy

from metalib.constraints import OVERSAMPLING, Polytope, Texts, parse_constraints
from metalib.core.encoding import Encoding, Points
from metalib.core.inputs import Declaration, Point, Range, outline
from metalib.core.numerics import evenly
from metalib.errors import MetalibError, RegionError, check_choice, check_known, warn
from metalib.text import describe

if TYPE_CHECKING:
    from metalib.toolkit.settings import FeasibleSet

_LOG_RATIO = 5  # over a smaller ratio of high to low, a logarithm is close to a straight line
WIDEST_RATIO = 200  # above this high / low, an input not spaced in logs is shifted before its log
_MOST_CORNERS = 64  # with more corners than this (over six inputs), a random sample is used
_REMEMBERED = 32  # size of the cache of Halton samples, which are slow to set up
_ROUNDING = 1e-9  # a point outside a range by less than this fraction of it counts as inside
_PROBES = 32  # points at which a constraint that was found in the runs is tried
_CENTRE_POINTS = 200  # sample size for estimating the centroid of a constrained region


@dataclass(frozen=True, eq=False)
class Region(Encoding):
    """A model's region is a box with constraints. `allowed` adds the declared steps and values."""

    constraints: list[str] = field(
        default_factory=list
    )  # those declared, and any found in the runs
    declared: Declaration = field(default_factory=Declaration)
    steps: dict[int, float] = field(default_factory=dict)  # of the inputs that have one
    values: dict[int, np.ndarray] = field(default_factory=dict)  # of the listed inputs

    @classmethod
    def of(cls, points: Mapping[str, pd.Series], declared: Declaration | None = None) -> "Region":
        """The smallest box that holds the points and the declared ranges. Nothing is checked."""
        declared = declared or Declaration()
        levels = [_levels(points[name]) for name in points]
        values, spacings = [], []
        for name, own in zip(points, levels, strict=True):
            domain = declared.domains.get(name, [])
            values.append(
                np.arange(len(own), dtype=float)
                if own
                else np.union1d(points[name], outline(domain).astype(float))
            )
            is_log = isinstance(domain, Range) and domain.log and values[-1][0] > 0
            spacings.append((0.0, True) if is_log else _spacing(values[-1]))
        shift, log_spaced = zip(*spacings, strict=True)
        return cls(
            inputs=list(points),
            low=np.array([each[0] for each in values]),
            high=np.array([each[-1] for each in values]),
            levels=levels,
            is_integer=np.array([points[name].dtype.kind in "iu" for name in points]),
            shift=np.array(shift),
            log_spaced=np.array(log_spaced),
            logs=np.zeros(len(levels), bool),
            constraints=declared.constraints,
            declared=declared,
        )

    @classmethod
    def of_declared(cls, declared: Declaration) -> "Region":
        """The box of the declared ranges, before there are any runs."""
        return cls.of(
            {name: outline(domain) for name, domain in declared.domains.items()}, declared
        )

    @cached_property
    def varies(self) -> np.ndarray:
        """Which inputs have more than one value."""
        return self.high > self.low

    def constrained(self, constraints: Texts) -> "Region":
        """With these constraints declared as well. It raises an error if no point is left."""
        declared = self.declared.constrained(constraints, self.inputs)
        region = self
        if declared != self.declared:
            found = [text for text in self.constraints if text not in declared.constraints]
            region = replace(self, constraints=declared.constraints, declared=declared).with_ties(
                found
            )
        if region.constraints:
            region.sample(1)
        return region

    def with_ties(self, ties: list[str]) -> "Region":
        """Add constraints that were found in the runs, unless the others imply them.

        A declared equality is exact, and one that was found again is rounded.
        """
        region = self
        for tie in ties:
            tied = replace(region, constraints=[*region.constraints, tie])
            if not region.constraints or tied.polytope.broken(region.sample(_PROBES)).any():
                region = tied
        return region

    @cached_property
    def terms(self) -> tuple[list[str], np.ndarray, Point]:
        """The inputs, which of them a linear text may use, and the values of those that are held.

        The levels false and true have the codes 0 and 1, unless there is only one of them.
        """
        is_switch = np.array([isinstance((levels or [0])[0], bool) for levels in self.levels])
        single = {
            name: own[0]
            for name, own in zip(self.inputs, self.levels, strict=True)
            if own == [True] and own[0] is True
        }
        return self.inputs, self.numeric | is_switch, self.declared.fixed | single

    @cached_property
    def polytope(self) -> Polytope:
        step = (self.is_integer | ~self.numeric).astype(float)
        step[list(self.steps)] = list(self.steps.values())
        step[list(self.values)] = 0
        constraints = parse_constraints(self.constraints, *self.terms)
        return Polytope(self.low, self.high, step, constraints, self.values)

    @cached_property
    def feasible(self) -> "FeasibleSet":
        from metalib.toolkit.settings import FeasibleSet

        own = self.polytope
        return FeasibleSet(own.low, own.high, own.step, own.constraints, own.values)

    @cached_property
    def ranks(self) -> np.ndarray:
        """Each input's rank by name. Random numbers are dealt out by rank, and not by position."""
        return np.argsort(np.argsort(self.inputs))

    def order(self, x: np.ndarray) -> np.ndarray:
        """The rows of `x` in an order that does not depend on that of the inputs or the levels."""
        return np.lexsort(x[:, np.argsort(self.inputs)[::-1]].T)

    def evenly(self, x: np.ndarray, most: int) -> np.ndarray:
        """At most `most` row numbers of `x`: a fixed random sample of its points."""
        return np.sort(self.order(x)[evenly(len(x), most)])

    def in_logs(self, which: np.ndarray) -> "Region":
        return replace(self, logs=which)

    def as_spaced(self) -> "Region":
        return self.in_logs(self.log_spaced)

    def log_variants(self) -> list["Region"]:
        """Copies that take logs of the log-spaced inputs, of no input, and of all that allow it."""
        choices = self.log_spaced, np.zeros_like(self.logs), np.isfinite(self.shift)
        return [self.in_logs(np.array(which)) for which in dict.fromkeys(map(tuple, choices))]

    def encode(self, points: Points, outside: str = "allow") -> np.ndarray:
        check_choice("outside", outside, ("warn", "raise", "allow"))
        x = super().encode(points)
        if outside != "allow" and isinstance(points, pd.DataFrame | Mapping):
            self._check_held(points, outside)
        if outside == "allow" or not (is_outside := self.is_outside(x)).any():
            return x
        message = self._why_outside(x[is_outside.argmax()])
        if others := is_outside.sum() - 1:
            message += f", as are {others} more points"
        _complain(message, outside)
        return x

    def _check_held(self, points: Point, outside: str) -> None:
        for name, value in self.declared.fixed.items():
            if name in points and np.any(np.asarray(points[name], object) != value):
                held = describe({name: value})
                _complain(f"all the runs had {held}, and the model knows no other value", outside)

    def _why_outside(self, point: np.ndarray) -> str:
        for i in np.flatnonzero(self._beyond(point)):
            return (
                f"{self.inputs[i]} = {point[i]:.10g} is outside the fitted range "
                f"[{self.low[i]:.10g}, {self.high[i]:.10g}]"
            )
        broken = self.polytope.constraints[int(self.polytope.broken(point[None]).argmax())]
        return f"{self.describe(point)} breaks {broken.text}, and so is outside the fitted region"

    def _beyond(self, x: np.ndarray) -> np.ndarray:
        slack = _ROUNDING * (self.high - self.low)
        return (x < self.low - slack) | (x > self.high + slack)

    def is_outside(self, x: np.ndarray) -> np.ndarray:
        is_outside = np.asarray(self._beyond(x).any(axis=1))
        if self.constraints:
            is_outside |= self.polytope.broken(x).any(axis=1)
        for i, values in self.values.items():
            is_outside |= ~np.isin(x[:, i], values)
        return is_outside

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Map the unit cube linearly to encoded points, with equal intervals for the levels."""
        x = self.low + unit * (self.high - self.low + ~self.numeric)
        return np.minimum(np.where(self.numeric, x, np.floor(x)), self.high)

    def spaced(self, unit: np.ndarray) -> np.ndarray:
        """Map the unit cube to allowed values: geometrically if log-spaced, and a list by place."""
        x, logs = self.from_unit(unit), self.log_spaced
        low, high = (end[logs] + self.shift[logs] for end in (self.low, self.high))
        x[:, logs] = low * (high / low) ** unit[:, logs] - self.shift[logs]
        x = np.where(unit >= 1, self.high, np.where(unit <= 0, self.low, x))
        for i, values in self.values.items():
            x[:, i] = values[np.clip(unit[:, i] * len(values), 0, len(values) - 1).astype(int)]
        return self.polytope.snapped(x)

    def sample(self, size: int) -> np.ndarray:
        """Points that fill the region evenly, the same ones each time. Some may coincide."""
        if self.constraints:
            drawn = self.spaced(_halton(len(self.inputs), OVERSAMPLING * size, 0)[:, self.ranks])
            return self.feasible.sample(drawn, size, np.random.default_rng(0))
        if len(self.inputs) == 1:
            return self.spaced(np.linspace(0, 1, size)[:, None])
        return self.spaced(_halton(len(self.inputs), size, seed=0)[:, self.ranks])

    def everywhere(self, size: int) -> np.ndarray:
        """`size` evenly spread points, followed by `boundary_points(size)`."""
        return np.vstack([self.sample(size), self.boundary_points(size)])

    def middle(self) -> np.ndarray:
        """The encoded point with each input at its middle, or at its first level."""
        if not self.constraints:
            return self.spaced(self.numeric[None] / 2)[0]
        middle = self.sample(_CENTRE_POINTS).mean(axis=0)
        return self.feasible.nearest(np.where(self.numeric, middle, self.low))

    def along(self, i: int, point: np.ndarray, size: int) -> np.ndarray:
        """Encoded points on a line through `point`, along which input `i` covers its range.

        A categorical input takes each of its levels. The line ends where it would violate a
        constraint. Other inputs are fixed, unless an equality constraint makes them change too.
        """
        low, high, levels = self.low[i], self.high[i], self.levels[i]
        direction = self.polytope.directions(point[None], i)
        if self.constraints and not levels:
            (low,), (high,) = self.polytope.reach(point[None], i, direction)
        if levels:
            values = np.linspace(low, high, len(levels))
        elif self.log_spaced[i]:
            shift = self.shift[i]
            values = np.geomspace(low + shift, high + shift, size) - shift
        else:
            values = np.linspace(low, high, size)
        x = point + (values - point[i])[:, None] * direction
        x[:, i] = np.clip(values, low, high)
        return np.clip(x, self.low, self.high) if self.constraints else x

    def settable(self, line: np.ndarray) -> np.ndarray:
        """The distinct feasible points of a line, in order, after rounding integer inputs."""
        x = np.where(self.is_integer, line.round(), line)
        if self.constraints:
            completed = self.polytope.completed(x)
            x = completed[self.polytope.holds(completed)]
        x = x if len(x) else line
        _, first_rows = np.unique(x, axis=0, return_index=True)
        return x[np.sort(first_rows)]

    def boundary_points(self, size: int) -> np.ndarray:
        """Corners, and `size` points on the faces and edges, where errors tend to be largest."""
        if self.constraints:
            return self.feasible.to_boundary(self.sample(_MOST_CORNERS + size), _MOST_CORNERS)
        count = len(self.inputs)
        if 2**count <= _MOST_CORNERS:
            corners = np.array(list(itertools.product([0.0, 1.0], repeat=count)))
        else:
            corners = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, count))
        unit = _halton(count, size, seed=1)
        faces = np.clip(2 * unit - 0.5, 0, 1)  # each input is at an end half of the time
        return self.spaced(np.vstack([corners, faces])[:, self.ranks])


@lru_cache(_REMEMBERED)
def _halton(dimensions: int, size: int, seed: int) -> np.ndarray:
    return scipy.stats.qmc.Halton(dimensions, rng=seed).random(size)


def _complain(message: str, outside: str) -> None:
    if outside == "raise":
        raise RegionError(message)
    warn(message)


def _levels(column: pd.Series) -> list[Any] | None:
    if column.dtype.kind in "iuf":
        return None
    levels = set(column.tolist())
    return sorted(levels, key=str if any(isinstance(each, str) for each in levels) else None)


def _spacing(values: np.ndarray) -> tuple[float, bool]:
    """From an input's sorted values: the shift c for log(x + c), and whether it is log-spaced.

    The shift is NaN if a logarithm is not worth trying.
    """
    if values[0] < 0 or len(values) < 3:
        return np.nan, False
    shift = 0.0 if values[0] > 0 else float(values[1])
    if values[-1] + shift < _LOG_RATIO * (values[0] + shift):
        return np.nan, False
    log_spaced = _unevenness(np.log(values + shift)) < _unevenness(values) / 2
    if log_spaced:
        return shift, True
    if values[-1] > WIDEST_RATIO * values[0] > 0:  # few points would lie in most of its decades
        return float(10 ** np.ceil(np.log10(values[-1] / WIDEST_RATIO))), False
    return (np.nan if shift else 0.0), False


def _unevenness(values: np.ndarray) -> float:
    """The largest distance of sorted values from equal spacing, as a fraction of their range."""
    even = np.linspace(values[0], values[-1], len(values))
    return float(np.abs(values - even).max() / np.ptp(values))


def holding(region: Region, fixed: Point | None) -> Region:
    """The subregion with these inputs fixed, also at values between their steps."""
    fixed = dict(fixed if fixed is not None else {})
    check_known("input", fixed, [*region.inputs, *region.declared.fixed])
    box = replace(region, constraints=[], steps={}, values={})
    points = box.encode(box.point(box.low) | fixed, "raise")
    if len(points) != 1:
        raise MetalibError(f"each fixed input needs a single value, but got {fixed}")
    is_fixed = np.isin(region.inputs, list(fixed))
    part = replace(
        region,
        low=np.where(is_fixed, points[0], region.low),
        high=np.where(is_fixed, points[0], region.high),
        is_integer=region.is_integer & ~(is_fixed & (points[0] % 1 > 0)),
        values={i: values for i, values in region.values.items() if not is_fixed[i]},
    )
    try:
        return part.constrained(None)
    except RegionError as error:
        raise RegionError(f"with {describe(fixed)}, {error}") from None


def point_with(region: Region, given: Point | None) -> np.ndarray:
    """The encoded point that has the given values, and the other inputs at their middle."""
    if set(given if given is not None else {}) >= set(region.inputs):  # it may have been rounded
        return holding(replace(region, constraints=[]), given).low
    part = holding(region, given)
    return np.where(part.varies, part.middle(), part.low)
