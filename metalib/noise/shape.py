"""The shape of a run's distribution, from the runs at points nearby.

The noise model gives the mean and the standard deviation. The rest is taken from neighbouring runs,
in a way that cross-validation chooses. See section 10 of docs/methods.md.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from metalib.core.data import Data
from metalib.core.distribution import RunShape
from metalib.core.links import natural_link
from metalib.core.numerics import TINY, chunked, evenly, mean_and_error
from metalib.core.region import Region
from metalib.core.registry import stored
from metalib.core.support import Support
from metalib.core.surface import Surface
from metalib.noise.weighted import WeightedSamples, tilted

_FEWEST_RUNS, _MOST_RUNS = 20, 3000  # in a neighbourhood; and that a model keeps
_PILE_RUNS, _PILE_POINTS = (
    3,
    2,
)  # so many equal extremes, at so many points, show a floor or ceiling
_WIDER = 1.1  # than the distance to the first point that is left out, so that ties get a weight
_FAR_WEIGHT = 0.1  # of one run, for all the distant ones together
_FEWEST_BY_MEAN = 4  # neighbours
_PARAMETRIC_SHARES = 0.0, 0.3, 0.6
_HELD_OUT_POINTS = 300
_PROBABILITIES = (np.arange(30) + 0.5) / 30  # at which the pinball loss is taken
_IMPORTANCE = 1 / (_PROBABILITIES * (1 - _PROBABILITIES))  # of each, so that the tails count
_CAUTION = 0.5  # standard errors by which a choice must beat the parametric shape
_NEAREST = 1e-9  # of a standard deviation; how near to a bound a mean is taken to lie
_CHUNK = 500


@stored("smoothing", "by_mean neighbours moved parametric")
@dataclass(frozen=True)
class Smoothing:
    by_mean: bool  # whether nearness is in the fitted mean, and not in the inputs
    neighbours: int  # design points
    moved: bool  # whether the runs are standardised, and given the mean and the spread wanted
    parametric: float  # the share of a normal, gamma or beta in each quantile


_PARAMETRIC = Smoothing(True, 0, True, 1.0)


def _loaded(smoothing: Smoothing, **fields: Any) -> "EmpiricalShape":
    return EmpiricalShape(**fields, given=smoothing)


@stored("shape", "region support x mean std point y smoothing", _loaded)
@dataclass(frozen=True, eq=False)
class EmpiricalShape(RunShape):
    region: Region
    support: Support  # with any floor or ceiling at which runs pile up
    x: np.ndarray
    mean: np.ndarray  # as fitted, at each point
    std: np.ndarray
    point: np.ndarray  # of each run
    y: np.ndarray
    given: Smoothing | None = None

    @classmethod
    def of(
        cls, data: Data, support: Support, mean: Surface, std: Surface
    ) -> "EmpiricalShape | None":
        """None if the runs cannot show a shape, or if their mean settles it."""
        groups = data.groups
        if groups.are_means or support.is_binary or len(groups.y) < _FEWEST_RUNS:
            return None
        kept = evenly(len(groups.y), _MOST_RUNS)
        rows, point = np.unique(groups.point[kept], return_inverse=True)
        x, support = data.x[rows], _with_piles(support, groups.y, groups.point)
        fitted = support.clip(chunked(mean.mean, x)), chunked(std.mean, x)
        return cls(data.region.as_spaced(), support, x, *fitted, point, groups.y[kept])

    @cached_property
    def smoothing(self) -> Smoothing:
        """Chosen when it is first needed, since most models are never drawn from."""
        return self.given or min(self._losses().items(), key=lambda each: each[1])[0]

    @property
    def is_parametric(self) -> bool:
        return self.smoothing == _PARAMETRIC

    def quantiles(
        self, x: np.ndarray, mean: np.ndarray, std: np.ndarray, probabilities: np.ndarray
    ) -> np.ndarray:
        mean, share = self.support.clip(mean), self.smoothing.parametric

        def of_runs(chunk: np.ndarray) -> np.ndarray:
            distinct, rows = _distinct(x[chunk])
            at = chunk[distinct]
            samples = self._samples(self.smoothing, x[at], mean[at], std[at])
            return samples.quantiles(rows, probabilities[chunk])

        quantiles = chunked(of_runs, np.arange(len(x)), _CHUNK)
        if not share:
            return quantiles
        return (1 - share) * quantiles + share * self.support.quantiles(mean, std, probabilities)

    def _samples(
        self,
        smoothing: Smoothing,
        x: np.ndarray,
        mean: np.ndarray,
        std: np.ndarray,
        left_out: np.ndarray | None = None,
    ) -> WeightedSamples:
        """For each point, its neighbours' runs; without those that its row of `left_out` marks."""
        if smoothing.by_mean:
            distances = np.abs(mean[:, None] - self.mean)
        else:
            distances = scipy.spatial.distance.cdist(self.region.features(x), self._features)
        weights = _kernel(distances, smoothing.neighbours)
        if self.support.has_boundary_mass:  # which changes with the mean, so balance the means
            centres, _ = self._linked(mean, std)
            weights = tilted(self._linked_points[0] - centres[:, None], weights)
        weights = weights[:, self.point]
        if left_out is not None:
            weights[left_out] = 0
        if self.support.has_boundary_mass:  # runs that all lie on a bound could have no other mean
            is_empty_cell = ~weights[:, self._is_inside].any(axis=1)
            weights[is_empty_cell] += _FAR_WEIGHT * self._is_inside / len(self.y)
        runs = np.argsort(weights == 0, axis=1, kind="stable")[:, : (weights > 0).sum(axis=1).max()]
        values = self._moved(runs, mean, std) if smoothing.moved else self.y[runs]
        return WeightedSamples(values, np.take_along_axis(weights, runs, 1), mean, self.support)

    @cached_property
    def _is_inside(self) -> np.ndarray:
        return (self.support.low < self.y) & (self.y < self.support.high)

    @cached_property
    def _features(self) -> np.ndarray:
        return self.region.features(self.x)

    def _moved(self, runs: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        """On the scale that keeps to the bounds. A run that lay on a bound stays there."""
        centre, spread = self._linked(mean, std)
        linked = centre[:, None] + spread[:, None] * self._scores[runs]
        moved = natural_link(self.support).mean(linked)
        return np.where(np.isinf(linked), self.y[runs], moved)

    @cached_property
    def _scores(self) -> np.ndarray:
        """The standardised residuals, on that scale."""
        centre, spread = self._linked_points
        return (natural_link(self.support)(self.y) - centre[self.point]) / spread[self.point]

    @cached_property
    def _linked_points(self) -> tuple[np.ndarray, np.ndarray]:
        return self._linked(self.mean, self.std)

    def _linked(self, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The linked mean, and the spread there of a lognormal run."""
        if not self.support.ends:
            return mean, std + TINY
        link = natural_link(self.support)
        margin = np.maximum(_NEAREST * std, np.spacing(np.abs(mean)))
        centre = link(self.support.inside(mean, margin))
        return centre, np.sqrt(np.log1p((std / link.slope(centre)) ** 2)) + TINY

    def _losses(self) -> dict[Smoothing, float]:
        """The loss of each candidate, less that of the parametric shape.

        At each point in turn every other run is held out, and predicted from all that remain. The
        pinball loss hardly notices a mass on a bound, so that has a Brier score of its own.
        """
        points = evenly(len(self.x), _HELD_OUT_POINTS)
        order = pd.Series(self.point).groupby(self.point).cumcount().to_numpy()
        held_out = (self.point == points[:, None]) & (order % 2 == 0)
        own, runs = np.nonzero(held_out)
        x, mean, std = self.x[points], self.mean[points], self.std[points]
        # Noisy points must not settle the choice alone, nor points that have hardly any noise.
        scales = np.hypot(std, np.median(std)) + TINY
        bounds = [self.support.low, self.support.high]

        def losses_of(quantiles: np.ndarray) -> np.ndarray:
            quantiles = quantiles.round() if self.support.is_integer else quantiles
            quantiles = quantiles.reshape(len(points), -1)
            errors = self.y[runs, None] - quantiles[own]
            pinball = (errors * (_PROBABILITIES - (errors < 0))) @ _IMPORTANCE / _IMPORTANCE.mean()
            share_on_bound = np.isin(quantiles, bounds).mean(axis=1)
            brier = (np.isin(self.y[runs], bounds) - share_on_bound[own]) ** 2
            return pinball / scales[own] + brier

        rows = np.repeat(np.arange(len(points)), len(_PROBABILITIES))
        probabilities = np.tile(_PROBABILITIES, len(points))
        parametric = self.support.quantiles(mean[rows], std[rows], probabilities)
        baseline = losses_of(parametric)
        # A gamma or a beta would smear a mass on a bound, unless rounding restores that.
        has_mass = self.support.has_boundary_mass and not self.support.is_integer
        losses = {} if has_mass else {_PARAMETRIC: 0.0}
        for smoothing in self._candidates():
            samples = self._samples(smoothing, x, mean, std, held_out)
            empirical = samples.quantiles(rows, probabilities)
            for share in [0.0] if has_mass else _PARAMETRIC_SHARES:
                blend = (1 - share) * empirical + share * parametric
                difference, error = mean_and_error(losses_of(blend) - baseline)
                losses[replace(smoothing, parametric=share)] = difference + _CAUTION * error
        return losses

    def _candidates(self) -> list[Smoothing]:
        """The number of neighbours doubles, up to all the points."""
        points = len(self.x)
        fewest = max(_FEWEST_RUNS * points // len(self.y), 1)
        sizes = [size for size in fewest * 2 ** np.arange(5) if size < points]
        choices = itertools.product((False, True), sizes, (True, False))
        local = [Smoothing(by_mean, int(size), moved, 0) for by_mean, size, moved in choices]
        # The one point with the nearest mean may lie anywhere, which cross-validation cannot see.
        local = [each for each in local if not each.by_mean or each.neighbours >= _FEWEST_BY_MEAN]
        return [*local, *(Smoothing(True, points, moved, 0) for moved in (True, False))]


def _kernel(distances: np.ndarray, neighbours: int) -> np.ndarray:
    """Biweights that end at the next point after so many; or equal weights for all."""
    if neighbours >= distances.shape[1]:
        return np.ones(distances.shape)
    widths = _WIDER * np.partition(distances, neighbours, axis=1)[:, [neighbours]] + TINY
    return np.maximum(1 - np.minimum(distances / widths, 1) ** 2, 0) ** 2


def _with_piles(support: Support, y: np.ndarray, point: np.ndarray) -> Support:
    """With the least or the greatest run as a bound, if several points have run into it."""
    if not support.assumed:  # the user has said what the bounds are
        return support
    for name, extreme in ("low", y.min()), ("high", y.max()):
        points = point[y == extreme]
        is_pile = len(points) >= _PILE_RUNS and len(set(points)) >= _PILE_POINTS
        if is_pile and extreme != getattr(support, name):
            bound: dict[str, Any] = {name: float(extreme)}
            support = replace(support, has_boundary_mass=True, **bound)
    return support


def _distinct(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct point, and which of those each row is."""
    if (x == x[0]).all():
        return np.zeros(1, int), np.zeros(len(x), int)
    _, first, rows = np.unique(x, axis=0, return_index=True, return_inverse=True)
    return first, rows.ravel()
