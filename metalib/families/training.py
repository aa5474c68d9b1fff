"""Training a network of tanh units by Levenberg-Marquardt, with Bayesian weight decay.

The decay and the noise follow MacKay's (1992) evidence updates, as in Foresee and Hagan (1997).
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy

_FIRST_WEIGHTS = 0.5  # the standard deviation of the starting weights
_STEPS_AN_UPDATE = 5  # steps between updates of the evidence, the noise and the decay
_FEWEST_UPDATES = 7
# Training ends when -2 log evidence varies by less than _CONVERGED over this many updates.
_CONVERGED_UPDATES, _CONVERGED = 3, 0.3
_FIRST_DECAY, _MOST_DECAY = 1e-4, 1e3
_FIRST_DECAYING_STEP = 15  # updating the decay earlier would shrink untrained weights to 0
_DAMPING_FACTOR, _MOST_DAMPING, _MOST_TRIES = 3, 1e12, 12
_TINY = 1e-12  # the least decay, damping and noise
_SINGLE_PRECISION = 5000  # with more points the Jacobian is float32, which halves the time
_ROWS = 1000  # of the Jacobian that are held at a time


def weight_count(sizes: list[int]) -> int:
    return sum((below + 1) * units for below, units in itertools.pairwise(sizes))


def layers_of(sizes: list[int], theta: np.ndarray) -> list[np.ndarray]:
    """Each layer's weights as (units below + 1, units), with the biases in the last row."""
    layers = []
    start = 0
    for below, units in itertools.pairwise(sizes):
        end = start + (below + 1) * units
        layers.append(theta[start:end].reshape(-1, units))
        start = end
    return layers


def forward(layers: list[np.ndarray], features: np.ndarray) -> list[np.ndarray]:
    """The values of each layer's units, from the features to the output."""
    values = [features]
    for layer in layers:
        total = values[-1] @ layer[:-1] + layer[-1]
        values.append(total if layer is layers[-1] else np.tanh(total))
    return values


def backward(layers: list[np.ndarray], features: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The Jacobian of the output with respect to the weights, with each row times its factor."""
    values = forward(layers, features)
    delta = factors[:, None]
    blocks = []
    for layer, below in zip(layers[::-1], values[-2::-1], strict=True):
        by_weight = below[:, :, None] * delta[:, None]
        blocks += [delta, by_weight.reshape(len(features), -1)]
        delta = delta @ layer[:-1].T * (1 - below**2)
    return np.hstack(blocks[::-1])


class Problem(NamedTuple):
    features: np.ndarray
    y: np.ndarray
    sqrt_weights: np.ndarray
    least_noise: float = _TINY  # a floor on the noise variance, which prevents overfitting


class Estimate(NamedTuple):
    cost: float  # -2 log evidence (marginal likelihood), up to a constant
    theta: np.ndarray
    cov_factor: np.ndarray
    noise: float
    effective_weights: float


class Training:
    """The state of one training run from random weights. It can be continued on other data."""

    def __init__(self, sizes: list[int], rng: np.random.Generator) -> None:
        self.sizes = sizes
        self.theta = rng.normal(0, _FIRST_WEIGHTS, weight_count(sizes))
        self.decay = _FIRST_DECAY
        self.damping = 1.0
        self.steps = 0

    def run(self, problem: Problem, steps: int) -> Estimate:
        residual = self._residual(problem, self.theta)
        costs = []
        for step in range(steps + 1):
            hessian, gradient = self._normal_equations(problem, residual)
            if step % _STEPS_AN_UPDATE == 0:
                estimate = self._estimate(problem, residual, hessian)
                costs.append(estimate.cost)
                is_flat = np.ptp(costs[-_CONVERGED_UPDATES:]) < _CONVERGED
                if step == steps or (len(costs) >= _FEWEST_UPDATES and is_flat):
                    break
                if self.steps >= _FIRST_DECAYING_STEP:
                    size = self.theta @ self.theta + _TINY
                    decay = estimate.effective_weights * estimate.noise / size
                    self.decay = float(np.clip(decay, _TINY, _MOST_DECAY))
            residual = self._step(problem, residual, hessian, gradient)
        return estimate

    def _residual(self, problem: Problem, theta: np.ndarray) -> np.ndarray:
        output = forward(layers_of(self.sizes, theta), problem.features)[-1][:, 0]
        return (problem.y - output) * problem.sqrt_weights

    def _normal_equations(
        self, problem: Problem, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """J'J and J'r."""
        precision = np.float32 if len(residual) > _SINGLE_PRECISION else np.float64
        layers = layers_of(self.sizes, self.theta.astype(precision))
        features = problem.features.astype(precision)
        factors = problem.sqrt_weights.astype(precision)
        hessian = np.zeros((len(self.theta), len(self.theta)))
        gradient = np.zeros(len(self.theta))
        for start in range(0, len(residual), _ROWS):
            rows = slice(start, start + _ROWS)
            jacobian = backward(layers, features[rows], factors[rows])
            hessian += jacobian.T @ jacobian
            gradient += residual[rows].astype(precision) @ jacobian
        return hessian, gradient

    def _estimate(self, problem: Problem, residual: np.ndarray, hessian: np.ndarray) -> Estimate:
        points = len(residual)
        squares = residual @ residual
        curvatures, axes = np.linalg.eigh(hessian)
        curvatures = np.maximum(curvatures, 0)
        effective = (curvatures / (curvatures + self.decay)).sum()
        noise = max(squares / max(points - effective, 1), problem.least_noise)
        penalised = squares + self.decay * (self.theta @ self.theta)
        misfit = penalised / noise + points * np.log(noise)
        occam = np.log1p(curvatures / self.decay).sum()
        cov_factor = axes * np.sqrt(noise / (curvatures + self.decay))
        return Estimate(misfit + occam, self.theta, cov_factor, noise, effective)

    def _step(
        self, problem: Problem, residual: np.ndarray, hessian: np.ndarray, gradient: np.ndarray
    ) -> np.ndarray:
        """Take one step, raising the damping until the cost falls. Returns the new residuals."""
        self.steps += 1
        theta, decay = self.theta, self.decay
        cost = residual @ residual + decay * (theta @ theta)
        for _ in range(_MOST_TRIES):
            matrix = hessian + (decay + self.damping) * np.eye(len(theta))
            trial = theta + scipy.linalg.lapack.dposv(matrix, gradient - decay * theta)[1]
            trial_residual = self._residual(problem, trial)
            if trial_residual @ trial_residual + decay * trial @ trial < cost:
                self.theta = trial
                self.damping /= _DAMPING_FACTOR
                return trial_residual
            self.damping = min(max(self.damping * _DAMPING_FACTOR, _TINY), _MOST_DAMPING)
        return residual
