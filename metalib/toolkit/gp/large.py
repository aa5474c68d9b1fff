"""The posterior for a table with more points than a Gaussian process can take.

Networks and the best formulas are fitted to all the points, and kriging to a sample. Held-out
points weigh these models, and set the stated error. See section 8 of docs/methods.md.
"""

from dataclasses import replace

import numpy as np
import scipy

from metalib.core import (
    Data,
    Link,
    NoiseSD,
    Surface,
    chunked,
    finite,
    one_thread,
    rounding_variance,
)
from metalib.families import NetworkSurface, Regression, Training
from metalib.noise import QuasiLikelihood, replication_errors
from metalib.toolkit.gp.binning import binned
from metalib.toolkit.gp.candidate import CandidateGP, ParametricCandidate
from metalib.toolkit.gp.held_out import (
    excess_over_pure_error,
    probabilities_of_best,
    shared_variance,
)
from metalib.toolkit.gp.inference import FitOptions, Inference, infer
from metalib.toolkit.gp.posterior import Posterior
from metalib.toolkit.gp.subset import subset
from metalib.toolkit.gp.trends import FormulaFit
from metalib.toolkit.gp.warping import inverse_lengths_of, positions

KRIGING_POINTS = 3000  # a Cholesky factor of this size takes half a second and 72 MB
MOST_POINTS = 200_000  # a larger table is sampled, which bounds the time and the memory

_SAMPLE = 1500  # points for kriging, which gets `KRIGING_POINTS` if it predicts best
_HELD_OUT, _MOST_HELD_OUT = 0.1, 3000
_TRAINING_POINTS = 20_000  # for comparing the models; the final fits use all the points
_RESIDUALS = 10_000  # the most residuals that are compared with their neighbours
_FORMULAS = 4
_LAYERS = (8, 5), (18, 12)  # units of the two networks: for noisy runs, and for precise ones
_FIRST_WEIGHTS = 400  # the most in a first layer
# Levenberg-Marquardt steps in each IRLS step, and in a linear problem, which needs only one.
_STEPS, _LINEAR_STEPS = 5, 125
_IRLS_TOLERANCE = 0.01  # in standard errors
_LIGHT_TAILS = 1  # residuals with a smaller excess kurtosis may be noise
_DRAWS, _PARTS = 100, 8  # posterior draws; groups of points, each of which is drawn jointly
_INFLATION_STEPS = 3  # a link makes the variance of the mean nonlinear in the inflation


def infer_at_any_size(data: Data, options: FitOptions, own: Regression | None) -> Inference:
    errors = replication_errors(data)
    if len(data.x) > KRIGING_POINTS and errors is None:
        is_constant = not np.ptp(data.mean)  # it leaves nothing for more points to show
        data = data.at_most(_SAMPLE) if is_constant else binned(data)
    with one_thread(), np.errstate(all="ignore"):
        if len(data.x) <= KRIGING_POINTS:
            return infer(data, options, own)
        order = np.random.default_rng(0).permutation(data.region.order(data.x))[:MOST_POINTS]
        return _infer_large(
            data.take(order), options, own, None if errors is None else errors[order]
        )


def _infer_large(
    data: Data, options: FitOptions, own: Regression | None, errors: np.ndarray | None
) -> Inference:
    """Fit the posterior to a large table, whose points must be in random order."""
    rows = np.arange(len(data.x))
    held_out, others = np.split(rows, [min(int(_HELD_OUT * len(rows)), _MOST_HELD_OUT)])
    training = others[:_TRAINING_POINTS]
    unit = QuasiLikelihood.unit(data.take(training), options.support)
    sampled = training[subset(unit, options.links[-1], _SAMPLE)]
    sample = infer(data.take(sampled), options, own)
    likelihood, mean = _extended(sample, data)
    test = data.take(held_out)

    def squared_errors(model: "Posterior | _Contender") -> np.ndarray:
        return finite(chunked(model.mean, test.x) - test.mean) ** 2

    def weigh() -> np.ndarray:
        losses = [squared_errors(sample.posterior), *map(squared_errors, contenders)]
        return probabilities_of_best(np.array(losses))

    leader = sample.posterior.candidates[0]
    assert isinstance(leader, CandidateGP)
    formulas = [_Formula(each) for each in sample.formulas if not each.flaw]
    formulas = sorted(formulas, key=lambda each: squared_errors(each).sum())[:_FORMULAS]
    networks = [_Network(leader.link, mean[training], data, layers) for layers in _LAYERS]
    contenders = [*networks, *formulas]
    for each in contenders:
        each.fit(likelihood.take(training))

    # The models that may be best get more points. Any fit can go wrong, so all are weighed again.
    weights = weigh()
    if weights.argmax() == 0:
        sampled = training[subset(unit, options.links[-1], KRIGING_POINTS)]
        sample = infer(data.take(sampled), options, own)
    for weight, each in zip(weights[1:], contenders, strict=True):
        if weight or each in formulas:
            each.fit(likelihood.take(others))
    posterior = _average(sample.posterior, contenders, weigh())

    # The sample holds any narrow peak, so its residuals count unless kriging has followed them.
    has_kriging = any(isinstance(each, CandidateGP) for each in posterior.candidates)
    unseen = likelihood.take((np.delete(rows, sampled) if has_kriging else rows)[:_RESIDUALS])
    error, noise, noisy = _error_and_noise(posterior, leader, unseen, len(held_out))
    posterior = _with_error(replace(posterior, noisy=noisy), error, data.x[:_MOST_HELD_OUT])
    if errors is not None:
        posterior = replace(posterior, replication_errors=errors[sampled])

    noise_sd = sample.noise_sd
    if not likelihood.fixed_noise:  # kriging's estimate may confuse its own error with noise
        variances = sample.likelihood.variance(chunked(posterior.mean, posterior.x))
        variances *= sample.likelihood.data.n * noise / variances.mean()
        noise_sd = NoiseSD.of(noise_sd.region, posterior.x, variances)
    return Inference(posterior, likelihood, noise_sd, [each.formula for each in formulas])


def _extended(sample: Inference, data: Data) -> tuple[QuasiLikelihood, np.ndarray]:
    """Extend the sample's likelihood and fitted means to all points, by nearest neighbour."""
    likelihood, region = sample.likelihood, data.region.as_spaced()
    x = likelihood.data.x
    nearest = scipy.spatial.KDTree(region.features(x)).query(region.features(data.x))[1]
    mean = likelihood.support.inside(chunked(sample.posterior.mean, x), likelihood.resolution)
    extended = replace(likelihood, data=data, dispersion=likelihood.dispersion[nearest])
    return extended, mean[nearest]


class _Contender:
    """A formula or a network for the linked mean. Each call of `fit` continues from the last."""

    link: Link
    surface: Surface

    def fit(self, likelihood: QuasiLikelihood) -> None:
        raise NotImplementedError

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.link.mean(self.surface.mean(x))

    def _start(self, likelihood: QuasiLikelihood) -> np.ndarray:
        f = chunked(self.surface.mean, likelihood.data.x)
        return likelihood.damped_step(self.link, f, f)


class _Formula(_Contender):
    def __init__(self, formula: FormulaFit) -> None:
        assert formula.fit is not None
        self.formula, self.link, self.surface = formula, formula.fit.link, formula.fit.surface

    def fit(self, likelihood: QuasiLikelihood) -> None:
        points = likelihood.in_region(self.surface.region)
        self.formula = self.formula.fitted(points, self.link, self._start(likelihood))
        if self.formula.fit and not self.formula.flaw:
            self.surface = self.formula.fit.surface


class _Network(_Contender):
    surface: NetworkSurface

    def __init__(self, link: Link, mean: np.ndarray, data: Data, layers: tuple[int, int]) -> None:
        features = len(data.region.feature_inputs)
        sizes = [features, min(layers[0], 1 + _FIRST_WEIGHTS // features), layers[1], 1]
        self.link = link
        self._f = link(mean)
        self._training = Training(sizes, np.random.default_rng(0))
        self.surface = NetworkSurface.blank(data.region.as_spaced(), sizes, 0).scaled_to(self._f)

    def fit(self, likelihood: QuasiLikelihood) -> None:
        """Train by IRLS on the first call, and take one more IRLS step on each later call."""
        x = likelihood.data.x
        is_trained = self._training.steps > 0
        steps = _LINEAR_STEPS if likelihood.is_linear(self.link) and not is_trained else _STEPS

        def solve(z: np.ndarray, variance: np.ndarray) -> np.ndarray:
            estimate = self._training.run(self.surface.problem(x, z, 1 / variance), steps)
            self.surface = self.surface.with_estimate(estimate)
            return chunked(self.surface.mean, x)

        if is_trained:
            solve(*likelihood.working_response(self.link, self._start(likelihood)))
        else:
            likelihood.irls(self.link, self._f, solve, _IRLS_TOLERANCE)


def _average(kriging: Posterior, contenders: list[_Contender], weights: np.ndarray) -> Posterior:
    """Return the mixture of kriging, which has the first weight, and the contenders."""
    candidates = [replace(each, weight=weights[0] * each.weight) for each in kriging.candidates]
    for each, weight in zip(contenders, weights[1:].tolist(), strict=True):
        candidates.append(ParametricCandidate(each.link, each.surface, weight))
    kept = [replace(each, weight=float(each.weight)) for each in candidates if each.weight]
    return replace(kriging, candidates=sorted(kept, key=lambda each: -each.weight))


def _error_and_noise(
    posterior: Posterior, leader: CandidateGP, likelihood: QuasiLikelihood, held_out: int
) -> tuple[float, float, bool]:
    """Estimate the mean squared error, the mean noise variance, and whether the runs are noisy.

    The posterior's kriging saw none of these points, and no model saw the first `held_out`.
    """
    data = likelihood.data
    mean = chunked(posterior.mean, data.x)
    residuals = data.mean - mean
    held_out = len(data.x) if posterior.name == "kriging" else held_out
    test = data.take(np.arange(held_out))
    total = np.mean(residuals[:held_out] ** 2) + rounding_variance(data.mean)

    def variance(model: Posterior, x: np.ndarray) -> float:
        return float(chunked(model.variance, x).mean())

    # A fit's own residuals show only its bias, so the variance of its estimate is added.
    estimation = sum(
        each.weight * variance(replace(posterior, candidates=[replace(each, weight=1.0)]), data.x)
        for each in posterior.candidates
        if isinstance(each, ParametricCandidate)
    )
    rates = inverse_lengths_of(leader.region, leader.hyperparameters[0, 2:]).mean(axis=1)
    low, high = shared_variance(positions(leader.region, data.x) * rates, residuals)
    error = np.clip(variance(posterior, test.x), estimation + low, estimation + high)
    error = max(error, excess_over_pure_error(test, residuals[:held_out]))
    error = min(error, total)

    # A model's errors are correlated between neighbours, or are concentrated in a few places and so
    # heavy-tailed. The residuals count as noise if they show neither sign, or if kriging found
    # noise. Heavy tails alone are skewed noise if no model explains most of the variance.
    kurtosis = scipy.stats.kurtosis(residuals / np.sqrt(likelihood.variance(mean)))
    is_spread = kurtosis < _LIGHT_TAILS or total > data.mean.var() / 2
    noisy = posterior.noisy or bool(not low and is_spread and not data.df.any())
    return error if noisy else total, total - error + rounding_variance(data.mean), noisy


def _with_error(posterior: Posterior, error: float, x: np.ndarray) -> Posterior:
    """Rescale the posterior variance so that a median draw has the mean squared error `error`.

    The mean over the draws would follow a few extreme ones, and leave the others far too small.
    """
    parts = np.array_split(x, _PARTS)
    for _ in range(_INFLATION_STEPS):
        rng = np.random.default_rng(0)
        errors = [posterior.draws(part, _DRAWS, rng) - posterior.mean(part) for part in parts]
        typical = np.median([np.mean(each**2, axis=1) for each in errors])
        posterior = posterior.inflated(float(error / typical))
    return posterior
