"""A file of points at which to predict."""

from pathlib import Path
from typing import Any

import pandas as pd

from metalib.core import Inactive, filled
from metalib.errors import DataError, warn
from metalib.files import Location
from metalib.toolkit.reading import cells, columns, gaps
from metalib.toolkit.reading.opening import ReadOptions, open_file
from metalib.toolkit.reading.source import Source, named


def read_points(
    path: Location, region: dict[str, Any], inactive: list[Inactive], form: ReadOptions
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The inputs of a model with this region, and the file's other columns as text."""
    source = Source(str(path), [], [], form.decimal)
    table, *further = open_file(Path(path).expanduser(), list(region), source, form, as_text=True)
    if further:
        raise DataError(f"{path} holds several files, and the points must be in one")
    points = {}
    for name, levels in region.items():
        if isinstance(levels, tuple):
            points[name] = columns.numbers([table], name, is_input=True)
        else:
            # What metalib wrote may have an apostrophe in front.
            spelled = {mark + cells.text(level): level for mark in ("'", "") for level in levels}
            labels = cells.labels(table.column(name).tolist())
            points[name] = pd.Series(
                [each and spelled.get(cells.text(each), each) for each in labels], dtype=object
            )
    frame = pd.DataFrame(filled(points, inactive)).infer_objects()
    if frame.empty:
        raise DataError(f"{path} has a header but no points")
    if frame.isna().any(axis=None):
        raise DataError(gaps.first_gap(frame.isna(), [table]))
    for alert in source.alerts + source.notes:  # a model does not know the unit of its inputs
        warn(alert)
    used = {table.column(name).name for name in region}
    others = table.cells[[name for name in named(table.cells) if name not in used]]
    return frame, others.map(cells.text).reset_index(drop=True)
