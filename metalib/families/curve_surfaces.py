"""A curve with values for its parameters: one of the catalogue, or a user's own."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from metalib.errors import FitError
from metalib.families.catalogue import ENTRIES, GRIDS, Entry
from metalib.families.curve_starts import Search, Solution, differences, minimise
from metalib.families.expressions import evaluate
from metalib.families.regression import Regression
from metalib.text import describe

_TRIALS = 200  # of random parameters, to find a point at which a curve is never finite
_TRIAL_SPREAD = 2  # the standard deviation of the logs of those parameters
_REFIT = {"calls": 40, "tolerance": 1e-8}  # enough when starting from a fit to similar data
_COMPLEX_STEP = 1e-20  # relative step (Squire and Trapp, 1998); it can be tiny, as nothing cancels
_SINGULAR = 1e-10  # of the largest singular value, in solving for the linear parameters
_POLE_PROBES = 2001  # points along the range, at which a denominator must keep its sign
_FINGERPRINT_POINTS = 7  # values stored so that `load` can recognise a user's function
_GIVEN_START_ROUNDS = 200  # of refining a user's start with the linear parameters solved for
_LEAST_FLOAT, _LARGEST_FLOAT = 1e-300, 1e300


@dataclass(frozen=True, eq=False)
class CurveSurface(Regression):
    name: str
    names: list[str]

    worst_condition = 1e9  # the scaled Jacobian's largest condition number in `is_determined`

    def evaluate(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def slopes(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return differences(lambda t: self.evaluate(x, t), theta)

    def starts(
        self, x: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray, given: Any
    ) -> list[Any]:
        raise NotImplementedError

    def mean(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.evaluate(x, self.theta)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.slopes(x, self.theta)

    def why_not_finite(self, x: np.ndarray, start: np.ndarray | None) -> str:
        """The message for a failed fit, which names the point or the start that caused it."""
        trials = np.random.default_rng(0).lognormal(0, _TRIAL_SPREAD, (_TRIALS, len(self.names)))
        trials *= np.random.default_rng(1).choice([-1, 1], trials.shape)
        with np.errstate(all="ignore"):
            finite = np.array([np.isfinite(self.evaluate(x, theta)) for theta in trials])
            first = np.zeros(len(x)) if start is None else self.evaluate(x, start)
        never = ~finite.any(axis=0)
        if never.any() and not never.all():
            return (
                f"{self.name} is not finite at {self.region.describe(x[never][0])}, for any "
                "parameters that were tried; change the curve, or leave that point out"
            )
        if start is not None and not np.isfinite(first).all():
            i = np.isfinite(first).argmin()
            values = describe(dict(zip(self.names, start.tolist(), strict=True)))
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
        self, start: np.ndarray, x: np.ndarray, y: np.ndarray, weights: np.ndarray, **options: Any
    ) -> Solution:
        sqrt_weights = np.sqrt(weights)
        with np.errstate(all="ignore"):
            return minimise(
                lambda theta: (self.evaluate(x, theta) - y) * sqrt_weights,
                start,
                lambda theta: self.slopes(x, theta) * sqrt_weights[:, None],
                **options,
            )

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "CurveSurface":
        if len(y) < len(self.theta):
            return replace(self, theta=self.theta * np.nan)
        solution = self.polish(self.theta, x, y, weights, **_REFIT)
        return replace(self, theta=solution.theta)

    def reported(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        return self.names, self.theta, np.eye(len(self.theta))


@dataclass(frozen=True, eq=False)
class NamedCurve(CurveSurface):
    worst_condition = 1e6  # these are written to be well scaled

    @property
    def entry(self) -> Entry:
        return ENTRIES[self.name]

    def _value(self, source: str, x: Any, theta: Any) -> Any:
        values = dict(zip(self.names, theta, strict=True))
        return evaluate(
            source, {"x": x, "x0": self.region.low[0], "x1": self.region.high[0], **values}
        )

    def evaluate(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._value(self.entry.formula, x[:, 0], theta)

    def _derivatives(self, source: str, x: Any, theta: np.ndarray) -> np.ndarray:
        """The derivatives in theta by the complex-step method, which is accurate in any units."""
        step = _COMPLEX_STEP * np.where(theta == 0, _COMPLEX_STEP, np.abs(theta))
        stepped = theta[:, None] + 1j * np.diag(step)
        slopes = self._value(source, x, stepped).imag / step
        return np.where(np.isfinite(slopes), slopes, 0)

    def slopes(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._derivatives(self.entry.formula, x, theta)

    def starts(
        self, x: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray, given: Any
    ) -> list[Any]:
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

        def effect(unit: np.ndarray) -> np.ndarray:
            parameters = (theta + unit).T[..., None]
            return self._value(entry.formula, x[:, 0], parameters) * sqrt_weights

        units = np.eye(len(self.names))[linear]
        columns = np.stack([effect(unit) for unit in units], -1)  # (grid, point, linear parameter)
        size = np.linalg.norm(columns, axis=1, keepdims=True)
        usable = (np.isfinite(size) & (size > 0)).all(axis=(1, 2))
        columns = columns[usable] / size[usable]
        theta = theta[usable]

        solved = np.linalg.pinv(columns, rcond=_SINGULAR) @ (y * sqrt_weights)
        theta[:, linear] = solved / size[usable, 0]
        fitted = (columns @ solved[..., None])[..., 0]
        cost = ((fitted - y * sqrt_weights) ** 2).sum(axis=1)
        ranked = np.argsort(cost, kind="stable")
        return list(theta[ranked[: len(entry.starts) + 1]])

    def has_pole(self) -> bool:
        unit = np.linspace(0, 1, _POLE_PROBES)[:, None]
        x = np.r_[self.region.from_unit(unit), self.region.spaced(unit)][:, 0]
        with np.errstate(all="ignore"):
            signs = [np.sign(self._value(d, x, self.theta)) for d in self.entry.denominators]
        return any(np.ptp(sign) > 0 for sign in signs)

    def reported(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        if not (forms := self.entry.reported):
            return super().reported()
        with np.errstate(all="ignore"):
            values = np.array([self._value(form, 0, self.theta) for form in forms.values()], float)
            slopes = np.array([self._derivatives(form, 0, self.theta) for form in forms.values()])
        if not np.abs(values).max() < _LARGEST_FLOAT:  # the textbook form overflows in these units
            return super().reported()
        return list(forms), values, slopes

    def expression(self) -> str:
        return self.filled_in(self.entry.formula)

    def filled_in(self, formula: str) -> str:
        """A formula in this curve's parameters, with their values in their place."""
        values = dict(zip(self.names, self.theta, strict=True))
        values |= {"x0": self.region.low[0], "x1": self.region.high[0]}
        words = {name: f"({float(value)!r})" for name, value in values.items()} | {"x": "x[0]"}
        return re.sub(r"\b[a-z]\w*", lambda word: words.get(word[0], word[0]), formula)


@dataclass(frozen=True, eq=False)
class OwnCurve(CurveSurface):
    fingerprint: np.ndarray  # the values of `probe` after fitting, which `load` checks
    function: Callable[..., Any]

    def probe(self) -> np.ndarray:
        unit = np.linspace(0, 1, _FINGERPRINT_POINTS)[:, None] ** np.arange(
            1, len(self.region.inputs) + 1
        )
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

    def starts(
        self, x: np.ndarray, y: np.ndarray, sqrt_weights: np.ndarray, given: Any
    ) -> list[Any]:
        search = Search(
            lambda theta: self.evaluate(x, theta) * sqrt_weights,
            y * sqrt_weights,
            len(self.names),
            x,
        )
        if given is not None:
            return [given, search.refine(given[search.others], _GIVEN_START_ROUNDS).theta]
        starts = [solution.theta for solution in search.run()]
        for theta, i in itertools.product(starts, range(len(self.names))):
            flipped = np.where(np.arange(len(theta)) == i, np.abs(theta), theta)
            if np.array_equal(self.evaluate(x, flipped), self.evaluate(x, theta)):
                theta[i] = flipped[i]  # a sign that makes no difference is reported as plus
        return starts
