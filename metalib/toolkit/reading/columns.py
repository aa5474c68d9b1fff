"""From the cells of one or more tables to a column of numbers or labels."""

import re
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metalib.errors import DataError
from metalib.text import to_digits
from metalib.toolkit.reading import cells, units
from metalib.toolkit.reading.header import FRACTIONAL
from metalib.toolkit.reading.source import Source

_BLOCK = 500_000  # cells of text that are taken apart at a time, which bounds the memory
_LARGEST_WHOLE = 2**53
_SIMIO_COUNT = re.compile(r"^(\d+) of \d+$")  # Simio counts its replications as "50 of 50"
_DIGITS = 15  # that a converted number keeps, so that 0.1 s and 100 ms are one point


class Table(NamedTuple):
    cells: pd.DataFrame
    source: Source

    def column(self, name: str) -> pd.Series:
        return self.cells[self.source.need(self.cells, name)]


def stacked(tables: list[Table], name: str) -> pd.Series:
    """One column of all the tables, as it is written."""
    return pd.concat([table.column(name) for table in tables], ignore_index=True)


def magnitudes(
    table: pd.DataFrame, name: str, source: Source, is_input: bool = False
) -> tuple[np.ndarray, np.ndarray | None]:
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
    codes, distinct = cells.distinct_cells(column)
    if len(distinct) and " of " in cells.text(distinct[0]):
        distinct = [_SIMIO_COUNT.sub(r"\1", cells.text(cell)) for cell in distinct]
    parts = [units.split(cell, known_only=is_input) for cell in distinct]
    try:
        values = cells.numbers(
            [part[0] for part in parts], source.separator, source.marks, source.decimal
        )
    except cells.Ambiguous as ambiguity:
        row = int((codes == ambiguity.args[0]).argmax())
        raise DataError(
            f"{source.place(table, row, name)}: {column.iloc[row]!r} could have a decimal or a "
            "thousands mark; say which is the decimal mark, by decimal='.' or decimal=','"
        ) from None
    measured = np.array([part[1] for part in parts], object)
    return values[codes], measured[codes] if measured.any() else None


def _joined(parts: list[tuple[np.ndarray, Any]]) -> tuple[np.ndarray, np.ndarray | None]:
    values = np.concatenate([each for each, _ in parts]) if len(parts) > 1 else parts[0][0]
    if all(measured is None for _, measured in parts):
        return values, None
    return values, np.concatenate(
        [np.full(len(v), "", object) if m is None else m for v, m in parts]
    )


def numbers(tables: list[Table], name: str, is_input: bool = False) -> pd.Series:
    """One column of all the tables, in one unit. A cell that is unusable is NaN."""
    values, note = in_one_unit(tables, name, is_input)
    tables[0].source.notes += filter(None, [note])
    return values


def in_one_unit(tables: list[Table], name: str, is_input: bool) -> tuple[pd.Series, str]:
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
    factors = units.factors(common)
    for odd in (unit for unit in counts if unit not in factors and not is_input):
        table, row = locate(tables, int((measured == odd).argmax()))
        place = table.source.place(table.cells, row, table.column(name).name)
        raise DataError(f"{place}: the unit {odd!r} cannot be converted to the others' {common!r}")
    factor = pd.Series(measured).map(factors).astype(float)
    converted = (factor * values).mask(values == 0, 0)
    others = factor.fillna(1) != 1
    converted[others] = [to_digits(value, _DIGITS) for value in converted[others]]
    rarer = [unit for unit in sorted(counts) if factors.get(unit, 1) != 1]
    stated = [f"; 1 {unit} is converted to {factors[unit]:.10g} {common}" for unit in rarer]
    return converted, f"{name!r} is in {common}{''.join(stated)}"


def is_written_whole(tables: list[Table], name: str, values: pd.Series) -> bool:
    """Whether an input is written as 1, 2, 3 and not as 1.0, 2.0, 3.0. One with a unit is not."""
    if (values.round() != values).any() or values.abs().max() > _LARGEST_WHOLE:
        return False
    for table in tables:
        column = table.column(name)
        distinct = cells.distinct_cells(column)[1] if column.dtype.kind in "Om" else []
        marked = (FRACTIONAL.search(cells.text(cell)) or units.split(cell)[1] for cell in distinct)
        if column.name in table.source.fractional or any(marked):
            return False
    return True


def locate(tables: list[Table], row: int) -> tuple[Table, int]:
    """The table that a row of them all lies in, and its position there."""
    for table in tables:
        if row < len(table.cells):
            break
        row -= len(table.cells)
    return table, row
