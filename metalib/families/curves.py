"""Nonlinear curves, from the catalogue or from the user, by weighted Levenberg-Marquardt."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from metalib.core import Data, Region, evenly
from metalib.errors import FitError, MetalibError, no_such
from metalib.families.catalogue import CATALOGUE, ENTRIES
from metalib.families.curve_surfaces import CurveSurface, NamedCurve, OwnCurve
from metalib.families.regression import LeastSquares, Regression

_START_POINTS = 300  # the most points used in the search for starting values
_BETTER = 1 - 1e-6  # a later start must win by more than rounding


@dataclass(frozen=True)
class Curve(LeastSquares):
    """A nonlinear curve, fitted by weighted least squares (the Levenberg-Marquardt method).

    Args:
        function: A name in `Curve.catalogue()`, or your own `f(x, a, b, ...)`. With several
            inputs, f gets x of shape (inputs, points).
        start: Starting values for the parameters of your own function, as a list or by name. By
            default they are found by a search.

    Raises:
        MetalibError: The name is unknown, or `start` does not match the parameters.

    Example:
        >>> import metalib as ml
        >>> runs = ml.Experiment({"x": [1, 2, 3, 4], "y": [6, 12, 24, 48]}, "x", "y")
        >>> growth = ml.Curve(lambda x, size, rate: size * rate**x, start=[1, 1.5])
        >>> ml.fit(runs, growth).parameters["estimate"].round(6).to_dict()
        {'size': 3.0, 'rate': 2.0}
    """

    function: str | Callable[..., Any]
    start: Sequence[float] | Mapping[str, float] | None = None

    _calls = 600  # the most evaluations of the function from each start
    _tolerance = 1e-12
    _most_starts = 10

    def __post_init__(self) -> None:
        if not isinstance(self.function, str):
            self._own_start()
        elif self.function not in CATALOGUE:
            raise MetalibError(no_such("curve", self.function, CATALOGUE))
        elif self.start is not None:
            raise MetalibError(
                f"the curve {self.function!r} finds its own starting values; leave start out"
            )

    @staticmethod
    def catalogue() -> pd.DataFrame:
        """List the built-in curves, which `Curve` and `fit` take by name.

        Returns:
            One row per curve, with its `formula` and, under `needs`, any restriction on x. In a
            formula, x0 and x1 are the ends of the fitted range.

        Example:
            >>> import metalib as ml
            >>> ml.Curve.catalogue().loc["pole", "formula"]
            'a + b / (x - c)'
        """
        rows = {}
        for name, entry in CATALOGUE.items():
            needs = entry.domain and f"x {entry.domain}"
            rows[name] = entry.textbook or entry.formula, needs
        return pd.DataFrame.from_dict(rows, "index", columns=["formula", "needs"])

    @property
    def name(self) -> str:
        f = self.function
        return f if isinstance(f, str) else getattr(f, "__name__", type(f).__name__)

    def _own_start(self) -> tuple[list[str], np.ndarray | None]:
        """The parameter names of a user's function, and its start in their order."""
        if not callable(self.function):
            raise MetalibError(f"a curve must be a name or a function, not {self.function!r}")
        signature = inspect.signature(self.function).parameters.values()
        names = [p.name for p in signature if p.kind <= p.POSITIONAL_OR_KEYWORD][1:]
        start = self.start
        if start is not None and any(p.kind == p.VAR_POSITIONAL for p in signature):
            extra = [f"p{i}" for i in range(len(names), len(start))]
            names = list(start) if isinstance(start, Mapping) else names + extra
        if not names:
            raise MetalibError(f"{self.name} must name its parameters: f(x, a, b, ...)")
        if start is None:
            return names, None
        values = [start.get(n, np.nan) for n in names] if isinstance(start, Mapping) else start
        if len(start) != len(names) or not np.isfinite(values).all():
            raise MetalibError(f"start needs a number for each of {names}, not {start!r}")
        return names, np.array(values, float)

    def _solve(self, data: Data, weights: np.ndarray) -> tuple[Regression, bool]:
        blank, start = self._blank(data.region)
        if len(blank.names) > len(weights):
            raise FitError(
                f"{self.name} has {len(blank.names)} parameters, "
                f"but there are only {len(weights)} points"
            )
        few = evenly(len(weights), _START_POINTS)
        starts = blank.starts(data.x[few], data.mean[few], np.sqrt(weights[few]), start)
        best = None
        for each in starts[: self._most_starts]:
            solution = blank.polish(
                each, data.x, data.mean, weights, calls=self._calls, tolerance=self._tolerance
            )
            if best is None or solution.cost < best.cost * _BETTER:
                best = solution
        if best is None or not np.isfinite(best.cost):
            raise FitError(blank.why_not_finite(data.x, start))
        curve = replace(blank, theta=best.theta)
        if isinstance(curve, OwnCurve):
            curve = replace(curve, fingerprint=curve.probe())
        return curve, best.converged and curve.is_determined(data.x)

    def _blank(self, region: Region) -> tuple[CurveSurface, np.ndarray | None]:
        """The curve with no parameters yet, and any start for them."""
        if not region.numeric.all():
            name = region.inputs[region.numeric.argmin()]
            raise FitError(f"a curve needs numeric inputs, which {name!r} is not; try Kriging()")
        empty = np.empty(0)
        if isinstance(self.function, str):
            return NamedCurve(region, empty, empty, self.name, ENTRIES[self.name].names), None
        names, start = self._own_start()
        return OwnCurve(region, empty, empty, self.name, names, empty, self.function), start


class Trend(Curve):
    """A curve of the catalogue or of `TRENDS`, fitted with less effort for the automatic choice."""

    _calls = 60  # a curve that suits the data needs about 30; the others diverge
    _tolerance = 1e-8
    _most_starts = 2

    def __post_init__(self) -> None:
        pass
