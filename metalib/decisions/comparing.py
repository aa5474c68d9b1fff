"""Comparing the best few settings on common random numbers.

Differences between the settings are then far less noisy than the runs themselves. The metamodels
assume independent runs, so they are not refitted. Instead, a normal approximation of the posterior
is updated, using the sample covariance of the runs. See section 9 of docs/methods.md.
"""

import numpy as np

from metalib.core.numerics import cholesky

_DRAWS = 400


class Comparison:
    """A multivariate normal posterior of the costs at a fixed set of settings."""

    def __init__(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        self._mean, self._covariance = mean, covariance
        self._compared = {0}  # the first setting is the winner so far

    @property
    def winner(self) -> int:
        """The index of the setting with the lowest posterior mean, among those compared so far."""
        return min(sorted(self._compared), key=lambda i: self._mean[i])

    def finalists(self, size: int, rng: np.random.Generator) -> list[int]:
        """The indices of up to `size` settings to run next, starting with the current winner.

        Each further one has the greatest expected improvement over those already chosen.
        """
        errors = rng.normal(size=(_DRAWS, len(self._mean))) @ cholesky(self._covariance).T
        draws = self._mean + errors
        chosen = [self.winner]
        for _ in range(size - 1):
            least = draws[:, chosen].min(axis=1, keepdims=True)
            gains = np.maximum(least - draws, 0).mean(axis=0)
            if gains.any():
                chosen.append(int(gains.argmax()))
        return chosen

    def update(self, finalists: list[int], costs: np.ndarray) -> None:
        """Condition the posterior on the finalists' mean costs (the conjugate normal update).

        `costs` has a row for each finalist and a column for each replication, with NaN for a failed
        run. A finalist is ruled out if half or more of its runs failed.
        """
        has_run = np.isfinite(costs).mean(axis=1) > 1 / 2
        self._mean[np.array(finalists)[~has_run]] = np.finfo(float).max
        rows, costs = np.array(finalists)[has_run], costs[has_run]
        costs = costs[:, np.isfinite(costs).all(axis=0)]
        if min(costs.shape) < 2:
            return
        noise = _shrunk_covariance(costs) / costs.shape[1]
        between = self._covariance[:, rows]
        gain = between @ np.linalg.pinv(between[rows] + noise, hermitian=True)
        self._mean = self._mean + gain @ (costs.mean(axis=1) - self._mean[rows])
        self._covariance = self._covariance - gain @ between.T
        self._compared |= set(rows.tolist())


def _shrunk_covariance(y: np.ndarray) -> np.ndarray:
    """The sample covariance of the rows, shrunk towards equal variances and equal correlations."""
    points, runs = y.shape
    sample = np.cov(y)
    between = (sample.sum() - sample.trace()) / (points * (points - 1))
    pooled = between + (sample.trace() / points - between) * np.eye(points)
    return (runs * sample + points * pooled) / (runs + points)
