"""Nonlinear curves, from the catalogue or from the user, by weighted Levenberg-Marquardt."""

import inspect
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from metalib.core.data import Data, evenly
from metalib.core.regression import LeastSquares, Regression
from metalib.errors import FitError, MetalibError, _unknown
from metalib.experiment.columns import describe
from metalib.families.curves.catalogue import CATALOGUE, ENTRIES, GRIDS, Entry, evaluate
from metalib.families.curves.search import Search, Solution, differences, minimise

__all__ = ["Curve"]

_TRIALS = 200  # of random parameters, to find a point at which a curve is never finite


@dataclass(frozen=True)
class Curve(LeastSquares):
    """A curve of `Curve.catalogue()` by its name, or your own `f(x, a, b, ...)`.

    With several inputs, f gets x of shape (inputs, n). Starting values are searched for, unless
    `start` gives them in order or by name.
    """

    function: str | Callable[..., Any]
    start: Sequence[float] | Mapping[str, float] | None = None

    _calls = 600  # of the function, from each start

    def __post_init__(self) -> None:
        if not isinstance(self.function, str):
            self._own_start()
        elif self.function not in CATALOGUE:
            raise MetalibError(_unknown("curve", self.function, CATALOGUE))
        elif self.start is not None:
            raise MetalibError(f"the curve {self.function!r} finds its own start; leave start out")

    @staticmethod
    def catalogue() -> pd.DataFrame:
        """The named curves. In a formula, x0 and x1 are the ends of the fitted range."""
        rows = {
            n: (e.textbook or e.formula, e.domain and f"x {e.domain}") for n, e in CATALOGUE.items()
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["formula", "needs"])

    @property
    def name(self) -> str:
        f = self.function
        return f if isinstance(f, str) else getattr(f, "__name__", type(f).__name__)

    def _own_start(self) -> tuple[list[str], np.ndarray | None]:
        """The parameter names of a user's function, and its start in their order."""
        if not callable(self.function):
            raise MetalibError(f"a curve is a name or a function, not {self.function!r}")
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

    def _solve(self, data: Data, weights: np.ndarray) -> tuple[Regression, dict[str, Any]]:
        region, empty = data.region, np.empty(0)
        for name in itertools.compress(region.inputs, region.levels):
            raise FitError(f"a curve needs numeric inputs, which {name!r} is not; try Kriging()")
        if isinstance(self.function, str):
            blank: _Curve = NamedCurve(
                region, empty, empty, self.function, ENTRIES[self.name].names
            )
            start = None
        else:
            names, start = self._own_start()
            blank = OwnCurve(region, empty, empty, self.name, names, empty, self.function)
        if len(blank.names) > len(weights):
            raise FitError(
                f"{self.name} has {len(blank.names)} parameters, "
                f"but there are only {len(weights)} points"
            )
        few = evenly(len(weights), 300)
        starts = blank.starts(data.x[few], data.mean[few], np.sqrt(weights[few]), start)
        best = None
        for each in starts:
            solution = blank.polish(each, data.x, data.mean, weights, calls=self._calls)
            if best is None or solution.cost < best.cost * (1 - 1e-6):
                best = solution
        if best is None or not np.isfinite(best.cost):
            raise FitError(blank.why_not_finite(data.x, start))
        curve = replace(blank, theta=best.theta)
        if isinstance(curve, OwnCurve):
            curve = replace(curve, witness=curve.probe())
        return curve, {"converged": best.converged and curve.is_determined(data.x)}


class Trend(Curve):
    """A curve as the automatic choice tries it: of the catalogue, or of `TRENDS`."""

    _calls = 100  # one that suits the runs needs about 30; the others run away for ever

    def __post_init__(self) -> None:
        pass


@dataclass(frozen=True, eq=False)
class _Curve(Regression):
    name: str
    names: list[str]

    worst_condition = 1e9

    def evaluate(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def slopes(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return differences(lambda t: self.evaluate(x, t), theta)

    def starts(self, x: np.ndarray, y: np.ndarray, root: np.ndarray, given: Any) -> list[Any]:
        raise NotImplementedError

    def mean(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.evaluate(x, self.theta)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.slopes(x, self.theta)

    def why_not_finite(self, x: np.ndarray, start: np.ndarray | None) -> str:
        """The message for a failed fit, with the point at fault and whether the start is."""
        trials = np.random.default_rng(0).lognormal(0, 2, (_TRIALS, len(self.names)))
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
        """False if parameters can trade off without limit, as when they run away to infinity."""
        slopes = self.jacobian(x)
        return bool(
            np.linalg.cond(slopes / (np.abs(slopes).max(axis=0) + 1e-300)) < self.worst_condition
        )

    def polish(
        self, start: np.ndarray, x: np.ndarray, y: np.ndarray, weights: np.ndarray, **options: Any
    ) -> Solution:
        root = np.sqrt(weights)
        with np.errstate(all="ignore"):
            return minimise(
                lambda theta: (self.evaluate(x, theta) - y) * root,
                start,
                lambda theta: self.slopes(x, theta) * root[:, None],
                **options,
            )

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "_Curve":
        if len(y) < len(self.theta):
            return replace(self, theta=self.theta * np.nan)
        solution = self.polish(self.theta, x, y, weights, calls=40, tolerance=1e-8)
        return replace(self, theta=solution.theta)

    def reported(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        return self.names, self.theta, np.eye(len(self.theta))


@dataclass(frozen=True, eq=False)
class NamedCurve(_Curve):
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
        """By a complex step, which is exact in any units."""
        step = 1e-20 * np.where(theta == 0, 1e-20, np.abs(theta))
        stepped = theta[:, None] + 1j * np.diag(step)
        slopes = self._value(source, x, stepped).imag / step
        return np.where(np.isfinite(slopes), slopes, 0)

    def slopes(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return self._derivatives(self.entry.formula, x, theta)

    def starts(self, x: np.ndarray, y: np.ndarray, root: np.ndarray, given: Any) -> list[Any]:
        """The best of a grid of the nonlinear parameters, with the linear ones solved for."""
        entry, region = self.entry, self.region
        if len(region.inputs) > 1:
            raise FitError(f"{self.name} takes one input, not {region.inputs}; write your own f")
        if entry.domain and not evaluate(f"x {entry.domain}", {"x": region.low[0]}):
            raise FitError(f"{self.name} needs {region.inputs[0]} {entry.domain}")
        grids = [GRIDS[entry.starts[n]](x[:, 0]) if n in entry.starts else [0] for n in self.names]
        theta = np.array(list(itertools.product(*grids)), float)
        linear = [i for i, name in enumerate(self.names) if name not in entry.starts]
        units = np.eye(len(self.names))[linear]
        columns = np.stack(
            [self._value(entry.formula, x[:, 0], (theta + u).T[..., None]) * root for u in units],
            -1,
        )
        size = np.linalg.norm(columns, axis=1, keepdims=True)
        usable = (np.isfinite(size) & (size > 0)).all(axis=(1, 2))
        columns, theta, size = columns[usable] / size[usable], theta[usable], size[usable, 0]
        solved = np.linalg.pinv(columns, rcond=1e-10) @ (y * root)
        theta[:, linear] = solved / size
        cost = (((columns @ solved[..., None])[..., 0] - y * root) ** 2).sum(axis=1)
        return list(theta[np.argsort(cost, kind="stable")[: max(1, len(entry.starts) + 1)]])

    def has_pole(self) -> bool:
        unit = np.linspace(0, 1, 2001)[:, None]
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
        if not np.abs(values).max() < 1e300:  # the textbook form overflows in these units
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
class OwnCurve(_Curve):
    witness: np.ndarray  # what `probe` gave, by which `load` knows the function again
    function: Callable[..., Any]

    def probe(self) -> np.ndarray:
        unit = np.linspace(0, 1, 7)[:, None] ** np.arange(1, len(self.region.inputs) + 1)
        return self.mean(self.region.from_unit(unit))

    def evaluate(self, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        try:
            values = self.function(x[:, 0].copy() if x.shape[1] == 1 else x.T.copy(), *theta)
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

    def starts(self, x: np.ndarray, y: np.ndarray, root: np.ndarray, given: Any) -> list[Any]:
        search = Search(lambda theta: self.evaluate(x, theta) * root, y * root, len(self.names), x)
        if given is not None:
            return [given, search.refine(given[search.others], 200).theta]
        starts = [solution.theta for solution in search.run()]
        for theta, i in itertools.product(starts, range(len(self.names))):
            flipped = np.where(np.arange(len(theta)) == i, np.abs(theta), theta)
            if np.array_equal(self.evaluate(x, flipped), self.evaluate(x, theta)):
                theta[i] = flipped[i]  # a sign that makes no difference is reported as plus
        return starts
