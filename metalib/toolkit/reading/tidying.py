"""Setting aside the rows that hold no values: empty ones, comments, dashes, repeated headers."""

from typing import Any

import numpy as np
import pandas as pd

from metalib.toolkit.reading.cells import is_empty_cell, text, where_text
from metalib.toolkit.reading.source import Source, listed


def without_remarks(table: pd.DataFrame, header: list[str], source: Source) -> pd.DataFrame:
    is_empty = np.ones(len(table), bool)
    numbers_first = sorted(table, key=lambda name: table[name].dtype.kind == "O")  # for speed
    for name in numbers_first:
        if is_empty.any():
            is_empty[is_empty] = is_empty_cell(table[name][is_empty])
    is_remark = _may_be_remarks(table, header)
    is_remark[is_remark] = [
        _is_remark(row, header, source) for row in table[is_remark].to_numpy(object)
    ]
    if is_remark.any():
        places = listed(table.index[is_remark])
        source.alerts.append(
            f"{source.name}: set aside comments, dashes or repeated headers in rows {places}"
        )
    return table[~(is_empty | is_remark)] if is_empty.any() or is_remark.any() else table


def _may_be_remarks(table: pd.DataFrame, header: list[str]) -> np.ndarray:
    """The rows that start as a remark does. Only those are looked at whole."""
    first = next((i for i, name in enumerate(header) if name), 0)

    def starts_like_remark(cells: pd.Series) -> pd.Series:
        return cells.str.startswith(("#", "--", header[first]), na=False) | (cells == "-")

    suspect = np.zeros(len(table), bool)
    for _, column in table.iloc[:, : first + 1].items():
        if column.dtype.kind == "O":
            suspect |= where_text(column, starts_like_remark)
    return suspect


def _is_remark(row: Any, header: list[str], source: Source) -> bool:
    cells = [text(cell) for cell in row]
    alone = not any(cells[1:]) or cells[0] + source.separator == "# "
    if cells[0].startswith("#") and alone:
        return True
    filled = list(filter(None, cells))
    if len(filled) > 1 and not "".join(filled).strip("-"):
        return True
    return filled == list(filter(None, header))
