"""One candidate model's hyperparameters: their mode, Laplace's approximation, and draws.

See Tierney and Kadane (1986), and section 4 of docs/methods.md. For the gradient of the restricted
likelihood see Rasmussen and Williams (2006), equation 5.9, and for its average information see
Gilmour, Thompson and Cullis (1995).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from metalib.core import TINY, Identity, Link, Region, chunked, mean_and_error, rounding_variance
from metalib.families import ParametricSurface
from metalib.toolkit.gp import priors
from metalib.toolkit.gp.glm import GLMFit, Likelihood
from metalib.toolkit.gp.posterior import CandidateGP
from metalib.toolkit.gp.process import (
    KERNELS,
    Process,
    Solution,
    basis,
    basis_size,
    inverse_lengths_of,
    positions,
    slice_weights,
)
from metalib.toolkit.gp.trends import as_trend

_NO_NOISE = -45.0  # log noise scale of deterministic runs; negligible beside the jitter
# The starting values that are tried, in prior standard deviations.
_START_NOISE, _START_LENGTHS = (-1.0, 0.0, 0.7), (-2.0, -1.0, 0.0, 1.0)
_FURTHEST = 8.0  # the most prior standard deviations by which a start lies below the prior mean

# A fault of leave-one-out predictions counts from so many standard errors, and from this size.
_FAULT_SCORE, _LEAST_FAULT = 2, 0.15
_RULED_OUT = 1e6  # taken from the log likelihood of such a fit; finite, in case all are faulty
MOSTLY_NOISE = 0.3  # if noise is less of the leave-one-out variance, residuals are mostly error

# Newton's method. Steps are in prior standard deviations.
_MOST_STEPS = 30
_LONGEST_STEP = 1.5
_MOST_HALVINGS = 6
_CONVERGED = 0.02  # stop when the predicted gain in log posterior is smaller
_IRLS_TOLERANCE = 0.05  # in standard errors

# The Markov chain.
_STEPS_A_DRAW = 8
_ACCEPTANCE = 0.35  # the target acceptance rate
_FIRST_STEP_SIZE = 0.6  # where 1 is an independent draw


class Prior(NamedTuple):
    """The prior covariance at the design points, with the intermediate results for derivatives."""

    inverse_lengths: np.ndarray
    warped: np.ndarray
    squares: np.ndarray  # squared distances between the warped points
    process: np.ndarray  # the kernel's part
    covariance: np.ndarray  # the kernel's part plus the trend's


class RestrictedLikelihood:
    """The restricted likelihood as a function of the hyperparameters θ.

    θ holds the log variance, the log noise scale, each input's log length scale, and then any
    warping coefficients.

    `terms` has a column for each term of the trend, whose coefficients are standard normal.
    """

    def __init__(self, region: Region, x: np.ndarray, terms: np.ndarray | None = None) -> None:
        self.region = region
        self._slice_weights = slice_weights(positions(region, x))
        self._trend = None if terms is None else terms @ terms.T
        self._by_input = np.eye(len(region.inputs))[region.feature_inputs]  # (features, inputs)

    def prior(self, theta: np.ndarray, kernel: str) -> Prior:
        inverse_lengths = inverse_lengths_of(self.region, theta[2:])
        warped = (self._slice_weights @ inverse_lengths[..., None])[..., 0].T
        squares = scipy.spatial.distance.cdist(warped, warped, "sqeuclidean")
        process = np.exp(theta[0]) * KERNELS[kernel].correlation(squares)
        covariance = process if self._trend is None else process + self._trend
        return Prior(inverse_lengths, warped, squares, process, covariance)

    def derivatives(
        self, theta: np.ndarray, kernel: str, prior: Prior, noise: np.ndarray, solution: Solution
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of minus the log likelihood, and the average information matrix.

        With P the precision, α = P y and Cᵢ the derivative of the covariance by θᵢ, these are
        tr((P - α α') Cᵢ) / 2 and (Cᵢ α)' P (Cⱼ α) / 2.
        """
        precision = solution.precision()
        alpha = solution.weights()
        by_covariance = precision - alpha[:, None] * alpha
        by_variance = np.vdot(by_covariance, prior.process)
        by_noise = np.vdot(by_covariance.diagonal(), noise)

        # For a length scale or a warping coefficient, Cᵢ = -S (u - u')(v - v') elementwise. S is
        # `slope`, u the warped position, and v the derivative of u by θᵢ.
        slope = np.exp(theta[0]) * KERNELS[kernel].slope(prior.squares)
        np.fill_diagonal(slope, 0)
        u = prior.warped.T[..., None]  # (features, points, 1)
        bells = basis((len(theta) - 2) // len(self.region.inputs) - 1)
        numeric = self.region.numeric[self.region.feature_inputs]
        rates = prior.inverse_lengths[..., None]
        by_slice = np.concatenate([-rates, numeric[:, None, None] * rates * bells.T], 2)
        v = self._slice_weights @ by_slice  # (features, points, 1 + basis functions)
        pull = by_covariance * slope
        by_shape = 2 * (v * (pull @ u - pull.sum(axis=1)[:, None] * u)).sum(axis=1)

        def times_gaps(columns: np.ndarray) -> np.ndarray:
            return u * (slope @ columns) - slope @ (u * columns)

        column = alpha[:, None]
        shape_times_alpha = times_gaps(v * column) - v * times_gaps(column)
        products = np.vstack(
            [
                prior.process @ alpha,
                noise * alpha,
                self._in_order(shape_times_alpha.transpose(0, 2, 1)),
            ]
        )
        gradient = np.concatenate([[by_variance, by_noise], self._in_order(by_shape)])
        return gradient / 2, products @ precision @ products.T / 2

    def _in_order(self, by_feature: np.ndarray) -> np.ndarray:
        """Sum an array of (features, 1 + basis functions, ...) by input, in the order of θ."""
        summed = (by_feature.T @ self._by_input).T
        return np.concatenate([summed[:, 0], summed[:, 1:].reshape(-1, *summed.shape[2:])])


@dataclass(frozen=True)
class ModelSpec:
    """The discrete choices of a candidate model."""

    region: Region  # says which inputs enter in logs
    link: Link
    deterministic: bool = False
    kernel: str = "matern52"
    warped: bool = False
    # The trend's `cov_factor` is that of its prior, for a response of variance 1.
    trend: ParametricSurface | None = None
    trend_probability: float = 1 - priors.FORMULA

    @property
    def log_prior(self) -> float:
        probability = self.trend_probability
        probability *= priors.DETERMINISTIC if self.deterministic else 1 - priors.DETERMINISTIC
        probability *= priors.WARPED if self.warped else 1 - priors.WARPED
        if self.trend is None:
            probability *= KERNELS[self.kernel].prior
        return float(np.log(probability))


class _Evaluation(NamedTuple):
    whitened: np.ndarray
    neg_log_posterior: float  # up to a constant
    prior: Prior
    noise: np.ndarray
    solution: Solution


@dataclass(frozen=True, eq=False)
class LaplaceFit:
    """A model specification with values of its hyperparameters.

    `optimised` moves them to their posterior mode, where Laplace's approximation is taken.
    """

    spec: ModelSpec
    likelihood: Likelihood
    reml: RestrictedLikelihood
    f: np.ndarray  # the linked means around which the likelihood is linearised
    y_var: float  # the variance of the linked response, to which the priors are relative
    whitened: np.ndarray  # the hyperparameters, in standard deviations of their priors

    @classmethod
    def initial(cls, spec: ModelSpec, likelihood: Likelihood) -> "LaplaceFit":
        """Fit a specification from scratch, starting from the observed means."""
        f = _start(spec, likelihood)
        variance = likelihood.working_response(spec.link, f)[1]
        typical_noise = 1 / np.mean(1 / variance) if likelihood.fixed_noise else 0
        y_var = f.var() + typical_noise or rounding_variance(f)
        inputs = len(spec.region.inputs)
        fit = cls(spec, likelihood, _reml(spec, likelihood), f, y_var, np.zeros(2 + inputs))

        noises = _START_NOISE if fit._prior[1][1] else [0.0]
        starts = [np.array([0, v, *[length] * inputs]) for v in noises for length in _START_LENGTHS]
        start = min(starts, key=lambda start: fit._evaluate(start).neg_log_posterior)
        fit = replace(fit, whitened=start)._relinearised().optimised()
        return fit if fit._is_linear else fit.optimised()

    def changed(self, **changes: Any) -> "LaplaceFit":
        """Return an unoptimised copy with another kernel, or with warping."""
        spec = replace(self.spec, **changes)
        inputs = len(spec.region.inputs)
        added = inputs * basis_size(len(self.f), inputs) if "warped" in changes else 0
        return replace(self, spec=spec, whitened=np.append(self.whitened, np.zeros(added)))

    def around(self, glm: GLMFit, probability: float) -> "LaplaceFit":
        """Return an unoptimised copy whose trend is a fitted formula of this prior probability."""
        spec = replace(self.spec, trend=as_trend(glm), trend_probability=probability)
        reml = _reml(spec, self.likelihood)
        f = self.likelihood.start_from(glm.link, glm.surface)
        fit = replace(self, spec=spec, reml=reml, f=f, whitened=np.zeros(len(self.whitened)))
        if not self.likelihood.fixed_noise:
            means, sds = fit._prior[:, :2]
            log_scale = np.log(np.nan_to_num(glm.noise_scale, nan=1) + TINY**2)
            wanted = np.array([log_scale - sds[0], log_scale])  # the process starts below the noise
            fit.whitened[:2] = np.clip((wanted - means) / sds, -_FURTHEST, 0)
        return fit

    def on(self, likelihood: Likelihood) -> "LaplaceFit":
        """Return a fit with the same hyperparameters, conditioned on other points."""
        reml = _reml(self.spec, likelihood)
        f = self.start_on(likelihood)
        return replace(self, likelihood=likelihood, reml=reml, f=f)._relinearised()

    def without(self, out: np.ndarray) -> "LaplaceFit":
        """Return an unoptimised copy without the points that the mask `out` marks."""
        likelihood = self.likelihood.take(~out)
        reml = _reml(self.spec, likelihood)
        return replace(self, likelihood=likelihood, reml=reml, f=self.f[~out])

    def start_on(self, likelihood: Likelihood) -> np.ndarray:
        """Return linked means at the points of `likelihood`, from which IRLS can start."""
        if likelihood is self.likelihood:
            return self.f
        start = _start(self.spec, likelihood)
        if self.spec.deterministic:
            return start
        predicted = chunked(self.mode.mean, likelihood.data.x)
        return likelihood.damped_step(self.spec.link, start, predicted)

    @property
    def _is_linear(self) -> bool:
        return self.spec.deterministic or self.likelihood.is_linear(self.spec.link)

    @cached_property
    def _prior(self) -> np.ndarray:
        """The mean and the standard deviation of each hyperparameter, as two rows."""
        inputs = len(self.spec.region.inputs)
        variance = priors.LOG_DISCREPANCY if self.spec.trend else priors.LOG_VARIANCE
        noise = (0, 0) if self.likelihood.fixed_noise else priors.LOG_NOISE_SCALE
        if self.spec.deterministic:
            noise = _NO_NOISE, 0
        length = priors.LOG_LENGTH[0] + np.log(inputs) / 2, priors.LOG_LENGTH[1]
        bells = (len(self.whitened) - 2) // inputs - 1
        ends = 0, bells - 1
        warp = [
            (0, priors.END_WARPING_SD if i in ends else priors.WARPING_SD) for i in range(bells)
        ]
        return np.transpose([variance, noise, *[length] * inputs, *warp * inputs])

    def _theta(self, whitened: np.ndarray) -> np.ndarray:
        means, sds = self._prior
        return means + sds * whitened

    @property
    def noise_scale(self) -> float:
        return float(np.exp(self._theta(self.whitened)[1]))

    @cached_property
    def _working(self) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The standardised working response and its noise, then the results of `pure_error`."""
        z, variance = self.likelihood.working_response(self.spec.link, self.f)
        return z / np.sqrt(self.y_var), variance / self.y_var, *self.likelihood.pure_error()

    def _evaluate(self, whitened: np.ndarray) -> _Evaluation:
        theta = self._theta(whitened)
        z, noise, df, squares = self._working
        noise_scale = np.exp(theta[1])
        prior = self.reml.prior(theta, self.spec.kernel)
        noise = noise_scale * noise
        solution = Solution.of(prior.covariance, noise, z)
        pure_error = squares / noise_scale + df * theta[1]
        value = solution.neg_log_likelihood() + (pure_error + whitened @ whitened) / 2
        return _Evaluation(whitened, value, prior, noise, solution)

    def _derivatives(self, at: _Evaluation) -> tuple[np.ndarray, np.ndarray]:
        """Return the negative log posterior's gradient and information, in whitened coordinates."""
        theta = self._theta(at.whitened)
        gradient, information = self.reml.derivatives(theta, self.spec.kernel, *at[2:])
        _, _, df, squares = self._working
        scaled = squares / np.exp(theta[1])
        gradient[1] += (df - scaled) / 2
        information[1, 1] += scaled / 2
        sds = self._prior[1]
        return gradient * sds + at.whitened, information * sds * sds[:, None] + np.eye(len(sds))

    def optimised(self) -> "LaplaceFit":
        """Return the fit at the posterior mode, by Newton's method with the average information."""
        here = self._evaluate(self.whitened)
        for _ in range(_MOST_STEPS):
            gradient, information = self._derivatives(here)
            step = -np.linalg.solve(information, gradient)
            if not -step @ gradient / 2 > _CONVERGED:
                break
            step /= max(1, np.abs(step).max() / _LONGEST_STEP)
            trials = (self._evaluate(here.whitened + step / 2**k) for k in range(_MOST_HALVINGS))
            better = next((t for t in trials if t.neg_log_posterior < here.neg_log_posterior), None)
            if better is None:
                break
            here = better
        return replace(self, whitened=here.whitened)._relinearised()

    def _relinearised(self) -> "LaplaceFit":
        """Return the fit with `f` moved to its mode for these hyperparameters, by IRLS."""
        if self._is_linear:
            return self
        theta = self._theta(self.whitened)
        prior = self.y_var * self.reml.prior(theta, self.spec.kernel).covariance
        noise_scale = self.noise_scale

        def solve(z: np.ndarray, variance: np.ndarray) -> np.ndarray:
            noise = noise_scale * variance
            return z - noise * Solution.of(prior, noise, z).weights()

        tolerance = _IRLS_TOLERANCE * np.sqrt(noise_scale)
        return replace(self, f=self.likelihood.irls(self.spec.link, self.f, solve, tolerance))

    @cached_property
    def _at_mode(self) -> _Evaluation:
        return self._evaluate(self.whitened)

    @cached_property
    def _cov_factor(self) -> np.ndarray:
        """The symmetric square root of the whitened hyperparameters' posterior covariance."""
        information = np.nan_to_num(self._derivatives(self._at_mode)[1], posinf=0, neginf=0)
        curvatures, axes = np.linalg.eigh(information)
        return axes / np.sqrt(np.maximum(curvatures, 1)) @ axes.T

    @cached_property
    def log_occam_factor(self) -> float:
        """The log Occam factor of the hyperparameters, plus the specification's log prior."""
        log_volume = np.linalg.slogdet(self._cov_factor)[1]
        return float(self.spec.log_prior - self.whitened @ self.whitened / 2 + log_volume)

    @cached_property
    def log_likelihood(self) -> float:
        """The restricted log likelihood of the means at the mode, in the response's own units.

        The flat prior of the constant is given a width of sqrt(`y_var`).
        """
        _, value, _, noise, solution = self._at_mode
        link = self.spec.link
        if self.spec.deterministic:
            change_of_scale = -np.log(link.slope(self.f)).sum()
        else:
            fitted = np.sqrt(self.y_var) * (self._working[0] - noise * solution.weights())
            change_of_scale = self.likelihood.log_ratio(link, self.f, fitted, self.noise_scale)
        standardised = self.whitened @ self.whitened / 2 - value
        if self._working[2]:  # the pure error's constant, which depends on the variance function
            data = self.likelihood.data
            standardised -= data.df @ np.log(self.likelihood.variance(data.mean)) / 2
        total = standardised - len(self.f) * np.log(self.y_var) / 2 + change_of_scale
        return float(total - _RULED_OUT * self._fits_noise())

    def _fits_noise(self) -> bool:
        """Whether the leave-one-out predictions are biased, or worse than the overall mean.

        Without replications, a process on the log scale can take skewed noise for its own
        roughness. Its likelihood is then high, but at best it predicts the geometric mean.
        """
        link, y = self.spec.link, self.likelihood.data.mean
        if self.likelihood.fixed_noise or isinstance(link, Identity) or not np.ptp(y):
            return False
        left_out = np.sqrt(self.y_var) * self._working[0] - self.loo_residuals[0]
        errors = (np.clip(link.mean(left_out), y.min(), y.max()) - y) / y.std()
        excess = errors**2 - (y - y.mean()) ** 2 / y.var()
        faults = map(mean_and_error, (errors, -errors, excess))
        return any(mean > max(_FAULT_SCORE * error, _LEAST_FAULT) for mean, error in faults)

    @cached_property
    def log_weight(self) -> float:
        """The log marginal likelihood plus the log prior probability."""
        return float(np.fmax(self.log_occam_factor + self.log_likelihood, -np.inf))

    @cached_property
    def loo_residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """The leave-one-out residuals of the working response, and their variances."""
        solution = self._at_mode.solution
        precision = solution.precision().diagonal()
        return np.sqrt(self.y_var) * solution.weights() / precision, self.y_var / precision

    @property
    def noise_fraction(self) -> float:
        """The mean fraction of a leave-one-out residual's variance that is noise."""
        return float(np.mean(self.mode.noise / self.loo_residuals[1]))

    def candidate(self, whitened: np.ndarray) -> CandidateGP:
        """Return a `CandidateGP` with one mixture component for each row of `whitened`."""
        spec = self.spec
        theta = self._theta(whitened)
        theta[:, 0] += np.log(self.y_var)
        trend = spec.trend
        if trend:
            trend = replace(trend, cov_factor=trend.cov_factor * np.sqrt(self.y_var))
        z, variance = self.likelihood.working_response(spec.link, self.f)
        return CandidateGP(spec.region, spec.link, spec.kernel, trend, z, variance, theta)

    @cached_property
    def mode(self) -> Process:
        """The Gaussian process at the fit's own hyperparameters."""
        candidate = self.candidate(self.whitened[None])
        return candidate.components(self.likelihood.data.x)[0]

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draw whitened hyperparameters by preconditioned Crank-Nicolson (Cotter et al., 2013)."""

        def excess(point: np.ndarray) -> float:
            """Return -log(posterior / its normal approximation), up to a constant."""
            whitened = self.whitened + self._cov_factor @ point
            return self._evaluate(whitened).neg_log_posterior - point @ point / 2

        point = np.zeros(len(self.whitened))
        ranks = self.spec.region.ranks
        of_warping = np.arange(2 + len(ranks), len(point)).reshape(len(ranks), -1)
        dealt = np.r_[0, 1, 2 + ranks, of_warping[ranks].ravel()]
        value = self._at_mode.neg_log_posterior
        step_size = _FIRST_STEP_SIZE
        drawn = []
        for step in range(1, size * _STEPS_A_DRAW + 1):
            normal = rng.normal(size=len(point))[dealt]
            trial = np.sqrt(1 - step_size**2) * point + step_size * normal
            trial_value = excess(trial)
            accepted = rng.exponential() > trial_value - value
            if accepted:
                point, value = trial, trial_value
            step_size = min(1.0, step_size * np.exp((accepted - _ACCEPTANCE) / np.sqrt(step)))
            if step % _STEPS_A_DRAW == 0:
                drawn.append(self.whitened + self._cov_factor @ point)
        return np.array(drawn)


def _start(spec: ModelSpec, likelihood: Likelihood) -> np.ndarray:
    mean = likelihood.data.mean
    return spec.link(mean if spec.deterministic else likelihood.off_bounds(mean))


def _reml(spec: ModelSpec, likelihood: Likelihood) -> RestrictedLikelihood:
    x = likelihood.data.x
    terms = spec.trend.error_factor(x) if spec.trend else None
    return RestrictedLikelihood(spec.region, x, terms)
