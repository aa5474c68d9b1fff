"""The runs of a simulation experiment, grouped by design point."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from metalib._jupyter import PLAIN
from metalib.errors import DataError, _unknown

__all__ = ["Experiment"]


class Experiment:
    """Simulation results, one row a run. Rows with equal inputs are replications of one point.

    Inputs are numbers, text or true/false. When the rows are already means, `count` and `std`
    name the columns with the number of runs behind each and the deviation of one run.
    With `common_random_numbers`, runs that share a `replication` (that column, or else the
    order within the point) are taken to have shared their random numbers.
    """

    def __init__(
        self,
        frame: pd.DataFrame | Mapping[str, Any],
        inputs: str | Sequence[str],
        response: str,
        *,
        count: str | None = None,
        std: str | None = None,
        common_random_numbers: bool = False,
    ) -> None:
        self.inputs = [inputs] if isinstance(inputs, str) else list(inputs)
        self.response = response
        self.common_random_numbers = common_random_numbers
        self.notes: list[str] = []  # what `read` set aside or assumed
        self._count, self._std = count, std
        self._derived: dict[Any, Any] = {}  # costly results that fits and tests of these runs share
        try:
            self.runs = pd.DataFrame(frame).reset_index(drop=True)
        except (ValueError, TypeError) as error:
            raise DataError(f"the runs do not form a table: {error}") from error
        self._check_columns()
        for name in self.inputs:
            self.runs[name] = _input_column(self.runs[name])
        self.runs[response] = self._y = _numbers(self.runs[response])
        self._group()

    def _check_columns(self) -> None:
        names = [*self.inputs, self.response, *filter(None, (self._count, self._std))]
        if not self.inputs:
            raise DataError("an experiment needs at least one input")
        for name in names:
            if not isinstance(name, str):
                raise DataError(f"columns are named by text, not by {name!r}")
            if name not in self.runs:
                raise DataError(_unknown("column", name, self.runs))
            if names.count(name) > 1 or list(self.runs).count(name) > 1:
                raise DataError(f"column {name!r} occurs twice among the inputs and the response")
        if self.runs.empty:
            raise DataError("the table has no runs")
        if self._std and not self._count:
            raise DataError(f"std={self._std!r} needs count=, the runs behind each mean")

    def _row_sizes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row: its runs, and the degrees of freedom and sum of squares within it."""
        zeros = np.zeros(len(self.runs))
        if not self._count:
            return zeros + 1, zeros, zeros
        count = _numbers(self.runs[self._count])
        _refuse(self.runs[self._count], (count < 1) | (count % 1 > 0), "a number of runs")
        if not self._std:
            return count, zeros, zeros
        std = _numbers(self.runs[self._std].where(count > 1, 0))
        _refuse(self.runs[self._std], std < 0, "a standard deviation")
        return count, count - 1, (count - 1) * std**2

    def _group(self) -> None:
        point = np.zeros(len(self.runs), int)
        for name in self.inputs:
            codes, levels = pd.factorize(self.runs[name], sort=True)
            self._point = point = pd.factorize(point * len(levels) + codes, sort=True)[0]
        first = np.unique(point, return_index=True)[1]
        self.points = pd.DataFrame({name: self.runs[name].array[first] for name in self.inputs})
        self._n, self._mean, self._df, self._variance = _moments(point, self._y, *self._row_sizes())

    def _replications(self) -> np.ndarray:
        """For each run, the number of its replication, counted from 0."""
        if "replication" in self.runs and "replication" not in [*self.inputs, self.response]:
            number = pd.factorize(self.runs["replication"], sort=True)[0]
            pairs = self._point * (number.max() + 1) + number
            if number.min() >= 0 and len(pd.unique(pairs)) == len(pairs):
                return number
        return pd.Series(self._point).groupby(self._point).cumcount().to_numpy()

    def _table(self) -> np.ndarray:
        """The responses as (points, replications), of the replications that all points have."""
        number = self._replications()
        shared = np.bincount(number) == len(self.points)
        table = np.empty((len(self.points), shared.sum()))
        keep = shared[number]
        table[self._point[keep], (shared.cumsum() - 1)[number[keep]]] = self._y[keep]
        return table

    def _need_runs(self, what: str) -> None:
        if self._count:
            raise DataError(f"{what} needs single runs, but these rows are already means")

    def _samples(self) -> list[np.ndarray]:
        """Each point's responses, in the order of the rows."""
        self._need_runs("this check")
        ordered = self._y[np.argsort(self._point, kind="stable")]
        return np.split(ordered, self._n.astype(int).cumsum()[:-1])

    def summary(self) -> pd.DataFrame:
        """One row a point: the inputs, `n`, `mean` and `std` (NaN where it is unknown)."""
        std = np.where(self._df > 0, np.sqrt(self._variance), np.nan)
        return _beside(self.points, n=self._n.astype(int), mean=self._mean, std=std)

    def __add__(self, other: "Experiment") -> "Experiment":
        """The runs of both experiments as one."""
        for what in ("inputs", "response", "common_random_numbers", "_count", "_std"):
            ours, theirs = getattr(self, what), getattr(other, what)
            if ours != theirs:
                raise DataError(f"the experiments differ in {what.strip('_')}: {ours}, {theirs}")
        if "replication" in self.runs and "replication" in other.runs:
            same = list(dict.fromkeys([*self.inputs, "replication", self.response]))
            noisy = self.runs.loc[self._variance[self._point] > 0, same]
            if len(noisy) and len(noisy.merge(other.runs[same])) > len(other.runs) / 2:
                raise DataError("the experiments hold the same runs; simulate with another seed")
        return Experiment(
            pd.concat([self.runs, other.runs]),
            self.inputs,
            self.response,
            count=self._count,
            std=self._std,
            common_random_numbers=self.common_random_numbers,
        )

    def __repr__(self) -> str:
        return (
            f"Experiment({self.response} by {', '.join(self.inputs)}: "
            f"{len(self.points)} points, {int(self._n.sum())} runs)"
        )

    def _repr_html_(self) -> str:
        return self.summary().to_html(
            classes=PLAIN, index=False, max_rows=30, float_format="{:.5g}".format
        )


def _moments(point: np.ndarray, y: np.ndarray, *sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each point's number of runs, mean, degrees of freedom and variance."""
    count, df, squares = sizes
    # Measured from one of the point's runs, so that equal runs have a variance of exactly zero.
    origin = y[np.unique(point, return_index=True)[1]]
    shift, n = y - origin[point], np.bincount(point, count)
    offset, freedom = np.bincount(point, count * shift) / n, np.bincount(point, df + 1) - 1
    total = np.bincount(point, squares + count * (shift - offset[point]) ** 2)
    return n, origin + offset, freedom, total / np.maximum(freedom, 1)


def _beside(points: pd.DataFrame, **columns: Any) -> pd.DataFrame:
    """Points with further columns. An input that has one of their names gets "(input)" added."""
    renamed = points.rename(columns={name: f"{name} (input)" for name in columns})
    return pd.concat([renamed, pd.DataFrame(columns, points.index)], axis=1)


def _refuse(column: pd.Series, bad: Any, expected: str) -> None:
    rows = np.flatnonzero(bad)
    if len(rows):
        more = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
        value = column.iloc[rows[:1]].tolist()[0]
        raise DataError(f"row {rows[0]}, column {column.name!r}: {value!r} is not {expected}{more}")


def _numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "mMc":
        raise DataError(f"column {column.name!r} holds {column.dtype}; convert it to real numbers")
    values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    _refuse(column, ~np.isfinite(values), "a finite number")
    return values


def _input_column(column: pd.Series) -> pd.Series:
    _refuse(column, column.isna(), "a value")
    column = column.infer_objects()
    if pd.api.types.infer_dtype(column) not in ("string", "boolean", "categorical"):
        values = _numbers(column)
        return column if column.dtype.kind in "iuf" else pd.Series(values)
    return column


def _describe(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{k} = {f'{v:.6g}' if isinstance(v, float) else v}" for k, v in point.items())
