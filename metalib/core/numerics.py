"""Numerical helpers that the whole engine shares."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy

HUGE = 1e150  # its square is still finite
TINY = 1e-150  # replaces 0 in a divisor; its square does not underflow
LAST_DIGITS = 1e-12  # the relative error that arithmetic may have left in a value

_CHUNK = 2000  # points predicted at a time, which bounds the memory
_RANK = 1e-13  # singular values below this fraction of the largest count as 0
_JITTERS = 10.0 ** np.arange(-7, 4)  # fractions of the largest variance, tried in turn


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """A context that limits BLAS to one thread, and in which NumPy does not warn of overflow.

    One thread is faster for small matrices, and makes results independent of the number of cores.
    """
    with _thread_pools().limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
        yield


def tails(level: float) -> np.ndarray:
    """The probabilities below the two ends of a central interval, as a column."""
    return np.array([[1 - level], [1 + level]]) / 2


def finite(predictions: np.ndarray) -> np.ndarray:
    """Replace NaN and infinities by ±HUGE, so that an undefined prediction fails any tolerance."""
    return np.clip(np.nan_to_num(predictions, nan=np.inf), -HUGE, HUGE)


def rounding_variance(values: np.ndarray) -> float:
    """The square of the floating-point error in these values, as a floor for a variance."""
    rounding = LAST_DIGITS * np.abs(values).max() or LAST_DIGITS
    return float(rounding) ** 2


def mean_and_error(values: np.ndarray) -> tuple[float, float]:
    """The mean, and its standard error."""
    return float(values.mean()), float(values.std() / np.sqrt(len(values)))


def chunked(
    function: Callable[[np.ndarray], np.ndarray], x: np.ndarray, size: int = _CHUNK
) -> np.ndarray:
    parts = [function(x[start : start + size]) for start in range(0, len(x), size)]
    return np.concatenate(parts) if parts else np.empty(0)


def evenly(size: int, most: int) -> np.ndarray:
    """At most `most` of `size` row numbers: the first, the last, and a fixed random sample."""
    if size <= most:
        return np.arange(size)
    inner = np.random.default_rng(0).choice(np.arange(1, size - 1), most - 2, replace=False)
    return np.r_[0, np.sort(inner), size - 1]


def decompose(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis U of the columns' span, and R such that the pseudo-inverse is R U'."""
    size = np.abs(matrix).max(axis=0)
    size[size == 0] = 1
    left, singular, right = np.linalg.svd(matrix / size, full_matrices=False)
    keep = singular > _RANK * singular[0]
    inverse = right[keep].T / singular[keep] / size[:, None]
    return left[:, keep], inverse


def cholesky(covariance: np.ndarray, jitters: Iterable[float] | None = None) -> np.ndarray:
    """The lower Cholesky factor, after adding the first of `jitters` that makes it exist."""
    if jitters is None:
        jitters = _JITTERS * (np.abs(covariance.diagonal()).max() or TINY**2)
    for jitter in jitters:
        lifted = covariance.copy()
        lifted.flat[:: len(lifted) + 1] += jitter
        factor, failed = scipy.linalg.lapack.dpotrf(lifted.T, lower=True, overwrite_a=True)
        if not failed:
            break
    return factor
