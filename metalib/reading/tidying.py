"""Setting aside the rows that hold no run: blanks, comments, units, summaries and notes."""

import re
from typing import Any

import numpy as np
import pandas as pd

from metalib.experiment.rows import RUN_COLUMN, key
from metalib.reading.cells import MISSING, is_blank, text, where
from metalib.reading.columns import magnitudes
from metalib.reading.source import Source, listed

_SUMMARY = re.compile(
    r"((grand|sub|overall) ?)?(totals?|sum(me|mary)?|mean|average|avg|median|count|overall|all"
    r"|std\.? ?(dev\.?)?|stdev|sd|standard deviation|variance|min(imum)?|max(imum)?"
    r"|mittelwert|gesamt|moyenne|m[eé]dia|promedio)( .*|:)?"
)
_SAMPLE = 30  # rows that show which columns hold numbers
_MOST_SUMMARIES = 10_000
_SENTENCE = 3  # a label has at most so many words
_HALF_DIGIT = 0.51  # by which a summary that was rounded may be off, with a little to spare
_ROUNDING = 1e-6  # of one that was not


def without_remarks(table: pd.DataFrame, header: list[str], source: Source) -> pd.DataFrame:
    """Without blank rows, comments and repeats of the header."""
    blank = np.arange(len(table))
    for _, column in table.items():
        if len(blank):
            blank = blank[is_blank(column.iloc[blank])]
    remarks = _remarks(table, header, source)
    if remarks:
        places = listed(table.index[remarks])
        source.alerts.append(
            f"{source.name}: set aside comments or repeated headers in rows {places}"
        )
    return _without(table, [*blank, *remarks])


def _remarks(table: pd.DataFrame, header: list[str], source: Source) -> list[int]:
    """Only rows that start as a comment or as the header does are looked at whole."""
    first = next((i for i, name in enumerate(header) if name), 0)
    suspect = np.zeros(len(table), bool)
    for i in {0, first}:
        if i < table.shape[1] and table.dtypes.iloc[i].kind == "O":
            words = table.iloc[:, i].astype(str).str.strip(" \ufeff")
            suspect |= words.str.startswith(("#", header[first]), na=False).to_numpy(bool)
    rows = np.flatnonzero(suspect).tolist()
    cells = table.iloc[rows].to_numpy(object)
    return [row for row, each in zip(rows, cells, strict=True) if _is_remark(each, header, source)]


def _is_remark(row: Any, header: list[str], source: Source) -> bool:
    cells = [text(cell) for cell in row]
    alone = not any(cells[1:]) or cells[0] + source.separator == "# "
    if cells[0].startswith("#") and alone:
        return True
    return list(filter(None, cells)) == list(filter(None, header))


def _without(table: pd.DataFrame, rows: list[Any]) -> pd.DataFrame:
    return table.iloc[np.delete(np.arange(len(table)), rows)] if rows else table


def without_summaries(
    table: pd.DataFrame, source: Source, inputs: list[str], response: str
) -> pd.DataFrame:
    """Without a row of units under the header, summary rows, and notes below the table.

    A row that has a run number is a run, whatever its value happens to be.
    """
    has_text = any(dtype.kind == "O" for dtype in table.dtypes)
    if len(table) < 3 or not (has_text or table.isna().any(axis=None)):
        return table
    y = magnitudes(table, response, source)[0].copy()
    numeric = _numeric_columns(table)
    numbers, numbered = _run_numbers(table)

    has_units = np.isnan(y[0]) and _holds_units(table.iloc[0], numeric, response)
    aside = [0] if has_units else []
    used = [*inputs, response]
    end = len(table)
    while end > 2 and _is_footer(table, end - 1, used, y, numeric, numbered[end - 1]):
        end -= 1

    labelled, blank = _without_a_number(table, numeric & {*inputs, *numbers})
    aside += np.flatnonzero((labelled & ~numbered)[:end]).tolist()
    y[aside] = np.nan
    unexplained = np.flatnonzero((blank & ~labelled & ~numbered)[:end])
    aside += _sums(unexplained, y, table[response], aside)
    aside = sorted({*aside, *range(end, len(table))})
    if aside:
        places = listed(table.index[aside])
        source.alerts.append(
            f"{source.name}: set aside row {places}, holding units, a summary or a note"
        )
    return _without(table, aside)


def _numeric_columns(table: pd.DataFrame) -> set[str]:
    middle = table.iloc[1 : min(len(table) - 1, _SAMPLE)]
    return {name for name, cells in middle.items() if sum(map(_is_wordy, cells)) < len(middle) / 2}


def _run_numbers(table: pd.DataFrame) -> tuple[list[str], np.ndarray]:
    """The columns of run numbers, and which rows have one."""
    names = []
    numbered = np.zeros(len(table), bool)
    for name, column in table.items():
        if RUN_COLUMN.fullmatch(key(name)) and is_blank(column).mean() <= 1 / 2:
            names.append(name)
            numbered |= ~_is_unmarked(column)
    return names, numbered


def _without_a_number(table: pd.DataFrame, names: set[str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows in which one of these columns has a word such as "total"; and has nothing."""
    labelled = np.zeros(len(table), bool)
    blank = np.zeros(len(table), bool)
    for name in names:
        blank |= is_blank(table[name])
        if table[name].dtype.kind == "O":
            labelled |= where(table[name], lambda words: _SUMMARY.fullmatch(key(words)))
    return labelled, blank


def _is_wordy(cell: Any) -> bool:
    return isinstance(cell, str) and bool(re.match(r"[^\W\d]|[\[(#*]", cell.strip()))


def _is_unmarked(column: pd.Series) -> np.ndarray:
    """Where a column of run numbers has none."""
    if column.dtype.kind != "O":
        return is_blank(column)
    return where(
        column, lambda words: not re.search(r"\d", words) or _SUMMARY.fullmatch(key(words))
    )


def _holds_units(row: pd.Series, numeric: set[str], response: str) -> bool:
    cells = [text(row[name]) for name in numeric]
    units = [cell for cell in cells if cell == "-" or key(cell) not in MISSING]
    wordy = not any(re.match(r"[+-]?[.,]?\d", cell) for cell in cells)
    return bool(re.fullmatch(r"[\[(].*[\])]", text(row[response]))) or (len(units) > 1 and wordy)


def _sums(rows: np.ndarray, y: np.ndarray, cells: pd.Series, breaks: list[int]) -> list[int]:
    """These rows, which lack an input or a run number, if every one sums up the rows above it."""
    y, start = y.copy(), 0
    for row in rows[:_MOST_SUMMARIES]:
        start = max([start, *(each + 1 for each in breaks if each < row)])
        blocks = y[start:row], y[:row]
        if not any(_sums_up(y[row], cells.iloc[row], block) for block in blocks):
            return []
        start = row + 1
        y[row] = np.nan
    return rows[:_MOST_SUMMARIES].tolist()


def _sums_up(value: float, cell: Any, block: np.ndarray) -> bool:
    decimals = re.search(r"[.,](\d+)", text(cell))
    last_digit = 10.0 ** -len(decimals[1]) if decimals else 0
    slack = max(_HALF_DIGIT * last_digit, _ROUNDING * abs(value))
    block = block[np.isfinite(block)]
    if len(block) < 2:
        return False
    return abs(block.mean() - value) <= slack or abs(block.sum() - value) <= slack


def _is_footer(
    table: pd.DataFrame, i: int, used: list[str], y: np.ndarray, numeric: set[str], numbered: bool
) -> bool:
    cells = {name: cell for name, cell in table.iloc[i].items() if text(cell)}
    column, label = next(iter(cells.items()), ("", ""))
    if not _is_wordy(label) or key(label) in MISSING or (table[column] == label).sum() > 1:
        return False
    if not _SUMMARY.fullmatch(key(label)):
        sentence = ":" in label or len(label.split()) > _SENTENCE
        free = column not in used or (column in numeric and column != used[-1])
        alone = len(cells) == 1
        return bool(np.isnan(y[i])) and (alone or not numbered) and (sentence or (free and alone))
    # In a column of labels, "max" or "mean" can be a level like any other.
    total = "total" in key(label) or _sums_up(y[i], cells.get(used[-1]), y[:i])
    return column in numeric or not cells.keys() >= set(used) or (total and not numbered)
