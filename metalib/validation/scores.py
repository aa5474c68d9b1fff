"""How well a metamodel predicts: RMSE, R², Hamad's score, coverage and cross-validation."""

from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from metalib.core import Data, Experiment, Metamodel, beside, data_for, one_thread
from metalib.errors import DataError, FitError, MetalibError, check_probability
from metalib.families import Regression
from metalib.jupyter import PLAIN
from metalib.noise import run_variances

_PERCENT = 100
_ROUNDING = 1e-12  # a ratio on the edge of the band is within it
_FEWEST_FOR_ENDS = 5  # points on a single input; with fewer, the ends get no special treatment


@dataclass(frozen=True, repr=False)
class Accuracy:
    """Measures of how close predictions are to observed responses, as `accuracy` returns them.

    Attributes:
        rmse: The root mean square error.
        r2: R², which is 1 - (mean squared error) / (variance of the responses).
        adjusted_r2: R² adjusted for the number of parameters, or NaN if that was not given.
        mas: The metamodel acceptability score: the percentage of predictions whose ratio to the
            response lies within the band. Responses of zero are left out.
        mas_low: The lower end of the Clopper-Pearson confidence interval for `mas`.
        mas_high: The upper end of that interval.
        points: The number of predictions.
        zeros: The number of responses of zero, which `mas` leaves out.

    Example:
        >>> import metalib as ml
        >>> ml.validation.accuracy([0, 10, 20], [1, 11, 21]).zeros
        1
    """

    rmse: float
    r2: float
    adjusted_r2: float
    mas: float
    mas_low: float
    mas_high: float
    points: int
    zeros: int

    def __repr__(self) -> str:
        return f"Accuracy({', '.join(f'{name}={v:.5g}' for name, v in asdict(self).items())})"

    def _repr_html_(self) -> str:
        return pd.DataFrame([asdict(self)]).to_html(
            classes=PLAIN, index=False, float_format="{:.4g}".format
        )


def accuracy(
    actual: ArrayLike,
    predicted: ArrayLike,
    *,
    band: tuple[float, float] = (0.8, 1.2),
    shift: float = 0.0,
    parameters: int | None = None,
    level: float = 0.95,
) -> Accuracy:
    """Score predictions, by RMSE, R² and Hamad's metamodel acceptability score (MAS).

    Args:
        actual: The observed responses.
        predicted: The prediction of each response.
        band: The lowest and the highest acceptable ratio of prediction to response. MAS is the
            percentage of predictions within this band.
        shift: A constant that is added to responses and predictions before their ratios are taken,
            to make every response positive. Without it, MAS leaves out responses of zero.
        parameters: The number of the model's parameters, for the adjusted R².
        level: The confidence level of the interval for MAS.

    Returns:
        The scores.

    Raises:
        DataError: The lengths differ, or a value is not finite.

    Example:
        >>> import metalib as ml
        >>> scores = ml.validation.accuracy([10, 20, 30, 40], [13, 21, 29, 41])
        >>> scores.mas, round(scores.rmse, 2)
        (75.0, 1.73)
    """
    check_probability("level", level)
    y = np.asarray(actual, float).ravel()
    fitted = np.asarray(predicted, float).ravel()
    points = len(y)
    if points != len(fitted) or not points:
        raise DataError(f"there are {points} responses and {len(fitted)} predictions")
    bad = ~np.isfinite(y + fitted)
    if bad.any():
        i = bad.argmax()
        raise DataError(f"point {i}: the response is {y[i]} and the prediction {fitted[i]}")
    if np.shape(band) != (2,) or not band[0] <= 1 <= band[1]:
        raise MetalibError(f"band must be two ratios around 1, such as (0.8, 1.2), not {band!r}")
    if shift and not y.min() + shift > 0:
        raise MetalibError(f"a shift of {shift} does not lift the response {y.min()} above zero")

    mse = float(np.mean((fitted - y) ** 2))
    r2 = 1 - mse / y.var() if np.ptp(y) else np.nan
    df_resid = points - parameters if parameters else 0
    adjusted = 1 - (1 - r2) * (points - 1) / df_resid if df_resid > 0 else np.nan

    usable = y + shift != 0
    ratios = (fitted[usable] + shift) / (y[usable] + shift)
    within = (ratios >= band[0] - _ROUNDING) & (ratios <= band[1] + _ROUNDING)
    good, judged = int(within.sum()), len(ratios)
    low, high = scipy.stats.binomtest(good, judged).proportion_ci(level) if judged else (0, 1)
    return Accuracy(
        rmse=mse**0.5,
        r2=float(r2),
        adjusted_r2=float(adjusted),
        mas=_PERCENT * good / judged if judged else np.nan,
        mas_low=_PERCENT * low,
        mas_high=_PERCENT * high,
        points=points,
        zeros=points - judged,
    )


def dmcmr(first: ArrayLike, second: ArrayLike) -> np.ndarray:
    """Compute the difference of two values as a percentage of their mean absolute value.

    This is 200 (first - second) / (abs(first) + abs(second)), or 0 if both are 0.

    Args:
        first: A number or an array.
        second: The number or array to subtract from `first`.

    Returns:
        A percentage from -200 to 200, or an array of them.

    Example:
        >>> import metalib as ml
        >>> float(ml.validation.dmcmr(110, 90))
        20.0
    """
    a, b = np.asarray(first, float), np.asarray(second, float)
    size = np.abs(a) + np.abs(b)
    return 2 * _PERCENT * (a - b) / np.where(size == 0, 1, size)


def coverage(intervals: pd.DataFrame, runs: ArrayLike) -> pd.Series:
    """Compute the percentages of runs that fall below, inside and above their intervals.

    Args:
        intervals: A table with one row for each point and the columns `low` and `high`, as
            `Metamodel.interval` returns.
        runs: The responses, with one row for each point and one column for each run.

    Returns:
        The percentages `below`, `inside` and `above`.

    Raises:
        DataError: There is not a row of finite runs for each interval.

    Example:
        >>> import pandas as pd
        >>> import metalib as ml
        >>> intervals = pd.DataFrame({"low": [0, 10], "high": [2, 12]})
        >>> ml.validation.coverage(intervals, [[1, 3], [11, 12]]).to_dict()
        {'below': 0.0, 'inside': 75.0, 'above': 25.0}
    """
    y = np.asarray(runs, float)
    if y.shape[:1] != (len(intervals),) or not np.isfinite(y).all():
        raise DataError(f"{len(intervals)} intervals need as many rows of finite runs: {y.shape}")
    below = _PERCENT * np.mean(intervals["low"].to_numpy() > y.T)
    above = _PERCENT * np.mean(intervals["high"].to_numpy() < y.T)
    return pd.Series({"below": below, "inside": _PERCENT - below - above, "above": above})


def cross_validate(model: Metamodel, experiment: Experiment) -> pd.DataFrame:
    """Predict the mean at each design point from a fit that leaves the point out.

    Curves leave out a twentieth of the points at a time, and networks a fifth. Kriging keeps the
    hyperparameters that were estimated from all the points.

    Args:
        model: A fitted metamodel.
        experiment: The runs that the model was fitted to.

    Returns:
        A table with one row for each point: its inputs, its observed `mean`, the `predicted` mean,
        and the `error`, which is `predicted - mean`.

    Raises:
        MetalibError: The runs have other inputs than the model.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> ml.validation.cross_validate(model, runs)["error"].round(1).tolist()
        [2.2, -0.8, 0.1, 0.2, -0.1, 0.1]
    """
    data = data_for(model, experiment)
    predicted = _cv_predict(model, data)
    return beside(
        data.groups.points, mean=data.mean, predicted=predicted, error=predicted - data.mean
    )


def _cv_predict(model: Metamodel, data: Data) -> np.ndarray:
    with one_thread():
        return model.coded.surface.cv_predict(data.x, data.mean, model.coded.weights(data))


def cv_predict_within(model: Metamodel, data: Data) -> np.ndarray:
    """Return cross-validated predictions that do not penalise extrapolation.

    With a single input, leaving out an end point forces the fit to extrapolate. The error there is
    therefore the geometric mean of the cross-validated and the ordinary residual. For a linear
    regression that is e / sqrt(1 - h), where h is the leverage.
    """
    surface = model.coded.surface
    errors = _cv_predict(model, data) - data.mean
    # The hyperparameters were estimated from all the points, so the errors are too small. The
    # factor of Akaike's final prediction error (FPE) corrects that.
    size = len(data.x)
    fitted_on_all = min(surface.n_hyperparameters, size / 2)
    predicted = data.mean + errors * np.sqrt((size + fitted_on_all) / (size - fitted_on_all))
    if data.region.is_one_line and size >= _FEWEST_FOR_ENDS:
        ends = [data.x.argmin(), data.x.argmax()]
        y = data.mean[ends]
        far = predicted[ends] - y
        near = surface.mean(data.x[ends]) - y
        predicted[ends] = y + np.sign(near) * np.sqrt(np.abs(far * near))
    return predicted


def _regression(model: Metamodel, what: str) -> Regression:
    if not isinstance(model.coded.surface, Regression):
        raise FitError(f"{what} is for polynomials and curves; for {model.name} use cross_validate")
    return model.coded.surface


def error_sums(model: Metamodel, experiment: Experiment) -> pd.Series:
    """Compute the residual and the prediction sums of squares over all runs.

    Each squared error is divided by the model's variance of a run at that point, unless the model
    was fitted with `weighting="equal"`.

    Args:
        model: A fitted polynomial or curve.
        experiment: The runs that the model was fitted to.

    Returns:
        `SSE`, the residual sum of squares; `MSE`, which is SSE over its degrees of freedom;
        `PRESS`, the prediction sum of squares; and `SSE/PRESS`. For PRESS, replication j is left
        out at all points together and predicted from the rest, for each j in turn.

    Raises:
        FitError: The model is not a polynomial or a curve.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> ml.validation.error_sums(model, runs).round(1).to_dict()
        {'SSE': 46.8, 'MSE': 0.8, 'PRESS': 52.5, 'SSE/PRESS': 0.9}
    """
    data = data_for(model, experiment)
    surface = _regression(model, "PRESS")
    groups = data.groups
    groups.need_runs("PRESS")
    weights = np.ones(len(data.x))
    if model.weighting != "equal":
        weights = 1 / model.coded.std(data.x) ** 2
    residuals = groups.y - surface.mean(data.x)[groups.point]
    sse = weights[groups.point] @ residuals**2
    press = _press(surface, data, weights)
    df_resid = len(groups.y) - len(surface.theta)
    mse = sse / df_resid if df_resid else np.nan
    ratio = sse / press if press else np.nan
    return pd.Series({"SSE": sse, "MSE": mse, "PRESS": press, "SSE/PRESS": ratio})


def _press(surface: Regression, data: Data, weights: np.ndarray) -> float:
    """The weighted sum of squared errors of each replication, predicted from the others."""
    groups = data.groups
    numbers = groups.replications()
    if not numbers.any():
        return np.nan
    press = 0.0
    for number in np.unique(numbers):
        is_out = numbers == number
        point = groups.point[is_out]
        y = groups.y[is_out]
        n = data.n.copy()
        total = n * data.mean
        n[point] -= 1
        total[point] -= y
        left = n > 0
        without = surface.refit(data.x[left], total[left] / n[left], (n * weights)[left])
        press += weights[point] @ (y - without.mean(data.x[point])) ** 2
    return press


@dataclass(frozen=True, eq=False)
class DoubleCrossValidation:
    """The result of `double_cross_validation`: two fits, each to half of the replications.

    Attributes:
        parameters: The estimates from "subset 1", "subset 2" and "all" the runs. Their "relative
            difference" is abs(subset 1 - subset 2) / abs(all).
        scores: For each fit, R² for the points' means in the half that it was fitted to ("R2
            build") and in the other half ("R2 validate"). The "explained" rows are the explained
            sum of squares over the total, which can exceed 1.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> both = ml.validation.double_cross_validation(model, runs)
        >>> round(both.mean_relative_difference, 1)
        0.2
    """

    parameters: pd.DataFrame
    scores: pd.DataFrame

    @property
    def mean_relative_difference(self) -> float:
        """The "relative difference" between the two fits, averaged over the parameters."""
        return float(self.parameters["relative difference"].mean())

    def _repr_html_(self) -> str:
        table = pd.concat([self.parameters, self.scores])
        return table.to_html(classes=PLAIN, float_format="{:.5g}".format, na_rep="")


def double_cross_validation(
    model: Metamodel, experiment: Experiment, seed: int | None = None
) -> DoubleCrossValidation:
    """Fit the model to each half of the replications, and validate it on the other half.

    Args:
        model: A fitted polynomial or curve.
        experiment: The runs that the model was fitted to.
        seed: The seed for a random split. By default, the earlier runs at each point form one half
            and the later runs the other.

    Returns:
        The parameter estimates and the R² of both fits.

    Raises:
        FitError: The model is not a polynomial or a curve, or a point has a single run.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> both = ml.validation.double_cross_validation(model, runs)
        >>> both.scores.loc["R2 validate"].round(2).to_dict()
        {'subset 1': 0.97, 'subset 2': 0.99}
    """
    surface = _regression(model, "double cross-validation")
    data = data_for(model, experiment)
    data.groups.need_runs("double cross-validation")
    if data.n.min() < 2:
        raise FitError("double cross-validation needs two or more runs at every point")
    numbers = data.groups.replications()
    if seed is not None:
        shuffled = np.random.default_rng(seed).permutation(numbers.max() + 1)
        numbers = shuffled[numbers]
    places = pd.Series(numbers).groupby(data.groups.point).rank(pct=True)
    is_early = places.to_numpy() <= 1 / 2
    first, second = data.of_runs(is_early), data.of_runs(~is_early)

    parameters = {}
    scores = {}
    for name, own, other in (("subset 1", first, second), ("subset 2", second, first)):
        variances = run_variances(own, model.weighting)
        weights = own.n / (1 if variances is None else variances)
        fit = surface.refit(own.x, own.mean, weights)
        fitted = fit.mean(own.x)
        parameters[name] = fit.reported()[1]
        scores[name] = _scores("build", own.mean, fitted) | _scores("validate", other.mean, fitted)
    names, parameters["all"], _ = surface.reported()
    table = pd.DataFrame(parameters, names)
    difference = table["subset 1"] - table["subset 2"]
    table["relative difference"] = (difference / table["all"]).abs()
    return DoubleCrossValidation(table, pd.DataFrame(scores).sort_index())


def _scores(use: str, y: np.ndarray, fitted: np.ndarray) -> dict[str, float]:
    residual = np.mean((y - fitted) ** 2)
    explained = np.mean((fitted - y.mean()) ** 2)
    return {f"R2 {use}": 1 - residual / y.var(), f"explained {use}": explained / y.var()}
