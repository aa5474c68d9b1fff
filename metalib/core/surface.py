"""The fitted function inside a metamodel (a response surface), and that function as a program.

It has assignments, loops over ranges, arithmetic, min, max, int and a few functions of floats. The
encoded point is x, and the result is y. Names that begin with i are integers; all arrays are flat.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from metalib.core.region import Region
from metalib.errors import MetalibError

_MOST_INTERPOLATED = 1000  # with more points, only the nearest neighbours are interpolated
_NEIGHBOURS = 16
_SMOOTHING = 1e-9  # keeps the interpolation solvable where points nearly coincide


@dataclass
class Program:
    lines: list[str] = field(default_factory=list)
    tables: dict[str, list[float]] = field(default_factory=dict)  # constant arrays
    scratch: dict[str, int] = field(default_factory=dict)  # arrays that it writes, and their sizes

    def add(self, *lines: str) -> None:
        self.lines += lines

    def table(self, values: ArrayLike) -> str:
        """Add a constant array, unless an equal one exists, and return its name."""
        values = np.ravel(values).astype(float).tolist()
        equal = (name for name, each in self.tables.items() if each == values)
        name = next(equal, f"t{len(self.tables)}")
        self.tables[name] = values
        return name

    def _reserve(self, name: str, size: int) -> None:
        self.scratch[name] = max(size, self.scratch.get(name, 0))

    def features(self, region: Region, numeric: str = "{}", indicator: str = "{}") -> int:
        """Add statements that put `Region.features` in the array u, and return its length.

        `numeric` and `indicator` are format strings that transform each kind of feature.
        """
        features = []
        for i, levels in enumerate(region.levels):
            if levels:
                features += [indicator.format(region.indicator(i, k)) for k in range(len(levels))]
            else:
                features.append(numeric.format(region.scaled_term(i)))
        self._reserve("u", len(features))
        self.add(*(f"u[{k}] = {feature}" for k, feature in enumerate(features)))
        return len(features)

    def layer(self, weights: np.ndarray, activation: str) -> None:
        """Pass u through a dense layer. `weights` has one row per unit, with the bias last."""
        units, width = weights.shape
        table = self.table(weights)
        self._reserve("u", units)
        self._reserve("v", units)
        self.add(
            f"for i in range({units}):",
            f"    s = {table}[i * {width} + {width - 1}]",
            f"    for i2 in range({width - 1}):",
            f"        s = s + {table}[i * {width} + i2] * u[i2]",
            f"    v[i] = {activation}",
            f"for i in range({units}):",
            "    u[i] = v[i]",
        )


@dataclass(frozen=True, eq=False)
class Surface(ABC):
    """A function of encoded points, with the uncertainty of its values."""

    region: Region

    folds = 20  # for cross-validation by refitting

    @property
    def n_hyperparameters(self) -> int:
        """The number of parameters that `cv_predict` keeps from the fit to all points."""
        return 0

    @abstractmethod
    def mean(self, x: np.ndarray) -> np.ndarray: ...

    def variance(self, x: np.ndarray) -> np.ndarray:
        """The variance of `mean(x)` as an estimate."""
        return np.zeros(len(x))

    def joint_covariance(self, x: np.ndarray) -> np.ndarray:
        """The covariance matrix of `mean(x)`. By default the errors are uncorrelated."""
        return np.diag(self.variance(x))

    def parameters(self) -> pd.DataFrame:
        return pd.DataFrame({"estimate": [], "std_error": []})

    def expression(self) -> str | None:
        """The function as Python source in x[0], x[1], ..., if it has a formula."""
        return None

    def write(self, program: Program) -> None:
        """Add statements to `program` that compute `mean` and assign it to y."""
        expression = self.expression()
        if expression is None:
            raise MetalibError(
                "your own curve is Python code that metalib cannot translate; use its parameters"
            )
        program.add(f"y = {expression}")

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "Surface":
        """Fit the same model to other data. Only `mean` of the result need be valid."""
        raise NotImplementedError

    def cv_predict(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each point's prediction by k-fold cross-validation."""
        fold = np.random.default_rng(0).permutation(len(y)) % self.folds
        predictions = np.empty(len(y))
        for out in (fold == each for each in np.unique(fold)):
            predictions[out] = self.refit(x[~out], y[~out], weights[~out]).mean(x[out])
        return predictions


@dataclass(frozen=True, eq=False)
class NoiseSD(Surface):
    """The standard deviation of one run: known at some points, and log-linear between them."""

    x: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, region: Region, x: np.ndarray, variance: ArrayLike) -> "NoiseSD":
        std = np.sqrt(np.atleast_1d(variance))
        return cls(region, x[: len(std)], std)

    @cached_property
    def _interpolate(self) -> Any:
        features = self.region.features(self.x)
        neighbours = None if len(self.x) <= _MOST_INTERPOLATED else _NEIGHBOURS
        logs = np.log(self.std)
        return scipy.interpolate.RBFInterpolator(features, logs, neighbours, _SMOOTHING, "linear")

    def mean(self, x: np.ndarray) -> np.ndarray:
        if len(self.std) == 1 or np.array_equal(x, self.x):
            return np.broadcast_to(self.std, len(x)).copy()
        if x.shape[1] == 1:
            order = self.x[:, 0].argsort()
            wanted = self.region.warp(x)[:, 0]
            known = self.region.warp(self.x)[order, 0]
            return np.exp(np.interp(wanted, known, np.log(self.std[order])))
        inside = np.clip(x, self.region.low, self.region.high)
        return np.exp(self._interpolate(self.region.features(inside)))
