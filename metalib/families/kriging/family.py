"""Stochastic kriging: a Gaussian process through the points' means, each with its own noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy

from metalib.core.data import Data, evenly
from metalib.core.family import Family
from metalib.core.metamodel import Metamodel
from metalib.core.noise import Noise
from metalib.core.region import Region
from metalib.core.surface import Deviation, Surface
from metalib.errors import FitError

__all__ = ["Kriging"]

_MOST_POINTS = 5000
_TUNING_POINTS = 400  # the kernel is tuned on at most so many points, then applied to all
_SLICES = 128  # of each input's range, within which its length is constant
_BUMP_SPREAD = 0.5  # prior deviation of a bump in the log length
_BUMP_PRICE = 3.0  # the gain in log likelihood that uneven lengths must bring
_JITTER = 1e-11  # of the process variance
# Which kernel is tried while which one leads, and how its log lengths differ at the start.
_NEXT_KERNELS = (
    ("matern52", "gaussian", -0.7),
    ("matern52", "matern32", 0.4),
    ("matern32", "exponential", 1.0),
)


@dataclass(frozen=True)
class Kriging(Family):
    """The kernel and each input's length, which may vary along it, follow from the likelihood.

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
                if shape.max() > 6 * shape.min():
                    surface = _tune(data, shape / shape.mean() / data.n, known=False)
            variances = surface.noise * data.n
        deviation = Deviation.of(
            data.region, data.x, variances if np.ptp(variances) else variances[0]
        )
        return self._model(data, weighting, surface, deviation, df)


def _owners(region: Region) -> np.ndarray:
    """The input behind each column of `Region.features`."""
    return np.repeat(np.arange(len(region.inputs)), [len(v or [0]) for v in region.levels])


def _covered(region: Region, x: np.ndarray) -> np.ndarray:
    """How much of each slice of each feature lies below each point: (features, points, slices).

    The outer slices go on beyond the region. Two categories come out a whole range apart.
    """
    numeric, features = region.numeric[_owners(region)], region.features(x)
    position = np.where(numeric, (features + 1) / 2, features * np.sqrt(0.5)).T
    low, high = np.r_[-np.inf, np.zeros(_SLICES - 1)], np.r_[np.ones(_SLICES - 1), np.inf]
    return np.clip(position[..., None] * _SLICES - np.arange(_SLICES), low, high) / _SLICES


def _correlation(kernel: str, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation at squared distances, and -2 times its derivative by them."""
    if kernel == "gaussian":
        value = np.exp(-np.minimum(squares, 200) / 2)
        return value, value
    order = {"exponential": 1, "matern32": 3, "matern52": 5}[kernel]
    r = np.sqrt(order * squares)
    decay = np.exp(-np.minimum(r, 100))
    if order == 1:
        return decay, decay / np.maximum(r, 1e-8)
    if order == 3:
        return (1 + r) * decay, 3 * decay
    return (1 + r + r * r / 3) * decay, 5 / 3 * (1 + r) * decay


def _precision(covariance: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse covariance with an unknown constant projected out, and the log determinant."""
    factor, failed = scipy.linalg.lapack.dpotrf(covariance, lower=True)
    if failed:
        raise scipy.linalg.LinAlgError
    inverse = scipy.linalg.lapack.dpotri(factor, lower=True)[0]
    inverse += np.tril(inverse, -1).T
    ones = inverse.sum(axis=0)
    logdet = 2 * np.log(factor.diagonal()).sum() + np.log(ones.sum())
    return inverse - np.outer(ones, ones / ones.sum()), logdet


class Likelihood:
    """Of the log process variance, the log noise scale, a log length an input, and the bumps.

    The bumps let a length shrink where the response changes quickly, as at a step or a pole.
    """

    def __init__(self, region: Region, x: np.ndarray, y: np.ndarray, noise: np.ndarray) -> None:
        self.y, self.noise, self.inputs = y, noise, x.shape[1]
        self.covered, self.owners = _covered(region, x), _owners(region)
        count = 3 if self.inputs > 1 else min(max(2 * len(y) // 3, 5), 16)
        offsets = np.linspace(0, count - 1, _SLICES) - np.arange(count)[:, None]
        self.bumps = np.exp(-(offsets**2) / 1.2) * _BUMP_SPREAD
        self.bendable = region.numeric[:, None]

    def rates(self, theta: np.ndarray) -> np.ndarray:
        """One over the length, as (features, slices)."""
        lengths, heights = np.split(theta[2:], [self.inputs])
        bend = heights.reshape(self.inputs, -1) @ self.bumps if len(heights) else np.zeros(_SLICES)
        return np.exp(bend * self.bendable - lengths[:, None])[self.owners]

    def __call__(self, theta: np.ndarray, kernel: str) -> tuple[float, np.ndarray]:
        """Minus the log of the restricted likelihood times the prior, and its gradient."""
        (variance, level), rates = np.exp(theta[:2]), self.rates(theta)
        u = (self.covered @ rates[..., None])[..., 0].T
        value, slope = _correlation(kernel, scipy.spatial.distance.cdist(u, u, "sqeuclidean"))
        covariance = variance * value
        covariance.flat[:: len(u) + 1] += variance * _JITTER + level * self.noise
        try:
            precision, logdet = _precision(covariance)
        except scipy.linalg.LinAlgError:
            return 1e10, np.zeros(len(theta))
        alpha = precision @ self.y
        pull = precision - np.outer(alpha, alpha)
        scales = variance * np.vdot(pull, value), level * pull.diagonal() @ self.noise
        pull *= slope
        np.fill_diagonal(pull, 0)
        by_u = variance * (pull @ u - pull.sum(axis=1)[:, None] * u)
        by_rate = np.zeros((self.inputs, _SLICES))
        np.add.at(by_rate, self.owners, (by_u.T[:, None] @ self.covered)[:, 0] * rates)
        by_bump = (by_rate * self.bendable @ self.bumps.T).ravel()
        gradient = np.r_[np.divide(scales, 2), -by_rate.sum(axis=1), by_bump][: len(theta)]
        # A weak pull towards even lengths near the range settles what few points leave open.
        prior = theta * np.r_[0, 0, [0.25] * self.inputs, np.ones(len(by_bump))][: len(theta)]
        return (self.y @ alpha + logdet + prior @ theta) / 2, gradient + prior


def _tune(data: Data, noise: np.ndarray, known: bool) -> "Process":
    """Fit the kernel and, unless it is `known`, the scale of the noise."""
    few, inputs = evenly(len(noise), _TUNING_POINTS), data.x.shape[1]
    unit = data.mean.var() + (noise.min() if known else 0) or 1e-30
    y = (data.mean - data.mean.mean())[few] / np.sqrt(unit)
    cost = Likelihood(data.region, data.x[few], y, noise[few] / (unit if known else 1))

    def descend(start: np.ndarray, kernel: str, steps: int = 50) -> tuple[float, str, np.ndarray]:
        bounds = [(-14, 14), (0, 0) if known else (-25, 3), *[(-6, 6)] * (len(start) - 2)]
        options = {"maxfun": steps, "ftol": 1e-4, "gtol": 0.05}
        found = scipy.optimize.minimize(
            cost, start, (kernel,), "L-BFGS-B", jac=True, bounds=bounds, options=options
        )
        return found.fun, kernel, found.x

    def begin(level: float) -> tuple[float, str, np.ndarray]:
        starts = [np.r_[0, level, [length] * inputs] for length in (-2.5, -1.2, 0.0, 1.0)]
        return descend(min(starts, key=lambda start: cost(start, "matern52")[0]), "matern52")

    # Unknown noise has two explanations, much of it or none, and descent finds only the nearer.
    best = first = min(map(begin, [0] if known else [-2, -14]), key=lambda fit: fit[0])
    for after, kernel, stretch in _NEXT_KERNELS:
        if best[1] == after:
            start = best[2] + np.r_[0, 0, [stretch] * inputs]
            best = min(best, descend(start, kernel), key=lambda fit: fit[0])
    if len(y) >= (8 if known else 20) * inputs:
        kernel = "gaussian" if best[1] == "gaussian" else "matern52"
        start = best[2] if kernel == best[1] else first[2]
        # A few steps show whether uneven lengths have anything to offer.
        bent = descend(np.r_[start, np.zeros(inputs * len(cost.bumps))], kernel, steps=5)
        if bent[0] < best[0] - _BUMP_PRICE / 3:
            bent = descend(bent[2], kernel)
        best = bent if bent[0] < best[0] - _BUMP_PRICE else best
    _, kernel, theta = best
    scaled = noise if known else noise * np.exp(theta[1]) * unit
    amplitude = float(np.exp(theta[0]) * unit)
    process = Process(data.region, kernel, cost.rates(theta), amplitude, data.x, data.mean, scaled)
    # Each tuned parameter adds about as much error as one more of the fit's effective ones.
    effective = process.variance(data.x[few]) @ (1 / (scaled[few] + _JITTER * amplitude))
    return replace(process, widening=float(1 + (len(theta) - 1) / max(effective, len(theta))))


@dataclass(frozen=True, eq=False)
class Process(Surface):
    kernel: str
    rates: np.ndarray  # one over the length, as a share of the range: (features, slices)
    amplitude: float  # the variance of the process
    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray  # the variance of each mean
    widening: float = 1.0  # of the variance, because the kernel is itself estimated

    @property
    def tuned(self) -> int:
        return 1 + len(self.region.inputs) + 2 * int(np.ptp(self.rates, axis=1).astype(bool).sum())

    def _stretch(self, x: np.ndarray) -> np.ndarray:
        return (_covered(self.region, x) @ self.rates[..., None])[..., 0].T

    @cached_property
    def _stretched(self) -> np.ndarray:
        return self._stretch(self.x)

    def _with_points(self, x: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        others = self._stretched if others is None else self._stretch(others)
        squares = scipy.spatial.distance.cdist(self._stretch(x), others, "sqeuclidean")
        return _correlation(self.kernel, squares)[0]

    @cached_property
    def _solved(self) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """The Cholesky factor, the whitened constant, the fitted constant and the weights."""
        matrix = self._with_points(self.x)
        for jitter in _JITTER * 100.0 ** np.arange(5):
            diagonal = np.diag(self.noise / self.amplitude + jitter)
            factor, failed = scipy.linalg.lapack.dpotrf(matrix + diagonal, lower=True)
            if not failed:
                break
        centre = self.y.mean()
        sides = np.column_stack([np.ones(len(self.y)), self.y - centre])
        ones, y = scipy.linalg.solve_triangular(factor, sides, lower=True).T
        shift = ones @ y / (ones @ ones)
        weights = scipy.linalg.solve_triangular(factor, y - shift * ones, lower=True, trans="T")
        return factor, ones, centre + shift, weights

    def mean(self, x: np.ndarray) -> np.ndarray:
        _, _, constant, weights = self._solved
        return constant + self._with_points(x) @ weights

    def _learned(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Roots of the variance that the data explain, and of what the constant's error adds."""
        factor, ones, _, _ = self._solved
        near = scipy.linalg.solve_triangular(factor, self._with_points(x).T, lower=True)
        return near, (1 - ones @ near) / np.sqrt(ones @ ones)

    def variance(self, x: np.ndarray) -> np.ndarray:
        near, level = self._learned(x)
        share = 1 - (near**2).sum(axis=0) + level**2
        return self.widening * self.amplitude * np.maximum(share, 0)

    def between(self, x: np.ndarray) -> np.ndarray:
        """The covariance of the true means at these points."""
        near, level = self._learned(x)
        return self.amplitude * (self._with_points(x, x) - near.T @ near + np.outer(level, level))

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "Process":
        return replace(self, x=x, y=y, noise=1 / weights * self.noise.any())

    def held_out(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """In closed form, with the kernel as it was tuned on all the points."""
        factor, ones, _, alpha = self.refit(x, y, weights)._solved
        inverse = scipy.linalg.lapack.dtrtri(factor, lower=True)[0]
        return y - alpha / ((inverse**2).sum(axis=0) - (ones @ inverse) ** 2 / (ones @ ones))

    def parameters(self) -> pd.DataFrame:
        names = ["constant", "process std", *(f"length of {name}" for name in self.region.inputs)]
        spans = np.where(self.region.numeric, 2 * self.region.radius, 1)
        first = np.unique(_owners(self.region), return_index=True)[1]
        lengths = spans / self.rates.mean(axis=1)[first]
        values = [self._solved[2], np.sqrt(self.amplitude), *lengths]
        return pd.DataFrame({"estimate": values, "std_error": np.nan}, names)
