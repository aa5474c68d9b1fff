"""`suggest`: a sequential design that chooses the next runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from metalib.core.matching import data_for
from metalib.core.metamodel import Metamodel
from metalib.core.narrowing import narrowed
from metalib.errors import check_whole, warn
from metalib.experiment import Experiment, box
from metalib.experiment.columns import group_numbers
from metalib.selection.error_bound import posterior_for
from metalib.selection.planning import LEAST_BATCH, Plan

_MOST_BATCHES = 40  # so many points fill a page


def suggest(
    model: Metamodel,
    experiment: Experiment,
    budget: int,
    *,
    within: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Plan the runs that most reduce the uncertainty about the mean response where it is largest.

    If the runs show no noise, each new point gets one run, and there is a warning if too few new
    points are found. New points avoid the neighbourhood of any point at which all runs failed.

    Args:
        model: A fitted metamodel.
        experiment: The runs so far.
        budget: The number of runs to plan.
        within: The part of the region that matters, as for `assess`.

    Returns:
        A design for `simulate`: new points, and further `replications` of old ones. Its
        `first_replication` keeps them from repeating earlier runs under the same seed.

    Raises:
        MetalibError: The budget is not 1 or more, or the runs have other inputs than the model.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> plan = ml.suggest(model, runs, budget=12)
        >>> runs + ml.simulate(ml.systems.paint_shop, plan, seed=1)  # doctest: +ELLIPSIS
        Experiment(y by interarrival: ... points, 72 runs)
    """
    budget = check_whole("budget", budget, 1)
    data = data_for(model, experiment)
    experiment = data.experiment  # of the model's own response
    fit = posterior_for(model, data)
    plan = Plan(fit, narrowed(fit.posterior.region, within), data.x, budget)
    batch = max(LEAST_BATCH, budget // _MOST_BATCHES) if plan.replicates else 1
    batches = max(1, budget // batch)
    ends = np.linspace(0, budget, batches + 1).round().astype(int)
    if not all(plan.add(runs) for runs in np.diff(ends)):
        warn(f"the runs show no noise, and only {plan.counts.sum()} new points were found")
    points = data.region.decode(data.region.effective(plan.x)).astype(_types(model, experiment))
    return going_on(experiment, points[plan.counts > 0], plan.counts[plan.counts > 0])


def going_on(experiment: Experiment, points: pd.DataFrame, counts: np.ndarray) -> pd.DataFrame:
    """A design with `counts` runs at the points, numbered so that no earlier run is repeated."""
    known = experiment.groups.points
    numbers = group_numbers(pd.concat([known, points[experiment.inputs]]))
    following = pd.Series(_next_replications(experiment), numbers[: len(known)])
    first = following.reindex(numbers[len(known) :], fill_value=0).to_numpy(int)
    design = points.assign(replications=counts, first_replication=first)
    design = design.sort_values(list(points), ignore_index=True)
    if experiment.constraints:
        design.attrs[box.CONSTRAINTS] = list(experiment.constraints)
    return design


def _types(model: Metamodel, experiment: Experiment) -> dict[str, object]:
    """The dtypes of the inputs, with float for any that the model treats as continuous."""
    types = experiment.points.dtypes.to_dict()
    if model.coded.runs is None:
        return types
    fractional = np.array(model.inputs, object)[
        model.coded.region.numeric & ~model.coded.region.is_integer
    ]
    return types | {name: float for name in fractional if types[name].kind != "f"}


def _next_replications(experiment: Experiment) -> np.ndarray:
    """For each point, the next replication number. Failed runs count, as they would fail again."""
    groups, numbers = experiment.groups, experiment.runs.get("replication")
    if numbers is None or numbers.dtype.kind != "i":
        return groups.n
    highest = numbers.groupby(groups.point).max().to_numpy()
    following = np.maximum(groups.n, highest + 1)
    if "replication" in experiment.left_out:
        failed = experiment.left_out.dropna(subset=[*experiment.inputs, "replication"])
        known = len(groups.points)
        both = group_numbers(pd.concat([groups.points, failed[experiment.inputs]]))
        last = failed["replication"].groupby(both[known:]).max().reindex(both[:known])
        following = np.fmax(following, last.to_numpy(float) + 1)
    return following
