"""What is known of the inputs: their declared ranges and constraints, and where they do not apply.

pandas keeps `attrs` when a table is filtered or transformed, after which a range may be out of
date. So each range is stored with the design's minimum and maximum, and an end of the range applies
only if the runs still span the corresponding extreme.

For example, a batch size does not apply when batching is switched off.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from metalib.constraints import parse_constraints
from metalib.errors import MetalibError, warn
from metalib.text import in_words

RANGES, CONSTRAINTS = "metalib ranges", "metalib constraints"

Inputs = Mapping[str, tuple[float, float] | range | Sequence[Any]]
Point = Mapping[str, Any]  # a value for each of some inputs
Domain = tuple[float, float] | range | list[Any]


def declare(design: pd.DataFrame, ranges: Mapping[str, Sequence[float]]) -> pd.DataFrame:
    """Store [name, low, high, minimum, maximum] for each range in the design's `attrs`."""
    design.attrs[RANGES] = [
        [name, float(low), float(high), float(design[name].min()), float(design[name].max())]
        for name, (low, high) in ranges.items()
    ]
    return design


def declared(table: object) -> list[list[Any]]:
    return list(getattr(table, "attrs", {}).get(RANGES, []))


def declared_ends(notes: list[list[Any]], points: pd.DataFrame) -> dict[str, list[float]]:
    """For each input, the declared ends that hold for these points."""
    found: dict[str, list[float]] = {}
    for name, low, high, least, greatest in notes:
        if name in points and points[name].dtype.kind in "iuf":
            reached = [low] * bool(points[name].min() <= least <= points[name].max())
            reached += [high] * bool(points[name].min() <= greatest <= points[name].max())
            found.setdefault(name, []).extend(reached)
    return found


def domain_of(name: str, given: Any) -> Domain:
    """What an input was given as: a `range`, a list of its levels, or a tuple (low, high)."""
    if isinstance(given, range):
        choices: Domain = given
    elif np.ndim(given) != 1 or (len(given) == 2 and np.asarray(given).dtype.kind in "iuf"):
        return ends_of(name, given)
    else:
        choices = list(dict.fromkeys(pd.Series(given, dtype=object).tolist()))
        kinds = {pd.api.types.infer_dtype([each]) for each in choices}
        if not (kinds <= {"integer", "floating"} or kinds in ({"string"}, {"boolean"})):
            raise MetalibError(f"the levels of {name!r} must be all text or all numbers: {given!r}")
    if not choices:
        raise MetalibError(f"{name!r} has no values in {given!r}")
    return choices


def ends_of(name: str, pair: object) -> tuple[float, float]:
    ends = np.asarray(None if isinstance(pair, range) else pair)
    numeric = ends.shape == (2,) and ends.dtype.kind in "iuf"
    if not (numeric and np.isfinite(ends).all() and ends[0] < ends[1]):
        raise MetalibError(f"the range of {name!r} must be (low, high), not {pair!r}")
    return float(ends[0]), float(ends[1])


def constraints_of(table: object, inputs: Sequence[str]) -> list[str]:
    """The constraints in a table's `attrs`. Any on missing inputs are dropped with a warning."""
    kept = []
    for text in getattr(table, "attrs", {}).get(CONSTRAINTS, []):
        try:
            parse_constraints(text, inputs, [True] * len(inputs))
            kept.append(text)
        except MetalibError as error:
            warn(f"a constraint of the design is dropped: {error}")
    return kept


@dataclass(frozen=True)
class Inactive:
    """`input` has no effect where the input `when` has one of `values`."""

    input: str
    when: str
    values: list[Any]
    placeholder: Any = field(compare=False)  # the value that it is given there

    def rows(self, points: Mapping[str, ArrayLike]) -> np.ndarray:
        """A mask of the points at which the input does not apply."""
        column = points[self.when]
        if not isinstance(column, pd.Series):
            column = pd.Series(np.ravel(np.array(column, object)))
        return column.isin(self.values).to_numpy()

    def __str__(self) -> str:
        values = in_words([repr(value) for value in self.values], "or")
        return (
            f"{self.input!r} is empty wherever {self.when!r} is {values}, so it is taken to have "
            f"no effect there. Tables show it as {self.placeholder!r} in those rows"
        )


def find_inactive(name: str, is_empty: np.ndarray, points: pd.DataFrame) -> Inactive | None:
    """An `Inactive`, if an input is empty in exactly the rows with certain values of another."""
    given = pd.Series(points[name].unique()).dropna()
    if given.empty or not is_empty.any():
        return None
    for when, column in points.drop(columns=name).items():
        values = pd.Series(column[is_empty].unique())
        if values.isna().any() or (column.isin(values).to_numpy() != is_empty).any():
            continue
        if column.dtype.kind not in "iuf" or _is_switch(name, column, is_empty, points):
            return Inactive(name, str(when), values.tolist(), min(given.tolist()))
    return None


def _is_switch(name: str, column: pd.Series, is_empty: np.ndarray, points: pd.DataFrame) -> bool:
    """Whether the numbers in this column are settings that several points share.

    In a space-filling design each number belongs to one point, whose value may just be missing.
    """
    values = column[is_empty].nunique()
    if len(points.drop(columns=name)[is_empty].value_counts()) > values:
        return True
    return values == 1 and column.nunique() < len(points.value_counts())


def filled(points: Mapping[str, ArrayLike], rules: Sequence[Inactive]) -> Mapping[str, Any]:
    """The points' columns, with each input set to its placeholder where it does not apply."""
    columns = {name: points[name] for name in points}
    for rule in rules:
        if rule.when in columns:
            given = np.ravel(np.array(columns.get(rule.input, np.nan), object))
            columns[rule.input] = np.where(rule.rows(columns), rule.placeholder, given)
    return columns
