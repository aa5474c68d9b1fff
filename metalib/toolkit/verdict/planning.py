"""`suggest`: a sequential design that places runs where they most reduce the posterior variance.

The posterior covariance is updated as if each run had been made, which does not need its result.
This is the active learning of Cohn, Ghahramani and Jordan (1996).
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from metalib.core import (
    Experiment,
    Metamodel,
    Region,
    data_for,
    evenly,
    failed_design_points,
    group_numbers,
    one_thread,
)
from metalib.errors import check_whole, warn
from metalib.text import is_round
from metalib.toolkit.settings import narrowed, rounded
from metalib.toolkit.verdict.coverage import in_corners, near_failure, unjudged_corners
from metalib.toolkit.verdict.error_bounds import CONFIDENCE, PosteriorFit, posterior_for

LEAST_BATCH = 3  # the fewest runs at a point from which to estimate its noise

_POINTS_AN_INPUT = 10  # the usual rule of thumb for the size of a space-filling design
# Spreading the runs over the region left 1.2 to 3.5 times the error at the old design points.
_WHEN_SPREAD = 2
_TARGETS, _EDGE_TARGETS = 250, 30  # points at which the variance is to be reduced
_NEW_POINTS, _OLD_POINTS = 300, 200  # candidates for runs
_STEPS_A_RANGE = 40  # new points are rounded to at least this many steps of each range
_REPLICATION_BONUS = 1.05  # a point already in use is preferred to a new one that is hardly better
_FLOOR = 1e-6  # of the largest initial variance; added to the noise for numerical stability
_TRIAL, _TRIAL_BATCHES = 0.5, 40  # a trial plan adds this fraction of the runs so far
_LEAST_WORTH = 0.5  # the least that a well-placed run counts for, in existing runs
_HOPELESS = 1e6  # cap on the factor by which the uncertainty is to fall
_MOST_NEW_POINTS = 1500
_INNER_AN_OUTER = 5  # candidates within the region, for each on its boundary
_MOST_FINER = 3  # most extra digits that rounding may keep, to find enough unused points
_MOST_BATCHES = 40  # so many points fill a page


class Plan:
    """A greedy allocation of runs to candidate points.

    Each batch goes to the point that most reduces the sum of the posterior variances at the target
    points, with each reduction weighted by that target's current variance.
    """

    def __init__(self, fit: PosteriorFit, region: Region, old: np.ndarray, wanted: int = 0) -> None:
        """`old` holds the points that may be replicated. `wanted` new points are needed."""
        self.replicates = fit.posterior.noisy
        # A point such as 4.935028821898644 is not repeated, and runs are added nearby instead.
        is_settable = (region.polytope.snapped(old) == old) & is_round(old)
        usable = np.flatnonzero(self.replicates & is_settable.all(axis=1) & ~region.is_outside(old))
        self.old = usable[evenly(len(usable), _OLD_POINTS)]
        new = _new_points(region, fit.data.x, wanted)
        failed_x = failed_design_points(fit.data.experiment, region)
        corners = unjudged_corners(region, fit.data.x)

        def is_risky(x: np.ndarray) -> np.ndarray:
            may_fail = near_failure(fit.posterior.region, failed_x, fit.data.x, x)
            return np.asarray(may_fail | in_corners(corners, fit.data.x, x))

        self.x = np.vstack([old[self.old], new[~is_risky(new)]])
        self.counts = np.zeros(len(self.x), int)
        targets = np.vstack([region.sample(_TARGETS), region.boundary_points(_EDGE_TARGETS)])
        targets = targets[~is_risky(targets)]
        with one_thread():
            covariance = fit.posterior.joint_covariance(np.vstack([self.x, targets]))
        unit = covariance.diagonal().max(initial=0) or 1.0
        self._covariance = covariance / unit
        self._noise = fit.noise_sd.mean(self.x) ** 2 / unit if len(self.x) else np.empty(0)

    @property
    def _variances(self) -> np.ndarray:
        return np.maximum(self._covariance.diagonal(), 0)

    @property
    def uncertainty(self) -> float:
        """The largest posterior standard deviation at the targets. Only its ratios have meaning."""
        return float(np.sqrt(self._variances[len(self.x) :].max(initial=0) + _FLOOR**2))

    def add(self, runs: int) -> bool:
        """Allocate `runs` runs to the best point. Return False if no point can take them."""
        size = len(self.x)
        used = (self.counts > 0) | (np.arange(size) < len(self.old))
        if not size or (used.all() and not self.replicates):
            return False
        total = self._variances[:size] + self._noise / runs + _FLOOR
        gain = self._variances[size:] @ self._covariance[size:, :size] ** 2 / total
        gain = np.where(used, gain * _REPLICATION_BONUS if self.replicates else -1, gain)
        best = int(gain.argmax())
        self.counts[best] += runs
        self._covariance -= np.outer(self._covariance[best], self._covariance[best] / total[best])
        return True


def runs_to_shrink(fit: PosteriorFit, region: Region, factor: float) -> float:
    """Estimate the further runs needed to divide the largest posterior SD by `factor`.

    With noise, the standard deviation falls as 1 / sqrt(runs). A trial plan estimates how many
    existing runs one well-placed run is worth. That worth is computed from the reduction in
    standard deviation and not in variance, because a simultaneous bound improves more slowly than
    the worst point does.
    """
    plan = Plan(fit, region, fit.data.x)
    before = plan.uncertainty
    made = fit.data.n.sum()
    trial = _TRIAL * made
    batch = max(1, int(trial / _TRIAL_BATCHES)) if plan.replicates else 1
    for _ in range(min(_TRIAL_BATCHES, math.ceil(trial / batch))):
        plan.add(batch)
    gain = before / plan.uncertainty - 1
    worth = max(gain * made / max(plan.counts.sum(), 1), _LEAST_WORTH)
    inputs = fit.data.region.numeric.sum()
    power = 2 if plan.replicates else np.clip(inputs / 2, 1, 2)  # deterministic runs gain faster
    growth = min(factor, _HOPELESS) ** power - 1
    return float(max(1, made * growth / worth))


def runs_to_fill(fit: PosteriorFit, bound: float) -> float:
    """Estimate the further noisy runs, spread evenly, that bring the error within `bound`.

    This estimate is better than `runs_to_shrink` when most of the uncertainty lies between the
    design points. The first runs there remove that uncertainty, and only the noise remains.
    """
    data = fit.data
    points = max(_POINTS_AN_INPUT * data.region.numeric.sum(), len(data.x))
    errors = fit.noise_sd.mean(data.x) / np.sqrt(data.n)
    reach = scipy.special.ndtri(1 - (1 - CONFIDENCE) / (2 * len(errors)))
    factor = min(_WHEN_SPREAD * reach * errors.max() / bound, _HOPELESS)
    return float(max(LEAST_BATCH * points, data.n.sum() * (factor**2 - 1)))


def _new_points(region: Region, taken: np.ndarray, wanted: int) -> np.ndarray:
    """Return candidate points with rounded values that are not in `taken`."""
    size = max(_NEW_POINTS, min(2 * wanted, _MOST_NEW_POINTS))
    spread = np.vstack([region.sample(size), region.boundary_points(size // _INNER_AN_OUTER)])
    existing = set(map(tuple, taken))
    enough = min(max(2 * wanted, _STEPS_A_RANGE // 2), size / 2)
    for finer in range(_MOST_FINER + 1):
        x = np.unique(rounded(region, spread, _STEPS_A_RANGE * 10**finer), axis=0)
        x = x[[tuple(row) not in existing for row in x]]
        if len(x) >= enough:
            break
    return x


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
    points = data.region.decode(data.region.effective(plan.x))
    points = points.astype(_types(points, experiment))
    return going_on(experiment, points[plan.counts > 0], plan.counts[plan.counts > 0])


def going_on(experiment: Experiment, points: pd.DataFrame, counts: np.ndarray) -> pd.DataFrame:
    """A design with `counts` runs at the points, numbered so that no earlier run is repeated."""
    tried = experiment.tried
    point = group_numbers(pd.concat([tried, points])[experiment.inputs])
    following = next_replications(experiment).groupby(point[: len(tried)]).max()
    first = following.reindex(point[len(tried) :], fill_value=0).to_numpy(int)
    design = points.assign(replications=counts, first_replication=first)
    design = design.sort_values(list(points), ignore_index=True)
    return experiment.declared.for_table(experiment.runs).attached_to(design)


def _types(points: pd.DataFrame, experiment: Experiment) -> dict[str, object]:
    """The dtypes that the runs' inputs have, except where a planned value is not whole."""
    types = experiment.points.dtypes.items()
    return {
        name: own for name, own in types if own.kind not in "iu" or not (points[name] % 1).any()
    }


def next_replications(experiment: Experiment) -> pd.Series:
    """For each row of `tried`, a number above its replication's and its point's count of runs.

    Failed runs count, as they would fail again.
    """
    groups, tried = experiment.groups, experiment.tried
    numbers = pd.to_numeric(tried.reindex(columns=["replication"])["replication"], errors="coerce")
    counts = pd.Series(groups.n[groups.point]).reindex(tried.index, fill_value=0)
    return np.fmax(counts, np.floor(numbers) + 1)
