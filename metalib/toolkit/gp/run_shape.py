"""The shape of a run's distribution, estimated from the runs at nearby points.

The posterior gives the mean, and the noise model the standard deviation. The shape comes from a
weighted sample of neighbouring runs, with a smoothing that cross-validation chooses. See section 10
of docs/methods.md.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy

from metalib.core import (
    TINY,
    Data,
    Region,
    RunShape,
    Support,
    Surface,
    chunked,
    mean_and_error,
    natural_link,
)

_FEWEST_RUNS, _MOST_RUNS = 20, 3000  # the fewest in a neighbourhood; the most that a model keeps
# An extreme value that this many runs take, at this many points, is treated as a bound.
_PILE_RUNS, _PILE_POINTS = 3, 2
_WIDER = 1.1  # bandwidth over the distance to the first excluded point, so that ties get a weight
_FAR_WEIGHT = 0.1  # the most total weight for other runs, if all neighbours lie on a bound
_FEWEST_BY_MEAN = 4  # the fewest neighbours when distance is measured in the fitted mean
_PARAMETRIC_SHARES = 0.0, 0.3, 0.6
_HELD_OUT_POINTS = 300
_PROBABILITIES = (np.arange(30) + 0.5) / 30  # at which the pinball loss is taken
_IMPORTANCE = 1 / (_PROBABILITIES * (1 - _PROBABILITIES))  # weights that make the tails count
_CAUTION = 0.5  # standard errors by which a choice must beat the parametric shape
_NEAREST = 1e-9  # the least distance of a mean from a bound, in standard deviations
_CHUNK = 500

# The distribution of a weighted sample.
# The number of Newton steps, and the largest change in log weight for each standard deviation.
_TILTING_STEPS, _MOST_TILT = 3, 3.0
_FURTHEST_SCORE = 30  # keeps the tilted weights finite
# A tail holds this many effective runs, but at most this probability.
_TAIL_RUNS, _LONGEST_TAIL = 2, 0.2
_TAIL_REACH = 3  # a tail extends at most this many times as far as the sample's largest excess


@dataclass(frozen=True)
class Smoothing:
    by_mean: bool  # whether distance is measured in the fitted mean, and not in the inputs
    neighbours: int  # the number of neighbouring design points
    moved: bool  # whether the runs are shifted and scaled to the target's mean and spread
    parametric: float  # the weight of the normal, gamma or beta quantile in the blend


_PARAMETRIC = Smoothing(True, 0, True, 1.0)


@dataclass(frozen=True, eq=False)
class EmpiricalShape(RunShape):
    region: Region
    support: Support  # includes any floor or ceiling that was detected in the runs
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
        """Return None if the data are means, 0/1 outcomes, or too few runs to show a shape."""
        groups = data.groups
        if groups.are_means or support.is_binary or len(groups.y) < _FEWEST_RUNS:
            return None
        ranks = np.argsort(data.region.order(data.x))
        in_order = np.lexsort([groups.y, ranks[groups.point]])  # whatever the order of the rows
        kept = np.random.default_rng(0).permutation(in_order)[:_MOST_RUNS]
        rows, point = np.unique(groups.point[kept], return_inverse=True)
        x, support = data.x[rows], _with_piles(support, groups.y, groups.point)
        fitted = support.clip(chunked(mean.mean, x)), chunked(std.mean, x)
        return cls(data.region.as_spaced(), support, x, *fitted, point, groups.y[kept])

    @cached_property
    def smoothing(self) -> Smoothing:
        """The smoothing with the least loss, chosen lazily because most models never need it."""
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
    ) -> "WeightedSamples":
        """Return a weighted sample of neighbouring runs for each point of `x`.

        `left_out` is a (points, runs) mask of the runs to exclude.
        """
        if smoothing.by_mean:
            distances = np.abs(mean[:, None] - self.mean)
        else:
            distances = scipy.spatial.distance.cdist(self.region.features(x), self._features)
        weights = _kernel(distances, smoothing.neighbours)
        if self.support.has_boundary_mass:  # that mass depends on the mean, so match the mean
            centres, _ = self._linked(mean, std)
            weights = _tilted(self._linked_points[0] - centres[:, None], weights)
        weights = weights[:, self.point]
        if left_out is not None:
            weights[left_out] = 0
        if self.support.has_boundary_mass:  # a sample wholly on a bound cannot be tilted
            has_no_weight = ~weights[:, self._is_inside].any(axis=1)
            weights[has_no_weight] += _FAR_WEIGHT * self._is_inside / len(self.y)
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
        """Shift and scale the runs to this mean and spread, on the log or logit scale if bounded.

        A run that lies on a bound stays there.
        """
        centre, spread = self._linked(mean, std)
        linked = centre[:, None] + spread[:, None] * self._scores[runs]
        moved = natural_link(self.support).mean(linked)
        return np.where(np.isinf(linked), self.y[runs], moved)

    @cached_property
    def _scores(self) -> np.ndarray:
        """The standardised residuals of the runs, on the scale of the natural link."""
        centre, spread = self._linked_points
        return (natural_link(self.support)(self.y) - centre[self.point]) / spread[self.point]

    @cached_property
    def _linked_points(self) -> tuple[np.ndarray, np.ndarray]:
        return self._linked(self.mean, self.std)

    def _linked(self, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation on the scale of the natural link.

        The standard deviation is converted as for a lognormal variable.
        """
        if not self.support.ends:
            return mean, std + TINY
        link = natural_link(self.support)
        margin = np.maximum(_NEAREST * std, np.spacing(np.abs(mean)))
        centre = link(self.support.inside(mean, margin))
        return centre, np.sqrt(np.log1p((std / link.slope(centre)) ** 2)) + TINY

    def _losses(self) -> dict[Smoothing, float]:
        """Return each candidate's cross-validated loss, minus that of the parametric shape.

        At each point in turn, every second run is held out and predicted from all remaining runs.
        The loss is the pinball (quantile) loss. That is insensitive to a probability mass on a
        bound, so the Brier score for lying on a bound is added.
        """
        points = self.region.evenly(self.x, _HELD_OUT_POINTS)
        order = pd.Series(self.point).groupby(self.point).cumcount().to_numpy()
        held_out = (self.point == points[:, None]) & (order % 2 == 0)
        own, runs = np.nonzero(held_out)
        x, mean, std = self.x[points], self.mean[points], self.std[points]
        # Scale the losses so that neither very noisy nor nearly noise-free points dominate.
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
        # A gamma or a beta has no mass on a bound, unless its values are rounded to integers.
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
        """Return the smoothings to try. The number of neighbours doubles, and lastly is all."""
        points = len(self.x)
        fewest = max(_FEWEST_RUNS * points // len(self.y), 1)
        sizes = [size for size in fewest * 2 ** np.arange(5) if size < points]
        choices = itertools.product((False, True), sizes, (True, False))
        local = [Smoothing(by_mean, int(size), moved, 0) for by_mean, size, moved in choices]
        # Points with a similar mean may be far away in the inputs. Cross-validation at the design
        # points does not detect that, so require several of them.
        local = [each for each in local if not each.by_mean or each.neighbours >= _FEWEST_BY_MEAN]
        return [*local, *(Smoothing(True, points, moved, 0) for moved in (True, False))]


def _kernel(distances: np.ndarray, neighbours: int) -> np.ndarray:
    """Return biweight kernel weights for the nearest `neighbours`, or 1 if all points are used."""
    if neighbours >= distances.shape[1]:
        return np.ones(distances.shape)
    widths = _WIDER * np.partition(distances, neighbours, axis=1)[:, [neighbours]] + TINY
    return (1 - np.minimum(distances / widths, 1) ** 2) ** 2


def _with_piles(support: Support, y: np.ndarray, point: np.ndarray) -> Support:
    """Make the smallest or the largest run a bound, if runs at several points equal it."""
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
    """Return the first row of each distinct point, and each row's index among those points."""
    if (x == x[0]).all():
        return np.zeros(1, int), np.zeros(len(x), int)
    _, first, rows = np.unique(x, axis=0, return_index=True, return_inverse=True)
    return first, rows.ravel()


class WeightedSamples:
    """One distribution for each row of `values`, with the given mean and within the support."""

    def __init__(
        self, values: np.ndarray, weights: np.ndarray, mean: np.ndarray, support: Support
    ) -> None:
        # Replace values of zero weight, so that they count neither as neighbours nor as extremes.
        rows = np.arange(len(values))[:, None]
        values = np.where(weights > 0, values, values[rows, weights.argmax(axis=1, keepdims=True)])
        order = values.argsort(axis=1)
        values, weights = values[rows, order], weights[rows, order]
        self._weights = _tilted(values - mean[:, None], weights)
        self._values = _centred(values, self._weights, mean[:, None], support)
        self._support = support

    def quantiles(self, rows: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Return the quantile of distribution `rows[i]` at `probabilities[i]`, for each i.

        Each tail is a bounded generalised Pareto distribution with the sample's mean excess.
        """
        tail = np.minimum(_TAIL_RUNS * (self._weights**2).sum(axis=1), _LONGEST_TAIL)
        quantiles = self._between_runs(rows, probabilities)
        sides = (-1, self._support.low, probabilities), (1, self._support.high, 1 - probabilities)
        for sign, bound, beyond in sides:
            fractions = beyond / tail[rows]
            if not (is_far := fractions < 1).any():
                continue
            start = self._between_runs(np.arange(len(tail)), 1 - tail if sign > 0 else tail)
            excesses = np.maximum(sign * (self._values - start[:, None]), 0)
            mean_excess = (self._weights * excesses).sum(axis=1) / tail
            length = np.minimum(_TAIL_REACH * excesses.max(axis=1), sign * (bound - start))
            power = mean_excess / np.maximum(length - mean_excess, TINY)
            far = rows[is_far]
            reached = 1 - fractions[is_far] ** power[far]
            quantiles[is_far] = start[far] + sign * length[far] * reached
        return self._support.clip(quantiles)

    def _between_runs(self, rows: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Return quantiles, with each run's weight spread uniformly around its value.

        The spread reaches halfway to the nearer neighbouring value, so tied values stay exact.
        """
        values, size = self._values, self._values.shape[1]
        cumulative = self._weights.cumsum(axis=1)
        in_one_line = (cumulative + np.arange(len(values))[:, None]).ravel()
        places = np.searchsorted(in_one_line, probabilities + rows) - rows * size
        places = np.minimum(np.maximum(places, 0), size - 1)
        own = values[rows, places]
        gap_below = own - values[rows, np.maximum(places - 1, 0)]
        gap_above = values[rows, np.minimum(places + 1, size - 1)] - own
        left = (cumulative[rows, places] - probabilities) / (self._weights[rows, places] + TINY)
        return own + np.minimum(gap_below, gap_above) * (1 / 2 - np.clip(left, 0, 1))


def _tilted(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Tilt the weights exponentially, so that each row of residuals has a mean near 0."""
    result = weights = weights / weights.sum(axis=1, keepdims=True)
    spread = np.sqrt((weights * residuals**2).sum(axis=1, keepdims=True))
    scores = np.clip(residuals / (spread + TINY), -_FURTHEST_SCORE, _FURTHEST_SCORE)
    tilt = np.zeros_like(spread)
    for _ in range(_TILTING_STEPS):
        weighted = result * scores
        mean = weighted.sum(axis=1, keepdims=True)
        variance = (weighted * scores).sum(axis=1, keepdims=True) - mean**2
        step = mean / np.maximum(variance, np.abs(mean) + TINY)  # limits the step to 1
        tilt = np.minimum(np.maximum(tilt - step, -_MOST_TILT), _MOST_TILT)
        result = weights * np.exp(tilt * scores)
        result /= result.sum(axis=1, keepdims=True)
    return result


def _centred(
    values: np.ndarray, weights: np.ndarray, mean: np.ndarray, support: Support
) -> np.ndarray:
    """Give each row exactly the mean `mean`, by scaling from a bound or else by a shift."""
    own = (weights * values).sum(axis=1, keepdims=True)
    if not support.ends:
        return values + (mean - own)
    from_low = mean < own if support.ends == 2 else np.isfinite(support.low)
    bound = np.where(from_low, support.low, support.high)
    return bound + (values - bound) * np.abs(mean - bound) / (np.abs(own - bound) + TINY)
