"""Large tables: the error beside a network of scikit-learn's, and the error that is stated."""

import os
import tracemalloc
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from problem import Noise, binomial, exact, gamma, normal
from problems import friedman
from timing import timed

import metalib as ml

TEST_POINTS = 3000

# The mean, the inputs, the rows and the noise.
PROBLEMS: dict[str, tuple[Any, int, int, Noise]] = {
    "friedman": (friedman, 8, 10_000, normal(1)),
    "friedman, deterministic": (friedman, 6, 6000, exact),
    "weak effects": (lambda a, b, c, d, e: a + 2 * b - c * d, 5, 8000, normal(1)),
    "kinks": (
        lambda a, b, c, d, e, f: np.maximum(a + b * c, 2 * d * e) + abs(f - 0.4),
        6,
        8000,
        exact,
    ),
    "queues": (lambda a, b, c, d, e: 1 / (1.1 - a * b) + c / (1.2 - d) + e, 5, 8000, gamma(0.5)),
    "0/1 outcomes": (
        lambda a, b, c, d, e: 1 / (1 + np.exp(8 * (a * b + np.sin(3 * c) * d - 0.6))),
        5,
        10_000,
        binomial(1),
    ),
    "waves": (
        lambda a, b, c, d: np.sin(12 * a) * np.cos(9 * b) + np.sin(10 * c * d),
        4,
        8000,
        normal(0.1),
    ),
}


def _tables() -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
    """Runs, and other points with their true means. For a study those are noisy runs too."""
    if folder := os.environ.get("METALIB_REFERENCE_DATA"):
        files = [Path(folder, "studies", f"{name}.csv.gz") for name in ("dengue", "dengue_test")]
        table, test = (pd.read_csv(file).rename(columns={"establishment": "y"}) for file in files)
        yield "dengue", table, test
        yield "dengue, first 5,000", table[:5000], test
        files = [Path(folder, "studies", f"{name}.csv.gz") for name in ("clinic", "clinic_test")]
        table, test = (pd.read_csv(file).rename(columns={"mean_wait_i": "y"}) for file in files)
        for size in (2900, 3100, len(table)):  # on both sides of the most that kriging takes
            yield f"clinic, first {size:,}", table[:size], test
    for name, (mean, inputs, rows, noise) in PROBLEMS.items():
        rng, columns = np.random.default_rng(1), list("abcdefgh"[:inputs])
        x, new = (
            pd.DataFrame(rng.random((n, inputs)), columns=columns) for n in (rows, TEST_POINTS)
        )
        yield name, x.assign(y=noise(rng, mean(**x))), new.assign(y=mean(**new))


def measure() -> str:
    from sklearn.neural_network import MLPRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    rows = {}
    for name, table, test in _tables():
        runs = ml.Experiment(table, list(table.drop(columns="y")), "y")
        tracemalloc.start()
        seconds, model = timed(ml.fit, runs)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        errors = model.predict(test, "allow") - test["y"]
        error = np.sqrt(np.mean(errors**2))

        network = MLPRegressor(hidden_layer_sizes=(64, 64), tol=1e-6, max_iter=300, random_state=0)
        peer = make_pipeline(StandardScaler(), network)
        with warnings.catch_warnings(action="ignore"):
            peer_seconds, _ = timed(peer.fit, table[runs.inputs], table["y"])
        peer_errors = peer.predict(test[runs.inputs]) - test["y"]
        rows[name] = {
            "rmse": error,
            "peer's": np.sqrt(np.mean(peer_errors**2)),
            "largest": np.abs(errors).max(),
            "peer's largest": np.abs(peer_errors).max(),
            "stated / true": ml.assess(model, runs).error / error,
            "seconds": seconds,
            "peer's seconds": peer_seconds,
            "MB": peak / 1e6,
        }
    return pd.DataFrame(rows).T.to_string()
