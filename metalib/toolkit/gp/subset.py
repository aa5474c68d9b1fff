"""The points that stand for a design that is too large to use whole."""

import numpy as np
import scipy

from metalib.core import Link, chunked
from metalib.noise import QuasiLikelihood
from metalib.toolkit.gp.noise_fit import plain_fit

SUBSET = 320  # hyperparameters are fitted to about so many points, and then applied to all
_NEIGHBOURS = 6
_FALSE_ALARMS = 0.01  # the probability that noise alone makes some neighbourhood a misfit
_MOST_ADDED = 0.25  # as a fraction of the sample


def subset(unit: QuasiLikelihood, link: Link, size: int) -> np.ndarray:
    """Return the rows of a sample of `size` points, and of any feature that a sample would miss.

    Such a feature, a narrow peak say, gives neighbouring points extreme residuals of one sign. Each
    neighbourhood is tested by Fisher's combination of its residuals' ranks.
    """
    data, region = unit.data, unit.data.region.as_spaced()
    rows = region.evenly(data.x, size)
    if len(rows) == len(data.x):
        return rows
    fit = plain_fit(unit, link, region.evenly(data.x, SUBSET))
    mean = link.mean(chunked(fit.mode.mean, data.x))
    residuals = (data.mean - mean) * np.sqrt(data.n / fit.likelihood.variance_function(mean))
    tails = scipy.stats.rankdata([residuals, -residuals], axis=1) / len(mean)

    order = region.order(data.x)  # so that ties are broken alike, whatever the order of the inputs
    features = region.features(data.x[order])[:, np.argsort(region.ranks[region.feature_inputs])]
    near = order[scipy.spatial.KDTree(features).query(features, _NEIGHBOURS)[1]]
    scores = -np.log(tails[:, near]).sum(axis=2).min(axis=0)
    misfits = np.sum(scores > scipy.stats.gamma.isf(_FALSE_ALARMS / tails.size, _NEIGHBOURS))
    worst_first = dict.fromkeys(near[np.argsort(-scores, kind="stable")[:misfits]].flat)
    return np.union1d(rows, np.array(list(worst_first), int)[: int(_MOST_ADDED * size)])
