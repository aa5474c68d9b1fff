"""Weighted least squares, as polynomials and curves share it."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from metalib.families._data import Data
from metalib.families._noise import Noise
from metalib.families._surface import Deviation, Surface
from metalib.families.base import Family, Metamodel


@dataclass(frozen=True, eq=False)
class Regression(Surface):
    theta: np.ndarray  # the working parameters
    root: np.ndarray  # their covariance is root @ root.T

    @abstractmethod
    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Derivatives by the working parameters, as (points, parameters)."""

    @abstractmethod
    def reported(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        """The parameters that users see: names, values, and derivatives by the working ones."""

    @abstractmethod
    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "Regression": ...

    def variance(self, x: np.ndarray) -> np.ndarray:
        return ((self.jacobian(x) @ self.root) ** 2).sum(axis=1)

    def between(self, x: np.ndarray) -> np.ndarray:
        """The covariance of the estimated means at these points."""
        root = self.jacobian(x) @ self.root
        return root @ root.T

    def parameters(self) -> pd.DataFrame:
        names, values, slopes = self.reported()
        with np.errstate(all="ignore"):
            errors = np.hypot.reduce(slopes @ self.root, axis=1, initial=0)
        return pd.DataFrame({"estimate": values, "std_error": errors}, names)

    def covariance(self) -> pd.DataFrame:
        names, _, slopes = self.reported()
        root = slopes @ self.root
        return pd.DataFrame(root @ root.T, names, names)


def decompose(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis U of the columns' span, and R such that the pseudo-inverse is R U'."""
    size = np.abs(matrix).max(axis=0)
    size[size == 0] = 1
    u, s, vt = np.linalg.svd(matrix / size, full_matrices=False)
    keep = s > 1e-13 * s[0]
    return u[:, keep], vt[keep].T / s[keep] / size[:, None]


class LeastSquares(Family):
    @abstractmethod
    def _solve(self, data: Data, weights: np.ndarray) -> tuple[Regression, dict[str, Any]]:
        """The best surface for these weights, and any further fields of the `Metamodel`."""

    def _fit(self, data: Data, weighting: str) -> Metamodel:
        variances = data.run_variances(weighting)
        noise = assumed = (1.0 if variances is None else variances) / data.n
        if variances is not None and weighting == "auto" and data.is_skewed:
            # A low mean then comes with a low variance, and must not gain weight by it.
            trend = Noise(data.region.features(data.x), data.variance, data.df, trend_only=True)
            share = 10 / (10 + data.df**2 / 30)  # with many runs that link fades
            assumed = (trend.variance / data.n) ** share * noise ** (1 - share)
        surface, extra = self._solve(data, 1 / assumed)
        spare, misfit = len(noise) - len(surface.theta), 0.0
        squares = (data.mean - surface.mean(data.x)) ** 2
        if variances is not None and weighting == "auto" and spare:
            if (squares / noise).sum() > 2 * stats.chi2.isf(1e-4, spare):
                # A plainly wrong family must not be bent to suit its most precise points.
                for _ in range(3):
                    misfit = _excess_variance(squares, noise, spare)
                    surface = surface.refit(data.x, data.mean, 1 / (noise + misfit))
                    squares = (data.mean - surface.mean(data.x)) ** 2
                noise = assumed = noise + misfit
                surface, extra = self._solve(data, 1 / assumed)
        root_weights = assumed[:, None] ** -0.5
        basis, root = decompose(surface.jacobian(data.x) * root_weights)
        df = data.df.sum()
        if variances is None:
            df += spare
            variances = (data.n @ squares + data.df @ data.variance) / df if df else np.nan
            scale = np.sqrt(variances)
        else:
            scale = 1.0
        if not misfit and (table := data.table) is not None and table.shape[1] == data.n.max():
            # Each replication is an independent estimate of the whole surface.
            centred = (table - table.mean(axis=1, keepdims=True)) * root_weights
            products = (
                centred @ centred.T if len(centred) < centred.shape[1] else centred.T @ centred
            )
            df, scale = table.shape[1] - 1, 1.0
            # Points that move together say less about the noise than independent ones.
            extra["run_df"] = max(df, products.trace() ** 2 / ((products**2).sum() or 1) * df)
            root = root @ np.linalg.qr(centred.T @ basis, mode="r").T / np.sqrt(df * (df + 1))
        elif assumed is not noise:  # the sandwich covariance
            root = root @ np.linalg.qr(basis * np.sqrt(noise / assumed)[:, None], mode="r").T
        deviation = Deviation.of(data.region, data.x, variances)
        surface = replace(surface, root=root * scale)
        return self._model(data, weighting, surface, deviation, df, _misfit=misfit, **extra)


def _excess_variance(squares: np.ndarray, noise: np.ndarray, spare: int) -> float:
    """The variance to add at each point for the residuals to look like noise (Paule-Mandel)."""
    candidates = squares.sum() / spare * np.geomspace(1e-8, 1, 65)
    return float(next((v for v in candidates if (squares / (noise + v)).sum() <= spare), 0.0))
