"""The catalogue of curves, and the evaluation of formulas. A new curve is one entry.

A formula may use x0 and x1, the ends of the fitted range, to stay well scaled in any units.
Parameters without a grid of starting values must enter linearly: they are solved for.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from types import CodeType
from typing import Any

import numpy as np

LARGEST_EXPONENT = 700  # exp overflows a float just past it
_REMEMBERED = 256  # size of the cache of compiled formulas; the catalogue needs about 60


def _both_signs(values: np.ndarray) -> np.ndarray:
    return np.r_[-values, values]


# Starting values for each kind of parameter, from the design's x. Each grid covers the values that
# give distinct curves over that range, finely enough for Levenberg-Marquardt to converge.
GRIDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "centre": lambda x: np.r_[
        np.quantile(x, np.linspace(0, 1, 15)), x.min() - np.ptp(x) / 3, x.max() + np.ptp(x) / 3
    ],
    "between": lambda x: np.quantile(x, np.linspace(0.06, 0.94, 30)),
    "rate": lambda x: np.geomspace(1, 150, 10) / np.ptp(x),
    "signed rate": lambda x: _both_signs(np.geomspace(0.3, 100, 10)) / np.ptp(x),
    "inverse": lambda x: 1 / np.r_[np.quantile(x[x > 0], np.linspace(0, 1, 15)), 2 * x.max()],
    "shape": lambda x: np.geomspace(0.4, max(40, 10 * x.max() / np.ptp(x)), 12),
    "exponent": lambda x: _both_signs(np.geomspace(0.2, 12, 12)),
    "pole": lambda x: x.min() + np.ptp(x) * (0.5 + _both_signs(0.5 + np.geomspace(0.003, 10, 14))),
    "saturation": lambda x: np.r_[-GRIDS["pole"](x), np.abs(x).max() * np.geomspace(1e-3, 30, 14)],
    "decay": lambda x: np.geomspace(0.1, 300, 16) / np.abs(x).max(),
    "order": lambda x: np.array([0.3, 0.6, 1, 2, 4]),
    "denominator": lambda x: np.r_[-0.9, -0.5, 0.1, -np.geomspace(1.5, 30, 8), 1, 3, 10, 30, 100],
}


@dataclass(frozen=True)
class Entry:
    formula: str
    starts: dict[str, str] = field(default_factory=dict)  # nonlinear parameter: its grid
    domain: str = ""  # "> 0" or ">= 0", if x is bounded
    textbook: str = ""  # the form whose parameters are reported, if another is fitted
    reported: dict[str, str] = field(default_factory=dict)  # their formulas in the fitted ones

    @cached_property
    def names(self) -> list[str]:
        found = set(_compiled(self.formula).co_names)
        return sorted(found - {"x", "x0", "x1", *_FUNCTIONS})


_SIGMOID = {"k": "rate", "c": "centre"}
_U = "((x - x0) / (x1 - x0))"

CATALOGUE = {
    "logarithmic": Entry("a + b*log(x)", domain="> 0"),
    "reciprocal": Entry("a + b/x", domain="> 0"),
    "michaelis_menten": Entry("a*x / (k + x)", {"k": "saturation"}),
    "saturation": Entry("a*(1 - exp(-k*x))", {"k": "decay"}, ">= 0"),
    "queue_wait": Entry("a*x / (c - x)", {"c": "pole"}),
    "queue_length": Entry("a*x**2 / (c - x)", {"c": "pole"}),
    "pole": Entry("a + b / (x - c)", {"c": "pole"}),
    "exponential": Entry("a + b*exp(k*(x - x0))", {"k": "signed rate"}),
    "power": Entry(
        "a + b*(x/x1)**p",
        {"p": "exponent"},
        ">= 0",
        "a + b*x**p",
        {"a": "a", "b": "b / x1**p", "p": "p"},
    ),
    "order_cost": Entry("a + b/x + c*x", domain="> 0"),
    "pole_with_slope": Entry("a + b / (x - c) + d*(x - x0)", {"c": "pole"}),
    "power_pole": Entry("a + b*((x0 - c) / (x - c))**p", {"c": "pole", "p": "order"}),
    "logistic": Entry(
        "a + b / (1 + exp(-k*(x - c)))",
        _SIGMOID,
        textbook="t4 + t1 / (1 + t2*exp(-t3*x))",
        reported={"t1": "b", "t2": "exp(k*c)", "t3": "k", "t4": "a"},
    ),
    "arctan": Entry(
        "a + b*atan(k*(x - c))",
        _SIGMOID,
        textbook="t1 + t2*atan(t3*x + t4)",
        reported={"t1": "a", "t2": "b", "t3": "k", "t4": "-k*c"},
    ),
    "mmf": Entry("t2 + (t1 - t2) / (1 + (t3*x)**t4)", {"t3": "inverse", "t4": "shape"}, ">= 0"),
    "weibull": Entry("t1 - (t1 - t2)*exp(-(t3*x)**t4)", {"t3": "inverse", "t4": "shape"}, ">= 0"),
    "gompertz": Entry("a + b*exp(-exp(-k*(x - c)))", {"k": "signed rate", "c": "centre"}),
    "softplus": Entry("a + b*log(1 + exp(k*(x - c)))", {"k": "signed rate", "c": "centre"}),
    "peak": Entry("a + b*exp(-(k*(x - c))**2 / 2)", _SIGMOID),
    "rational": Entry(
        f"(a + b*{_U} + c*{_U}**2) / (1 + d*{_U} + e*{_U}**2)",
        {"d": "denominator", "e": "denominator"},
    ),
}

# Curves used only as mean functions of a Gaussian process. A kink is common where a capacity is
# reached, but the response on each side is seldom straight enough to report this as a formula.
TRENDS = {"corner": Entry("a + b*(x - x0) + d*((x - c)**2)**0.5", {"c": "between"})}
ENTRIES = CATALOGUE | TRENDS


def _exp(z: Any) -> Any:
    capped = np.where(np.real(z) > LARGEST_EXPONENT, LARGEST_EXPONENT, z)
    return np.exp(capped)


def _sum(*terms: Any) -> Any:
    return sum(terms)


_FUNCTIONS = {"exp": _exp, "log": np.log, "atan": np.arctan, "sum": _sum, "min": min, "max": max}


@lru_cache(_REMEMBERED)
def _compiled(source: str) -> CodeType:
    return compile(source, "<formula>", "eval")


def evaluate(source: str, values: dict[str, Any]) -> Any:
    """Evaluate a formula of numbers, operators, `_FUNCTIONS` and the names in `values`.

    It uses `eval`, so `source` must never contain text from a user.
    """
    return eval(_compiled(source), {"__builtins__": {}, **_FUNCTIONS}, values)
