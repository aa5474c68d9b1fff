"""A network of tanh units as a response surface, with errors by Laplace's approximation."""

from dataclasses import dataclass, replace

import numpy as np

from metalib.core import Program, Region, Surface
from metalib.families.training import Estimate, Problem, Training, backward, forward, layers_of

QUICK_STARTS = 2  # random starts in cross-validation, and for the network of the noise

_STEPS = 195
_LEAST_SPREAD = 1e-30  # replaces the standard deviation of a constant response


@dataclass(frozen=True, eq=False)
class NetworkSurface(Surface):
    sizes: list[int]
    seed: int
    theta: np.ndarray
    centre: float
    spread: float
    cov_factor: np.ndarray  # of the weights
    exp: bool  # whether the network gives the logarithm of its quantity

    folds = 5

    @classmethod
    def blank(cls, region: Region, sizes: list[int], seed: int) -> "NetworkSurface":
        return cls(region, sizes, seed, np.empty(0), 0.0, 1.0, np.empty(0), False)

    @property
    def layers(self) -> list[np.ndarray]:
        return layers_of(self.sizes, self.theta)

    def mean(self, x: np.ndarray) -> np.ndarray:
        output = forward(self.layers, self.region.features(x))[-1][:, 0]
        value = self.centre + self.spread * output
        return np.exp(value) if self.exp else value

    def _error_factor(self, x: np.ndarray) -> np.ndarray:
        spread = np.full(len(x), self.spread)
        return backward(self.layers, self.region.features(x), spread) @ self.cov_factor

    def variance(self, x: np.ndarray) -> np.ndarray:
        return (self._error_factor(x) ** 2).sum(axis=1)

    def joint_covariance(self, x: np.ndarray) -> np.ndarray:
        factor = self._error_factor(x)
        return factor @ factor.T

    def write(self, program: Program) -> None:
        program.features(self.region)
        *hidden, last = self.layers
        for layer in hidden:
            program.layer(layer.T, "tanh(s)")
        program.layer(last.T, "s")
        program.add(f"y = {self.centre!r} + {self.spread!r} * u[0]")

    def scaled_to(self, y: np.ndarray) -> "NetworkSurface":
        return replace(self, centre=float(y.mean()), spread=float(y.std()) or _LEAST_SPREAD)

    def problem(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> Problem:
        target = (y - self.centre) / self.spread
        return Problem(self.region.features(x), target, np.sqrt(weights / weights.mean()))

    def with_estimate(self, estimate: Estimate) -> "NetworkSurface":
        return replace(self, theta=estimate.theta, cov_factor=estimate.cov_factor)

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "NetworkSurface":
        return self.train(x, y, weights, QUICK_STARTS, fixed_noise=False)[0]

    def train(
        self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, starts: int, fixed_noise: bool
    ) -> tuple["NetworkSurface", float]:
        """Train from several starts, and keep the network with the highest marginal likelihood.

        Also returns the dispersion s², where the variance of each y is s² / weight.
        """
        network = self.scaled_to(y)
        problem = network.problem(x, y, weights)
        unit = weights.mean() * network.spread**2
        if fixed_noise:
            problem = problem._replace(least_noise=1 / unit)
        rng = np.random.default_rng(self.seed)
        estimates = [Training(self.sizes, rng).run(problem, _STEPS) for _ in range(starts)]
        best = min(estimates, key=lambda estimate: estimate.cost)
        return network.with_estimate(best), best.noise * unit
