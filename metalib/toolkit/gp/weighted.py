"""Continuous distributions built from weighted samples. See section 10 of docs/methods.md."""

import numpy as np

from metalib.core import TINY, Support

# The number of Newton steps, and the largest change in log weight for each standard deviation.
_TILTING_STEPS, _MOST_TILT = 3, 3.0
_FURTHEST_SCORE = 30  # keeps the tilted weights finite
# A tail holds this many effective runs, but at most this probability.
_TAIL_RUNS, _LONGEST_TAIL = 2, 0.2
_TAIL_REACH = 3  # a tail extends at most this many times as far as the sample's largest excess


class WeightedSamples:
    """One distribution for each row of `values`, with the given mean and within the support."""

    def __init__(
        self, values: np.ndarray, weights: np.ndarray, mean: np.ndarray, support: Support
    ) -> None:
        # Replace values of zero weight, so that they count neither as neighbours nor as extremes.
        rows = np.arange(len(values))[:, None]
        values = np.where(weights > 0, values, values[rows, weights.argmax(axis=1, keepdims=True)])
        order = values.argsort(axis=1)
        values, weights = values[rows, order], weights[rows, order]
        self._weights = tilted(values - mean[:, None], weights)
        self._values = _centred(values, self._weights, mean[:, None], support)
        self._support = support

    def quantiles(self, rows: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Return the quantile of distribution `rows[i]` at `probabilities[i]`, for each i."""
        tail = np.minimum(_TAIL_RUNS * (self._weights**2).sum(axis=1), _LONGEST_TAIL)
        quantiles = self._between_runs(rows, probabilities)
        for sign, beyond in (-1, probabilities), (1, 1 - probabilities):
            fractions = beyond / tail[rows]
            if (is_far := fractions < 1).any():
                quantiles[is_far] = self._in_tail(sign, tail, rows[is_far], fractions[is_far])
        return self._support.clip(quantiles)

    def _between_runs(self, rows: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Return quantiles, with each run's weight spread uniformly around its value.

        The spread reaches halfway to the nearer neighbouring value, so tied values stay exact.
        """
        values, size = self._values, self._values.shape[1]
        cumulative = self._weights.cumsum(axis=1)
        in_one_line = (cumulative + np.arange(len(values))[:, None]).ravel()
        places = np.searchsorted(in_one_line, probabilities + rows) - rows * size
        places = np.minimum(np.maximum(places, 0), size - 1)
        own = values[rows, places]
        gap_below = own - values[rows, np.maximum(places - 1, 0)]
        gap_above = values[rows, np.minimum(places + 1, size - 1)] - own
        left = (cumulative[rows, places] - probabilities) / (self._weights[rows, places] + TINY)
        return own + np.minimum(gap_below, gap_above) * (1 / 2 - np.clip(left, 0, 1))

    def _in_tail(
        self, sign: int, tail: np.ndarray, rows: np.ndarray, fractions: np.ndarray
    ) -> np.ndarray:
        """Return quantiles of a bounded generalised Pareto tail with the sample's mean excess."""
        start = self._between_runs(np.arange(len(tail)), 1 - tail if sign > 0 else tail)
        excesses = np.maximum(sign * (self._values - start[:, None]), 0)
        mean_excess = (self._weights * excesses).sum(axis=1) / tail
        to_bound = sign * ((self._support.high if sign > 0 else self._support.low) - start)
        length = np.minimum(_TAIL_REACH * excesses.max(axis=1), to_bound)
        power = mean_excess / np.maximum(length - mean_excess, TINY)
        return start[rows] + sign * length[rows] * (1 - fractions ** power[rows])


def tilted(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Tilt the weights exponentially, so that each row of residuals has a mean near 0."""
    result = weights = weights / weights.sum(axis=1, keepdims=True)
    spread = np.sqrt((weights * residuals**2).sum(axis=1, keepdims=True))
    scores = np.clip(residuals / (spread + TINY), -_FURTHEST_SCORE, _FURTHEST_SCORE)
    tilt = np.zeros_like(spread)
    for _ in range(_TILTING_STEPS):
        weighted = result * scores
        mean = weighted.sum(axis=1, keepdims=True)
        variance = (weighted * scores).sum(axis=1, keepdims=True) - mean**2
        step = mean / np.maximum(variance, np.abs(mean) + TINY)  # limits the step to 1
        tilt = np.minimum(np.maximum(tilt - step, -_MOST_TILT), _MOST_TILT)
        result = weights * np.exp(tilt * scores)
        result /= result.sum(axis=1, keepdims=True)
    return result


def _centred(
    values: np.ndarray, weights: np.ndarray, mean: np.ndarray, support: Support
) -> np.ndarray:
    """Give each row exactly the mean `mean`, by scaling from a bound or else by a shift."""
    own = (weights * values).sum(axis=1, keepdims=True)
    if not support.ends:
        return values + (mean - own)
    from_low = mean < own if support.ends == 2 else np.isfinite(support.low)
    bound = np.where(from_low, support.low, support.high)
    return bound + (values - bound) * np.abs(mean - bound) / (np.abs(own - bound) + TINY)
