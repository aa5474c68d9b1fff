"""A chosen setting, and the sentences that describe it to a reader who has had no statistics."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from metalib.constraints import Texts
from metalib.core import Experiment, Metamodel, Point, source_of
from metalib.errors import MetalibError, check_probability, no_such
from metalib.text import NO_LABELS, Labels, as_typed, capitalised, describe, in_words, shown, span
from metalib.toolkit.decisions.alternatives import alternatives_to
from metalib.toolkit.decisions.confirmation import is_shown
from metalib.toolkit.decisions.goal import NO_COST, Goal, Limit, Problem, is_noisy, shared_region
from metalib.toolkit.decisions.optimization import Infeasible, Optimum, best_of
from metalib.toolkit.decisions.search import candidates, neighbours
from metalib.toolkit.decisions.stages import Test
from metalib.toolkit.decisions.thompson import plausible_bests, shared_out
from metalib.toolkit.settings import rounded
from metalib.toolkit.verdict import Judgement, going_on

STEPS = 1000  # that an input's range holds at least, when a setting is rounded
_RELATIONS = {
    (1, False): "at most",
    (1, True): "less than",
    (-1, False): "at least",
    (-1, True): "more than",
}
_NEAR_ZERO = 0.01  # of a range; a smaller value is located only roughly on a linear scale
_NEXT_POINTS = 6  # beside the answer itself
_DIGITS = 3  # the fewest significant digits shown of an estimate


@dataclass(frozen=True, eq=False)
class Answer:
    """A setting that `decide` has tested or that is `best` by the metamodels; or an `obstacle`."""

    problem: Problem
    confidence: float
    x: np.ndarray  # the encoded setting; the middle, if there is an obstacle
    test: Test | None = None
    best: Optimum | None = None
    obstacle: str = ""

    @classmethod
    def predicted(
        cls,
        goal: Goal,
        models: Sequence[Metamodel],
        fixed: Point | None,
        confidence: float,
        constraints: Texts = None,
    ) -> "Answer":
        """The best setting by these models, without the digits that nobody could use."""
        check_probability("confidence", confidence)
        for model in set(goal.models) - set(models):
            raise MetalibError(f"the report must show each model that it uses; add {model!r}")
        named = {source_of(each): each for each in models} | {
            each.response: each for each in models
        }
        goal, inputs = goal.by(named), shared_region(models).inputs
        if isinstance(text := goal.objective, str) and not any(name in text for name in inputs):
            raise MetalibError(no_such("response or numeric input", text, [*named, *inputs]))
        problem = goal.over_fitted(fixed, constraints)
        space = problem.space
        try:
            best = best_of(problem, confidence, seed=0)
        except Infeasible as error:
            middle = rounded(space, space.middle()[None], STEPS)[0]
            return cls(problem, confidence, middle, obstacle=str(error))
        x = problem.rounded(space.encode(best.point)[0], STEPS, confidence)
        return cls(problem, confidence, x, best=best)

    @property
    def point(self) -> dict[str, Any]:
        return self.problem.space.point(self.x)

    @property
    def value(self) -> float:
        return self.problem.values(self.x[None]).item()

    @cached_property
    def alternatives(self) -> pd.DataFrame:
        return alternatives_to(self.problem, self.x, self.confidence)

    def next_runs(self, runs: Experiment, budget: int) -> pd.DataFrame:
        """Half are at the setting, and the others at settings that may truly be the best."""
        space, rng = self.problem.space, np.random.default_rng(0)
        bests = plausible_bests(self.problem, candidates(space, space, self.x, rng), rng)
        rivals = rng.permutation(bests)[:_NEXT_POINTS]
        own = np.tile(self.x, (0 if self.obstacle else len(rivals), 1))
        x, counts = shared_out(np.vstack([own, rivals]), budget)
        return going_on(runs, space.settings(x), counts)

    def most_effective(self, model: Metamodel) -> str:
        """The input in which one step from the setting changes this response most, or ""."""
        space = self.problem.space
        if self.obstacle or not set(model.inputs) <= set(space.inputs):
            return ""
        here = model.predict(self.point, "allow")
        effects = {}
        for name in model.inputs:
            i = space.inputs.index(name)
            if space.varies[i] and len(x := neighbours(space, self.x, i)):
                effects[name] = np.abs(model.predict(space.decode(x), "allow") - here).max()
        return max(effects, key=lambda name: effects[name], default="")

    def objective_label(self, labels: Labels) -> str:
        """The objective's label. A function's name gets spaces in place of underscores."""
        name = self.problem.objective_column
        return labels.get(name, name.replace("_", " ") if self.problem.cost_column else name)

    def summary(self) -> list[str]:
        """What a `Decision` prints."""
        return [self.headline(NO_LABELS), *self._tested(NO_LABELS)]

    def headline(self, labels: Labels) -> str:
        if self.obstacle:
            return f"{capitalised(self.obstacle)}."
        if self.test is None:
            start = f"{capitalised(self._aim(labels))} is"
        elif self.test.passed:
            start = "Confirmed:" if self.problem.limits else "Best setting found:"
        else:
            start = "Not confirmed. The best guess:"
        space, point = self.problem.space, self.point
        active = [name for name in point if name not in space.inactive_at(point)]
        chosen = {name: point[name] for name in active if name in space.names(space.varies)}
        given = {name: point[name] for name in active if name not in chosen} | space.declared.fixed
        text = f"{start} {describe(chosen, labels)}"
        text += f", given {describe(given, labels)}." if given else "."
        if self.problem.cost_column:
            text += f" {capitalised(self.objective_label(labels))}: {as_typed(self.value)}."
        return text + "".join(f" But {note}." for note in getattr(self.best, "notes", []))

    def _aim(self, labels: Labels) -> str:
        problem = self.problem
        kept = " and ".join(
            f"{labels[each.response]} {'under' if each.sign > 0 else 'over'} {as_typed(each.value)}"
            for each in problem.limits
        )
        if problem.objective is NO_COST:
            return f"the safest setting to keep {kept}"
        best = f"the {'lowest' if problem.sign > 0 else 'highest'} {self.objective_label(labels)}"
        return f"the setting with {best}{f' that keeps {kept}' * bool(kept)}"

    def evidence(
        self, judgements: Sequence[Judgement], labels: Labels, has_plan: bool = True
    ) -> Iterator[str]:
        """The fresh runs if there are any, and otherwise the probability that each limit holds."""
        problem = self.problem
        if self.obstacle:
            return
        if self.test:
            yield f"We looked for {self._aim(labels)}."
            yield from self._tested(labels)
        else:
            yield from (self._predicted(model, labels) for model in problem.models)
            yield from _cautions(
                [each for each in judgements if each.model in problem.models], labels
            )
            plan = "; next_runs.csv lists runs that would" * has_plan
            yield (
                f"These are predictions, with 95% intervals. No fresh runs have tested them{plan}."
            )
        if problem.limits:
            is_of_means = average_or_value(each.model for each in problem.limits) == "average"
            of_many = "the average of many runs" if is_of_means else "many runs taken together"
            yield f"Each limit applies to {of_many}. Single runs may break it."
        if names := problem.on_boundary(self.x):
            ends = in_words([labels[name] for name in names])
            yield (
                f"This setting lies at an end of the range of {ends}; a better one may lie beyond."
            )

    def _predicted(self, model: Metamodel, labels: Labels) -> str:
        (mean,) = model.predict(self.point, "allow")
        parts = [shown(mean, least=_DIGITS)]
        if model.coded.knows_noise:
            low, high = model.interval(self.point, outside="allow").to_numpy()[0]
            if self.best and model is self.problem.objective:  # it allows for selection bias
                low, high = self.best.low, self.best.high
            parts = [_with_interval(mean, low, high)]
        for limit in self.problem.limits:
            if limit.model is model:
                (probability,) = limit.probability(pd.DataFrame([self.point]))
                parts.append(
                    f"the probability that it keeps {_named(limit)} is {percent(probability)}"
                )
        return f"{labels[model.response]}: {'; '.join(parts)}."

    def _tested(self, labels: Labels) -> Iterator[str]:
        """Each response's estimate from the fresh runs, each limit's result, and any remarks."""
        assert self.test
        estimates, models = self.test.estimates, self.problem.models
        yield (
            f"It was tested on {len(self.test.fresh):,} fresh runs, which played no part in "
            f"choosing it. Each interval below contains the long-run {average_or_value(models)} "
            f"with {100 * self.confidence:g}% confidence."
        )
        for model in models:
            outcomes = [
                _outcome(each, estimates) for each in self.problem.limits if each.model is model
            ]
            figures = _with_interval(*estimates.loc[model.response])
            yield f"{labels[model.response]}: {'; '.join([figures, *outcomes])}."
        yield from (f"{capitalised(remark)}." for remark in self._remarks())

    def _remarks(self) -> Iterator[str]:
        assert self.test
        models, fresh = self.problem.models, self.test.fresh
        if not self.test.passed and self.problem.violation(self.x[None]).any():
            yield "It is predicted to break a limit too; try wider ranges or looser limits"
        elif not self.test.passed:
            yield "More runs may confirm it, or a setting near it"
        if failed := int(fresh[list(map(source_of, models))].isna().any(axis=1).sum()):
            yield (
                f"{failed} of the {len(fresh)} fresh runs failed. The estimates leave them out, "
                "and the intervals count them as extreme runs"
            )
        space = self.problem.space
        is_small = (self.x > space.low) & (self.x < _NEAR_ZERO * space.high)
        is_coarse = (space.low >= 0) & ~space.log_spaced & (space.polytope.counts > STEPS)
        for name in space.names(is_small & is_coarse):
            yield (
                f"{name} is small beside its range, and so was located only roughly; a narrower "
                "range, or Range(..., log=True), may find a better value"
            )
        if not any(map(is_noisy, models)):
            yield (
                "the runs show no noise, so the model is taken as deterministic. If it is not "
                "meant to be, the likely cause is a fixed seed, which makes these results invalid"
            )

    def warnings(self) -> list[str]:
        """The remarks on the test, for a reader who does not see the headline."""
        remarks = list(self._remarks())
        if self.test and not self.test.passed:
            remarks[0] = (
                f"no setting was confirmed with {100 * self.confidence:g}% confidence; "
                f"{describe(self.point)} is the best guess. {remarks[0]}"
            )
        return remarks


def average_or_value(models: Iterable[Metamodel]) -> str:
    """The word "value" if any model predicts a quantile or a probability, or else "average"."""
    return "value" if any(model.coded.statistic for model in models) else "average"


def percent(probability: float) -> str:
    """Rounded down, and never quite sure."""
    whole = math.floor(100 * round(probability, 4))
    return "over 99%" if whole >= 99 else "under 1%" if whole < 1 else f"{whole}%"


def _with_interval(mean: float, low: float, high: float) -> str:
    return f"{shown(mean, high - low, _DIGITS)} ({span(low, high, _DIGITS)})"


def _named(limit: Limit) -> str:
    return f"the limit of {_RELATIONS[limit.sign, limit.is_strict]} {as_typed(limit.value)}"


def _outcome(limit: Limit, estimates: pd.DataFrame) -> str:
    if is_shown(limit, estimates):
        return f"it keeps {_named(limit)}"
    near_end = estimates.loc[limit.response, "low" if limit.sign > 0 else "high"]
    if not limit.admits(near_end) and not math.isnan(near_end):
        return f"it breaks {_named(limit)}"
    return f"these runs cannot tell whether it keeps {_named(limit)}"


def _cautions(judgements: Sequence[Judgement], labels: Labels) -> Iterator[str]:
    """A chosen model's probabilities allow for its error; a named family's take it as right."""
    for judged in judgements:
        name = labels[judged.model.response]
        if "not adequate" in (judged.status, judged.typical_status):
            yield f"Caution: the model of {name} is known to be off by more than its tolerance."
        elif judged.is_named and judged.status != "adequate":
            yield (
                f"This assumes that {name} has the shape that was named for it "
                f"({judged.model.name})."
            )
