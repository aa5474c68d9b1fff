"""Design points at which every run failed, and a test for being near one."""

import numpy as np
import scipy

from metalib.core.region import Region
from metalib.experiment import Experiment
from metalib.experiment.failures import FAILED, TRIED, failed_points

_SAFETY_FACTOR = 2  # see `near_failure`


def failed_design_points(experiment: Experiment, region: Region) -> np.ndarray:
    """The encoded points at which every run failed, except at levels that the region lacks."""
    if experiment.left_out.empty:
        return np.empty((0, len(region.inputs)))
    failed = failed_points(experiment)
    failed_x = failed[failed[FAILED] == failed[TRIED]]
    for name, levels in zip(region.inputs, region.levels, strict=True):
        failed_x = failed_x[failed_x[name].isin(levels)] if levels and len(failed_x) else failed_x
    return region.encode(failed_x) if len(failed_x) else np.empty((0, len(region.inputs)))


def near_failure(
    region: Region, failed_x: np.ndarray, succeeded: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Which of `x` are less than twice as far from a failed point as from a successful one."""
    if not len(failed_x) or not len(x):
        return np.zeros(len(x), bool)
    spaced = region.as_spaced()

    def distance_to(points: np.ndarray) -> np.ndarray:
        tree = scipy.spatial.KDTree(spaced.features(points))
        return tree.query(spaced.features(x))[0]

    return distance_to(failed_x) < _SAFETY_FACTOR * distance_to(succeeded)
