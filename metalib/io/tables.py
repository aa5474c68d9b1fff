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

import numpy as np
import pandas as pd

from metalib._files import Location
from metalib.errors import DataError, _check_choice, _warn
from metalib.experiment import Experiment
from metalib.io import _layouts, _values
from metalib.io._cells import key, read_sheet, text
from metalib.io._table import RUN_COLUMN, Table, drop_non_runs, extract, listed

__all__ = ["read"]

_MEAN = r"(?<![a-z])(mean|average|avg)(?![a-z])"
_STD = r"(?<![a-z])(standard[ _]deviation|std[ _.]?dev|stdev|std|sd)(?![a-z])"
_COUNT = re.compile(r"n|count|(n|num|number of)?[ _]?(runs|reps|replications)")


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
        {name: _column(tables, name, name in inputs, alerts) for name in [*inputs, response]}
    )
    if not (count or std) and not frame.duplicated(inputs).any():
        count, std = _columns_of_means(tables, inputs, response, alerts)
    for name in filter(None, (count, std)):
        frame[name] = _column(tables, name, False, alerts)
    if count and std:
        frame[std] = frame[std].where(frame[count] != 1, 0.0)
    if common_random_numbers and "replication" not in frame:
        _add_replications(frame, tables)
    complete = _complete_rows(frame, tables, missing, alerts)
    alerts += _left_out_inputs(frame[inputs], tables, list(frame))
    frame = frame[complete].infer_objects()
    for name in inputs:
        if frame[name].dtype.kind == "f" and _written_whole(tables, name, frame[name]):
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
    """A file of points for a model with this region: its inputs, and all its cells as text."""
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
    _complete_rows(frame, [table], "never", alerts)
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


def _locate(tables: list[Table], row: int) -> tuple[Table, int]:
    for table in tables:
        if row < len(table.rows):
            break
        row -= len(table.rows)
    return table, row


def _cells(tables: list[Table], name: str) -> list[Any]:
    return [cell for table in tables for cell in table.column(table.need(name))]


def _column(tables: list[Table], name: str, may_be_text: bool, alerts: list[str]) -> pd.Series:
    """One column of all the files, with NaN or None where a value is unusable."""
    parts = []
    for table in tables:
        cells = table.column(i := table.need(name))
        if " of " in text(cells[0]):  # Simio counts its replications as "50 of 50"
            cells = [re.sub(r"^(\d+) of \d+$", r"\1", text(cell)) for cell in cells]
        parts.append(table.values(i, cells))
    values = np.concatenate(parts)
    if not may_be_text or np.isfinite(values).all():
        return pd.Series(values)
    labels = _values.labels(_cells(tables, name))
    words = sum(label is not None for label in labels) - np.isfinite(values).sum()
    if words <= np.isfinite(values).sum():  # numbers, with a few cells amiss
        return pd.Series(values)
    levels = {label for label in labels if isinstance(label, str)}
    if len(set(map(key, levels))) < len(levels):
        alerts.append(
            f"{name!r} has levels that differ only in case or spacing; they are kept apart"
        )
    page = next(filter(None, (table.sheet.guessed_encoding for table in tables)), "")
    if page and not all(level.isascii() for level in levels):
        alerts.append(
            f"the levels of {name!r} were read as {page}; give encoding= if they look wrong"
        )
    return pd.Series(labels, dtype=object)


def _written_whole(tables: list[Table], name: str, values: pd.Series) -> bool:
    """Whether an input is written as 1, 2, 3 and not as 1.0, 2.0, 3.0."""
    if (values % 1).any() or values.abs().max() > 2**53:
        return False
    return not any(re.search(r"[.,]0{1,2}$", text(c)) for c in set(_cells(tables, name)))


def _complete_rows(
    frame: pd.DataFrame, tables: list[Table], missing: str, alerts: list[str]
) -> np.ndarray:
    gaps = frame.isna().to_numpy()
    bad = np.flatnonzero(gaps.any(axis=1))
    if len(bad):
        table, row = _locate(tables, bad[0])
        column = table.need(frame.columns[gaps[bad[0]].argmax()])
        cell = text(table.rows[row][column])
        problem = f"{table.place(row, column)}: " + (
            f"{cell!r:.60} is not a usable number" if cell else "the value is missing"
        )
        problem += f" ({len(bad) - 1} more rows have such values)" if len(bad) > 1 else ""
        if missing != "drop" or len(bad) == len(frame):
            hint = missing == "error" and len(bad) < len(frame)
            raise DataError(problem + ("; missing='drop' leaves such runs out" if hint else ""))
        rows = listed(
            [t.numbers[r] for t, r in (_locate(tables, i) for i in bad[:9])][: 8 + (len(bad) == 9)]
        )
        alerts.append(
            f"left out {len(bad)} of {len(frame)} runs, first those in rows {rows}. {problem}"
        )
    return ~gaps.any(axis=1)


def _columns_of_means(
    tables: list[Table], inputs: list[str], response: str, alerts: list[str]
) -> tuple[str | None, str | None]:
    """The columns with the count and the deviation behind the response, if there plainly are."""
    header = [n for n in tables[0].header if n and key(n) not in map(key, [*inputs, response])]

    def stem(name: str, word: str) -> str:
        return re.sub(r"[\W_]", "", re.sub(word, "", key(name)))

    deviations = [name for name in header if re.search(_STD, key(name))]
    own = [name for name in deviations if stem(name, _STD) == stem(response, _MEAN)]
    deviations = own or [name for name in deviations if not stem(name, _STD)]
    counts = [name for name in header if _COUNT.fullmatch(key(name))]
    if len(counts) == 1 and (
        len(deviations) == 1 or re.search(_MEAN, key(response)) and not deviations
    ):
        std = deviations[0] if deviations else None
        alerts.append(
            f"the rows are read as means of {counts[0]!r} runs"
            + (f" with deviation {std!r}" if std else "")
        )
        return counts[0], std
    if deviations:
        alerts.append(f"{deviations[0]!r} looks like a deviation; to use it, give std= and count=")
    return None, None


def _add_replications(frame: pd.DataFrame, tables: list[Table]) -> None:
    """Number the replications by the file's own column, if one repeats from point to point."""
    for name in tables[0].header:
        if RUN_COLUMN.fullmatch(key(name)) and all(t.find(name) is not None for t in tables):
            codes = pd.factorize(np.array([text(cell) for cell in _cells(tables, name)], object))[0]
            if codes.max() < len(frame) / 2:
                frame["replication"] = codes
                return


def _left_out_inputs(points: pd.DataFrame, tables: list[Table], used: list[str]) -> list[str]:
    """Warnings of other columns that were swept: their values recur evenly at every point."""
    point = points.groupby(list(points), dropna=False).ngroup().to_numpy()
    size, alerts, first = point.max() + 1, [], tables[0]
    for name in first.header if size < len(point) else []:
        shared = name and all(table.header.count(name) == 1 for table in tables)
        if not shared or key(name) in map(key, used) or RUN_COLUMN.fullmatch(key(name)):
            continue
        declared = name in first.parameters or name.endswith("_ExperimentControl")
        i = first.header.index(name)
        if not declared and len({row[i] for row in first.rows[:2000]}) > 200:
            continue
        codes, levels = pd.factorize(np.array(_cells(tables, name), object))
        cells = np.unique(point * len(levels) + codes, return_counts=True)[1]
        even = np.bincount(cells).max() >= 0.8 * size * len(levels) and len(levels) <= 200
        if len(cells) > size and (
            declared or (even and size > 1 and key(name) not in ("[step]", "id", "index"))
        ):
            alerts.append(
                f"column {name!r} looks like a swept input ({len(levels)} values) but is not among "
                "the inputs; its effect will count as noise"
            )
    return alerts
