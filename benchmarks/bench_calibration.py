"""Do the lack-of-fit test and a named family's intervals keep their levels, whatever the noise?"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import metalib as ml
from metalib.validation import coverage

TRIALS = 800
NORMAL = [  # points, runs at each, the ratio of the deviations, and the loading on a common number
    (8, 3, 10, 0),
    (20, 3, 10, 0),
    (14, 5, 1, 0),
    (10, 30, 10, 0),
    (14, 5, 10, 0.8),
    (8, 15, 10, 0.8),
]


def _shifted(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """Skewed, but with a spread that is not in proportion to the mean."""
    return 50 * mean + 10**mean * rng.exponential(size=len(mean)) - 10**mean


NOT_NORMAL: dict[str, tuple[int, int, Callable[..., Any]]] = {  # points, runs at each, and a draw
    "exponential": (14, 5, lambda rng, mean: rng.exponential(10 * mean)),
    "shifted": (14, 5, _shifted),
    "counts": (12, 6, lambda rng, mean: rng.poisson(5 * mean)),
    "outcomes": (11, 20, lambda rng, mean: rng.binomial(1, mean)),
    "single outcomes": (150, 1, lambda rng, mean: rng.binomial(1, mean)),
}


def normal(points: int, replications: int, ratio: float, common: float, trials: int) -> pd.Series:
    """The level of the test of a parabola that is right, and the coverages, as percentages."""
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, points)
    truth, std = x**2, ratio**x
    found = []
    for _ in range(trials):
        own = np.sqrt(1 - common**2) * rng.normal(size=(points, replications))
        scores = own + common * rng.normal(size=replications)
        y = truth[:, None] + std[:, None] * scores
        frame = {"x": np.repeat(x, replications), "y": y.ravel()}
        runs = ml.Experiment(frame, "x", "y", common_random_numbers=common > 0)
        model = ml.fit(runs, ml.Polynomial(2))
        mean = coverage(model.interval(x), truth)["inside"]
        run = coverage(model.interval(x, kind="run"), rng.normal(truth, std))["inside"]
        found.append((100 * bool(ml.lack_of_fit(model, runs).rejected), mean, run))
    return pd.DataFrame(found, columns=["level", "cover mean", "cover run"]).mean()


def parabola(x: np.ndarray) -> np.ndarray:
    return 0.1 + 0.8 * x**2


def wave(x: np.ndarray) -> np.ndarray:
    return 0.5 + 0.45 * np.sin(9 * x)


def rejections(noise: str, truth: Callable[..., np.ndarray], trials: int) -> float:
    """The percentage of experiments in which a parabola is rejected."""
    points, replications, draw = NOT_NORMAL[noise]
    x = np.repeat(np.linspace(0, 1, points), replications)
    rejected = []
    for seed in range(trials):
        y = draw(np.random.default_rng(seed), truth(x))
        runs = ml.Experiment({"x": x, "y": y}, "x", "y")
        rejected.append(bool(ml.lack_of_fit(ml.fit(runs, 2), runs).rejected))
    return float(100 * np.mean(rejected))


def measure() -> str:
    rows = {str(case): normal(*case, TRIALS) for case in NORMAL}
    for noise in NOT_NORMAL:
        level = rejections(noise, parabola, TRIALS)
        power = rejections(noise, wave, TRIALS // 8)
        rows[noise] = pd.Series({"level": level, "power": power})
    return pd.DataFrame(rows).T.round(1).to_string(na_rep="")
