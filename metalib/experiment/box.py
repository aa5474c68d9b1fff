"""The ranges that a design was asked to fill, which travel with its table in `attrs`.

pandas keeps `attrs` through filters and arithmetic. So each range is noted with the extreme points
of its design, and counts only at an end where the runs still reach that far.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

KEY = "metalib ranges"


def declare(design: pd.DataFrame, ranges: Mapping[str, tuple[float, float]]) -> pd.DataFrame:
    design.attrs[KEY] = [
        [name, float(low), float(high), float(design[name].min()), float(design[name].max())]
        for name, (low, high) in ranges.items()
    ]
    return design


def declared(table: Any) -> list[list[Any]]:
    return list(getattr(table, "attrs", {}).get(KEY, []))


def ends(notes: list[list[Any]], points: pd.DataFrame) -> dict[str, list[float]]:
    """For each input, the declared ends that hold for these points."""
    found: dict[str, list[float]] = {}
    for name, low, high, least, greatest in notes:
        if name in points and points[name].dtype.kind in "iuf":
            reached = [low] * bool(points[name].min() <= least <= points[name].max())
            reached += [high] * bool(points[name].min() <= greatest <= points[name].max())
            found.setdefault(name, []).extend(reached)
    return found
