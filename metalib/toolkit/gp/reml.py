"""The restricted likelihood of a Gaussian process, with its gradient and average information.

See Rasmussen and Williams (2006), equation 5.9, and Gilmour, Thompson and Cullis (1995).
"""

from typing import NamedTuple

import numpy as np
import scipy

from metalib.core import Region
from metalib.toolkit.gp import warping
from metalib.toolkit.gp.kernels import KERNELS
from metalib.toolkit.gp.process import Solution


class Prior(NamedTuple):
    """The prior covariance at the design points, with the intermediate results for derivatives."""

    inverse_lengths: np.ndarray
    warped: np.ndarray
    squares: np.ndarray  # squared distances between the warped points
    process: np.ndarray  # the kernel's part
    covariance: np.ndarray  # the kernel's part plus the trend's


class RestrictedLikelihood:
    """The restricted likelihood as a function of the hyperparameters θ.

    θ holds the log variance, the log noise scale, each input's log length scale, and then any
    warping coefficients.

    `terms` has a column for each term of the trend, whose coefficients are standard normal.
    """

    def __init__(self, region: Region, x: np.ndarray, terms: np.ndarray | None = None) -> None:
        self.region = region
        self._slice_weights = warping.slice_weights(warping.positions(region, x))
        self._trend = None if terms is None else terms @ terms.T
        self._by_input = np.eye(len(region.inputs))[region.feature_inputs]  # (features, inputs)

    def prior(self, theta: np.ndarray, kernel: str) -> Prior:
        inverse_lengths = warping.inverse_lengths_of(self.region, theta[2:])
        warped = (self._slice_weights @ inverse_lengths[..., None])[..., 0].T
        squares = scipy.spatial.distance.cdist(warped, warped, "sqeuclidean")
        process = np.exp(theta[0]) * KERNELS[kernel](squares)
        covariance = process if self._trend is None else process + self._trend
        return Prior(inverse_lengths, warped, squares, process, covariance)

    def derivatives(
        self, theta: np.ndarray, kernel: str, prior: Prior, noise: np.ndarray, solution: Solution
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of minus the log likelihood, and the average information matrix.

        With P the precision, α = P y and Cᵢ the derivative of the covariance by θᵢ, these are
        tr((P - α α') Cᵢ) / 2 and (Cᵢ α)' P (Cⱼ α) / 2.
        """
        precision = solution.precision()
        alpha = solution.weights()
        by_covariance = precision - alpha[:, None] * alpha
        by_variance = np.vdot(by_covariance, prior.process)
        by_noise = np.vdot(by_covariance.diagonal(), noise)

        # For a length scale or a warping coefficient, Cᵢ = -S (u - u')(v - v') elementwise. S is
        # `slope`, u the warped position, and v the derivative of u by θᵢ.
        slope = np.exp(theta[0]) * KERNELS[kernel].slope(prior.squares)
        np.fill_diagonal(slope, 0)
        u = prior.warped.T[..., None]  # (features, points, 1)
        v = self._warp_derivatives(prior.inverse_lengths, len(theta))
        pull = by_covariance * slope
        by_shape = 2 * (v * (pull @ u - pull.sum(axis=1)[:, None] * u)).sum(axis=1)

        def times_gaps(columns: np.ndarray) -> np.ndarray:
            return u * (slope @ columns) - slope @ (u * columns)

        column = alpha[:, None]
        shape_times_alpha = times_gaps(v * column) - v * times_gaps(column)
        products = np.vstack(
            [
                prior.process @ alpha,
                noise * alpha,
                self._in_order(shape_times_alpha.transpose(0, 2, 1)),
            ]
        )
        gradient = np.concatenate([[by_variance, by_noise], self._in_order(by_shape)])
        return gradient / 2, products @ precision @ products.T / 2

    def _warp_derivatives(self, inverse_lengths: np.ndarray, size: int) -> np.ndarray:
        """Differentiate the warped positions by the log length scale and warping coefficients.

        The result has the shape (features, points, 1 + basis functions).
        """
        bells = warping.basis((size - 2) // len(self.region.inputs) - 1)
        numeric = self.region.numeric[self.region.feature_inputs]
        by_coefficient = numeric[:, None, None] * inverse_lengths[..., None] * bells.T
        return self._slice_weights @ np.concatenate(
            [-inverse_lengths[..., None], by_coefficient], 2
        )

    def _in_order(self, by_feature: np.ndarray) -> np.ndarray:
        """Sum an array of (features, 1 + basis functions, ...) by input, in the order of θ."""
        summed = (by_feature.T @ self._by_input).T
        return np.concatenate([summed[:, 0], summed[:, 1:].reshape(-1, *summed.shape[2:])])
