"""What is to be optimised: an objective, limits on responses, and the settings to choose from."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from metalib.constraints import listed, parse_expression
from metalib.core import Inactive, Metamodel, Region, Statistic, finite, need_noise
from metalib.errors import MetalibError
from metalib.text import as_typed, describe

SIGNS = {"<=": 1, "<": 1, ">=": -1, ">": -1}
Given = Sequence[tuple[Metamodel, str, float]]
Objective = Metamodel | Callable[..., float]

_LEAST_PROBABILITY = 1e-11  # the floor of a probability that is used as a divisor
_INFEASIBLE = 1e100  # a penalty above any real cost
_TIE = 1e-11  # a relative penalty, just enough to prefer the safer of two equal costs
Wanted = str | Callable[..., float]
Subject = str | Statistic | Metamodel  # of a limit, or as the objective


@dataclass(frozen=True)
class Limit:
    """A bound on the true mean of a response, or on a statistic that has this name."""

    response: str
    sign: int  # 1 for an upper bound, -1 for a lower one
    value: float

    def __str__(self) -> str:
        return f"{self.response} {'<=' if self.sign > 0 else '>='} {as_typed(self.value)}"

    def on(self, model: Metamodel) -> "ModelLimit":
        return ModelLimit(self.response, self.sign, self.value, model)


@dataclass(frozen=True)
class ModelLimit(Limit):
    """A limit, with the metamodel that predicts its response."""

    model: Metamodel

    def opposes(self, other: "ModelLimit") -> bool:
        """Whether the two bound one model from either side."""
        return other.model is self.model and other.sign != self.sign

    def excess(self, points: pd.DataFrame) -> np.ndarray:
        """The amount by which the prediction violates the limit; negative if it satisfies it."""
        return self.sign * (self.model.predict(points, "allow") - self.value)

    def probability(self, points: pd.DataFrame) -> np.ndarray:
        """The probability that the true mean satisfies the limit, at each point."""
        value = self.value if self.sign > 0 else np.nextafter(self.value, -np.inf)
        x = self.model.coded.region.encode(points)
        need_noise(self.model)
        below = self.model.coded.cdf(x, np.array([value]))[:, 0]
        return np.nan_to_num(below if self.sign > 0 else 1 - below)


def limits_of(given: Any) -> list[ModelLimit]:
    """The limits in a `subject_to` argument such as `[(wait, "<=", 10)]`."""
    triples = triples_of(given, Metamodel, "(wait, '<=', 10)")
    return [ModelLimit(model.response, sign, value, model) for model, sign, value in triples]


def triples_of(given: Any, kind: Any, example: str) -> list[tuple[Any, int, float]]:
    """Check a `subject_to` argument, and return each limit as (subject, sign, value)."""
    triples = []
    for each in given or []:
        match each:
            case [subject, str(relation), numbers.Real() as value] if (
                isinstance(subject, kind) and relation in SIGNS and math.isfinite(value)
            ):
                triples.append((subject, SIGNS[relation], float(value)))
            case _:
                raise MetalibError(
                    f"subject_to must be a list of limits such as {example}, not of {each!r:.80}"
                )
    return triples


@dataclass(frozen=True, eq=False)
class LinearCost:
    """A linear function of the inputs, such as "40*nurses + 70*doctors"."""

    text: str
    slopes: dict[str, float]
    constant: float

    @classmethod
    def of(cls, text: str, inputs: list[str], numeric: Any) -> "LinearCost":
        *slopes, constant = parse_expression(text, inputs, numeric).tolist()
        used = {name: slope for name, slope in zip(inputs, slopes, strict=True) if slope}
        return cls(text, used, constant)

    def __call__(self, /, **point: Any) -> Any:
        return self.constant + sum(slope * point[name] for name, slope in self.slopes.items())


NO_COST = LinearCost("", {}, 0.0)  # all costs tie, so the safest setting is chosen


def name_of(objective: Objective) -> str:
    """The name of the objective's response, single input or function; or else "cost"."""
    if isinstance(objective, Metamodel):
        return objective.response
    if isinstance(objective, LinearCost):
        return objective.text if objective.text in objective.slopes else "cost"
    name = getattr(objective, "__name__", "")
    return name if name.isidentifier() else "cost"


def evaluate(objective: Objective, points: pd.DataFrame) -> np.ndarray:
    if isinstance(objective, Metamodel):
        return objective.predict(points, "allow")
    if isinstance(objective, LinearCost):
        return np.zeros(len(points)) + np.asarray(objective(**points), float)
    taken = inspect.signature(objective).parameters
    takes_all = any(each.kind == each.VAR_KEYWORD for each in taken.values())
    names = [name for name in points if takes_all or name in taken]
    rows = points[names].to_dict("records") if names else [{}] * len(points)
    try:
        values = np.array([float(objective(**row)) for row in rows])
    except TypeError as error:
        raise MetalibError(
            f"the objective must take some of {list(points)} by name, and return a number: {error}"
        ) from error
    if np.isnan(values).any():
        raise MetalibError(f"the objective is NaN at {describe(rows[np.isnan(values).argmax()])}")
    return values


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective, limits and a search space. Methods take points as `space` encodes them."""

    objective: Objective
    sign: int  # -1 turns a maximum into a minimum
    limits: list[ModelLimit]
    space: Region

    @property
    def models(self) -> list[Metamodel]:
        return models_of(self.objective, self.limits)

    def costs(self, x: np.ndarray) -> np.ndarray:
        """The objective at each point, negated if it is to be maximised."""
        values = evaluate(self.objective, self.space.settings(x))
        return np.nan_to_num(self.sign * values, nan=np.inf)

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        """The probability that each limit holds at each point, with shape (limits, points).

        Different models are taken as independent. The second of two opposite limits on one model
        gets its probability given the first, so that the product is the joint probability.
        """
        points = self.space.decode(x)
        probabilities = np.ones((len(self.limits), len(x)))
        for i, limit in enumerate(self.limits):
            probabilities[i] = limit.probability(points)
            # Opposite limits cannot both fail, so their probabilities of failing add up.
            opposite = [limit.opposes(earlier) for earlier in self.limits[:i]]
            if any(opposite):
                other = np.maximum(probabilities[opposite.index(True)], _LEAST_PROBABILITY)
                probabilities[i] = np.clip(1 - (1 - probabilities[i]) / other, 0, 1)
        return probabilities

    def joint_probability(self, x: np.ndarray) -> np.ndarray:
        """The probability that all the limits hold, at each point."""
        return self.probabilities(x).prod(axis=0)

    def penalised_costs(self, x: np.ndarray, probability: np.ndarray, needed: float) -> np.ndarray:
        """The costs, with a large penalty where a point's `probability` is less than `needed`.

        The penalty falls as the probability rises and as the predicted violation of the limits
        shrinks, so it guides a search even where the probability is zero.
        """
        costs = self.costs(x)
        penalty = _INFEASIBLE * (2 - probability + np.log1p(self.violation(x)))
        safer_first = costs + _TIE * (np.abs(costs) + _TIE) * (1 - probability)
        return np.where(probability >= needed, safer_first, penalty)

    def violation(self, x: np.ndarray) -> np.ndarray:
        """The sum of the predicted violations of the limits, each relative to its limit's value."""
        points = self.space.decode(x)
        total = np.zeros(len(x))
        for limit in self.limits:
            total += np.maximum(finite(limit.excess(points)), 0) / (abs(limit.value) or 1)
        return total

    def encoded(self, model: Metamodel, x: np.ndarray) -> np.ndarray:
        """The points as that model encodes them."""
        return model.coded.region.encode(self.space.decode(x))


def cost_column(problem: Problem) -> str:
    """The name of an objective that is neither a response nor an input; otherwise empty."""
    objective, name = problem.objective, name_of(problem.objective)
    is_input = isinstance(objective, LinearCost) and objective.text in objective.slopes
    if objective is NO_COST or isinstance(objective, Metamodel) or is_input:
        return ""
    taken = [*problem.space.inputs, *(model.response for model in problem.models)]
    return "objective" if name in taken else name


def objective_column(problem: Problem) -> str:
    """The name of the objective's column in a table of settings."""
    return cost_column(problem) or name_of(problem.objective)


def models_of(objective: Any, limits: Sequence[ModelLimit]) -> list[Metamodel]:
    used = [objective, *(limit.model for limit in limits)]
    return list(dict.fromkeys(each for each in used if isinstance(each, Metamodel)))


def shared_region(models: Sequence[Metamodel]) -> Region:
    """The region of all the models' inputs, each over the intersection of its fitted ranges."""
    names = list(dict.fromkeys(name for model in models for name in model.inputs))
    places = [_places(name, models) for name in names]
    low, high, levels = zip(*map(_shared_range, names, places), strict=True)
    firsts = [each[0] for each in places]
    region = Region(
        names,
        np.array(low),
        np.array(high),
        list(levels),
        is_integer=np.array([region.is_integer[i] for region, i in firsts]),
        shift=np.array([region.shift[i] for region, i in firsts]),
        log_spaced=np.array([region.log_spaced[i] for region, i in firsts]),
        logs=np.zeros(len(names), bool),
        inactive=_shared_inactive(models),
    )
    return region.constrained(listed([t for m in models for t in m.coded.region.constraints]))


def _shared_inactive(models: Sequence[Metamodel]) -> list[Inactive]:
    """An input is inactive only where it is so for every model that has it."""
    rules = {rule.input: rule for model in models for rule in model.coded.region.inactive}
    return [
        rule
        for name, rule in rules.items()
        if all(rule in region.inactive for region, _ in _places(name, models))
    ]


def _places(name: str, models: Sequence[Metamodel]) -> list[tuple[Region, int]]:
    """For each model that has this input, its region and the input's index there."""
    return [
        (model.coded.region, model.inputs.index(name)) for model in models if name in model.inputs
    ]


def _shared_range(name: str, owners: list[tuple[Region, int]]) -> tuple[float, float, Any]:
    each_own = [region.levels[i] or [] for region, i in owners]
    levels = [level for level in each_own[0] if all(level in each for each in each_own)]
    low = 0.0 if any(each_own) else max(region.low[i] for region, i in owners)
    high = len(levels) - 1.0 if any(each_own) else min(region.high[i] for region, i in owners)
    if low > high:
        raise MetalibError(f"the models were fitted at no common value of {name!r}")
    return low, high, levels or None


@dataclass(frozen=True)
class Goal:
    objective: Wanted | None  # a response's name, or a function of the inputs
    sign: int  # -1 turns a maximum into a minimum
    limits: list[Limit]
    statistics: dict[str, Statistic]  # by name, where a quantile or a probability is meant

    @classmethod
    def of(cls, minimize: Any, maximize: Any, subject_to: Any, space: Region) -> "Goal":
        wanted, sign = wanted_of(minimize, maximize)
        triples = triples_of(subject_to, Subject, "('wait', '<=', 10)")
        limits = [Limit(_name(subject), side, value) for subject, side, value in triples]
        subjects = [wanted, *(subject for subject, _, _ in triples)]
        statistics = {each.name: each for each in map(_statistic, subjects) if each}
        if wanted is None and not limits:
            raise MetalibError("say what to minimize= or maximize=, or give limits in subject_to=")
        if isinstance(wanted, Metamodel | Statistic):
            wanted = _name(wanted)
        elif isinstance(wanted, str):
            wanted = _linear_cost(wanted, space) or wanted
        elif not (wanted is None or callable(wanted)):
            raise MetalibError(
                "the objective must be a response's name or a function of inputs, not "
                f"{wanted!r:.60}"
            )
        return cls(wanted, sign, limits, statistics)

    @property
    def responses(self) -> list[str]:
        """The names of the responses and statistics that need a metamodel."""
        names = [self.objective, *(limit.response for limit in self.limits)]
        return list(dict.fromkeys(name for name in names if isinstance(name, str)))

    def source(self, name: str) -> str:
        """The simulation's response from which the named response or statistic is computed."""
        return self.statistics[name].response if name in self.statistics else name

    def problem(self, models: Mapping[str, Metamodel], space: Region) -> Problem:
        wanted = self.objective
        objective = models[wanted] if isinstance(wanted, str) else wanted or NO_COST
        limits = [limit.on(models[limit.response]) for limit in self.limits]
        return Problem(objective, self.sign, limits, space)


def _statistic(subject: Any) -> Statistic | None:
    """The quantile or probability that the subject is, or that it predicts; None for a mean."""
    if isinstance(subject, Metamodel):
        return subject.coded.statistic
    return subject if isinstance(subject, Statistic) else None


def _name(subject: Subject) -> str:
    if isinstance(subject, Metamodel):
        return subject.response
    return subject if isinstance(subject, str) else subject.name


def wanted_of(minimize: Any, maximize: Any) -> tuple[Any, int]:
    """The objective and its sign."""
    if minimize is not None and maximize is not None:
        raise MetalibError("give minimize= or maximize=, not both")
    return (minimize, 1) if maximize is None else (maximize, -1)


def _linear_cost(text: str, space: Region) -> LinearCost | None:
    """The text parsed as a linear function of the inputs, or None if it must name a response."""
    try:
        cost = LinearCost.of(text, space.inputs, space.numeric)
    except MetalibError:
        if "*" in text and any(name in text for name in space.inputs):
            raise
        return None
    return cost if cost.slopes else None
