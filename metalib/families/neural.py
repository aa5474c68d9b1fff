"""Two small networks side by side: one for the mean, one for the variance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from metalib.core import Data, Family, Metamodel, NoiseSD, Surface, assemble
from metalib.errors import FitError, MetalibError, check_choice, check_whole
from metalib.families.backpropagation import fit_pair
from metalib.families.tanh_network import QUICK_STARTS, NetworkSurface
from metalib.families.training import weight_count
from metalib.noise import run_variances

_MOST_WEIGHTS = 1000
_FEWEST_POINTS, _MOST_POINTS = 5, 50_000
_STARTS = 4  # from random weights; the fit with the highest marginal likelihood is kept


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
        features = data.region.features(data.x[:1]).shape[1]
        sizes = [features, *self.hidden, 1]
        count, points = weight_count(sizes), len(data.x)
        if count > _MOST_WEIGHTS or not _FEWEST_POINTS <= points <= _MOST_POINTS:
            raise FitError(
                f"a network takes at most {_MOST_WEIGHTS:,} weights and {_FEWEST_POINTS} to "
                f"{_MOST_POINTS:,} points, not {count:,} and {points:,}"
            )
        if self.method == "backpropagation":
            rng = np.random.default_rng(self.seed)
            mean, variance = fit_pair(data, sizes, self.train_on, self.stop, self.epochs, rng)
            return assemble(self, data, weighting, mean, variance, data.df.mean())

        blank = NetworkSurface.blank(data.region, sizes, self.seed)
        variances = run_variances(data, weighting)
        fixed_noise = variances is not None
        weights = data.n / (1 if variances is None else variances)
        surface, noise_scale = blank.train(data.x, data.mean, weights, _STARTS, fixed_noise)
        if variances is None:
            squares = noise_scale * points + data.df @ data.variance
            pooled = squares / (points + data.df.sum())
            noise_sd: Surface = NoiseSD.of(data.region, data.x, pooled)
        else:
            noise_sd = _noise_sd(blank, data, variances)
        return assemble(self, data, weighting, surface, noise_sd, data.df.sum() + points - 1)


def _noise_sd(blank: NetworkSurface, data: Data, variances: np.ndarray) -> Surface:
    """A network for the log standard deviation, if enough points have one."""
    used = data.variance > 0
    if used.sum() < _FEWEST_POINTS:
        return NoiseSD.of(data.region, data.x, variances)
    # The bias and the variance of a log sample variance (Bartlett and Kendall, 1946).
    half = data.df[used] / 2
    logs = np.log(data.variance[used]) - special.digamma(half) + np.log(half)
    precision = 4 / special.polygamma(1, half)
    network, _ = blank.train(data.x[used], logs / 2, precision, QUICK_STARTS, fixed_noise=True)
    return replace(network, exp=True)
