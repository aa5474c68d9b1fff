"""Weighted least squares, for both polynomials and curves."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from metalib.core import (
    Data,
    Family,
    Metamodel,
    NoiseSD,
    Program,
    Support,
    Surface,
    assemble,
    decompose,
)
from metalib.noise import QuasiLikelihood, fit_noise, is_skewed, run_variances

_LACK_OF_FIT_LEVEL = 1e-4  # χ² must exceed twice its critical value at this level
_BETWEEN_GRID = np.geomspace(1e-8, 1.01, 65)  # as fractions of the residuals' mean square
_BETWEEN_ROUNDS = 3  # of estimating the between-point variance and refitting


@dataclass(frozen=True, eq=False)
class Regression(Surface):
    theta: np.ndarray  # the parameters as they are fitted, which `reported` converts for users
    cov_factor: np.ndarray  # the covariance of theta is cov_factor @ cov_factor.T

    @abstractmethod
    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The derivatives of the mean with respect to theta, as (points, parameters)."""

    @abstractmethod
    def reported(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The parameters that users see: their names, values, and Jacobian in theta."""

    @abstractmethod
    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "Regression": ...

    def variance(self, x: np.ndarray) -> np.ndarray:
        return ((self.jacobian(x) @ self.cov_factor) ** 2).sum(axis=1)

    def joint_covariance(self, x: np.ndarray) -> np.ndarray:
        """The covariance of the estimated means at these points."""
        cov_factor = self.jacobian(x) @ self.cov_factor
        return cov_factor @ cov_factor.T

    def combination(self, coefficients: np.ndarray, program: Program) -> str:
        """Source code for `jacobian(x) @ coefficients`, if the surface is linear in theta."""
        return str(replace(self, theta=coefficients).expression())

    def parameters(self) -> pd.DataFrame:
        names, values, slopes = self.reported()
        with np.errstate(all="ignore"):
            errors = np.hypot.reduce(slopes @ self.cov_factor, axis=1, initial=0)
        return pd.DataFrame({"estimate": values, "std_error": errors}, names)

    def covariance(self) -> pd.DataFrame:
        names, _, slopes = self.reported()
        cov_factor = slopes @ self.cov_factor
        return pd.DataFrame(cov_factor @ cov_factor.T, names, names)


class LeastSquares(Family):
    @abstractmethod
    def _solve(self, data: Data, weights: np.ndarray) -> tuple[Regression, bool]:
        """The best surface for these weights, and whether the search for it converged."""

    def _fit(self, data: Data, weighting: str) -> Metamodel:
        variances = run_variances(data, weighting)
        automatic = variances is not None and weighting == "auto"
        noise = (1.0 if variances is None else variances) / data.n  # the variance of each mean
        assumed = noise
        if automatic and is_skewed(data):
            # With skewed runs, a low sample mean tends to have a low sample variance, and weights
            # from those variances would bias the fit. Use a fitted variance function instead.
            unit = QuasiLikelihood.unit(data, Support())
            assumed = fit_noise(unit, data, data.mean).variance(data.mean)
        surface, converged = self._solve(data, 1 / assumed)
        between_variance = _between_variance(data, surface, noise) if automatic else 0.0
        if between_variance:  # adding τ² stops the most precise points from dominating
            noise = assumed = noise + between_variance
            surface, converged = self._solve(data, 1 / assumed)

        df, pooled = _pooled(data, surface) if variances is None else (data.df.sum(), 1.0)
        run_df = df
        # The sandwich estimator, which is valid even if the weights are not inverse variances.
        spread = np.sqrt(assumed)[:, None]
        basis, bread = decompose(surface.jacobian(data.x) / spread)
        meat = basis * np.sqrt(noise / assumed)[:, None]
        scale = np.sqrt(pooled)
        table = None if between_variance else data.table
        if table is not None and table.shape[1] == data.n.max():
            # Under common random numbers each replication estimates the whole surface once.
            centred = (table - table.mean(axis=1, keepdims=True)) / spread
            df = table.shape[1] - 1
            meat = centred.T @ basis
            scale = 1 / np.sqrt(df * (df + 1))
            run_df = _shared_df(centred, df)
        cov_factor = scale * bread @ np.transpose(np.linalg.qr(meat, mode="r"))
        surface = replace(surface, cov_factor=cov_factor)
        noise_sd = NoiseSD.of(data.region, data.x, pooled if variances is None else variances)
        return assemble(
            self,
            data,
            weighting,
            surface,
            noise_sd,
            df,
            run_df,
            converged,
            between_variance=between_variance,
        )


def least_squares(family: LeastSquares, data: Data, weights: np.ndarray) -> tuple[Regression, bool]:
    """The weighted least-squares surface, without a covariance, and whether the fit converged."""
    return family._solve(data, weights)


def _pooled(data: Data, surface: Regression) -> tuple[float, float]:
    """The degrees of freedom and the estimate of one variance for all runs."""
    df = data.df.sum() + (len(data.x) - len(surface.theta))
    residuals = data.mean - surface.mean(data.x)
    squares = data.n @ residuals**2 + data.df @ data.variance
    return df, squares / df if df else np.nan


def _shared_df(centred: np.ndarray, df: float) -> float:
    """Satterthwaite's (1946) degrees of freedom for the noise, when points are correlated."""
    energy = np.linalg.svd(centred, compute_uv=False) ** 2
    independent = energy.sum() ** 2 / (energy @ energy or 1)
    return max(df, independent * df)


def _between_variance(data: Data, surface: Regression, noise: np.ndarray) -> float:
    """The between-point variance τ², or 0 unless the lack of fit is highly significant.

    This is Paule and Mandel's estimate (1982), found on a grid: the τ² for which the sum of
    residual² / (noise + τ²) equals the residual degrees of freedom.
    """
    df_resid = len(noise) - len(surface.theta)
    squares = (data.mean - surface.mean(data.x)) ** 2
    if not (
        df_resid and (squares / noise).sum() > 2 * special.chdtri(df_resid, _LACK_OF_FIT_LEVEL)
    ):
        return 0.0
    between_variance = 0.0
    for _ in range(_BETWEEN_ROUNDS):
        for variance in squares.sum() / df_resid * _BETWEEN_GRID:
            if (squares / (noise + variance)).sum() <= df_resid:
                between_variance = variance
                break
        surface = surface.refit(data.x, data.mean, 1 / (noise + between_variance))
        squares = (data.mean - surface.mean(data.x)) ** 2
    return float(between_variance)
