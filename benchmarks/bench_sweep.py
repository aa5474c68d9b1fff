"""The worst case of `fit`: its error on generated problems, beside plain interpolation."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import scipy
from generated import Problem, problem
from joblib import Parallel, delayed

import metalib as ml

FIRST = 10_000  # problems with lower numbers were looked at while the method was developed
PROBLEMS = {"means": 600, "shares": 150, "quantiles": 150, "single runs": 150, "large tables": 20}
PROBLEMS["single runs, any noise"] = 150
NEIGHBOURS, DECAY = 10, 4  # the baseline weights so many points by this inverse power of distance
WILD_RATIO, WILD_SHARE = 3, 0.1  # of the baseline's RMSE, and of the range of the truth


def interpolated(case: Problem) -> np.ndarray:
    """The baseline: the nearest points' statistics, weighted by inverse distance."""
    runs = case.runs.runs.groupby(case.runs.inputs)["y"]
    values = runs.quantile(case.options["quantile"]) if case.options else runs.mean()
    tree = scipy.spatial.KDTree(values.index.to_frame())
    distances, nearest = tree.query(case.test, min(NEIGHBOURS, len(values)))
    return np.average(values.to_numpy()[nearest], weights=distances**-DECAY, axis=1)


def trial(kind: str, number: int) -> dict[str, Any]:
    case = problem(kind, number)
    with warnings.catch_warnings(action="ignore"):
        model = ml.fit(case.runs, **case.options)
        verdict = ml.assess(model, case.runs)
    error = np.sqrt(np.mean((model.predict(case.test) - case.truth) ** 2))
    baseline = np.sqrt(np.mean((interpolated(case) - case.truth) ** 2))
    interval = model.interval(case.test, outside="allow")
    return {
        "kind": kind,
        "number": number,
        "about": f"{case.about}: {model.name}",
        "ratio": error / baseline,
        "wild": error > max(WILD_RATIO * baseline, WILD_SHARE * np.ptp(case.truth)),
        "coverage": np.mean((interval["low"] <= case.truth) & (case.truth <= interval["high"])),
        "stated": verdict.error / error,
        "exceeds bound": error > verdict.typical_bound,
    }


def summary(trials: pd.DataFrame) -> pd.DataFrame:
    return trials.groupby("kind", sort=False).agg(
        problems=("ratio", "size"),
        wild=("wild", "sum"),
        median_ratio=("ratio", "median"),
        worst_ratio=("ratio", "max"),
        coverage=("coverage", "mean"),
        under_half=("coverage", lambda each: (each < 0.5).sum()),
        exceeds_bound=("exceeds bound", "mean"),
        median_stated=("stated", "median"),
        least_stated=("stated", "min"),
        most_stated=("stated", "max"),
    )


def measure() -> str:
    cases = [(kind, FIRST + i) for kind, count in PROBLEMS.items() for i in range(count)]
    trials = pd.DataFrame(Parallel(-1)(delayed(trial)(*case) for case in cases))
    worst = trials.nlargest(10, "ratio").drop(columns="exceeds bound")
    return f"{summary(trials).to_string()}\n\nThe worst fits:\n{worst.to_string(index=False)}"
