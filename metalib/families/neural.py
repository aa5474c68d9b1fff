"""Two small networks side by side: one for the mean, one for the variance.

By default they have tanh units, and are trained by Levenberg-Marquardt with Bayesian weight decay.
The decay and the noise follow MacKay's (1992) evidence updates, as in Foresee and Hagan (1997), and
the errors come from Laplace's approximation.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from metalib.core import Data, Family, Metamodel, NoiseSD, Program, Surface, assemble
from metalib.errors import FitError, MetalibError, check_choice, check_whole
from metalib.families.backpropagation import fit_pair
from metalib.families.regression import ParametricSurface
from metalib.noise import run_variances

_MOST_WEIGHTS = 1000
_FEWEST_POINTS, _MOST_POINTS = 5, 50_000
_STARTS = 4  # from random weights; the fit with the highest marginal likelihood is kept
_QUICK_STARTS = 2  # random starts in cross-validation, and for the network of the noise
_LEAST_SPREAD = 1e-30  # replaces the standard deviation of a constant response

# Training.
_STEPS = 195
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


@dataclass(frozen=True)
class Neural(Family):
    """The family of two small neural networks: one for the mean, one for the variance.

    Args:
        hidden: The number of units in each hidden layer.
        method: "levenberg_marquardt" trains from several random starts, with a penalty on large
            weights (weight decay) that is estimated from the data. "backpropagation" is the
            method of Kilmer, Smith and Shuman (1999).
        train_on: For backpropagation, whether to train on the "means" or on all "replications".
        stop: For backpropagation, the root mean square error at which training stops, with the
            response scaled to lie between 0 and 1.
        seed: The seed for the random starting weights, and for the order of backpropagation.
        epochs: For backpropagation, the largest number of passes through the data.

    Raises:
        MetalibError: An argument is out of range, or does not belong to the method.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> ml.fit(runs, ml.Neural(hidden=[3])).predict([11]).round()
        array([15.])
    """

    hidden: Sequence[int] = (5, 5)
    method: str = "levenberg_marquardt"
    train_on: str = "means"
    stop: float = 0.02
    seed: int = 0
    epochs: int = 750

    def __post_init__(self) -> None:
        hidden = tuple(check_whole("hidden", n, 1) for n in np.atleast_1d(self.hidden).tolist())
        object.__setattr__(self, "hidden", hidden)
        if not (isinstance(self.stop, int | float) and 0 <= self.stop < 1):
            raise MetalibError(f"stop must be a fraction from 0 up to 1, not {self.stop!r}")
        check_whole("seed", self.seed, 0)
        object.__setattr__(self, "epochs", check_whole("epochs", self.epochs, 1))
        check_choice("method", self.method, ("levenberg_marquardt", "backpropagation"))
        check_choice("train_on", self.train_on, ("means", "replications"))
        if self.train_on != "means" and self.method != "backpropagation":
            raise MetalibError(
                "the default network already uses every replication; leave train_on out"
            )

    @property
    def name(self) -> str:
        return "network" if self.method == "levenberg_marquardt" else "backpropagation network"

    def _fit(self, data: Data, weighting: str) -> Metamodel:
        sizes = [len(data.region.feature_inputs), *self.hidden, 1]
        count, points = _weight_count(sizes), len(data.x)
        if count > _MOST_WEIGHTS or not _FEWEST_POINTS <= points <= _MOST_POINTS:
            raise FitError(
                f"a network takes at most {_MOST_WEIGHTS:,} weights and {_FEWEST_POINTS} to "
                f"{_MOST_POINTS:,} points, not {count:,} and {points:,}"
            )
        if self.method == "backpropagation":
            rng = np.random.default_rng(self.seed)
            mean, variance = fit_pair(data, sizes, self.train_on, self.stop, self.epochs, rng)
            return assemble(self, data, weighting, mean, variance, data.df.mean())

        blank = NetworkSurface(data.region, sizes, self.seed)
        variances = run_variances(data, weighting)
        fixed_noise = variances is not None
        weights = data.n / (1 if variances is None else variances)
        surface, noise_scale = blank.train(data.x, data.mean, weights, _STARTS, fixed_noise)
        df = points + data.df.sum()
        if variances is None:
            variances = (noise_scale * points + data.df @ data.variance) / df
        noise_sd: Surface = NoiseSD.of(data.region, data.x, variances)
        if fixed_noise and np.count_nonzero(data.variance) >= _FEWEST_POINTS:
            noise_sd = _noise_network(blank, data.take(data.variance > 0))
        return assemble(self, data, weighting, surface, noise_sd, df - 1)


@dataclass(frozen=True, eq=False)
class NetworkSurface(ParametricSurface):
    """A network of tanh units, whose parameters are its weights."""

    sizes: list[int]  # of the layers, from the features to the output
    seed: int
    centre: float = 0.0  # the mean and the standard deviation by which the response is scaled
    spread: float = 1.0
    exp: bool = False  # whether the network gives the logarithm of its quantity

    folds = 5

    @property
    def layers(self) -> list[np.ndarray]:
        return _layers_of(self.sizes, self.theta)

    def mean(self, x: np.ndarray) -> np.ndarray:
        output = _forward(self.layers, self.region.features(x))[-1][:, 0]
        value = self.centre + self.spread * output
        return np.exp(value) if self.exp else value

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return _backward(self.layers, self.region.features(x), np.full(len(x), self.spread))

    def write(self, program: Program) -> None:
        program.features(self.region)
        *hidden, last = self.layers
        for layer in hidden:
            program.layer(layer.T, "tanh(s)")
        program.layer(last.T, "s")
        program.add(f"y = {self.centre!r} + {self.spread!r} * u[0]")

    def scaled_to(self, y: np.ndarray) -> "NetworkSurface":
        return replace(self, centre=float(y.mean()), spread=float(y.std()) or _LEAST_SPREAD)

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "NetworkSurface":
        return self.train(x, y, weights, _QUICK_STARTS, fixed_noise=False)[0]

    def train(
        self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, starts: int, fixed_noise: bool
    ) -> tuple["NetworkSurface", float]:
        """Train from several starts, and keep the network with the highest marginal likelihood.

        Also returns the dispersion s², where the variance of each y is s² / weight.
        """
        network = self.scaled_to(y)
        unit = weights.mean() * network.spread**2
        least_noise = 1 / unit if fixed_noise else _TINY
        rng = np.random.default_rng(self.seed)
        estimates = [
            Training(network, rng).run(x, y, weights, _STEPS, least_noise) for _ in range(starts)
        ]
        best = min(estimates, key=lambda estimate: estimate.cost)
        return best.network, best.noise * unit


def _noise_network(blank: NetworkSurface, data: Data) -> Surface:
    """A network for the log standard deviation."""
    # The bias and the variance of a log sample variance (Bartlett and Kendall, 1946).
    half = data.df / 2
    logs = np.log(data.variance) - special.digamma(half) + np.log(half)
    precision = 4 / special.polygamma(1, half)
    network, _ = blank.train(data.x, logs / 2, precision, _QUICK_STARTS, fixed_noise=True)
    return replace(network, exp=True)


def _weight_count(sizes: list[int]) -> int:
    return sum((below + 1) * units for below, units in itertools.pairwise(sizes))


def _layers_of(sizes: list[int], theta: np.ndarray) -> list[np.ndarray]:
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


def _backward(layers: list[np.ndarray], features: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The Jacobian of the output with respect to the weights, with each row times its factor."""
    values = _forward(layers, features)
    delta = factors[:, None]
    blocks = []
    for layer, below in zip(layers[::-1], values[-2::-1], strict=True):
        by_weight = below[:, :, None] * delta[:, None]
        blocks += [delta, by_weight.reshape(len(features), -1)]
        delta = delta @ layer[:-1].T * (1 - below**2)
    return np.hstack(blocks[::-1])


class Estimate(NamedTuple):
    cost: float  # -2 log evidence (marginal likelihood), up to a constant
    network: NetworkSurface
    noise: float
    effective_weights: float


class Training:
    """The state of one training run from random weights. It can be continued on other data."""

    def __init__(self, network: NetworkSurface, rng: np.random.Generator) -> None:
        self.network = network
        self.theta = rng.normal(0, _FIRST_WEIGHTS, _weight_count(network.sizes))
        self.decay = _FIRST_DECAY
        self.damping = 1.0
        self.steps = 0

    def run(
        self,
        x: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray,
        steps: int,
        least_noise: float = _TINY,
    ) -> Estimate:
        """Take at most `steps` steps. A floor on the noise variance prevents overfitting."""
        network = self.network
        features = network.region.features(x)
        target = (y - network.centre) / network.spread
        sqrt_weights = np.sqrt(weights / weights.mean())

        def residual_at(theta: np.ndarray) -> np.ndarray:
            output = _forward(_layers_of(network.sizes, theta), features)[-1][:, 0]
            return (target - output) * sqrt_weights

        residual = residual_at(self.theta)
        costs = []
        for step in range(steps + 1):
            hessian, gradient = self._normal_equations(features, sqrt_weights, residual)
            if step % _STEPS_AN_UPDATE == 0:
                estimate = self._estimate(residual, hessian, least_noise)
                costs.append(estimate.cost)
                is_flat = np.ptp(costs[-_CONVERGED_UPDATES:]) < _CONVERGED
                if step == steps or (len(costs) >= _FEWEST_UPDATES and is_flat):
                    break
                if self.steps >= _FIRST_DECAYING_STEP:
                    size = self.theta @ self.theta + _TINY
                    decay = estimate.effective_weights * estimate.noise / size
                    self.decay = float(np.clip(decay, _TINY, _MOST_DECAY))

            # Take one step, raising the damping until the cost falls.
            self.steps += 1
            descent = gradient - self.decay * self.theta
            cost = self._penalised(residual, self.theta)
            for _ in range(_MOST_TRIES):
                matrix = hessian + (self.decay + self.damping) * np.eye(len(hessian))
                trial = self.theta + scipy.linalg.lapack.dposv(matrix, descent)[1]
                trial_residual = residual_at(trial)
                if self._penalised(trial_residual, trial) < cost:
                    self.theta, residual = trial, trial_residual
                    self.damping /= _DAMPING_FACTOR
                    break
                self.damping = min(max(self.damping * _DAMPING_FACTOR, _TINY), _MOST_DAMPING)
        return estimate

    def _penalised(self, residual: np.ndarray, theta: np.ndarray) -> float:
        return residual @ residual + self.decay * (theta @ theta)

    def _normal_equations(
        self, features: np.ndarray, sqrt_weights: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """J'J and J'r."""
        precision = np.float32 if len(residual) > _SINGLE_PRECISION else np.float64
        layers = _layers_of(self.network.sizes, self.theta.astype(precision))
        hessian = np.zeros((len(self.theta),) * 2)
        gradient = np.zeros(len(hessian))
        for start in range(0, len(residual), _ROWS):
            rows = slice(start, start + _ROWS)
            factors = sqrt_weights[rows].astype(precision)
            jacobian = _backward(layers, features[rows].astype(precision), factors)
            hessian += jacobian.T @ jacobian
            gradient += residual[rows].astype(precision) @ jacobian
        return hessian, gradient

    def _estimate(self, residual: np.ndarray, hessian: np.ndarray, least_noise: float) -> Estimate:
        points = len(residual)
        curvatures, axes = np.linalg.eigh(hessian)
        curvatures = np.maximum(curvatures, 0)
        effective = (curvatures / (curvatures + self.decay)).sum()
        noise = max(residual @ residual / max(points - effective, 1), least_noise)
        misfit = self._penalised(residual, self.theta) / noise + points * np.log(noise)
        occam = np.log1p(curvatures / self.decay).sum()
        cov_factor = axes * np.sqrt(noise / (curvatures + self.decay))
        network = replace(self.network, theta=self.theta, cov_factor=cov_factor)
        return Estimate(misfit + occam, network, noise, effective)
