"""A Gaussian process with given hyperparameters, conditioned on noisy means.

See Rasmussen and Williams (2006): section 4.2 for the kernels, algorithm 2.1 for the posterior, and
section 2.7 for the unknown constant.

A length scale may vary along its input, which is input warping (Sampson and Guttorp, 1992). The
inverse length scale is constant within each of `SLICES` slices of an input's range, and a point's
warped position is its integral. See section 3 of docs/methods.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from metalib.core import Program, Region, Surface, cholesky, chunked
from metalib.families import ParametricSurface

JITTER = 1e-11  # of the process variance, added to the diagonal so that it can be factored
_JITTERS = JITTER * 100.0 ** np.arange(5)  # tried in turn, until the matrix can be factored
_MOST_DISTANCES = 30_000  # computed at a time, so that they stay in the processor's cache
_LARGEST_EXPONENT = 100  # subnormal numbers are slow, and add nothing
_NEAREST = 1e-8  # floor on the distance, since the exponential kernel has no derivative at 0

# Warping.
SLICES = 128
_HEIGHT = 0.5  # a coefficient of 1 changes the log length scale by this much
_WIDTH = 1.2  # twice a basis function's variance, with their spacing as the unit
_WITH_SEVERAL_INPUTS = 3  # basis functions: at each input's ends and middle
_FEWEST, _MOST = 5, 16  # basis functions for a single input: two for every three points


_Elementwise = Callable[[np.ndarray], np.ndarray]


class Kernel(NamedTuple):
    """A correlation function of the squared distance s, which is measured in length scales."""

    source: str  # the correlation as an expression in s
    correlation: _Elementwise
    slope: _Elementwise  # -2 times the derivative of the correlation with respect to s
    prior: float  # its prior probability
    neighbours: tuple[str, ...] = ()  # the kernels that are tried when this one does well


def _decay(r: np.ndarray) -> np.ndarray:
    return np.exp(-np.minimum(r, _LARGEST_EXPONENT))


def _matern(order: int, factor: _Elementwise) -> _Elementwise:
    """Return the function factor(r) exp(-r) of s, where r = sqrt(order s) and the order is 2ν."""

    def function(s: np.ndarray) -> np.ndarray:
        r = np.sqrt(order * s)
        return factor(r) * _decay(r)

    return function


KERNELS = {
    # Only saved models use the squared exponential. New fits use the Cauchy kernel (the rational
    # quadratic with α = 1), which is as smooth and better conditioned.
    "gaussian": Kernel("exp(-s / 2)", lambda s: _decay(s / 2), lambda s: _decay(s / 2), prior=0.0),
    "cauchy": Kernel(
        "1 / (1 + s / 2)", lambda s: 2 / (2 + s), lambda s: (2 / (2 + s)) ** 2, prior=0.25
    ),
    "matern52": Kernel(
        "(1 + sqrt(5 * s) + 5 * s / 3) * exp(-sqrt(5 * s))",
        _matern(5, lambda r: 1 + r + r * r / 3),
        _matern(5, lambda r: 5 / 3 * (1 + r)),
        prior=0.35,
        neighbours=("cauchy", "matern32"),
    ),
    "matern32": Kernel(
        "(1 + sqrt(3 * s)) * exp(-sqrt(3 * s))",
        _matern(3, lambda r: 1 + r),
        lambda s: 3 * _decay(np.sqrt(3 * s)),
        prior=0.3,
        neighbours=("exponential",),
    ),
    "exponential": Kernel(  # Matérn 1/2
        "exp(-sqrt(s))",
        lambda s: _decay(np.sqrt(s)),
        _matern(1, lambda r: 1 / np.maximum(r, _NEAREST)),
        prior=0.1,
    ),
}


def positions(region: Region, x: np.ndarray) -> np.ndarray:
    """Scale numeric features to [0, 1], and put any two categories a distance of 1 apart."""
    features = region.features(x)
    return np.where(region.numeric[region.feature_inputs], (features + 1) / 2, features * 0.5**0.5)


def slice_starts(inverse_lengths: np.ndarray) -> np.ndarray:
    """The warped position at which each slice begins, times `SLICES`."""
    return inverse_lengths.cumsum(axis=-1) - inverse_lengths


def warp(position: np.ndarray, inverse_lengths: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the warped positions, with the shape (..., points, features).

    Outside the range, the first and the last slice are extended linearly.
    """
    place = position * SLICES
    own = place.clip(0, SLICES - 1).astype(int)
    feature = np.arange(position.shape[1])
    return (starts[..., feature, own] + (place - own) * inverse_lengths[..., feature, own]) / SLICES


def slice_weights(position: np.ndarray) -> np.ndarray:
    """The derivatives of `warp` by the inverse length scales, as (features, points, slices)."""
    into_slice = position.T[..., None] * SLICES - np.arange(SLICES)
    least = np.append(-np.inf, np.zeros(SLICES - 1))
    most = np.append(np.ones(SLICES - 1), np.inf)
    return into_slice.clip(least, most) / SLICES


@cache
def basis(count: int) -> np.ndarray:
    """Return overlapping Gaussian basis functions, with the shape (count, slices)."""
    offsets = np.linspace(0, count - 1, SLICES) - np.arange(count)[:, None]
    return np.exp(-(offsets**2) / _WIDTH) * _HEIGHT


def basis_size(points: int, inputs: int) -> int:
    if inputs > 1:
        return _WITH_SEVERAL_INPUTS
    return min(max(2 * points // 3, _FEWEST), _MOST)


def inverse_lengths_of(region: Region, hyperparameters: np.ndarray) -> np.ndarray:
    """Return the inverse length scales, with the shape (features, slices).

    `hyperparameters` holds each input's log length scale, and then any warping coefficients.
    """
    inputs = len(region.inputs)
    log_lengths = hyperparameters[:inputs]
    coefficients = hyperparameters[inputs:].reshape(inputs, -1)
    variation = coefficients @ basis(coefficients.shape[1]) * region.numeric[:, None]
    return np.exp(variation - log_lengths[:, None])[region.feature_inputs]


class Solution(NamedTuple):
    """Generalised least squares for y ~ N(c, C), with an unknown constant c."""

    factor: np.ndarray  # the lower Cholesky factor L of C
    ones: np.ndarray  # L⁻¹ 1
    constant: float
    residuals: np.ndarray  # L⁻¹ (y - c)

    @classmethod
    def of(cls, prior: np.ndarray, noise: np.ndarray, y: np.ndarray) -> "Solution":
        """Solve with C = `prior` + `noise`, where `noise` is a matrix or its diagonal."""
        jitters = (jitter * prior.diagonal() for jitter in _JITTERS)
        if noise.ndim == 2:
            factor = cholesky(prior + noise, jitters)
        else:
            factor = cholesky(prior, (noise + jitter for jitter in jitters))
        centre = y.sum() / len(y)
        sides = np.array([np.ones(len(y)), y - centre]).T
        ones, whitened = _solve(factor, sides).T
        shift = ones @ whitened / (ones @ ones)
        return cls(factor, ones, centre + shift, whitened - shift * ones)

    def weights(self) -> np.ndarray:
        """C⁻¹ (y - c)."""
        return _solve(self.factor, self.residuals, transposed=True)

    def neg_log_likelihood(self) -> float:
        """Return the negative restricted (REML) log likelihood, up to a constant."""
        log_determinant = 2 * np.log(self.factor.diagonal()).sum() + np.log(self.ones @ self.ones)
        return float(self.residuals @ self.residuals + log_determinant) / 2

    def precision(self) -> np.ndarray:
        """C⁻¹, with the constant projected out."""
        lower = scipy.linalg.lapack.dpotri(self.factor, lower=True)[0]  # zero above the diagonal
        inverse = lower + lower.T
        inverse.flat[:: len(inverse) + 1] /= 2
        sums = inverse.sum(axis=0)
        return inverse - sums[:, None] * (sums / sums.sum())


def _solve(factor: np.ndarray, sides: np.ndarray, transposed: bool = False) -> np.ndarray:
    return scipy.linalg.lapack.dtrtrs(factor, sides, lower=True, trans=transposed)[0]


def gram(factor: np.ndarray, joint: bool) -> np.ndarray:
    """Return `factor @ factor.T` if `joint`, and otherwise its diagonal."""
    return factor @ factor.T if joint else (factor**2).sum(axis=1)


class Features(NamedTuple):
    """Scaled inputs and trend terms at some points, which do not depend on the hyperparameters."""

    positions: np.ndarray
    terms: np.ndarray  # a column for each trend term, scaled to a standard normal coefficient


@dataclass(frozen=True, eq=False)
class Process(Surface):
    kernel: str
    inverse_lengths: np.ndarray  # as (features, slices), with an input's range as the unit
    amplitude: float  # the variance of the process
    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray  # the variance of each mean, or their covariance matrix
    inflation: float = 1.0  # factor on the posterior variance, since the kernel is estimated
    trend: ParametricSurface | None = None  # its `cov_factor` is that of its coefficients' prior

    @property
    def n_hyperparameters(self) -> int:
        warped = np.count_nonzero(np.ptp(self.inverse_lengths, axis=1))
        return 1 + len(self.region.inputs) + 2 * int(warped)

    @property
    def noise_variances(self) -> np.ndarray:
        return self.noise.diagonal() if self.noise.ndim == 2 else self.noise

    def features(self, x: np.ndarray) -> Features:
        terms = self.trend.error_factor(x) if self.trend else x[:, :0]
        return Features(positions(self.region, x), terms)

    def _scaled(self, points: Features) -> Features:
        """Express positions in length scales, and trend terms in process standard deviations."""
        warped = warp(points.positions, self.inverse_lengths, slice_starts(self.inverse_lengths))
        return Features(warped, points.terms / np.sqrt(self.amplitude))

    @cached_property
    def design(self) -> Features:
        return self._scaled(self.features(self.x))

    def _prior(self, rows: Features, columns: Features) -> np.ndarray:
        """Return the prior covariance between scaled points, divided by `amplitude`."""
        squares = scipy.spatial.distance.cdist(rows.positions, columns.positions, "sqeuclidean")
        covariance = KERNELS[self.kernel].correlation(squares)
        if self.trend:
            covariance += rows.terms @ columns.terms.T
        return covariance

    @cached_property
    def solution(self) -> Solution:
        prior = self._prior(self.design, self.design)
        return Solution.of(prior, self.noise / self.amplitude, self.y)

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight of each design point's covariance in the posterior mean."""
        return self.solution.weights()

    @property
    def trend_coefficients(self) -> np.ndarray:
        """The posterior mean of the coefficient of each column of the trend's Jacobian."""
        assert self.trend is not None
        return self.trend.cov_factor @ (self.weights @ self.design.terms) / np.sqrt(self.amplitude)

    def mean(self, x: np.ndarray) -> np.ndarray:
        cross = self._prior(self._scaled(self.features(x)), self.design)
        return self.solution.constant + cross @ self.weights

    def fitted(self) -> np.ndarray:
        """`mean` at the design's points."""
        return self.y - self.noise * self.weights / self.amplitude

    def moments(
        self, points: Features, joint: bool = False, errors: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean, and its variance or, if `joint`, its covariance matrix.

        Given `errors`, the covariance of `y` is `errors @ errors.T`, and `noise` only weighted it.
        The variance that noise contributes is then the sandwich estimate.
        """
        scaled = self._scaled(points)
        cross = self._prior(scaled, self.design)
        factor, ones, constant, _ = self.solution
        explained = _solve(factor, cross.T)
        of_constant = (1 - ones @ explained) / np.sqrt(ones @ ones)
        if joint:
            spread = self._prior(scaled, scaled)
            spread -= np.vstack([explained, -of_constant]).T @ np.vstack([explained, of_constant])
        else:
            prior = 1 + (scaled.terms**2).sum(axis=1)
            spread = np.maximum(prior - (explained**2).sum(axis=0) + of_constant**2, 0)
        spread *= self.inflation * self.amplitude
        if errors is not None:
            whitened = explained + np.outer(ones, of_constant) / np.sqrt(ones @ ones)
            weights = _solve(factor, whitened, transposed=True).T
            assumed = weights * np.sqrt(self.noise * errors.any(axis=1))
            spread += gram(weights @ errors, joint) - gram(assumed, joint)
        return constant + cross @ self.weights, spread

    def variance(self, x: np.ndarray) -> np.ndarray:
        return self.moments(self.features(x))[1]

    def joint_covariance(self, x: np.ndarray) -> np.ndarray:
        return self.moments(self.features(x), joint=True)[1]

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "Process":
        return replace(self, x=x, y=y, noise=1 / weights * self.noise.any())

    def loo_residuals(self) -> np.ndarray:
        """Return each mean minus its prediction from the other points (Dubrule, 1983)."""
        return self.weights / self.solution.precision().diagonal()

    def cv_predict(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return leave-one-out predictions, with the hyperparameters held fixed."""
        return y - self.refit(x, y, weights).loo_residuals()

    def parameters(self) -> pd.DataFrame:
        labels = map(self.region.label, range(len(self.region.inputs)))
        names = ["constant", "process std", *(f"length of {name}" for name in labels)]
        spans = np.where(self.region.numeric, 2 * self.region.radius, 1)
        first = np.unique(self.region.feature_inputs, return_index=True)[1]
        lengths = spans / self.inverse_lengths.mean(axis=1)[first]
        values = [self.solution.constant, np.sqrt(self.amplitude), *lengths]
        return pd.DataFrame({"estimate": values, "std_error": np.nan}, names)

    def write(self, program: Program) -> None:
        count = program.features(self.region, "({} + 1) / 2", f"{{}} * {0.5**0.5!r}")
        design = program.table(positions(self.region, self.x))
        warping = self._warping(program)
        program.add(
            f"for i2 in range({count}):",
            *(f"    {line}" for line in ["p = u[i2]", *warping, "u[i2] = p"]),
            f"y = {float(self.solution.constant)!r}",
            f"for i in range({len(self.x)}):",
            "    s = 0.0",
            f"    for i2 in range({count}):",
            *(f"        {line}" for line in [f"p = {design}[i * {count} + i2]", *warping]),
            "        s = s + (p - u[i2]) * (p - u[i2])",
            f"    y = y + {program.table(self.weights)}[i] * ({KERNELS[self.kernel].source})",
        )
        if self.trend:
            program.add(f"y = y + {self.trend.combination(self.trend_coefficients, program)}")

    def _warping(self, program: Program) -> list[str]:
        """Statements that warp p, the position along feature i2."""
        if not np.ptp(self.inverse_lengths, axis=1).any():
            return [f"p = p * {program.table(self.inverse_lengths[:, 0])}[i2]"]
        ends = program.table(np.pad(self.inverse_lengths.cumsum(axis=1), ((0, 0), (1, 0))) / SLICES)
        return [
            f"p = p * {SLICES}",
            f"i3 = int(min(max(p, 0), {SLICES - 1}))",
            f"i4 = i2 * {SLICES + 1} + i3",
            f"p = {ends}[i4] + (p - i3) * ({ends}[i4 + 1] - {ends}[i4])",
        ]


class ProcessStack:
    """The posterior means of processes that share their design points and their log inputs.

    A loop over a posterior's 40 or so components would spend most of its time in Python, which
    matters when a simulation asks for one point at a time.
    """

    def __init__(self, processes: list[Process]) -> None:
        self._region = processes[0].region
        self._inverse_lengths = np.array([each.inverse_lengths for each in processes])
        self._starts = slice_starts(self._inverse_lengths)
        self._design = np.array([each.design.positions.T for each in processes])
        self._weights = np.array([each.weights for each in processes])[..., None]
        self._constants = np.array([[each.solution.constant] for each in processes])
        kernels = np.array([each.kernel for each in processes])
        self._kernels = {name: np.flatnonzero(kernels == name) for name in set(kernels)}
        self._trends = []
        for trend in {each.trend for each in processes if each.trend}:
            rows = np.flatnonzero([each.trend is trend for each in processes])
            coefficients = np.array([processes[i].trend_coefficients for i in rows])
            self._trends.append((trend, rows, coefficients))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the means at `x`, with the shape (processes, points)."""
        size = 1 + _MOST_DISTANCES // self._weights.size
        means = self._constants + chunked(self._kernel_sums, positions(self._region, x), size).T
        for trend, rows, coefficients in self._trends:
            means[rows] += coefficients @ trend.jacobian(x).T
        return means

    def _kernel_sums(self, position: np.ndarray) -> np.ndarray:
        warped = warp(position, self._inverse_lengths, self._starts)
        gaps = warped[..., None] - self._design[:, None]  # (processes, points, features, design)
        squares = np.einsum("pifj,pifj->pij", gaps, gaps)
        for name, rows in self._kernels.items():
            squares[rows] = KERNELS[name].correlation(squares[rows])
        return (squares @ self._weights)[..., 0].T
