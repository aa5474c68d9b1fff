"""Lack-of-fit tests: are the residuals of the points' means larger than noise can explain?"""

import numpy as np
import pandas as pd
import scipy

from metalib.core import Data, Experiment, Metamodel, Support, data_for, is_validation_data
from metalib.errors import FitError, check_choice, check_probability
from metalib.families import Regression
from metalib.validation import calibrated
from metalib.validation.result import TestResult, f_test, impossible

_NAMES = {
    "calibrated": calibrated.NAME,
    "f": "Lack-of-fit F",
    "weighted_f": "Weighted lack-of-fit F",
    "rao": "Rao's test",
}


def lack_of_fit(
    model: Metamodel, experiment: Experiment, method: str = "calibrated", alpha: float = 0.05
) -> TestResult:
    """Test a polynomial or a curve for lack of fit.

    The null hypothesis is that the model's family contains the true mean response. It is rejected
    if the points' means lie further from the fit than the variation between replications can
    explain.

    Args:
        model: A fitted metamodel.
        experiment: The runs that the model was fitted to, or new ones.
        method: "calibrated" keeps its significance level with few replications, unequal variances,
            common random numbers, skewed runs, counts and 0/1 outcomes. "f" is the classical F
            test, which assumes equal variances. "weighted_f" and "rao" (Rao, 1959) weight each
            point by the inverse of its sample variance.
        alpha: The significance level.

    Returns:
        The result of the test. If no test is possible, its `rejected` is None and its `note` says
        why.

    Raises:
        MetalibError: The runs have other inputs than the model.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> ml.lack_of_fit(ml.fit(runs, 1), runs).rejected
        True
    """
    check_choice("method", method, _NAMES)
    check_probability("alpha", alpha)
    return check_lack_of_fit(model, data_for(model, experiment), method, alpha)


def check_lack_of_fit(
    model: Metamodel,
    data: Data,
    method: str = "calibrated",
    alpha: float = 0.05,
    new_data: bool | None = None,
) -> TestResult:
    """Run `lack_of_fit` on `data`.

    `new_data` says whether the runs are independent of the fit, and is detected by default. Pass
    False for a subset of the fitted points, which would be mistaken for new runs.
    """
    name = _NAMES[method]
    surface = model.coded.surface
    if not isinstance(surface, Regression):
        reason = f"{model.name} is flexible, with no formula to test; judge it by cross-validation"
        return impossible(name, reason, alpha)
    if new_data is None:
        new_data = is_validation_data(model, data)
    df_resid = len(data.x) if new_data else len(data.x) - len(surface.theta)
    if why := _obstacle(data, df_resid, method):
        return impossible(name, why, alpha)
    if not np.isfinite(surface.mean(data.x)).all():
        return TestResult(name, np.inf, 0.0, np.nan, alpha, note="the curve is not finite")
    if method == "calibrated":
        return calibrated.calibrated_test(surface, data, new_data, df_resid, alpha)
    if method != "f" and not data.variance.all():
        return impossible(name, "a point has no sample variance; use 'calibrated'", alpha)

    # Each of the classical tests has its own weights.
    weighting = "equal" if method == "f" else "sample_variance"
    if not new_data and model.weighting != weighting:
        weights = data.n / (1 if method == "f" else data.variance)
        surface = surface.refit(data.x, data.mean, weights)
    return _classical(method, data, data.mean - surface.mean(data.x), df_resid, alpha)


def _obstacle(data: Data, df_resid: int, method: str) -> str:
    """Return the reason why no test is possible, or "" if one is."""
    if df_resid <= 0:
        return "no residual degrees of freedom: a parameter for every point"
    if data.variance.any():
        return ""
    if data.df.any():
        return "the replications all agree; judge by cross-validation"
    if method == "calibrated" and Support.of(data.groups).is_binary:
        return ""
    return "there are no replications; judge by cross-validation"


def _classical(
    method: str, data: Data, residual: np.ndarray, df_resid: int, alpha: float
) -> TestResult:
    """Run the classical F test, the weighted F test of the 2009 paper, or Rao's test (1959)."""
    name = _NAMES[method]
    within = data.df.sum()
    if method == "f":
        pure_error = data.df @ data.variance / within
        return f_test(name, data.n @ residual**2 / df_resid / pure_error, (df_resid, within), alpha)
    misfit = data.n @ (residual**2 / data.variance)
    if method == "weighted_f":
        return f_test(name, misfit / df_resid, (df_resid, within), alpha)
    runs = data.n[0]
    if np.ptp(data.n) or runs <= df_resid:
        reason = f"it needs equal replications at all points, and more than {df_resid} at each"
        return impossible(name, reason, alpha)
    statistic = misfit * (runs - df_resid) / (df_resid * (runs - 1))
    return f_test(name, statistic, (df_resid, runs - df_resid), alpha)


def bonferroni_intervals(
    model: Metamodel, experiment: Experiment, level: float = 0.95
) -> pd.DataFrame:
    """Compute simultaneous confidence intervals for all parameters, by Bonferroni's method.

    The intervals follow section 3.3 of Reis dos Santos and Porta Nova (2006).

    Args:
        model: A fitted polynomial or curve.
        experiment: The runs that the model was fitted to.
        level: The probability that all the intervals contain their true values at once.

    Returns:
        The model's `parameters` table, with the further columns `half_width`, `low` and `high`.

    Raises:
        FitError: Rao's lack-of-fit test, whose statistic the intervals use, is not possible.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> ml.validation.bonferroni_intervals(model, runs)["half_width"].round(1).to_dict()
        {'a': 2.2, 'b': 26.8, 'c': 1.7}
    """
    check_probability("level", level)
    rao = lack_of_fit(model, experiment, "rao")
    if rao.rejected is None or rao.df[1] < 2:
        raise FitError(f"these intervals depend on Rao's test: {rao.note or 'add a replication'}")
    df_resid, rest = rao.df
    table = model.coded.surface.parameters()
    tail = (1 - level) / (2 * len(table))
    t = scipy.stats.t.isf(tail, rest - 1)
    likelihood = 1 + rao.statistic * df_resid / rest
    expected = 1 + df_resid / (df_resid + rest - 1)
    half = t * np.sqrt(likelihood / expected) * table["std_error"]
    estimate = table["estimate"]
    return table.assign(half_width=half, low=estimate - half, high=estimate + half)
