"""Curve fitting beside curve_fit and lmfit, and the time of the default test and choice."""

import inspect
import os
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import nist
import numpy as np
import pandas as pd
from bench_kriging import POLICIES
from problem import ANY, Problem, cube, normal
from problems import friedman
from scipy import optimize
from timing import side_by_side, timed

import metalib as ml


def _ours(p: Any, start: Any) -> Any:
    return ml.fit(p.experiment, ml.Curve(p.function, start), "equal").parameters["estimate"]


def _curve_fit(p: Any, start: Any) -> Any:
    return optimize.curve_fit(p.function, p.x, p.y, start)[0]


def _lmfit(p: Any, start: Any) -> Any:
    import lmfit

    names = list(inspect.signature(p.function).parameters)[1:]
    values = dict(zip(names, np.ones(len(names)) if start is None else start, strict=True))
    found = lmfit.Model(p.function).fit(p.y, x=p.x, **values)
    return [found.best_values[name] for name in names]


def _attempt(method: Callable[..., Any], problem: nist.Problem, start: Any) -> bool:
    with warnings.catch_warnings(action="ignore"):
        try:
            return problem.solved_by(method(problem, start))
        except (RuntimeError, ValueError):  # how the peers say that they gave up
            return False


def curves() -> pd.DataFrame | str:
    folder = Path(os.environ.get("METALIB_REFERENCE_DATA", "unset"), "nist")
    problems = [p for p in map(nist.load, sorted(folder.glob("*.dat"))) if p.function]
    if not problems:
        return "Skipped: METALIB_REFERENCE_DATA names no folder with NIST's files in nist/."
    rows = {}
    for name, method in {"metalib": _ours, "curve_fit": _curve_fit, "lmfit": _lmfit}.items():
        for start in ("none", "NIST's first"):
            found = [
                timed(_attempt, method, p, None if start == "none" else p.start) for p in problems
            ]
            seconds, solved = np.transpose(found)
            rows[name, start] = solved.sum(), len(problems), np.median(seconds), seconds.max()
    return pd.DataFrame(rows, ["solved", "of", "median seconds", "most seconds"]).T


def choice() -> pd.Series:
    def unseen(runs: ml.Experiment) -> ml.Experiment:  # nothing of it is remembered yet
        return ml.Experiment(runs.runs, runs.inputs, runs.response)

    def fit_and_test(runs: ml.Experiment) -> Any:
        return ml.lack_of_fit(ml.fit(runs := unseen(runs), ml.Polynomial(4)), runs)

    def choose_and_judge(runs: ml.Experiment) -> Any:
        return ml.assess(ml.fit(runs := unseen(runs)), runs)

    large = Problem(cube(2000, 8), 1, "raw gp", ANY, friedman, normal(1)).runs(seed=1)
    cars = partial(ml.simulate, ml.systems.inspection_centre)
    policies = ml.simulate(ml.systems.inventory, ml.designs.latin_hypercube(POLICIES, 150, seed=1))
    few, many, usual = (cars(np.linspace(1, 90, n), r) for n, r in [(50, 3), (50, 30), (14, 30)])
    calls = {
        "fit and test, 50 x 3": lambda: fit_and_test(few),
        "fit and test, 50 x 30": lambda: fit_and_test(many),
        "choose and judge, 14 x 30": lambda: choose_and_judge(usual),
        "choose and judge, 150 points in 4 inputs": lambda: choose_and_judge(policies),
        "choose and judge, 2,000 points in 8 inputs": lambda: choose_and_judge(large),
    }
    return pd.Series(side_by_side(calls, 3), name="seconds")
