"""Corners of the region in which no run lies, so that a model can only guess there."""

import itertools
from dataclasses import dataclass

import numpy as np

from metalib.core.region import Region

_PROBES, _STEPS = 400, 20  # points in the region; they are rounded to about so many steps a range
_LEAST_SHARE = 0.2  # of the region; many designs leave a smaller corner empty
_BY_CHANCE = 0.01  # the most probability that random points would miss a corner of that size


@dataclass(frozen=True)
class Corner:
    """A corner in the plane of two inputs, and the largest box in it that holds no run."""

    inputs: list[int]
    signs: np.ndarray  # 1 for an input's upper end, and -1 for its lower end
    vertex: np.ndarray  # the values of the two inputs at which the box begins


def empty_corners(region: Region, x: np.ndarray) -> list[Corner]:
    """Return the corners that the design points `x` leave empty, by more than chance would."""
    probes = region.rounded(region.sample(_PROBES), _STEPS)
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
    is_of_runs = np.array_equal([region.low, region.high], [x.min(axis=0), x.max(axis=0)])
    return empty_corners(region, x) if is_of_runs else []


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
