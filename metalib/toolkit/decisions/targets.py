"""`solve`: the input at which a response meets a target."""

import itertools
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy import special

from metalib.core import TINY, Metamodel, Point, check_model, finite, need_noise
from metalib.errors import MetalibError, check_known, check_probability, warn
from metalib.text import as_typed, shown, span
from metalib.toolkit.decisions.optimization import failure_notes
from metalib.toolkit.settings import leaving_free

_GRID = 1001  # points along the input
_TARGETS = 100  # quantiles that represent a target with a standard error
_SUREST = 1e-12  # a probability nearer to 0 or 1 is lost in rounding


@dataclass(frozen=True, repr=False)
class Solution:
    """The value of an input at which the mean response equals a target.

    Attributes:
        input: The name of the input that was varied.
        value: The value at which the prediction equals the target. If there are several, the
            lowest.
        low: The lower end of the confidence interval for that value.
        high: The upper end.
        crossings: The (value, low, high) of every crossing.
        notes: The text of any warnings.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> found = ml.solve(model, 15)
        >>> found.input, round(found.low, 1), round(found.high, 1)
        ('interarrival', 10.9, 11.3)
    """

    input: str
    value: float
    low: float
    high: float
    crossings: tuple[tuple[float, float, float], ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        places = [f"{shown(x, high - low)} ({span(low, high)})" for x, low, high in self.crossings]
        return f"Solution({'; '.join([f'{self.input} = ' + ' or '.join(places), *self.notes])})"


def solve(
    model: Metamodel,
    target: float,
    vary: str | None = None,
    fixed: Point | None = None,
    *,
    error: float = 0.0,
    level: float = 0.95,
) -> Solution:
    """Find the value of one input at which the mean response equals a target (inverse prediction).

    The interval is Fieller's: the input values at which the model's interval for the mean contains
    the target. There is a warning if the prediction crosses the target several times, if the
    interval is cut off by the fitted range, or if every run failed at a point nearby.

    Args:
        model: A fitted metamodel.
        target: The response that is sought.
        vary: The input to solve for. It is taken as continuous. By default the one not `fixed`.
        fixed: The value of every other input, except any that an equality constraint determines.
        error: The standard error of the target, if that is itself an observation.
        level: The confidence level of the interval.

    Returns:
        The value with its interval, and any other crossings.

    Raises:
        MetalibError: The prediction does not reach the target in the fitted range.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> round(ml.solve(model, 15).value, 1)
        11.1
    """
    check_probability("level", level)
    usable = [isinstance(each, numbers.Real) and np.isfinite(each) for each in (target, error)]
    if not all(usable) or error < 0:
        raise MetalibError(
            f"target must be a number and error 0 or more, not {target!r}, {error!r}"
        )
    line, i = _line(model, vary, fixed)
    name = model.inputs[i]
    along = line[:, i]
    predicted = finite(model.coded.mean(line))
    scores = _scores(model, line, target, error)
    critical = special.ndtri((1 + level) / 2)
    possible = np.abs(scores) <= critical

    sides = np.sign(predicted - target)
    changes = sides[:-1] != sides[1:]
    changes[1:] &= sides[1:-1] != 0  # a crossing on a grid point counts once
    if not changes.any():
        raise MetalibError(_nowhere(model, target, name, along, predicted, possible))

    def point_at(value: float) -> np.ndarray:
        return np.array([np.interp(value, along, column) for column in line.T])

    def residual(value: float) -> float:
        return float(finite(model.coded.mean(point_at(value)[None]))[0] - target)

    crossings = []
    for k in np.flatnonzero(changes):
        value = scipy.optimize.brentq(residual, along[k], along[k + 1], xtol=TINY)
        low = _end(along[k::-1], scores[k::-1], value, critical)
        high = _end(along[k + 1 :], scores[k + 1 :], value, critical)
        crossings.append((float(value), low, high))
    notes = _notes(name, along, crossings, possible)
    notes += failure_notes([model], model.coded.region.point(point_at(crossings[0][0])))
    for note in notes:
        warn(note)
    return Solution(name, *crossings[0], tuple(crossings), tuple(notes))


def _scores(model: Metamodel, line: np.ndarray, target: float, error: float) -> np.ndarray:
    """The probability that the true mean is below the target, as a standard normal quantile."""
    targets = np.array([target], float)
    if error:
        fractions = (np.arange(_TARGETS) + 0.5) / _TARGETS
        targets = target + error * special.ndtri(fractions)
    need_noise(model)
    below = model.coded.cdf(line, targets).mean(axis=1)
    return special.ndtri(np.clip(below, _SUREST, 1 - _SUREST))


def _line(model: Metamodel, vary: str | None, fixed: Point | None) -> tuple[np.ndarray, int]:
    """A grid of encoded points along the input that is varied, and that input's index."""
    check_model(model)
    region = model.coded.region
    if vary is not None:
        check_known("input", [vary], region.inputs)
    part = leaving_free(region, fixed)
    names = list(itertools.compress(region.inputs, part.varies))
    if part.polytope.free.sum() != 1 or vary not in (names if names[1:] else [None, *names]):
        raise MetalibError(
            f"fixed= must hold every input but the one to vary, and leaves {names} free"
        )
    i = region.inputs.index(vary or names[0])
    if not region.numeric[i]:
        raise MetalibError(
            f"{names[0]!r} is categorical and has no values between its levels; predict each "
            "level instead"
        )
    return part.along(i, np.where(part.varies, part.middle(), part.low), _GRID), i


def _end(along: np.ndarray, scores: np.ndarray, value: float, critical: float) -> float:
    """One end of the interval: the first place beyond `value` where |score| reaches `critical`."""
    along, sizes = np.r_[value, along], np.r_[0, np.abs(scores)]
    if not (sizes > critical).any():
        return float(along[-1])
    k = int((sizes > critical).argmax())
    return float(np.interp(critical, sizes[k - 1 : k + 1], along[k - 1 : k + 1]))


def _notes(name: str, along: np.ndarray, crossings: list[Any], possible: np.ndarray) -> list[str]:
    notes = []
    if len(crossings) > 1:
        places = ", ".join(shown(value, high - low) for value, low, high in crossings)
        notes.append(
            f"there are several crossings, at {name} = {places}; the first one is returned"
        )
    if any(low == along[0] or high == along[-1] for _, low, high in crossings):
        notes.append(f"the interval is cut off by the fitted range of {name}, and may reach beyond")
    covered = np.any([(low <= along) & (along <= high) for _, low, high in crossings], axis=0)
    if len(others := along[possible & ~covered]):
        place = shown(np.median(others), np.ptp(along), least=3)
        notes.append(f"given the uncertainty, there may also be a crossing near {name} = {place}")
    return notes


def _nowhere(
    model: Metamodel,
    target: float,
    name: str,
    along: np.ndarray,
    predicted: np.ndarray,
    possible: np.ndarray,
) -> str:
    nearest = shown(along[np.abs(predicted - target).argmin()], np.ptp(along))
    ends = span(predicted.min(), predicted.max(), joint="and")
    uncertainty = ", though the runs do not rule the target out there" if possible.any() else ""
    return (
        f"there is no crossing: {model.response} stays between {ends}, and is never "
        f"{as_typed(target)}, for {name} from {as_typed(along[0])} to {as_typed(along[-1])}. "
        f"It comes nearest at {nearest}{uncertainty}"
    )
