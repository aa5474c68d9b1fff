"""Tests of whether the variance of a run is the same at every design point."""

from functools import lru_cache

import numpy as np
import scipy

from metalib.core import Experiment
from metalib.errors import DataError, check_probability, check_whole
from metalib.validation.result import TestResult, f_test, impossible

_TOO_FEW = "it needs replications that vary, at two or more points"
_FAR_TAIL = 1e-18  # tail probability at which the integral is cut off
_NODES = 2000  # of the trapezoidal rule
_LARGEST_LOG_RATIO = 60  # upper end of the search for a log critical value


def heterogeneity(experiment: Experiment) -> float:
    """Measure how unequal the noise is, by `het` of Reis dos Santos and Porta Nova (2006).

    Args:
        experiment: The runs.

    Returns:
        The largest sample standard deviation divided by the smallest, over the points that have
        replications. It is infinite if the runs at one of them are all equal.

    Raises:
        DataError: Fewer than two points have replications, or none vary.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> round(ml.validation.heterogeneity(runs))
        8
    """
    variances = experiment.groups.variance[experiment.groups.df > 0]
    if len(variances) < 2 or not variances.any():
        raise DataError(f"no heterogeneity can be measured: {_TOO_FEW}")
    return float(np.sqrt(variances.max() / variances.min())) if variances.all() else np.inf


def hartley(experiment: Experiment, alpha: float = 0.05) -> TestResult:
    """Test for equal variances at all points, by Hartley's test (1950).

    The statistic is the largest sample variance divided by the smallest.

    Args:
        experiment: The runs. The test is exact if they are normal and every point has the same
            number of them.
        alpha: The significance level.

    Returns:
        The result of the test. If no test is possible, its `note` says why.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> ml.validation.hartley(runs).rejected
        True
    """
    df = experiment.groups.df[experiment.groups.df > 0]
    if len(df) < 2 or not experiment.groups.variance.any():
        return impossible("Hartley's test", _TOO_FEW, alpha)
    ratio = heterogeneity(experiment) ** 2
    shape = len(df), round(df.mean())
    note = "approximate: the replications are unequal" if np.ptp(df) else ""
    pvalue = _hartley_tail(ratio, *shape)
    critical = hartley_critical(*shape, alpha)
    return TestResult("Hartley's test", ratio, pvalue, critical, alpha, shape, note)


@lru_cache
def hartley_critical(points: int, df: int, alpha: float = 0.05) -> float:
    """Compute the exact critical value of Hartley's test.

    Args:
        points: The number of variances, 2 or more.
        df: The degrees of freedom of each variance, which is its number of runs minus 1.
        alpha: The significance level.

    Returns:
        The ratio of the largest variance to the smallest above which the test rejects.

    Raises:
        MetalibError: An argument is out of range.

    Example:
        >>> import metalib as ml
        >>> round(ml.validation.hartley_critical(5, 10), 2)
        6.34
    """
    check_probability("alpha", alpha)
    shape = check_whole("points", points, 2), check_whole("df", df, 1)

    def excess(log_ratio: float) -> float:
        return _hartley_tail(np.exp(log_ratio), *shape) - alpha

    return float(np.exp(scipy.optimize.brentq(excess, 0, _LARGEST_LOG_RATIO)))


def _hartley_tail(ratio: float, points: int, df: int) -> float:
    """Return P(largest variance > `ratio` * smallest), by integrating over the smallest."""
    chi2 = scipy.stats.chi2(df)
    least, most = np.log([chi2.ppf(_FAR_TAIL), chi2.isf(_FAR_TAIL)])
    logs = np.linspace(least, most, _NODES)
    x = np.exp(logs)
    above = chi2.sf(x)
    within = above - chi2.sf(ratio * x)
    some_beyond = above ** (points - 1) - within ** (points - 1)
    density = points * x * chi2.pdf(x) * some_beyond
    return float(np.clip(np.trapezoid(density, logs), 0, 1))


def brown_forsythe(experiment: Experiment, alpha: float = 0.05) -> TestResult:
    """Test for equal variances at all points, by Brown and Forsythe's test (1974).

    This is an analysis of variance of the runs' absolute deviations from their point's median.
    Unlike Hartley's test, it does not need normal runs.

    Args:
        experiment: The runs. Points with fewer than three runs are left out.
        alpha: The significance level.

    Returns:
        The result of the test. If no test is possible, its `note` says why.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> ml.validation.brown_forsythe(runs).rejected
        True
    """
    name = "Brown-Forsythe test"
    groups = [sample for sample in experiment.groups.samples() if len(sample) > 2]
    if len(groups) < 2 or not any(np.ptp(group) for group in groups):
        return impossible(name, "it needs three or more runs, which vary, at two points", alpha)
    df = len(groups) - 1, sum(map(len, groups)) - len(groups)
    statistic = scipy.stats.levene(*groups, center="median").statistic
    return f_test(name, statistic, df, alpha)
