"""The box of inputs that a metamodel was fitted in, and the coding of points as numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from metalib.errors import DataError, RegionError, _check_choice, _unknown, _warn
from metalib.experiment import _describe


@dataclass(frozen=True, eq=False)
class Region:
    """Coded points are (points, inputs) arrays; a category is coded as its place in `levels`."""

    inputs: list[str]
    low: np.ndarray
    high: np.ndarray
    levels: list[list[Any] | None]  # None for a numeric input

    @classmethod
    def of(cls, points: pd.DataFrame) -> "Region":
        levels, ends = [], []
        for _, column in points.items():
            seen = None if column.dtype.kind in "iuf" else sorted(set(column.tolist()), key=str)
            values = np.arange(len(seen)) if seen else column.to_numpy(float)
            levels.append(seen)
            ends.append((values.min(), values.max()))
        low, high = np.array(ends, float).T
        return cls(list(points), low, high, levels)

    @property
    def numeric(self) -> np.ndarray:
        return np.array([levels is None for levels in self.levels])

    def encode(self, points: Any, outside: str = "allow") -> np.ndarray:
        _check_choice("outside", outside, ("warn", "raise", "allow"))
        if isinstance(points, pd.Series) and all(name in points.index for name in self.inputs):
            points = points.to_dict()
        if not isinstance(points, pd.DataFrame | Mapping):
            if len(self.inputs) > 1:
                raise DataError(f"give the points as a DataFrame or a mapping, with {self.inputs}")
            points = {self.inputs[0]: points}
        columns = [self._column(i, points) for i in range(len(self.inputs))]
        try:
            x = np.column_stack(np.broadcast_arrays(*columns))
        except ValueError as error:
            sizes = dict(zip(self.inputs, map(len, columns), strict=True))
            raise DataError(f"the inputs have different numbers of values: {sizes}") from error
        if outside != "allow" and (beyond := self.beyond(x)).any():
            row, i = np.argwhere(beyond)[0]
            others = beyond.any(axis=1).sum() - 1
            message = (
                f"{self.inputs[i]} = {x[row, i]:.10g} is outside the fitted range "
                f"[{self.low[i]:.10g}, {self.high[i]:.10g}]"
                + (f", as are {others} more points" if others else "")
            )
            if outside == "raise":
                raise RegionError(message)
            _warn(message)
        return x

    def _column(self, i: int, points: Any) -> np.ndarray:
        name, levels = self.inputs[i], self.levels[i]
        if name not in points:
            raise DataError(f"the points have {_unknown('input', name, points)}")
        try:
            values = np.asarray(points[name], object if levels else float)
        except (ValueError, TypeError) as error:
            raise DataError(f"input {name!r} must be numbers: {error}") from error
        if values.ndim and values.size != len(values):
            raise DataError(f"input {name!r} must be a list of values, not of shape {values.shape}")
        values = values.ravel()
        coded = pd.Index(levels, dtype=object).get_indexer(values) if levels else values
        bad = np.flatnonzero(coded < 0 if levels else ~np.isfinite(coded))
        if len(bad) and levels:
            raise RegionError(f"{name} = {values[bad[0]]!r} is not among the fitted {levels}")
        if len(bad):
            raise DataError(f"point {bad[0]}: {name} = {values[bad[0]]} is not a finite number")
        return coded.astype(float)

    def decode(self, x: np.ndarray) -> pd.DataFrame:
        columns = zip(self.inputs, self.levels, x.T, strict=True)
        return pd.DataFrame(
            {name: [levels[int(v)] for v in c] if levels else c for name, levels, c in columns}
        )

    def describe(self, point: np.ndarray) -> str:
        return _describe(self.decode(point[None]).to_dict("records")[0])

    def beyond(self, x: np.ndarray) -> np.ndarray:
        slack = 1e-9 * (self.high - self.low)
        return (x < self.low - slack) | (x > self.high + slack)

    @property
    def centre(self) -> np.ndarray:
        return (self.low + self.high) / 2

    @property
    def radius(self) -> np.ndarray:
        return np.where(self.high > self.low, (self.high - self.low) / 2, 1.0)

    def scale(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) / self.radius

    def features(self, x: np.ndarray) -> np.ndarray:
        """Numeric inputs on [-1, 1], and a 0/1 column for each level of the others."""
        scaled = self.scale(x)
        return np.column_stack(
            [
                x[:, [i]] == np.arange(len(levels)) if levels else scaled[:, i]
                for i, levels in enumerate(self.levels)
            ]
        ).astype(float)

    def from_unit(self, unit: np.ndarray) -> np.ndarray:
        """Coded points for points of the unit cube, with each category equally likely."""
        x = self.low + unit * (self.high - self.low + ~self.numeric)
        return np.minimum(np.where(self.numeric, x, np.floor(x)), self.high)
