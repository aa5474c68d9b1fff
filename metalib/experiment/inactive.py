"""Conditional inputs, which have no effect at some values of another input.

For example, a batch size does not apply when batching is switched off.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from metalib.experiment.columns import in_words


@dataclass(frozen=True)
class Inactive:
    """`input` has no effect where the input `when` has one of `values`."""

    input: str
    when: str
    values: list[Any]
    placeholder: Any = field(compare=False)  # the value that it is given there

    def rows(self, points: Any) -> np.ndarray:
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


def filled(points: Any, rules: Sequence[Inactive]) -> Mapping[str, Any]:
    """The points' columns, with each input set to its placeholder where it does not apply."""
    columns = {name: points[name] for name in points}
    for rule in rules:
        if rule.when in columns:
            given = np.ravel(np.array(columns.get(rule.input, np.nan), object))
            columns[rule.input] = np.where(rule.rows(columns), rule.placeholder, given)
    return columns
