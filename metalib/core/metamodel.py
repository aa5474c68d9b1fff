"""What a fitted metamodel can do, whatever its family."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, singledispatch
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy import special

from metalib._files import Location, write_atomically
from metalib._jupyter import PLAIN
from metalib.core.data import Data, Summary
from metalib.core.formula import FUNCTIONS, translate
from metalib.core.region import Region
from metalib.core.support import Support
from metalib.core.surface import Belief, Surface, chunked, tails
from metalib.errors import FitError, MetalibError, _check_choice, _check_share

__all__ = ["Metamodel"]

_PROBES = 1000  # points at which a formula is checked against its bounds
_CHECKS = 12  # corners, and as many points within, at which an export is checked
_FAITHFUL = 1e-5  # of the predictions' range: the error that an export may have


@singledispatch
def to_json(model: Any) -> str:
    """The text that `save` writes. `storage`, which knows every family, registers the writer."""
    raise NotImplementedError


@singledispatch
def to_source(model: Any, language: str, name: str | None) -> str:
    """What `source` returns. `export`, which knows every family, registers the writer."""
    raise NotImplementedError


@dataclass(frozen=True, eq=False, repr=False)
class Metamodel:
    """A fitted metamodel. `fit` and `load` make one.

    `points` is a DataFrame or a mapping of input name to values, or an array with a row a point.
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
    _support: Support = Support()  # unbounded, unless bounds were given or the choice was ours
    _posterior: Belief | None = None  # gives a formula's intervals, if the choice was ours
    _runs: Summary | None = None  # format 1 did not keep them

    @property
    def _belief(self) -> Belief | None:
        return self._surface if isinstance(self._surface, Belief) else self._posterior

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
        return self._mean(self._region.encode(points, outside))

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
        ends = self._run_interval if kind == "run" else self._mean_interval
        low, high = self._support.clip(ends(x, self._mean(x), level))
        index = points.index if isinstance(points, pd.DataFrame) else None
        return pd.DataFrame({"low": low, "high": high}, index)

    def sample(self, points: Any, rng: np.random.Generator, outside: str = "warn") -> np.ndarray:
        """One draw a point, standing in for a run."""
        if not isinstance(rng, np.random.Generator):
            raise MetalibError(f"rng must be a Generator, such as default_rng(1), not {rng!r}")
        x = self._region.encode(points, outside)
        self._need_noise()
        mean, std = self._mean(x), self._std(x)
        if self._shape != "normal":
            return self._support.clip(self._positive(x, mean, std).rvs(len(x), random_state=rng))
        return self._support.draw(mean, std, rng) if self._support.ends else rng.normal(mean, std)

    def formula(self, language: str = "python", variables: Mapping[str, str] | None = None) -> str:
        """A polynomial or catalogue curve as one expression, at full precision.

        `language` is "python" (needs `import math`), "c" (math.h, string.h), "spreadsheet", or
        "text" (rounded, for reading). `variables` gives an input its variable or cell; by default
        these are the inputs' names made into identifiers, or the cells A2, B2, ...
        """
        _check_choice("language", language, ("python", "c", "spreadsheet", "text"))
        expression = self._surface.expression()
        if expression is None:
            raise MetalibError(
                f"{self.name} has no formula; polynomials and catalogue curves do. Try source"
            )
        expression = self._bounded(expression)
        if language != "text":
            code = compile(expression, "<formula>", "eval")  # numbers and x alone
            names = FUNCTIONS | {"sum": lambda *terms: sum(terms)}
            self._check_export(
                lambda *point: eval(code, names | {"x": np.array(point)}), coded=True
            )
        return translate(expression, language, self._region, variables or {})

    def source(self, language: str = "python", name: str | None = None) -> str:
        """The prediction of any family as a function that needs nothing but a standard library.

        Args:
            language: "python", "c" or "javascript".
            name: Of the function; by default the response's, made into an identifier. It takes
                the inputs in the order of `inputs`, with levels as they are.

        Raises:
            MetalibError: The function would not give what `predict` does, as with a polynomial of
                very high degree; or the model is a curve of your own.
        """
        return to_source(self, language, name)

    def _check_export(self, function: Callable[..., float], coded: bool = False) -> None:
        """Refuse a function of the inputs that does not reproduce the predictions."""
        region = self._region
        x = np.vstack([region.outskirts(0)[:_CHECKS], region.sample(_CHECKS)])
        points = x if coded else region.decode(x).itertuples(index=False)
        predicted = self._mean(x)
        try:
            with np.errstate(all="ignore"):
                error = np.abs([function(*point) for point in points] - predicted).max()
        except (ArithmeticError, ValueError, NameError):  # the last for an infinite coefficient
            error = np.inf
        if not error <= _FAITHFUL * (np.ptp(predicted) + _FAITHFUL * np.abs(predicted).max()):
            raise MetalibError(
                f"an export of this {self.name} would be off by {error:.2g}, because its terms "
                "cancel beyond the digits of a float; use predict, or fit a simpler model"
            )

    def save(self, path: Location) -> None:
        """Write the model as versioned JSON, which `load` reads."""
        write_atomically(path, to_json(self))

    def _mean(self, x: np.ndarray) -> np.ndarray:
        return self._support.clip(chunked(self._surface.mean, x))

    def _mean_interval(self, x: np.ndarray, mean: np.ndarray, level: float) -> np.ndarray:
        if self._belief is None:
            return _around(mean, np.sqrt(self._mean_variance(x)), self._df, level)
        ends = chunked(partial(self._belief.interval, level=level), x).reshape(-1, 2)
        return _hull(ends.T, mean)

    def _run_interval(self, x: np.ndarray, mean: np.ndarray, level: float) -> np.ndarray:
        std = np.sqrt(self._mean_variance(x) + self._std(x) ** 2)
        if self._shape != "normal":
            return self._positive(x, mean, std).ppf(tails(level))
        if self._support.ends:
            tail = tails(level)[1]
            widened = std * special.stdtrit(self._run_df, tail) / special.ndtri(tail)
            ends = self._support.run_interval(mean, widened, level)
        else:
            ends = _around(mean, std, self._run_df, level)
        if not (self._support.ends or self._belief):
            return ends
        # Whatever the shapes of the two distributions, a run is no better known than its mean.
        return _hull(ends, *self._mean_interval(x, mean, level))

    def _bounded(self, expression: str) -> str:
        """The expression, cut off at any bound that it would pass within the region."""
        support, region = self._support, self._region
        if not support.ends:
            return expression
        values = self._surface.mean(np.vstack([region.sample(_PROBES), region.outskirts(_PROBES)]))
        if values.min() < support.low:
            expression = f"max({expression}, {support.low!r})"
        if values.max() >= support.high:  # on the log scale they have been cut off there already
            expression = f"min({expression}, {support.high!r})"
        return expression

    def _std(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(chunked(self._deviation.mean, x), 0)

    def _mean_variance(self, x: np.ndarray) -> np.ndarray:
        return chunked((self._posterior or self._surface).variance, x) + self._misfit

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


def _around(mean: np.ndarray, std: np.ndarray, df: float, level: float) -> np.ndarray:
    return mean + special.stdtrit(df, tails(level)) * std


def _hull(ends: np.ndarray, *held: np.ndarray) -> np.ndarray:
    """An interval, stretched if need be to hold further values."""
    return np.array([np.min([ends[0], *held], axis=0), np.max([ends[1], *held], axis=0)])
