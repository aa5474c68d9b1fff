"""Weighted least squares, as polynomials and curves share it."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from metalib.core.data import Data
from metalib.core.family import Family
from metalib.core.metamodel import Metamodel
from metalib.core.noise import Noise
from metalib.core.surface import Deviation, Surface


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
        known = data.run_variances(weighting)
        automatic = known is not None and weighting == "auto"
        noise = (1.0 if known is None else known) / data.n  # the variance of each mean
        assumed = _apart_from_means(data, noise) if automatic and data.is_skewed else noise
        surface, extra = self._solve(data, 1 / assumed)
        misfit = _misfit(data, surface, noise) if automatic else 0.0
        if misfit:  # a plainly wrong family must not be bent to suit its most precise points
            noise = assumed = noise + misfit
            surface, extra = self._solve(data, 1 / assumed)
        df, pooled = data.df.sum(), 1.0
        if known is None:
            df += len(noise) - len(surface.theta)
            squares = data.n @ (data.mean - surface.mean(data.x)) ** 2 + data.df @ data.variance
            pooled = squares / df if df else np.nan
        # The covariance is a sandwich, whose filling is the noise as the weighted fit sees it.
        basis, bread = decompose(surface.jacobian(data.x) / np.sqrt(assumed)[:, None])
        filling = basis * np.sqrt(noise / assumed)[:, None]
        scale = np.sqrt(pooled)
        if not misfit and (table := data.table) is not None and table.shape[1] == data.n.max():
            # Under common random numbers each replication estimates the whole surface once.
            centred = (table - table.mean(axis=1, keepdims=True)) / np.sqrt(assumed)[:, None]
            df = table.shape[1] - 1
            filling, scale = centred.T @ basis, 1 / np.sqrt(df * (df + 1))
            # Points that move together say less about the noise than independent ones.
            energy = np.linalg.svd(centred, compute_uv=False) ** 2
            extra["run_df"] = max(df, energy.sum() ** 2 / (energy @ energy or 1) * df)
        root = scale * bread @ np.transpose(np.linalg.qr(filling, mode="r"))
        deviation = Deviation.of(data.region, data.x, pooled if known is None else known)
        surface = replace(surface, root=root)
        return self._model(data, weighting, surface, deviation, df, _misfit=misfit, **extra)


def _apart_from_means(data: Data, noise: np.ndarray) -> np.ndarray:
    """Under skewed noise a low mean comes with a low variance, and must not gain weight by it."""
    trend = Noise(data.region.features(data.x), data.variance, data.df, trend_only=True)
    share = 300 / (300 + data.df**2)  # with many runs that link fades
    return (trend.variance / data.n) ** share * noise ** (1 - share)


def _misfit(data: Data, surface: Regression, noise: np.ndarray) -> float:
    """0, or for a plainly wrong family the variance that makes its residuals look like noise.

    This is Paule and Mandel's estimate, found on a grid.
    """
    spare, misfit = len(noise) - len(surface.theta), 0.0
    squares = (data.mean - surface.mean(data.x)) ** 2
    if spare and (squares / noise).sum() > 2 * special.chdtri(spare, 1e-4):
        for _ in range(3):
            grid = squares.sum() / spare * np.geomspace(1e-8, 1.01, 65)
            misfit = next((v for v in grid if (squares / (noise + v)).sum() <= spare), misfit)
            surface = surface.refit(data.x, data.mean, 1 / (noise + misfit))
            squares = (data.mean - surface.mean(data.x)) ** 2
    return float(misfit)
