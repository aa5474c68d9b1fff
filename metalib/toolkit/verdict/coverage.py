"""Which parts of a region are judged, and which the runs do not cover."""

import itertools
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, cast

import numpy as np
import scipy

from metalib.core import Metamodel, PointStats, Region
from metalib.errors import MetalibError, RegionError, check_known, warn
from metalib.text import as_typed, in_words, span

_PROBES, _PROBE_STEPS = (
    400,
    20,
)  # points in the region; they are rounded to about so many steps a range
_LEAST_SHARE = 0.2  # of the region; many designs leave a smaller corner empty
_BY_CHANCE = 0.01  # the most probability that random points would miss a corner of that size
_SAFETY_FACTOR = 2  # see `near_failure`
_REMEMBERED = 4  # models, so that a loop over points does not repeat the work
_BEYOND = 0.1  # a prediction this fraction of their range beyond the fitted values is a guess


def narrowed(region: Region, within: Mapping[str, Any] | None) -> Region:
    """The subregion in which inputs are limited to a (low, high), a `range`, a list or a value."""
    if within is None:
        return region
    if not isinstance(within, Mapping):
        raise MetalibError(
            f"within must be a mapping such as {{'beds': (6, 9)}}, and not {within!r:.80}"
        )
    check_known("input", within, region.inputs)
    for name, given in within.items():
        i = region.inputs.index(name)
        low, high, values = region.low.copy(), region.high.copy(), dict(region.values)
        if region.numeric[i]:
            asked = _asked_for(region, i, given)
            (low[i],), (high[i],) = asked.low, asked.high
            values |= dict(zip([i], asked.values.values(), strict=False))
        else:
            values[i] = np.unique(region.encode(region.point(low) | {name: given})[:, i])
        region = replace(region, values=values).clipped(low, high)
        if region.low[i] > region.high[i]:
            raise RegionError(f"{name} was not fitted at any value within {given!r}")
    return region.constrained(None)


def _asked_for(region: Region, i: int, given: Any) -> Region:
    """The region of one numeric input. A single number is a list, and None is a fitted end."""
    name, least, greatest = region.inputs[i], region.low[i], region.high[i]
    if isinstance(given, numbers.Real):
        given = [given]
    elif isinstance(given, tuple | list) and len(given) == 2:
        low, high = (
            least if given[0] is None else given[0],
            greatest if given[1] is None else given[1],
        )
        given = [low] if low == high else (low, high)
    asked = Region.of_ranges({name: given})
    if not asked.numeric[0]:
        raise MetalibError(f"{name!r} takes numbers, and not {given!r:.80}")
    if asked.low < least <= asked.high or asked.low <= greatest < asked.high:
        warn(
            f"{name} was fitted from {span(least, greatest)} only, so the rest of the requested "
            "range is left out"
        )
    return asked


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
