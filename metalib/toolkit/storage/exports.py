"""`Metamodel.formula` and `Metamodel.source`, and the check that they give what `predict` does."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from metalib.core import FittedModel, Metamodel, Program
from metalib.errors import MetalibError, check_choice
from metalib.families import evaluate
from metalib.toolkit.storage.formula import translate
from metalib.toolkit.storage.function import SYNTAX, written

_PROBES = 1000  # points at which a formula is checked against its bounds
_CHECKS = 12  # the most corners, and the number of interior points, at which an export is checked
_FAITHFUL = 1e-5  # the largest error allowed in an export, relative to the range of the predictions


def to_formula(model: Metamodel, language: str, variables: Mapping[str, str]) -> str:
    check_choice("language", language, ("python", "c", "spreadsheet", "text"))
    expression = model.coded.surface.expression()
    if expression is None:
        raise MetalibError(
            f"{model.name} has no formula; polynomials and catalogue curves do. Use source() "
            "instead"
        )
    bounded = _bounded(expression, model.coded)
    if language != "text":
        _check(model, lambda x: [evaluate(bounded, {"x": point}) for point in x])
    return translate(bounded, language, model.coded.region, variables)


def to_source(model: Metamodel, language: str, name: str | None) -> str:
    check_choice("language", language, SYNTAX)
    program = Program()
    model.coded.surface.write(program)
    program.add(f"y = {model.coded.support.clip_source('y')}")
    region = model.coded.region
    name = name or model.response
    what = "" if model.coded.statistic else "mean of "
    about = [
        f"The {what}{model.response}, by metalib's {model.name}",
        "It does not check that it is within its region, which is",
        *(f"  {each}: {ends}" for each, ends in model.region.items()),
    ]
    python, called = written(program, region, name, about, "python")
    names: dict[str, Any] = {}
    exec(python, names)  # all of it was written above; users' text is only in literals

    def run(x: np.ndarray) -> list[float]:
        points = region.decode(x).itertuples(index=False)
        return [names[called](*point) for point in points]

    _check(model, run)
    return written(program, region, name, about, language)[0]


def _bounded(expression: str, model: FittedModel) -> str:
    """The expression, clipped at any bound of the response that it crosses within the region."""
    support, region = model.support, model.region
    if not support.ends:
        return expression
    values = model.surface.mean(region.everywhere(_PROBES))
    if values.min() < support.low:
        expression = f"max({expression}, {support.low!r})"
    if values.max() >= support.high:  # on the log scale they have been cut off there already
        expression = f"min({expression}, {support.high!r})"
    return expression


def _check(model: Metamodel, export: Callable[[np.ndarray], Iterable[float]]) -> None:
    """Raise an error unless `export`, a function of encoded points, reproduces the predictions."""
    region = model.coded.region
    corners = region.boundary_points(0)[:_CHECKS]
    x = np.vstack([corners, region.sample(_CHECKS)])
    predicted = model.coded.mean(x)
    try:
        with np.errstate(all="ignore"):
            error = np.abs(np.array(export(x)) - predicted).max()
    except (ArithmeticError, ValueError, NameError):  # the last for an infinite coefficient
        error = np.inf
    size = np.ptp(predicted) + _FAITHFUL * np.abs(predicted).max()
    if not error <= _FAITHFUL * size:
        raise MetalibError(
            f"an export of this {model.name} would be off by {error:.2g}, because of rounding "
            "errors in terms that nearly cancel"
            "; use predict, or fit a simpler model"
        )
