"""A table of runs, checked and grouped by design point. The fits work on this snapshot."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from metalib.errors import DataError, no_such, option

# A column that says which random numbers each run used. Runs with the same number above 0 shared
# theirs, and any other run had its own.
STREAM = "common_stream"
MOST_CODES = 20  # distinct numbers that may be codes for categories; more are measurements
_PerRow = float | np.ndarray  # one value for all the rows, or one for each
FIRST_ROWS = 1000  # rows examined first, since they usually settle a question about a column


def refuse(column: pd.Series, bad: ArrayLike, expected: str) -> None:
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


def beside(points: pd.DataFrame, **columns: ArrayLike) -> pd.DataFrame:
    """Append columns to points. An input with the same name as one gets the suffix "(input)"."""
    renamed = points.rename(columns={name: f"{name} (input)" for name in columns})
    return pd.concat([renamed, pd.DataFrame(columns, points.index)], axis=1)


class Roles(NamedTuple):
    """Which columns of the table mean what."""

    inputs: tuple[str, ...]
    response: str
    count: str | None  # type: ignore[assignment]  # no one counts within these
    std: str | None
    common_random_numbers: bool

    @property
    def columns(self) -> list[str]:
        return [*self.inputs, self.response, *filter(None, (self.count, self.std))]

    def check(self, table: pd.DataFrame) -> None:
        if not isinstance(table, pd.DataFrame):
            raise DataError(f"the runs must be a DataFrame, not a {type(table).__name__}")
        if not self.inputs:
            raise DataError("an experiment needs at least one input")
        for name in self.columns:
            if not isinstance(name, str):
                raise DataError(f"column names must be text, not {name!r}")
            if name not in table:
                raise DataError(no_such("column", name, table))
            if self.columns.count(name) > 1 or list(table).count(name) > 1:
                raise DataError(f"column {name!r} occurs twice among the inputs and the response")
        if table.empty:
            raise DataError("the table has no runs")
        if self.std and not self.count:
            raise DataError(
                f"{option('std', repr(self.std))} needs {option('count')}, the runs behind each "
                "mean"
            )


class Moments(NamedTuple):
    """The count, mean, degrees of freedom and sample variance of the runs at each point."""

    n: np.ndarray
    mean: np.ndarray
    df: np.ndarray
    variance: np.ndarray  # of one run; 0 where df is 0


@dataclass(frozen=True, eq=False)
class Groups:
    roles: Roles
    source: dict[str, pd.Series]  # copies of the columns used, by which edits are detected
    y: np.ndarray  # of each row
    point: np.ndarray  # of each row, as a row number of `points`
    points: pd.DataFrame
    n: np.ndarray
    mean: np.ndarray
    df: np.ndarray
    variance: np.ndarray
    single_runs: "Groups | None" = None  # those behind the rows, if the rows are their means
    cache: dict[Hashable, Any] = field(default_factory=dict, init=False)  # see `Data.cached`

    @classmethod
    def of(cls, table: pd.DataFrame, roles: Roles) -> "Groups":
        roles.check(table)
        source = {name: table[name].copy() for name in _watched(table, roles)}
        inputs = {name: input_column(source[name]).array for name in roles.inputs}
        point = group_numbers(pd.DataFrame(inputs, copy=False), sort=True)
        first = first_rows(point)
        points = pd.DataFrame({name: values[first] for name, values in inputs.items()})
        y = finite_numbers(source[roles.response])
        return cls(roles, source, y, point, points, *moments(point, y, *row_sizes(table, roles)))

    def is_current(self, table: pd.DataFrame, roles: Roles) -> bool:
        """Whether the table still holds these runs."""
        roles.check(table)
        if roles != self.roles or _watched(table, roles) != list(self.source):
            return False
        return all(table[name].equals(column) for name, column in self.source.items())

    @property
    def are_means(self) -> bool:
        """Whether each row stands for several runs."""
        return bool(self.roles.count)

    def replications(self) -> np.ndarray:
        """For each run, the number of its replication, counted from 0."""
        if "replication" in self.source and "replication" not in self.roles.columns:
            number = pd.factorize(self.source["replication"], sort=True)[0]
            pairs = self.point * (number.max() + 1) + number
            if number.min() >= 0 and len(pd.unique(pairs)) == len(pairs):
                return number
        return pd.Series(self.point).groupby(self.point).cumcount().to_numpy()

    def streams(self) -> np.ndarray:
        """For each run, a number from 1 that runs on common random numbers share; or 0."""
        if STREAM in self.source and STREAM not in self.roles.columns:
            streams = np.nan_to_num(as_numbers(self.source[STREAM])).clip(0)
            is_repeat = pd.DataFrame({"point": self.point, "stream": streams}).duplicated()
            return np.where(is_repeat, 0, streams).astype(np.int64)
        if self.roles.common_random_numbers:
            return self.replications() + 1
        return np.zeros(len(self.point), int)

    def table(self) -> np.ndarray:
        """The responses as (points, replications), of the replications that all points have."""
        number = self.replications()
        shared = np.bincount(number) == len(self.points)
        table = np.empty((len(self.points), shared.sum()))
        keep = shared[number]
        table[self.point[keep], (shared.cumsum() - 1)[number[keep]]] = self.y[keep]
        return table

    def need_runs(self, what: str) -> None:
        if self.are_means:
            raise DataError(f"{what} needs single runs, but these rows are already means")

    def samples(self) -> list[np.ndarray]:
        """Each point's responses, in the order of the rows."""
        self.need_runs("this check")
        ordered = self.y[np.argsort(self.point, kind="stable")]
        return np.split(ordered, self.n.astype(int).cumsum()[:-1])


def _watched(table: pd.DataFrame, roles: Roles) -> list[str]:
    numbered = [name for name in ("replication", STREAM) if list(table).count(name) == 1]
    return list(dict.fromkeys(roles.columns + numbered))


def row_sizes(table: pd.DataFrame, roles: Roles) -> tuple[_PerRow, _PerRow, _PerRow]:
    """Each row's number of runs, degrees of freedom and sum of squares; scalars if constant."""
    if not roles.count:
        return 1.0, 0.0, 0.0
    count = finite_numbers(table[roles.count])
    refuse(table[roles.count], (count < 1) | (count % 1 > 0), "a number of runs")
    if not roles.std:
        return count, 0.0, 0.0
    std = finite_numbers(table[roles.std].where(count > 1, 0))
    refuse(table[roles.std], std < 0, "a standard deviation")
    return count, count - 1, (count - 1) * std**2


def moments(
    point: np.ndarray,
    y: np.ndarray,
    count: _PerRow = 1.0,
    df: _PerRow = 0.0,
    squares: _PerRow = 0.0,
) -> Moments:
    """Pool the rows of each point. The last three arguments are the results of `row_sizes`."""

    def totals(values: _PerRow) -> np.ndarray:
        return np.bincount(point, np.broadcast_to(values, len(point)))

    # Measured from one of the point's runs, so that equal runs have a variance of exactly zero.
    origin = y[first_rows(point)]
    shift = y - origin[point]
    n = totals(count)
    offset = totals(count * shift) / n
    freedom = totals(df + 1) - 1
    scatter = totals(squares + count * (shift - offset[point]) ** 2)
    return Moments(n, origin + offset, freedom, scatter / np.maximum(freedom, 1))
