"""Lack-of-fit tests: are the residuals of the points' means larger than noise can explain?

Every test compares the weighted residuals with the variation between replications. They differ in
their weights, and in the distribution that their statistic has if the model is right.
`check_lack_of_fit` chooses the test:

    method                     runs                       function
    "f", "weighted_f", "rao"   normal and independent     `_classical`
    "calibrated"               normal and independent     `_independent`
                               common random numbers      `_under_common_numbers`
                               skewed, or on a bound      `_non_normal`
                               one 0/1 run at each point  `_single_outcomes`

The calibrated tests keep their significance level with few replications; see docs/families.md.
Their seed is fixed, so the same runs give the same p-value.
"""

import numpy as np
import pandas as pd
import scipy

from metalib.core import (
    Data,
    Experiment,
    Metamodel,
    Support,
    data_for,
    decompose,
    is_validation_data,
    one_thread,
)
from metalib.errors import FitError, check_choice, check_probability
from metalib.families import Regression
from metalib.noise import (
    QuasiLikelihood,
    VarianceModel,
    fit_noise,
    is_skewed,
    trend_bases,
    variance_model,
)
from metalib.validation.result import TestResult, f_test, impossible, monte_carlo_test

_CALIBRATED = "Calibrated lack of fit"
_NAMES = {
    "calibrated": _CALIBRATED,
    "f": "Lack-of-fit F",
    "weighted_f": "Weighted lack-of-fit F",
    "rao": "Rao's test",
}
_FEWEST_DRAWS, _MOST_DRAWS = 100, 3000  # from the null distribution
_MOST_NUMBERS = 5_000_000  # draws times points, which bounds the memory
_TAIL_FACTOR = 4  # a point's df times this is the df of its t loss; see notebook 06
_ROTATIONS = 4000  # in the rotation test
_NIL = 1e-6  # a smaller scaled residual or relative singular value is rounding error
_REWEIGHTINGS = 3  # rounds of estimating the variances at the fitted means, and fitting again
_SMOOTHED_POINTS = 1500  # the most 0/1 residuals that are smoothed
_BANDWIDTH = 0.3  # of the kernel that smooths them; an input spans 2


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
    """Check that a test is possible, and run the one that suits the method and the runs.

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
    if reason := _obstacle(data, df_resid, method):
        return impossible(name, reason, alpha)
    if not np.isfinite(surface.mean(data.x)).all():
        return TestResult(name, np.inf, 0.0, np.nan, alpha, note="the curve is not finite")

    if method != "calibrated":
        # Each of the classical tests needs the fit that has its own weights.
        weighting, variance = ("equal", 1) if method == "f" else ("sample_variance", data.variance)
        if not np.all(variance):
            return impossible(name, "a point has no sample variance; use 'calibrated'", alpha)
        if not new_data and model.weighting != weighting:
            surface = surface.refit(data.x, data.mean, data.n / variance)
        return _classical(method, surface, data, df_resid, alpha)
    with one_thread():
        if not data.variance.any():
            return _single_outcomes(surface, data, new_data, df_resid, alpha)
        if _is_non_normal(data):
            return _non_normal(surface, data, new_data, alpha)
        if not new_data and data.table is not None:
            return _under_common_numbers(surface, data, data.table, alpha)
        return _independent(surface, data, new_data, alpha)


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
    method: str, surface: Regression, data: Data, df_resid: int, alpha: float
) -> TestResult:
    """Run the classical F test, the weighted F test of the 2009 paper, or Rao's test (1959).

    All rest on Q, the sum over the points of n residual² / variance. The classical test pools the
    sample variances (the "pure error"), and the others take each point's own.
    """
    name = _NAMES[method]
    within = data.df.sum()
    variance = data.df @ data.variance / within if method == "f" else data.variance
    residual = data.mean - surface.mean(data.x)
    mean_square = data.n @ (residual**2 / variance) / df_resid
    if method != "rao":
        return f_test(name, mean_square, (df_resid, within), alpha)
    runs = data.n[0]
    if np.ptp(data.n) or runs <= df_resid:
        reason = f"it needs equal replications at all points, and more than {df_resid} at each"
        return impossible(name, reason, alpha)
    rest = runs - df_resid
    return f_test(name, mean_square * rest / (runs - 1), (df_resid, rest), alpha)


def _span(surface: Regression, data: Data, sqrt_weights: np.ndarray, new_data: bool) -> np.ndarray:
    """Return an orthonormal basis of the weighted residuals that a change of parameters removes.

    This is the column space of the weighted Jacobian. For new runs, the uncertainty of the
    estimates enters as one further row for each parameter: a pseudo-observation with residual 0.
    """
    slopes = surface.jacobian(data.x) * sqrt_weights[:, None]
    if new_data:
        slopes = slopes @ np.nan_to_num(surface.cov_factor)
        slopes = np.vstack([slopes, np.eye(slopes.shape[1])])
    return decompose(slopes)[0]


def _unexplained(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Project each row onto the orthogonal complement of `basis`, as fitting again would."""
    return rows - rows @ basis @ basis.T


def _independent(surface: Regression, data: Data, new_data: bool, alpha: float) -> TestResult:
    """Test the weighted residuals by Monte Carlo, drawing the variances from their posterior."""
    noise = variance_model(data)
    sqrt_weights = np.sqrt(data.n / noise.variance)
    basis = _span(surface, data, sqrt_weights, new_data)
    padding = 0, len(basis) - len(data.x)  # for the pseudo-observations
    df_resid = len(basis) - basis.shape[1]
    # As in a t likelihood, large residuals are damped, since a variance may be underestimated.
    tail = _TAIL_FACTOR * np.pad(np.maximum(data.df, 2), padding, mode="mean")

    def misfit(rows: np.ndarray) -> np.ndarray:
        squares = _unexplained(rows, basis) ** 2
        return np.log1p(squares / tail) @ tail / df_resid

    residual = data.mean - surface.mean(data.x)
    statistic = float(misfit(np.pad(residual * sqrt_weights, padding)))
    rng = np.random.default_rng(0)
    draws = int(np.clip(_MOST_NUMBERS // len(data.x), _FEWEST_DRAWS, _MOST_DRAWS))
    spread = np.sqrt(noise.draw(draws, rng) / noise.variance)
    spread = np.pad(spread, ((0, 0), padding), constant_values=1)
    null = misfit(rng.normal(0, spread))
    return monte_carlo_test(_CALIBRATED, statistic, null, (df_resid,), alpha)


def _under_common_numbers(
    surface: Regression, data: Data, table: np.ndarray, alpha: float
) -> TestResult:
    """Test lack of fit under common random numbers.

    The residuals of one replication at all points form a vector, and these vectors are independent.
    Hotelling's test is used if there are enough of them, and a rotation test otherwise.
    """
    residuals = table.T - surface.mean(data.x)
    runs, points = residuals.shape
    # The weights depend only on sums of squares, so rotating the replications leaves them the same.
    squares = (residuals**2).mean(axis=0)
    bases = trend_bases(data.region.features(data.x))
    variance = VarianceModel(bases, squares, np.full(points, runs)).variance
    sqrt_weights = np.sqrt(data.n / variance)
    basis = _span(surface, data, sqrt_weights, new_data=False)
    df_resid = points - basis.shape[1]
    rows = _unexplained(residuals * sqrt_weights, basis)
    if np.abs(rows).max() < _NIL:  # the model fits every replication exactly
        return TestResult(_CALIBRATED, 0.0, 1.0, np.nan, alpha, (df_resid,))

    mean = rows.mean(axis=0)
    _, strength, axes = np.linalg.svd(rows - mean, full_matrices=False)
    can_invert = runs > 2 * df_resid + 1 and strength[df_resid - 1] > _NIL * strength[0]
    if can_invert:  # Hotelling's test (1931)
        scores = axes[:df_resid] @ mean / strength[:df_resid]
        distance = runs * scores @ scores
        rest = runs - df_resid
        return f_test(_CALIBRATED, distance * rest / df_resid, (df_resid, rest), alpha)

    # Rotation test (Langsrud, 2005). Under the null hypothesis, rotating the replications leaves
    # their distribution unchanged, so the mean's fraction of the total sum of squares is
    # distributed like that of a random direction.
    energy = np.linalg.svd(rows, compute_uv=False) ** 2
    rng = np.random.default_rng(0)
    turns = rng.chisquare(1, (_ROTATIONS, len(energy)))
    beyond = rng.gamma((runs - len(energy)) / 2, 2, _ROTATIONS)
    null = turns @ energy / (turns.sum(axis=1) + beyond) / energy.sum()
    statistic = runs * mean @ mean / energy.sum()
    return monte_carlo_test(_CALIBRATED, statistic, null, (df_resid,), alpha)


def _is_non_normal(data: Data) -> bool:
    """Whether the runs are skewed, or reach a bound as counts and proportions do."""
    if not data.is_complete or data.table is not None:
        return False
    on_bound = Support.of(data.groups).distance_to_bound(data.groups.y) == 0
    return is_skewed(data) or bool(data.variance[data.groups.point[on_bound]].any())


def _non_normal(surface: Regression, data: Data, new_data: bool, alpha: float) -> TestResult:
    """Run an F test whose weights come from a smooth model of the variance.

    The sample variances of skewed runs, counts and proportions rise and fall with their means, so a
    point must not be weighted by its own.
    """
    likelihood = QuasiLikelihood.unit(data, Support.of(data.groups))
    points = len(data.x)
    fitted = surface.mean(data.x)
    residual = data.mean - fitted
    for _ in range(_REWEIGHTINGS):
        centre = likelihood.off_bounds(fitted)
        noise = fit_noise(likelihood, data, centre, trend_only=True)
        sqrt_weights = 1 / np.sqrt(noise.variance(centre))
        basis = _span(surface, data, sqrt_weights, new_data)
        scaled = _unexplained(np.pad(residual * sqrt_weights, (0, len(basis) - points)), basis)
        fitted = data.mean - scaled[:points] / sqrt_weights
    df_resid = len(basis) - basis.shape[1]
    within = data.df.sum()
    pure_error = data.df @ (data.variance / data.n * sqrt_weights**2) / within
    return f_test(_CALIBRATED, scaled @ scaled / df_resid / pure_error, (df_resid, within), alpha)


def _single_outcomes(
    surface: Regression, data: Data, new_data: bool, df_resid: int, alpha: float
) -> TestResult:
    """Test lack of fit with one 0/1 run at each point.

    The statistic is a kernel-smoothed sum of squared residuals (le Cessie and van Houwelingen,
    1991). Its null distribution is a parametric bootstrap from the fitted probabilities.
    """
    few = data.at_most(_SMOOTHED_POINTS)
    features = few.region.as_spaced().features(few.x)
    points, columns = features.shape
    squares = scipy.spatial.distance.cdist(features, features, "sqeuclidean")
    near = np.exp(-squares / (2 * _BANDWIDTH**2 * columns))
    slopes = surface.jacobian(few.x)
    basis = decompose(slopes)[0]

    def misfit(residuals: np.ndarray) -> np.ndarray:
        left = residuals if new_data else _unexplained(residuals, basis)
        return (left @ near * left).sum(axis=-1) / points

    fitted = surface.mean(few.x)
    statistic = float(misfit(few.mean - fitted))
    rng = np.random.default_rng(0)
    probabilities = np.clip(fitted, 1 / points, 1 - 1 / points)
    draws = (rng.random((_MOST_DRAWS, points)) < probabilities) - probabilities
    if new_data:  # add the error of the estimates
        scores = rng.normal(size=(_MOST_DRAWS, surface.cov_factor.shape[1]))
        draws += scores @ (slopes @ surface.cov_factor).T
    return monte_carlo_test(_CALIBRATED, statistic, misfit(draws), (df_resid,), alpha)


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
