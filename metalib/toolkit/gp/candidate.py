"""The candidate models that a posterior averages over."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from metalib.core import Identity, Link, Program, Region, Surface, decompose
from metalib.families import NamedCurve, Regression
from metalib.noise import INDEPENDENT, noise_covariance
from metalib.toolkit.gp import priors
from metalib.toolkit.gp.derivatives import derivative
from metalib.toolkit.gp.process import Process
from metalib.toolkit.gp.warping import inverse_lengths_of

_PRIOR_POINTS = 400  # sampled from the region, to scale a formula's terms
_CONSTANT = 1e-9  # a term with a smaller relative range counts as constant


@dataclass(frozen=True, eq=False)
class CandidateGP:
    """The linked mean is a constant, plus perhaps a trend, plus a Gaussian process."""

    region: Region
    link: Link
    kernel: str
    trend: Regression | None
    z: np.ndarray  # the working response at the design points
    noise: np.ndarray  # its variances at a noise scale of 1
    hyperparameters: np.ndarray  # one row for each draw, ordered as in `RestrictedLikelihood`
    weight: float = 1.0
    inflation: float = 1.0  # factor on the variance, from cross-validation
    aliased: Regression | None = None  # polynomial terms that the design cannot estimate

    def components(
        self, x: np.ndarray, crn_correlation: Sequence[float] = INDEPENDENT
    ) -> list[Process]:
        """Return a process for each draw of the hyperparameters, conditioned on the points `x`."""
        noise = noise_covariance(self.region, x, crn_correlation, self.noise)
        processes = []
        for theta in self.hyperparameters:
            amplitude, noise_scale = np.exp(theta[:2])
            kernel = self.kernel, inverse_lengths_of(self.region, theta[2:]), amplitude
            data = x, self.z, noise_scale * noise
            processes.append(Process(self.region, *kernel, *data, self.inflation, self.trend))
        return processes


@dataclass(frozen=True, eq=False)
class ParametricCandidate:
    """A candidate for a large table: a formula or a network, with a normal posterior."""

    link: Link
    surface: Surface
    weight: float = 1.0
    inflation: float = 1.0  # factor on the variance, from held-out points


@dataclass(frozen=True, eq=False)
class LinearisedMean(Regression):
    """A nonlinear curve, linearised at its estimate to serve as a trend of the linked mean.

    The trend's terms are the derivatives of the linked curve by its parameters, and the linked
    curve itself.
    """

    curve: Regression
    link: Link  # the identity, except in saved models of formats 2 and 3
    margin: float = 0.0  # the least distance from a bound, at which another link is infinite

    def mean(self, x: np.ndarray) -> np.ndarray:
        values = self.curve.mean(x)
        if isinstance(self.link, Identity):
            return values
        return self.link(self.link.support.inside(values, self.margin))

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        f = self.mean(x)
        terms = np.column_stack([self.curve.jacobian(x) / self.link.slope(f)[:, None], f])
        return np.where(np.isfinite(terms), terms, 0)

    def reported(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        return self.curve.reported()

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Regression:
        return self.curve.refit(x, y, weights)

    def combination(self, coefficients: np.ndarray, program: Program) -> str:
        curve = self.curve
        assert isinstance(curve, NamedCurve)
        mean = curve.expression()
        if not isinstance(self.link, Identity):
            mean = self.link.support.clip_source(mean, self.margin)
        direction = dict(zip(curve.names, coefficients[:-1], strict=True))
        change = curve.filled_in(derivative(curve.entry.formula, direction))
        program.add(f"p = {mean}", f"s = {change}")
        f, slope = self.link.source("p")
        return f"s / ({slope}) + {float(coefficients[-1])!r} * ({f})"


def with_g_prior(trend: Regression) -> Regression:
    """Return the trend with Zellner's g-prior (1986) as its `cov_factor`.

    The terms are orthogonalised over the region, and not over the design, and share the prior
    variance equally. A constant term gets no variance, since the process has its own constant.
    """
    terms = trend.jacobian(trend.region.sample(_PRIOR_POINTS))
    varied = np.ptp(terms, axis=0) > _CONSTANT * np.abs(terms).max(axis=0)
    if not varied.any():
        return replace(trend, cov_factor=np.zeros((len(varied), 1)))
    inverse = decompose((terms - terms.mean(axis=0))[:, varied])[1]
    cov_factor = np.zeros((len(varied), inverse.shape[1]))
    cov_factor[varied] = inverse * np.sqrt(priors.FORMULA_VARIANCE * len(terms) / inverse.shape[1])
    return replace(trend, cov_factor=cov_factor)
