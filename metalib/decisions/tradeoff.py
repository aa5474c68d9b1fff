"""`tradeoff`: the Pareto front of a cost and a response."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from metalib.core.metamodel import Metamodel
from metalib.decisions.alternatives import predictions
from metalib.decisions.optimum import problem_of
from metalib.decisions.problem import SIGNS, Given, ModelLimit, Objective, Problem, objective_column
from metalib.decisions.search import ROUND_STEPS, around, every_point
from metalib.decisions.thompson import near_failed_runs
from metalib.errors import MetalibError, check_choice, check_probability
from metalib.experiment.columns import beside
from metalib.linear.parsing import Texts

COLUMNS = "metalib columns"  # in a table's `attrs`: the names of its cost and its response

_BATCH = 600  # points that are tried at a time
_SPREADS = np.geomspace(0.15, 0.005, 6)  # around the front so far, as fractions of the ranges
_MOST_ROWS = 40


def tradeoff(
    cost: Objective | str,
    model: Metamodel,
    *,
    relation: str | None = None,
    maximize: bool = False,
    fixed: Mapping[str, Any] | None = None,
    constraints: Texts = None,
    subject_to: Given | None = None,
    confidence: float = 0.9,
) -> pd.DataFrame:
    """Find the Pareto front: the settings that no other beats in both a cost and a response.

    Args:
        cost: A metamodel, a function that takes any of the inputs by name, or a sum of them.
        model: The metamodel of the response.
        relation: "<=" if a lower response is better, and ">=" if a higher one is. By default the
            better direction is the one that costs more.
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
        >>> ml.tradeoff(lambda beds: 100 * beds, wait).round(1)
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
    limits = [(model, "<=", 0), *(subject_to or [])]  # the first is a placeholder for `model`
    problem = problem_of(cost, maximize, limits, fixed, constraints)
    sign = SIGNS[relation] if relation else _direction(problem, model)
    return front_of(problem, replace(problem.limits[0], sign=sign), problem.limits[1:], confidence)


def front_of(
    problem: Problem, traded: ModelLimit, kept: list[ModelLimit], confidence: float
) -> pd.DataFrame:
    """The Pareto front of the objective and the response of `traded`, under the `kept` limits."""
    space, rng = problem.space, np.random.default_rng(0)
    others = replace(problem, limits=kept)

    def front(x: np.ndarray) -> np.ndarray:
        x = np.unique(x, axis=0)
        x = x[~near_failed_runs(problem, x)]
        x = x[others.joint_probability(x) >= confidence]
        if not len(x):
            limits = " and ".join(map(str, kept)) or "the region in which runs succeed"
            raise MetalibError(f"no setting satisfies {limits} with {confidence:.0%} confidence")
        return x[_undominated(problem.costs(x), traded.excess(space.decode(x)))]

    if (every := every_point(space)) is not None:
        x = front(every)
    else:
        x = front(space.rounded(space.everywhere(_BATCH), ROUND_STEPS))
        for spread in _SPREADS:
            near = space.rounded(around(space, x, _BATCH, spread, rng), ROUND_STEPS)
            x = front(np.vstack([x, near]))
    x = x[_evenly(problem.costs(x), traded.excess(space.decode(x)))]
    table = predictions(problem, x)
    if traded.model.coded.knows_noise:
        table = beside(table, **traded.model.interval(space.decode(x), outside="allow"))
    table.attrs[COLUMNS] = objective_column(problem), traded.response
    return table


def _direction(problem: Problem, model: Metamodel) -> int:
    """1 if paying more lowers the response, and otherwise -1."""
    x = problem.space.everywhere(_BATCH)
    ranks = pd.DataFrame(
        [problem.costs(x), model.predict(problem.space.decode(x), "allow")]
    ).T.rank()
    return -1 if ranks.cov().iloc[0, 1] > 0 else 1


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
