"""From the tables of one or more files to typed columns, and what the other columns suggest."""

import re
from typing import Any

import numpy as np
import pandas as pd

from metalib.errors import DataError
from metalib.io import _values
from metalib.io._cells import key, text
from metalib.io._table import RUN_COLUMN, Table, listed

MEAN = r"(?<![a-z])(mean|average|avg)(?![a-z])"
STD = r"(?<![a-z])(standard[ _]deviation|std[ _.]?dev|stdev|std|sd)(?![a-z])"
COUNT = re.compile(r"n|count|(n|num|number of)?[ _]?(runs|reps|replications)")


def _locate(tables: list[Table], row: int) -> tuple[Table, int]:
    for table in tables:
        if row < len(table.rows):
            break
        row -= len(table.rows)
    return table, row


def _cells(tables: list[Table], name: str) -> list[Any]:
    return [cell for table in tables for cell in table.column(table.need(name))]


def column(tables: list[Table], name: str, may_be_text: bool, alerts: list[str]) -> pd.Series:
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


def written_whole(tables: list[Table], name: str, values: pd.Series) -> bool:
    """Whether an input is written as 1, 2, 3 and not as 1.0, 2.0, 3.0."""
    if (values % 1).any() or values.abs().max() > 2**53:
        return False
    return not any(re.search(r"[.,]0{1,2}$", text(c)) for c in set(_cells(tables, name)))


def complete_rows(
    frame: pd.DataFrame, tables: list[Table], missing: str, alerts: list[str]
) -> np.ndarray:
    gaps = frame.isna().to_numpy()
    bad = np.flatnonzero(gaps.any(axis=1))
    if len(bad):
        table, row = _locate(tables, bad[0])
        i = table.need(frame.columns[gaps[bad[0]].argmax()])
        cell = text(table.rows[row][i])
        problem = f"{table.place(row, i)}: " + (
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


def columns_of_means(
    tables: list[Table], inputs: list[str], response: str, alerts: list[str]
) -> tuple[str | None, str | None]:
    """The columns with the count and the deviation behind the response, if there plainly are."""
    header = [n for n in tables[0].header if n and key(n) not in map(key, [*inputs, response])]

    def stem(name: str, word: str) -> str:
        return re.sub(r"[\W_]", "", re.sub(word, "", key(name)))

    deviations = [name for name in header if re.search(STD, key(name))]
    own = [name for name in deviations if stem(name, STD) == stem(response, MEAN)]
    deviations = own or [name for name in deviations if not stem(name, STD)]
    counts = [name for name in header if COUNT.fullmatch(key(name))]
    if len(counts) == 1 and (
        len(deviations) == 1 or re.search(MEAN, key(response)) and not deviations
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


def add_replications(frame: pd.DataFrame, tables: list[Table]) -> None:
    """Number the replications by the file's own column, if one repeats from point to point."""
    for name in tables[0].header:
        if RUN_COLUMN.fullmatch(key(name)) and all(t.find(name) is not None for t in tables):
            codes = pd.factorize(np.array([text(cell) for cell in _cells(tables, name)], object))[0]
            if codes.max() < len(frame) / 2:
                frame["replication"] = codes
                return


def left_out_inputs(points: pd.DataFrame, tables: list[Table], used: list[str]) -> list[str]:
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
