"""Do the automatic choice, its intervals and the verdict hold where the truth is known?"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from problem import Problem
from problems import HELD_BACK, TUNING

import metalib as ml

SEEDS = 12
JUST_BELOW, GENEROUS = 0.99, 4  # tolerances, as multiples of the true largest error
TYPICAL = 3  # the same for the true root mean square error, and its inverse
WORST = "worst rmse over by hand"  # of any one experiment


def trial(problem: Problem, seed: int, points: pd.DataFrame, truth: np.ndarray) -> dict[str, Any]:
    """One experiment. The shares are percentages."""
    runs = problem.runs(seed)
    model = ml.fit(runs)
    errors = model.predict(points) - truth
    largest, rmse = np.abs(errors).max(), np.sqrt(np.mean(errors**2))
    verdict = ml.assess(model, runs, JUST_BELOW * largest)
    strict = ml.assess(model, runs, rmse / TYPICAL)
    mean, run = (model.interval(points, kind=kind, outside="allow") for kind in ("mean", "run"))
    fresh = problem.draw(np.random.default_rng([seed, 1]), points)
    ends = np.hstack([mean, run])
    return {
        "false adequate": 100.0 * (verdict.status == "adequate"),
        "adequate at 4x": 100.0 * (verdict.largest_error <= GENEROUS * largest),
        "typical bound too low": 100.0 * (verdict.typical_bound < rmse),
        "typical adequate at 3x": 100.0 * (verdict.typical_bound <= TYPICAL * rmse),
        "typical not adequate at a third": 100.0 * (strict.typical_status == "not adequate"),
        "cover mean": 100 * np.mean((mean["low"] <= truth) & (truth <= mean["high"])),
        "cover run": 100 * np.mean((run["low"] <= fresh) & (fresh <= run["high"])),
        "impossible": 100 * np.mean((ends < problem.bounds[0]) | (ends > problem.bounds[1])),
        "formula": 100.0 * (model.name != "kriging"),
        "foretold / rmse": verdict.error / rmse,
        "rmse": rmse,
    }


def _problem(problem: Problem) -> pd.Series:
    import by_hand

    points, truth = problem.truth()
    trials = pd.DataFrame([trial(problem, seed, points, truth) for seed in range(SEEDS)])
    with warnings.catch_warnings(action="ignore"):  # scikit-learn's, of lengths at their limits
        fits = [by_hand.predict(problem, problem.runs(seed), points) for seed in range(SEEDS)]
    trials["rmse / by hand"] = trials.pop("rmse") / np.sqrt(((fits - truth) ** 2).mean(axis=1))
    ratios = trials["rmse / by hand"]
    return pd.concat([pooled(trials), pd.Series({WORST: ratios.max()})])


def pooled(table: pd.DataFrame) -> pd.Series:
    """Means of the shares, and geometric means of the ratios."""
    ratios = table.filter(like="/")
    return table.mean().mask(table.columns.isin(ratios.columns), np.exp(np.log(ratios).mean()))


def measure() -> str:
    problems = TUNING | HELD_BACK
    rows = Parallel(-1)(delayed(_problem)(problem) for problem in problems.values())
    table = pd.DataFrame(rows, list(problems))
    groups = {"ALL": problems, "TUNING": TUNING, "HELD BACK": HELD_BACK}
    totals = pd.DataFrame({name: pooled(table.loc[list(some)]) for name, some in groups.items()})
    totals.loc[WORST] = [table.loc[list(some), WORST].max() for some in groups.values()]
    return pd.concat([table, totals.T]).round(2).to_string()
