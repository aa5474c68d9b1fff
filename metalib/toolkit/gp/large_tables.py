"""The posterior for a table with more points than a Gaussian process can take.

A dense design is binned: neighbours that differ by noise alone count as replications. Otherwise
networks and the best formulas are fitted to all the points, and kriging to a sample. Held-out
points weigh these models, and set the stated error. See section 8 of docs/methods.md.
"""

from dataclasses import replace

import numpy as np
import scipy

from metalib.core import (
    Data,
    Link,
    NoiseSD,
    chunked,
    finite,
    mean_and_error,
    moments,
    one_thread,
    rounding_variance,
)
from metalib.families import NetworkSurface, ParametricSurface, Regression, Training
from metalib.toolkit.gp.glm import Likelihood, replication_errors
from metalib.toolkit.gp.inference import FitOptions, Inference, infer, subset
from metalib.toolkit.gp.posterior import CandidateGP, ParametricCandidate, Posterior, nearest_rows
from metalib.toolkit.gp.process import inverse_lengths_of, positions
from metalib.toolkit.gp.trends import FormulaFit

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

# Binning.
_CELLS = 900  # 30 by 30 with two inputs
_MOST_INPUTS = 3  # with more, no cell is small
_PAIRS = 5000  # pairs of nearest neighbours from which the noise is estimated
_MOSTLY_NOISE = 1.2  # largest ratio of the variance within cells to that between nearest neighbours

# Held-out points.
_BOOTSTRAP = 1000
_NEGLIGIBLE = 0.01  # a model with a smaller weight is dropped
_NEIGHBOURS = 8


def infer_at_any_size(data: Data, options: FitOptions, own: Regression | None) -> Inference:
    with one_thread():
        if len(data.x) > KRIGING_POINTS and replication_errors(data) is None:
            is_constant = not np.ptp(data.mean)  # it leaves nothing for more points to show
            data = data.at_most(_SAMPLE) if is_constant else _binned(data)
        if len(data.x) <= KRIGING_POINTS:
            return infer(data, options, own)
        return _infer_large(data, options, own)


def _infer_large(data: Data, options: FitOptions, own: Regression | None) -> Inference:
    errors = replication_errors(data)
    order = np.random.default_rng(0).permutation(data.region.order(data.x))[:MOST_POINTS]
    data = data.take(order)
    rows = np.arange(len(data.x))
    held_out, others = np.split(rows, [min(int(_HELD_OUT * len(rows)), _MOST_HELD_OUT)])
    training = others[:_TRAINING_POINTS]
    unit = Likelihood.unit(data.take(training), options.support)
    sampled = training[subset(unit, options.links[-1], _SAMPLE)]
    sample = infer(data.take(sampled), options, own)
    likelihood, mean = _extended(sample, data)
    test = data.take(held_out)

    def squared_errors(model: "Posterior | _Contender") -> np.ndarray:
        return finite(chunked(model.mean, test.x) - test.mean) ** 2

    def weigh() -> np.ndarray:
        losses = [squared_errors(sample.posterior), *map(squared_errors, contenders)]
        return _probabilities_of_best(np.array(losses))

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
    posterior = _average(sample.posterior, contenders, weigh().tolist())

    # The sample holds any narrow peak, so its residuals count unless kriging has followed them.
    has_kriging = any(isinstance(each, CandidateGP) for each in posterior.candidates)
    unseen = likelihood.take((np.delete(rows, sampled) if has_kriging else rows)[:_RESIDUALS])
    error, noise, noisy = _error_and_noise(posterior, leader, unseen, len(held_out))
    posterior = _with_error(replace(posterior, noisy=noisy), error, data.x[:_MOST_HELD_OUT])
    if errors is not None:
        posterior = replace(posterior, replication_errors=errors[order[sampled]])

    noise_sd = sample.noise_sd
    if not likelihood.fixed_noise:  # kriging's estimate may confuse its own error with noise
        variances = sample.likelihood.variance(chunked(posterior.mean, posterior.x))
        variances *= sample.likelihood.data.n * noise / variances.mean()
        noise_sd = NoiseSD.of(noise_sd.region, posterior.x, variances)
    return Inference(posterior, likelihood, noise_sd, [each.formula for each in formulas])


def _extended(sample: Inference, data: Data) -> tuple[Likelihood, np.ndarray]:
    """Extend the sample's likelihood and fitted means to all points, by nearest neighbour."""
    likelihood = sample.likelihood
    x = likelihood.data.x
    nearest = nearest_rows(data.region, x, data.x)
    mean = likelihood.support.inside(chunked(sample.posterior.mean, x), likelihood.resolution)
    extended = replace(likelihood, data=data, dispersion=likelihood.dispersion[nearest])
    return extended, mean[nearest]


class _Contender:
    """A formula or a network for the linked mean. Each call of `fit` continues from the last."""

    link: Link
    surface: ParametricSurface

    def fit(self, likelihood: Likelihood) -> None:
        raise NotImplementedError

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.link.mean(self.surface.mean(x))


class _Formula(_Contender):
    def __init__(self, formula: FormulaFit) -> None:
        assert formula.fit is not None
        self.formula, self.link, self.surface = formula, formula.fit.link, formula.fit.surface

    def fit(self, likelihood: Likelihood) -> None:
        points = likelihood.in_region(self.surface.region)
        self.formula = self.formula.fitted(
            points, self.link, likelihood.start_from(self.link, self.surface)
        )
        if self.formula.fit and not self.formula.flaw:
            self.surface = self.formula.fit.surface


class _Network(_Contender):
    def __init__(self, link: Link, mean: np.ndarray, data: Data, layers: tuple[int, int]) -> None:
        features = len(data.region.feature_inputs)
        sizes = [features, min(layers[0], 1 + _FIRST_WEIGHTS // features), layers[1], 1]
        self.link = link
        self._f = link(mean)
        blank = NetworkSurface(data.region.as_spaced(), sizes, 0).scaled_to(self._f)
        self._training = Training(blank, np.random.default_rng(0))

    def fit(self, likelihood: Likelihood) -> None:
        """Train by IRLS on the first call, and take one more IRLS step on each later call."""
        x = likelihood.data.x
        is_trained = self._training.steps > 0
        steps = _LINEAR_STEPS if likelihood.is_linear(self.link) and not is_trained else _STEPS

        def solve(z: np.ndarray, variance: np.ndarray) -> np.ndarray:
            self.surface = self._training.run(x, z, 1 / variance, steps).network
            return chunked(self.surface.mean, x)

        if is_trained:
            f = likelihood.start_from(self.link, self.surface)
            solve(*likelihood.working_response(self.link, f))
        else:
            likelihood.irls(self.link, self._f, solve, _IRLS_TOLERANCE)


def _average(kriging: Posterior, contenders: list[_Contender], weights: list[float]) -> Posterior:
    """Return the mixture of kriging, which has the first weight, and the contenders."""
    candidates = [replace(each, weight=weights[0] * each.weight) for each in kriging.candidates]
    for each, weight in zip(contenders, weights[1:], strict=True):
        candidates.append(ParametricCandidate(each.link, each.surface, weight))
    kept = [each for each in candidates if each.weight]
    return replace(kriging, candidates=sorted(kept, key=lambda each: -each.weight))


def _error_and_noise(
    posterior: Posterior, leader: CandidateGP, likelihood: Likelihood, held_out: int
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
    low, high = _shared_variance(positions(leader.region, data.x) * rates, residuals)
    error = np.clip(variance(posterior, test.x), estimation + low, estimation + high)
    excesses = (residuals[:held_out] ** 2 - test.variance / test.n)[test.df > 0]
    if len(excesses) > 1:  # squared residuals minus pure error give a lower bound
        excess, excess_error = mean_and_error(excesses)
        error = max(error, excess - 2 * excess_error)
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
        factor = float(error / typical)
        inflated = [
            replace(each, inflation=factor * each.inflation) for each in posterior.candidates
        ]
        posterior = replace(posterior, candidates=inflated)
    return posterior


def _binned(data: Data) -> Data:
    """Pool the points in each cell of a grid, unless the mean varies too much within cells."""
    region = data.region.as_spaced()
    if region.numeric.sum() > _MOST_INPUTS:
        return data
    slices = int(_CELLS ** (1 / max(region.numeric.sum(), 1)))
    place = np.minimum((region.scale(data.x) + 1) / 2 * slices, slices - 1)
    coarse = np.where(region.numeric, place, data.x).astype(int)
    cell = np.unique(coarse, axis=0, return_inverse=True)[1].ravel()
    n, mean, df, variance = moments(cell, data.mean, data.n, data.df, data.df * data.variance)

    # The differences between nearest neighbours estimate the variance of a run.
    some = data.at_most(_PAIRS)
    nearest = nearest_rows(data.region, data.x, some.x, 2)[:, 1]
    noise = np.mean((some.mean - data.mean[nearest]) ** 2 / (1 / some.n + 1 / data.n[nearest]))
    if df @ variance / max(df.sum(), 1) > _MOSTLY_NOISE * noise:
        return data
    x = np.column_stack([np.bincount(cell, data.n * column) / n for column in data.x.T])
    x = np.where(region.numeric, x, x.round())
    return replace(data, x=x, n=n, mean=mean, df=df, variance=variance)


def _probabilities_of_best(losses: np.ndarray) -> np.ndarray:
    """Return each model's probability of having the least expected loss.

    It is estimated by the Bayesian bootstrap (Rubin, 1981). `losses` has the shape (models,
    points).
    """
    draws = np.random.default_rng(0).exponential(size=(losses.shape[1], _BOOTSTRAP))
    wins = np.bincount((losses @ draws).argmin(axis=0), minlength=len(losses))
    wins[wins < _NEGLIGIBLE * _BOOTSTRAP] = 0
    return wins / wins.sum()


def _shared_variance(positions: np.ndarray, residuals: np.ndarray) -> tuple[float, float]:
    """Return a low and a high estimate of the covariance between neighbouring residuals.

    Independent noise adds nothing to this covariance, so it measures the model's error. An error
    with a short length scale is only weakly correlated between neighbours. The covariance is
    therefore also extrapolated to distance zero, as a variogram is to find its nugget.
    """
    ranks = range(2, _NEIGHBOURS + 2)  # the nearest is the point itself
    distances, neighbours = scipy.spatial.KDTree(positions).query(positions, ranks)
    products = residuals[:, None] * residuals[neighbours]
    line = np.vander(distances.mean(axis=0), 2)
    intercepts = products @ np.linalg.pinv(line)[1]
    covariance, error = mean_and_error(products.mean(axis=1))
    intercept, intercept_error = mean_and_error(intercepts)
    low = max(covariance - 2 * error, intercept - 2 * intercept_error, 0)
    return low, max(covariance + error, low)
