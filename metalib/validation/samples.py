"""The runs at each point as a sample: independence, estimates, shape, and the interval test."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy import special

from metalib.core.data import Data
from metalib.core.family import fit_family
from metalib.core.metamodel import Metamodel
from metalib.errors import DataError, FitError, check_choice, check_share, check_whole
from metalib.experiment import Experiment
from metalib.experiment.columns import beside
from metalib.families.distribution import Distribution
from metalib.families.polynomial import Polynomial
from metalib.validation.adequacy import runs_of


@cache
def _ks_critical(alpha: float, size: int) -> float:
    return scipy.stats.kstwo.isf(alpha, size)


def _samples(experiment: Experiment, least: int) -> list[np.ndarray]:
    samples = experiment.groups.samples()
    for i, sample in enumerate(samples):
        if len(sample) < least or not np.ptp(sample):
            place = experiment.points.iloc[[i]].to_dict("records")[0]
            raise DataError(f"this check needs {least} or more runs that vary; {place} has not")
    return samples


def correlogram(series: Any, lags: int = 10) -> pd.Series:
    """The correlation between observations 1, 2, ... `lags` apart."""
    y, lags = np.asarray(series, float), check_whole("lags", lags, 1)
    if y.ndim != 1 or len(y) <= lags or not np.isfinite(y).all() or not np.ptp(y):
        raise DataError(f"a correlogram needs more than {lags} finite observations that vary")
    return pd.Series(_correlations(y, lags), pd.RangeIndex(1, lags + 1, name="lag"))


def _correlations(y: np.ndarray, lags: int) -> np.ndarray:
    y = y - y.mean()
    return np.array([y[lag:] @ y[:-lag] for lag in range(1, lags + 1)]) / (y @ y)


def independence(experiment: Experiment) -> pd.DataFrame:
    """For each point's runs in order: their trend, lag-1 correlation, and Ljung-Box p-value."""
    rows = []
    for y in _samples(experiment, 5):
        n, trend = len(y), scipy.stats.linregress(np.arange(len(y)), y)
        rho = _correlations(y, min(10, n // 5))
        box = n * (n + 2) * (rho**2 / (n - 1 - np.arange(len(rho)))).sum()
        rows.append((trend.slope, trend.pvalue, rho[0], special.chdtrc(len(rho), box)))
    names = "slope", "slope_pvalue", "lag_1", "ljung_box_pvalue"
    return beside(experiment.points, **dict(zip(names, np.transpose(rows), strict=True)))


def estimates(experiment: Experiment, level: float = 0.95) -> pd.DataFrame:
    """Each point's mean with its t interval, and deviation with its chi-square interval."""
    return beside(experiment.points, **_estimates(experiment, level))


def _estimates(experiment: Experiment, level: float) -> dict[str, np.ndarray]:
    check_share("level", level)
    groups, tail = experiment.groups, (1 - level) / 2
    df = np.where(groups.df > 0, groups.df, np.nan)
    std = np.sqrt(groups.variance) + 0 * df
    half = special.stdtrit(df, 1 - tail) * std / np.sqrt(groups.n)
    low, high = (std * np.sqrt(df / special.chdtri(df, p)) for p in (tail, 1 - tail))
    mean = {"mean": groups.mean, "mean_low": groups.mean - half, "mean_high": groups.mean + half}
    return mean | {"std": std, "std_low": low, "std_high": high}


def _distance(y: np.ndarray, shape: str) -> np.ndarray:
    """The Kolmogorov-Smirnov distance of each row from the distribution fitted to it."""
    y, n = np.sort(y, axis=-1), y.shape[-1]
    mean, std = y.mean(-1, keepdims=True), y.std(-1, ddof=1, keepdims=True)
    if shape == "gamma":
        cdf = special.gammainc((mean / std) ** 2, y * mean / std**2)
    else:
        cdf = special.ndtr((y - mean) / std)
    return (np.abs(cdf - (np.arange(n) + 0.5) / n) + 0.5 / n).max(-1)


def kolmogorov_smirnov(
    experiment: Experiment, shape: str = "normal", *, estimated: bool = True, alpha: float = 0.05
) -> pd.DataFrame:
    """Test each point's runs for a "normal", "lognormal" or "gamma" shape.

    The p-values allow for parameters estimated from the same runs, by Lilliefors' simulation.
    `estimated=False` takes them as known, as the 2007 paper does, and rejects too seldom.
    """
    check_choice("shape", shape, ("normal", "lognormal", "gamma"))
    check_share("alpha", alpha)
    rng, rows = np.random.default_rng(0), []
    for y in _samples(experiment, 4):
        if shape != "normal" and y.min() <= 0:
            raise DataError(f"a {shape} sample is positive, but one run is {y.min()}")
        y = np.log(y) if shape == "lognormal" else y
        distance, size = (
            float(_distance(y, shape)),
            (int(np.clip(2e6 // len(y), 200, 4000)), len(y)),
        )
        if estimated:
            gamma = shape == "gamma"
            draws = (
                rng.gamma(y.mean() ** 2 / y.var(ddof=1), 1, size)
                if gamma
                else rng.normal(0, 1, size)
            )
            null = _distance(draws, shape)
            pvalue, critical = (
                (1 + (null >= distance).sum()) / (1 + size[0]),
                np.quantile(null, 1 - alpha),
            )
        else:
            pvalue, critical = scipy.stats.kstwo.sf(distance, len(y)), _ks_critical(alpha, len(y))
        rows.append((distance, critical, pvalue))
    statistic, limit, p = np.transpose(rows)
    return beside(
        experiment.points, statistic=statistic, critical=limit, pvalue=p, rejected=p < alpha
    )


def _within(found: dict[str, np.ndarray], name: str, values: np.ndarray) -> np.ndarray:
    if np.isnan(found["std"]).any():
        raise DataError("the interval test needs replications at every point")
    slack = 1e-9 * np.abs(found[name]).max()
    return (found[f"{name}_low"] - slack <= values) & (values <= found[f"{name}_high"] + slack)


def interval_test(model: Metamodel, experiment: Experiment, level: float = 0.95) -> pd.DataFrame:
    """`estimates`, with the model's mean and deviation and whether each lies in its interval.

    On runs at other points than those of the fit, this is the paper's predictive validation.
    """
    experiment = runs_of(model, experiment)
    found, x = _estimates(experiment, level), model.coded.region.encode(experiment.points, "warn")
    for name, values in (("mean", model.coded.mean(x)), ("std", model.coded.std(x))):
        found |= {f"model_{name}": values, f"{name}_ok": _within(found, name, values)}
    return beside(experiment.points, **found)


def interval_rejections(experiment: Experiment, level: float = 0.95) -> pd.DataFrame:
    """By degree, the points at which unweighted polynomials fail the interval test."""
    data, found = Data.of(experiment), _estimates(experiment, level)
    counts: dict[int, dict[str, int]] = {}
    for degree in range(1, 13):
        try:
            model = fit_family(data, Distribution(Polynomial(degree), Polynomial(degree)), "equal")
        except FitError:
            if counts:
                break
            raise
        values = {"mean": model.coded.mean(data.x), "std": model.coded.std(data.x)}
        counts[degree] = {name: int((~_within(found, name, v)).sum()) for name, v in values.items()}
    return pd.DataFrame.from_dict(counts, "index").rename_axis("degree")


def lowest_degrees(
    experiment: Experiment, level: float = 0.95, shape: str = "normal"
) -> Distribution:
    """The family of the lowest polynomials that pass the interval test at every point."""
    passed = interval_rejections(experiment, level) == 0
    for name in passed.columns[~passed.any()]:
        raise FitError(f"no polynomial for the {name} passes the interval test; try a curve")
    return Distribution(
        Polynomial(passed["mean"].idxmax()), Polynomial(passed["std"].idxmax()), shape
    )
