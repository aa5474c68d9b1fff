"""Draws, run intervals, percentiles and probabilities, beside hetGPy and a quantile forest."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bench_simopt as simopt
import numpy as np
import pandas as pd
import simpy
from joblib import Parallel, delayed
from known_distributions import QUANTILES, RANGES, Known
from scipy import stats
from timing import timed

import metalib as ml

PROBABILITIES = (np.arange(50) + 0.5) / 50
DRAWS, STUDIES, SEEDS = 4000, 4, 12
LEAST_LEAF = 5


def _scaled(runs: ml.Experiment, points: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    low, span = runs.points.min(), runs.points.max() - runs.points.min()
    return tuple(((each[runs.inputs] - low) / span).to_numpy() for each in (runs.runs, points))


def hetgpy_normal(runs: ml.Experiment, points: pd.DataFrame) -> np.ndarray:
    from hetgpy import hetGP

    (x, new), model = _scaled(runs, points), hetGP()
    model.mleHetGP(x, runs.runs[runs.response].to_numpy(), covtype="Matern5_2")
    found = model.predict(new)
    return found["mean"] + np.sqrt(found["nugs"]) * stats.norm.ppf(PROBABILITIES)[:, None]


def quantile_forest(runs: ml.Experiment, points: pd.DataFrame) -> np.ndarray:
    """Meinshausen's: a run weighs by the leaves that it shares with the point."""
    from sklearn.ensemble import RandomForestRegressor

    (x, new), y = _scaled(runs, points), runs.runs[runs.response].to_numpy()
    forest = RandomForestRegressor(min_samples_leaf=LEAST_LEAF, random_state=0).fit(x, y)
    shares_leaf = forest.apply(x) == forest.apply(new)[:, None]
    weights = (shares_leaf / shares_leaf.sum(axis=1, keepdims=True)).mean(axis=2)
    found = [np.quantile(y, PROBABILITIES, weights=w, method="inverted_cdf") for w in weights]
    return np.transpose(found)


def _compared(runs: ml.Experiment, truth: ml.Experiment) -> dict[str, float]:
    """Quantile errors over the spread of all runs; and the percentage beyond a 90% interval."""
    within = (runs.points.min() <= truth.points) & (truth.points <= runs.points.max())
    inside = within.all(axis=1).to_numpy()
    points, y = truth.points[inside], np.transpose(truth.groups.samples())[:, inside]
    model = ml.fit(runs)
    drawn = model.sample(points.loc[points.index.repeat(DRAWS)], np.random.default_rng(0))
    quantiles = {
        "metalib": np.quantile(drawn.reshape(-1, DRAWS), PROBABILITIES, axis=1),
        "hetGPy": hetgpy_normal(runs, points),
        "forest": quantile_forest(runs, points),
    }
    true = np.quantile(y, PROBABILITIES, axis=0)
    row = {name: np.abs(each - true).mean() / y.std() for name, each in quantiles.items()}
    low, high = model.interval(points, 0.9, "run", outside="allow").to_numpy().T
    return row | {"% below": 100 * (y < low).mean(), "% above": 100 * (y > high).mean()}


def _of_simulator(name: str) -> dict[str, pd.Series]:
    os.environ["MRG32K3A_BACKEND"] = "rust"
    simulator = simopt.STANDARD[name]
    size = max(simopt.POINTS_AN_INPUT * len(simulator.ranges), simopt.FEWEST_POINTS)
    with simopt.quiet():
        truth = simopt.study(simulator, simopt.TEST_POINTS, simopt.TEST_RUNS, seed=0)
        seeds = range(1, STUDIES + 1)
        studies = [simopt.study(simulator, size, simopt.REPLICATIONS, seed) for seed in seeds]
        return {
            f"{name}, {y}": pd.DataFrame([_compared(s.of(y), truth.of(y)) for s in studies]).mean()
            for y in simulator.responses
        }


def _of_epidemic() -> Iterator[tuple[str, pd.Series]]:
    if folder := os.environ.get("METALIB_REFERENCE_DATA"):
        files = [Path(folder, "studies", f"sir_bimodal{end}.csv") for end in ("", "_test")]
        tables = list(map(pd.read_csv, files))
        inputs, responses = list(tables[0])[:3], list(tables[0])[3:]
        for y in responses:
            with simopt.quiet():
                row = _compared(*(ml.Experiment(table, inputs, y) for table in tables))
            yield f"SIR, {y}", pd.Series(row)


def draws() -> str:
    parts = Parallel(-1)(delayed(_of_simulator)(name) for name in simopt.STANDARD)
    rows = {name: row for part in parts for name, row in part.items()} | dict(_of_epidemic())
    table = pd.DataFrame(rows).T
    ratios = table["metalib"] / table[["hetGPy", "forest"]].min(axis=1)
    return (
        f"{table.assign(over_the_better_peer=ratios).round(3).to_string()}\n"
        f"Geometric mean {stats.gmean(ratios):.2f}, worst {ratios.max():.2f}"
    )


def tail_trial(known: Known, replications: int, seed: int) -> dict[str, float]:
    """Percentages, from 20 points. The threshold is exceeded by a fifth of all runs."""
    points = ml.designs.latin_hypercube(RANGES, 40, seed=0)
    runs, true = known.runs(20, replications, seed), known.quantile(0.9, points)
    every = known.quantile(PROBABILITIES[:, None], points)
    threshold = float(np.quantile(every, 0.8)) - 1e-9

    def coverage(model: ml.Metamodel, truth: np.ndarray) -> float:
        low, high = model.interval(points, outside="allow").to_numpy().T
        return 100 * np.mean((low <= truth) & (truth <= high))

    percentile = ml.fit(runs, quantile=0.9)
    low, high = ml.fit(runs).interval(points, 0.9, "run", outside="allow").to_numpy().T
    largest = np.abs(percentile.predict(points) - true).max()
    return {
        "90th covered": coverage(percentile, true),
        "90th, bias": 100 * (percentile.predict(points) - true).mean() / every.std(),
        "90th, false adequate": 100.0 * (ml.assess(percentile, runs).largest_error < largest),
        "probability covered": coverage(
            ml.fit(runs, above=threshold), known.above(threshold, points)
        ),
        "runs below": 100 * (1 - known.above(np.nextafter(low, -np.inf), points)).mean(),
        "runs above": 100 * known.above(high, points).mean(),
    }


def _tail_trials(name: str, replications: int) -> pd.Series:
    return pd.DataFrame([tail_trial(Known(name), replications, s) for s in range(SEEDS)]).mean()


def tails() -> str:
    cases = [(name, replications) for name in QUANTILES for replications in (5, 10)]
    rows = Parallel(-1)(delayed(_tail_trials)(*case) for case in cases)
    table = pd.DataFrame(rows, pd.MultiIndex.from_tuples(cases))
    return f"{table.round(1).to_string()}\n{table.mean().round(1)}"


def one_draw() -> pd.Series:
    """Milliseconds for a block whose inputs change with each entity, and for a prediction."""
    rng, env, found = np.random.default_rng(0), simpy.Environment(), {}
    inputs: dict[str, Any] = dict.fromkeys(RANGES, lambda _: rng.random())
    for name in ("exponential", "many zeros", "two peaks"):
        model = ml.fit(Known(name).runs(20, 10, seed=1), "kriging")
        for draw in (True, False):
            block = ml.Block(model, inputs, draw=draw)
            seconds = [timed(block.delay, env, rng)[0] for _ in range(500)]
            found[name, "draw" if draw else "mean"] = 1000 * np.median(seconds)
    return pd.Series(found)
