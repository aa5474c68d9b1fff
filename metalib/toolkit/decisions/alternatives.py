"""Other settings than the best: runners-up, single steps, and the Pareto front of `tradeoff`."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from metalib.constraints import Texts
from metalib.core import Metamodel, Point, Region, beside
from metalib.errors import MetalibError, check_choice, check_probability, warn
from metalib.toolkit.decisions.goal import SIGNS, Goal, Limits, Objective, Problem
from metalib.toolkit.decisions.search import MOST_TRIED, candidates, neighbours, random_search
from metalib.toolkit.settings import to_unit

RUNNER_UP, CHEAPER, ONE_STEP = "runner-up", "cheaper", "one step"

_RUNNERS_UP = 3
_PROBABILITIES = 0.75, 0.5, 0.1  # the cheapest setting with each such probability is listed
_APART = 0.1  # runners-up differ by this fraction of a continuous input's range
_SPREADS = np.geomspace(0.01, 0.15, 8)  # of the candidates around the best, as fractions of a range
COLUMNS = "metalib columns"  # in a table's `attrs`: the names of its cost and its response

_BATCH = 600  # points that are tried at a time
_CHEAPEST = 0.02  # the fraction of the settings that shows the response at the least cost
_TURN = 0.02  # a move the other way by this fraction of the larger one makes the direction unclear
_MOST_ROWS = 40


def alternatives_to(problem: Problem, best: np.ndarray, confidence: float) -> pd.DataFrame:
    """A table of runners-up, cheaper but riskier settings, and settings one step from `best`.

    The columns are `kind`, the inputs, the objective, the responses and, if there are limits, the
    `probability` that all of them hold.
    """
    space = problem.space
    best = space.effective(best)
    x = space.effective(candidates(space, space, best, np.random.default_rng(0), _SPREADS))
    x = x[(x != best).any(axis=1) & ~problem.near_failed_runs(x)]
    costs = problem.costs(x)
    order = np.argsort(costs, kind="stable")
    x, costs = x[order], costs[order]
    probability = problem.joint_probability(x)
    is_cheaper = (costs < problem.costs(best[None])) & bool(problem.limits)

    runners_up = _apart(space, best, x[(probability >= confidence) & ~is_cheaper])
    cheapest = [np.flatnonzero(is_cheaper & (probability >= each))[:1] for each in _PROBABILITIES]
    cheaper = x[list(dict.fromkeys(np.concatenate(cheapest).tolist()))]
    varied = np.flatnonzero(space.varies).tolist()
    steps = space.effective(np.vstack([neighbours(space, best, i) for i in varied]))
    steps = steps[(steps != best).any(axis=1)]
    steps = steps[np.sort(np.unique(steps, axis=0, return_index=True)[1])]
    kinds = np.repeat([RUNNER_UP, CHEAPER, ONE_STEP], list(map(len, (runners_up, cheaper, steps))))
    x = np.vstack([runners_up, cheaper, steps])
    table = problem.predictions(x)
    if problem.limits:
        table = beside(table, probability=problem.joint_probability(x))
    table = beside(table, kind=kinds)
    return table[["kind", *table.columns[:-1]]]


def _apart(space: Region, best: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The first few points that differ by a step or more from the best, and from each other."""
    is_coarse = ((space.polytope.counts - 1) * _APART <= 1) | ~space.numeric
    steps = np.where(is_coarse, 0, _APART)
    chosen = [best]
    for _ in range(_RUNNERS_UP):
        x = x[(np.abs(to_unit(space, x) - to_unit(space, chosen[-1][None])) > steps).any(axis=1)]
        chosen += list(x[:1])
    return np.array(chosen)[1:]


def tradeoff(
    cost: Objective,
    model: Metamodel,
    *,
    relation: str | None = None,
    maximize: bool = False,
    fixed: Point | None = None,
    constraints: Texts = None,
    subject_to: Limits = None,
    confidence: float = 0.9,
) -> pd.DataFrame:
    """Find the Pareto front: the settings that no other beats in both a cost and a response.

    Args:
        cost: A metamodel, a function that takes any of the inputs by name, or a sum of them.
        model: The metamodel of the response.
        relation: "<=" if a lower response is better, and ">=" if a higher one is. By default it is
            the way in which the response moves as the cost rises from its least. The table's
            heading then states it, and there is a warning if the response later turns back.
        maximize: Whether `cost` is a gain, of which more is better.
        fixed: Inputs that are held constant, with their values.
        constraints: As for `optimize`.
        subject_to: Limits that every setting must satisfy, as for `optimize`.
        confidence: The least probability with which all those limits must hold.

    Returns:
        At most 40 settings, the cheapest first: their inputs, the cost, the predicted response,
        and `low` and `high` of its 95% interval. `plots.tradeoff` draws the table.

    Raises:
        MetalibError: No setting meets the limits.

    Example:
        >>> import metalib as ml
        >>> table = {"beds": [4, 5, 6] * 2, "wait": [9.1, 6.2, 3.0, 8.9, 5.8, 3.0]}
        >>> wait = ml.fit(ml.Experiment(table, "beds", "wait"), 1)
        >>> ml.tradeoff(lambda beds: 100 * beds, wait, relation="<=").round(1)
           beds   cost  wait  low  high
        0     4  400.0   9.0  8.4   9.6
        1     5  500.0   6.0  5.6   6.4
        2     6  600.0   3.0  2.5   3.5
    """
    if not isinstance(model, Metamodel):
        raise MetalibError(f"the second argument must be a fitted metamodel, not {model!r:.60}")
    if relation is not None:
        check_choice("relation", relation, SIGNS)
    check_probability("confidence", confidence)
    goal = Goal.of(None, cost, subject_to) if maximize else Goal.of(cost, None, subject_to)
    problem = replace(goal, traded=model).over_fitted(fixed, constraints)
    if relation:
        return front_of(problem, SIGNS[relation], confidence)
    sign = _direction(problem, model)
    heading = f"{'lower' if sign > 0 else 'higher'} {model.response} is better"
    return front_of(problem, sign, confidence).rename_axis(columns=heading)


def front_of(problem: Problem, sign: int, confidence: float) -> pd.DataFrame:
    """The Pareto front of the objective and the traded response. `sign` is 1 if less is better."""
    space, model = problem.space, cast(Metamodel, problem.traded)

    def losses(x: np.ndarray) -> np.ndarray:
        return sign * model.predict(space.decode(x), "allow")

    def front(x: np.ndarray) -> np.ndarray:
        x = x[~problem.near_failed_runs(x)]
        x = x[problem.joint_probability(x) >= confidence]
        if not len(x):
            limits = " and ".join(map(str, problem.limits)) or "the region in which runs succeed"
            raise MetalibError(f"no setting satisfies {limits} with {confidence:.0%} confidence")
        return x[_undominated(problem.costs(x), losses(x))]

    x = space.feasible.every_point(MOST_TRIED)
    x = (
        random_search(space, front, space.middle(), _BATCH, np.random.default_rng(0))
        if x is None
        else front(x)
    )
    x = x[_evenly(problem.costs(x), losses(x))]
    table = problem.predictions(x)
    if model.coded.knows_noise:
        table = beside(table, **model.interval(space.decode(x), outside="allow"))
    table.attrs[COLUMNS] = problem.objective_column, model.response
    return table


def _direction(problem: Problem, model: Metamodel) -> int:
    """1 if paying more than the least lowers the response, and otherwise -1."""
    x = np.unique(problem.space.everywhere(_BATCH), axis=0)
    table = pd.DataFrame(
        {"cost": problem.costs(x), "response": model.predict(problem.space.decode(x), "allow")}
    )
    by_cost = table.groupby("cost")["response"]
    # How much lower, and how much higher, a response can be had than at the cheapest settings.
    cheapest = table["response"][table["cost"] <= table["cost"].quantile(_CHEAPEST)]
    gains = np.array(
        [cheapest.min() - table["response"].min(), table["response"].max() - cheapest.max()]
    )
    if gains.min() <= _TURN * gains.max():
        return 1 if gains[0] >= gains[1] else -1
    sign = 1 if by_cost.min().idxmin() < by_cost.max().idxmax() else -1
    better, other = ("lower", ">=") if sign > 0 else ("higher", "<=")
    warn(
        f"{model.response} both falls and rises as the cost rises, and a {better} one is taken as "
        f"better; for the reverse, pass relation={other!r}"
    )
    return sign


def _undominated(costs: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """The rows that have a smaller loss than every cheaper one, the cheapest first."""
    order = np.lexsort([losses, costs])
    least_before = np.r_[np.inf, np.fmin.accumulate(losses[order])[:-1]]
    return order[losses[order] < least_before]


def _evenly(costs: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """Rows of a front that are evenly spaced along it."""
    if len(costs) <= _MOST_ROWS:
        return np.arange(len(costs))
    distance = (costs - costs[0]) / np.ptp(costs) + (losses[0] - losses) / np.ptp(losses)
    rows = np.searchsorted(distance, np.linspace(0, distance[-1], _MOST_ROWS))
    return np.unique(rows)
