"""A polynomial or curve with a link, fitted as a GLM is (McCullagh and Nelder, 1989)."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from metalib.core import Data, Identity, Link, PointStats, Region, decompose
from metalib.families.regression import LeastSquares, Regression, least_squares
from metalib.noise import QuasiLikelihood, replication_errors

_TOLERANCE = 1e-3  # of iteratively reweighted least squares (IRLS), in standard errors


@dataclass(frozen=True, eq=False)
class Linked(Regression):
    """The inverse link applied to a polynomial or curve, `inner`, whose parameters it reports."""

    inner: Regression
    link: Link

    @classmethod
    def of(cls, inner: Regression, link: Link) -> "Linked":
        return cls(inner.region, inner.theta, inner.cov_factor, inner, link)

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.link.mean(self.inner.mean(x))

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.inner.jacobian(x) * self.link.slope(self.inner.mean(x))[:, None]

    def reported(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        return self.inner.reported()

    def expression(self) -> str | None:
        inner = self.inner.expression()
        return inner and self.link.inverse_source(inner)

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "Linked":
        """Refit by IRLS from the present fit, with fixed variances of 1 / weights."""
        points = PointStats(x, weights, y, np.zeros(len(y)), np.zeros(len(y)))
        likelihood = QuasiLikelihood.unit(cast(Data, points), self.link.support)
        inner, _ = _irls(self.inner, likelihood, self.link, self.inner.mean(x))
        return Linked.of(inner, self.link)


@dataclass(frozen=True, eq=False)
class GLMFit:
    surface: Regression  # the linear predictor, on the scale of the link
    link: Link
    noise_scale: float  # the Pearson estimate of dispersion; 1 if the noise was fixed
    converged: bool

    @property
    def response(self) -> Regression:
        """The formula in the response's own units."""
        return (
            self.surface if isinstance(self.link, Identity) else Linked.of(self.surface, self.link)
        )


def suffix(region: Region, scale: str) -> str:
    """The end of a model's name that gives its log inputs and link: " on the log scale", say."""
    logs = [region.label(i) for i in np.flatnonzero(region.logs).tolist()]
    words = f" in {', '.join(logs)}" if logs else ""
    if scale != Identity.name:
        words += f" on the {scale} scale"
    return words


def fit_glm(family: LeastSquares, likelihood: QuasiLikelihood, link: Link, f: np.ndarray) -> GLMFit:
    """Fit by quasi-likelihood, starting from the linear predictor `f` at the design points."""
    data = likelihood.data
    z, variance = likelihood.working_response(link, f)
    surface, converged = least_squares(family, replace(data, mean=z), 1 / variance)
    fitted = surface.mean(data.x)
    if converged and not likelihood.is_linear(link) and np.isfinite(fitted).all():
        surface, f = _irls(surface, likelihood, link, likelihood.damped_step(link, f, fitted))
        _, variance = likelihood.working_response(link, f)
        fitted = surface.mean(data.x)

    noise_scale = likelihood.pearson_scale(link.inverse(fitted), len(surface.theta))
    basis, bread = decompose(surface.jacobian(data.x) / np.sqrt(variance)[:, None])
    cov_factor = np.sqrt(noise_scale) * bread
    if (errors := replication_errors(data)) is not None:  # the sandwich estimator
        scores = errors / (link.slope(f) * np.sqrt(variance))[:, None]
        cov_factor = bread @ basis.T @ scores
    surface = replace(surface, cov_factor=cov_factor)
    return GLMFit(surface, link, noise_scale, converged)


def _irls(
    surface: Regression, likelihood: QuasiLikelihood, link: Link, f: np.ndarray
) -> tuple[Regression, np.ndarray]:
    x = likelihood.data.x

    def solve(z: np.ndarray, variance: np.ndarray) -> np.ndarray:
        nonlocal surface
        surface = surface.refit(x, z, 1 / variance)
        return surface.mean(x)

    f = likelihood.irls(link, f, solve, _TOLERANCE)
    return surface, f
