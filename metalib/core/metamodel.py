"""What a fitted metamodel can do, whatever its family."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import singledispatch
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy import special

from metalib._files import Location, write_atomically
from metalib._jupyter import PLAIN
from metalib.core.data import Data
from metalib.core.formula import translate
from metalib.core.region import Region
from metalib.core.surface import Surface, chunked
from metalib.errors import FitError, MetalibError, _check_choice, _check_share

__all__ = ["Metamodel"]


@singledispatch
def to_json(model: Any) -> str:
    """The text that `save` writes. `storage`, which knows every family, registers the writer."""
    raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class Metamodel:
    """A fitted metamodel. `fit` and `load` make one.

    `points` is a DataFrame or a mapping of input name to values; with one input, an array too.
    A point outside the fitted region gets a warning, unless `outside` is "raise" or "allow".
    """

    name: str
    response: str
    weighting: str
    _surface: Surface
    _deviation: Surface  # of one run
    _df: float  # behind the variance of the mean
    _run_df: float  # behind the deviation of one run
    _signature: np.ndarray  # of the runs it was fitted to
    _misfit: float = 0.0  # variance of the true mean around a family that is plainly wrong
    _shape: str = "normal"
    converged: bool = True

    @property
    def _region(self) -> Region:
        return self._surface.region

    @property
    def inputs(self) -> list[str]:
        return list(self._region.inputs)

    @property
    def region(self) -> dict[str, Any]:
        """Each input's fitted (low, high), or its list of levels."""
        r = self._region
        ends = zip(r.inputs, r.levels, r.low.tolist(), r.high.tolist(), strict=True)
        return {name: list(levels) if levels else (low, high) for name, levels, low, high in ends}

    @property
    def parameters(self) -> pd.DataFrame:
        """`estimate` and `std_error` of each parameter. Polynomials are in rising raw powers."""
        if not hasattr(self._deviation, "covariance"):
            return self._surface.parameters()
        return pd.concat({"mean": self._surface.parameters(), "std": self._deviation.parameters()})

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of a polynomial's or a curve's parameters."""
        if not hasattr(self._surface, "covariance"):
            raise MetalibError(f"{self.name} has no parameter covariance; use interval")
        return self._surface.covariance()

    def predict(self, points: Any, outside: str = "warn") -> np.ndarray:
        """The mean response."""
        return chunked(self._surface.mean, self._region.encode(points, outside))

    def std(self, points: Any, outside: str = "warn") -> np.ndarray:
        """The standard deviation of one run."""
        return self._std(self._region.encode(points, outside))

    def interval(
        self, points: Any, level: float = 0.95, kind: str = "mean", outside: str = "warn"
    ) -> pd.DataFrame:
        """`low` and `high` for the mean response or, with kind="run", for one new run."""
        _check_share("level", level)
        _check_choice("kind", kind, ("mean", "run"))
        x = self._region.encode(points, outside)
        self._need_noise()
        mean, variance = chunked(self._surface.mean, x), self._mean_variance(x)
        if kind == "run":
            variance = variance + self._std(x) ** 2
        tails = np.array([[1 - level], [1 + level]]) / 2
        if kind == "run" and self._shape != "normal":
            low, high = self._positive(x, mean, np.sqrt(variance)).ppf(tails)
        else:
            df = self._run_df if kind == "run" else self._df
            low, high = mean + special.stdtrit(df, tails) * np.sqrt(variance)
        index = points.index if isinstance(points, pd.DataFrame) else None
        return pd.DataFrame({"low": low, "high": high}, index)

    def sample(self, points: Any, rng: np.random.Generator, outside: str = "warn") -> np.ndarray:
        """One draw a point, standing in for a run."""
        if not isinstance(rng, np.random.Generator):
            raise MetalibError(f"rng must be a Generator, such as default_rng(1), not {rng!r}")
        x = self._region.encode(points, outside)
        self._need_noise()
        mean, std = chunked(self._surface.mean, x), self._std(x)
        if self._shape == "normal":
            return rng.normal(mean, std)
        return self._positive(x, mean, std).rvs(len(x), random_state=rng)

    def formula(self, language: str = "python", variables: Mapping[str, str] | None = None) -> str:
        """A polynomial or catalogue curve as one expression, at full precision.

        `language` is "python" (needs `import math`), "c" (math.h, string.h), "spreadsheet", or
        "text" (rounded, for reading). `variables` gives an input its variable or cell; by default
        these are the inputs' names made into identifiers, or the cells A2, B2, ...
        """
        _check_choice("language", language, ("python", "c", "spreadsheet", "text"))
        expression = self._surface.expression()
        if expression is None:
            raise MetalibError(f"{self.name} has no formula; polynomials and catalogue curves do")
        return translate(expression, language, self._region, variables or {})

    def save(self, path: Location) -> None:
        """Write the model as versioned JSON, which `load` reads."""
        write_atomically(path, to_json(self))

    def _std(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(chunked(self._deviation.mean, x), 0)

    def _mean_variance(self, x: np.ndarray) -> np.ndarray:
        return chunked(self._surface.variance, x) + self._misfit

    def _weights(self, data: Data) -> np.ndarray:
        """One over the variance of each point's mean, as this model sees it."""
        variance = self._std(data.x) ** 2 / data.n + self._misfit
        return 1 / variance if (variance > 0).all() else data.n.astype(float)

    def _need_noise(self) -> None:
        if self._df <= 0:
            raise FitError(
                f"{self.name} passes through every point, so the noise is unknown; "
                "add replications or points, or fit fewer parameters"
            )

    def _positive(self, x: np.ndarray, mean: np.ndarray, std: np.ndarray) -> Any:
        for i in np.flatnonzero(~(mean > 0)):
            place = self._region.describe(x[i])
            raise FitError(f"a {self._shape} needs a positive mean, but at {place} it is {mean[i]}")
        ratio = np.maximum(std / mean, 1e-8) ** 2
        if self._shape == "gamma":
            return scipy.stats.gamma(1 / ratio, scale=mean * ratio)
        return scipy.stats.lognorm(np.sqrt(np.log1p(ratio)), scale=mean / np.sqrt(1 + ratio))

    def __repr__(self) -> str:
        state = "" if self.converged else "; did not converge"
        return f"Metamodel({self.name} for {self.response} by {', '.join(self.inputs)}{state})"

    def _repr_html_(self) -> str:
        table = self.parameters.to_html(
            classes=PLAIN, float_format="{:.4g}".format, max_rows=30, na_rep=""
        )
        return f"<p class={PLAIN!r}>{escape(repr(self))}</p>{table if len(self.parameters) else ''}"
