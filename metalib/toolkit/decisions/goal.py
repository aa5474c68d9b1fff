"""What is to be optimised: an objective, limits on responses, and the settings to choose from."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from metalib.constraints import Texts, check_one_reading, listed, parse_expression
from metalib.core import (
    Declaration,
    Domain,
    Metamodel,
    Point,
    Region,
    Statistic,
    beside,
    finite,
    need_noise,
)
from metalib.errors import MetalibError, check_known
from metalib.text import as_typed, describe, is_round
from metalib.toolkit.decisions.search import around, for_search
from metalib.toolkit.gp import Posterior
from metalib.toolkit.settings import allowed, intersection, leaving_free, rounded, undeclared
from metalib.toolkit.verdict import near_failure

SIGNS = {"<=": 1, "<": 1, ">=": -1, ">": -1}
Subject = str | Statistic | Metamodel  # of a limit, or as the objective
Objective = Subject | Callable[..., float]
Limits = Sequence[tuple[Subject, str, float]] | None

_LEAST_PROBABILITY = 1e-11  # the floor of a probability that is used as a divisor
_INFEASIBLE = 1e100  # a penalty above any real cost
_SCALE_POINTS = 64  # at which the spread of the costs is found
_ROUNDINGS = 200  # settings beside the best one that are rounded and tried
_TIE = 1e-11  # a relative penalty, just enough to prefer the safer of two equal costs


@dataclass(frozen=True, eq=False)
class Limit:
    """A bound on the true mean of a response, or on a statistic of it."""

    subject: Subject
    sign: int  # 1 for an upper bound, -1 for a lower one
    value: float
    is_strict: bool = False

    @classmethod
    def of(cls, given: object) -> "Limit":
        match given:
            case [
                str() | Statistic() | Metamodel() as subject,
                str(relation),
                numbers.Real() as value,
            ] if relation in SIGNS and math.isfinite(value):
                return cls(subject, SIGNS[relation], float(value), "=" not in relation)
        raise MetalibError(
            "subject_to must be a list of limits such as (wait, '<=', 10), where wait is a "
            f"metamodel or, for decide, a response's name; not of {given!r:.80}"
        )

    @property
    def response(self) -> str:
        return name_of(self.subject)

    @property
    def model(self) -> Metamodel:
        if not isinstance(self.subject, Metamodel):
            raise MetalibError(f"subject_to must limit metamodels here, and not {self.subject!r}")
        return self.subject

    def __str__(self) -> str:
        return (
            f"{self.response} {'<' if self.sign > 0 else '>'}{'=' * (not self.is_strict)} "
            f"{as_typed(self.value)}"
        )

    def admits(self, value: float) -> bool:
        excess = self.sign * (value - self.value)
        return bool(excess < 0 if self.is_strict else excess <= 0)

    @cached_property
    def threshold(self) -> float:
        """The value with which predictions are compared.

        A prediction of a whole number is right if it rounds to that number. So the limit on one
        lies halfway between the last whole number that meets it and the first that does not.
        """
        coded = self.model.coded
        if coded.runs is None:
            return self.value
        is_exact = not coded.runs.variance.any() and not is_noisy(self.model)
        is_whole = (
            is_exact
            and not (coded.runs.mean % 1).any()
            and not np.isinf(allowed(coded.region).polytope.counts).any()
        )
        if not (is_whole or (coded.support.is_integer and not coded.predicts_runs)):
            return self.value
        bound = self.sign * self.value
        return self.sign * ((math.ceil(bound) - 1 if self.is_strict else math.floor(bound)) + 1 / 2)

    @cached_property
    def scale(self) -> float:
        """The size of the response's variation, by which violations of different limits compare."""
        runs = self.model.coded.runs
        return float((runs and np.ptp(runs.mean)) or abs(self.value) or 1)

    def excess(self, points: pd.DataFrame) -> np.ndarray:
        """The amount by which the prediction violates the limit; negative if it satisfies it."""
        return self.sign * (self.model.predict(points, "allow") - self.threshold)

    def probability(self, points: pd.DataFrame) -> np.ndarray:
        """The probability that the true mean satisfies the limit, at each point."""
        value = self.threshold if self.sign > 0 else np.nextafter(self.threshold, -np.inf)
        x = self.model.coded.region.encode(points)
        need_noise(self.model)
        below = self.model.coded.cdf(x, np.array([value]))[:, 0]
        return np.nan_to_num(below if self.sign > 0 else 1 - below)


@dataclass(frozen=True, eq=False)
class LinearCost:
    """A linear function of the inputs, such as "40*nurses + 70*doctors"."""

    text: str
    slopes: dict[str, float]
    constant: float

    @classmethod
    def of(cls, text: str, region: Region) -> "LinearCost":
        check_one_reading(text, region.inputs)
        *slopes, constant = parse_expression(text, *region.terms).tolist()
        used = {name: slope for name, slope in zip(region.inputs, slopes, strict=True) if slope}
        return cls(text, used, constant)

    def __call__(self, /, **point: Any) -> Any:
        return self.constant + sum(slope * point[name] for name, slope in self.slopes.items())


NO_COST = LinearCost("", {}, 0.0)  # all costs tie, so the safest setting is chosen


def name_of(objective: Objective) -> str:
    """The name of a response, a statistic, a single input or a function; or else "cost"."""
    match objective:
        case str():
            return objective
        case Statistic():
            return objective.name
        case Metamodel():
            return objective.response
        case LinearCost():
            return objective.text if objective.text in objective.slopes else "cost"
    name = getattr(objective, "__name__", "")
    return name if name.isidentifier() else "cost"


@dataclass(frozen=True, eq=False)
class Goal:
    """An objective and limits, as `decide`, `optimize`, `tradeoff` and `report` take them."""

    objective: Objective
    sign: int  # -1 turns a maximum into a minimum
    limits: list[Limit]
    traded: Metamodel | None = field(default=None, kw_only=True)  # against the objective

    @classmethod
    def of(cls, minimize: Objective | None, maximize: Objective | None, limits: Limits) -> "Goal":
        if minimize is not None and maximize is not None:
            raise MetalibError("give minimize= or maximize=, not both")
        objective, sign = (minimize, 1) if maximize is None else (maximize, -1)
        if objective is None and not limits:
            raise MetalibError("say what to minimize= or maximize=, or give limits in subject_to=")
        if not (isinstance(objective, Subject | None) or callable(objective)):
            raise MetalibError(
                "the objective must be a response's name, a metamodel or a function of the inputs, "
                f"not {objective!r:.60}"
            )
        given = [limits] if isinstance(limits, str) else limits or []
        return Goal(NO_COST if objective is None else objective, sign, list(map(Limit.of, given)))

    @property
    def subjects(self) -> list[Subject]:
        """What the objective and the limits need predictions of."""
        used = [self.objective, self.traded, *(limit.subject for limit in self.limits)]
        return list(dict.fromkeys(each for each in used if isinstance(each, Subject)))

    @property
    def models(self) -> list[Metamodel]:
        return [each for each in self.subjects if isinstance(each, Metamodel)]

    def by(self, models: Mapping[str, Metamodel]) -> "Goal":
        """The goal with these models in place of the subjects that have their names."""
        own: dict[Any, Metamodel] = {
            s: models[n] for s in self.subjects if (n := name_of(s)) in models
        }
        limits = [
            replace(each, subject=own.get(each.subject, each.subject)) for each in self.limits
        ]
        objective = self.objective
        return Goal(
            own.get(objective, objective) if isinstance(objective, Subject) else objective,
            self.sign,
            limits,
        )

    def over(self, space: Region) -> "Problem":
        """The problem of searching `space`. An objective that is still text is a sum of inputs."""
        objective = self.objective
        if isinstance(objective, str):
            objective = LinearCost.of(objective, space)
        return Problem(objective, self.sign, self.limits, for_search(space), traded=self.traded)

    def over_fitted(
        self, fixed: Point | None, constraints: Texts, integer: Texts = None
    ) -> "Problem":
        """The problem of searching the region in which all the models were fitted."""
        models = self.models + [limit.model for limit in self.limits]
        if not models or isinstance(self.objective, Statistic):
            raise MetalibError(
                "the objective must be a metamodel, or a function with limits in subject_to="
            )
        region = shared_region(models)
        if integer is not None:
            region = _with_integers(
                region, [integer] if isinstance(integer, str) else list(integer)
            )
        return self.over(allowed(leaving_free(region.constrained(constraints), fixed)))


@dataclass(frozen=True, eq=False)
class Problem(Goal):
    """A goal of metamodels, and a search space. Methods take points as `space` encodes them."""

    space: Region

    @property
    def cost_column(self) -> str:
        """The name of an objective that is neither a response nor an input; otherwise empty."""
        objective, name = self.objective, name_of(self.objective)
        is_input = isinstance(objective, LinearCost) and objective.text in objective.slopes
        if objective is NO_COST or isinstance(objective, Metamodel) or is_input:
            return ""
        return "objective" if name in [*self.space.inputs, *map(name_of, self.models)] else name

    @property
    def objective_column(self) -> str:
        """The name of the objective's column in a table of settings."""
        return self.cost_column or name_of(self.objective)

    def values(self, x: np.ndarray) -> np.ndarray:
        """The objective at each point."""
        objective: Any = self.objective
        points = self.space.settings(x)
        if isinstance(objective, Metamodel):
            return objective.predict(points, "allow")
        if isinstance(objective, LinearCost):
            return np.zeros(len(points)) + np.asarray(objective(**points), float)
        return _call(objective, points.assign(**self.space.declared.fixed))

    def costs(self, x: np.ndarray) -> np.ndarray:
        """The objective at each point, negated if it is to be maximised."""
        return np.nan_to_num(self.sign * self.values(x), nan=np.inf)

    def predictions(self, x: np.ndarray) -> pd.DataFrame:
        """A table of the settings, with the objective and each predicted response."""
        points = self.space.settings(x)
        columns = {self.cost_column: self.values(x)} if self.cost_column else {}
        columns |= {model.response: model.predict(points, "allow") for model in self.models}
        return beside(points, **columns)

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
            opposite = [
                each.model is limit.model and each.sign != limit.sign for each in self.limits[:i]
            ]
            if any(opposite):
                other = np.maximum(probabilities[opposite.index(True)], _LEAST_PROBABILITY)
                probabilities[i] = np.clip(1 - (1 - probabilities[i]) / other, 0, 1)
        return probabilities

    def joint_probability(self, x: np.ndarray) -> np.ndarray:
        """The probability that all the limits hold, at each point."""
        return self.probabilities(x).prod(axis=0)

    def penalised_costs(self, x: np.ndarray, probability: np.ndarray, needed: float) -> np.ndarray:
        """The costs in units of their spread, with a penalty where `probability` < `needed`.

        The penalty falls as the probability rises and as the predicted violation of the limits
        shrinks, so it guides a search even where the probability is zero.
        """
        origin, spread = self._cost_scale
        costs = (self.costs(x) - origin) / (spread or 1)
        penalty = _INFEASIBLE * (2 - probability + np.log1p(self.violation(x)))
        safer_first = costs + (_TIE if spread else 1) * (1 - probability)
        return np.where(probability >= needed, safer_first, penalty)

    @cached_property
    def _cost_scale(self) -> tuple[float, float]:
        """The least cost in a sample of the space, and the usual distance of the others from it."""
        costs = np.unique(finite(self.costs(self.space.sample(_SCALE_POINTS))))
        return float(costs[0]), float(np.median(costs) - costs[0])

    def rounded(self, x: np.ndarray, steps: int, confidence: float) -> np.ndarray:
        """The best round setting beside `x` at which the limits hold; `x` if there is none."""
        space, rng = self.space, np.random.default_rng(0)
        is_moved = ~space.polytope.is_discrete & (space.low < x) & (x < space.high)
        near = np.where(is_moved, around(space, x[None], _ROUNDINGS, 1 / steps, rng), x)
        near = rounded(space, np.vstack([x, near]), steps)
        near = near[space.polytope.holds(near) & (self.joint_probability(near) >= confidence)]
        if not len(near):
            return x
        return near[np.lexsort([self.costs(near), ~is_round(near).all(axis=1)])[0]]

    def violation(self, x: np.ndarray) -> np.ndarray:
        """The sum of the predicted violations of the limits, each relative to its own scale."""
        points = self.space.decode(x)
        total = np.zeros(len(x))
        for limit in self.limits:
            total += np.maximum(finite(limit.excess(points)), 0) / limit.scale
        return total

    def encoded(self, model: Metamodel, x: np.ndarray) -> np.ndarray:
        """The points as that model encodes them."""
        return model.coded.region.encode(self.space.decode(x))

    def near_failed_runs(self, x: np.ndarray) -> np.ndarray:
        """Whether each point is near a design point at which every run failed."""
        is_risky = np.zeros(len(x), bool)
        for model in self.models:
            runs = model.coded.runs
            if runs is not None and runs.failed_x is not None:
                is_risky |= near_failure(
                    model.coded.region, runs.failed_x, runs.x, self.encoded(model, x)
                )
        return is_risky

    def on_boundary(self, x: np.ndarray) -> list[str]:
        """The inputs that apply at one point, and are at an end of their range."""
        space = self.space
        names = space.names(space.varies & space.numeric & ((x == space.low) | (x == space.high)))
        return [name for name in names if name not in space.inactive_at(space.point(x))]


def is_noisy(model: Metamodel) -> bool:
    posterior = model.coded.mean_posterior
    return posterior.noisy if isinstance(posterior, Posterior) else True


def _with_integers(region: Region, names: list[str]) -> Region:
    """The region in which these inputs, and no others, take every whole number of their range."""
    check_known("input", names, region.inputs)
    is_integer = np.isin(region.inputs, names) & region.numeric
    low = np.where(is_integer, np.ceil(region.low), region.low)
    high = np.where(is_integer, np.floor(region.high), region.high)
    for name in region.names(low > high):
        raise MetalibError(f"the fitted range of {name!r} holds no whole number")
    whole = [name for name, own in region.declared.domains.items() if getattr(own, "step", 0) == 1]
    return replace(undeclared(region, whole), low=low, high=high, is_integer=is_integer)


def _call(objective: Callable[..., float], points: pd.DataFrame) -> np.ndarray:
    """The user's function at each point. It gets the inputs that it has arguments for."""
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


def shared_region(models: Sequence[Metamodel]) -> Region:
    """The region of all the models' inputs, each over the intersection of its fitted ranges."""
    regions = [model.coded.region for model in models]
    names = list(dict.fromkeys(name for region in regions for name in region.inputs))
    owners = {
        name: [(r, r.inputs.index(name)) for r in regions if name in r.inputs] for name in names
    }
    low, high, levels = zip(*map(_shared_range, names, owners.values()), strict=True)
    firsts: dict[str, Any] = {
        name: np.array([getattr(region, name)[i] for (region, i), *_ in owners.values()])
        for name in ("is_integer", "shift", "log_spaced")
    }
    # An input is inactive only where it is so for every model that has it.
    rules = {rule.input: rule for region in regions for rule in region.inactive}
    inactive = [
        rule for name, rule in rules.items() if all(rule in r.inactive for r, _ in owners[name])
    ]
    logs = np.zeros(len(names), bool)
    region = Region(
        names, np.array(low), np.array(high), list(levels), **firsts, logs=logs, inactive=inactive
    )
    declared = _shared_declaration([each.declared for each in regions], names)
    region = replace(region, declared=declared, constraints=declared.constraints)
    found = [
        text for each in regions for text in each.constraints if text not in declared.constraints
    ]
    return region.with_ties(listed(found)).constrained(None)


def _shared_declaration(each: list[Declaration], names: list[str]) -> Declaration:
    """The values that all the declarations allow, also of an input that some of them hold."""
    domains: dict[str, Domain] = {}
    for own in each:
        held: dict[str, Domain] = {name: [value] for name, value in own.fixed.items()}
        for name, domain in (own.domains | held).items():
            domains[name] = intersection(domains.get(name, domain), domain)
            if not domains[name]:
                raise MetalibError(f"the models were fitted at no common value of {name!r}")
    fixed = {name: value for own in each for name, value in own.fixed.items() if name not in names}
    domains = {name: domain for name, domain in domains.items() if name in names}
    return Declaration(domains, fixed, listed([text for own in each for text in own.constraints]))


def _shared_range(name: str, owners: list[tuple[Region, int]]) -> tuple[float, float, Any]:
    each_own = [region.levels[i] or [] for region, i in owners]
    levels = [level for level in each_own[0] if all(level in each for each in each_own)]
    low = 0.0 if any(each_own) else max(region.low[i] for region, i in owners)
    high = len(levels) - 1.0 if any(each_own) else min(region.high[i] for region, i in owners)
    if low > high:
        raise MetalibError(f"the models were fitted at no common value of {name!r}")
    return low, high, levels or None
