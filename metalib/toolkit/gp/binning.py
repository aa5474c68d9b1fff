"""Binning a dense design: neighbours that differ by noise alone count as replications."""

from dataclasses import replace

import numpy as np
import scipy

from metalib.core import Data, moments

_CELLS = 900  # 30 by 30 with two inputs
_MOST_INPUTS = 3  # with more, no cell is small
_PAIRS = 5000  # pairs of nearest neighbours from which the noise is estimated
_MOSTLY_NOISE = 1.2  # largest ratio of the variance within cells to that between nearest neighbours


def binned(data: Data) -> Data:
    """Pool the points in each cell of a grid, unless the mean varies too much within cells."""
    region = data.region.as_spaced()
    if region.numeric.sum() > _MOST_INPUTS:
        return data
    slices = int(_CELLS ** (1 / max(region.numeric.sum(), 1)))
    place = np.minimum((region.scale(data.x) + 1) / 2 * slices, slices - 1)
    coarse = np.where(region.numeric, place, data.x).astype(int)
    cell = np.unique(coarse, axis=0, return_inverse=True)[1].ravel()
    n, mean, df, variance = moments(cell, data.mean, data.n, data.df, data.df * data.variance)
    if df @ variance / max(df.sum(), 1) > _MOSTLY_NOISE * _between_neighbours(data):
        return data
    x = np.column_stack([np.bincount(cell, data.n * column) / n for column in data.x.T])
    x = np.where(region.numeric, x, x.round())
    return replace(data, x=x, n=n, mean=mean, df=df, variance=variance)


def _between_neighbours(data: Data) -> float:
    """Estimate the variance of a run from the differences between nearest neighbours."""
    region, some = data.region.as_spaced(), data.at_most(_PAIRS)
    tree = scipy.spatial.KDTree(region.features(data.x))
    nearest = tree.query(region.features(some.x), 2)[1][:, 1]
    differences = some.mean - data.mean[nearest]
    return float(np.mean(differences**2 / (1 / some.n + 1 / data.n[nearest])))
