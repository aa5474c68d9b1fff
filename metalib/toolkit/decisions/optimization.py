"""`optimize`: the best setting of metamodels, under limits that hold with a stated probability."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from metalib.constraints import Texts
from metalib.core import Metamodel, Point, finite, tails
from metalib.errors import MetalibError, check_probability, option, warn
from metalib.jupyter import PLAIN
from metalib.text import as_text, as_typed, describe, in_words, shown, span
from metalib.toolkit.decisions.goal import Goal, Limits, Objective, Problem
from metalib.toolkit.decisions.search import least
from metalib.toolkit.verdict import near_failure

_LEVEL = 0.95  # of the interval for the best value
_VALUE_DIGITS = 5  # the fewest significant digits shown of the best value
_DRAWS = 4000  # of the true means, for that interval
_RIVALS = 300  # points that might have been picked in place of the best
_STEPS = 100_000  # that a range holds at least, when the best setting is rounded
_EXACTLY = 1e-12  # the spread of the costs at which the search ends, relative to that at its start
_CLOSELY = 1e-6  # the same when there are limits, whose probabilities are slow to compute
_FAR = 2.0  # times the usual distance from a design point to its nearest neighbour
_USUAL = 0.75  # the quantile of those distances that is taken as usual
_FEW_VALUES = 12  # with more values, noise alone would often make the mean rise and fall


class Infeasible(MetalibError):
    """No setting meets the limits."""


@dataclass(frozen=True, repr=False)
class Optimum:
    """The best setting that `optimize` found.

    Attributes:
        point: The value of each input.
        value: The objective at the point. As the best of many predictions, it tends to be
            optimistic (selection bias).
        on_boundary: The inputs that are at an end of their range. A better setting may lie beyond
            it.
        low: The lower end of a 95% interval for the true mean at the point. The interval allows for
            selection bias, and is extended to cover the best true mean of any feasible setting.
        high: The upper end. If the objective is not a metamodel, both ends equal `value`.
        chance: The probability that the true means satisfy all the limits at the point.
        notes: The text of any warnings, such as that the point is near failed runs or far from all
            runs.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> best = ml.optimize(model)
        >>> best.point, best.on_boundary
        ({'interarrival': 16}, ['interarrival'])
    """

    point: dict[str, Any]
    value: float
    on_boundary: list[str]
    low: float = math.nan
    high: float = math.nan
    chance: float = 1.0
    notes: tuple[str, ...] = ()

    def _rows(self) -> dict[str, str]:
        rows = {}
        if self.low < self.high:
            rows["95% interval"] = span(self.low, self.high)
        if self.chance < 1:
            rows["probability that the limits hold"] = f"{math.floor(100 * self.chance)}%"
        if self.on_boundary:
            rows["on the boundary of"] = ", ".join(self.on_boundary)
        if self.notes:
            rows["caution"] = "; ".join(self.notes)
        return rows

    def _value(self) -> str:
        if self.low < self.high:
            return shown(self.value, self.high - self.low, _VALUE_DIGITS)
        return as_typed(self.value)

    def __repr__(self) -> str:
        rest = "".join(f"; {name} {words}" for name, words in self._rows().items())
        return f"Optimum({self._value()} at {describe(self.point)}{rest})"

    def _repr_html_(self) -> str:
        rows = [*self.point.items(), ("value", self._value()), *self._rows().items()]
        cells = [(name, as_text(v)) for name, v in rows]
        return pd.DataFrame(cells).to_html(classes=PLAIN, header=False, index=False)


def optimize(
    model: Objective,
    *,
    maximize: bool = False,
    fixed: Point | None = None,
    integer: str | Sequence[str] | None = None,
    seed: int = 0,
    subject_to: Limits = None,
    confidence: float = 0.9,
    constraints: Texts = None,
) -> Optimum:
    """Find the setting with the lowest objective, in the region where all the models were fitted.

    If the inputs are discrete and at most 20,000 settings are feasible, all are tried. Otherwise
    the search is by differential evolution. No simulation is run.

    Args:
        model: The objective: a metamodel, a function that takes any of the inputs by name, or a
            sum of them such as "40*nurses + 70*doctors".
        maximize: Whether to find the highest objective instead.
        fixed: Inputs that are held constant, with their values.
        integer: The inputs that take whole numbers. By default those whose column held integers.
        seed: The random seed of the search.
        subject_to: Limits on the true means of metamodels, such as `[(wait, "<=", 10)]`.
        confidence: The least probability with which all the limits must hold together.
        constraints: Linear constraints between the inputs, such as "40*nurses + 70*doctors <= 600",
            in addition to any that the models were fitted with.

    Returns:
        The setting, its objective with a 95% interval, and the probability that the limits hold.

    Raises:
        MetalibError: No setting meets the limits. It says which fails, and by how much.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> best = ml.optimize(lambda interarrival: interarrival, subject_to=[(model, "<=", 13)])
        >>> best.point, round(best.chance, 2)
        ({'interarrival': 13}, 1.0)
    """
    check_probability("confidence", confidence)
    goal = Goal.of(None, model, subject_to) if maximize else Goal.of(model, None, subject_to)
    return best_of(goal.over_fitted(fixed, constraints, integer), confidence, seed)


def best_of(problem: Problem, confidence: float, seed: int) -> Optimum:
    space = problem.space

    def cost(x: np.ndarray) -> np.ndarray:
        return problem.penalised_costs(x, problem.joint_probability(x), confidence)

    x = least(space, cost, seed, _CLOSELY if problem.limits else _EXACTLY)
    if problem.joint_probability(x[None]) < confidence - _CLOSELY:
        raise Infeasible(_why_infeasible(problem, confidence, x))
    x = problem.rounded(x, _STEPS, confidence)
    probability = problem.joint_probability(x[None]).item()
    point = space.point(x)
    value = problem.values(x[None]).item()
    notes = [note for model in problem.models for note in _code_notes(model, point)]
    notes = [
        *dict.fromkeys(notes),
        *(failure_notes(problem.models, point) or _distance_notes(problem.models, point)),
    ]
    for note in notes:
        warn(note)
    ends = _interval(problem, confidence, x, value)
    return Optimum(point, value, problem.on_boundary(x), *ends, probability, tuple(notes))


def _why_infeasible(problem: Problem, confidence: float, x: np.ndarray) -> str:
    points = problem.space.decode(x[None])
    parts, hope = [], ". More runs may settle it"
    for limit, (probability,) in zip(problem.limits, problem.probabilities(x[None]), strict=True):
        excess = float(limit.excess(points)[0])
        width = float(np.ptp(limit.model.interval(points, outside="allow").to_numpy()))
        prediction = shown(limit.threshold + limit.sign * excess, width)
        predicted = f"{prediction} is predicted"
        is_unsure = probability < confidence ** (1 / len(problem.limits))
        # The search stops at the edge of a limit, give or take a rounding error.
        on_the_edge = is_unsure and prediction == shown(limit.value, width)
        if excess > 0 and not on_the_edge:
            parts.append(f"{limit} fails by {shown(excess, least=3)} ({predicted})")
            hope = ""
        elif is_unsure:
            parts.append(
                f"{limit} holds with a probability of only {probability:.0%} ({predicted})"
            )
    return (
        f"no setting meets the limits with {100 * confidence:g}% confidence. The nearest is "
        f"{problem.space.describe(x)}, where {' and '.join(parts)}{hope}"
    )


def _interval(
    problem: Problem, confidence: float, best: np.ndarray, value: float
) -> tuple[float, float]:
    """An interval for the true mean at `best`, extended to cover the true feasible optimum."""
    model, space, sign = problem.objective, problem.space, problem.sign
    if not isinstance(model, Metamodel):
        return value, value
    if not model.coded.knows_noise:
        return math.nan, math.nan
    rivals = np.unique(np.vstack([space.sample(_RIVALS), space.boundary_points(0)]), axis=0)
    rivals = rivals[problem.joint_probability(rivals) >= confidence]
    x = problem.encoded(model, np.vstack([best, rivals]))
    truths = sign * model.coded.draw_means(x, _DRAWS, seed=0)
    low, high = np.sort(sign * model.coded.mean_interval(x[:1], _LEVEL).ravel())
    low = min(low, np.quantile(truths.min(axis=1), tails(_LEVEL)[0, 0]))
    if model.coded.mean_posterior is None:  # a Bayesian interval needs no such correction
        high = max(high, sign * value + _selection_bias(sign * finite(model.coded.mean(x)), truths))
    ends = model.coded.support.clip(np.sort(sign * np.array([low, high])))
    return float(ends[0]), float(ends[1])


def _selection_bias(predicted: np.ndarray, truths: np.ndarray) -> float:
    """A 97.5% upper bound on the amount by which the lowest prediction is too low.

    It is a parametric bootstrap: take the predictions as true, add each draw's errors, pick the
    minimum, and record the error at the point that was picked.
    """
    errors = truths - np.median(truths, axis=0)
    picked = (predicted + errors).argmin(axis=1)
    return float(np.quantile(-errors[np.arange(len(errors)), picked], tails(_LEVEL)[1, 0]))


def _code_notes(model: Metamodel, point: Point) -> list[str]:
    """A note for each integer input that may hold category codes, and whose value was never run.

    An input is suspected if it has few values and the mean changes direction along them at least
    twice, or at least once if the values are neither evenly nor geometrically spaced.
    """
    region, runs = model.coded.region, model.coded.runs
    if runs is None:
        return []
    notes = []
    for i in np.flatnonzero(region.is_integer):
        name, means = region.inputs[i], pd.Series(runs.mean).groupby(runs.x[:, i]).mean()
        values = means.index.to_numpy(int)
        if name in region.declared.domains or point[name] in values or len(values) > _FEW_VALUES:
            continue
        turns = np.count_nonzero(np.diff(np.diff(means) > 0))
        is_geometric = np.array_equal(values[1:-1] ** 2, values[:-2] * values[2:])
        is_even = is_geometric or not np.diff(values, 2).any()
        if turns >= (2 if is_even else 1):
            notes.append(
                f"{name} = {point[name]} was never run, and lies between the values "
                f"{in_words(list(map(str, values)))}. If those are codes for categories, read the "
                f"runs with {option('categorical', repr(name))}"
            )
    return notes


def failure_notes(models: Sequence[Metamodel], point: Point) -> list[str]:
    """One note, if the point lies near one at which all the runs of some model failed."""
    for model in models:
        region, runs = model.coded.region, model.coded.runs
        if runs is None or runs.failed_x is None:
            continue
        x = region.encode(point)
        if near_failure(region, runs.failed_x, runs.x, x).any():
            spaced = region.as_spaced()
            distances = np.linalg.norm(spaced.features(runs.failed_x) - spaced.features(x), axis=1)
            place = region.describe(runs.failed_x[distances.argmin()])
            return [
                f"every run failed at {place}, which is near this setting; simulate the setting "
                "before you rely on it"
            ]
    return []


def _distance_notes(models: Sequence[Metamodel], point: Point) -> list[str]:
    """One note, if the point is much further from a model's runs than they are from each other."""
    for model in models:
        region, runs = model.coded.region.as_spaced(), model.coded.runs
        if runs is None:
            continue
        tree = scipy.spatial.KDTree(region.features(runs.x))
        usual = np.quantile(tree.query(tree.data, 2)[0][:, 1], _USUAL)
        (distance,), (nearest,) = tree.query(region.features(region.encode(point)))
        if distance > _FAR * usual:
            place = region.describe(runs.x[nearest])
            return [
                f"this setting is far from every run (the nearest is at {place}); simulate it "
                "before you rely on it"
            ]
    return []
