"""Alternatives to a chosen setting, with the metamodels' predictions for each."""

import numpy as np
import pandas as pd

from metalib.core.region import Region
from metalib.decisions.problem import Problem, cost_column, evaluate
from metalib.decisions.search import ROUND_STEPS, around, every_point, neighbours
from metalib.decisions.thompson import near_failed_runs
from metalib.experiment.columns import beside

RUNNER_UP, CHEAPER, ONE_STEP = "runner-up", "cheaper", "one step"

_RUNNERS_UP = 3
_PROBABILITIES = 0.75, 0.5, 0.1  # the cheapest setting with each such probability is listed
_APART = 0.1  # runners-up differ by this fraction of a continuous input's range
# Candidates for each step size; step sizes as fractions of the ranges.
_POOL, _SPREADS = 400, (0.01, 0.04, 0.15)


def alternatives_to(problem: Problem, best: np.ndarray, confidence: float) -> pd.DataFrame:
    """A table of runners-up, cheaper but riskier settings, and settings one step from `best`.

    The columns are `kind`, the inputs, the objective, the responses and, if there are limits, the
    `probability` that all of them hold.
    """
    space = problem.space
    best, x = space.effective(best), space.effective(_pool(space, best))
    x = x[(x != best).any(axis=1) & ~near_failed_runs(problem, x)]
    costs = problem.costs(x)
    order = np.argsort(costs, kind="stable")
    x, costs = x[order], costs[order]
    probability = problem.joint_probability(x)
    is_cheaper = (costs < problem.costs(best[None])) & bool(problem.limits)

    runners_up = _apart(space, best, x[(probability >= confidence) & ~is_cheaper])
    cheapest = [np.flatnonzero(is_cheaper & (probability >= each))[:1] for each in _PROBABILITIES]
    cheaper = x[list(dict.fromkeys(np.concatenate(cheapest).tolist()))]
    varied = np.flatnonzero(space.high > space.low).tolist()
    steps = space.effective(np.vstack([neighbours(space, best, i) for i in varied]))
    steps = steps[(steps != best).any(axis=1)]
    steps = steps[np.sort(np.unique(steps, axis=0, return_index=True)[1])]
    kinds = np.repeat([RUNNER_UP, CHEAPER, ONE_STEP], list(map(len, (runners_up, cheaper, steps))))
    x = np.vstack([runners_up, cheaper, steps])
    table = predictions(problem, x)
    if problem.limits:
        table = beside(table, probability=problem.joint_probability(x))
    table = beside(table, kind=kinds)
    return table[["kind", *table.columns[:-1]]]


def predictions(problem: Problem, x: np.ndarray) -> pd.DataFrame:
    """A table of the settings `x`, with the objective and each predicted response."""
    points = problem.space.settings(x)
    columns = {model.response: model.predict(points, "allow") for model in problem.models}
    if name := cost_column(problem):
        columns = {name: evaluate(problem.objective, points)} | columns
    return beside(points, **columns)


def _pool(space: Region, best: np.ndarray) -> np.ndarray:
    """Candidate settings: all of them if they are few, or else a sample mostly near `best`."""
    if (every := every_point(space, len(_SPREADS) * _POOL)) is not None:
        return every
    rng = np.random.default_rng(0)
    near = [around(space, best[None], _POOL, spread, rng) for spread in _SPREADS]
    x = np.vstack([*near, space.everywhere(_POOL // 2)])
    return np.unique(space.rounded(x, ROUND_STEPS), axis=0)


def _apart(space: Region, best: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The first few points that differ by a step or more from the best, and from each other."""
    widths = space.high - space.low
    is_coarse = space.polytope.is_discrete & (widths * _APART <= 1) | ~space.numeric
    steps = np.where(is_coarse, 0, _APART * widths)
    chosen = [best]
    for _ in range(_RUNNERS_UP):
        x = x[(np.abs(x - chosen[-1]) > steps).any(axis=1)]
        chosen += list(x[:1])
    return np.array(chosen)[1:]
