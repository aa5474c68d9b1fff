"""Lack of fit: do the means stray further from the metamodel than the noise explains?"""

import numpy as np
import pandas as pd
import scipy

from metalib.core.data import Data
from metalib.core.metamodel import Metamodel
from metalib.core.noise import Noise
from metalib.core.regression import Regression, decompose
from metalib.core.support import Support
from metalib.core.surface import one_thread
from metalib.errors import FitError, MetalibError, check_choice, check_share
from metalib.experiment import Experiment
from metalib.validation.result import TestResult, f_test, impossible
from metalib.validation.skewed import is_uneven, single_outcomes, variance_ratio

_NAMES = {
    "calibrated": "Calibrated lack of fit",
    "f": "Lack-of-fit F",
    "weighted_f": "Weighted lack-of-fit F",
    "rao": "Rao's test",
}


def lack_of_fit(
    model: Metamodel, experiment: Experiment, method: str = "calibrated", alpha: float = 0.05
) -> TestResult:
    """Test a polynomial or a curve against the runs it was fitted to, or against fresh ones.

    "calibrated" holds its level with few replications, unequal variances, common random
    numbers, skewed runs, counts and 0/1 outcomes. "f" assumes equal variances;
    "weighted_f" and "rao" are the papers' tests.
    """
    check_choice("method", method, _NAMES)
    check_share("alpha", alpha)
    return check_lack_of_fit(model, data_for(model, experiment), method, alpha)


def data_for(model: Metamodel, experiment: Experiment) -> Data:
    if not isinstance(model, Metamodel):
        raise MetalibError(f"the first argument must be a fitted metamodel, not {model!r:.60}")
    data = Data.of(runs_of(model, experiment), model.coded.region)
    if sorted(experiment.inputs) != sorted(model.inputs):
        raise MetalibError(f"the model has inputs {model.inputs}, the runs {experiment.inputs}")
    return data


def runs_of(model: Metamodel, experiment: Experiment) -> Experiment:
    """Of an experiment with several responses, the one that the model is for."""
    others = getattr(experiment, "responses", [])[1:]
    return (
        experiment.of(model.response) if getattr(model, "response", None) in others else experiment
    )


def is_fresh(model: Metamodel, data: Data) -> bool:
    return not np.allclose(data.signature(), model.coded.signature, rtol=1e-9, atol=0)


def check_lack_of_fit(
    model: Metamodel, data: Data, method: str, alpha: float, fresh: bool | None = None
) -> TestResult:
    """`fresh` need be given only for a sample of the points, which would pass for fresh runs."""
    name, surface = _NAMES[method], model.coded.surface
    fresh = is_fresh(model, data) if fresh is None else fresh
    if not isinstance(surface, Regression):
        return impossible(name, f"{model.name} is flexible; judge it by cross-validation", alpha)
    spare, within = len(data.x) - (0 if fresh else len(surface.theta)), data.df.sum()
    if spare <= 0:
        return impossible(name, "no spare degrees of freedom: a parameter for every point", alpha)
    single = not within and Support.of(data.groups).is_binary and method == "calibrated"
    if not (data.variance.any() or single):
        why = "the replications all agree" if within else "there are no replications"
        return impossible(name, f"{why}; judge by cross-validation", alpha)
    residual = data.mean - surface.mean(data.x)
    if not np.isfinite(residual).all():
        return TestResult(name, np.inf, 0.0, np.nan, alpha, note="the curve is not finite")
    if method == "calibrated":
        with one_thread():
            if single:
                rng = np.random.default_rng(0)  # fixed: the same runs, the same answer
                return _against(*single_outcomes(surface, data, fresh, rng), spare, alpha)
            if is_uneven(data):
                return f_test(name, *variance_ratio(surface, data, fresh), alpha)
            return _calibrated(surface, data, residual, fresh, alpha)
    if method != "f" and not data.variance.all():
        return impossible(name, "a point has no sample variance; use 'calibrated'", alpha)
    if not fresh and model.weighting != ("equal" if method == "f" else "sample_variance"):
        weights = data.n / (1 if method == "f" else data.variance)  # each test has its own
        residual = data.mean - surface.refit(data.x, data.mean, weights).mean(data.x)
    if method == "f":
        pure = data.df @ data.variance / within
        return f_test(name, data.n @ residual**2 / spare / pure, (spare, within), alpha)
    misfit, r = data.n @ (residual**2 / data.variance), data.n[0]
    if method == "weighted_f":
        return f_test(name, misfit / spare, (spare, within), alpha)
    if np.ptp(data.n) or r <= spare:
        return impossible(name, f"it needs equal replications, more than {spare} a point", alpha)
    return f_test(name, misfit * (r - spare) / (spare * (r - 1)), (spare, r - spare), alpha)


def _calibrated(
    surface: Regression, data: Data, residual: np.ndarray, fresh: bool, alpha: float
) -> TestResult:
    """The weighted misfit, against its distribution over the variances that the runs allow."""
    assert data.noise is not None
    rng, size = np.random.default_rng(0), len(residual)  # fixed: the same runs, the same answer
    variance, table = data.noise.variance, None if fresh else data.table
    if table is not None:  # weights that no turn among the replications would change
        table = table - (data.mean - residual)[:, None]
        freedom = np.full(size, table.shape[1])
        variance = Noise(data.region.features(data.x), (table**2).mean(axis=1), freedom).variance
    root = np.sqrt(data.n / variance)
    slopes = surface.jacobian(data.x) * root[:, None]
    if fresh:  # the model's own uncertainty enters as further observations of its parameters
        slopes = slopes @ np.nan_to_num(surface.root)
        slopes = np.vstack([slopes, np.eye(slopes.shape[1])])
    basis = decompose(slopes)[0]
    extra, spare = len(basis) - size, len(basis) - basis.shape[1]

    def unexplained(rows: np.ndarray) -> np.ndarray:
        return rows - rows @ basis @ basis.T

    if table is not None:
        return _common(unexplained(table.T * root), spare, alpha, rng)
    # Like a t likelihood, the misfit grows slowly for residuals that a chance variance may inflate.
    tail = 4 * np.pad(np.maximum(data.df, 2), (0, extra), mode="mean")

    def misfit(rows: np.ndarray) -> np.ndarray:
        return np.log1p(unexplained(rows) ** 2 / tail) @ tail / spare

    draws = int(np.clip(5e6 // size, 100, 3000))
    spread = np.sqrt(data.noise.draw(draws, rng) / data.noise.variance)
    null = np.pad(spread, ((0, 0), (0, extra)), constant_values=1)
    statistic = float(misfit(np.pad(residual * root, (0, extra))))
    return _against(statistic, misfit(null * rng.normal(size=null.shape)), spare, alpha)


def _common(rows: np.ndarray, spare: int, alpha: float, rng: np.random.Generator) -> TestResult:
    """Under common random numbers each replication's residuals are one independent vector."""
    r, mean = len(rows), rows.mean(axis=0)
    _, strength, axes = np.linalg.svd(rows - mean, full_matrices=False)
    if np.abs(rows).max() < 1e-6:  # the noise is all of the model's own form, and so is the mean
        return TestResult(_NAMES["calibrated"], 0.0, 1.0, np.nan, alpha, (spare,))
    if r > 2 * spare + 1 and strength[spare - 1] > 1e-6 * strength[0]:  # Hotelling's test
        distance = r * ((axes[:spare] @ mean / strength[:spare]) ** 2).sum()
        return f_test(
            _NAMES["calibrated"], distance * (r - spare) / spare, (spare, r - spare), alpha
        )
    # If the model is right, the replications' mean is a direction among them like any other.
    energy = np.linalg.svd(rows, compute_uv=False) ** 2
    turns = rng.chisquare(1, (4000, len(energy)))
    rest = rng.gamma((r - len(energy)) / 2, 2, 4000)
    null = turns @ energy / (turns.sum(axis=1) + rest) / energy.sum()
    return _against(r * mean @ mean / energy.sum(), null, spare, alpha)


def _against(statistic: float, null: np.ndarray, spare: int, alpha: float) -> TestResult:
    pvalue = float(1 + (null >= statistic).sum()) / (1 + len(null))
    critical = float(np.quantile(null, 1 - alpha))
    note = "the smallest p-value that its draws can show" if statistic > null.max() else ""
    return TestResult(
        _NAMES["calibrated"], float(statistic), pvalue, critical, alpha, (spare,), note
    )


def bonferroni_intervals(
    model: Metamodel, experiment: Experiment, level: float = 0.95
) -> pd.DataFrame:
    """Joint intervals for all parameters, after Reis dos Santos and Porta Nova (2006), 3.3."""
    check_share("level", level)
    rao = lack_of_fit(model, experiment, "rao")
    if rao.rejected is None or rao.df[1] < 2:
        raise FitError(f"these intervals rest on Rao's test: {rao.note or 'add a replication'}")
    table, (spare, rest) = model.coded.surface.parameters(), rao.df
    t = scipy.stats.t.isf((1 - level) / (2 * len(table)), rest - 1)
    stretch = np.sqrt((1 + rao.statistic * spare / rest) / (1 + spare / (spare + rest - 1)))
    half = t * stretch * table["std_error"]
    return table.assign(
        half_width=half, low=table["estimate"] - half, high=table["estimate"] + half
    )
