"""A network of tanh units, trained by Levenberg-Marquardt with Bayesian weight decay.

The decay and the noise follow MacKay's (1992) evidence updates, as in Foresee and Hagan (1997).
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from metalib.core.region import Region
from metalib.core.surface import Surface

QUICK_STARTS = 2  # where less is at stake: in cross-validation, and for the deviation

_FIRST_WEIGHTS = 0.5  # their deviation
_MOST_STEPS = 200
_STEPS_A_REVIEW = 5  # of the evidence, the noise and the decay
_FEWEST_REVIEWS = 7
_SETTLED_REVIEWS, _SETTLED = 3, 0.3  # so many, within so much of -2 log evidence, end the training
_FIRST_DECAY, _MOST_DECAY = 1e-4, 1e3
_FIRST_DECAYING_STEP = 15  # earlier, a net that has not yet learned would be decayed to nothing
_DAMPING_FACTOR, _MOST_DAMPING, _MOST_TRIES = 3, 1e12, 12
_TINY = 1e-12  # the least decay, damping and noise
_LEAST_SPREAD = 1e-30  # stands in for that of a constant response


def weight_count(sizes: list[int]) -> int:
    return sum((below + 1) * units for below, units in itertools.pairwise(sizes))


def _layers(sizes: list[int], theta: np.ndarray) -> list[np.ndarray]:
    """Each layer's weights as (units below + 1, units), with the biases in the last row."""
    layers = []
    start = 0
    for below, units in itertools.pairwise(sizes):
        end = start + (below + 1) * units
        layers.append(theta[start:end].reshape(-1, units))
        start = end
    return layers


def _forward(layers: list[np.ndarray], features: np.ndarray) -> list[np.ndarray]:
    """The values of each layer's units, from the features to the output."""
    values = [features]
    for layer in layers:
        total = values[-1] @ layer[:-1] + layer[-1]
        values.append(total if layer is layers[-1] else np.tanh(total))
    return values


def _jacobian(layers: list[np.ndarray], values: list[np.ndarray]) -> np.ndarray:
    """The output's derivatives by the weights, by backpropagation."""
    size = len(values[0])
    delta = np.ones((size, 1))
    blocks = []
    for layer, below in zip(layers[::-1], values[-2::-1], strict=True):
        by_weight = below[:, :, None] * delta[:, None]
        blocks += [delta, by_weight.reshape(size, -1)]
        delta = delta @ layer[:-1].T * (1 - below**2)
    return np.hstack(blocks[::-1])


@dataclass(frozen=True, eq=False)
class NetworkSurface(Surface):
    sizes: list[int]
    seed: int
    theta: np.ndarray
    centre: float
    spread: float
    root: np.ndarray  # of the weights' covariance, by Laplace's approximation
    exp: bool  # whether the network gives the logarithm of its quantity

    folds = 5

    @classmethod
    def blank(cls, region: Region, sizes: list[int], seed: int) -> "NetworkSurface":
        return cls(region, sizes, seed, np.empty(0), 0.0, 1.0, np.empty(0), False)

    @property
    def layers(self) -> list[np.ndarray]:
        return _layers(self.sizes, self.theta)

    def _values(self, x: np.ndarray) -> list[np.ndarray]:
        return _forward(self.layers, self.region.features(x))

    def mean(self, x: np.ndarray) -> np.ndarray:
        output = self._values(x)[-1][:, 0]
        value = self.centre + self.spread * output
        return np.exp(value) if self.exp else value

    def _error_root(self, x: np.ndarray) -> np.ndarray:
        slopes = _jacobian(self.layers, self._values(x))
        return self.spread * slopes @ self.root

    def variance(self, x: np.ndarray) -> np.ndarray:
        return (self._error_root(x) ** 2).sum(axis=1)

    def between(self, x: np.ndarray) -> np.ndarray:
        root = self._error_root(x)
        return root @ root.T

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "NetworkSurface":
        return self.train(x, y, weights, QUICK_STARTS, known=False)[0]

    def train(
        self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, starts: int, known: bool
    ) -> tuple["NetworkSurface", float]:
        """The network with the best evidence, and the factor on 1 / weights that it leaves."""
        centre = float(y.mean())
        spread = float(y.std()) or _LEAST_SPREAD
        unit = weights.mean()
        # Known noise is a floor under the residual variance, which keeps the net from chasing it.
        floor = 1 / (unit * spread**2) if known else _TINY
        target = (y - centre) / spread
        task = _Task(self.sizes, self.region.features(x), target, np.sqrt(weights / unit), floor)
        rng = np.random.default_rng(self.seed)
        reviews = [_Training(task, rng).run() for _ in range(starts)]
        best = min(reviews, key=lambda review: review.cost)
        network = replace(self, theta=best.theta, centre=centre, spread=spread, root=best.root)
        return network, best.noise * unit * spread**2


class _Task(NamedTuple):
    sizes: list[int]
    features: np.ndarray
    y: np.ndarray
    root: np.ndarray  # of each point's weight
    floor: float  # under the variance of the noise


class _Review(NamedTuple):
    cost: float  # -2 log evidence, but for a constant
    theta: np.ndarray
    root: np.ndarray
    noise: float
    used: float  # the effective number of weights


class _Training:
    """One descent from random weights."""

    def __init__(self, task: _Task, rng: np.random.Generator) -> None:
        self.task = task
        self.theta = rng.normal(0, _FIRST_WEIGHTS, weight_count(task.sizes))
        self.values, self.residual = self._state(self.theta)
        self.decay = _FIRST_DECAY
        self.damping = 1.0

    def run(self) -> _Review:
        costs = []
        for step in range(_MOST_STEPS):
            layers = _layers(self.task.sizes, self.theta)
            slopes = _jacobian(layers, self.values) * self.task.root[:, None]
            hessian = slopes.T @ slopes
            if step % _STEPS_A_REVIEW == 0:
                review = self._review(hessian)
                costs.append(review.cost)
                if len(costs) >= _FEWEST_REVIEWS and np.ptp(costs[-_SETTLED_REVIEWS:]) < _SETTLED:
                    break
                if step >= _FIRST_DECAYING_STEP:
                    decay = review.used * review.noise / (self.theta @ self.theta + _TINY)
                    self.decay = float(np.clip(decay, _TINY, _MOST_DECAY))
            self._step(slopes, hessian)
        return review

    def _state(self, theta: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        task = self.task
        values = _forward(_layers(task.sizes, theta), task.features)
        output = values[-1][:, 0]
        return values, (task.y - output) * task.root

    def _review(self, hessian: np.ndarray) -> _Review:
        points = len(self.residual)
        error = self.residual @ self.residual
        curvatures, axes = np.linalg.eigh(hessian)
        curvatures = np.maximum(curvatures, 0)
        used = (curvatures / (curvatures + self.decay)).sum()
        noise = max(error / max(points - used, 1), self.task.floor)
        penalised = error + self.decay * (self.theta @ self.theta)
        fit = penalised / noise + points * np.log(noise)
        occam = np.log1p(curvatures / self.decay).sum()
        root = axes * np.sqrt(noise / (curvatures + self.decay))
        return _Review(fit + occam, self.theta, root, noise, used)

    def _step(self, slopes: np.ndarray, hessian: np.ndarray) -> None:
        """Damp the step more and more, until it is an improvement."""
        theta, decay = self.theta, self.decay
        cost = self.residual @ self.residual + decay * (theta @ theta)
        gradient = slopes.T @ self.residual - decay * theta
        identity = np.eye(len(theta))
        for _ in range(_MOST_TRIES):
            matrix = hessian + (decay + self.damping) * identity
            trial = theta + scipy.linalg.lapack.dposv(matrix, gradient)[1]
            values, residual = self._state(trial)
            if residual @ residual + decay * trial @ trial < cost:
                self.theta, self.values, self.residual = trial, values, residual
                self.damping /= _DAMPING_FACTOR
                return
            self.damping = min(max(self.damping * _DAMPING_FACTOR, _TINY), _MOST_DAMPING)
