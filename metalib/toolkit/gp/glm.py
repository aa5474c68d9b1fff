"""The quasi-likelihood under a link, and its maximisation as in a generalised linear model (GLM).

See McCullagh and Nelder (1989), and section 1 of docs/methods.md.

Under common random numbers, the runs of one replication are correlated across points. The noise
that neighbouring points share cannot be told from the mean, and generalised least squares is badly
biased if it tries (Peelle's pertinent puzzle). So a fit smooths only the rest of the noise, and
gets its variance from whole replications, as in Liang and Zeger (1986).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import pandas as pd
import scipy

from metalib.core import (
    Data,
    Groups,
    Identity,
    Link,
    PointStats,
    Region,
    Surface,
    chunked,
    decompose,
    natural_link,
    rounding_variance,
)
from metalib.families import LeastSquares, Regression, least_squares
from metalib.noise import QuasiLikelihood, t_over_normal, variance_model

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(24)  # quadrature for the deviance

# Iteratively reweighted least squares (IRLS).
_MOST_STEPS = 25  # it usually converges within ten
_LONGEST_STEP = 1.5  # in logs or logits; longer ones overshoot
_NEAREST = 1e-6  # the closest approach to a bound under a log or logit link, over the resolution
_TOLERANCE = 1e-3  # for a formula, in standard errors

# Common random numbers.
_DECAY = 8  # a pair's weight falls with this power of its distance, so near neighbours dominate
_LEAST_NUGGET = 1e-6
_MOST_ERRORS = 50_000_000  # entries of `replication_errors`; with more, few of the runs are paired


@dataclass(frozen=True, eq=False)
class Likelihood(QuasiLikelihood):
    """The quasi-likelihood as a function of the linked means f.

    Unless `fixed_noise` is true, each variance is multiplied by a noise scale, which is estimated
    together with the mean.
    """

    fixed_noise: bool = True  # whether φ was estimated beforehand, and not with the mean

    def with_free_scale(self) -> Self:
        """Return a copy whose noise scale is to be estimated.

        The dispersion is rescaled so that, at a noise scale of 1, noise explains all the variance
        of the means.
        """
        data = self.data
        spread = data.mean.var() + np.mean(data.variance / data.n) or rounding_variance(data.mean)
        factor = spread / self.variance(data.mean).mean()
        return replace(self, dispersion=self.dispersion * factor, fixed_noise=False)

    def in_region(self, region: Region) -> Self:
        return replace(self, data=replace(self.data, region=region))

    def take(self, rows: np.ndarray) -> Self:
        return replace(self, data=self.data.take(rows), dispersion=self.dispersion[rows])

    @property
    def is_deterministic(self) -> bool:
        """Whether replications have shown that there is no noise."""
        return bool(not self.fixed_noise and self.data.df.any() and not self.data.variance.any())

    @property
    def is_plainly_noisy(self) -> bool:
        """Whether replications differ, outcomes are 0 or 1, or the data are averages of runs."""
        averaged = self.data.n.max() > 1 and not self.data.df.any()
        return bool(self.data.variance.any() or self.support.is_binary or averaged)

    @property
    def on_bound(self) -> bool:
        """Whether some point's runs all lie on a bound."""
        return not self.support.distance_to_bound(self.data.mean).all()

    def working_response(self, link: Link, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """z = f + (ȳ - μ) / (dμ/df), and its variance."""
        mean = link.inverse(f)
        slope = link.slope(f)
        return f + (self.data.mean - mean) / slope, self.variance(mean) / slope**2

    def is_linear(self, link: Link) -> bool:
        """Return whether the working response and its variance do not depend on the fit."""
        return isinstance(link, Identity) and not self.power

    def irls(
        self,
        link: Link,
        f: np.ndarray,
        solve: Callable[[np.ndarray, np.ndarray], np.ndarray],
        tolerance: float,
    ) -> np.ndarray:
        """Run iteratively reweighted least squares (IRLS), starting from the linked means `f`.

        `solve` takes a working response and its variances, and returns the fitted values. The loop
        ends when no value moves by more than `tolerance` standard errors. On convergence, the
        result is the `f` at which the last working response was computed.
        """
        for _ in range(_MOST_STEPS):
            z, variance = self.working_response(link, f)
            fitted = solve(z, variance)
            if self.is_linear(link) or not np.isfinite(fitted).all():
                break
            following = self.damped_step(link, f, fitted)
            if (np.abs(following - f) < tolerance * np.sqrt(variance)).all():
                break
            f = following
        return f

    def damped_step(self, link: Link, f: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Step from `f` towards `target`, limiting the step's length and staying off the bounds."""
        if self.is_linear(link):
            return target
        # The step is measured in logs or logits, in which the variance function changes slowly.
        is_identity = isinstance(link, Identity)
        natural = natural_link(self.support) if is_identity else link
        margin = self.resolution if is_identity else self.resolution * _NEAREST
        here, there = natural(self.support.inside(link.inverse(np.array([f, target])), margin))
        step = np.clip(there - here, -_LONGEST_STEP, _LONGEST_STEP)
        return natural.mean(here + step) if is_identity else here + step

    def start_from(self, link: Link, surface: Surface) -> np.ndarray:
        """Return a surface's linked means at the points, moved off the bounds so IRLS can start."""
        f = chunked(surface.mean, self.data.x)
        return self.damped_step(link, f, f)

    def deviance(self, mean: np.ndarray) -> np.ndarray:
        """Return each point's quasi-deviance: 2 ∫ (ȳ - t) / variance(t) dt, from `mean` to ȳ."""
        residual = self.data.mean - mean
        fractions = (_NODES[:, None] + 1) / 2
        heights = fractions * residual**2 / self.variance(self.data.mean - fractions * residual)
        return _NODE_WEIGHTS @ heights

    def log_ratio(self, link: Link, f: np.ndarray, fitted: np.ndarray, noise_scale: float) -> float:
        """The log of the extended quasi-likelihood over the working response's normal density.

        Adding it makes marginal likelihoods comparable across links (Nelder and Pregibon, 1987).
        """
        z, variance = self.working_response(link, f)
        excess = (z - fitted) ** 2 / variance - self.deviance(link.inverse(fitted))
        log_variances = np.log(variance / self.variance(self.data.mean))
        return float(excess.sum() / noise_scale + log_variances.sum()) / 2

    def pure_error(self) -> tuple[float, float]:
        """Return the degrees of freedom and the scaled sum of squares within points.

        They help to estimate the noise scale, and are 0 if it is fixed or the runs are
        deterministic.
        """
        data = self.data
        if self.fixed_noise or self.is_deterministic:
            return 0.0, 0.0
        return data.df.sum(), data.df @ (data.variance / (self.variance(data.mean) * data.n))

    def pearson_scale(self, mean: np.ndarray, parameters: int) -> float:
        """Return Pearson's estimate of the noise scale, or 1 if the noise is fixed."""
        if self.fixed_noise:
            return 1.0
        data = self.data
        squares = (data.mean - mean) ** 2 + data.df * data.variance / data.n
        df = len(mean) + data.df.sum() - parameters
        return float((squares / self.variance(mean)).sum() / df) if df > 0 else np.nan


@dataclass(frozen=True, eq=False)
class Linked(Regression):
    """The inverse link applied to a polynomial or curve, `inner`, whose parameters it reports."""

    inner: Regression
    link: Link

    @classmethod
    def of(cls, inner: Regression, link: Link) -> Self:
        return cls(inner.region, inner, link, theta=inner.theta, cov_factor=inner.cov_factor)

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
        likelihood = Likelihood.unit(cast(Data, points), self.link.support)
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
        if isinstance(self.link, Identity):
            return self.surface
        return Linked.of(self.surface, self.link)


def fit_glm(family: LeastSquares, likelihood: Likelihood, link: Link, f: np.ndarray) -> GLMFit:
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
    surface: Regression, likelihood: Likelihood, link: Link, f: np.ndarray
) -> tuple[Regression, np.ndarray]:
    x = likelihood.data.x

    def solve(z: np.ndarray, variance: np.ndarray) -> np.ndarray:
        nonlocal surface
        surface = surface.refit(x, z, 1 / variance)
        return surface.mean(x)

    f = likelihood.irls(link, f, solve, _TOLERANCE)
    return surface, f


def nugget(likelihood: Likelihood, errors: np.ndarray) -> np.ndarray:
    """Return the fraction of each point's noise variance that its neighbours do not share.

    For runs on common random numbers, it is the variogram of the standardised `errors` between near
    neighbours, over its sill. A point's independent runs share nothing.
    """
    data = likelihood.data
    groups, streams = paired_runs(data)
    paired = np.bincount(groups.point, streams > 0) / groups.n
    varied = errors.any(axis=1) & (paired > 0)
    if varied.sum() < 2:
        return np.ones(len(paired))
    scores = errors[varied] / np.sqrt(likelihood.variance(data.mean)[varied, None])
    features = data.region.as_spaced().features(data.x[varied])
    distances = scipy.spatial.distance.cdist(features, features)
    np.fill_diagonal(distances, np.inf)
    weights = (distances.min(axis=1, keepdims=True) / distances) ** _DECAY
    weights /= weights.sum(axis=1, keepdims=True)
    squares = (scores**2).sum(axis=1)
    sill = np.sum(squares + weights @ squares) / 2
    correlation = np.vdot(scores, weights @ scores) / sill
    return np.clip(1 - correlation * paired, _LEAST_NUGGET, 1)


def replication_errors(data: Data) -> np.ndarray | None:
    """Return a factor R such that R R' estimates the covariance of the means, or None.

    R has a row for each point. Each stream of common random numbers has a column with its runs'
    scaled residuals, widened from normal to t, and so has each point for its independent runs. It
    is None if no runs share their random numbers, or no replications differ.
    """
    return data.cached("replication errors", lambda: _replication_errors(data))


def paired_runs(data: Data) -> tuple[Groups, np.ndarray]:
    """Return the single runs, and the stream of each, or 0 if no other run has that stream."""
    groups = data.groups.single_runs or data.groups
    streams = groups.streams()
    place = pd.factorize(streams)[0]
    return groups, np.where(np.bincount(place)[place] > 1, streams, 0)


def _replication_errors(data: Data) -> np.ndarray | None:
    if not data.is_complete:
        return None
    groups, streams = paired_runs(data)
    is_paired, point = streams > 0, groups.point
    if groups.are_means or not is_paired.any() or not groups.variance[point[is_paired]].any():
        return None
    columns = np.unique(streams[is_paired], return_inverse=True)[1]
    alone = np.bincount(point, ~is_paired)
    if len(alone) * (columns.max() + np.count_nonzero(alone)) > _MOST_ERRORS:
        return None
    residuals = groups.y - (np.bincount(point, groups.y) / groups.n)[point]
    errors = np.zeros((len(groups.n), columns.max() + 1))
    errors[point[is_paired], columns] = residuals[is_paired]
    errors[groups.variance == 0] = 0
    errors /= np.sqrt(groups.n * np.maximum(groups.df, 1))[:, None]
    errors *= t_over_normal(groups.df[(groups.df > 0) & (alone < groups.n)].mean())
    if alone.any():
        own = scipy.sparse.diags(np.sqrt(variance_model(data).variance * alone) / groups.n)
        errors = np.hstack([errors, own.tocsc()[:, alone > 0].toarray()])
    return np.linalg.qr(errors.T).R.T  # no more columns than rows, and the same R R'
