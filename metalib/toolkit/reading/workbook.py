"""A workbook's sheet as a DataFrame."""

import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import pandas as pd

from metalib.errors import DataError, no_such
from metalib.toolkit.reading import delimited
from metalib.toolkit.reading.cells import text
from metalib.toolkit.reading.header import HEAD, Rows, found, fractional, header_of, is_wrapped
from metalib.toolkit.reading.source import Source, check_size, distinct

STARTS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MOST_UNPACKED, _MOST_CELLS = 1_000_000_000, 30_000_000  # each cell is a Python object here
_PIECE = 1 << 24  # bytes of a sheet that are searched at a time ...
_OVERLAP = 200  # ... with so many of the piece before, for a cell that is cut in two
_LETTERS = 26


def parse(
    path: Path,
    content: bytes,
    wanted: list[str],
    source: Source,
    sheet: str | None,
    separator: str | None,
) -> pd.DataFrame:
    source.name, rows = _sheet(path, content, wanted, sheet)
    if is_wrapped(rows[:HEAD]):
        lines = "\n".join(text(row[0]) for row in rows).encode()
        return delimited.parse([lines], wanted, source, separator)
    top, names = header_of(rows[:HEAD], wanted, source)
    source.fractional = fractional(rows[top + 1 : HEAD], names)
    numbers = pd.RangeIndex(top + 2, len(rows) + 1)
    return pd.DataFrame(rows[top + 1 :], numbers, distinct(names), object)


def _sheet(path: Path, content: bytes, wanted: list[str], sheet: str | None) -> tuple[str, Rows]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            _check_unpacked(path, zipfile.ZipFile(io.BytesIO(content)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"{path} has {no_such('sheet', sheet, book.sheet_names)}")
        names = book.sheet_names if sheet is None else [sheet]
        sheets = {n: _unmerged(book.get_sheet_by_name(n)) for n in names}
    except DataError:
        raise
    except (
        CalamineError,
        zipfile.BadZipFile,
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
    ) as error:
        raise DataError(f"{path} is damaged, locked or not a workbook: {error}") from error
    merit = {name: (found(rows, wanted), len(rows) > 1) for name, rows in sheets.items()}
    best = [name for name in sheets if merit[name] == max(merit.values())]
    if len(best) != 1:
        raise DataError(
            f"{path}: the runs could be on any of the sheets {best}; choose one by sheet="
        )
    return f"{path}, sheet {best[0]!r}", sheets[best[0]]


def _unmerged(sheet: Any) -> Rows:
    """A sheet's rows. A cell that is merged down a column counts in each of its rows."""
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or []:
        for row in rows[top + 1 : bottom + 1] if rows and left == right < len(rows[0]) else []:
            row[left] = rows[top][left]
    return rows


def _check_unpacked(path: Path, archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that would fill the memory, by its size or by one far-flung cell."""
    parts = archive.infolist()
    check_size(path, "bytes once unpacked", sum(p.file_size for p in parts), _MOST_UNPACKED)
    if not any(part.filename.endswith("workbook.xml") for part in parts):
        raise DataError(f"{path} is an archive, but no xlsx workbook; save it as xlsx or CSV")
    for part in parts:
        with archive.open(part) as file:
            check_size(path, "cells in its used range", _used_cells(file), _MOST_CELLS)


def _used_cells(sheet: IO[bytes]) -> int:
    """The last row times the last column, by the cells' addresses. It counts A to Z at least."""
    rows, columns = 1, _LETTERS
    tail = b""
    while piece := sheet.read(_PIECE):
        content = tail + piece
        for letters in set(re.findall(rb' r="([A-Z]{2,3})\d+"[^>/]*>', content)):
            columns = max(columns, _column_number(letters))
        if last := re.match(rb'(?s).* r="[A-Z]+(\d{1,12})"[^>/]*>', content):
            rows = max(rows, int(last[1]))
        tail = piece[-_OVERLAP:]
    return rows * columns


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = number * _LETTERS + letter - ord("A") + 1
    return number
