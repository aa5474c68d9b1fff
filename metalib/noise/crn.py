"""Common random numbers, under which the runs of one replication are correlated across points."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy

from metalib.core.data import Data
from metalib.core.numerics import evenly
from metalib.core.region import Region

# The correlation is ρ exp(-distance / range), with ρ and the range from these grids.
_CORRELATIONS = 0.0, 0.1, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99, 0.999
_RANGES = 0.3, 1.0, 3.0, 10.0, 100.0, 1e4
_MOST_POINTS = 150  # the most points from which ρ and the range are estimated

INDEPENDENT = 0.0, 1.0


def fit_correlation(data: Data) -> tuple[float, float]:
    """Estimate the correlation ρ and its range, by maximum likelihood on a grid."""
    table = data.table
    if table is None or not table.std(axis=1).any():
        return INDEPENDENT
    varied = np.flatnonzero(table.std(axis=1) > 0)
    rows = varied[evenly(len(varied), _MOST_POINTS)]
    scores = scipy.stats.zscore(table[rows], axis=1, ddof=1)
    df = table.shape[1] - 1

    def neg_log_likelihood(pair: tuple[float, float]) -> float:
        factor = np.linalg.cholesky(_correlation(data.region, data.x[rows], *pair))
        whitened = scipy.linalg.solve_triangular(factor, scores, lower=True)
        return (whitened**2).sum() / 2 + df * np.log(factor.diagonal()).sum()

    return min(itertools.product(_CORRELATIONS, _RANGES), key=neg_log_likelihood)


def noise_covariance(
    region: Region, x: np.ndarray, correlation: Sequence[float], variances: np.ndarray
) -> np.ndarray:
    """Return the covariance matrix under common random numbers, or else just `variances`."""
    if not correlation[0]:
        return variances
    return _correlation(region, x, *correlation) * np.sqrt(np.outer(variances, variances))


def _correlation(region: Region, x: np.ndarray, rho: float, range_: float) -> np.ndarray:
    features = region.as_spaced().features(x)
    matrix = rho * np.exp(-scipy.spatial.distance.cdist(features, features) / range_)
    np.fill_diagonal(matrix, 1)
    return matrix
