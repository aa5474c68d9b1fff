"""A Gaussian process with given hyperparameters, conditioned on noisy means.

See Rasmussen and Williams (2006), algorithm 2.1, and section 2.7 for the unknown constant.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from metalib.core import Program, Surface, cholesky
from metalib.families import Regression
from metalib.toolkit.gp.kernels import JITTER, KERNELS
from metalib.toolkit.gp.warping import SLICES, positions, slice_starts, warp

_JITTERS = JITTER * 100.0 ** np.arange(5)  # tried in turn, until the matrix can be factored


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
        ones, whitened = _forward(factor, sides).T
        shift = ones @ whitened / (ones @ ones)
        return cls(factor, ones, centre + shift, whitened - shift * ones)

    def weights(self) -> np.ndarray:
        """C⁻¹ (y - c)."""
        return scipy.linalg.lapack.dtrtrs(self.factor, self.residuals, lower=True, trans=1)[0]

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


def _forward(factor: np.ndarray, sides: np.ndarray) -> np.ndarray:
    return scipy.linalg.lapack.dtrtrs(factor, sides, lower=True)[0]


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
    trend: Regression | None = None  # its `cov_factor` is that of its coefficients' prior

    @property
    def n_hyperparameters(self) -> int:
        warped = np.count_nonzero(np.ptp(self.inverse_lengths, axis=1))
        return 1 + len(self.region.inputs) + 2 * int(warped)

    @property
    def noise_variances(self) -> np.ndarray:
        return self.noise.diagonal() if self.noise.ndim == 2 else self.noise

    def features(self, x: np.ndarray) -> Features:
        terms = self.trend.jacobian(x) @ self.trend.cov_factor if self.trend else x[:, :0]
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
        covariance = KERNELS[self.kernel](squares)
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
        explained = _forward(factor, cross.T)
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
            weights = scipy.linalg.lapack.dtrtrs(factor, whitened, lower=True, trans=1)[0].T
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
