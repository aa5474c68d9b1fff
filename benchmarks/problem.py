"""A test problem: a design, a source of runs, and the true mean to judge a metamodel by."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import metalib as ml

ANY, POSITIVE, SHARE = (-np.inf, np.inf), (0, np.inf), (0, 1)
TEST_POINTS = 1000
SIMULATED_POINTS, LONG_RUN = 60, 4000  # where the truth has to be simulated, and with how many runs

Design = Callable[[np.random.Generator], pd.DataFrame]
Noise = Callable[[np.random.Generator, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Problem:
    """Either `mean` and `noise`, or a `simulator`, which takes a generator and arrays of inputs."""

    design: Design
    replications: int
    by_hand: str  # the fit that an analyst would make: see by_hand.py
    bounds: tuple[float, float] = POSITIVE
    mean: Callable[..., Any] | None = None
    noise: Noise | None = None
    simulator: Callable[..., Any] | None = None
    log_inputs: tuple[str, ...] = ()
    coarse: bool = False  # too few levels to show the shape

    def draw(self, rng: np.random.Generator, points: pd.DataFrame) -> np.ndarray:
        columns = {name: column.to_numpy() for name, column in points.items()}
        if self.simulator:
            return np.asarray(self.simulator(rng, **columns), float)
        assert self.mean and self.noise
        return np.asarray(self.noise(rng, self.mean(**columns)), float)

    def runs(self, seed: int) -> ml.Experiment:
        rng = np.random.default_rng(seed)
        design = self.design(rng)
        points = design.loc[design.index.repeat(self.replications)]
        return ml.Experiment(points.assign(y=self.draw(rng, points)), list(design), "y")

    def truth(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Points throughout the region, and the true mean at each."""
        rng = np.random.default_rng(12345)
        points = self._spread(rng, TEST_POINTS if self.mean else SIMULATED_POINTS)
        if not self.mean:  # so few points would all miss the corners, where errors are largest
            ends = {name: [each.min(), each.max()] for name, each in self.design(rng).items()}
            points = pd.concat([points, ml.designs.factorial(ends)]).drop_duplicates(
                ignore_index=True
            )
        if self.mean:
            return points, self.mean(**{name: column.to_numpy() for name, column in points.items()})
        many = (points.loc[np.full(LONG_RUN, i)] for i in points.index)
        return points, np.array([self.draw(rng, each).mean() for each in many])

    def _spread(self, rng: np.random.Generator, size: int) -> pd.DataFrame:
        design, columns = self.design(np.random.default_rng(0)), {}
        for name, values in design.items():
            share = np.linspace(0, 1, size) if design.shape[1] == 1 else rng.random(size)
            low, high = values.min(), values.max()
            if values.dtype.kind == "i":
                columns[name] = rng.integers(low, high + 1, size)
            elif values.dtype.kind != "f":
                columns[name] = rng.choice(values.unique().tolist(), size)
            elif name in self.log_inputs:
                columns[name] = np.clip(low * (high / low) ** share, low, high)
            else:
                columns[name] = np.clip(low + share * (high - low), low, high)
        return pd.DataFrame(columns)


def grid(**levels: Any) -> Design:
    return lambda rng: ml.designs.factorial(levels)


def even(size: int, **ranges: tuple[float, float]) -> Design:
    return lambda rng: ml.designs.lattice(ranges, size)


def hypercube(size: int, **ranges: tuple[float, float]) -> Design:
    """A new Latin hypercube for each seed, stretched so that all of them fill the same box."""

    def design(rng: np.random.Generator) -> pd.DataFrame:
        points = ml.designs.latin_hypercube(ranges, size, seed=rng)
        low, high = np.transpose(list(ranges.values()))
        return low + (high - low) * (points - points.min()) / (points.max() - points.min())

    return design


def cube(size: int, inputs: int) -> Design:
    return hypercube(size, **dict.fromkeys("abcdefgh"[:inputs], (0, 1)))


def exact(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return mean


def poisson(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return rng.poisson(mean)


def normal(std: float, cv: float = 0) -> Noise:
    return lambda rng, mean: rng.normal(mean, std + cv * np.abs(mean))


def student(scale: float, df: float) -> Noise:
    return lambda rng, mean: mean + scale * rng.standard_t(df, len(mean))


def gamma(cv: float) -> Noise:
    return lambda rng, mean: rng.gamma(cv**-2, mean * cv**2)


def lognormal(sigma: float) -> Noise:
    return lambda rng, mean: mean * rng.lognormal(-(sigma**2) / 2, sigma, len(mean))


def binomial(trials: int) -> Noise:
    return lambda rng, mean: rng.binomial(trials, mean) / trials


def clumped(shape: float) -> Noise:
    """Counts that vary more than Poisson's: the negative binomial."""
    return lambda rng, mean: rng.poisson(rng.gamma(shape, mean / shape))


def claims(size: float) -> Noise:
    """A Poisson number of exponential amounts: often zero, otherwise continuous."""
    return lambda rng, mean: rng.gamma(rng.poisson(mean / size), size)


def breakdowns(chance: float, factor: float) -> Noise:
    """Quiet runs, of which a few are many times as long."""

    def draw(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
        usual = mean / (1 + chance * (factor - 1))
        return gamma(0.1)(rng, usual) * np.where(rng.random(len(mean)) < chance, factor, 1)

    return draw


def rounded(decimals: int) -> Noise:
    return lambda rng, mean: mean.round(decimals)
