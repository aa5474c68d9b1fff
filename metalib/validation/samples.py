"""Checks of the runs at each point: independence, distribution, variances and intervals."""

from functools import lru_cache

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike
from scipy import special

from metalib.core import Data, Experiment, Metamodel, beside, fit_family, need_mean, runs_of, tails
from metalib.errors import DataError, FitError, check_choice, check_probability, check_whole
from metalib.families import Distribution, Polynomial
from metalib.validation.result import TestResult, f_test, impossible, monte_carlo_test

_MOST_LAGS, _RUNS_A_LAG = 10, 5  # of the Ljung-Box test, as Hyndman advises
_FEWEST_FOR_SHAPE = 4  # runs at a point
_FEWEST_DRAWS, _MOST_DRAWS = 200, 4000  # samples in Lilliefors' simulation
_MOST_NUMBERS = 2_000_000  # samples times runs, which bounds the memory
_ROUNDING = 1e-9  # relative slack, so that an exact fit lies within an interval of zero width
_HIGHEST_DEGREE = 12  # of the polynomials in `interval_rejections`
_TOO_FEW = "it needs replications that vary, at two or more points"
_FAR_TAIL = 1e-18  # tail probability at which the integral for Hartley's test is cut off
_NODES = 2000  # of the trapezoidal rule
_LARGEST_LOG_RATIO = 60  # upper end of the search for a log critical value


def _samples(experiment: Experiment, least: int) -> list[np.ndarray]:
    samples = experiment.groups.samples()
    for i, sample in enumerate(samples):
        if len(sample) < least or not np.ptp(sample):
            place = experiment.points.iloc[[i]].to_dict("records")[0]
            raise DataError(
                f"this check needs at least {least} runs at each point, not all equal; "
                f"{place} does not have them"
            )
    return samples


def correlogram(series: ArrayLike, lags: int = 10) -> pd.Series:
    """Compute the sample autocorrelations of a series at lags 1, 2, ...

    Args:
        series: The observations, in order.
        lags: The largest lag.

    Returns:
        The autocorrelations, indexed by lag.

    Raises:
        DataError: There are no more observations than lags, or they do not vary.

    Example:
        >>> import metalib as ml
        >>> ml.validation.correlogram([1, -1] * 50, lags=2).to_dict()
        {1: -0.99, 2: 0.98}
    """
    y, lags = np.asarray(series, float), check_whole("lags", lags, 1)
    if y.ndim != 1 or len(y) <= lags or not np.isfinite(y).all() or not np.ptp(y):
        raise DataError(f"a correlogram needs more than {lags} finite observations that vary")
    y = y - y.mean()
    index = pd.RangeIndex(1, lags + 1, name="lag")
    return pd.Series([y[lag:] @ y[:-lag] for lag in index], index) / (y @ y)


def independence(experiment: Experiment) -> pd.DataFrame:
    """Test the runs at each point, in their order, for a linear trend and for autocorrelation.

    Args:
        experiment: The runs.

    Returns:
        A table with one row for each point. It has the `slope` of the response on the run number
        with its `slope_pvalue`, the `lag_1` autocorrelation, and the `ljung_box_pvalue` for
        autocorrelation at up to 10 lags (Ljung and Box, 1978). A small p-value suggests that the
        runs are not independent.

    Raises:
        DataError: A point has fewer than five runs, or its runs are all equal.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> ml.validation.independence(runs)["lag_1"].round(1).tolist()
        [-0.4, -0.2, 0.4, -0.3, 0.2, -0.5]
    """
    rows = []
    for y in _samples(experiment, _RUNS_A_LAG):
        n = len(y)
        trend = scipy.stats.linregress(np.arange(n), y)
        lags = min(_MOST_LAGS, n // _RUNS_A_LAG)
        rho = correlogram(y, lags)
        box = n * (n + 2) * sum(rho**2 / (n - rho.index))
        rows.append((trend.slope, trend.pvalue, rho[1], special.chdtrc(lags, box)))
    names = ["slope", "slope_pvalue", "lag_1", "ljung_box_pvalue"]
    return beside(experiment.points, **pd.DataFrame(rows, columns=names))


def estimates(experiment: Experiment, level: float = 0.95) -> pd.DataFrame:
    """Estimate the mean and the standard deviation at each point, with confidence intervals.

    The mean has a t interval, and the standard deviation a chi-square interval. Both assume normal
    runs.

    Args:
        experiment: The runs.
        level: The confidence level of each interval.

    Returns:
        A table with one row for each point: `mean`, `mean_low`, `mean_high`, `std`, `std_low` and
        `std_high`. All but `mean` are NaN at a point without replications.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> ml.validation.estimates(runs).iloc[0, :4].round(1).to_dict()
        {'interarrival': 9.0, 'mean': 21.2, 'mean_low': 19.4, 'mean_high': 23.0}
    """
    check_probability("level", level)
    groups = experiment.groups
    df = np.where(groups.df > 0, groups.df, np.nan)
    std = np.where(groups.df > 0, np.sqrt(groups.variance), np.nan)
    mean_low, mean_high = groups.mean + special.stdtrit(df, tails(level)) * std / np.sqrt(groups.n)
    std_low, std_high = std * np.sqrt(df / special.chdtri(df, tails(level)))
    return beside(
        experiment.points,
        mean=groups.mean,
        mean_low=mean_low,
        mean_high=mean_high,
        std=std,
        std_low=std_low,
        std_high=std_high,
    )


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
    middles = (np.arange(n) + 0.5) / n  # midpoints of the steps of the empirical CDF
    return np.abs(fitted - middles).max(-1) + 0.5 / n


@lru_cache
def _ks_critical(alpha: float, size: int) -> float:
    return scipy.stats.kstwo.isf(alpha, size)


def _lilliefors(y: np.ndarray, shape: str, rng: np.random.Generator) -> np.ndarray:
    """Simulate the null distribution of the distance, with parameters fitted to each sample."""
    draws = int(np.clip(_MOST_NUMBERS // len(y), _FEWEST_DRAWS, _MOST_DRAWS))
    size = draws, len(y)
    if shape == "gamma":
        return _distance(rng.gamma(y.mean() ** 2 / y.var(ddof=1), 1, size), shape)
    return _distance(rng.normal(0, 1, size), shape)


def kolmogorov_smirnov(
    experiment: Experiment, shape: str = "normal", *, estimated: bool = True, alpha: float = 0.05
) -> pd.DataFrame:
    """Test whether the runs at each point follow a distribution, by Kolmogorov-Smirnov.

    Args:
        experiment: The runs.
        shape: The distribution: "normal", "lognormal" or "gamma".
        estimated: Whether the p-values allow for the parameters being estimated from the same runs,
            by Lilliefors' simulation (1967). False treats the parameters as known, and so rejects
            too seldom.
        alpha: The significance level of each test.

    Returns:
        A table with one row for each point: the `statistic`, its `critical` value, the `pvalue`,
        and whether the distribution is `rejected`.

    Raises:
        DataError: A point has fewer than four runs or only equal ones, or a run is not positive
            although the distribution is lognormal or gamma.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> ml.validation.kolmogorov_smirnov(runs)["rejected"].tolist()
        [False, False, False, False, True, False]
    """
    check_choice("shape", shape, ("normal", "lognormal", "gamma"))
    check_probability("alpha", alpha)
    rng = np.random.default_rng(0)
    rows = []
    for sample in _samples(experiment, _FEWEST_FOR_SHAPE):
        if shape != "normal" and sample.min() <= 0:
            raise DataError(f"a {shape} sample is positive, but one run is {sample.min()}")
        y = np.log(sample) if shape == "lognormal" else sample
        distance = float(_distance(y, shape))
        if estimated:
            test = monte_carlo_test(shape, distance, _lilliefors(y, shape, rng), (), alpha)
            pvalue, critical = test.pvalue, test.critical
        else:
            pvalue = scipy.stats.kstwo.sf(distance, len(y))
            critical = _ks_critical(alpha, len(y))
        rows.append((distance, critical, pvalue, pvalue < alpha))
    names = ["statistic", "critical", "pvalue", "rejected"]
    return beside(experiment.points, **pd.DataFrame(rows, columns=names))


def interval_test(model: Metamodel, experiment: Experiment, level: float = 0.95) -> pd.DataFrame:
    """Check a model's mean and standard deviation against each point's confidence intervals.

    Args:
        model: A fitted metamodel.
        experiment: The runs. Use points that the model was not fitted to, to validate its
            predictions.
        level: The confidence level of each interval.

    Returns:
        The table of `estimates`, with the model's values (`model_mean`, `model_std`) and whether
        each lies within its interval (`mean_ok`, `std_ok`).

    Raises:
        DataError: A point has no replications.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> ml.validation.interval_test(model, runs)["mean_ok"].tolist()
        [True, True, True, True, True, True]
    """
    experiment = runs_of(model, experiment)
    need_mean(model, "the interval test")
    table = estimates(experiment, level)
    x = model.coded.region.encode(experiment.points, "warn")
    if table["std"].hasnans:
        raise DataError("the interval test needs replications at every point")
    columns = {}
    for name, values in (("mean", model.coded.mean(x)), ("std", model.coded.std(x))):
        slack = _ROUNDING * table[name].abs().max()
        low = table[f"{name}_low"] - slack
        high = table[f"{name}_high"] + slack
        columns[f"model_{name}"] = values
        columns[f"{name}_ok"] = (low <= values) & (values <= high)
    return beside(table, **columns)


def interval_rejections(experiment: Experiment, level: float = 0.95) -> pd.DataFrame:
    """Count the points at which polynomials of each degree fail `interval_test`.

    One polynomial is fitted to the means and one to the standard deviations, without weights.

    Args:
        experiment: The runs.
        level: The confidence level of each interval.

    Returns:
        A table with one row for each degree that can be fitted, up to 12. It has the number of
        points that fail for the `mean` and for the `std`.

    Raises:
        DataError: A point has no replications.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> ml.validation.interval_rejections(runs)["mean"].to_dict()
        {1: 5, 2: 2, 3: 0, 4: 0, 5: 0}
    """
    data = Data.of(experiment)
    check_probability("level", level)
    counts: dict[int, dict[str, int]] = {}
    for degree in range(1, _HIGHEST_DEGREE + 1):
        family = Distribution(Polynomial(degree), Polynomial(degree))
        try:
            model = fit_family(data, family, "equal")
        except FitError:
            if counts:
                break
            raise
        checks = interval_test(model, experiment, level)
        counts[degree] = {name: sum(~checks[f"{name}_ok"]) for name in ("mean", "std")}
    return pd.DataFrame.from_dict(counts, "index").rename_axis("degree")


def lowest_degrees(
    experiment: Experiment, level: float = 0.95, shape: str = "normal"
) -> Distribution:
    """Find the lowest polynomial degrees that pass `interval_test` at every point.

    The degrees for the mean and for the standard deviation are chosen separately.

    Args:
        experiment: The runs.
        level: The confidence level of each interval.
        shape: The distribution of a run, as for `Distribution`.

    Returns:
        A `Distribution` family with those degrees. Fit it with `weighting="equal"`.

    Raises:
        FitError: No polynomial passes.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> ml.validation.lowest_degrees(runs).mean
        Polynomial(degree=3)
    """
    passed = interval_rejections(experiment, level) == 0
    if not passed.any().all():
        name = passed.any().idxmin()
        raise FitError(f"no polynomial for the {name} passes the interval test; try a curve")
    lowest = passed.idxmax()
    return Distribution(Polynomial(lowest["mean"]), Polynomial(lowest["std"]), shape)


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
    groups = experiment.groups
    df = groups.df[groups.df > 0]
    if len(df) < 2 or not groups.variance.any():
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
    x = np.geomspace(chi2.ppf(_FAR_TAIL), chi2.isf(_FAR_TAIL), _NODES)
    above = chi2.sf(x)
    within = above - chi2.sf(ratio * x)
    some_beyond = above ** (points - 1) - within ** (points - 1)
    density = points * x * chi2.pdf(x) * some_beyond
    return float(np.clip(np.trapezoid(density, np.log(x)), 0, 1))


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
