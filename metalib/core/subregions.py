"""Parts of a region: those that a user narrows it to, and those in which no run succeeded.

A subregion encodes points as the full region does.
"""

import itertools
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from metalib.core.inputs import ends_of, listed_values
from metalib.core.region import Region
from metalib.errors import MetalibError, RegionError, check_known, warn
from metalib.text import as_typed, describe, in_words, span

_PROBES, _PROBE_STEPS = (
    400,
    20,
)  # points in the region; they are rounded to about so many steps a range
_LEAST_SHARE = 0.2  # of the region; many designs leave a smaller corner empty
_BY_CHANCE = 0.01  # the most probability that random points would miss a corner of that size
_SAFETY_FACTOR = 2  # see `near_failure`


def holding(region: Region, fixed: Mapping[str, Any] | None) -> Region:
    """The subregion with these inputs fixed. An integer input may be fixed at a fraction."""
    fixed = dict(fixed if fixed is not None else {})
    check_known("input", fixed, region.inputs)
    box = replace(region, constraints=[], values={})
    points = box.encode(box.point(box.low) | fixed, "raise")
    if len(points) != 1:
        raise MetalibError(f"each fixed input needs a single value, but got {fixed}")
    is_fixed = np.isin(region.inputs, list(fixed))
    part = replace(
        region,
        low=np.where(is_fixed, points[0], region.low),
        high=np.where(is_fixed, points[0], region.high),
        is_integer=region.is_integer & ~(is_fixed & (points[0] % 1 > 0)),
        values={i: values for i, values in region.values.items() if not is_fixed[i]},
    )
    try:
        return part.constrained(None)
    except RegionError as error:
        raise RegionError(f"with {describe(fixed)}, {error}") from None


def leaving_free(region: Region, fixed: Mapping[str, Any] | None) -> Region:
    """Like `holding`, but raise an error if no input is left to vary."""
    part = holding(region, fixed)
    if not part.polytope.free.any():
        raise MetalibError(f"fixed must leave an input free: {fixed}")
    return part


def point_with(region: Region, given: Mapping[str, Any] | None) -> np.ndarray:
    """The encoded point that has the given values, and the other inputs at their middle."""
    if set(given if given is not None else {}) == set(region.inputs):  # it may have been rounded
        return holding(replace(region, constraints=[]), given).low
    part = holding(region, given)
    return np.where(part.high > part.low, part.middle(), part.low)


def narrowed(region: Region, within: Mapping[str, Any] | None) -> Region:
    """The subregion in which inputs are limited to a (low, high), a `range`, a list or a value."""
    if within is None:
        return region
    if not isinstance(within, Mapping):
        raise MetalibError(
            f"within must be a mapping such as {{'beds': (6, 9)}}, and not {within!r:.80}"
        )
    check_known("input", within, region.inputs)
    low, high, values = region.low.copy(), region.high.copy(), dict(region.values)
    for name, given in within.items():
        i = region.inputs.index(name)
        if region.numeric[i]:
            low[i], high[i], listed = _numbers(region, i, given)
        else:
            listed = np.unique(region.encode(region.point(region.low) | {name: given})[:, i])
        if listed is not None and len(listed):
            values[i], low[i], high[i] = listed, listed[0], listed[-1]
        elif listed is not None or low[i] > high[i]:
            raise RegionError(f"{name} was not fitted at any value within {given!r}")
    return replace(region, low=low, high=high, values=values).constrained(None)


def _numbers(region: Region, i: int, given: Any) -> tuple[float, float, np.ndarray | None]:
    """The requested (low, high), clipped to the fitted range, and any listed values within it."""
    name, least, greatest = region.inputs[i], region.low[i], region.high[i]
    if isinstance(given, numbers.Real):
        given = [given]
    elif isinstance(given, tuple | list) and len(given) == 2:
        ends = zip(given, (least, greatest), strict=True)
        given = tuple(fitted if end is None else end for end, fitted in ends)
        given = given[:1] if given[0] == given[1] else given
    try:
        listed = listed_values(name, given)
    except ValueError as error:
        raise MetalibError(f"{name!r} takes numbers, and not {given!r:.80}") from error
    is_pair = listed is None and not isinstance(given, range)
    low, high = ends_of(name, given) if is_pair else (min(given), max(given))
    if low < least <= high or low <= greatest < high:
        warn(
            f"{name} was fitted from {span(least, greatest)} only, so the rest of the requested "
            "range is left out"
        )
    low, high = max(low, least), min(high, greatest)
    if listed is not None:
        return low, high, listed[(low <= listed) & (listed <= high)]
    return (np.ceil(low), np.floor(high), None) if region.is_integer[i] else (low, high, None)


def range_in_words(region: Region, i: int) -> str:
    """The values that input `i` can take, as text such as "6 to 9" or "fifo or edd"."""
    levels = region.levels[i]
    codes = region.values.get(i, range(len(levels or [])))
    if len(codes):
        texts = [str(levels[int(code)]) if levels else as_typed(code) for code in codes]
        return in_words(texts, "or")
    low, high = region.low[i], region.high[i]
    return span(low, high) if high > low else as_typed(low)


@dataclass(frozen=True)
class Corner:
    """A corner in the plane of two inputs, and the largest box in it that holds no run."""

    inputs: list[int]
    signs: np.ndarray  # 1 for an input's upper end, and -1 for its lower end
    vertex: np.ndarray  # the values of the two inputs at which the box begins


def empty_corners(region: Region, x: np.ndarray) -> list[Corner]:
    """Return the corners that the design points `x` leave empty, by more than chance would."""
    probes = region.rounded(region.sample(_PROBES), _PROBE_STEPS)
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
