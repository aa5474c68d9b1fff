"""An experiment as the families see it: encoded points with their means and variances."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from metalib.constraints import find_ties
from metalib.core.experiment import FAILED, TRIED, Experiment, failed_points
from metalib.core.groups import STREAM, Groups, moments
from metalib.core.numerics import evenly
from metalib.core.region import Region
from metalib.core.support import Bounds, Support
from metalib.errors import MetalibError

_T = TypeVar("_T")
_MOST_REMEMBERED = 3000  # the most design points that a model stores


_COLUMNS = "x", "n", "mean", "variance", "df"  # the fields that have one row per design point


@dataclass(frozen=True, eq=False)
class PointStats:
    """The sufficient statistics of each design point. A model keeps those of its own runs."""

    x: np.ndarray  # (points, inputs)
    n: np.ndarray
    mean: np.ndarray
    variance: np.ndarray  # of one run; 0 where df is 0
    df: np.ndarray
    failed_x: np.ndarray | None = None  # the points at which every run failed, if there are any

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, **{name: getattr(self, name)[rows] for name in _COLUMNS})


class Statistic(ABC):
    """A statistic that is fitted as the mean of transformed runs, by the methods for a mean."""

    response: str
    # Whether it averages a function of each run alone, so that runs can be drawn.
    is_mean_of_runs: ClassVar[bool]

    @property
    def name(self) -> str:
        return self.in_words(self.response)

    def __repr__(self) -> str:
        return self.name

    @abstractmethod
    def in_words(self, response: str) -> str:
        """The statistic's name for this response, such as "90th percentile of wait"."""

    @property
    @abstractmethod
    def arguments(self) -> dict[str, float]:
        """The keyword arguments of `fit` that request this statistic."""

    @abstractmethod
    def observe(self, data: "Data") -> "Data":
        """Transform the data so that the expected value at each point is the statistic."""

    @abstractmethod
    def check(self, data: "Data") -> None:
        """Raise an error if there are too few runs to estimate the statistic."""

    @abstractmethod
    def estimate(self, y: np.ndarray, risk: float) -> tuple[float, float, float]:
        """The estimate from the runs at one point, and its lower and upper confidence bounds.

        Each bound is one-sided, with confidence 1 - `risk`. A failed run (NaN) is given the value
        that is least favourable to each bound.
        """

    def fewest_runs(self, risk: float) -> int:
        """The fewest runs for which `estimate` can give both confidence bounds."""
        return 1


def region_of(experiment: Experiment) -> Region:
    """The region of the runs and of what was declared, with any linear equalities among the runs.

    This is the one place at which what was not declared is inferred from the runs.
    """
    points = experiment.groups.points
    region = Region.of(points, experiment.declared.for_table(points))
    region = replace(region, inactive=experiment.inactive)
    numeric = region.numeric
    if numeric.sum() < 2:
        return region
    x = region.encode(points)[:, numeric]
    return region.with_ties(find_ties(x, region.names(numeric), region.is_integer[numeric]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Data(PointStats):
    """The statistics of each design point, with the experiment and the region they come from."""

    experiment: Experiment
    groups: Groups  # all the experiment's runs, even if only some points are selected
    region: Region
    statistic: Statistic | None = None  # what the point means estimate, if not the mean response
    support: Support | None = None  # the values that the statistic can take

    @classmethod
    def of(cls, experiment: Experiment, region: Region | None = None) -> "Data":
        if not isinstance(experiment, Experiment):
            raise MetalibError(
                f"expected an Experiment, not a {type(experiment).__name__}; "
                "make one with read, simulate or Experiment(frame, inputs, response)"
            )
        groups = experiment.groups
        region = region or region_of(experiment)
        x = region.encode(groups.points)
        statistics = groups.n, groups.mean, groups.variance, groups.df
        return cls(x, *statistics, experiment=experiment, groups=groups, region=region)

    def cached(self, key: Hashable, compute: Callable[[], _T]) -> _T:
        """What `compute` gives for these data. Fits and tests share it until the runs change."""
        cache = self.groups.cache if self.is_complete else {}
        if key not in cache:
            cache[key] = compute()
        return cache[key]

    def at_most(self, size: int) -> Self:
        return self if len(self.x) <= size else self.take(self.region.evenly(self.x, size))

    def of_statistic(self, statistic: Statistic, groups: Groups, support: Support) -> "Data":
        """The same points, with `groups` in place of the runs."""
        columns = {name: getattr(groups, name) for name in _COLUMNS[1:]}
        return replace(self, **columns, groups=groups, statistic=statistic, support=support)

    def support_within(self, bounds: Bounds | None = None) -> Support:
        """The statistic's support if there is one, or else the runs', within any given `bounds`."""
        return self.support or Support.of(self.groups, bounds)

    def summary(self) -> PointStats:
        """The point statistics and failed points that a model stores, subsampled if many."""
        kept = self.at_most(_MOST_REMEMBERED)
        failed_x = failed_design_points(self.experiment, self.region)
        failed_x = failed_x[evenly(len(failed_x), _MOST_REMEMBERED)]
        columns = {name: getattr(kept, name) for name in _COLUMNS}
        return PointStats(**columns, failed_x=failed_x if len(failed_x) else None)

    def joined(self, earlier: PointStats) -> "Data":
        """Append the earlier points that are not among these, so that no run counts twice."""
        here = set(map(tuple, self.x))
        other = np.array([tuple(point) not in here for point in earlier.x])
        if not other.any():
            return self
        both: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(earlier, name)[other]])
            for name in _COLUMNS
        }
        return replace(self, **both)

    def of_runs(self, chosen: np.ndarray) -> "Data":
        """The same points with some of their runs, at least one each."""
        point, y = self.groups.point[chosen], self.groups.y[chosen]
        return replace(self, **moments(point, y)._asdict())

    def moment(self, order: int) -> np.ndarray:
        """Each point's sample skewness (order 3) or kurtosis (order 4).

        Where the single runs are unavailable or all equal, it is the expected value for a normal
        sample of that size.
        """
        groups = self.groups
        expected = (order == 4) * 3 * self.df / (self.df + 2)
        if not self.is_complete or groups.are_means:
            return expected
        varies = self.variance > 0
        spread = np.where(varies, np.sqrt(self.variance * self.df / self.n), 1)
        scores = (groups.y - self.mean[groups.point]) / spread[groups.point]
        return np.where(varies, np.bincount(groups.point, scores**order) / self.n, expected)

    @property
    def is_complete(self) -> bool:
        """Whether these are all of the experiment's points, with their own means."""
        return self.mean is self.groups.mean

    @property
    def table(self) -> np.ndarray | None:
        """The responses as (points, replications), if all runs have common random numbers."""
        groups = self.groups.single_runs or self.groups
        is_common = groups.roles.common_random_numbers and STREAM not in groups.source
        if not is_common or not self.is_complete or groups.are_means:
            return None
        table = groups.table()
        return table if table.shape[1] > 1 else None

    def signature(self) -> np.ndarray:
        """Four totals that distinguish these runs from others, such as validation data."""
        return np.array([len(self.n), self.n.sum(), np.abs(self.mean).sum(), self.variance.sum()])


def failed_design_points(experiment: Experiment, region: Region) -> np.ndarray:
    """The encoded points at which every run failed, except at levels that the region lacks."""
    if experiment.left_out.empty:
        return np.empty((0, len(region.inputs)))
    failed = failed_points(experiment)
    failed_x = failed[failed[FAILED] == failed[TRIED]]
    for name, levels in zip(region.inputs, region.levels, strict=True):
        failed_x = failed_x[failed_x[name].isin(levels)] if levels and len(failed_x) else failed_x
    return region.encode(failed_x) if len(failed_x) else np.empty((0, len(region.inputs)))
