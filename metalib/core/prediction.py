"""Predictions, intervals and draws: on encoded points, with no checking of arguments."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy
from scipy import special

from metalib.core.data import Data, PointStats, Statistic
from metalib.core.numerics import TINY, cholesky, chunked, one_thread, tails
from metalib.core.region import Region
from metalib.core.support import Support, natural_link
from metalib.core.surface import Surface
from metalib.errors import FitError

_LEAST_VARIATION = 1e-8  # least coefficient of variation; a gamma or lognormal needs one above 0
_NEAR_BOUND = 0.1  # an interval's end within this fraction of its width from a bound moves onto it


class RunShape(ABC):
    """The distribution of one run, given its mean and its standard deviation."""

    support: Support

    @property
    @abstractmethod
    def is_parametric(self) -> bool:
        """Whether the normal, gamma or beta distribution of `Support` fits the runs as well."""

    @abstractmethod
    def quantiles(
        self, x: np.ndarray, mean: np.ndarray, std: np.ndarray, probabilities: np.ndarray
    ) -> np.ndarray:
        """The quantile at each point for that point's probability, not rounded to integers."""


class MeanDistribution(ABC):
    """The uncertainty about the true mean response, from which intervals and decisions follow."""

    @abstractmethod
    def variance(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def interval(self, x: np.ndarray, level: float) -> np.ndarray:
        """The central interval at each point, as (points, 2)."""

    @abstractmethod
    def cdf(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The probability that the true mean is at most each value, as (points, values)."""

    @abstractmethod
    def draws(self, x: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        """Equally probable draws of the true means at these points jointly, as (size, points)."""


@dataclass(frozen=True, eq=False)
class Student(MeanDistribution):
    """Student's t distribution around a fitted surface. It assumes that the family is right."""

    surface: Surface
    support: Support
    df: float
    between_variance: float

    def _mean(self, x: np.ndarray) -> np.ndarray:
        return self.support.clip(self.surface.mean(x))

    def variance(self, x: np.ndarray) -> np.ndarray:
        return self.surface.variance(x) + self.between_variance

    def interval(self, x: np.ndarray, level: float) -> np.ndarray:
        half_width = special.stdtrit(self.df, (1 + level) / 2) * np.sqrt(self.variance(x))
        return self._mean(x)[:, None] + np.outer(half_width, [-1, 1])

    def cdf(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        std = np.sqrt(self.variance(x)) + TINY
        return special.stdtr(self.df, (values - self._mean(x)[:, None]) / std[:, None])

    def draws(self, x: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        covariance = self.surface.joint_covariance(x) + self.between_variance * np.eye(len(x))
        errors = rng.normal(size=(size, len(x))) @ cholesky(np.nan_to_num(covariance)).T
        scales = np.sqrt(self.df / rng.chisquare(self.df, (size, 1)))
        return self.support.clip(self._mean(x) + scales * errors)


@dataclass(frozen=True, eq=False)
class FittedModel:
    surface: Surface
    noise_sd: Surface  # the standard deviation of one run
    df: float  # degrees of freedom of the estimated variance of the mean
    run_df: float  # degrees of freedom of `noise_sd`
    signature: np.ndarray  # `Data.signature` of the runs that it was fitted to
    between_variance: float = 0.0  # τ²: variance of the true mean around a fit with lack of fit
    shape: str = "normal"
    # Unbounded, unless bounds were given or the model was chosen automatically.
    support: Support = Support()
    # Gives the intervals of an automatically chosen formula.
    posterior: MeanDistribution | None = None
    runs: PointStats | None = None  # format 1 did not keep them
    # A run's distribution, estimated for an automatically chosen model.
    run_shape: RunShape | None = None
    # Set if the runs contradict the distribution that a named family assumes.
    shape_warning: str = ""
    statistic: Statistic | None = None  # what is predicted, if it is not the mean

    @property
    def mean_posterior(self) -> MeanDistribution | None:
        """The posterior, if the model is its mean or was chosen by it."""
        own = self.surface if isinstance(self.surface, MeanDistribution) else None
        return self.posterior or own

    @property
    def distribution(self) -> MeanDistribution:
        student = Student(self.surface, self.support, self.df, self.between_variance)
        return self.mean_posterior or student

    @property
    def predicts_runs(self) -> bool:
        """Whether single runs can be drawn. For a quantile, `std` only gives its standard error."""
        return self.statistic is None or self.statistic.is_mean_of_runs

    @property
    def run_support(self) -> Support:
        """The values that a run can take, including any floor or ceiling seen in the runs."""
        return self.run_shape.support if self.run_shape else self.support

    @property
    def empirical_shape(self) -> RunShape | None:
        """The empirical distribution of a run, or None if a parametric one fits as well."""
        return None if self.run_shape is None or self.run_shape.is_parametric else self.run_shape

    @property
    def region(self) -> Region:
        return self.surface.region

    @property
    def knows_noise(self) -> bool:
        """False if the fit passes through every point, and so has no intervals."""
        return self.df > 0

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.support.clip(chunked(self.surface.mean, x))

    def std(self, x: np.ndarray) -> np.ndarray:
        """The standard deviation of one run."""
        return np.maximum(chunked(self.noise_sd.mean, x), 0)

    def weights(self, data: Data) -> np.ndarray:
        """The inverse variance of each point's mean, or its number of runs if any variance is 0."""
        variance = self.std(data.x) ** 2 / data.n + self.between_variance
        if (variance > 0).all():
            return 1 / variance
        return data.n.astype(float)

    def cdf(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The probability that the true mean is at most each value, as (points, values)."""
        with one_thread():
            probabilities = chunked(partial(self.distribution.cdf, values=values), x)
        probabilities[:, values >= self.support.high] = 1
        probabilities[:, values < self.support.low] = 0
        return probabilities

    def draw_means(self, x: np.ndarray, size: int, seed: int) -> np.ndarray:
        """Equally probable draws of the true means, as (size, points)."""
        with one_thread():
            return self.distribution.draws(x, size, np.random.default_rng(seed))

    def mean_interval(self, x: np.ndarray, level: float) -> np.ndarray:
        """The interval for the true mean, as (2, points). It always contains the prediction."""
        ends = chunked(partial(self.distribution.interval, level=level), x).reshape(-1, 2)
        ends = _hull(ends.T, self.mean(x))
        return ends if self.predicts_runs else _for_quantile(self.support, ends)

    def run_interval(self, x: np.ndarray, level: float) -> np.ndarray:
        """The prediction interval for one run, as (2, points)."""
        mean = self.mean(x)
        if self.empirical_shape:
            of_run = self.run_quantiles(x, tails(level)[:, 0])
            ends = _widened(self.support, mean, of_run, self.mean_interval(x, level))
            return self.run_support.clip(ends.round() if self.support.is_integer else ends)
        std = np.sqrt(chunked(self.distribution.variance, x) + self.std(x) ** 2)
        if self.shape != "normal":
            return self._positive(x, mean, std).ppf(tails(level))
        t = special.stdtrit(self.run_df, tails(level))
        if self.support.ends:
            widened = std * t[1] / special.ndtri(tails(level)[1])
            ends = self.support.run_interval(mean, widened, level)
        else:
            ends = mean + t * std
        if not (self.support.ends or self.mean_posterior):
            return ends
        # The prediction interval for a run must contain the interval for the mean.
        return _hull(ends, *self.mean_interval(x, level))

    def run_quantiles(self, x: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Quantiles of one run, before any rounding to integers, as (probabilities, points)."""
        mean, std, column = self.mean(x), self.std(x), probabilities[:, None]
        if self.shape != "normal":
            return self.support.clip(self._positive(x, mean, std).ppf(column))
        if not (shape := self.empirical_shape):
            return self.support.quantiles(mean, std, column)
        rows = np.repeat(np.arange(len(x)), len(probabilities))
        found = shape.quantiles(x[rows], mean[rows], std[rows], np.tile(probabilities, len(x)))
        return found.reshape(len(x), len(probabilities)).T

    def sample(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mean = self.mean(x)
        std = self.std(x)
        if shape := self.empirical_shape:
            return self.run_support.as_runs(shape.quantiles(x, mean, std, rng.random(len(x))), rng)
        if self.shape != "normal":
            draws = self._positive(x, mean, std).rvs(len(x), random_state=rng)
            return self.support.clip(draws)
        if self.support.ends:
            return self.support.draw(mean, std, rng)
        return rng.normal(mean, std)

    def _positive(self, x: np.ndarray, mean: np.ndarray, std: np.ndarray) -> Any:
        """SciPy's gamma or lognormal with these moments."""
        bad = ~(mean > 0)
        if bad.any():
            first = bad.argmax()
            place = self.region.describe(x[first])
            raise FitError(
                f"a {self.shape} needs a positive mean, but at {place} it is {mean[first]}"
            )
        ratio = np.maximum(std / mean, _LEAST_VARIATION) ** 2
        if self.shape == "gamma":
            return scipy.stats.gamma(1 / ratio, scale=mean * ratio)
        log_std = np.sqrt(np.log1p(ratio))
        return scipy.stats.lognorm(log_std, scale=mean / np.sqrt(1 + ratio))


def _for_quantile(support: Support, ends: np.ndarray) -> np.ndarray:
    """Extend a quantile's interval to values that a run can take: integers, and a nearby bound.

    Unlike a mean, a quantile can equal a bound, which a log or logit link only approaches.
    """
    reach = _NEAR_BOUND * np.ptp(ends, axis=0) * support.has_boundary_mass
    low = np.where(ends[0] < support.low + reach, support.low, ends[0])
    high = np.where(ends[1] > support.high - reach, support.high, ends[1])
    ends = np.array([low, high])
    return _hull(ends, *ends.round()) if support.is_integer else ends


def _widened(
    support: Support, mean: np.ndarray, of_run: np.ndarray, of_mean: np.ndarray
) -> np.ndarray:
    """Widen a run's interval by the uncertainty of the mean.

    On the scale of `natural_link`, each side's half-width becomes sqrt(run² + mean²), where run and
    mean are the half-widths of the two intervals on that side.
    """
    link, sides = natural_link(support), np.array([[-1], [1]])
    with np.errstate(invalid="ignore"):
        reach = np.maximum(sides * (link(of_run) - link(mean)), 0)
        widening = np.hypot(reach, link(of_mean) - link(mean)) - reach
        ends = link.mean(link(of_run) + sides * widening)
    return np.where(np.isfinite(widening), ends, _hull(of_run, *of_mean))


def _hull(ends: np.ndarray, *values: np.ndarray) -> np.ndarray:
    """The smallest interval that contains `ends` and all the `values`."""
    low = np.min([ends[0], *values], axis=0)
    high = np.max([ends[1], *values], axis=0)
    return np.array([low, high])
