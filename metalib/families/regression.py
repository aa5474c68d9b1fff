"""Weighted least squares, for both polynomials and curves.

A fit finds the parameters θ that minimise Σ w (ȳ - f(x, θ))² over the design points. ȳ is the mean
of a point's runs, and the weight w is one over the variance of that mean. `LeastSquares._fit` has
the steps, and each family supplies the minimisation.
"""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from metalib.core import (
    Data,
    Family,
    Identity,
    Metamodel,
    NoiseSD,
    Program,
    Region,
    Support,
    Surface,
    assemble,
    decompose,
)
from metalib.noise import QuasiLikelihood, fit_noise, is_skewed, run_variances

_LACK_OF_FIT_LEVEL = 1e-4  # χ² must exceed twice its critical value at this level
_BETWEEN_GRID = np.geomspace(1e-8, 1.01, 65)  # as fractions of the residuals' mean square
_BETWEEN_ROUNDS = 3  # of estimating the between-point variance and refitting
_UNFITTED = partial(np.empty, 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class ParametricSurface(Surface):
    """A function with estimated parameters θ. Its errors follow from theirs by the delta method."""

    # Both are empty until the surface is fitted.
    theta: np.ndarray = field(default_factory=_UNFITTED)
    cov_factor: np.ndarray = field(default_factory=_UNFITTED)  # R, where R R' is the covariance

    @abstractmethod
    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The derivatives of the mean with respect to theta, as (points, parameters)."""

    def error_factor(self, x: np.ndarray) -> np.ndarray:
        """A matrix F such that F F' is the covariance of the estimated means at these points."""
        return self.jacobian(x) @ self.cov_factor

    def variance(self, x: np.ndarray) -> np.ndarray:
        return (self.error_factor(x) ** 2).sum(axis=1)

    def joint_covariance(self, x: np.ndarray) -> np.ndarray:
        factor = self.error_factor(x)
        return factor @ factor.T

    def combination(self, coefficients: np.ndarray, program: Program) -> str:
        """Source code for `jacobian(x) @ coefficients`, if the surface is linear in theta."""
        return str(replace(self, theta=coefficients).expression())


class Regression(ParametricSurface):
    """A polynomial or a curve, whose parameters are reported with their standard errors."""

    @abstractmethod
    def reported(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The parameters that users see: their names, values, and Jacobian in theta."""

    @abstractmethod
    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "Regression": ...

    def parameters(self) -> pd.DataFrame:
        names, values, slopes = self.reported()
        with np.errstate(all="ignore"):
            errors = np.hypot.reduce(slopes @ self.cov_factor, axis=1, initial=0)
        return pd.DataFrame({"estimate": values, "std_error": errors}, names)

    def covariance(self) -> pd.DataFrame:
        names, _, slopes = self.reported()
        factor = slopes @ self.cov_factor
        return pd.DataFrame(factor @ factor.T, names, names)


class LeastSquares(Family):
    """A family that is fitted by weighted least squares."""

    @abstractmethod
    def _solve(self, data: Data, weights: np.ndarray) -> tuple[Regression, bool]:
        """The best surface for these weights, and whether the search for it converged."""

    def _fit(self, data: Data, weighting: str) -> Metamodel:
        # 1. Choose the weights. Without the variances of the runs, every run counts equally.
        variances = run_variances(data, weighting)
        automatic = variances is not None and weighting == "auto"
        noise = (1.0 if variances is None else variances) / data.n  # the variance of each mean
        assumed = noise  # the variance that the weights assume
        if automatic and is_skewed(data):
            # With skewed runs, a low sample mean tends to have a low sample variance, and weights
            # from those variances would bias the fit. Use a fitted variance function instead.
            unit = QuasiLikelihood.unit(data, Support())
            assumed = fit_noise(unit, data, data.mean).variance(data.mean)

        # 2. Fit. If the family misses the means by far more than their noise, add a variance τ²
        # between the points and fit again, so that the most precise points do not dominate.
        surface, converged = self._solve(data, 1 / assumed)
        between = _between_variance(data, surface, noise) if automatic else 0.0
        if between:
            noise = assumed = noise + between
            surface, converged = self._solve(data, 1 / assumed)

        # 3. If the variance of a run is still unknown, estimate it from the residuals.
        df = data.df.sum()
        if variances is None:
            df += len(data.x) - len(surface.theta)
            squares = data.n @ (data.mean - surface.mean(data.x)) ** 2 + data.df @ data.variance
            variances = np.array(squares / df if df else np.nan)
            noise = variances / data.n
        run_df = df

        # 4. Estimate the covariance of the parameters by the sandwich estimator, which is valid
        # even if the weights are not inverse variances.
        spread = np.sqrt(assumed)[:, None]
        basis, bread = decompose(surface.jacobian(data.x) / spread)
        meat = basis * np.sqrt(noise / assumed)[:, None]
        table = None if between else data.table
        if table is not None and table.shape[1] == data.n.max():
            # Under common random numbers each replication estimates the whole surface once.
            centred = (table - table.mean(axis=1, keepdims=True)) / spread
            df = table.shape[1] - 1
            meat = centred.T @ basis / np.sqrt(df * (df + 1))
            run_df = _shared_df(centred, df)
        elif not between and (data.groups.single_runs or data.groups).streams().any():
            from metalib.toolkit.gp import replication_errors  # only some runs are paired

            errors = replication_errors(data)
            meat = meat if errors is None else (errors / spread).T @ basis
        surface = replace(surface, cov_factor=bread @ np.transpose(np.linalg.qr(meat, mode="r")))

        noise_sd = NoiseSD.of(data.region, data.x, variances)
        return assemble(
            self,
            data,
            weighting,
            surface,
            noise_sd,
            df,
            run_df,
            converged,
            between_variance=between,
        )


def least_squares(family: LeastSquares, data: Data, weights: np.ndarray) -> tuple[Regression, bool]:
    """The weighted least-squares surface, without a covariance, and whether the fit converged."""
    return family._solve(data, weights)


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
    critical = special.chdtri(df_resid, _LACK_OF_FIT_LEVEL)
    if not (df_resid and (squares / noise).sum() > 2 * critical):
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


def suffix(region: Region, scale: str) -> str:
    """The end of a model's name that gives its log inputs and link: " on the log scale", say."""
    logs = [region.label(i) for i in np.flatnonzero(region.logs).tolist()]
    words = f" in {', '.join(logs)}" if logs else ""
    if scale != Identity.name:
        words += f" on the {scale} scale"
    return words
