"""Estimating the warm-up period: Welch's plot (1983), and MSER-5 (White, 1997)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from metalib.errors import DataError, check_whole, warn

_BATCH = 5  # observations; the 5 of MSER-5
_SHORTEST = 20  # observations of a run
_WINDOWS = 20  # the default window is the run's length divided by this


@dataclass(frozen=True, eq=False)
class Warmup:
    """The result of `warmup`.

    Attributes:
        average: The mean over the replications of each observation.
        moving_average: Welch's moving average of `average`.
        cut: The number of observations that MSER-5 would drop.

    Example:
        >>> import metalib as ml
        >>> ml.warmup([0, 2, 4, 6, 8] + [9, 11] * 50).cut
        5
    """

    average: np.ndarray
    moving_average: np.ndarray
    cut: int

    def __repr__(self) -> str:
        return f"Warmup(drop the first {self.cut} of {len(self.average)} observations)"


def warmup(series: ArrayLike, window: int | None = None) -> Warmup:
    """Estimate the warm-up period: how many observations to drop from the start of a run.

    The rule is MSER-5. It averages the observations in batches of five, and drops the leading
    batches, up to half of them, that minimise the standard error of the mean of the rest.

    Args:
        series: One run's observations in order, or several runs' as (replications, observations).
        window: The number of observations on each side in Welch's moving average. By default a
            twentieth of the run.

    Returns:
        The curves for `plots.welch`, and a cut. There is a warning if the run never settles.

    Raises:
        DataError: The runs differ in length, or have fewer than 20 finite observations.

    Example:
        >>> import metalib as ml
        >>> ml.warmup([0, 2, 4, 6, 8] + [9, 11] * 50)
        Warmup(drop the first 5 of 105 observations)
    """
    try:
        runs = np.atleast_2d(np.asarray(series, float))
    except (ValueError, TypeError) as error:
        raise DataError("warmup needs runs of numbers, all of the same length") from error
    if runs.ndim != 2 or runs.shape[1] < _SHORTEST or not np.isfinite(runs).all():
        raise DataError(f"warmup needs {_SHORTEST} or more finite observations a run: {runs.shape}")
    average = runs.mean(axis=0)
    size = len(average)
    window = size // _WINDOWS if window is None else check_whole("window", window, 0)
    if window > size // 2:
        raise DataError(f"a window of {window} is more than half of the {size} observations")
    centre = np.arange(size - window)
    reach = np.minimum(centre, window)
    total = np.r_[0, average.cumsum()]
    moving = (total[centre + reach + 1] - total[centre - reach]) / (2 * reach + 1)
    return Warmup(average, moving, _mser5(average))


def _mser5(series: np.ndarray) -> int:
    """The truncation point, in the first half, that minimises the batch means' standard error."""
    whole = len(series) // _BATCH * _BATCH
    batches = series[:whole].reshape(-1, _BATCH).mean(axis=1)
    kept = pd.Series(batches[::-1]).expanding()
    error = (kept.var(ddof=0) / kept.count()).to_numpy()[::-1]
    half = len(batches) // 2
    best = int(error[: half + 1].argmin())
    if best == half:
        warn("MSER-5 would drop half of the run or more: the run is too short, or never settles")
    return _BATCH * best
