"""Kriging beside SMT's KRG and hetGPy: held-out error and time, on the same runs."""

import contextlib
import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from timing import timed

import metalib as ml

POLICIES = {
    "reorder_point": (15, 75),
    "reorder_quantity": (15, 75),
    "setup_cost": (16, 48),
    "shortage_cost": (4, 8),
}


def branin(rng: np.random.Generator, a: float, b: float) -> float:
    mean = (b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6) ** 2
    mean += 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10
    return rng.normal(mean, 2 + 0.1 * mean)


def spike(rng: np.random.Generator, x: float) -> float:
    """A narrow peak on a wave, with noise that grows thirtyfold."""
    return rng.normal(np.sin(6 * x) + 3 * np.exp(-(((x - 0.35) / 0.025) ** 2)), 0.03 * 30**x)


def impact(rng: np.random.Generator, x: float) -> float:
    """A damped oscillation after a quiet start, with noise that rises and then falls."""
    time = max(x - 0.2, 0)
    mean = -150 * np.sin(14 * time) * np.exp(-5 * time) * (1 - np.exp(-30 * time))
    return rng.normal(mean, 2 + 200 * time * np.exp(-4 * time))


# The model, its region, the design points and the replications.
PROBLEMS: dict[str, tuple[Any, ...]] = {
    "inventory": (ml.systems.inventory, POLICIES, 144, 10),
    "noisy Branin": (branin, {"a": (-5, 10), "b": (0, 15)}, 60, 5),
    "sharp peak": (spike, {"x": (0, 1)}, 60, 8),
    "single runs": (impact, {"x": (0, 1)}, 130, 1),
}


def ours(runs: ml.Experiment, test: pd.DataFrame) -> np.ndarray:
    return ml.fit(runs, ml.Kriging()).predict(test, outside="allow")


def smt(runs: ml.Experiment, test: pd.DataFrame) -> np.ndarray:
    from smt.surrogate_models import KRG

    summary = runs.summary()
    noise = (
        summary["std"] ** 2 / summary["n"] / summary["mean"].var()
    ).tolist()  # SMT standardises
    model = KRG(use_het_noise=True, noise0=noise, print_global=False)
    model.set_training_values(summary[runs.inputs].to_numpy(), summary["mean"].to_numpy())
    model.train()
    return model.predict_values(test.to_numpy()).ravel()


def smt_with_nugget(runs: ml.Experiment, test: pd.DataFrame) -> np.ndarray:
    from smt.surrogate_models import KRG

    model = KRG(eval_noise=True, print_global=False)
    model.set_training_values(runs.points.to_numpy(), runs.summary()["mean"].to_numpy())
    model.train()
    return model.predict_values(test.to_numpy()).ravel()


def hetgpy(runs: ml.Experiment, test: pd.DataFrame) -> np.ndarray:
    from hetgpy import hetGP

    low, span = test.min(), test.max() - test.min()
    model = hetGP()
    x = ((runs.runs[runs.inputs] - low) / span).to_numpy()
    model.mleHetGP(x, runs.runs[runs.response].to_numpy(), covtype="Matern5_2")
    return model.predict(((test - low) / span).to_numpy())["mean"]


METHODS: dict[str, Callable[..., np.ndarray]] = {
    "metalib": ours,
    "SMT, given noise": smt,
    "SMT, fitted noise": smt_with_nugget,
    "hetGPy": hetgpy,
}


def measure(repeats: int = 8) -> pd.DataFrame:
    """Mean and worst RMSE against the true mean, and median seconds to fit and predict."""
    rows = []
    for problem, (model, region, size, replications) in PROBLEMS.items():
        test = ml.designs.latin_hypercube(region, 400, seed=0)
        truth = ml.simulate(model, test, 500, seed=0).summary()
        for seed in range(1, repeats + 1):
            design = ml.designs.latin_hypercube(region, size, seed=seed)
            runs = ml.simulate(model, design, replications, seed)
            for name, method in METHODS.items():
                if method is smt and replications == 1:  # it needs each point's variance
                    continue
                with (
                    warnings.catch_warnings(action="ignore"),
                    contextlib.redirect_stdout(io.StringIO()),
                ):
                    seconds, predicted = timed(method, runs, truth[list(region)])
                rows.append(
                    (problem, name, np.sqrt(np.mean((predicted - truth["mean"]) ** 2)), seconds)
                )
    table = pd.DataFrame(rows, columns=["problem", "method", "rmse", "seconds"])
    table = table.groupby(["problem", "method"], sort=False).agg(
        rmse=("rmse", "mean"), worst=("rmse", "max"), seconds=("seconds", "median")
    )
    return table.assign(
        time_ratio=table["seconds"] / table["seconds"].groupby("problem").transform("first")
    )
