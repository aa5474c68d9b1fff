"""Measures of accuracy: RMSE, R², Hamad's acceptability score, and coverage."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from metalib.errors import DataError, MetalibError, check_probability
from metalib.jupyter import PLAIN

_PERCENT = 100
_ROUNDING = 1e-12  # a ratio on the edge of the band is within it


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
    actual: Any,
    predicted: Any,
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
    y, fitted = _paired(actual, predicted)
    if np.shape(band) != (2,) or not band[0] <= 1 <= band[1]:
        raise MetalibError(f"band must be two ratios around 1, such as (0.8, 1.2), not {band!r}")
    if shift and not y.min() + shift > 0:
        raise MetalibError(f"a shift of {shift} does not lift the response {y.min()} above zero")
    mse = float(np.mean((fitted - y) ** 2))
    r2 = 1 - mse / y.var() if np.ptp(y) else np.nan
    df_resid = len(y) - parameters if parameters else 0
    adjusted = 1 - (1 - r2) * (len(y) - 1) / df_resid if df_resid > 0 else np.nan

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
        points=len(y),
        zeros=len(y) - judged,
    )


def _paired(actual: Any, predicted: Any) -> tuple[np.ndarray, np.ndarray]:
    y = np.asarray(actual, float).ravel()
    fitted = np.asarray(predicted, float).ravel()
    if len(y) != len(fitted) or not len(y):
        raise DataError(f"there are {len(y)} responses and {len(fitted)} predictions")
    bad = ~np.isfinite(y + fitted)
    if bad.any():
        i = bad.argmax()
        raise DataError(f"point {i}: the response is {y[i]} and the prediction {fitted[i]}")
    return y, fitted


def dmcmr(first: Any, second: Any) -> Any:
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


def coverage(intervals: pd.DataFrame, runs: Any) -> pd.Series:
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
