"""An input's column: numbers, or levels, or numbers with a few cells amiss."""

import difflib
import re

import numpy as np
import pandas as pd

from metalib.core import MOST_CODES, first_rows
from metalib.toolkit.reading import cells, columns
from metalib.toolkit.reading.columns import Table
from metalib.toolkit.reading.names import key
from metalib.toolkit.reading.rows import MOST_LEVELS
from metalib.toolkit.reading.source import SIMILAR, listed

RECURRING = 3  # rows with the same word, which is then no typing slip
_SLIP = re.compile(r"(?=.*\d)[\dOoIl.,;:'`? ]+|[#?].*")  # 1O, 2..5, a spreadsheet's error


def input_column(tables: list[Table], name: str) -> pd.Series:
    """Numbers, text or true/false, with NaN or None where a value is unusable."""
    column = columns.stacked(tables, name)
    if column.dtype == np.int64:
        return column
    source = tables[0].source
    if source.is_typed and not source.is_categorical(name) and _holds_codes(column):
        source.categorical.add(name)
        source.notes.append(f"{name!r} holds whole numbers as text, and is read as categorical")
    is_declared = source.is_categorical(name)
    if is_declared and source.is_typed:
        return column.astype(object).where(column.notna(), None)
    values, note = columns.in_one_unit(tables, name, is_input=True)
    if is_declared or values.count() < column.count():
        codes, distinct = _distinct_cells(column, values, is_declared)
        words = distinct[distinct["value"].isna()].groupby("label")["rows"].sum()
        numbers = distinct.groupby("value")["rows"].sum()
        levels = distinct.groupby("label")["rows"].sum().rename(str)
        loses_labels = bool(note) or len(numbers) < len(levels)  # as of 1.1 and 1.10
        are_levels = loses_labels if is_declared else _are_levels(words, numbers)
        if are_levels:
            if len(numbers) or "NA" in levels:
                may_be_slip = not is_declared and words.min() == 1 and len(words) < len(numbers)
                said = source.alerts if may_be_slip else source.notes
                said.append(
                    f"{name!r} is read as categorical, with the levels {listed(levels.index)}"
                )
            _warn_of_spelling(tables, name, levels)
            return distinct["label"].take(codes).reset_index(drop=True)
    source.notes += filter(None, [note])
    return values


def _holds_codes(column: pd.Series) -> bool:
    """Whether a DataFrame has a few whole numbers as text."""
    distinct = cells.distinct_cells(column)[1] if column.dtype.kind == "O" else [None]
    is_code = (isinstance(cell, str) and cell.isdecimal() for cell in distinct)
    return len(distinct) <= MOST_CODES and all(is_code)


def _distinct_cells(
    column: pd.Series, values: pd.Series, is_declared: bool
) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's place among the distinct cells; and their label, value and number of rows.

    NA is a label if it recurs among words, as North America does; and so is "-", if declared.
    """
    column = column.astype(str) if column.dtype.kind == "M" else column
    codes, distinct = cells.distinct_cells(column)
    labels, counts = cells.labels(distinct), np.bincount(codes)
    words = [label for label in labels if label is not None]
    are_words = words and all(isinstance(word, str) and word[0].isalpha() for word in words)
    for i, cell in enumerate(map(cells.text, distinct)):
        may_be_level = (is_declared and cell) or (are_words and cell == "NA")
        if labels[i] is None and may_be_level and _recurs(counts[i], np.median(counts)):
            labels[i] = cell
    numbers = values.to_numpy()[first_rows(codes)]
    return codes, pd.DataFrame({"label": labels, "value": numbers, "rows": counts})


def _recurs(count: int, usual: float) -> bool:
    return count >= min(usual / 2, RECURRING)


def _are_levels(words: pd.Series, numbers: pd.Series) -> bool:
    """Words among numbers are typing slips if they are rare, or nearly numbers themselves."""
    if words.sum() > numbers.sum():
        return True
    if words.empty or len(numbers) > MOST_CODES or not _recurs(words.min(), numbers.median()):
        return False
    return not any(_SLIP.fullmatch(str(word)) for word in words.index)


def _warn_of_spelling(tables: list[Table], name: str, rows: pd.Series) -> None:
    """`rows` has the number of rows of each level."""
    source, levels = tables[0].source, list(rows.index)
    if len({key(level).rstrip(".") for level in levels}) < len(levels):
        source.alerts.append(
            f"{name!r} has levels that differ only in case, spacing or a final dot; they are "
            "kept apart"
        )
    elif len(levels) <= MOST_LEVELS:
        usual = rows.index[rows >= RECURRING]
        for level in rows.index[rows == 1]:
            for similar in difflib.get_close_matches(level, usual, n=1, cutoff=SIMILAR):
                source.alerts.append(
                    f"{name!r} is {level!r} in only one row. That is kept as a level of its own, "
                    f"but may be a misspelling of {similar!r}"
                )
    page = next(filter(None, (table.source.guessed_encoding for table in tables)), "")
    if page and not "".join(levels).isascii():
        source.alerts.append(
            f"the levels of {name!r} were read as {page}; give encoding= if they look wrong"
        )
