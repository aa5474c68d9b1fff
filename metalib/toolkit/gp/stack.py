"""The means of many processes on one design, evaluated together.

A loop over a posterior's 40 or so components would spend most of its time in Python, which matters
when a simulation asks for one point at a time.
"""

import numpy as np

from metalib.core import chunked
from metalib.toolkit.gp.kernels import KERNELS
from metalib.toolkit.gp.process import Process
from metalib.toolkit.gp.warping import positions, slice_starts, warp

_MOST_DISTANCES = 30_000  # computed at a time, so that they stay in the processor's cache


class ProcessStack:
    """The posterior means of processes that share their design points and their log inputs."""

    def __init__(self, processes: list[Process]) -> None:
        self._region = processes[0].region
        self._inverse_lengths = np.array([each.inverse_lengths for each in processes])
        self._starts = slice_starts(self._inverse_lengths)
        self._design = np.array([each.design.positions.T for each in processes])
        self._weights = np.array([each.weights for each in processes])[..., None]
        self._constants = np.array([[each.solution.constant] for each in processes])
        kernels = np.array([each.kernel for each in processes])
        self._kernels = [(KERNELS[name], np.flatnonzero(kernels == name)) for name in set(kernels)]
        self._trends = []
        for trend in {each.trend for each in processes if each.trend}:
            rows = np.flatnonzero([each.trend is trend for each in processes])
            coefficients = np.array([processes[i].trend_coefficients for i in rows])
            self._trends.append((trend, rows, coefficients))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the means at `x`, with the shape (processes, points)."""
        size = 1 + _MOST_DISTANCES // self._weights.size
        means = self._constants + chunked(self._kernel_sums, positions(self._region, x), size).T
        for trend, rows, coefficients in self._trends:
            means[rows] += coefficients @ trend.jacobian(x).T
        return means

    def _kernel_sums(self, position: np.ndarray) -> np.ndarray:
        warped = warp(position, self._inverse_lengths, self._starts)
        gaps = warped[..., None] - self._design[:, None]  # (processes, points, features, design)
        squares = np.einsum("pifj,pifj->pij", gaps, gaps)
        for kernel, rows in self._kernels:
            squares[rows] = kernel(squares[rows])
        return (squares @ self._weights)[..., 0].T
