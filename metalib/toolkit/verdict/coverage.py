"""The parts of a region that the runs do not cover, or near which they failed."""

import itertools
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import numpy as np
import scipy

from metalib.core import Metamodel, PointStats, Region
from metalib.errors import warn
from metalib.toolkit.settings import rounded

_PROBES, _PROBE_STEPS = (
    400,
    20,
)  # points in the region; they are rounded to about so many steps a range
_LEAST_SHARE = 0.2  # of the region; many designs leave a smaller corner empty
_BY_CHANCE = 0.01  # the most probability that random points would miss a corner of that size
_SAFETY_FACTOR = 2  # see `near_failure`
_REMEMBERED = 4  # models, so that a loop over points does not repeat the work
_SAME_END = 0.001  # of a range; the end of the runs is rounded inwards by less
_BEYOND = 0.1  # a prediction this fraction of their range beyond the fitted values is a guess


@dataclass(frozen=True)
class Corner:
    """A corner in the plane of two inputs, and the largest box in it that holds no run."""

    inputs: list[int]
    signs: np.ndarray  # 1 for an input's upper end, and -1 for its lower end
    vertex: np.ndarray  # the values of the two inputs at which the box begins


def empty_corners(region: Region, x: np.ndarray) -> list[Corner]:
    """Return the corners that the design points `x` leave empty, by more than chance would."""
    probes = rounded(region, region.sample(_PROBES), _PROBE_STEPS)
    least = max(_LEAST_SHARE, 1 - _BY_CHANCE ** (1 / len(x)))
    pairs = map(list, itertools.combinations(np.flatnonzero(region.numeric).tolist(), 2))
    corners = []
    for pair, signs in itertools.product(pairs, np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])):
        own = probes[:, pair] * signs
        empty = own[_is_beyond(own, x[:, pair] * signs)]
        if len(empty) < least * len(probes):
            continue
        in_box = (empty >= empty[:, None]).all(axis=2).sum(axis=1)
        if in_box.max() >= least * len(probes):
            corners.append(Corner(pair, signs, empty[in_box.argmax()] * signs))
    return corners


def unjudged_corners(region: Region, x: np.ndarray) -> list[Corner]:
    """The empty corners, unless the user asked for another region than the runs' own ranges."""
    gaps = np.abs([region.low - x.min(axis=0), region.high - x.max(axis=0)])
    return empty_corners(region, x) if (gaps <= _SAME_END * np.ptp(x, axis=0)).all() else []


def in_corners(corners: list[Corner], x: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each of `points` lies further into a corner than the design points `x` reach."""
    inside = np.zeros(len(points), bool)
    for each in corners:
        inside |= _is_beyond(points[:, each.inputs] * each.signs, x[:, each.inputs] * each.signs)
    return inside


def _is_beyond(points: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Whether no run is at least as large as the point in both of their two coordinates."""
    first, second = runs[np.argsort(runs[:, 0])].T
    furthest = np.append(np.maximum.accumulate(second[::-1])[::-1], -np.inf)
    return np.asarray(points[:, 1] > furthest[np.searchsorted(first, points[:, 0])])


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


def warn_of_guesses(model: Metamodel, x: np.ndarray) -> None:
    """Warn of points that lie in an empty corner, or are predicted beyond all the runs."""
    coded, region = model.coded, model.coded.region
    if coded.runs is None or coded.mean_posterior is None:
        return
    corners, fitted = _where_tested(model)
    mean, margin = coded.mean(x), _BEYOND * np.ptp(fitted)
    is_beyond = (mean < fitted.min() - margin) | (mean > fitted.max() + margin)
    guesses = x[(is_beyond | in_corners(corners, coded.runs.x, x)) & ~region.is_outside(x)]
    if len(guesses):
        others = f", as are those at {len(guesses) - 1:,} more points" * (len(guesses) > 1)
        warn(
            f"the interval at {region.describe(guesses[0])} is a guess{others}: the model "
            "extrapolates beyond the runs there, and the truth may lie outside the interval"
        )


@lru_cache(_REMEMBERED)
def _where_tested(model: Metamodel) -> tuple[list[Corner], np.ndarray]:
    """The corners that the runs leave empty, and the fitted values at the runs."""
    runs = cast(PointStats, model.coded.runs)
    return empty_corners(model.coded.region, runs.x), model.coded.mean(runs.x)
