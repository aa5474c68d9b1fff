"""The region in which a metamodel is valid: ranges of the inputs, and linear constraints."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import scipy

from metalib.constraints import OVERSAMPLING, Polytope, Texts, find_ties, listed, parse_constraints
from metalib.core.encoding import Encoding, Points
from metalib.core.inputs import Inputs, Point, domain_of
from metalib.core.numerics import evenly
from metalib.errors import MetalibError, RegionError, check_choice, check_known, warn
from metalib.text import describe, to_digits

_LOG_RATIO = 5  # over a smaller ratio of high to low, a logarithm is close to a straight line
_WIDEST_RATIO = 200  # above this high / low, an input not spaced in logs is shifted before its log
_MOST_CORNERS = 64  # with more corners than this (over six inputs), a random sample is used
_REMEMBERED = 32  # size of the cache of Halton samples, which are slow to set up
_ROUNDING = 1e-9  # a point outside a range by less than this fraction of it counts as inside
_CENTRE_POINTS = 200  # sample size for estimating the centroid of a constrained region
_FINER = 10**4, 10**2, 10, 1  # multiples of `steps` that `rounded` tries, from finest to coarsest


@dataclass(frozen=True, eq=False)
class Region(Encoding):
    constraints: list[str] = field(default_factory=list)  # linear, such as "s < S"
    # The allowed values of listed inputs.
    values: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(
        cls, points: Mapping[str, pd.Series], declared: Mapping[str, list[float]] | None = None
    ) -> "Region":
        """The bounding box of these points, extended to any range that their design `declared`."""
        levels = [_levels(points[name]) for name in points]
        values = [
            np.arange(len(own), dtype=float)
            if own
            else np.union1d(points[name].to_numpy(float), (declared or {}).get(name, []))
            for name, own in zip(points, levels, strict=True)
        ]
        shift, log_spaced = zip(*map(_spacing, values), strict=True)
        return cls(
            inputs=list(points),
            low=np.array([each.min() for each in values]),
            high=np.array([each.max() for each in values]),
            levels=levels,
            is_integer=np.array([points[name].dtype.kind in "iu" for name in points]),
            shift=np.array(shift),
            log_spaced=np.array(log_spaced),
            logs=np.zeros(len(levels), bool),
        )

    @classmethod
    def of_ranges(cls, ranges: Inputs) -> "Region":
        """The region that users describe by a (low, high), a `range` or a list for each input."""
        axes, values = {}, {}
        for i, (name, given) in enumerate(ranges.items()):
            domain = domain_of(name, given)
            axes[name] = pd.Series(domain if isinstance(domain, list) else [domain[0], domain[-1]])
            has_gaps = isinstance(domain, list) or abs(getattr(domain, "step", 1)) > 1
            if has_gaps and axes[name].dtype.kind in "iuf":
                values[i] = np.unique(np.array(domain, float))
        return replace(cls.of(axes), values=values)

    def clipped(self, low: np.ndarray, high: np.ndarray) -> "Region":
        """The part between these ends. An input that has no value there gets low > high."""
        low = np.maximum(np.where(self.is_integer, np.ceil(low), low), self.low)
        high = np.minimum(np.where(self.is_integer, np.floor(high), high), self.high)
        values = {i: own[(low[i] <= own) & (own <= high[i])] for i, own in self.values.items()}
        for i, own in values.items():
            low[i], high[i] = own.min(initial=np.inf), own.max(initial=-np.inf)
        return replace(self, low=low, high=high, values=values)

    @cached_property
    def varies(self) -> np.ndarray:
        """Which inputs have more than one value."""
        return self.high > self.low

    def constrained(self, constraints: Texts) -> "Region":
        """With these constraints as well."""
        region = replace(self, constraints=listed(self.constraints + listed(constraints)))
        if region.constraints:
            region.polytope.nearest(region.low)  # it raises if no point is left
        return region

    def with_ties(self, x: np.ndarray) -> "Region":
        """Add as constraints any further linear equalities that all these points satisfy."""
        if self.numeric.sum() < 2:
            return self
        names = self.names(self.numeric)
        region = self
        for tie in find_ties(x[:, self.numeric], names, self.is_integer[self.numeric]):
            tied = replace(region, constraints=[*region.constraints, tie])
            if len(tied.polytope.dependent) > len(region.polytope.dependent):
                region = tied
        return region

    @cached_property
    def polytope(self) -> Polytope:
        constraints = parse_constraints(self.constraints, self.inputs, self.numeric)
        is_integer = self.is_integer | ~self.numeric
        return Polytope(self.low, self.high, is_integer, constraints, self.values)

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
        if outside == "allow" or not (is_outside := self.is_outside(x)).any():
            return x
        message = self._why_outside(x[is_outside.argmax()])
        if others := is_outside.sum() - 1:
            message += f", as are {others} more points"
        if outside == "raise":
            raise RegionError(message)
        warn(message)
        return x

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
        """Like `from_unit`, but geometric for log-spaced inputs, and rounded to allowed values."""
        x = self.from_unit(unit)
        logs = self.log_spaced
        shift = self.shift[logs]
        low = self.low[logs] + shift
        high = self.high[logs] + shift
        x[:, logs] = low * (high / low) ** unit[:, logs] - shift
        x = np.where(self.is_integer, x.round(), x)
        for i, values in self.values.items():
            x[:, i] = values[np.minimum(unit[:, i] * len(values), len(values) - 1).astype(int)]
        return np.clip(x, self.low, self.high)

    def sample(self, size: int) -> np.ndarray:
        """Points that fill the region evenly, the same ones each time. Some may coincide."""
        if self.constraints:
            drawn = self.spaced(_halton(len(self.inputs), OVERSAMPLING * size, 0)[:, self.ranks])
            return self.polytope.sample(drawn, size, np.random.default_rng(0))
        if len(self.inputs) == 1:
            return self.spaced(np.linspace(0, 1, size)[:, None])
        return self.spaced(_halton(len(self.inputs), size, seed=0)[:, self.ranks])

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Like `sample`, but randomised by `rng`."""
        halton = scipy.stats.qmc.Halton(len(self.inputs), rng=rng)
        drawn = self.spaced(halton.random(size * (OVERSAMPLING if self.constraints else 1)))
        return self.polytope.sample(drawn, size, rng)

    def everywhere(self, size: int) -> np.ndarray:
        """`size` evenly spread points, followed by `boundary_points(size)`."""
        return np.vstack([self.sample(size), self.boundary_points(size)])

    def middle(self) -> np.ndarray:
        """The encoded point with each input at its middle, or at its first level."""
        middle = self.spaced(np.full((1, len(self.inputs)), 0.5))[0]
        if self.constraints:
            middle = self.polytope.nearest(self.sample(_CENTRE_POINTS).mean(axis=0))
        return np.where(self.numeric, middle, self.low)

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

    def rounded(self, x: np.ndarray, steps: int) -> np.ndarray:
        """Round each input to a power of ten, chosen so that its range has at least `steps` steps.

        A point is rounded more finely if it would otherwise violate a constraint.
        """
        if not (self.constraints or self.values):
            return self._rounded(x, steps)
        result = x
        for factor in _FINER:
            coarser = self.polytope.completed(self._rounded(x, factor * steps))
            result = np.where(self.polytope.holds(coarser)[:, None], coarser, result)
        return result

    def _rounded(self, x: np.ndarray, steps: int) -> np.ndarray:
        spaced = self.as_spaced()
        slope = np.where(spaced.logs, x + spaced.shift, 1)  # dx / d(warped x)
        widest = 2 * spaced.radius * slope / steps
        step = 10 ** np.floor(np.log10(widest))
        step = np.where(self.is_integer, np.maximum(step, 1), step)
        step = np.where(self.numeric, step, 1)
        multiples = np.round(x / step) * step
        clean = np.vectorize(to_digits, otypes=[float])(multiples, 15)  # 3 * 0.1 becomes 0.3
        at_end = (x == self.low) | (x == self.high)
        return np.clip(np.where(at_end, x, clean), self.low, self.high)

    def boundary_points(self, size: int) -> np.ndarray:
        """Corners, and `size` points on the faces and edges, where errors tend to be largest."""
        if self.constraints:
            return self._constrained_boundary(size)
        count = len(self.inputs)
        if 2**count <= _MOST_CORNERS:
            corners = np.array(list(itertools.product([0.0, 1.0], repeat=count)))
        else:
            corners = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, count))
        unit = _halton(count, size, seed=1)
        faces = np.clip(2 * unit - 0.5, 0, 1)  # each input is at an end half of the time
        return self.spaced(np.vstack([corners, faces])[:, self.ranks])

    def _constrained_boundary(self, size: int) -> np.ndarray:
        """Boundary points, made by moving inputs of interior points as far as is feasible."""
        x = self.sample(_MOST_CORNERS + size)
        rng = np.random.default_rng(0)
        ends = rng.integers(2, size=x.shape).astype(float)
        is_moved = rng.random(x.shape) < 0.5
        is_moved[:_MOST_CORNERS] = True
        varied = np.flatnonzero(self.varies)
        orders = rng.permuted(np.tile(varied, (len(x), 1)), axis=1)
        for turn, i in itertools.product(np.tile(orders, 2).T, varied):
            rows = (turn == i) & is_moved[:, i]
            x[rows] = self.polytope.moved(x[rows], i, ends[rows, i])
        return np.unique(x, axis=0)


@lru_cache(_REMEMBERED)
def _halton(dimensions: int, size: int, seed: int) -> np.ndarray:
    return scipy.stats.qmc.Halton(dimensions, rng=seed).random(size)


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
    if values[-1] > _WIDEST_RATIO * values[0] > 0:  # few points would lie in most of its decades
        return float(10 ** np.ceil(np.log10(values[-1] / _WIDEST_RATIO))), False
    return (np.nan if shift else 0.0), False


def _unevenness(values: np.ndarray) -> float:
    """The largest distance of sorted values from equal spacing, as a fraction of their range."""
    even = np.linspace(values[0], values[-1], len(values))
    return float(np.abs(values - even).max() / np.ptp(values))


def holding(region: Region, fixed: Point | None) -> Region:
    """The subregion with these inputs fixed. An integer input may be fixed at a fraction."""
    fixed = dict(fixed if fixed is not None else {})
    check_known("input", fixed, region.inputs)
    box = replace(region, constraints=[], values={})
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


def leaving_free(region: Region, fixed: Point | None) -> Region:
    """Like `holding`, but raise an error if no input is left to vary."""
    part = holding(region, fixed)
    if not part.polytope.free.any():
        raise MetalibError(f"fixed must leave an input free: {fixed}")
    return part


def point_with(region: Region, given: Point | None) -> np.ndarray:
    """The encoded point that has the given values, and the other inputs at their middle."""
    if set(given if given is not None else {}) == set(region.inputs):  # it may have been rounded
        return holding(replace(region, constraints=[]), given).low
    part = holding(region, given)
    return np.where(part.varies, part.middle(), part.low)
