"""Experimental designs. Each is a DataFrame with a column an input, as `simulate` takes it."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from metalib.errors import MetalibError, _check_whole

__all__ = [
    "central_composite",
    "factorial",
    "latin_hypercube",
    "lattice",
    "midpoints",
    "minimum_bias",
]

_Ranges = Mapping[str, tuple[float, float]]
_MOST_POINTS = 10_000_000


def factorial(levels: Mapping[str, Sequence[Any] | np.ndarray]) -> pd.DataFrame:
    """Every combination of the given levels of each input."""
    size = math.prod(len(each) for each in levels.values())
    if not levels or not 0 < size <= _MOST_POINTS:
        raise MetalibError(f"a design has 1 to {_MOST_POINTS:,} points; this one has {size:,}")
    return pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))


def lattice(ranges: _Ranges, levels: int | Sequence[int]) -> pd.DataFrame:
    """A factorial design of evenly spaced levels: one count for all inputs, or one for each."""
    counts = np.atleast_1d(levels).tolist() * (len(ranges) if np.ndim(levels) == 0 else 1)
    if len(counts) != len(ranges):
        raise MetalibError(f"{len(counts)} level counts were given for {len(ranges)} inputs")
    axes = zip(ranges, *_bounds(ranges), counts, strict=True)
    return factorial(
        {name: np.linspace(a, b, _check_whole("levels", n, 2)) for name, a, b, n in axes}
    )


def latin_hypercube(ranges: _Ranges, size: int, *, seed: int | np.random.Generator) -> pd.DataFrame:
    """`size` random points, one in each of `size` equal slices of every input."""
    sampler = scipy.stats.qmc.LatinHypercube(len(ranges), rng=seed)
    return _stretch(2 * sampler.random(_check_whole("size", size, 1)) - 1, ranges)


def central_composite(
    ranges: _Ranges, *, corner: float = 1.0, axial: float = 1.0, centres: int = 1
) -> pd.DataFrame:
    """Corners, axial points and centres. Distances are shares of each input's half-range."""
    k = len(ranges)
    corners = factorial(dict.fromkeys(ranges, [-corner, corner])).to_numpy()
    middle = np.zeros((_check_whole("centres", centres, 0), k))
    return _stretch(np.vstack([corners, -axial * np.eye(k), axial * np.eye(k), middle]), ranges)


def midpoints(design: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    """The points halfway between a design's levels. Text and true/false inputs keep theirs."""
    levels = {}
    for name, column in pd.DataFrame(design).items():
        values = np.unique(column)
        between = column.dtype.kind in "iuf" and len(values) > 1
        levels[name] = (values[:-1] + values[1:]) / 2 if between else values
    return factorial(levels)


def minimum_bias(ranges: _Ranges, degree: int, size: int) -> pd.DataFrame:
    """The design whose moments come nearest to the region's, up to order 2 * degree + 1.

    One input: `size` symmetric points. Several inputs (degree 1 or 2): a central composite
    design, filled up to `size` with centres. `attrs["mismatch"]` is the largest miss of a moment
    on [-1, 1], which is zero when an exact design exists.
    """
    k, degree = len(ranges), _check_whole("degree", degree, 1)
    if k > 1 and degree > 2:
        raise MetalibError(f"with several inputs the degree must be 1 or 2, not {degree}")
    size = _check_whole("size", size, degree + 1 if k == 1 else 2**k + 2 * k)
    unit = dict.fromkeys(ranges, (-1.0, 1.0))

    def build(spots: np.ndarray) -> np.ndarray:
        if k == 1:
            return np.sort(np.r_[-spots, spots, np.zeros(size % 2)])[:, None]
        centres = size - 2**k - 2 * k
        return central_composite(unit, corner=spots[0], axial=spots[1], centres=centres).to_numpy()

    # Odd moments vanish by symmetry; a uniform input has E[x^p] = 1 / (p + 1) for even p.
    even = itertools.product(range(0, 2 * degree + 1, 2), repeat=k)
    powers = np.array([p for p in even if 0 < sum(p) <= 2 * degree])

    def mismatch(spots: np.ndarray) -> np.ndarray:
        moments = (build(spots)[:, None] ** powers).prod(axis=2).mean(axis=0)
        return moments - 1 / (powers + 1).prod(axis=1)

    start = (np.arange(size // 2) + 0.5) / (size // 2) if k == 1 else np.array([0.6, 0.9])
    # A composite design has two distances to set, so the pure fourth moments give way.
    priority = np.where((powers.max(axis=1) == 4) & (k > 1), 1e-4, 1)
    best = scipy.optimize.least_squares(
        lambda spots: priority * mismatch(spots),
        start,
        bounds=(0, 1),
        ftol=1e-15,
        xtol=1e-15,
        gtol=None,
    )
    design = _stretch(build(best.x), ranges)
    design.attrs["mismatch"] = float(np.abs(mismatch(best.x)).max())
    return design


def _bounds(ranges: _Ranges) -> np.ndarray:
    if not ranges:
        raise MetalibError("a design needs at least one input")
    for name, pair in ranges.items():
        ends = np.asarray(pair)
        numeric = ends.shape == (2,) and ends.dtype.kind in "iuf"
        if not (numeric and np.isfinite(ends).all() and ends[0] < ends[1]):
            raise MetalibError(f"the range of {name!r} must be (low, high), not {pair!r}")
    return np.array(list(ranges.values()), float).T


def _stretch(coded: np.ndarray, ranges: _Ranges) -> pd.DataFrame:
    low, high = _bounds(ranges)
    return pd.DataFrame(low * (1 - coded) / 2 + high * (1 + coded) / 2, columns=list(ranges))
