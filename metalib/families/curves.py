"""Nonlinear curves, from the catalogue or from the user, by weighted Levenberg-Marquardt."""

import inspect
import itertools
import re
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from metalib.core import Data, Region, evenly
from metalib.errors import FitError, MetalibError, no_such
from metalib.families.catalogue import CATALOGUE, ENTRIES, GRIDS, Entry, evaluate
from metalib.families.curve_starts import Search, Solution, differences, minimise
from metalib.families.regression import LeastSquares, Regression
from metalib.text import describe

_START_POINTS = 300  # the most points used in the search for starting values
_BETTER = 1 - 1e-6  # a later start must win by more than rounding
_TRIALS = 200  # of random parameters, to find a point at which a curve is never finite
_TRIAL_SPREAD = 2  # the standard deviation of the logs of those parameters
_REFIT_CALLS, _REFIT_TOLERANCE = 40, 1e-8  # enough when starting from a fit to similar data
_COMPLEX_STEP = 1e-20  # relative step (Squire and Trapp, 1998); it can be tiny, as nothing cancels
_SINGULAR = 1e-10  # of the largest singular value, in solving for the linear parameters
_FINGERPRINT_POINTS = 7  # values stored so that `load` can recognise a user's function
_GIVEN_START_ROUNDS = 200  # of refining a user's start with the linear parameters solved for
_LEAST_FLOAT, _LARGEST_FLOAT = 1e-300, 1e300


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

    def _own_start(self) -> tuple[list[str], np.ndarray]:
        """The parameter names of a user's function, and any starting values in their order."""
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
            return names, np.empty(0)
        values = [start.get(n, np.nan) for n in names] if isinstance(start, Mapping) else start
        if len(start) != len(names) or not np.isfinite(values).all():
            raise MetalibError(f"start needs a number for each of {names}, not {start!r}")
        return names, np.array(values, float)

    def _solve(self, data: Data, weights: np.ndarray) -> tuple[Regression, bool]:
        blank = self._blank(data.region)
        if len(blank.names) > len(weights):
            raise FitError(
                f"{self.name} has {len(blank.names)} parameters, "
                f"but there are only {len(weights)} points"
            )
        few = evenly(len(weights), _START_POINTS)
        starts = blank.starts(data.x[few], data.mean[few], np.sqrt(weights[few]))
        best = Solution(np.inf, blank.theta, converged=False)
        for each in starts[: self._most_starts]:
            solution = blank.polish(each, data.x, data.mean, weights, self._calls, self._tolerance)
            if solution.cost < best.cost * _BETTER:
                best = solution
        if best.cost == np.inf:
            raise FitError(blank.why_not_finite(data.x))
        curve = replace(blank, theta=best.theta)
        if isinstance(curve, OwnCurve):
            curve = replace(curve, fingerprint=curve.probe())
        return curve, best.converged and curve.is_determined(data.x)

    def _blank(self, region: Region) -> "CurveSurface":
        """The unfitted curve, whose `theta` holds any starting values that the user gave."""
        if not region.numeric.all():
            name = region.inputs[region.numeric.argmin()]
            raise FitError(f"a curve needs numeric inputs, which {name!r} is not; try Kriging()")
        if isinstance(self.function, str):
            return NamedCurve(region, self.name, ENTRIES[self.name].names)
        names, start = self._own_start()
        return OwnCurve(region, self.name, names, np.empty(0), self.function, theta=start)


@dataclass(frozen=True, eq=False)
class CurveSurface(Regression):
    """A curve with values for its parameters."""

    name: str
    names: list[str]

    worst_condition = 1e9  # the scaled Jacobian's largest condition number in `is_determined`

    @abstractmethod
    def evaluate(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The curve at the points `x`, with any parameters `theta`."""

    def slopes(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return differences(lambda t: self.evaluate(x, t), theta)

    @abstractmethod
    def starts(self, x: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray) -> list[np.ndarray]:
        """Starting values for the parameters, the most promising first."""

    def mean(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.evaluate(x, self.theta)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.slopes(x, self.theta)

    def why_not_finite(self, x: np.ndarray) -> str:
        """The message for a failed fit, which names the point or the start that caused it."""
        trials = np.random.default_rng(0).lognormal(0, _TRIAL_SPREAD, (_TRIALS, len(self.names)))
        trials *= np.random.default_rng(1).choice([-1, 1], trials.shape)
        finite = np.isfinite([self.evaluate(x, theta) for theta in trials])
        never = ~finite.any(axis=0)
        if never.any() and not never.all():
            return (
                f"{self.name} is not finite at {self.region.describe(x[never][0])}, for any "
                "parameters that were tried; change the curve, or leave that point out"
            )
        if len(self.theta) and not np.isfinite(first := self.mean(x)).all():
            i = np.isfinite(first).argmin()
            values = describe(dict(zip(self.names, self.theta.tolist(), strict=True)))
            return (
                f"from its start ({values}), {self.name} is {first[i]} at "
                f"{self.region.describe(x[i])}; give another start, or none"
            )
        return f"no parameters were found at which {self.name} is finite at all points"

    def is_determined(self, x: np.ndarray) -> bool:
        """Whether the parameters are identifiable, judged by the Jacobian's condition number."""
        slopes = self.jacobian(x)
        scaled = slopes / (np.abs(slopes).max(axis=0) + _LEAST_FLOAT)
        return bool(np.linalg.cond(scaled) < self.worst_condition)

    def polish(
        self,
        start: np.ndarray,
        x: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        calls: int,
        tolerance: float,
    ) -> Solution:
        sqrt_weights = np.sqrt(weights)
        with np.errstate(all="ignore"):
            return minimise(
                lambda theta: (self.evaluate(x, theta) - y) * sqrt_weights,
                start,
                lambda theta: self.slopes(x, theta) * sqrt_weights[:, None],
                calls,
                tolerance,
            )

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "CurveSurface":
        if len(y) < len(self.theta):
            return replace(self, theta=self.theta * np.nan)
        solution = self.polish(self.theta, x, y, weights, _REFIT_CALLS, _REFIT_TOLERANCE)
        return replace(self, theta=solution.theta)

    def reported(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        return self.names, self.theta, np.eye(len(self.theta))


class NamedCurve(CurveSurface):
    """A curve of the catalogue."""

    worst_condition = 1e6  # these are written to be well scaled

    @property
    def entry(self) -> Entry:
        return ENTRIES[self.name]

    def _symbols(self, theta: np.ndarray) -> dict[str, Any]:
        """The value of each name in a formula, apart from x."""
        ends = {"x0": self.region.low[0], "x1": self.region.high[0]}
        return dict(zip(self.names, theta, strict=True)) | ends

    def value_of(self, source: str, x: np.ndarray | float, theta: np.ndarray) -> np.ndarray:
        """Evaluate a formula in x and in this curve's parameters."""
        return evaluate(source, {"x": x, **self._symbols(theta)})

    def evaluate(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self.value_of(self.entry.formula, x[:, 0], theta)

    def slopes(self, x: np.ndarray | float, theta: np.ndarray, source: str = "") -> np.ndarray:
        """The derivatives in theta of the curve, or of another formula `source`.

        They are found by the complex-step method, which is accurate in any units.
        """
        step = _COMPLEX_STEP * np.where(theta == 0, _COMPLEX_STEP, np.abs(theta))
        stepped = theta[:, None] + 1j * np.diag(step)
        slopes = self.value_of(source or self.entry.formula, x, stepped).imag / step
        return np.where(np.isfinite(slopes), slopes, 0)

    def starts(self, x: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray) -> list[np.ndarray]:
        """The best of a grid of the nonlinear parameters, with the linear ones solved for."""
        entry, region = self.entry, self.region
        if len(region.inputs) > 1:
            raise FitError(
                f"{self.name} takes one input, not {region.inputs}; "
                "for several inputs, pass your own function to Curve"
            )
        if entry.domain and not evaluate(f"x {entry.domain}", {"x": region.low[0]}):
            raise FitError(f"{self.name} needs {region.inputs[0]} {entry.domain}")
        grids = [GRIDS[entry.starts[n]](x[:, 0]) if n in entry.starts else [0] for n in self.names]
        theta = np.array(list(itertools.product(*grids)), float)
        linear = [i for i, name in enumerate(self.names) if name not in entry.starts]

        units = np.eye(len(self.names))[linear]
        effects = [self.evaluate(x, (theta + unit).T[..., None]) * sqrt_weights for unit in units]
        columns = np.stack(effects, -1)  # (grid, point, linear parameter)
        size = np.linalg.norm(columns, axis=1, keepdims=True)
        usable = (np.isfinite(size) & (size > 0)).all(axis=(1, 2))
        columns = columns[usable] / size[usable]
        theta = theta[usable]

        target = y * sqrt_weights
        solved = np.linalg.pinv(columns, rcond=_SINGULAR) @ target
        theta[:, linear] = solved / size[usable, 0]
        fitted = (columns @ solved[..., None])[..., 0]
        cost = ((fitted - target) ** 2).sum(axis=1)
        ranked = np.argsort(cost, kind="stable")
        return list(theta[ranked[: len(entry.starts) + 1]])

    def reported(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        forms = self.entry.reported
        with np.errstate(all="ignore"):
            values = np.array(
                [self.value_of(form, 0, self.theta) for form in forms.values()], float
            )
            slopes = np.array([self.slopes(0, self.theta, form) for form in forms.values()])
        if forms and np.abs(values).max() < _LARGEST_FLOAT:  # the textbook form can overflow
            return list(forms), values, slopes
        return super().reported()

    def expression(self) -> str:
        return self.filled_in(self.entry.formula)

    def filled_in(self, formula: str) -> str:
        """A formula in this curve's parameters, with their values in their place."""
        values = self._symbols(self.theta)
        words = {name: f"({float(value)!r})" for name, value in values.items()} | {"x": "x[0]"}
        return re.sub(r"\b[a-z]\w*", lambda word: words.get(word[0], word[0]), formula)


@dataclass(frozen=True, eq=False)
class OwnCurve(CurveSurface):
    """A user's function."""

    fingerprint: np.ndarray  # the values of `probe` after fitting, which `load` checks
    function: Callable[..., Any]

    def probe(self) -> np.ndarray:
        powers = 1 + np.arange(len(self.region.inputs))
        unit = np.linspace(0, 1, _FINGERPRINT_POINTS)[:, None] ** powers
        return self.mean(self.region.from_unit(unit))

    def evaluate(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        try:
            inputs = x[:, 0] if x.shape[1] == 1 else x.T
            values = self.function(inputs.copy(), *theta)
        except ArithmeticError:
            return np.full(len(x), np.nan)
        except Exception as error:
            if isinstance(error, ValueError) and re.search("math domain|expected a", str(error)):
                return np.full(len(x), np.nan)
            raise FitError(
                f"{self.name} raised {type(error).__name__}: {error}; it must take x as an array"
            ) from error
        if np.shape(values) not in ((), (len(x),)):
            raise FitError(f"{self.name} returned shape {np.shape(values)} for {len(x)} points")
        return np.zeros(len(x)) + values

    def starts(self, x: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray) -> list[np.ndarray]:
        search = Search(
            lambda theta: self.evaluate(x, theta) * sqrt_weights,
            y * sqrt_weights,
            len(self.names),
            x,
        )
        if len(self.theta):  # the user's start
            return [self.theta, search.refine(self.theta[search.others], _GIVEN_START_ROUNDS).theta]
        starts = search.run()
        for theta, i in itertools.product(starts, range(len(self.names))):
            flipped = theta.copy()
            flipped[i] = abs(theta[i])
            if np.array_equal(self.evaluate(x, flipped), self.evaluate(x, theta)):
                theta[i] = flipped[i]  # a sign that makes no difference is reported as plus
        return starts
