"""Is the noise the same at every design point?"""

from functools import lru_cache

import numpy as np
import scipy

from metalib.errors import DataError, check_share, check_whole
from metalib.experiment import Experiment
from metalib.validation.result import TestResult, f_test, impossible

_TOO_FEW = "it needs replications that vary, at two or more points"


def heterogeneity(experiment: Experiment) -> float:
    """The largest deviation of a replicated point over the smallest: `het` of the 2006 paper."""
    variances = experiment.groups.variance[experiment.groups.df > 0]
    if len(variances) < 2 or not variances.any():
        raise DataError(f"no heterogeneity can be measured: {_TOO_FEW}")
    return float(np.sqrt(variances.max() / variances.min())) if variances.all() else np.inf


def hartley(experiment: Experiment, alpha: float = 0.05) -> TestResult:
    """The largest variance over the smallest. Exact for normal runs and equal replications."""
    df = experiment.groups.df[experiment.groups.df > 0]
    if len(df) < 2 or not experiment.groups.variance.any():
        return impossible("Hartley's test", _TOO_FEW, alpha)
    ratio, shape = heterogeneity(experiment) ** 2, (len(df), round(df.mean()))
    note = "approximate: the replications are unequal" if np.ptp(df) else ""
    pvalue, critical = _hartley_tail(ratio, *shape), hartley_critical(*shape, alpha)
    return TestResult("Hartley's test", ratio, pvalue, critical, alpha, shape, note)


@lru_cache
def hartley_critical(points: int, df: int, alpha: float = 0.05) -> float:
    """The exact critical ratio for so many variances, each with `df` degrees of freedom."""
    check_share("alpha", alpha)
    shape = check_whole("points", points, 2), check_whole("df", df, 1)
    return float(
        np.exp(scipy.optimize.brentq(lambda z: _hartley_tail(np.exp(z), *shape) - alpha, 0, 60))
    )


def _hartley_tail(ratio: float, points: int, df: int) -> float:
    """Integrates, over the smallest variance, the chance that another is `ratio` times as large."""
    chi2 = scipy.stats.chi2(df)
    logs = np.linspace(np.log(chi2.ppf(1e-18)), np.log(chi2.isf(1e-18)), 2000)
    x = np.exp(logs)
    above, within = chi2.sf(x), chi2.sf(x) - chi2.sf(ratio * x)
    density = points * x * chi2.pdf(x) * (above ** (points - 1) - within ** (points - 1))
    return float(np.clip(np.trapezoid(density, logs), 0, 1))


def brown_forsythe(experiment: Experiment, alpha: float = 0.05) -> TestResult:
    """Levene's test about the medians, which does not need normal runs."""
    name, groups = "Brown-Forsythe test", [g for g in experiment.groups.samples() if len(g) > 2]
    if len(groups) < 2 or not any(np.ptp(group) for group in groups):
        return impossible(name, "it needs three or more runs, which vary, at two points", alpha)
    df = len(groups) - 1, sum(map(len, groups)) - len(groups)
    return f_test(name, scipy.stats.levene(*groups, center="median").statistic, df, alpha)
