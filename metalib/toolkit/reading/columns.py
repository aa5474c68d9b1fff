"""From the cells of one or more tables to a column of numbers or of levels."""

import difflib
import re
from collections import Counter

import numpy as np
import pandas as pd

from metalib.core import MOST_CODES, first_rows
from metalib.errors import DataError, option
from metalib.text import to_digits
from metalib.toolkit.reading.cells import (
    Ambiguous,
    as_labels,
    as_numbers,
    distinct_cells,
    split_unit,
    text,
    unit_factors,
)
from metalib.toolkit.reading.header import FRACTIONAL
from metalib.toolkit.reading.several_rows import MOST_LEVELS
from metalib.toolkit.reading.source import SIMILAR, Source, Tables, key, listed

_BLOCK = 500_000  # cells of text that are taken apart at a time, which bounds the memory
_LARGEST_WHOLE = 2**53
_SIMIO_COUNT = re.compile(r"^(\d+) of \d+$")  # Simio counts its replications as "50 of 50"
_CONVERTED_DIGITS = 15  # that a converted number keeps, so that 0.1 s and 100 ms are one point
RECURRING = 3  # rows with the same word, which is then no typing slip
_SLIP = re.compile(r"(?=.*\d)[\dOoIl.,;:'`? ]+|[#?].*")  # 1O, 2..5, a spreadsheet's error

_Measured = tuple[np.ndarray, np.ndarray | None]  # numbers, and their units if some have one


def magnitudes(table: pd.DataFrame, name: str, source: Source, is_input: bool = False) -> _Measured:
    """A column's numbers, with NaN for any other cell; and each one's unit, if some have one."""
    column = table[name]
    if column.dtype.kind in "iuf":
        values = column.to_numpy(float, na_value=np.nan)
        if np.isinf(values).any():
            values = np.where(np.isinf(values), np.nan, values)
        return values, None
    if len(column) > _BLOCK and column.dtype != "category":
        blocks = [table.iloc[start : start + _BLOCK] for start in range(0, len(table), _BLOCK)]
        return _joined([magnitudes(block, name, source, is_input) for block in blocks])
    codes, distinct = distinct_cells(column)
    if distinct and " of " in text(distinct[0]):
        distinct = [_SIMIO_COUNT.sub(r"\1", text(cell)) for cell in distinct]
    parts = [split_unit(cell, known_only=is_input) for cell in distinct]
    try:
        values = as_numbers([number for number, _ in parts], source)
    except Ambiguous as ambiguity:
        row = (codes == ambiguity.args[0]).argmax()
        raise DataError(
            f"{source.place(table, row, name)}: {column.iloc[row]!r} could have a decimal or a "
            f"thousands mark; say which is the decimal mark, by {option('decimal', repr('.'))} or "
            f"{option('decimal', repr(','))}"
        ) from None
    measured = np.array([unit for _, unit in parts], object)
    return values[codes], measured[codes] if measured.any() else None


def _joined(parts: list[_Measured]) -> _Measured:
    values = np.concatenate([each for each, _ in parts]) if len(parts) > 1 else parts[0][0]
    if all(measured is None for _, measured in parts):
        return values, None
    return values, np.concatenate(
        [np.full(len(v), "", object) if m is None else m for v, m in parts]
    )


def numeric_column(tables: Tables, name: str, is_input: bool = False) -> pd.Series:
    """One column of all the tables, in one unit. A cell that is unusable is NaN."""
    values, note = _in_one_unit(tables, name, is_input)
    tables.source.notes += filter(None, [note])
    return values


def _in_one_unit(tables: Tables, name: str, is_input: bool) -> tuple[pd.Series, str]:
    """The numbers, and a note on their unit if they have one."""
    parts = [magnitudes(t.cells, t.column(name).name, t.source, is_input) for t in tables]
    values, measured = _joined(parts)
    if measured is None:
        return pd.Series(values, copy=False), ""
    counts = Counter(measured[np.isfinite(values) & (values != 0)]) or Counter(measured)
    bare = counts.pop("", 0)
    if bare >= counts.total():  # plain numbers, with a few cells amiss
        return pd.Series(values).where(measured == ""), ""
    common = counts.most_common(1)[0][0]
    factors = unit_factors(common)
    odd = next((unit for unit in counts if unit not in factors), None)
    if odd and not is_input:
        place = tables.place((measured == odd).argmax(), name)
        raise DataError(f"{place}: the unit {odd!r} cannot be converted to the others' {common!r}")
    factor = pd.Series(measured).map(factors).astype(float)
    converted = (factor * values).mask(values == 0, 0)
    others = factor.fillna(1) != 1
    converted[others] = [to_digits(value, _CONVERTED_DIGITS) for value in converted[others]]
    rarer = [unit for unit in sorted(counts) if factors.get(unit, 1) != 1]
    stated = [f"; 1 {unit} is converted to {factors[unit]:.10g} {common}" for unit in rarer]
    return converted, f"{name!r} is in {common}{''.join(stated)}"


def is_written_whole(tables: Tables, name: str, values: pd.Series) -> bool:
    """Whether an input is written as 1, 2, 3 and not as 1.0, 2.0, 3.0. One with a unit is not."""
    if (values.round() != values).any() or values.abs().max() > _LARGEST_WHOLE:
        return False
    for table in tables:
        column = table.column(name)
        distinct = distinct_cells(column)[1] if column.dtype.kind in "Om" else []
        marked = (FRACTIONAL.search(text(cell)) or split_unit(cell)[1] for cell in distinct)
        if column.name in table.source.fractional or any(marked):
            return False
    return True


def input_column(tables: Tables, name: str) -> pd.Series:
    """Numbers, text or true/false, with NaN or None where a value is unusable."""
    column = tables.stacked(name)
    if column.dtype == np.int64:
        return column
    source = tables.source
    if source.is_typed and not source.is_categorical(name) and _holds_codes(column):
        source.categorical.add(name)
        source.notes.append(f"{name!r} holds whole numbers as text, and is read as categorical")
    is_declared = source.is_categorical(name)
    if is_declared and source.is_typed:
        return column.astype(object).where(column.notna(), None)
    values, note = _in_one_unit(tables, name, is_input=True)
    if is_declared or values.count() < column.count():
        codes, distinct = _tally(column, values, is_declared)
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
    distinct = distinct_cells(column)[1] if column.dtype.kind == "O" else [None]
    is_code = (isinstance(cell, str) and cell.isdecimal() for cell in distinct)
    return len(distinct) <= MOST_CODES and all(is_code)


def _tally(
    column: pd.Series, values: pd.Series, is_declared: bool
) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's place among the distinct cells; and their label, value and number of rows.

    NA is a label if it recurs among words, as North America does; and so is "-", if declared.
    """
    column = column.astype(str) if column.dtype.kind == "M" else column
    codes, distinct = distinct_cells(column)
    labels, counts = as_labels(distinct), np.bincount(codes)
    words = [label for label in labels if label is not None]
    are_words = words and all(isinstance(word, str) and word[0].isalpha() for word in words)
    for i, cell in enumerate(map(text, distinct)):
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


def _warn_of_spelling(tables: Tables, name: str, rows: pd.Series) -> None:
    """`rows` has the number of rows of each level."""
    alerts, levels = tables.source.alerts, list(rows.index)
    if len({key(level).rstrip(".") for level in levels}) < len(levels):
        alerts.append(
            f"{name!r} has levels that differ only in case, spacing or a final dot; they are "
            "kept apart"
        )
    elif len(levels) <= MOST_LEVELS:
        usual = rows.index[rows >= RECURRING]
        for level in rows.index[rows == 1]:
            for similar in difflib.get_close_matches(level, usual, n=1, cutoff=SIMILAR):
                alerts.append(
                    f"{name!r} is {level!r} in only one row. That is kept as a level of its own, "
                    f"but may be a misspelling of {similar!r}"
                )
    page = next(filter(None, (table.source.guessed_encoding for table in tables)), "")
    if page and not "".join(levels).isascii():
        alerts.append(
            f"the levels of {name!r} were read as {page}; give {option('encoding')} if they look "
            "wrong"
        )
