"""Input warping (Sampson and Guttorp, 1992): a length scale that may vary along its input.

The inverse length scale is constant within each of `SLICES` slices of an input's range, and a
point's warped position is its integral. See section 3 of docs/methods.md.
"""

from functools import cache

import numpy as np

from metalib.core import Region

SLICES = 128
_HEIGHT = 0.5  # a coefficient of 1 changes the log length scale by this much
_WIDTH = 1.2  # twice a basis function's variance, with their spacing as the unit
_WITH_SEVERAL_INPUTS = 3  # basis functions: at each input's ends and middle
_FEWEST, _MOST = 5, 16  # basis functions for a single input: two for every three points


def positions(region: Region, x: np.ndarray) -> np.ndarray:
    """Scale numeric features to [0, 1], and put any two categories a distance of 1 apart."""
    features = region.features(x)
    return np.where(region.numeric[region.feature_inputs], (features + 1) / 2, features * 0.5**0.5)


def slice_starts(inverse_lengths: np.ndarray) -> np.ndarray:
    """The warped position at which each slice begins, times `SLICES`."""
    return inverse_lengths.cumsum(axis=-1) - inverse_lengths


def warp(position: np.ndarray, inverse_lengths: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the warped positions, with the shape (..., points, features).

    Outside the range, the first and the last slice are extended linearly.
    """
    place = position * SLICES
    own = place.clip(0, SLICES - 1).astype(int)
    feature = np.arange(position.shape[1])
    return (starts[..., feature, own] + (place - own) * inverse_lengths[..., feature, own]) / SLICES


def slice_weights(position: np.ndarray) -> np.ndarray:
    """The derivatives of `warp` by the inverse length scales, as (features, points, slices)."""
    into_slice = position.T[..., None] * SLICES - np.arange(SLICES)
    least = np.append(-np.inf, np.zeros(SLICES - 1))
    most = np.append(np.ones(SLICES - 1), np.inf)
    return into_slice.clip(least, most) / SLICES


@cache
def basis(count: int) -> np.ndarray:
    """Return overlapping Gaussian basis functions, with the shape (count, slices)."""
    offsets = np.linspace(0, count - 1, SLICES) - np.arange(count)[:, None]
    return np.exp(-(offsets**2) / _WIDTH) * _HEIGHT


def basis_size(points: int, inputs: int) -> int:
    if inputs > 1:
        return _WITH_SEVERAL_INPUTS
    return min(max(2 * points // 3, _FEWEST), _MOST)


def inverse_lengths_of(region: Region, hyperparameters: np.ndarray) -> np.ndarray:
    """Return the inverse length scales, with the shape (features, slices).

    `hyperparameters` holds each input's log length scale, and then any warping coefficients.
    """
    inputs = len(region.inputs)
    log_lengths = hyperparameters[:inputs]
    coefficients = hyperparameters[inputs:].reshape(inputs, -1)
    variation = coefficients @ basis(coefficients.shape[1]) * region.numeric[:, None]
    return np.exp(variation - log_lengths[:, None])[region.feature_inputs]
