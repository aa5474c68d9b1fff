"""Common random numbers, under which the runs of one replication are correlated across points.

The noise that neighbouring points share cannot be told from the mean, and generalised least squares
is badly biased if it tries (Peelle's pertinent puzzle). So a fit smooths only the rest of the
noise, and gets its variance from whole replications, as in Liang and Zeger (1986).
"""

from collections.abc import Sequence

import numpy as np
import scipy

from metalib.core import Data, Region
from metalib.noise.moderation import t_over_normal

INDEPENDENT = 0.0, 1.0

_LEAST_POINTS_A_REPLICATION = 0.5  # replications that fewer points have in common are not shared
_DECAY = 8  # a pair's weight falls with this power of its distance, so near neighbours dominate
_LEAST_NUGGET = 1e-6
_NEIGHBOURS = 50


def replication_errors(data: Data) -> np.ndarray | None:
    """Return a factor R such that R R' estimates the covariance of the means, or None.

    R has a row for each point, and a column for each replication with its scaled residuals, widened
    from normal to t. It is None if the runs are independent, or have no replications that differ.
    """
    groups = data.groups.single_runs or data.groups
    if not groups.roles.common_random_numbers or not data.is_complete or groups.are_means:
        return None
    number, point = groups.replications(), groups.point
    if not groups.variance.any() or _LEAST_POINTS_A_REPLICATION * number.max() > groups.n.max():
        return None
    errors = np.zeros((len(groups.n), number.max() + 1))
    errors[point, number] = groups.y - (np.bincount(point, groups.y) / groups.n)[point]
    errors *= (groups.variance > 0)[:, None]
    errors /= np.sqrt(groups.n * np.maximum(groups.df, 1))[:, None]
    errors *= t_over_normal(groups.df[groups.df > 0].mean())
    return np.linalg.qr(errors.T).R.T  # no more columns than rows, and the same R R'


def shared_errors(
    region: Region, design: np.ndarray, errors: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return the part of `errors` that smoothing leaves at `x`: their mean over nearby points."""
    features = region.as_spaced().features
    nearest = scipy.spatial.KDTree(features(design)).query(features(x), _NEIGHBOURS)[1]
    return np.asarray(errors[nearest].mean(axis=1))


def nugget(data: Data, errors: np.ndarray, variances: np.ndarray) -> float:
    """Return the fraction of the noise variance that a point does not share with its neighbours.

    It is the variogram of the standardised `errors` between near neighbours, over its sill.
    """
    varied = errors.any(axis=1)
    if varied.sum() < 2:
        return 1.0
    scores = errors[varied] / np.sqrt(variances[varied, None])
    features = data.region.as_spaced().features(data.x[varied])
    distances = scipy.spatial.distance.cdist(features, features)
    np.fill_diagonal(distances, np.inf)
    weights = (distances.min(axis=1, keepdims=True) / distances) ** _DECAY
    weights /= weights.sum(axis=1, keepdims=True)
    squares = (scores**2).sum(axis=1)
    sill = np.sum(squares + weights @ squares) / 2
    correlation = np.vdot(scores, weights @ scores) / sill
    return float(np.clip(1 - correlation, _LEAST_NUGGET, 1))


def noise_covariance(
    region: Region, x: np.ndarray, correlation: Sequence[float], variances: np.ndarray
) -> np.ndarray:
    """Return `variances` or, for saved models of formats 2 and 3, perhaps a covariance matrix.

    Those models store ρ and the range of a correlation ρ exp(-distance / range).
    """
    rho, range_ = correlation
    if not rho:
        return variances
    features = region.as_spaced().features(x)
    matrix = rho * np.exp(-scipy.spatial.distance.cdist(features, features) / range_)
    np.fill_diagonal(matrix, 1)
    return matrix * np.sqrt(np.outer(variances, variances))
