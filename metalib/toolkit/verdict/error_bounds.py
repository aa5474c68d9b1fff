"""Credible bounds on a model's error, from posterior draws of the true mean response."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from metalib.core import (
    TINY,
    Data,
    Metamodel,
    PointStats,
    Region,
    Support,
    Surface,
    chunked,
    finite,
    is_validation_data,
    one_thread,
)
from metalib.families import OwnCurve
from metalib.toolkit.gp import FitOptions, Posterior, inference_for
from metalib.toolkit.settings import rounded
from metalib.toolkit.verdict.coverage import in_corners, unjudged_corners

CONFIDENCE = 0.95
ONE_SD = 0.683  # the probability within one standard deviation of a normal mean
_DRAWS = 2000
_LINE_POINTS, _BOX_POINTS = 250, 400  # sampled from the region, with one input and with several
_EDGE_POINTS, _DESIGN_POINTS = 60, 100
_SPARE = 8  # so many times as many are sampled, if some will be left out
_CHECKED_POINTS = 10_000  # the most design points whose residuals are examined
_STEPS = 200  # points are rounded to about this many steps a range, to be readable in messages
_FALSE_ALARMS = 0.001  # the probability that noise alone makes some point an outlier
_NEARLY = 0.8  # an outlier is reported as the worst point from this fraction of the largest error
_POINTS_AN_INPUT = 6  # new points needed for each input, if the model has not kept its own runs
_LARGEST_CORNER = 0.5  # largest fraction of the region that is reported as unreliable
# The largest fraction of the region that one condition may cover, and the most conditions named.
_LARGEST_SIDE, _MOST_SIDES = 0.75, 3
_LEAST_GAP = 0.2  # of the region; doubtful parts that are nearer together are named as one


@dataclass(frozen=True, eq=False)
class PosteriorFit:
    """A posterior, with its noise model and the data that both were fitted to."""

    posterior: Posterior
    noise_sd: Surface  # of one run
    data: Data
    # Whether only new runs are available, and too few to fit the surface.
    too_few_runs: bool = False


def posterior_for(model: Metamodel, data: Data) -> PosteriorFit:
    """Return the posterior given these runs, joined with the model's own runs if these are new."""
    new_data = is_validation_data(model, data)
    if isinstance(model.coded.mean_posterior, Posterior) and not new_data:
        return PosteriorFit(model.coded.mean_posterior, model.coded.noise_sd, data)
    region = model.coded.region.in_logs(np.zeros_like(model.coded.region.logs))
    if model.coded.runs is None and not new_data:  # file format 1 stored no integer or log inputs
        region = Region.of(data.groups.points[model.inputs])
    data = replace(data, region=region)
    if new_data and model.coded.runs is not None:
        data = data.joined(model.coded.runs)
    own = model.coded.surface if isinstance(model.coded.surface, OwnCurve) else None
    found = inference_for(data, FitOptions(_support(model, data)), own)
    few = len(data.x) < _POINTS_AN_INPUT * len(region.inputs)
    return PosteriorFit(
        found.posterior, found.noise_sd, data, few and new_data and model.coded.runs is None
    )


def _support(model: Metamodel, data: Data) -> Support:
    """Return the bounds that the user gave, or else bounds that all the runs satisfy."""
    if data.support:
        return data.support
    own = model.coded.support
    if own.ends and not own.assumed:
        return Support.of(data.groups, (own.low, own.high))
    support = Support.of(data.groups)
    if data.is_complete:
        return support
    # The earlier runs survive only as means, so infer the bounds from those and from the model's
    # own bounds.
    low = min(support.low, own.low if own.ends else 0)
    high = max(support.high, own.high if own.ends else 0)
    if model.coded.mean_posterior and not own.ends:
        return Support(assumed=True)
    totals = data.mean * data.n
    return replace(
        support,
        low=low if data.mean.min() >= low else -np.inf,
        high=high if data.mean.max() <= high else np.inf,
        is_integer=support.is_integer and np.allclose(totals, totals.round()),
        has_boundary_mass=support.has_boundary_mass or not data.mean.all(),
    )


class Outlier(NamedTuple):
    """The largest residual of a design point's mean that is too large to be noise."""

    size: float = 0.0  # the absolute residual
    place: np.ndarray | None = None
    unexplained_size: float = 0.0  # the most by which a replicated mean is outside its noise band


class Ranges(NamedTuple):
    """A condition on one input: that it lies in one of these closed intervals."""

    input: int
    ends: list[tuple[float, float]]

    def holds(self, x: np.ndarray) -> np.ndarray:
        values = x[:, self.input]
        return np.any([(low <= values) & (values <= high) for low, high in self.ends], axis=0)


class ErrorDraws:
    """Posterior draws of a model's error, which is its prediction minus the true mean.

    The errors are drawn jointly at points inside the region, on its boundary, and at the design
    points with the largest residuals. See section 7 of docs/methods.md.
    """

    def __init__(
        self,
        model: Metamodel,
        posterior: Posterior,
        noise_sd: Surface,
        data: PointStats,
        region: Region,
    ) -> None:
        """`region` may be smaller than the posterior's region."""
        single = len(region.inputs) == 1
        size = _LINE_POINTS if single else _BOX_POINTS
        corners = unjudged_corners(region, data.x)
        inner = rounded(region, region.sample(size * (_SPARE if corners else 1)), _STEPS)
        outer = rounded(region, region.boundary_points(0 if single else _EDGE_POINTS), _STEPS)
        inner, outer = (x[~in_corners(corners, data.x, x)][:size] for x in (inner, outer))
        inside = data.take(np.flatnonzero(~region.is_outside(data.x)))
        inner = inner if len(inner) else inside.x[:size]
        self.region, self.leaves_out_corners = region, bool(corners)
        self._data = inside.take(region.evenly(inside.x, _CHECKED_POINTS))
        self._noise_sd, self._support = noise_sd, posterior.support
        with one_thread():
            self._residuals = finite(model.coded.mean(self._data.x)) - self._data.mean
            worst_first = np.argsort(-np.abs(self._residuals))
            missed = self._data.x[worst_first[:_DESIGN_POINTS]]
            every = np.vstack([inner, outer, missed])
            by_name = every[:, np.argsort(region.ranks)]
            distinct, place = np.unique(by_name, return_inverse=True, axis=0)
            self.x = distinct[:, region.ranks]
            # The random numbers are fixed, so that the same runs get the same verdict.
            truths = posterior.draws(self.x, _DRAWS, np.random.default_rng(0))
            self.predicted = finite(model.coded.mean(self.x))
            self._draws = self.predicted - truths
        self._inner = place.ravel()[: len(inner)]
        # A design that is denser than the sample can show a narrow peak that the sample misses.
        is_dense = len(inside.x) > size
        self._missed = place.ravel()[len(every) - len(missed) * is_dense :]

    @cached_property
    def _centre(self) -> np.ndarray:
        return _quantile(self._draws, 0.5)

    @cached_property
    def _root_mean_squares(self) -> np.ndarray:
        """The root mean square error of each draw, over the region."""
        of_missed = np.sum(self._draws[:, self._missed] ** 2, axis=1) / max(len(self._data.x), 1)
        return np.sqrt(np.maximum(np.mean(self._draws[:, self._inner] ** 2, axis=1), of_missed))

    @cached_property
    def typical(self) -> float:
        """The posterior median of the root mean square error over the region."""
        return float(_quantile(self._root_mean_squares, 0.5))

    def typical_bound(self, confidence: float = CONFIDENCE) -> float:
        """Return an upper credible bound on the root mean square error.

        It is at least what an outlier alone contributes: its residual over sqrt(points).
        """
        of_outlier = self.outlier.size / np.sqrt(max(len(self._data.x), 1))
        return float(max(_quantile(self._root_mean_squares, confidence), of_outlier))

    @cached_property
    def typical_lower(self) -> float:
        """A lower credible bound on the root mean square error."""
        return float(_quantile(self._root_mean_squares, 1 - CONFIDENCE))

    def doubtful_part(self, tolerance: float) -> list[Ranges]:
        """Return conditions that all points satisfy at which the error may exceed `tolerance`.

        The list is empty if the conditions would describe more than half of the region.
        """
        doubtful = self.x[_quantile(np.abs(self._draws), CONFIDENCE) > tolerance]
        doubtful = np.vstack([doubtful, self.worst[1]])
        inner = self.x[self._inner]
        conditions = []
        for i in np.flatnonzero(self.region.numeric).tolist():
            values = np.unique(doubtful[:, i])
            between = (values[:-1] < inner[:, [i]]) & (inner[:, [i]] < values[1:])
            parts = np.split(values, np.flatnonzero(between.mean(axis=0) > _LEAST_GAP) + 1)
            conditions.append(Ranges(i, [(part[0], part[-1]) for part in parts]))
        conditions = [each for each in conditions if each.holds(inner).mean() <= _LARGEST_SIDE]
        conditions = sorted(conditions, key=lambda each: each.holds(inner).mean())[:_MOST_SIDES]
        share = np.all([each.holds(inner) for each in conditions], axis=0).mean()
        return sorted(conditions) if share <= _LARGEST_CORNER else []

    @cached_property
    def largest(self) -> float:
        """An upper credible bound on the largest error, and at least any outlier's residual."""
        return self.bound(CONFIDENCE)

    def bound(self, confidence: float) -> float:
        largest = _quantile(np.abs(self._draws).max(axis=1), confidence)
        return max(float(largest), self.outlier.size)

    @cached_property
    def outlier(self) -> Outlier:
        """The largest residual of a point's mean that is significant by a Bonferroni test."""
        data = self._data
        if not len(data.x):
            return Outlier()
        noise = chunked(self._noise_sd.mean, data.x) / np.sqrt(data.n)
        noise = np.maximum(noise, np.sqrt(data.variance / data.n))
        predicted = data.mean + self._residuals
        level = 1 - _FALSE_ALARMS / len(noise)
        reach = special.ndtri((1 + level) / 2) * noise
        low, high = predicted - reach, predicted + reach
        support = replace(self._support, is_integer=False)
        if support.ends:  # noise near a bound is skewed away from it
            possible = support.clip(predicted)
            ends = support.run_interval(possible, noise, level) + (predicted - possible)
            low, high = np.minimum(low, ends[0]), np.maximum(high, ends[1])
        unexplained = np.maximum(low - data.mean, data.mean - high)
        if not (unexplained > 0).any():
            return Outlier()
        worst = int(np.argmax(np.abs(self._residuals) * (unexplained > 0)))
        # Without replications, a large residual may only mean that the noise is larger there.
        unexplained_size = np.max(unexplained, where=data.df > 0, initial=0)
        return Outlier(float(abs(self._residuals[worst])), data.x[worst], float(unexplained_size))

    @cached_property
    def worst(self) -> tuple[float, np.ndarray]:
        """The size of the error where its median is largest, and that point.

        The size is the 68% quantile of the absolute error, or an outlier's residual if that is
        nearly as large as the median. It is never less than the typical error.
        """
        sizes = np.abs(self._draws)
        medians = _quantile(sizes, 0.5)
        size, place, _ = self.outlier
        if place is None or size < _NEARLY * medians.max():
            size = float(_quantile(sizes[:, medians.argmax()], ONE_SD))
            place = self.x[medians.argmax()]
        return max(size, self.typical), place

    @cached_property
    def max_error_lower(self) -> float:
        """A lower credible bound on the largest error, from a simultaneous band."""
        centre = self._centre
        distances = np.abs(self._draws - centre)
        spread = _quantile(distances, ONE_SD) + TINY**2
        joint = _quantile((distances / spread).max(axis=1), CONFIDENCE)
        simultaneous = np.abs(centre) - joint * spread
        one_sided = _quantile(self._draws * np.sign(centre), 1 - CONFIDENCE)
        unexplained_size = np.minimum(simultaneous, one_sided).max()
        return float(max(self.outlier.unexplained_size, unexplained_size))

    @cached_property
    def bias(self) -> float:
        """The largest absolute posterior median of the error, which more runs would not remove."""
        return float(np.abs(self._centre).max())


def _quantile(draws: np.ndarray, probability: float) -> np.ndarray:
    return np.quantile(draws, probability, axis=0, method="inverted_cdf")
