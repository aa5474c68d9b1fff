"""Reading results files as people have them."""

import contextlib
import difflib
import gc
import glob
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from metalib._files import Location
from metalib.errors import DataError, _check_choice, _warn
from metalib.experiment import Experiment
from metalib.io import _columns, _layouts, _values
from metalib.io._cells import key, read_sheet, text
from metalib.io._table import Table, drop_non_runs, extract

__all__ = ["read"]


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """Python's cycle collector would spend half of the time on rows, which hold no cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_uncollected()
def read(
    paths: Location | Iterable[Location],
    inputs: str | Sequence[str],
    response: str,
    *,
    missing: str = "error",
    count: str | None = None,
    std: str | None = None,
    common_random_numbers: bool = False,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Experiment:
    """Read runs from CSV, TSV or xlsx files: one path, a pattern, or several.

    The layout, encoding, separator and decimal mark are detected; give them where a file is
    ambiguous. A missing or non-numeric value is an error, unless `missing="drop"`. For rows that
    are already means, `count` and `std` name those columns. What was set aside or assumed is in
    the result's `notes`. See docs/your-data.md.
    """
    _check_choice("missing", missing, ("error", "drop"))
    if decimal is not None:
        _check_choice("decimal", decimal, (".", ","))
    inputs = [inputs] if isinstance(inputs, str) else list(inputs)
    wanted = [*inputs, response, *filter(None, (count, std))]
    if not inputs or not all(isinstance(n, str) for n in wanted) or len(set(wanted)) < len(wanted):
        raise DataError(f"inputs and response must be distinct column names, not {wanted}")
    files, tables = _files(paths), []
    notes: list[str] = []  # these need no action
    alerts: list[str] = []  # these are warnings too
    for path in files:
        found = read_sheet(path, wanted, encoding, separator, sheet)
        table = _layouts.netlogo_spreadsheet(found, decimal) or extract(
            found, wanted, decimal, alerts
        )
        _layouts.unpack_pairs(table, inputs)
        _add_from_name(table, path, files, inputs, notes, alerts)
        _layouts.stack_replications(table, inputs, response, alerts)
        columns = [table.need(name) for name in wanted]
        if len(set(columns)) < len(columns):
            raise DataError(f"{found.name}: two of {wanted} name the same column")
        if not table.origins:
            drop_non_runs(table, columns[: len(inputs)], columns[len(inputs)], alerts)
            _layouts.last_steps(table, inputs, notes)
        if not table.rows:
            raise DataError(f"{found.name} has a header but no runs")
        tables.append(table)
    frame = pd.DataFrame(
        {
            name: _columns.column(tables, name, name in inputs, alerts)
            for name in [*inputs, response]
        }
    )
    if not (count or std) and not frame.duplicated(inputs).any():
        count, std = _columns.columns_of_means(tables, inputs, response, alerts)
    for name in filter(None, (count, std)):
        frame[name] = _columns.column(tables, name, False, alerts)
    if count and std:
        frame[std] = frame[std].where(frame[count] != 1, 0.0)
    if common_random_numbers and "replication" not in frame:
        _columns.add_replications(frame, tables)
    complete = _columns.complete_rows(frame, tables, missing, alerts)
    alerts += _columns.left_out_inputs(frame[inputs], tables, list(frame))
    frame = frame[complete].infer_objects()
    for name in inputs:
        if frame[name].dtype.kind == "f" and _columns.written_whole(tables, name, frame[name]):
            frame[name] = frame[name].astype(int)
    constant = [name for name in inputs if frame[name].nunique() == 1]
    if len(constant) < len(inputs):
        alerts += [
            f"input {n!r} is always {frame[n].tolist()[0]!r} and is set aside" for n in constant
        ]
        inputs = [name for name in inputs if name not in constant]
    experiment = Experiment(
        frame, inputs, response, count=count, std=std, common_random_numbers=common_random_numbers
    )
    experiment.notes = notes + alerts
    for alert in alerts:
        _warn(alert)
    return experiment


def _read_points(
    path: Location, region: dict[str, Any], **options: Any
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A file of points for a model with this region: its inputs, and its other columns as text."""
    names, decimal = list(region), options.pop("decimal")
    alerts: list[str] = []
    table = extract(read_sheet(Path(path).expanduser(), names, **options), names, decimal, alerts)
    points = {}
    for name, levels in region.items():
        cells = table.column(table.need(name))
        if isinstance(levels, tuple):
            points[name] = pd.Series(table.values(table.need(name)))
        else:
            spelled = {mark + text(level): level for mark in ("'", "") for level in levels}
            points[name] = pd.Series(
                [spelled.get(text(v), v) if v is not None else v for v in _values.labels(cells)],
                dtype=object,
            )
    frame = pd.DataFrame(points)
    if frame.empty:
        raise DataError(f"{path} has a header but no points")
    _columns.complete_rows(frame, [table], "never", alerts)
    for alert in alerts:
        _warn(alert)
    rest = [i for i, name in enumerate(table.header) if name and i not in map(table.find, names)]
    return frame, pd.DataFrame(
        [[text(row[i]) for i in rest] for row in table.rows],
        columns=[table.header[i] for i in rest],
    )


def _files(paths: Any) -> list[Path]:
    if isinstance(paths, pd.DataFrame) or hasattr(paths, "read"):
        raise DataError("read takes paths; for a DataFrame use Experiment(frame, inputs, response)")
    files: list[Path] = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        path = Path(path).expanduser()
        files += (
            [path] if os.path.exists(path) else sorted(map(Path, glob.glob(str(path)))) or [path]
        )
    if not files or len({file.resolve() for file in files}) < len(files):
        raise DataError("no file was given" if not files else "a file was given twice")
    return files


def _add_from_name(
    table: Table,
    path: Path,
    files: list[Path],
    inputs: list[str],
    notes: list[str],
    alerts: list[str],
) -> None:
    absent = [name for name in inputs if table.find(name) is None]
    for name in absent:
        misspelt = difflib.get_close_matches(key(name), list(map(key, table.header)), cutoff=0.75)
        named = _layouts.value_in_name(path, name, files, guess=False)
        value = named or _layouts.value_in_name(
            path, name, files, len(absent) == 1 and not misspelt
        )
        if value is not None:
            number = re.fullmatch(r"-?[\d.]+(e-?\d+)?", value)
            table.add(name, [float(value) if number else value] * len(table.rows))
            if path == files[0]:
                (notes if named else alerts).append(
                    f"{name!r} is taken from the file names: {value} for {path.name}"
                )
