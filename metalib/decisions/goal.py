"""The objective and the limits of `decide`, by name, before any metamodel has been fitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from metalib.core.metamodel import Metamodel
from metalib.core.region import Region
from metalib.core.statistic import Statistic
from metalib.decisions.problem import NO_COST, Limit, LinearCost, Problem, triples_of
from metalib.errors import MetalibError

Wanted = str | Callable[..., float]
Subject = str | Statistic | Metamodel  # of a limit, or as the objective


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
