"""Generated problems with known answers. A kind and a number give one problem.

A problem draws its mean, its noise and its design at random, so there are always more of them on
which nothing was tuned.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import metalib as ml

TEST_POINTS = 300
QUANTILE_RUNS = 4000  # at each test point, from which its true quantile is taken
SHARED = 0.3  # the fraction of replicated problems that use common random numbers

# Positive functions of an index between 0 and 1. `c` lies between 0.25 and 0.7.
MEANS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "slope": lambda t, c: 20 * c + 8 * t,
    "pole": lambda t, c: 0.2 + t / (1 + c / 8 - t),
    "hinge": lambda t, c: 1 + 400 * np.maximum(t - c, 0),
    "sigmoid": lambda t, c: 26 + 25 * np.tanh(15 * (t - c)),
    "growth": lambda t, c: np.exp(18 * c * t - 4),
    "valley": lambda t, c: 50 + 40 * (t - c) ** 2,
    "peak": lambda t, c: 0.1 + 12 * np.exp(-(((t - c) / 0.15) ** 2)),
    "wave": lambda t, c: 6 + 4 * np.sin(20 * c * t),
    "saturation": lambda t, c: 0.5 + 60 * t / (t + c / 4),
}

# Runs with the mean `m`, from standard normal numbers `z`. `size` is the mean's range.
Noise = Callable[[np.random.Generator, np.ndarray, np.ndarray, float], np.ndarray]
NOISES: dict[str, Noise] = {
    "normal": lambda rng, z, m, size: m + 0.06 * size * z,
    "proportional": lambda rng, z, m, size: m * np.exp(0.3 * z - 0.045),
    "skewed": lambda rng, z, m, size: m * np.exp(0.9 * z - 0.405),
    "counts": lambda rng, z, m, size: rng.poisson(m * np.exp(0.2 * z - 0.02)).astype(float),
    "half zero": lambda rng, z, m, size: m * (z > 0) * rng.gamma(2, 1, z.shape),
    "two peaks": lambda rng, z, m, size: (
        m * np.where(z > 0, 1.9, 0.1) * rng.gamma(50, 0.02, z.shape)
    ),
    "precise": lambda rng, z, m, size: m * (1 + 0.003 * z),
}


@dataclass(frozen=True)
class Problem:
    about: str
    runs: ml.Experiment
    test: pd.DataFrame
    truth: np.ndarray
    options: dict[str, Any] = field(default_factory=dict)  # for `fit`


class _System:
    """A random mean of one to five inputs, and a random kind of noise."""

    def __init__(self, rng: np.random.Generator, inputs: list[int]) -> None:
        self.rng = rng
        self.shape, self.noise = rng.choice(list(MEANS)), rng.choice(list(NOISES))
        self.names = list("abcdefg"[: rng.choice(inputs)])
        self._weights = rng.dirichlet(np.ones(len(self.names)))
        self._constant = rng.uniform(0.25, 0.7)
        self.size = float(np.ptp(MEANS[self.shape](np.linspace(0.1, 0.9), self._constant)))

    def mean(self, x: np.ndarray) -> np.ndarray:
        return MEANS[self.shape](x @ self._weights, self._constant)

    def design(self, points_an_input: int | np.integer) -> np.ndarray:
        """A grid, for half of the problems with one or two inputs, and otherwise random points."""
        inputs = len(self.names)
        if inputs > 2 or self.rng.random() < 0.5:
            return self.rng.random((points_an_input * inputs, inputs))
        levels = np.linspace(0, 1, round((points_an_input * inputs) ** (1 / inputs)))
        return np.array(np.meshgrid(*[levels] * inputs)).reshape(inputs, -1).T

    def scores(self, points: int, replications: int, is_shared: bool) -> np.ndarray:
        """Standard normal numbers, as (points, replications), perhaps correlated across points."""
        correlation = self.rng.uniform(0.3, 1) * is_shared
        own, common = (
            self.rng.normal(size=(points, replications)),
            self.rng.normal(size=replications),
        )
        return np.sqrt(1 - correlation) * own + np.sqrt(correlation) * common

    def draw(self, x: np.ndarray, scores: np.ndarray) -> np.ndarray:
        return NOISES[self.noise](self.rng, scores, self.mean(x)[:, None], self.size)

    def problem(
        self,
        x: np.ndarray,
        y: np.ndarray,
        truth: Callable[[np.ndarray], np.ndarray],
        is_shared: bool = False,
        **options: Any,
    ) -> Problem:
        """`y` has the shape (points, replications)."""
        points, replications = y.shape
        table = pd.DataFrame(x.repeat(replications, axis=0), columns=self.names)
        table = table.assign(replication=np.tile(range(replications), points), y=y.ravel())
        runs = ml.Experiment(table, self.names, "y", common_random_numbers=is_shared)
        test = self.rng.uniform(x.min(axis=0), x.max(axis=0), (TEST_POINTS, len(self.names)))
        about = f"{self.shape}, {self.noise}, {len(self.names)} inputs, {points} by {replications}"
        about += ", common random numbers" * is_shared
        return Problem(about, runs, pd.DataFrame(test, columns=self.names), truth(test), options)


def _mean(rng: np.random.Generator) -> Problem:
    """Replicated runs. One response in five is negated, as a loss or a log likelihood is."""
    system, is_shared = _System(rng, [1, 1, 2, 3, 5]), bool(rng.random() < SHARED)
    x, sign = system.design(rng.integers(8, 16)), rng.choice([1, 1, 1, 1, -1])
    y = system.draw(x, system.scores(len(x), rng.choice([2, 3, 5, 10, 25]), is_shared))
    return system.problem(x, sign * y, lambda test: sign * system.mean(test), is_shared)


def _share(rng: np.random.Generator) -> Problem:
    """Each run is the share of its trials that succeed. With one trial it is 0 or 1."""
    system, trials = _System(rng, [1, 1, 2, 3]), rng.choice([1, 20, 1000])
    system.noise, halfway = f"share of {trials}", system.size * rng.uniform(0.2, 2)

    def probability(x: np.ndarray) -> np.ndarray:
        return 1 / (1 + (halfway / system.mean(x)) ** 2)

    x = system.design(rng.integers(8, 16))
    y = rng.binomial(trials, probability(x)[:, None], (len(x), rng.choice([5, 10, 25]))) / trials
    return system.problem(x, y, probability)


def _quantile(rng: np.random.Generator) -> Problem:
    system, probability = _System(rng, [1, 1, 2, 3]), float(rng.choice([0.75, 0.9, 0.95]))

    def truth(test: np.ndarray) -> np.ndarray:
        runs = system.draw(test, system.scores(len(test), QUANTILE_RUNS, False))
        return np.quantile(runs, probability, axis=1)

    x = system.design(rng.integers(10, 16))
    y = system.draw(x, system.scores(len(x), rng.choice([10, 20, 50]), False))
    return system.problem(x, y, truth, quantile=probability)


def _single_runs(rng: np.random.Generator) -> Problem:
    """One run a point, with normal noise that changes up to thirtyfold along the first input."""
    system = _System(rng, [1, 1, 2, 3])
    system.noise, x = "changing", system.design(rng.integers(30, 120))
    place = np.exp(-(((x[:, 0] - rng.random()) / rng.uniform(0.2, 0.6)) ** 2))
    std = 0.25 * system.size * rng.uniform(3, 30) ** (place - 1)
    return system.problem(x, rng.normal(system.mean(x), std)[:, None], system.mean)


def _skewed_single_runs(rng: np.random.Generator) -> Problem:
    """One run at each of 40 to 300 points, with any of the kinds of noise."""
    system = _System(rng, [1, 2, 3, 5])
    x = rng.random((rng.integers(40, 300), len(system.names)))
    return system.problem(x, system.draw(x, system.scores(len(x), 1, False)), system.mean)


def _large(rng: np.random.Generator) -> Problem:
    """One run at each of 2,500 to 6,000 points, on both sides of the size that kriging takes."""
    system = _System(rng, [2, 3, 5, 7])
    x = rng.random((rng.integers(2500, 6000), len(system.names)))
    return system.problem(x, system.draw(x, system.scores(len(x), 1, False)), system.mean)


KINDS = {
    "means": _mean,
    "shares": _share,
    "quantiles": _quantile,
    "single runs": _single_runs,
    "large tables": _large,
    "single runs, any noise": _skewed_single_runs,
}


def problem(kind: str, number: int) -> Problem:
    return KINDS[kind](np.random.default_rng([list(KINDS).index(kind), number]))
