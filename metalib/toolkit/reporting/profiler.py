"""What the page's profiler needs: the inputs' controls, and each response as JavaScript.

A prediction is the model's own `source`. An interval would need the whole posterior in the page, so
its width and its lean are interpolated between exact ones, and the error of that is measured.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from metalib.core import Metamodel, Program, Region, finite, one_thread
from metalib.errors import MetalibError
from metalib.text import Labels, capitalised
from metalib.toolkit.decisions import Answer, Limit
from metalib.toolkit.gp import SLICES, Process
from metalib.toolkit.settings import draw
from metalib.toolkit.storage import written

_KNOTS = 250  # an input, up to the next figure
_MOST_KNOTS = 1500
_CHECKS = 200  # other points, at which the interpolation is compared with the exact values
_USUALLY = 0.95  # the fraction of those that the stated error covers
_NUGGET = 1e-9  # of the interpolant's variance; it keeps the weights moderate
_NARROWEST = 1e-12  # of the widest interval, so that a width of 0 has a log
_LINEAR = 1e-9  # of the largest cost: the residual of a cost that is linear
_SLIDER_STEPS = 200  # at least


@dataclass(frozen=True)
class Curve:
    """A response or the cost, in the profiler."""

    readout: dict[str, Any]  # its name, its inputs, its bounds and its limits
    source: str  # defines the three functions that are named in `functions`
    functions: list[str]  # the prediction, and the interval's log width and lean; or "null"
    prediction_error: float  # 0 unless it cannot be exported
    interval_error: float = 0.0  # of an end, as a fraction of the width


def curve_of(model: Metamodel, number: int, limits: Sequence[Limit], labels: Labels) -> Curve:
    region, support = model.coded.region, model.coded.support
    readout = {
        "name": labels[model.response],
        "inputs": model.inputs,
        "bounds": [end if math.isfinite(end) else None for end in (support.low, support.high)],
        "limits": [
            {"value": each.value, "sign": each.sign} for each in limits if each.model is model
        ],
    }
    knots, checks = _knots_and_checks(region)
    names = [f"{what}{number}" for what in ("mean", "logWidth", "lean")]
    try:
        source, prediction_error = model.source("javascript", names[0]), 0.0
    except MetalibError:
        source, prediction_error = _stand_in(region, model.coded.mean, names[0])
    if not model.coded.knows_noise:
        return Curve(readout, source, [names[0], "null", "null"], prediction_error)

    width, lean = _shape(model, knots)
    log_widths = _interpolant(region, knots, np.log(width))
    leans = _interpolant(region, knots, lean)
    source += _javascript(log_widths, names[1]) + _javascript(leans, names[2])
    exact_width, exact_lean = _shape(model, checks)
    ratio = np.exp(log_widths.mean(checks)) / exact_width
    below = ratio * leans.mean(checks).clip(0, 1)
    errors = np.maximum(np.abs(below - exact_lean), np.abs(ratio - below - (1 - exact_lean)))
    return Curve(readout, source, names, prediction_error, float(np.quantile(errors, _USUALLY)))


def cost_curve(answer: Answer, region: Region, labels: Labels) -> Curve:
    """A page cannot hold a Python function: a linear one is recovered, and others interpolated."""
    cost = replace(answer.problem, space=region).values
    name = capitalised(answer.objective_label(labels))
    readout = {"name": name, "inputs": region.inputs, "bounds": [None, None], "limits": []}
    x = np.vstack(_knots_and_checks(region))
    terms, values = np.column_stack([np.ones(len(x)), x]), finite(cost(x))
    constant, *slopes = np.linalg.lstsq(terms, values)[0].tolist()
    if np.abs(terms @ [constant, *slopes] - values).max() > _LINEAR * np.abs(values).max():
        source, error = _stand_in(region, cost, "cost")
        return Curve(readout, source, ["cost", "null", "null"], error)
    source = f"const cost = linear({constant!r}, {slopes!r});"
    return Curve(readout, source, ["cost", "null", "null"], 0.0)


def _knots_and_checks(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """The knots are all the settings, if those are few."""
    size = min(_KNOTS * len(region.inputs), _MOST_KNOTS)
    knots = region.feasible.every_point(size)
    knots = np.unique(region.everywhere(size // 2), axis=0) if knots is None else knots
    return knots, draw(region, _CHECKS, np.random.default_rng(1))


def _stand_in(
    region: Region, function: Callable[[np.ndarray], np.ndarray], name: str
) -> tuple[str, float]:
    """An interpolant's source, and its largest error."""
    knots, checks = _knots_and_checks(region)
    stand_in = _interpolant(region, knots, finite(function(knots)))
    return _javascript(stand_in, name), float(
        np.abs(stand_in.mean(checks) - function(checks)).max()
    )


def _shape(model: Metamodel, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The width of the mean's interval, and the fraction of it that lies below the prediction."""
    low, high = finite(model.interval(model.coded.region.decode(x), outside="allow").to_numpy()).T
    width = np.maximum(high - low, _NARROWEST * (high - low).max() or _NARROWEST**2)
    return width, ((finite(model.coded.mean(x)) - low) / width).clip(0, 1)


def _interpolant(region: Region, x: np.ndarray, y: np.ndarray) -> Process:
    rates = np.ones((len(region.feature_inputs), SLICES))
    process = Process(region.as_spaced(), "matern32", rates, 1.0, x, y, np.full(len(y), _NUGGET))
    with one_thread():
        process.fitted()
    return process


def _javascript(process: Process, name: str) -> str:
    program = Program()
    process.write(program)
    return written(program, process.region, name, [], "javascript")[0]


def controls(region: Region, start: np.ndarray, labels: Labels) -> list[dict[str, Any]]:
    """A menu or a slider for each input."""
    found = []
    for i, (name, value) in enumerate(region.point(start).items()):
        control: dict[str, Any] = {"name": name, "value": value, "levels": region.levels[i]}
        control["label"] = labels[name]
        if i in region.values and region.numeric[i]:
            control["levels"] = region.values[i].tolist()
        elif region.numeric[i]:
            low, high = float(region.low[i]), float(region.high[i])
            step = 10.0 ** math.floor(math.log10((high - low) / _SLIDER_STEPS or 1))
            own = float(region.polytope.step[i])
            control |= {"low": low, "high": high, "step": own or step, "stepped": bool(own)}
            control["shift"] = float(region.shift[i]) if region.log_spaced[i] else None
        found.append(control)
    return found


def constraints(region: Region) -> list[dict[str, Any]]:
    return [
        {
            "text": c.text,
            "slopes": c.coefficients.tolist(),
            "relation": c.relation,
            "bound": c.bound,
        }
        for c in region.polytope.constraints
    ]
