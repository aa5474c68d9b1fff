"""The inputs of a metamodel, and the encoding of points as numbers."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from metalib.errors import DataError, RegionError, no_such
from metalib.text import describe, in_words

# Below this fraction of an input's lowest fitted value, its log is extended linearly.
_LOG_KNEE = 0.1
Points: TypeAlias = pd.DataFrame | pd.Series | Mapping[str, Any] | ArrayLike


@dataclass(frozen=True)
class Inactive:
    """`input` has no effect where `when` has one of `values`, as a batch size without batching."""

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


def filled(points: Mapping[str, ArrayLike], rules: Sequence[Inactive]) -> Mapping[str, Any]:
    """The points' columns, with each input set to its placeholder where it does not apply."""
    columns = {name: points[name] for name in points}
    for rule in rules:
        if rule.when in columns:
            given = np.ravel(np.array(columns.get(rule.input, np.nan), object))
            columns[rule.input] = np.where(rule.rows(columns), rule.placeholder, given)
    return columns


@dataclass(frozen=True, eq=False)
class Encoding:
    """Converts points to (points, inputs) float arrays. A category is its index in `levels`."""

    inputs: list[str]
    low: np.ndarray
    high: np.ndarray
    levels: list[list[Any] | None]  # None for a numeric input
    is_integer: np.ndarray  # whether a numeric input takes whole numbers only
    shift: np.ndarray  # what is added to an input before taking its log; NaN if it has no log
    log_spaced: np.ndarray  # whether the design spread an input evenly in logs
    logs: np.ndarray  # whether `scale` and `features` take an input's log
    inactive: list[Inactive] = field(default_factory=list, kw_only=True)

    @cached_property
    def _conditions(self) -> dict[int, tuple[int, list[Any], Any]]:
        """For each conditional input: the controlling input, its codes, and the placeholder."""

        def code(i: int, value: Any) -> Any:
            levels = self.levels[i]
            return (levels.index(value) if value in levels else None) if levels else value

        conditions = {}
        for rule in self.inactive:
            i, j = self.inputs.index(rule.input), self.inputs.index(rule.when)
            codes = [each for value in rule.values if (each := code(j, value)) is not None]
            if codes and (placeholder := code(i, rule.placeholder)) is not None:
                conditions[i] = j, codes, placeholder
        return conditions

    def effective(self, x: np.ndarray) -> np.ndarray:
        """Encoded points in which each input that does not apply is set to its placeholder."""
        result = x.copy() if self.inactive else x
        for i, (j, codes, placeholder) in self._conditions.items():
            result[..., i] = np.where(np.isin(x[..., j], codes), placeholder, x[..., i])
        return result

    def names(self, which: np.ndarray) -> list[str]:
        """The names of the inputs for which `which` is true."""
        return list(itertools.compress(self.inputs, which))

    def inactive_at(self, point: Mapping[str, Any]) -> list[str]:
        """The inputs that do not apply at a point."""
        return [rule.input for rule in self.inactive if rule.rows(point).any()]

    def _effective_term(self, i: int, term: str, at_placeholder: float) -> str:
        """Source code for `term` where input `i` applies, and for `at_placeholder` elsewhere."""
        j, codes, _ = self._conditions[i]
        is_off = " + ".join(f"(x[{j}] == {code})" for code in codes)
        return f"({term}*(1 - ({is_off})) + {at_placeholder}*({is_off}))"

    def indicator(self, i: int, code: int) -> str:
        """Source code that gives 1 if categorical input `i` has this level, and otherwise 0."""
        term = f"(x[{i}] == {code})"
        if i in self._conditions:
            return self._effective_term(i, term, int(code == self._conditions[i][-1]))
        return term

    def term(self, i: int) -> str:
        """Source code for input `i`, or for its logarithm if it is in `logs`."""
        term = f"x[{i}]"
        if i in self._conditions:
            term = self._effective_term(i, term, self._conditions[i][-1])
        if not self.logs[i]:
            return term
        return f"log({term} + {self.shift[i]})" if self.shift[i] else f"log({term})"

    def scaled_term(self, i: int) -> str:
        return f"(({self.term(i)} - {self.centre[i]}) / {self.radius[i]})"

    def label(self, i: int) -> str:
        """An input's name as it enters a formula."""
        if not self.logs[i]:
            return self.inputs[i]
        return f"log({self.inputs[i]}{f' + {self.shift[i]:g}' if self.shift[i] else ''})"

    @cached_property
    def numeric(self) -> np.ndarray:
        return np.array([levels is None for levels in self.levels])

    @cached_property
    def feature_inputs(self) -> np.ndarray:
        """For each column of `features`, the index of the input that it comes from."""
        columns = [len(levels) if levels else 1 for levels in self.levels]
        return np.repeat(np.arange(len(self.inputs)), columns)

    @property
    def is_one_line(self) -> bool:
        """Whether there is just one input, and a numeric one."""
        return self.levels == [None]

    def encode(self, points: Points) -> np.ndarray:
        if isinstance(points, pd.Series) and all(name in points.index for name in self.inputs):
            points = points.to_dict()
        if not isinstance(points, pd.DataFrame | Mapping):
            points = self._by_name(points)
        if self.inactive:
            points = filled(points, self.inactive)
        columns = [self._column(i, points) for i in range(len(self.inputs))]
        try:
            return np.column_stack(np.broadcast_arrays(*columns))
        except ValueError as error:
            sizes = dict(zip(self.inputs, map(len, columns), strict=True))
            raise DataError(f"the inputs have different numbers of values: {sizes}") from error

    def _by_name(self, points: Points) -> dict[str, Any]:
        """Name the columns of an array with one row per point and the inputs in their order."""
        if len(self.inputs) == 1:
            return {self.inputs[0]: points}
        table = points if isinstance(points, np.ndarray) else np.array(points, object)
        if table.shape == (len(self.inputs),):  # one point, as SciPy's optimisers pass it
            table = table[None]
        if table.ndim != 2 or table.shape[1] != len(self.inputs):
            raise DataError(
                f"give the points as a DataFrame, a mapping, or an array with the columns "
                f"{self.inputs}; not as an array of shape {table.shape}"
            )
        return dict(zip(self.inputs, table.T, strict=True))

    def _column(self, i: int, points: Mapping[str, Any]) -> np.ndarray:
        name, levels = self.inputs[i], self.levels[i]
        if name not in points:
            raise DataError(f"the points have {no_such('input', name, points)}")
        try:
            values: np.ndarray = np.asarray(points[name], object if levels else float)
        except (ValueError, TypeError) as error:
            raise DataError(f"input {name!r} must be numbers: {error}") from error
        if values.ndim and values.size != len(values):
            raise DataError(f"input {name!r} must be a list of values, not of shape {values.shape}")
        values = values.ravel()
        coded = pd.Index(levels, dtype=object).get_indexer(values) if levels else values
        bad = np.flatnonzero(coded < 0 if levels else ~np.isfinite(coded))
        if len(bad) and levels:
            raise RegionError(
                f"{name} = {values[bad[0]]!r} is not among the fitted levels {levels}"
            )
        if len(bad):
            raise DataError(f"point {bad[0]}: {name} = {values[bad[0]]} is not a finite number")
        return coded.astype(float)

    def decode(self, x: np.ndarray) -> pd.DataFrame:
        columns: dict[str, Any] = {}
        for name, levels, codes in zip(self.inputs, self.levels, x.T, strict=True):
            columns[name] = [levels[int(code)] for code in codes] if levels else codes
        return pd.DataFrame(columns)

    def settings(self, x: np.ndarray) -> pd.DataFrame:
        """Decode points for display, with placeholders filled in and integer inputs as `int`."""
        x = self.effective(x)
        whole = self.names(self.is_integer & (x % 1 == 0).all(axis=0))
        return self.decode(x).astype(dict.fromkeys(whole, int))

    def point(self, x: np.ndarray) -> dict[str, Any]:
        """Decode one point to a dictionary from input names to values."""
        return self.settings(x[None]).to_dict("records")[0]

    def describe(self, point: np.ndarray) -> str:
        return describe(self.point(point))

    def warp(self, x: np.ndarray) -> np.ndarray:
        """Encoded points, with the inputs of `logs` replaced by their logarithms."""
        if not self.logs.any():
            return x
        shifted = np.where(self.logs, x + self.shift, 1)
        # Far below the region the log goes on as a straight line, so that 0 has a prediction too.
        lowest = np.where(self.logs, _LOG_KNEE * (self.low + self.shift), 1)
        knee = np.maximum(shifted, lowest)
        return np.where(self.logs, np.log(knee) + (shifted - knee) / knee, x)

    @cached_property
    def centre(self) -> np.ndarray:
        return (self.warp(self.low) + self.warp(self.high)) / 2

    @cached_property
    def radius(self) -> np.ndarray:
        half = (self.warp(self.high) - self.warp(self.low)) / 2
        return np.where(self.high > self.low, half, 1.0)

    def scale(self, x: np.ndarray) -> np.ndarray:
        """Map each input's range to [-1, 1], after taking the logarithms that `logs` asks for."""
        return (self.warp(self.effective(x)) - self.centre) / self.radius

    def features(self, x: np.ndarray) -> np.ndarray:
        """Numeric inputs on [-1, 1], and a 0/1 column for each level of the others."""
        scaled = self.scale(x)
        if not any(self.levels):
            return scaled
        x = self.effective(x)
        columns = []
        for i, levels in enumerate(self.levels):
            if levels:
                columns.append(x[:, [i]] == np.arange(len(levels)))
            else:
                columns.append(scaled[:, i])
        return np.column_stack(columns).astype(float)
