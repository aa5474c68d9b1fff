"""Experimental designs. Each is a DataFrame with one column per input, for `simulate`."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd
import scipy

from metalib.constraints import OVERSAMPLING, Texts, on_steps
from metalib.core import Declaration, Domain, Inputs, Range, Region, ends_of, listing, outline
from metalib.designs import fractional
from metalib.errors import MetalibError, check_whole

__all__ = [
    "central_composite",
    "factorial",
    "fractional_factorial",
    "latin_hypercube",
    "lattice",
    "midpoints",
    "minimum_bias",
]

_Ranges = Mapping[str, tuple[float, float] | Range]
_MOST_POINTS = 10_000_000
_START_DISTANCES = 0.6, 0.9  # starting values for the corner and axial distances in `minimum_bias`
_MOST_CONSTRAINED = 100_000  # points in a constrained design; each needs many trial points
_SPARE = 4  # a constrained design draws this multiple of its size, since duplicates are dropped
_DIGITS = 3  # that the values of a `Range` keep, after the first digit of its width or their own
_LOW_WEIGHT = 1e-4  # least-squares weight of the moments that cannot be matched exactly
_TOLERANCE = 1e-15
_LEAST_RESOLUTION, _USUAL_RESOLUTION = 3, 4


def factorial(levels: Inputs, *, constraints: Texts = None) -> pd.DataFrame:
    """The full factorial design: every combination of the given levels.

    Args:
        levels: For each input, its values. A set, or a `Range` with a step, also declares that
            the input has no values in between.
        constraints: Linear constraints on the inputs, such as "s < S": a string or a list of them.
            Points that violate them are left out. Runs of this design, and models fitted to those
            runs, inherit the constraints.

    Returns:
        The design, with one row per point.

    Raises:
        MetalibError: It would have no points, or more than 10,000,000.

    Example:
        >>> import metalib as ml
        >>> ml.designs.factorial({"beds": [4, 6], "rule": ["a", "b"]})
           beds rule
        0     4    a
        1     4    b
        2     6    a
        3     6    b
    """
    _need_inputs(levels)
    # A plain list holds the levels of this design alone, and a model may predict between them.
    declared = Declaration.parse(
        {n: each for n, each in levels.items() if isinstance(each, Range | Set)}
    )
    for name, domain in declared.domains.items():
        if isinstance(domain, Range) and not domain.step:
            raise MetalibError(f"{name!r} needs levels or a step for a factorial; try lattice")
    axes = {**levels, **{name: listing(domain) for name, domain in declared.domains.items()}}
    return _combinations(axes, declared.constrained(constraints, list(levels)))


def _combinations(axes: Mapping[str, Collection[Any]], declared: Declaration) -> pd.DataFrame:
    """Those combinations of the inputs' values that satisfy the constraints."""
    _check_size(math.prod(map(len, axes.values())))
    design = pd.DataFrame(itertools.product(*axes.values()), columns=list(axes))
    if declared.constraints:
        region = Region.of(design, declared)
        design = design[region.polytope.holds(region.encode(design))].reset_index(drop=True)
    if design.empty:
        raise MetalibError(
            f"no combination of these levels satisfies {' and '.join(declared.constraints)}; "
            "try other levels, or latin_hypercube"
        )
    return declared.attached_to(design)


def fractional_factorial(
    levels: Inputs, size: int | None = None, *, resolution: int | None = None
) -> pd.DataFrame:
    """A two-level fractional factorial design, chosen by a search for minimum aberration.

    Two effects are aliased if the design cannot tell them apart. At resolution III, some main
    effects are aliased with two-factor interactions. At IV none is, but some of those interactions
    are aliased with each other. At V all main effects and two-factor interactions are distinct.

    Args:
        levels: For each input its two levels, which may be numbers or text. Of a `range` or a
            longer list, the first and the last are taken.
        size: The number of points, a power of two up to 512. By default the smallest that reaches
            the resolution.
        resolution: The lowest acceptable resolution, 3 or more. The default is 4, or 3 if
            `size` is given.

    Returns:
        The design, with one row per point, in standard order. Its `attrs` hold its "resolution"
        (None for a full factorial), its "generators", and its "aliases": the groups of main effects
        and two-factor interactions that cannot be told apart.

    Raises:
        MetalibError: No design of this size reaches the resolution, or there are over 100 inputs.

    Example:
        >>> import metalib as ml
        >>> design = ml.designs.fractional_factorial(dict.fromkeys("ABCD", (-1, 1)))
        >>> len(design), design.attrs["resolution"], design.attrs["generators"]
        (8, 4, ['D = A*B*C'])
    """
    _need_inputs(levels)
    names = list(levels)
    pairs = [fractional.two_levels(name, given) for name, given in levels.items()]
    usual = _USUAL_RESOLUTION if size is None else _LEAST_RESOLUTION
    wanted = check_whole("resolution", usual if resolution is None else resolution, 3)
    for runs in fractional.sizes_to_try(len(names), size):
        columns = fractional.least_aberration(len(names), runs)
        reached = fractional.resolution(columns)
        if reached is None or reached >= wanted:
            break
    else:
        raise MetalibError(
            f"{len(names)} inputs in {runs} points reach only resolution {reached}, not {wanted}"
        )
    is_high = fractional.products(runs)[:, columns].T > 0
    values = (
        [pair[high] for high in row] for pair, row in zip(pairs, is_high.tolist(), strict=True)
    )
    design = pd.DataFrame(dict(zip(names, values, strict=True)))
    explicit = {name: each for name, each in levels.items() if isinstance(each, Range | Set)}
    design = Declaration.parse(explicit).attached_to(design)
    design.attrs["resolution"] = reached
    design.attrs["generators"] = fractional.generators(names, columns)
    design.attrs["aliases"] = fractional.aliases(names, columns)
    return design


def lattice(
    ranges: Inputs, levels: int | Sequence[int], *, constraints: Texts = None
) -> pd.DataFrame:
    """A factorial design of evenly spaced levels.

    Args:
        ranges: For each input a (low, high), a `Range`, a `range` of whole numbers, or a list or a
            set of its values. A list of just two numbers means (low, high).
        levels: The number of levels: one count for all inputs, or one for each. A `range` gets at
            most as many levels as it has values. A list of levels is used in full.
        constraints: As for `factorial`.

    Returns:
        The design, with one row per point.

    Raises:
        MetalibError: A range is not (low, high), or a count is below 2.

    Example:
        >>> import metalib as ml
        >>> ml.designs.lattice({"beds": range(4, 9), "load": (0.5, 0.9)}, [3, 2]).to_dict("list")
        {'beds': [4, 4, 6, 6, 8, 8], 'load': [0.5, 0.9, 0.5, 0.9, 0.5, 0.9]}
    """
    counts = np.atleast_1d(levels).tolist()
    if np.ndim(levels) == 0:
        counts *= len(ranges)
    if len(counts) != len(ranges):
        raise MetalibError(f"{len(counts)} level counts were given for {len(ranges)} inputs")
    declared = Declaration.of_ranges(ranges, constraints)
    axes = {}
    for (name, domain), count in zip(declared.domains.items(), counts, strict=True):
        if isinstance(domain, Range):
            values = _evenly(domain, check_whole("levels", count, 2))
            domain = _as_given(ranges[name], domain, values).unique().tolist()
        axes[name] = domain
    return _combinations(axes, declared)


def _evenly(domain: Range, count: int) -> np.ndarray:
    if domain.log:
        return np.geomspace(domain.low, domain.high, count)
    return np.linspace(domain.low, domain.high, count)


def _as_given(given: object, domain: Range, x: np.ndarray) -> pd.Series:
    """Values on a range's steps, and in its direction. Those of a `Range` are also rounded."""
    if domain.step:
        x = on_steps(x, domain.low, domain.step)
    elif isinstance(given, Range):
        widths = x if domain.log else np.full(len(x), domain.high - domain.low or 1)
        x = np.array(list(map(round, x.tolist(), (_DIGITS - np.log10(widths) // 1).astype(int))))
        x = np.clip(x, domain.low, domain.high)
    if isinstance(given, range) and given.step < 0:
        x = domain.low + domain.high - x
    return pd.Series(x, dtype=outline(domain).dtype)


def latin_hypercube(
    ranges: Inputs, size: int, *, seed: int | np.random.Generator, constraints: Texts = None
) -> pd.DataFrame:
    """A Latin hypercube: random points, one in each of `size` equal intervals of every input.

    The region of a model fitted to this design is the whole of `ranges`, although the outermost
    points lie slightly inside them.

    Args:
        ranges: For each input a (low, high), a `Range`, a `range` of whole numbers, or a list or a
            set of its values. A list of just two numbers means (low, high). Whole numbers and
            levels each occur equally often, as far as `size` allows.
        size: The number of points.
        seed: A whole number or a Generator.
        constraints: As for `factorial`. With constraints the design is not a Latin hypercube. It
            consists of the first feasible points of a scrambled Halton sequence (an evenly spread
            sequence), or of points from Gibbs sampling if too few of those are feasible.

    Returns:
        The design, with one row per point.

    Raises:
        MetalibError: A range is not (low, high), or its levels mix text and numbers.

    Example:
        >>> import metalib as ml
        >>> ranges = {"beds": range(4, 8), "load": (0.5, 0.9)}
        >>> design = ml.designs.latin_hypercube(ranges, 4, seed=1)
        >>> sorted(design["beds"])
        [4, 5, 6, 7]
    """
    declared = Declaration.of_ranges(ranges, constraints)
    size = check_whole("size", size, 1)
    _check_size(size)
    if declared.constraints:
        design = _constrained(ranges, declared, size, np.random.default_rng(seed))
    else:
        unit = scipy.stats.qmc.LatinHypercube(len(ranges), rng=seed).random(size)
        design = _at_fractions(ranges, declared, unit)
    return declared.attached_to(design)


def _constrained(
    ranges: Inputs, declared: Declaration, size: int, rng: np.random.Generator
) -> pd.DataFrame:
    """`size` points that satisfy the constraints. They repeat only if too few are distinct."""
    from metalib.toolkit.settings import allowed

    if size > _MOST_CONSTRAINED:
        raise MetalibError(f"a design with constraints has at most {_MOST_CONSTRAINED:,} points")
    trials = min(OVERSAMPLING * _SPARE * size, _MOST_POINTS // len(ranges))
    unit = scipy.stats.qmc.Halton(len(ranges), rng=rng).random(trials)
    drawn = _at_fractions(ranges, declared, unit)
    region = allowed(Region.of_declared(declared))
    points = region.decode(region.feasible.sample(region.encode(drawn), _SPARE * size, rng))
    distinct = points.drop_duplicates().astype(drawn.dtypes.to_dict())
    return distinct.iloc[np.arange(size) % len(distinct)].reset_index(drop=True)


def _at_fractions(ranges: Inputs, declared: Declaration, unit: np.ndarray) -> pd.DataFrame:
    """The points that lie at these fractions of each input's range, from 0 to 1."""
    columns = {}
    for (name, domain), fraction in zip(declared.domains.items(), unit.T, strict=True):
        if isinstance(domain, list):
            columns[name] = outline(domain).iloc[_places(fraction, len(domain))].array
            continue
        if domain.log:
            x = domain.low * (domain.high / domain.low) ** fraction
        elif domain.step:
            count = round((domain.high - domain.low) / domain.step) + 1
            x = domain.low + domain.step * _places(fraction, count)
        else:
            x = _between(2 * fraction - 1, domain.low, domain.high)
        columns[name] = _as_given(ranges[name], domain, x).array
    return pd.DataFrame(columns)


def _places(fractions: np.ndarray, count: int) -> np.ndarray:
    """Which of `count` values each fraction stands for."""
    size = len(fractions)
    if count <= size:  # use each interval's midpoint, so that every value occurs
        fractions = (np.floor(fractions * size) + 0.5) / size
    return (fractions * count).astype(int)


def central_composite(
    ranges: _Ranges, *, corner: float = 1.0, axial: float = 1.0, centres: int = 1
) -> pd.DataFrame:
    """A central composite design, for fitting a quadratic (Box and Wilson, 1951).

    It has the corners of a two-level factorial, two axial points for each input (at which the
    other inputs are at their midpoints), and the centre point.

    Args:
        ranges: For each input, its (low, high).
        corner: The corners' distance from the centre, as a fraction of each input's half-range.
        axial: The axial points' distance from the centre, in the same units.
        centres: The number of copies of the centre point.

    Returns:
        The design, with one row per point.

    Raises:
        MetalibError: A range is not (low, high).

    Example:
        >>> import metalib as ml
        >>> len(ml.designs.central_composite({"a": (0, 1), "b": (10, 20)}))
        9
    """
    count = len(ranges)
    corners = factorial(dict.fromkeys(ranges, [-corner, corner])).to_numpy()
    star = axial * np.eye(count)
    middle = np.zeros((check_whole("centres", centres, 0), count))
    return _in_natural_units(np.vstack([corners, -star, star, middle]), ranges)


def midpoints(design: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    """The points halfway between a design's levels, at which a fit can be checked.

    Args:
        design: A DataFrame, or a mapping of each input to its values. Text and true/false inputs
            keep their levels. An input with declared steps or values gets the nearest of those that
            the design lacks, or keeps its levels if it lacks none.

    Returns:
        The factorial design of those points.

    Example:
        >>> import metalib as ml
        >>> ml.designs.midpoints({"load": [1, 2, 4]})["load"].tolist()
        [1.5, 3.0]
    """
    table = pd.DataFrame(design)
    declared = Declaration.carried_by(design).for_table(table)
    inputs = [name for name in table if name not in declared.fixed]
    levels = {name: _halfway(table[name], declared.domains.get(name)) for name in inputs}
    return _combinations(levels, declared.for_inputs(list(map(str, inputs))))


def _halfway(column: pd.Series, domain: Domain | None) -> Collection[Any]:
    values = np.unique(column)
    if column.dtype.kind not in "iuf" or len(values) == 1:
        return values
    middles = (values[:-1] + values[1:]) / 2
    if domain is None or (isinstance(domain, Range) and not domain.step):
        return middles
    others = np.setdiff1d(listing(domain), values)
    return (
        np.unique(others[np.abs(others - middles[:, None]).argmin(axis=1)])
        if len(others)
        else values
    )


def minimum_bias(ranges: _Ranges, degree: int, size: int) -> pd.DataFrame:
    """A design that minimises the bias of a polynomial whose degree is one too low.

    Its moments match those of the uniform distribution on the ranges as closely as possible (Box
    and Draper, 1959).

    Args:
        ranges: For each input, its (low, high).
        degree: The degree of the polynomial to be fitted. Moments up to order 2 * degree + 1 are
            matched. With several inputs the degree must be 1 or 2.
        size: The number of points. Several inputs get a central composite design, filled up with
            centres.

    Returns:
        The design. Its `attrs["mismatch"]` is the largest absolute error in a moment, with the
        inputs scaled to [-1, 1]. It is zero if all the moments can be matched.

    Raises:
        MetalibError: The size is too small for the degree.

    Example:
        >>> import metalib as ml
        >>> ml.designs.minimum_bias({"x": (-1, 1)}, degree=1, size=2)["x"].round(3).tolist()
        [-0.577, 0.577]
    """
    _need_inputs(ranges)
    count = len(ranges)
    degree = check_whole("degree", degree, 1)
    if count > 1 and degree > 2:
        raise MetalibError(f"with several inputs the degree must be 1 or 2, not {degree}")
    least = degree + 1 if count == 1 else 2**count + 2 * count
    size = check_whole("size", size, least)
    unit = dict.fromkeys(ranges, (-1.0, 1.0))

    def build(distances: np.ndarray) -> np.ndarray:
        if count == 1:
            return np.sort(np.r_[-distances, distances, np.zeros(size % 2)])[:, None]
        corner, axial = distances
        return central_composite(unit, corner=corner, axial=axial, centres=size - least).to_numpy()

    # Odd moments vanish by symmetry; a uniform input has E[x^p] = 1 / (p + 1) for even p.
    even = itertools.product(range(0, 2 * degree + 1, 2), repeat=count)
    powers = np.array([each for each in even if 0 < sum(each) <= 2 * degree])
    wanted = 1 / (powers + 1).prod(axis=1)

    def mismatch(distances: np.ndarray) -> np.ndarray:
        terms = (build(distances)[:, None] ** powers).prod(axis=2)
        return terms.mean(axis=0) - wanted

    priority = np.ones(len(powers))
    if count == 1:
        pairs = size // 2
        start = (np.arange(pairs) + 0.5) / pairs
    else:  # two distances cannot match all moments, so the pure fourth moments get a low weight
        start = np.array(_START_DISTANCES)
        priority[powers.max(axis=1) > 2] = _LOW_WEIGHT
    best = scipy.optimize.least_squares(
        lambda distances: priority * mismatch(distances),
        start,
        bounds=(0, 1),
        ftol=_TOLERANCE,
        xtol=_TOLERANCE,
        gtol=None,
    )
    design = _in_natural_units(build(best.x), ranges)
    design.attrs["mismatch"] = float(np.abs(mismatch(best.x)).max())
    return design


def _check_size(size: int) -> None:
    if not 0 < size <= _MOST_POINTS:
        raise MetalibError(f"a design has 1 to {_MOST_POINTS:,} points; this one has {size:,}")


def _need_inputs(ranges: Mapping[str, Any]) -> None:
    if not ranges:
        raise MetalibError("a design needs at least one input")


def _between(coded: np.ndarray, low: float | np.ndarray, high: float | np.ndarray) -> np.ndarray:
    """Map values linearly from [-1, 1] to [low, high]."""
    return low * (1 - coded) / 2 + high * (1 + coded) / 2


def _in_natural_units(coded: np.ndarray, ranges: _Ranges) -> pd.DataFrame:
    given = {n: each if isinstance(each, Range) else ends_of(n, each) for n, each in ranges.items()}
    declared, columns = Declaration.parse(given), {}
    for (name, domain), own in zip(declared.domains.items(), coded.T, strict=True):
        assert isinstance(domain, Range)
        ends = np.array([domain.low, domain.high])
        x = np.exp(_between(own, *np.log(ends))) if domain.log else _between(own, *ends)
        columns[name] = _as_given(given[name], domain, x) if np.abs(own).max() <= 1 else x
    return declared.attached_to(pd.DataFrame(columns))
