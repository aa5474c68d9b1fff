"""The setting that a report leads with: that of `decide`, or the best by the metamodels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from metalib.constraints import Texts
from metalib.core import Experiment, Metamodel, source_of
from metalib.errors import MetalibError, check_probability, no_such
from metalib.toolkit.decisions import (
    NO_COST,
    Decision,
    Given,
    Infeasible,
    Objective,
    Optimum,
    Problem,
    alternatives_to,
    best_of,
    candidates,
    evaluate,
    plausible_bests,
    problem_of,
    shared_out,
    shared_region,
    wanted_of,
)
from metalib.toolkit.verdict import going_on

Wanted = Objective | str

STEPS = 1000  # that an input's range holds at least, when a setting is rounded

_NEXT_POINTS = 6  # beside the answer itself


@dataclass(frozen=True, eq=False)
class Answer:
    """It has a `decision`, a `best` setting or else an `obstacle`."""

    problem: Problem
    confidence: float
    decision: Decision | None = None
    best: Optimum | None = None
    obstacle: str = ""

    @classmethod
    def of(cls, decision: Decision) -> "Answer":
        return cls(decision.basis.problem, decision.confidence, decision)

    @cached_property
    def x(self) -> np.ndarray:
        """The encoded setting, without the digits that nobody could use; or else the middle."""
        space = self.problem.space
        if self.decision is not None:
            return space.encode(self.decision.point)[0]
        if self.best is None:
            return space.rounded(space.middle()[None], STEPS)[0]
        # The nearest round setting may lie on the wrong side of a limit.
        x = space.encode(self.best.point)
        steps = np.diag((space.high - space.low) * ~space.polytope.is_discrete / STEPS)
        near = np.clip(np.vstack([x, x + steps, x - steps]), space.low, space.high)
        near = space.rounded(near, STEPS)
        is_safe = self.problem.joint_probability(near) >= self.confidence
        return np.vstack([near[is_safe & ~space.is_outside(near)], x])[0]

    @property
    def point(self) -> dict[str, Any]:
        return self.problem.space.point(self.x)

    @property
    def value(self) -> float:
        return float(evaluate(self.problem.objective, self.problem.space.settings(self.x[None]))[0])

    @cached_property
    def alternatives(self) -> pd.DataFrame:
        if self.decision is not None:
            return self.decision.alternatives
        return alternatives_to(self.problem, self.x, self.confidence)

    def next_runs(self, runs: Experiment, budget: int) -> pd.DataFrame:
        """Half are at the setting, and the others at settings that may truly be the best."""
        problem, rng = self.problem, np.random.default_rng(0)
        x = candidates(problem.space, problem.space, self.x, rng)
        rivals = rng.permutation(plausible_bests(problem, x, rng))[:_NEXT_POINTS]
        own = np.tile(self.x, (len(rivals) * (not self.obstacle), 1))
        x, counts = shared_out(np.vstack([own, rivals]), budget)
        return going_on(runs, problem.space.settings(x), counts)


def find_answer(
    models: Sequence[Metamodel],
    minimize: Wanted | None,
    maximize: Wanted | None,
    subject_to: Given | None,
    fixed: Mapping[str, Any] | None,
    confidence: float,
    constraints: Texts = None,
) -> Answer | None:
    """None if nothing was asked."""
    wanted, sign = wanted_of(minimize, maximize)
    if wanted is None and not subject_to:
        if fixed or constraints:
            raise MetalibError("inputs are held for a best setting, but none was asked for")
        return None
    check_probability("confidence", confidence)
    problem = problem_of(_objective(wanted, models), sign < 0, subject_to, fixed, constraints)
    for model in problem.models:
        if model not in models:
            raise MetalibError(f"the report must show each model that it uses; add {model!r}")
    asked = Answer(problem, confidence)
    try:
        return replace(asked, best=best_of(problem, confidence, seed=0))
    except Infeasible as error:
        return replace(asked, obstacle=str(error))


def _objective(wanted: Wanted | None, models: Sequence[Metamodel]) -> Wanted:
    if not isinstance(wanted, str):
        return NO_COST if wanted is None else wanted
    responses = {source_of(model): model for model in models}
    responses |= {model.response: model for model in models}
    inputs = shared_region(models).inputs
    if wanted not in responses and not any(name in wanted for name in inputs):
        raise MetalibError(no_such("response or numeric input", wanted, [*responses, *inputs]))
    return responses.get(wanted, wanted)
