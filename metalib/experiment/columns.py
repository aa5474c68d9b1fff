"""Checking the columns of a table of runs, and showing its points."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from metalib.digits import as_typed
from metalib.errors import DataError

MOST_CODES = 20  # distinct numbers that may be codes for categories; more are measurements
FIRST_ROWS = 1000  # rows examined first, since they usually settle a question about a column


def refuse(column: pd.Series, bad: Any, expected: str) -> None:
    """Raise an error that names the first of the `bad` rows, if there is one."""
    rows = np.flatnonzero(bad)
    if len(rows):
        more = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
        value = column.iloc[rows[:1]].tolist()[0]
        raise DataError(f"row {rows[0]}, column {column.name!r}: {value!r} is not {expected}{more}")


def as_numbers(column: pd.Series) -> np.ndarray:
    """Floats, with NaN for any cell that is not a number."""
    if column.dtype.kind in "mMc":
        raise DataError(f"column {column.name!r} holds {column.dtype}; convert it to real numbers")
    if column.dtype == float:
        return column.to_numpy()
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


def finite_numbers(column: pd.Series) -> np.ndarray:
    values = as_numbers(column)
    refuse(column, ~np.isfinite(values), "a finite number")
    return values


def input_column(column: pd.Series) -> pd.Series:
    """The column as numbers, text or true/false, with none missing."""
    refuse(column, column.isna(), "a value")
    column = column.infer_objects()
    if pd.api.types.infer_dtype(column) in ("string", "boolean", "categorical", "integer"):
        return column
    values = finite_numbers(column)
    return column if column.dtype.kind == "f" else pd.Series(values, column.index, name=column.name)


def group_numbers(table: pd.DataFrame, sort: bool = False) -> np.ndarray:
    """Number each row's combination of values from 0. A missing value counts as a value."""
    numbers = np.zeros(len(table), int)
    for _, column in table.items():
        codes, levels = pd.factorize(column, sort=sort, use_na_sentinel=False)
        numbers *= len(levels)
        numbers += codes
        if len(numbers) and numbers.max() > len(numbers):  # or the product would overflow
            numbers = pd.factorize(numbers, sort=sort)[0]
    used = np.bincount(numbers) > 0
    return numbers if used.all() else (used.cumsum() - 1)[numbers]


def first_rows(numbers: np.ndarray) -> np.ndarray:
    """The first row of each group."""
    first = np.full(numbers.max() + 1, len(numbers))
    np.minimum.at(first, numbers, np.arange(len(numbers)))
    return first


def beside(points: pd.DataFrame, **columns: Any) -> pd.DataFrame:
    """Append columns to points. An input with the same name as one gets the suffix "(input)"."""
    renamed = points.rename(columns={name: f"{name} (input)" for name in columns})
    return pd.concat([renamed, pd.DataFrame(columns, points.index)], axis=1)


def in_words(names: list[str], joint: str = "and") -> str:
    """Join names as in "a, b and c"."""
    *first, last = names
    return f"{', '.join(first)} {joint} {last}" if first else last


def describe(point: Mapping[str, Any], labels: Mapping[str, str] | None = None) -> str:
    labels = labels or {}
    words = {name: as_typed(v) if isinstance(v, float) else v for name, v in point.items()}
    return ", ".join(f"{labels.get(name, name)} = {value}" for name, value in words.items())
