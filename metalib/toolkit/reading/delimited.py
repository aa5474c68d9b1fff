"""Delimited text as a DataFrame. Its start shows the encoding, the separator and the header."""

import codecs
import contextlib
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from metalib.errors import DataError, option
from metalib.toolkit.reading.cells import is_empty_cell, text, where_text
from metalib.toolkit.reading.header import (
    HEAD,
    Rows,
    count_found,
    fractional,
    header_of,
    is_bookkeeping,
    is_run_row,
    is_wrapped,
)
from metalib.toolkit.reading.non_runs import without_remarks
from metalib.toolkit.reading.several_rows import LEVEL_ROWS, MOST_LEVELS, mostly_increases
from metalib.toolkit.reading.source import MOST_CELLS, MOST_ROWS, Source, check_size, distinct, key

_SEPARATORS = "\t;|, "  # in order of preference; the space stands for any run of white space
_HEAD_BYTES = 8_000_000
_LARGE = 2_000_000  # cells, above which the columns that cannot matter are dropped at once
_PIECE = 1 << 22  # bytes that are decoded or searched at a time, which bounds the memory
_TAIL_BYTES = 10_000  # in which the last line is looked for
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.I)  # Excel's first line
_SPARE = 3  # columns beyond the header, in which a row's surplus cells show
_CHUNK = 2_000_000  # cells that pandas parses at a time
EXACT = {"float_precision": "round_trip"} if re.match(r"2\.|3\.0", pd.__version__) else {}
_MOST_AT_ONCE = 100_000_000  # bytes for pyarrow, which holds the whole table twice

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    "cp1252 cp1250 cp1251 cp1253 cp1254 cp1257 cp1255 cp1256 cp932 gb18030 cp950 cp949 "
    "mac_roman cp850 cp437 iso8859_2 iso8859_15 koi8_r euc_jp"
).split()
_FIRST_BYTES = 2000  # bytes that show whether a file is UTF-16, or no text at all
_CODE_PAGE_BYTES = 500_000  # bytes from which a code page is guessed
_STRAY = re.compile("[\udc80-\udcff]")
_ZEROS = 0.2  # of the bytes; so many more at odd places than at even ones, or fewer, mean UTF-16
_NAMES_BYTES = _CODE_PAGE_BYTES // 5  # in which the wanted names are looked for


def from_text(contents: list[bytes], source: Source, given: str | None) -> pd.DataFrame:
    """The table in UTF-8 text, whose separator may be `given`.

    The list is emptied, so that a large file is not held twice.
    """
    wanted = source.sought
    content, given = _plain_lines(contents.pop(), given)
    lines = content.count(b"\n") + 1
    check_size(source.name, "rows", lines, MOST_ROWS)
    start = content[:_HEAD_BYTES].split(b"\n", HEAD)[:HEAD]
    head = [line.decode(errors="ignore") + "\n" for line in start]
    with _long_cells(source):
        if (inner := _unwrapped(content, head, wanted)) is not None:
            return from_text([inner], source, given)
        source.separator = given or max(_SEPARATORS, key=lambda each: _merit(head, wanted, each))
        reader = _reader(head, source.separator)
        rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
    check_size(
        source.name, "cells", _count_separators(content, source.separator) + lines, MOST_CELLS
    )
    top, names = header_of(list(rows), source)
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
    as_text = source.as_text or spreadsheet
    has_quotes = b'"' in content
    large = len(names) * lines > _LARGE and not as_text
    parts = []
    kept = None
    for part in _chunks(body, names, source, as_text):
        part.index += top + 2  # as a spreadsheet numbers them
        if has_quotes:
            _check_quotes(part, len(names), source)
        if not spreadsheet:
            part = without_remarks(part, header, source)
            _check_widths(part, len(names), source)
        kept = kept or _worth_keeping(part.iloc[:, : len(names)], source, large)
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
            if changed and is_wrapped(rows) and not count_found(rows, wanted):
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
    names = count_found(rows, wanted) if separator != " " or agreeing > 1 else 0
    return names, plausible, agreeing


def _count_separators(content: bytes, separator: str) -> int:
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
        count = f"{cells} or more" if cells == width + _SPARE else cells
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
            for line in cell.split("\n")[1:]:
                wide = line.count(separator) >= max(width - 1, 1)
                if wide and re.search(rf"\d{re.escape(separator)}\S", line):
                    raise DataError(
                        f"{source.name}, row {number}: a quote is opened and not closed"
                    )


def _worth_keeping(part: pd.DataFrame, source: Source, large: bool) -> list[str]:
    """All columns; but of a large and plain table only those that can bear on its runs."""
    asked = [source.find(part, name) for name in source.sought]
    if not large or None in asked:
        return list(part)
    return [
        name
        for name, column in part.items()
        if name in asked
        or name == part.columns[0]
        or is_bookkeeping(name)
        or mostly_increases(column)
        or column.head(LEVEL_ROWS).nunique() <= MOST_LEVELS
    ]


def _chunks(
    body: io.BytesIO, names: list[str], source: Source, as_text: bool
) -> Iterable[pd.DataFrame]:
    """The lines below the header: by pyarrow if they are regular, or else by pandas.

    The cells are all left as text if the decimal mark is in doubt.
    """
    marks = set(source.options.decimal or source.marks)
    decimal = "," if marks == {","} else "."
    is_doubtful = len(marks) > 1 or (source.separator == ";" and not marks)
    columns = distinct([*names, *[""] * _SPARE])
    if as_text or is_doubtful or decimal == source.separator:
        return _by_pandas(body, columns, columns, ".", source)
    texts = list(filter(source.is_categorical, columns))
    table = _by_pyarrow(body, columns[:-_SPARE], texts, decimal, source.separator)
    return _by_pandas(body, columns, texts, decimal, source) if table is None else [table]


def _by_pyarrow(
    body: io.BytesIO, columns: list[str], texts: list[str], decimal: str, separator: str
) -> pd.DataFrame | None:
    """None unless the rows are equally wide and hold only numbers and text.

    Recurring text comes as categories, on which all later steps are much faster.
    """
    import pyarrow
    from pyarrow import compute, csv

    content, start = body.getvalue(), body.tell()
    if separator == " " or len(content) > _MOST_AT_ONCE or _would_differ(content, start):
        return None
    copy = pyarrow.BufferOutputStream()  # its threads must hold no Python object when Python exits
    copy.write(memoryview(content)[start:])
    try:
        parsed = csv.read_csv(
            copy.getvalue(),
            csv.ReadOptions(column_names=columns),
            csv.ParseOptions(
                delimiter=separator, newlines_in_values=b'"' in content, ignore_empty_lines=False
            ),
            csv.ConvertOptions(
                column_types=dict.fromkeys(texts, pyarrow.dictionary("int32", "string")),
                null_values=[""],
                strings_can_be_null=True,
                true_values=[],
                false_values=[],
                decimal_point=decimal,
                auto_dict_encode=True,
            ),
        )
    except pyarrow.ArrowInvalid:
        return None
    if any(map(pyarrow.types.is_temporal, parsed.schema.types)):
        return None
    floats = [column for column in parsed if column.type == pyarrow.float64()]
    if any(compute.any(compute.is_nan(column)).as_py() for column in floats):
        return None  # the word NaN must stay apart from an empty cell
    return parsed.to_pandas(use_threads=False, split_blocks=True)


def _would_differ(content: bytes, start: int) -> bool:
    """Unlike pandas, pyarrow reads 0x1F as a number, and sees no quote after a space."""
    for pair in (b"0x", b"0X", b' "'):
        if content.find(pair[1:], start) >= 0 and pair in content:  # one byte is found faster
            return True
    return b'"' in content and content.count(b'"') % 2 == 1


class _Padded(io.BytesIO):
    """The body after one line of full width, since pandas takes the width from the first."""

    def __init__(self, line: str, body: io.BytesIO) -> None:
        super().__init__(line.encode())
        self._body = body

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size) or self._body.read(size)

    read1 = read


def _by_pandas(
    body: io.BytesIO, columns: list[str], texts: list[str], decimal: str, source: Source
) -> Iterator[pd.DataFrame]:
    labels = {name: f"c{i}" for i, name in enumerate(columns)}
    options: dict[str, Any] = {
        "sep": r"\s+" if source.separator == " " else source.separator,
        "dtype": {labels[name]: str for name in texts},
        "decimal": decimal,
        "usecols": range(len(columns)),  # with these named, a longer row is no error
        "chunksize": max(1, _CHUNK // len(columns)),
        "na_values": [""],
        **dict.fromkeys(["index_col", "keep_default_na", "skip_blank_lines", "low_memory"], False),
    }
    padded = _Padded(source.separator.join(labels.values()) + "\n", body)
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.ParserWarning):
            for part in pd.read_csv(padded, skipinitialspace=True, **options, **EXACT):
                yield part.set_axis(columns, axis=1)
    except pd.errors.ParserError as error:
        if "out of memory" in str(error):
            raise MemoryError from error
        raise DataError(
            f"{source.name} is no table, or has a quote that is never closed: {error}"
        ) from error


def as_utf8(name: str, content: bytes, wanted: list[str], given: str | None) -> tuple[bytes, str]:
    """The content as UTF-8, and the code page if it had to be guessed."""
    marked = given or _marked(content)
    if not marked and re.search(rb"[\x00-\x08]", content[: 2 * _FIRST_BYTES].rstrip(b"\0")):
        raise DataError(f"{name} is not a text table or a workbook")
    if not marked and content.isascii():
        return content, ""
    try:
        return _recoded(content, marked or "utf-8"), ""
    except (UnicodeError, LookupError) as error:
        if marked:
            raise DataError(f"{name} cannot be read as {marked}: {error}") from error
    first = re.search(rb"[\x80-\xff]", content)
    start = content.rfind(b"\n", 0, first.start()) + 1 if first else 0
    sample = b"\n".join(
        n for n in content[start : start + _CODE_PAGE_BYTES].splitlines() if not n.isascii()
    )
    mixed = sample.decode("utf-8", "surrogateescape")
    if len(re.findall("[\x80-\ud7ff]", mixed)) > 2 * len(_STRAY.findall(mixed)):  # a pasted byte
        return _recoded(content, "utf-8", "surrogateescape"), "UTF-8 with stray cp1252"
    for page in _likely_pages(sample, wanted):
        try:
            return _recoded(content, page), page
        except UnicodeError:
            continue
    raise DataError(f"{name} is in no known encoding; give {option('encoding')}")


def _marked(content: bytes) -> str | None:
    """The encoding that a byte-order mark, or a pattern of zeros, gives away."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return name
    start = content[:_FIRST_BYTES]
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if abs(even - odd) <= _ZEROS * len(start):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _recoded(content: bytes, encoding: str, errors: str = "strict") -> bytes:
    pieces = (content[start : start + _PIECE] for start in range(0, len(content), _PIECE))
    texts = codecs.iterdecode(pieces, encoding, errors)
    return b"".join(
        (each if errors == "strict" else _STRAY.sub(_western, each)).encode() for each in texts
    )


def _western(stray: re.Match[str]) -> str:
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")


def _likely_pages(sample: bytes, wanted: list[str]) -> list[str]:
    """First those in which the wanted names appear."""
    from charset_normalizer import from_bytes

    pages = _CODE_PAGES
    # Single accents between plain letters are Western text, on which detectors only guess.
    if re.search(rb"[\x80-\xff]{3}", sample):
        best = from_bytes(sample, cp_isolation=pages).best()
        pages = [best.encoding, *pages] if best else pages
    names = [key(name) for name in wanted if not name.isascii()]

    def absent(page: str) -> int:
        head = key(sample[:_NAMES_BYTES].decode(page, "replace"))
        return sum(name not in head for name in names)

    return sorted(pages, key=absent)
