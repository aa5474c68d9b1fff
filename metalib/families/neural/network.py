"""Two small networks side by side: one for the mean, one for the variance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import special

from metalib.core.data import Data
from metalib.core.family import Family
from metalib.core.metamodel import Metamodel
from metalib.core.surface import Deviation, Surface
from metalib.errors import FitError, MetalibError, _check_choice, _check_whole

__all__ = ["Neural"]

_MOST_WEIGHTS, _MOST_POINTS = 1000, 50_000


@dataclass(frozen=True)
class Neural(Family):
    """Networks of sigmoid units, with `hidden` units in each layer.

    The default `method` trains by Levenberg-Marquardt from several starts, with a weight decay
    that the data set, and models the logarithm of the variance. "backpropagation" is the method
    of Kilmer, Smith and Shuman (1999), and trains on the "means" or on all "replications", for
    `epochs` passes or until its error is `stop` of the scaled range.
    """

    hidden: Sequence[int] = (5, 5)
    method: str = "levenberg_marquardt"
    train_on: str = "means"
    stop: float = 0.02
    seed: int = 0
    epochs: int = 750

    def __post_init__(self) -> None:
        hidden = tuple(_check_whole("hidden", n, 1) for n in np.atleast_1d(self.hidden).tolist())
        object.__setattr__(self, "hidden", hidden)
        if not (isinstance(self.stop, int | float) and 0 <= self.stop < 1):
            raise MetalibError(f"stop must be a share from 0 up to 1, not {self.stop!r}")
        _check_whole("seed", self.seed, 0)
        object.__setattr__(self, "epochs", _check_whole("epochs", self.epochs, 1))
        _check_choice("method", self.method, ("levenberg_marquardt", "backpropagation"))
        _check_choice("train_on", self.train_on, ("means", "replications"))
        if self.train_on != "means" and self.method != "backpropagation":
            raise MetalibError("weighted means already carry every replication; leave train_on out")

    @property
    def name(self) -> str:
        return "network" if self.method == "levenberg_marquardt" else "backpropagation network"

    def _fit(self, data: Data, weighting: str) -> Metamodel:
        sizes = [data.region.features(data.x[:1]).shape[1], *self.hidden, 1]
        if _count(sizes) > _MOST_WEIGHTS or not 5 <= len(data.x) <= _MOST_POINTS:
            raise FitError(
                f"a network takes at most {_MOST_WEIGHTS:,} weights and 5 to {_MOST_POINTS:,} "
                f"points, not {_count(sizes):,} and {len(data.x):,}"
            )
        if self.method == "backpropagation":
            from metalib.families.neural.backpropagation import fit_pair

            rng = np.random.default_rng(self.seed)
            pair = fit_pair(data, sizes, self.train_on, self.stop, self.epochs, rng)
            return self._model(data, weighting, *pair, data.df.mean())
        variances = data.run_variances(weighting)
        blank = NetworkSurface(
            data.region, sizes, self.seed, np.empty(0), 0.0, 1.0, np.empty(0), False
        )
        weights = data.n / (1 if variances is None else variances)
        surface, scale = blank.train(
            data.x, data.mean, weights, starts=4, known=variances is not None
        )
        deviation: Surface
        if variances is None:
            pooled = (scale * len(weights) + data.df @ data.variance) / (
                len(weights) + data.df.sum()
            )
            deviation = Deviation.of(data.region, data.x, pooled)
        elif (used := data.variance > 0).sum() < 5:
            deviation = Deviation.of(data.region, data.x, variances)
        else:
            half = data.df[used] / 2
            logs = np.log(data.variance[used]) - special.digamma(half) + np.log(half)
            precision = 4 / special.polygamma(1, half)
            deviation = replace(
                blank.train(data.x[used], logs / 2, precision, 2, True)[0], exp=True
            )
        return self._model(data, weighting, surface, deviation, data.df.sum() + len(weights) - 1)


def _count(sizes: list[int]) -> int:
    return sum((a + 1) * b for a, b in zip(sizes, sizes[1:], strict=False))


def _layers(sizes: list[int], theta: np.ndarray) -> list[np.ndarray]:
    """Each layer's weights as (units below + 1, units), with the biases in the last row."""
    ends = [_count(sizes[: i + 1]) for i in range(len(sizes))]
    return [theta[ends[i] : ends[i + 1]].reshape(-1, n) for i, n in enumerate(sizes[1:])]


def _forward(layers: list[np.ndarray], features: np.ndarray) -> list[np.ndarray]:
    values = [features]
    for layer in layers:
        total = values[-1] @ layer[:-1] + layer[-1]
        values.append(total if layer is layers[-1] else np.tanh(total))
    return values


def _jacobian(layers: list[np.ndarray], values: list[np.ndarray]) -> np.ndarray:
    size = len(values[0])
    delta, blocks = np.ones((size, 1)), []
    for layer, below in zip(layers[::-1], values[-2::-1], strict=True):
        blocks += [delta, (below[:, :, None] * delta[:, None]).reshape(size, -1)]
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

    def mean(self, x: np.ndarray) -> np.ndarray:
        output = _forward(_layers(self.sizes, self.theta), self.region.features(x))[-1][:, 0]
        value = self.centre + self.spread * output
        return np.exp(value) if self.exp else value

    @property
    def layers(self) -> list[np.ndarray]:
        return _layers(self.sizes, self.theta)

    def _error_root(self, x: np.ndarray) -> np.ndarray:
        slopes = _jacobian(self.layers, _forward(self.layers, self.region.features(x)))
        return self.spread * slopes @ self.root

    def variance(self, x: np.ndarray) -> np.ndarray:
        return (self._error_root(x) ** 2).sum(axis=1)

    def between(self, x: np.ndarray) -> np.ndarray:
        root = self._error_root(x)
        return root @ root.T

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "NetworkSurface":
        return self.train(x, y, weights, starts=2, known=False)[0]

    def train(
        self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, starts: int, known: bool
    ) -> tuple["NetworkSurface", float]:
        """The network with the best evidence, and the factor on 1 / weights that it leaves."""
        centre, spread = float(y.mean()), float(y.std()) or 1e-30
        rng, unit = np.random.default_rng(self.seed), weights.mean()
        problem = self.region.features(x), (y - centre) / spread, np.sqrt(weights / unit)
        # Known noise is a floor under the residual variance, which keeps the net from chasing it.
        floor = 1 / (unit * spread**2) if known else 1e-12
        fits = [_descend(self.sizes, *problem, floor, rng) for _ in range(starts)]
        _, theta, root, noise = min(fits, key=lambda fit: fit[0])
        network = replace(self, theta=theta, centre=centre, spread=spread, root=root)
        return network, noise * unit * spread**2


def _descend(
    sizes: list[int],
    features: np.ndarray,
    y: np.ndarray,
    root: np.ndarray,
    floor: float,
    rng: np.random.Generator,
) -> tuple[float, np.ndarray, np.ndarray, float]:
    """Levenberg-Marquardt with MacKay's updates of the weight decay and the noise."""
    theta = rng.normal(0, 0.5, _count(sizes))
    decay, damping, identity, history = 1e-4, 1.0, np.eye(len(theta)), []

    def state(theta: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        values = _forward(_layers(sizes, theta), features)
        return values, (y - values[-1][:, 0]) * root

    values, residual = state(theta)
    for step in range(200):
        slopes = _jacobian(_layers(sizes, theta), values) * root[:, None]
        hessian, error, size = slopes.T @ slopes, residual @ residual, theta @ theta
        if step % 5 == 0:
            curvatures, axes = np.linalg.eigh(hessian)
            curvatures = np.maximum(curvatures, 0)
            used = (curvatures / (curvatures + decay)).sum()  # the effective number of weights
            noise = max(error / max(len(y) - used, 1), floor)
            fit = (error + decay * size) / noise + len(y) * np.log(noise)
            history.append(fit + np.log1p(curvatures / decay).sum())
            result = history[-1], theta, axes * np.sqrt(noise / (curvatures + decay)), noise
            if len(history) > 6 and np.ptp(history[-3:]) < 0.3:
                break
            if step >= 15:  # earlier, a net that has not yet learned would be decayed to nothing
                decay = float(np.clip(used * noise / (size + 1e-12), 1e-12, 1e3))
        gradient = slopes.T @ residual - decay * theta
        for _ in range(12):
            matrix = hessian + (decay + damping) * identity
            trial = theta + scipy.linalg.lapack.dposv(matrix, gradient)[1]
            new_values, new = state(trial)
            if new @ new + decay * trial @ trial < error + decay * size:
                theta, values, residual, damping = trial, new_values, new, damping / 3
                break
            damping = min(max(damping * 3, 1e-12), 1e12)
    return result
