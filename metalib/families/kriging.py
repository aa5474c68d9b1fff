"""Stochastic kriging: a Gaussian process through the points' means, each with its own noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from metalib.errors import FitError
from metalib.families._data import Data, evenly
from metalib.families._noise import Noise
from metalib.families._region import Region
from metalib.families._surface import Deviation, Surface
from metalib.families.base import Family, Metamodel

__all__ = ["Kriging"]

_MOST_POINTS = 5000
_TUNING_POINTS = 400  # the kernel is tuned on at most so many points, then applied to all
_JITTER = 1e-11  # of the process variance
# Which kernel is tried while which one leads, and how its log lengths differ at the start.
_NEXT_KERNELS = (
    ("matern52", "gaussian", -0.7),
    ("matern52", "matern32", 0.4),
    ("matern32", "exponential", 1.0),
)


@dataclass(frozen=True)
class Kriging(Family):
    """The kernel and a length for each input are chosen by restricted likelihood.

    The noise comes from the replications; without enough of them, from the residuals.
    """

    @property
    def name(self) -> str:
        return "kriging"

    def _fit(self, data: Data, weighting: str) -> Metamodel:
        size = len(data.x)
        if not 3 <= size <= _MOST_POINTS:
            raise FitError(f"kriging takes 3 to {_MOST_POINTS:,} design points, not {size:,}")
        variances = data.run_variances(weighting)
        df = data.df.sum()
        if variances is None and df >= 5:
            variances = np.full(size, data.df @ data.variance / df)
        if variances is not None:
            surface = _tune(data, variances / data.n, known=True)
        else:
            surface, df = _tune(data, 1 / data.n, known=False), size - 1
            residual = data.mean - surface.held_out(data.x, data.mean, 1 / surface.noise)
            if (
                weighting == "auto"
                and size >= 30
                and surface.noise.mean() > 0.3 * residual.var() > 0
            ):
                features, squares = data.region.features(data.x), residual**2 * data.n
                shape = Noise(features, squares, np.ones(size), trend_only=True).variance
                surface = _tune(data, shape / shape.mean() / data.n, known=False)
            variances = surface.noise * data.n
        deviation = Deviation.of(
            data.region, data.x, variances if np.ptp(variances) else variances[0]
        )
        return self._model(data, weighting, surface, deviation, df)


def _distances(region: Region, a: np.ndarray, b: np.ndarray, i: int) -> np.ndarray:
    """Squared distances in one input, whose whole range is 1. Categories are 1 apart."""
    gap = a[:, [i]] - b[:, i]
    return (gap != 0).astype(float) if region.levels[i] else (gap / (2 * region.radius[i])) ** 2


def _correlation(kernel: str, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation at squared distances, and -2 times its derivative by them."""
    if kernel == "gaussian":
        value = np.exp(-np.minimum(squares, 200) / 2)
        return value, value
    order = {"exponential": 1, "matern32": 3, "matern52": 5}[kernel]
    r = np.sqrt(order * squares)
    decay = np.exp(-np.minimum(r, 100))
    if order == 1:
        return decay, decay / np.maximum(r, 1e-150)
    if order == 3:
        return (1 + r) * decay, 3 * decay
    return (1 + r + r * r / 3) * decay, 5 / 3 * (1 + r) * decay


def _precision(covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse covariance with an unknown constant projected out, and the log determinant."""
    factor, failed = linalg.lapack.dpotrf(covariance, lower=True)
    if failed:
        raise linalg.LinAlgError
    inverse = linalg.lapack.dpotri(factor, lower=True)[0]
    inverse += np.tril(inverse, -1).T
    ones = inverse.sum(axis=0)
    logdet = 2 * np.log(factor.diagonal()).sum() + np.log(ones.sum())
    return inverse - np.outer(ones, ones / ones.sum()), logdet


def _tune(data: Data, noise: np.ndarray, known: bool) -> "_Process":
    """Fit log lengths, the log process variance and, unless it is `known`, the noise's scale."""
    few, inputs = evenly(len(noise), _TUNING_POINTS), data.x.shape[1]
    unit = data.mean.var() + (noise.min() if known else 0) or 1e-30
    y, shape = (
        (data.mean - data.mean.mean())[few] / np.sqrt(unit),
        noise[few] / (unit if known else 1),
    )
    gaps = np.array([_distances(data.region, data.x[few], data.x[few], i) for i in range(inputs)])
    gaps, diagonal = gaps.reshape(inputs, -1), np.diag_indices(len(few))

    def cost(logs: np.ndarray, kernel: str) -> tuple[float, np.ndarray]:
        rates, (variance, level) = np.exp(-2 * logs[:inputs]), np.exp(logs[inputs:])
        value, slope = _correlation(kernel, (rates @ gaps).reshape(len(few), -1))
        covariance = variance * value
        covariance[diagonal] += variance * _JITTER + level * shape
        try:
            precision, logdet = _precision(covariance)
        except linalg.LinAlgError:
            return 1e10, np.zeros(len(logs))
        alpha = precision @ y
        pull = precision - np.outer(alpha, alpha)
        by_length = variance * rates * (gaps @ (pull * slope).ravel())
        by_variance = variance * (np.vdot(pull, value) + _JITTER * pull.trace())
        gradient = np.r_[by_length, by_variance, level * pull.diagonal() @ shape]
        # A weak pull towards lengths near the range settles what few points leave open.
        gradient[:inputs] += logs[:inputs] / 2
        return (y @ alpha + logdet + logs[:inputs] @ logs[:inputs] / 4) / 2, gradient / 2

    bounds = [(-6.0, 6.0)] * inputs + [(-14.0, 14.0), (0.0, 0.0) if known else (-25.0, 3.0)]

    def descend(start: np.ndarray, kernel: str) -> tuple[float, str, np.ndarray]:
        options = {"maxfun": 60, "ftol": 1e-4, "gtol": 0.05}
        found = optimize.minimize(
            cost, start, (kernel,), "L-BFGS-B", True, bounds=bounds, options=options
        )
        return found.fun, kernel, found.x

    levels = [0] if known else [-9, -3, -1]
    starts = [np.r_[[length] * inputs, 0, g] for length in (-2.5, -1.2, 0.0, 1.0) for g in levels]
    best = descend(min(starts, key=lambda start: cost(start, "matern52")[0]), "matern52")
    for after, kernel, stretch in _NEXT_KERNELS:
        if best[1] == after:
            start = best[2] + np.r_[[stretch] * inputs, 0, 0]
            best = min(best, descend(start, kernel), key=lambda fit: fit[0])
    _, kernel, logs = best
    scaled = noise if known else noise * np.exp(logs[-1]) * unit
    lengths, variance = np.exp(logs[:inputs]), float(np.exp(logs[inputs]) * unit)
    return _Process(data.region, kernel, lengths, variance, data.x, data.mean, scaled)


@dataclass(frozen=True, eq=False)
class _Process(Surface):
    kernel: str
    lengths: np.ndarray  # as shares of each input's range
    amplitude: float  # the variance of the process
    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray  # the variance of each mean

    def _with_points(self, x: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        others = self.x if others is None else others
        gaps = (_distances(self.region, x, others, i) / s**2 for i, s in enumerate(self.lengths))
        return _correlation(self.kernel, sum(gaps, np.zeros(1)))[0]

    @cached_property
    def _solved(self) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """The Cholesky factor, the whitened constant, the fitted constant and the weights."""
        matrix = self._with_points(self.x)
        for jitter in _JITTER * 100.0 ** np.arange(5):
            diagonal = np.diag(self.noise / self.amplitude + jitter)
            factor, failed = linalg.lapack.dpotrf(matrix + diagonal, lower=True)
            if not failed:
                break
        centre = self.y.mean()
        sides = np.column_stack([np.ones(len(self.y)), self.y - centre])
        ones, y = linalg.solve_triangular(factor, sides, lower=True).T
        shift = ones @ y / (ones @ ones)
        weights = linalg.solve_triangular(factor, y - shift * ones, lower=True, trans="T")
        return factor, ones, centre + shift, weights

    def mean(self, x: np.ndarray) -> np.ndarray:
        _, _, constant, weights = self._solved
        return constant + self._with_points(x) @ weights

    def _learned(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Roots of the variance that the data explain, and of what the constant's error adds."""
        factor, ones, _, _ = self._solved
        near = linalg.solve_triangular(factor, self._with_points(x).T, lower=True)
        return near, (1 - ones @ near) / np.sqrt(ones @ ones)

    def variance(self, x: np.ndarray) -> np.ndarray:
        near, level = self._learned(x)
        return self.amplitude * np.maximum(1 - (near**2).sum(axis=0) + level**2, 0)

    def between(self, x: np.ndarray) -> np.ndarray:
        """The covariance of the true means at these points."""
        near, level = self._learned(x)
        return self.amplitude * (self._with_points(x, x) - near.T @ near + np.outer(level, level))

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "_Process":
        return replace(self, x=x, y=y, noise=1 / weights * self.noise.any())

    def held_out(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """In closed form, with the kernel as it was tuned on all the points."""
        factor, ones, _, alpha = self.refit(x, y, weights)._solved
        inverse = linalg.lapack.dtrtri(factor, lower=True)[0]
        return y - alpha / ((inverse**2).sum(axis=0) - (ones @ inverse) ** 2 / (ones @ ones))

    def parameters(self) -> pd.DataFrame:
        names = ["constant", "process std", *(f"length of {name}" for name in self.region.inputs)]
        spans = np.where(self.region.numeric, 2 * self.region.radius, 1)
        values = [self._solved[2], np.sqrt(self.amplitude), *(self.lengths * spans)]
        return pd.DataFrame({"estimate": values, "std_error": np.nan}, names)
