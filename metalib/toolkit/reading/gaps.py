"""Cells without a usable value: inputs that do not apply, failed runs, and missing values."""

import re
from typing import Any

import numpy as np
import pandas as pd

from metalib.core import MOST_CODES, Inactive, find_inactive
from metalib.errors import DataError
from metalib.toolkit.reading.cells import MISSING, text, where
from metalib.toolkit.reading.columns import Table, locate, stacked
from metalib.toolkit.reading.levels import RECURRING
from metalib.toolkit.reading.names import key
from metalib.toolkit.reading.several import RUN
from metalib.toolkit.reading.source import listed


def _holds_word(values: pd.Series, tables: list[Table], words: set[str]) -> np.ndarray:
    """Where a column has no value because its cell holds one of these words."""
    found = values.isna().to_numpy(copy=True)
    cells = stacked(tables, values.name)[found]
    found[found] = where(cells, lambda cell: key(cell) in words)
    return found


def fill_inactive(frame: pd.DataFrame, tables: list[Table], inputs: list[str]) -> list[Inactive]:
    """Give each input a placeholder where it does not apply, and return the rules."""
    empty = {n: _holds_word(frame[n], tables, MISSING) for n in inputs if frame[n].hasnans}
    found = [find_inactive(name, rows, frame[inputs]) for name, rows in empty.items()]
    rules = list(filter(None, found))
    for rule in rules:
        frame[rule.input] = frame[rule.input].mask(empty[rule.input], rule.placeholder)
    tables[0].source.notes += map(str, rules)
    return rules


def failed_cells(responses: pd.DataFrame, tables: list[Table], codes: list[Any]) -> pd.DataFrame:
    """Which cells hold one of the codes, be that a number or a word."""
    failed = responses.isin(pd.to_numeric(pd.Series(codes), errors="coerce").dropna().tolist())
    words = {key(spelling) for code in codes for spelling in (code, text(code))}  # NaN is blank too
    for name in responses if codes else ():
        failed[name] |= _holds_word(responses[name], tables, words)
    if codes:
        tables[0].source.notes.append(
            f"{failed.any(axis=1).sum():,} of the {len(failed):,} rows hold the failure code "
            f"{listed(codes)}; see failures"
        )
    return failed


def report(
    gaps: pd.DataFrame, points: pd.DataFrame, tables: list[Table], missing: str | float
) -> None:
    """Refuse the gaps, or warn that their rows are left out."""
    is_lost = gaps.any(axis=1).to_numpy()
    problem, level = first_gap(gaps, tables), _lost_level(points, is_lost)
    if is_lost.all() or missing == "error":
        raise DataError(problem + ("" if is_lost.all() else level or _advice(gaps, points, tables)))
    rows = _row_numbers(tables)[is_lost]
    what = "rows" if any(RUN in table.cells for table in tables) else "runs"
    tables[0].source.alerts.append(
        f"left out {len(rows)} of {len(gaps)} {what}, in rows {listed(rows)}. {problem}{level}"
    )


def _advice(gaps: pd.DataFrame, points: pd.DataFrame, tables: list[Table]) -> str:
    """A word that recurs in an input's column is more likely a level than a mistake."""
    for name in points:
        cells = stacked(tables, name)[gaps[name]].astype(object)
        words = cells.map(text).value_counts().drop("", errors="ignore")
        if (words >= RECURRING).any():
            return f". If {words.idxmax()!r:.60} is a level, pass categorical={name!r}"
    return "; missing='drop' leaves such runs out"


def _lost_level(points: pd.DataFrame, is_lost: np.ndarray) -> str:
    """Words on a level that only these rows have, if there is one."""
    for name, column in points.items():
        is_categorical = column.dtype.kind not in "iuf"
        if is_categorical or column.nunique() <= min(MOST_CODES, len(column) / 2):
            for level in set(column[is_lost].dropna().tolist()) - set(column[~is_lost].unique()):
                return f". No run with {name} = {level!r} is complete"
    return ""


def first_gap(gaps: pd.DataFrame, tables: list[Table]) -> str:
    """Where the first unusable value is, and what it is."""
    bad = np.flatnonzero(gaps.any(axis=1))
    table, row = locate(tables, bad[0])
    column = table.column(gaps.iloc[bad[0]].idxmax())
    cell = text(column.iloc[row])
    problem = f"{cell!r:.60} is not a usable number" if cell else "the value is missing"
    if re.fullmatch(r"\d+:\d\d", cell):
        problem += ", since it could be hours or minutes; write it as h:mm:ss"
    more = f" ({len(bad) - 1} more rows have such values)" if len(bad) > 1 else ""
    return f"{table.source.place(table.cells, row, column.name)}: {problem}{more}"


def places(tables: list[Table], rows: np.ndarray) -> pd.Series:
    """The file and the row number of each of these rows of all the tables."""
    files = pd.Series([f"{table.source.name}, {table.source.unit} " for table in tables])
    file = np.repeat(files.index, [len(table.cells) for table in tables])[rows]
    numbers = pd.Series(_row_numbers(tables)[rows], rows).astype(str)
    return files.take(file).set_axis(rows) + numbers


def _row_numbers(tables: list[Table]) -> np.ndarray:
    return np.concatenate([table.cells.index for table in tables])
