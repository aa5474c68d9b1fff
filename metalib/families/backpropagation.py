"""The networks of Kilmer, Smith and Shuman (1999): unipolar sigmoids, trained pattern by pattern.

The paper gives no learning rate, smoothing factor or starting weights; these are usual values.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from metalib.core import Data, Program, Surface
from metalib.errors import FitError

FIRST_WEIGHTS = 0.5  # the starting weights are uniform, up to this size
WIDENING = 0.1  # of the range at each end, which keeps targets off the sigmoid's flat parts


@dataclass(frozen=True, eq=False)
class Sigmoids(Surface):
    sizes: list[int]
    layers: np.ndarray  # (layers, units, units below + 1), padded, with the biases last
    low: float  # the values for which the output unit gives 0 and 1
    high: float
    stop: float
    most_epochs: int
    epochs: int
    replications: float  # if not 0, the network predicts the variance of a mean of this many runs
    partner: Surface | None = None  # the net for the variance of the mean

    def inputs(self, x: np.ndarray) -> np.ndarray:
        return 0.5 + self.region.features(x) / (2 + 4 * WIDENING)

    def output(self, x: np.ndarray) -> np.ndarray:
        values = self.inputs(x)
        for layer, units in zip(self.layers, self.sizes[1:], strict=True):
            weights = layer[:units, : values.shape[1]]
            biases = layer[:units, -1]
            values = special.expit(values @ weights.T + biases)
        return self.low + (self.high - self.low) * values[:, 0]

    def mean(self, x: np.ndarray) -> np.ndarray:
        """The response, or for a variance net the standard deviation of one run."""
        if self.replications:
            return np.sqrt(np.maximum(self.output(x), 0) * self.replications)
        return self.output(x)

    def variance(self, x: np.ndarray) -> np.ndarray:
        assert isinstance(self.partner, Sigmoids)
        return np.maximum(self.partner.output(x), 0)

    def parameters(self) -> pd.DataFrame:
        return pd.DataFrame({"estimate": float(self.epochs), "std_error": np.nan}, ["epochs"])

    def write(self, program: Program) -> None:
        scaled = f"0.5 + {{}} / {2 + 4 * WIDENING!r}"
        program.features(self.region, scaled, scaled)
        for layer, below, units in zip(self.layers, self.sizes, self.sizes[1:], strict=False):
            program.layer(layer[:units, [*range(below), -1]], "1 / (1 + exp(-s))")
        program.add(f"y = {self.low!r} + {self.high - self.low!r} * u[0]")

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "Sigmoids":
        return self.train(x, y, np.random.default_rng(0))

    def train(self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> "Sigmoids":
        """Train from random weights, and keep those of the epoch with the least RMS error.

        The loop over the epochs is not compiled, because numba is slow to compile a permutation.
        """
        from metalib.families.backpropagation_jit import run_epoch

        margin = WIDENING * np.ptp(y) or 1.0
        low = float(y.min() - margin)
        high = float(y.max() + margin)
        inputs = self.inputs(x)
        targets = (y - low) / (high - low)

        sizes = np.array(self.sizes)
        shape = len(sizes) - 1, max(sizes[1:]), max(sizes) + 1
        layers = rng.uniform(-FIRST_WEIGHTS, FIRST_WEIGHTS, shape)
        change = np.zeros(shape)
        scratch = np.zeros((2, len(sizes), max(sizes)))
        best, least = layers.copy(), np.inf
        epochs = 0
        while epochs < self.most_epochs and least > self.stop**2 * len(y):
            order = rng.permutation(len(y))
            squares = run_epoch(inputs, targets, order, sizes, layers, change, scratch)
            epochs += 1
            if squares < least:
                best, least = layers.copy(), squares
        return replace(self, layers=best, low=low, high=high, epochs=epochs)


def fit_pair(
    data: Data, sizes: list[int], train_on: str, stop: float, epochs: int, rng: np.random.Generator
) -> tuple[Sigmoids, Sigmoids]:
    """The nets for the mean and for the variance of the mean."""
    if np.ptp(data.n) or not data.df.all():
        raise FitError("backpropagation needs the same number of runs, 2 or more, at every point")
    blank = Sigmoids(data.region, sizes, np.empty(0), 0.0, 1.0, stop, epochs, 0, 0.0)
    variance = blank.train(data.x, data.variance / data.n, rng)
    variance = replace(variance, replications=float(data.n[0]))
    runs = data.groups
    x, y = (data.x, data.mean) if train_on == "means" else (data.x[runs.point], runs.y)
    return replace(blank.train(x, y, rng), partner=variance), variance
