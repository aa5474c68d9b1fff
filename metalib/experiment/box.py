"""The ranges and constraints that a design was made for, which are stored in its `attrs`.

pandas keeps `attrs` when a table is filtered or transformed, after which a range may be out of
date. So each range is stored with the design's minimum and maximum, and an end of the range applies
only if the runs still span the corresponding extreme.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from metalib.errors import MetalibError, warn
from metalib.linear.parsing import Texts, parse_constraints
from metalib.linear.polytope import Polytope

KEY, CONSTRAINTS = "metalib ranges", "metalib constraints"

Inputs = Mapping[str, tuple[float, float] | range | Sequence[Any]]


def declare(design: pd.DataFrame, ranges: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    """Store [name, low, high, minimum, maximum] for each range in the design's `attrs`."""
    design.attrs[KEY] = [
        [name, float(low), float(high), float(design[name].min()), float(design[name].max())]
        for name, (low, high) in ranges.items()
    ]
    return design


def declared(table: Any) -> list[list[Any]]:
    return list(getattr(table, "attrs", {}).get(KEY, []))


def ends(notes: list[list[Any]], points: pd.DataFrame) -> dict[str, list[float]]:
    """For each input, the declared ends that hold for these points."""
    found: dict[str, list[float]] = {}
    for name, low, high, least, greatest in notes:
        if name in points and points[name].dtype.kind in "iuf":
            reached = [low] * bool(points[name].min() <= least <= points[name].max())
            reached += [high] * bool(points[name].min() <= greatest <= points[name].max())
            found.setdefault(name, []).extend(reached)
    return found


def choices_of(name: str, given: Any) -> Sequence[Any] | None:
    """The values of an input of whole numbers or of levels; None for a continuous one."""
    if isinstance(given, range):
        choices: Sequence[Any] = given
    elif np.ndim(given) != 1 or (len(given) == 2 and np.asarray(given).dtype.kind in "iuf"):
        return None
    else:
        choices = list(dict.fromkeys(pd.Series(given, dtype=object).tolist()))
        kinds = {pd.api.types.infer_dtype([each]) for each in choices}
        if not (kinds <= {"integer", "floating"} or kinds in ({"string"}, {"boolean"})):
            raise MetalibError(f"the levels of {name!r} must be all text or all numbers: {given!r}")
    if not choices:
        raise MetalibError(f"{name!r} has no values in {given!r}")
    return choices


def listed_values(name: str, given: Any) -> np.ndarray | None:
    """The sorted values of a listed numeric input; None for an interval or a `range` of step 1."""
    choices = choices_of(name, given)
    if choices is None or (isinstance(choices, range) and abs(choices.step) == 1):
        return None
    return np.unique(np.array(choices, float))


def ends_of(name: str, pair: Any) -> tuple[float, float]:
    ends = np.asarray(None if isinstance(pair, range) else pair)
    numeric = ends.shape == (2,) and ends.dtype.kind in "iuf"
    if not (numeric and np.isfinite(ends).all() and ends[0] < ends[1]):
        raise MetalibError(f"the range of {name!r} must be (low, high), not {pair!r}")
    return float(ends[0]), float(ends[1])


def constraints_of(table: Any, inputs: Sequence[str]) -> list[str]:
    """The constraints in a table's `attrs`. Any on missing inputs are dropped with a warning."""
    kept = []
    for text in getattr(table, "attrs", {}).get(CONSTRAINTS, []):
        try:
            parse_constraints(text, inputs, [True] * len(inputs))
            kept.append(text)
        except MetalibError as error:
            warn(f"a constraint of the design is dropped: {error}")
    return kept


def polytope_of(points: pd.DataFrame, constraints: Texts) -> tuple[Polytope, np.ndarray]:
    """The feasible part of the points' bounding box, and the points with any text set to 0."""
    numeric = np.array([dtype.kind in "iuf" for dtype in points.dtypes])
    is_integer = np.array([dtype.kind in "iu" for dtype in points.dtypes])
    x = np.zeros(points.shape)
    x[:, numeric] = points.loc[:, numeric]
    parsed = parse_constraints(constraints, list(points), numeric)
    return Polytope(x.min(axis=0), x.max(axis=0), is_integer, parsed), x
