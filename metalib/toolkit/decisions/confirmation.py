"""Testing a setting on fresh runs, and predicting whether it will pass that test.

Fresh runs are those that played no part in choosing the setting. See section 9 of docs/methods.md.
"""

import numpy as np
import pandas as pd
from scipy import special

from metalib.core import Metamodel, Support
from metalib.toolkit.decisions.goal import Limit, Problem, is_noisy
from metalib.toolkit.gp import Posterior

_EXTREME_SDS = 2.5  # standard deviations from the mean to the added extreme run
_NODES, _WEIGHTS = special.roots_hermitenorm(7)  # Gauss-Hermite quadrature


def mean_bounds(y: np.ndarray, risk: float, support: Support, std: float) -> tuple[float, float]:
    """Lower and upper confidence bounds on the mean, each with one-sided error rate `risk`.

    They are quantiles of the Bayesian bootstrap, with one run added at the unfavourable extreme
    (Gaffke, 2005). For 0/1 runs they are the Clopper-Pearson bounds. A failed run (NaN) counts as
    extreme. `std` is the standard deviation of one run, as estimated from earlier runs.
    """
    mean = np.nanmean(y)
    extremes = support.clip(mean + _EXTREME_SDS * max(std, np.nanstd(y)) * np.array([-1, 1]))
    if support.is_binary:
        extremes = np.array([support.low, support.high])
    low = -_upper_bound(-y, risk, -extremes[0])
    return low + 0.0, _upper_bound(y, risk, extremes[1])


def _upper_bound(y: np.ndarray, risk: float, extreme: float) -> float:
    """The bootstrap's 1 - risk quantile, from a beta distribution of equal mean and variance."""
    least, most = np.nanmin(y), max(np.nanmax(y), extreme)
    if least == most:
        return float(most)
    values = np.append(np.nan_to_num(y, nan=most), extreme)
    shares = (values - least) / (most - least)
    mean, variance = shares.mean(), shares.var() / (len(shares) + 1)
    size = mean * (1 - mean) / variance - 1
    quantile = special.betaincinv(mean * size, (1 - mean) * size, 1 - risk)
    return float(least + (most - least) * quantile)


def estimates_of(
    fresh: pd.DataFrame, risk: float, models: dict[str, Metamodel], point: dict[str, object]
) -> pd.DataFrame:
    """The estimate and its confidence bounds, for each response and each modelled statistic.

    `fresh` has a row for each run that was tried, and a column for each response.
    """
    rows = {}
    for name, column in fresh.items():
        y = np.where(np.isfinite(column), column, np.nan)
        if np.isnan(y).all():
            rows[name] = np.nan, np.nan, np.nan
            continue
        support, std = Support(), float(np.nanstd(y))
        if name in models:
            support, std = models[name].coded.support, models[name].std(point, "allow")[0]
            std *= is_noisy(models[name])
        rows[name] = float(np.nanmean(y)), *mean_bounds(y, risk, support, std)
    for statistic in filter(None, (model.coded.statistic for model in models.values())):
        y = np.where(np.isfinite(column := fresh[statistic.response]), column, np.nan)
        rows[statistic.name] = (np.nan,) * 3 if np.isnan(y).all() else statistic.estimate(y, risk)
    return pd.DataFrame.from_dict(rows, "index", float, ["mean", "low", "high"])


def is_shown(limit: Limit, estimates: pd.DataFrame) -> bool:
    """Whether the confidence bound from the fresh runs satisfies the limit."""
    bound = estimates.loc[limit.response, "high" if limit.sign > 0 else "low"]
    return limit.admits(bound)


def pass_probability(
    problem: Problem, x: np.ndarray, runs: int, risk: float, failure_rate: float
) -> np.ndarray:
    """The posterior probability that a test on `runs` fresh runs would confirm every limit."""
    probability = np.ones(len(x))
    for limit in problem.limits:
        encoded = problem.encoded(limit.model, x)
        probability *= _pass_probability(limit, encoded, runs, risk, failure_rate)
    return probability


def _pass_probability(
    limit: Limit, x: np.ndarray, runs: int, risk: float, failure_rate: float
) -> np.ndarray:
    """The posterior probability that the confidence bound would satisfy this one limit.

    The bound is approximated as the sample mean plus a margin. The sampling error of that mean is
    integrated out by quadrature.
    """
    coded = limit.model.coded
    posterior = coded.mean_posterior
    assert isinstance(posterior, Posterior)
    std = coded.std(x) * posterior.noisy
    extreme = _EXTREME_SDS * std
    spread = np.sqrt((std**2 + extreme**2 / runs) / runs)
    if coded.support.is_binary:  # the test then has the variance of a run at the limit
        extreme = np.full(len(x), 1 / 2)
        spread = np.sqrt(coded.support.distance_to_bound(np.full(len(x), limit.value)) / runs)
    margin = special.ndtri(1 - risk) * spread + extreme * (1 / runs + failure_rate)
    errors = np.outer(_NODES, std / np.sqrt(runs))
    thresholds = limit.threshold - limit.sign * (margin + errors)
    with np.errstate(all="ignore"):
        below = posterior.marginals(x).cdf(coded.support.clip(thresholds))
    below = np.where(thresholds >= coded.support.high, 1, np.nan_to_num(below))
    below = np.where(thresholds < coded.support.low, 0, below)
    below = _WEIGHTS @ below / _WEIGHTS.sum()
    return below if limit.sign > 0 else 1 - below
