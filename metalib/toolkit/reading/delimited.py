"""Delimited text as a DataFrame: its start shows the separator and header."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from metalib.errors import DataError
from metalib.toolkit.reading.cells import is_empty_cell, text, where_text
from metalib.toolkit.reading.clocks import mostly_increases
from metalib.toolkit.reading.header import (
    HEAD,
    Rows,
    found,
    fractional,
    header_of,
    is_run_row,
    is_wrapped,
)
from metalib.toolkit.reading.names import is_bookkeeping
from metalib.toolkit.reading.parsers import SPARE, chunks
from metalib.toolkit.reading.rows import MOST_LEVELS
from metalib.toolkit.reading.source import MOST_CELLS, MOST_ROWS, Source, check_size
from metalib.toolkit.reading.tidying import without_remarks

_SEPARATORS = "\t;|, "  # in order of preference; the space stands for any run of white space
_HEAD_BYTES = 8_000_000
_LARGE = 2_000_000  # cells, above which the columns that cannot matter are dropped at once
_PIECE = 1 << 24  # bytes in which words are counted at a time
_TAIL_BYTES = 10_000  # in which the last line is looked for
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.I)  # Excel's first line


def parse(
    contents: list[bytes],
    wanted: list[str],
    source: Source,
    given: str | None,
    as_text: bool = False,
) -> pd.DataFrame:
    """The table in UTF-8 text. The list is emptied, so that a large file is not held twice."""
    content, given = _plain_lines(contents.pop(), given)
    lines = content.count(b"\n") + 1
    check_size(source.name, "rows", lines, MOST_ROWS)
    start = content[:_HEAD_BYTES].split(b"\n", HEAD)[:HEAD]
    head = [line.decode(errors="ignore") + "\n" for line in start]
    with _long_cells(source):
        if (inner := _unwrapped(content, head, wanted)) is not None:
            return parse([inner], wanted, source, given, as_text)
        source.separator = given or max(_SEPARATORS, key=lambda each: _merit(head, wanted, each))
        reader = _reader(head, source.separator)
        rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
    check_size(source.name, "cells", _cells(content, source.separator) + lines, MOST_CELLS)
    top, names = header_of(list(rows), wanted, source)
    below = list(rows[top + 1 :])
    if _is_indexed(names, below, content, source.separator):
        names = ["", *names]
    source.fractional = fractional(below, names)
    body = io.BytesIO(content)
    body.seek(sum(len(line) + 1 for line in start[: ends[top]]))
    # A row of a few cells stands for the header's whole width.
    check_size(source.name, "cells", len(names) * (lines - ends[top]), MOST_CELLS)
    header = [text(cell) for cell in rows[top]]
    spreadsheet = is_run_row(names)
    as_text = as_text or spreadsheet
    has_quotes = b'"' in content
    large = len(names) * lines > _LARGE and not as_text
    parts = []
    kept = None
    for part in chunks(body, names, source, as_text):
        part.index += top + 2  # as a spreadsheet numbers them
        if has_quotes:
            _check_quotes(part, len(names), source)
        if not spreadsheet:
            part = without_remarks(part, header, source)
            _check_widths(part, len(names), source)
        kept = kept or _worth_keeping(part.iloc[:, : len(names)], wanted, source, large)
        parts.append(part[kept])
    del content, body
    return pd.concat(parts)


def _plain_lines(content: bytes, separator: str | None) -> tuple[bytes, str | None]:
    """Without marks and fences, and with one kind of line end; and any known separator."""
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    if content[-2:].strip(b"\n") != content[-2:-1] or content.endswith((b"\x1a", b"\0", b"`\n")):
        content = content.rstrip(b"\x1a\0\n")
    if content.startswith(b"```") and content.endswith(b"\n```"):  # pasted from Markdown
        content = content[content.index(b"\n") : -len(b"\n```")]
    if declared := _DECLARED.match(content[:HEAD].decode(errors="ignore")):
        separator = separator or declared[1]
        content = content[len(declared[0].encode()) :]
    if separator is not None and len(separator) != 1:
        raise DataError(f"the separator must be one character, not {separator!r}")
    if separator and not separator.isascii():  # pandas' own parser takes one byte
        separator, content = "\x1f", content.replace(separator.encode(), b"\x1f")
    return content.replace(b"\0", "\ufffd".encode()), separator  # a zero would end its cell unseen


@contextlib.contextmanager
def _long_cells(source: Source) -> Iterator[None]:
    limit = csv.field_size_limit(np.iinfo(np.int32).max)
    try:
        yield
    except csv.Error as error:
        raise DataError(f"{source.name} is no table, or has an open quote: {error}") from error
    finally:
        csv.field_size_limit(limit)


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _unwrapped(content: bytes, head: list[str], wanted: list[str]) -> bytes | None:
    """The lines of a file in which each is one field, quoted or padded; None for any other file."""
    for outer in ",;\t":
        with contextlib.suppress(csv.Error):  # a quote closes in mid-field, so this is not it
            rows = list(_reader(head, outer, strict=True))
            changed = [row[:1] for row in rows if row] != [[n[:-1]] for n in head if n[:-1]]
            if changed and is_wrapped(rows) and not found(rows, wanted):
                inner = io.BytesIO()
                for row in _reader(map(bytes.decode, io.BytesIO(content)), outer, strict=True):
                    if any(row[1:]):
                        return None
                    inner.write("".join([*row, "\n"]).encode())
                return inner.getvalue()
    return None


def _merit(head: list[str], wanted: list[str], separator: str) -> tuple[int, bool, int]:
    """The wanted names that a separator brings out, and the rows to which it gives one width."""
    rows = list(_reader(head, separator))
    widths = Counter(len(row) for row in rows if len(row) > 1)
    agreeing = max(widths.values(), default=0)
    plausible = separator != " " and agreeing >= max(2, sum(map(bool, rows)) / 4)
    names = found(rows, wanted) if separator != " " or agreeing > 1 else 0
    return names, plausible, agreeing


def _cells(content: bytes, separator: str) -> int:
    """The separators in the content. Of white space, each run counts once."""
    if separator != " ":
        return content.count(separator.encode()) if len(content) > MOST_CELLS else 0
    count = 0
    for start in range(0, len(content), _PIECE):
        piece = np.frombuffer(content[start : start + _PIECE + 1], np.uint8)
        word = piece > ord(" ")
        count += int((word[:-1] & ~word[1:] & (piece[1:] != ord("\n"))).sum())
    return count


def _is_indexed(names: list[str], rows: Rows, content: bytes, separator: str) -> bool:
    """R leaves its column of row numbers out of the header."""
    rows = [row for row in rows if row]
    if {len(row) for row in rows} != {len(names) + 1}:
        return False
    last_line = content[-_TAIL_BYTES:].strip().rpartition(b"\n")[2]
    if separator == "," and not last_line.startswith(b'"'):
        return False
    labels = [text(row[0]) for row in rows]
    return any(labels == [str(first + i) for i in range(len(rows))] for first in (0, 1))


def _check_widths(part: pd.DataFrame, width: int, source: Source) -> None:
    bad = np.zeros(len(part), bool)
    for _, column in part.iloc[:, width:].items():
        bad |= ~is_empty_cell(column)
    if source.separator == " ":  # there an empty cell leaves no trace, and the others move up
        short = np.flatnonzero(is_empty_cell(part.iloc[:, width - 1]))
        bad[short] = [text(cell)[:1].isdigit() for cell in part.iloc[short, 0]]
    if bad.any():
        row = part.iloc[bad.argmax()]
        cells = np.flatnonzero(~is_empty_cell(row)).max() + 1
        count = f"{cells} or more" if cells == width + SPARE else cells
        raise DataError(
            f"{source.name}, row {row.name} has {count} cells under a header of {width}; "
            "a separator is missing, or one stands within a value without quotes"
        )


def _check_quotes(part: pd.DataFrame, width: int, source: Source) -> None:
    """A cell may hold line breaks, but not whole rows of numbers swallowed by a stray quote."""
    separator = source.separator
    for _, column in part.select_dtypes(exclude=["number", "bool"]).items():
        cells = column[where_text(column, lambda cells: cells.str.contains("\n", na=False))]
        for number, cell in cells.items():
            for line in itertools.islice(cell.split("\n"), 1, None):
                wide = line.count(separator) >= max(width - 1, 1)
                if wide and re.search(rf"\d{re.escape(separator)}\S", line):
                    raise DataError(
                        f"{source.name}, row {number}: a quote is opened and not closed"
                    )


def _worth_keeping(part: pd.DataFrame, wanted: list[str], source: Source, large: bool) -> list[str]:
    """All columns; but of a large and plain table only those that can bear on its runs."""
    asked = [source.find(part, name) for name in wanted]
    if not large or None in asked:
        return list(part)
    return [
        name
        for name, column in part.items()
        if name in asked
        or name == part.columns[0]
        or is_bookkeeping(name)
        or mostly_increases(column)
        or column.head(10 * MOST_LEVELS).nunique() <= MOST_LEVELS
    ]
