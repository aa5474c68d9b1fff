"""Using held-out points to weigh models, and to separate a model's error from noise."""

import numpy as np
import scipy

from metalib.core import Data, mean_and_error

_BOOTSTRAP = 1000
_NEGLIGIBLE = 0.01  # a model with a smaller weight is dropped
_NEIGHBOURS = 8


def probabilities_of_best(losses: np.ndarray) -> np.ndarray:
    """Return each model's probability of having the least expected loss.

    It is estimated by the Bayesian bootstrap (Rubin, 1981). `losses` has the shape (models,
    points).
    """
    draws = np.random.default_rng(0).exponential(size=(losses.shape[1], _BOOTSTRAP))
    wins = np.bincount((losses @ draws).argmin(axis=0), minlength=len(losses))
    wins[wins < _NEGLIGIBLE * _BOOTSTRAP] = 0
    return wins / wins.sum()


def shared_variance(positions: np.ndarray, residuals: np.ndarray) -> tuple[float, float]:
    """Return a low and a high estimate of the covariance between neighbouring residuals.

    Independent noise adds nothing to this covariance, so it measures the model's error. An error
    with a short length scale is only weakly correlated between neighbours. The covariance is
    therefore also extrapolated to distance zero, as a variogram is to find its nugget.
    """
    ranks = range(2, _NEIGHBOURS + 2)  # the nearest is the point itself
    distances, neighbours = scipy.spatial.KDTree(positions).query(positions, ranks)
    products = residuals[:, None] * residuals[neighbours]
    line = np.vander(distances.mean(axis=0), 2)
    intercepts = products @ np.linalg.pinv(line)[1]
    covariance, error = mean_and_error(products.mean(axis=1))
    intercept, intercept_error = mean_and_error(intercepts)
    low = max(covariance - 2 * error, intercept - 2 * intercept_error, 0)
    return low, max(covariance + error, low)


def excess_over_pure_error(data: Data, residuals: np.ndarray) -> float:
    """Return a lower bound on the mean squared error: squared residuals minus pure error."""
    replicated = data.df > 0
    if replicated.sum() < 2:
        return 0.0
    excess, error = mean_and_error((residuals**2 - data.variance / data.n)[replicated])
    return excess - 2 * error
