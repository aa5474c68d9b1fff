"""The runs at each point as a sample: independence, estimates, shape, and the interval test."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy import special

from metalib.core.data import Data
from metalib.core.family import fit_family
from metalib.core.matching import runs_of
from metalib.core.metamodel import Metamodel
from metalib.errors import DataError, FitError, check_choice, check_share, check_whole
from metalib.experiment import Experiment
from metalib.experiment.columns import beside
from metalib.families.distribution import Distribution
from metalib.families.polynomial import Polynomial
from metalib.validation.result import monte_carlo

_MOST_LAGS, _RUNS_A_LAG = 10, 5  # of the Ljung-Box test, as Hyndman advises
_FEWEST_FOR_SHAPE = 4  # runs at a point
_FEWEST_DRAWS, _MOST_DRAWS = 200, 4000  # of Lilliefors' simulation ...
_MOST_NUMBERS = 2_000_000  # ... times the runs, which bounds the memory
_ROUNDING = 1e-9  # by which an exact fit may miss an interval of no width
_HIGHEST_DEGREE = 12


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
    for y in _samples(experiment, _RUNS_A_LAG):
        n = len(y)
        trend = scipy.stats.linregress(np.arange(n), y)
        lags = min(_MOST_LAGS, n // _RUNS_A_LAG)
        rho = _correlations(y, lags)
        pairs = n - 1 - np.arange(lags)
        box = n * (n + 2) * (rho**2 / pairs).sum()
        rows.append((trend.slope, trend.pvalue, rho[0], special.chdtrc(lags, box)))
    names = ["slope", "slope_pvalue", "lag_1", "ljung_box_pvalue"]
    return beside(experiment.points, **pd.DataFrame(rows, columns=names))


def estimates(experiment: Experiment, level: float = 0.95) -> pd.DataFrame:
    """Each point's mean with its t interval, and deviation with its chi-square interval."""
    return beside(experiment.points, **_estimates(experiment, level))


def _estimates(experiment: Experiment, level: float) -> dict[str, np.ndarray]:
    check_share("level", level)
    groups = experiment.groups
    tail = (1 - level) / 2
    replicated = groups.df > 0
    df = np.where(replicated, groups.df, np.nan)
    std = np.where(replicated, np.sqrt(groups.variance), np.nan)
    half = special.stdtrit(df, 1 - tail) * std / np.sqrt(groups.n)
    return {
        "mean": groups.mean,
        "mean_low": groups.mean - half,
        "mean_high": groups.mean + half,
        "std": std,
        "std_low": std * np.sqrt(df / special.chdtri(df, tail)),
        "std_high": std * np.sqrt(df / special.chdtri(df, 1 - tail)),
    }


def _distance(y: np.ndarray, shape: str) -> np.ndarray:
    """The Kolmogorov-Smirnov distance of each row from the distribution fitted to it."""
    y = np.sort(y, axis=-1)
    n = y.shape[-1]
    mean = y.mean(-1, keepdims=True)
    std = y.std(-1, ddof=1, keepdims=True)
    if shape == "gamma":
        fitted = special.gammainc((mean / std) ** 2, y * mean / std**2)
    else:
        fitted = special.ndtr((y - mean) / std)
    middles = (np.arange(n) + 0.5) / n  # of the sample's own steps
    return (np.abs(fitted - middles) + 0.5 / n).max(-1)


def _lilliefors(y: np.ndarray, shape: str, rng: np.random.Generator) -> np.ndarray:
    """The distances of samples that do have the shape, each from its own fit."""
    draws = int(np.clip(_MOST_NUMBERS // len(y), _FEWEST_DRAWS, _MOST_DRAWS))
    size = draws, len(y)
    if shape == "gamma":
        return _distance(rng.gamma(y.mean() ** 2 / y.var(ddof=1), 1, size), shape)
    return _distance(rng.normal(0, 1, size), shape)


def kolmogorov_smirnov(
    experiment: Experiment, shape: str = "normal", *, estimated: bool = True, alpha: float = 0.05
) -> pd.DataFrame:
    """Test each point's runs for a "normal", "lognormal" or "gamma" shape.

    The p-values allow for parameters estimated from the same runs, by Lilliefors' simulation.
    `estimated=False` takes them as known, as the 2007 paper does, and rejects too seldom.
    """
    check_choice("shape", shape, ("normal", "lognormal", "gamma"))
    check_share("alpha", alpha)
    rng = np.random.default_rng(0)
    rows = []
    for sample in _samples(experiment, _FEWEST_FOR_SHAPE):
        if shape != "normal" and sample.min() <= 0:
            raise DataError(f"a {shape} sample is positive, but one run is {sample.min()}")
        y = np.log(sample) if shape == "lognormal" else sample
        distance = float(_distance(y, shape))
        if estimated:
            pvalue, critical = monte_carlo(distance, _lilliefors(y, shape, rng), alpha)
        else:
            pvalue = scipy.stats.kstwo.sf(distance, len(y))
            critical = _ks_critical(alpha, len(y))
        rows.append((distance, critical, pvalue))
    statistic, limit, p = np.transpose(rows)
    return beside(
        experiment.points, statistic=statistic, critical=limit, pvalue=p, rejected=p < alpha
    )


def _within(found: dict[str, np.ndarray], name: str, values: np.ndarray) -> np.ndarray:
    if np.isnan(found["std"]).any():
        raise DataError("the interval test needs replications at every point")
    slack = _ROUNDING * np.abs(found[name]).max()
    low = found[f"{name}_low"] - slack
    high = found[f"{name}_high"] + slack
    return (low <= values) & (values <= high)


def interval_test(model: Metamodel, experiment: Experiment, level: float = 0.95) -> pd.DataFrame:
    """`estimates`, with the model's mean and deviation and whether each lies in its interval.

    On runs at other points than those of the fit, this is the paper's predictive validation.
    """
    experiment = runs_of(model, experiment)
    found = _estimates(experiment, level)
    x = model.coded.region.encode(experiment.points, "warn")
    for name, values in (("mean", model.coded.mean(x)), ("std", model.coded.std(x))):
        found |= {f"model_{name}": values, f"{name}_ok": _within(found, name, values)}
    return beside(experiment.points, **found)


def interval_rejections(experiment: Experiment, level: float = 0.95) -> pd.DataFrame:
    """By degree, the points at which unweighted polynomials fail the interval test."""
    data, found = Data.of(experiment), _estimates(experiment, level)
    counts: dict[int, dict[str, int]] = {}
    for degree in range(1, _HIGHEST_DEGREE + 1):
        family = Distribution(Polynomial(degree), Polynomial(degree))
        try:
            model = fit_family(data, family, "equal")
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
    if not passed.any().all():
        name = passed.any().idxmin()
        raise FitError(f"no polynomial for the {name} passes the interval test; try a curve")
    lowest = passed.idxmax()
    return Distribution(Polynomial(lowest["mean"]), Polynomial(lowest["std"]), shape)
