"""How near predictions come to responses: RMSE, R², Hamad's acceptability score, coverage."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from metalib.errors import DataError, MetalibError, check_share
from metalib.jupyter import PLAIN


@dataclass(frozen=True, repr=False)
class Accuracy:
    """MAS and its Clopper-Pearson interval are in percent, of the responses that are not zero."""

    rmse: float
    r2: float
    adjusted_r2: float
    mas: float
    mas_low: float
    mas_high: float
    points: int
    zeros: int  # responses of zero, which MAS left out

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
    """Score predictions. MAS is the share whose ratio to the response lies within `band`.

    A response of zero has no ratio. Such points are left out of MAS and counted, unless `shift`
    is added to both sides to make every response positive. Adjusted R² needs `parameters`.
    """
    check_share("level", level)
    y, fitted = np.asarray(actual, float).ravel(), np.asarray(predicted, float).ravel()
    if len(y) != len(fitted) or not len(y):
        raise DataError(f"there are {len(y)} responses and {len(fitted)} predictions")
    for i in np.flatnonzero(~np.isfinite(y + fitted)):
        raise DataError(f"point {i}: the response is {y[i]} and the prediction {fitted[i]}")
    if np.shape(band) != (2,) or not band[0] <= 1 <= band[1]:
        raise MetalibError(f"band holds two ratios around 1, such as (0.8, 1.2), not {band!r}")
    if shift and not y.min() + shift > 0:
        raise MetalibError(f"a shift of {shift} does not lift the response {y.min()} above zero")
    mse, usable = float(np.mean((fitted - y) ** 2)), y + shift != 0
    r2 = 1 - mse / y.var() if np.ptp(y) else np.nan
    spare = len(y) - parameters if parameters else 0
    adjusted = 1 - (1 - r2) * (len(y) - 1) / spare if spare > 0 else np.nan
    ratio = (fitted[usable] + shift) / (y[usable] + shift)
    good, n = int(((ratio >= band[0] - 1e-12) & (ratio <= band[1] + 1e-12)).sum()), len(ratio)
    low = special.betaincinv(good, n - good + 1, (1 - level) / 2) if good else 0
    high = special.betaincinv(good + 1, n - good, (1 + level) / 2) if good < n else 1
    mas = 100 * good / n if n else np.nan
    ends = float(100 * low), float(100 * high)
    return Accuracy(mse**0.5, float(r2), float(adjusted), mas, *ends, len(y), len(y) - n)


def dmcmr(first: Any, second: Any) -> Any:
    """The difference of two values, in percent of the mean of their sizes."""
    a, b = np.asarray(first, float), np.asarray(second, float)
    size = np.abs(a) + np.abs(b)
    return 200 * (a - b) / np.where(size == 0, 1, size)


def coverage(intervals: pd.DataFrame, runs: Any) -> pd.Series:
    """The percentages of runs below, inside and above intervals. `runs` is (points, runs)."""
    y = np.asarray(runs, float)
    if y.shape[:1] != (len(intervals),) or not np.isfinite(y).all():
        raise DataError(f"{len(intervals)} intervals need as many rows of finite runs: {y.shape}")
    low, high = intervals["low"].to_numpy(), intervals["high"].to_numpy()
    below, above = 100 * np.mean(low > y.T), 100 * np.mean(high < y.T)
    return pd.Series({"below": below, "inside": 100 - below - above, "above": above})
