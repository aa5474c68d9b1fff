"""A text file or a workbook as rows of cells, whatever its encoding and separator."""

import codecs
import contextlib
import csv
import io
import itertools
import re
import unicodedata
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from metalib.errors import DataError, _unknown

MOST_BYTES, MOST_UNPACKED, MOST_ROWS, MOST_CELLS = (
    500_000_000,
    1_000_000_000,
    10_000_000,
    60_000_000,
)
HEAD = 300  # rows in which the header is looked for
SEPARATORS = "\t;|, "  # in order of preference; the space stands for any run of white space
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = (
    "cp1252 cp1250 cp1251 cp1253 cp1254 cp1257 cp1255 cp1256 cp932 gb18030 cp950 cp949 "
    "mac_roman cp850 cp437 iso8859_2 iso8859_15 koi8_r euc_jp"
).split()

Rows = list[list[Any]]  # cells are text, or numbers from a workbook


@dataclass
class Sheet:
    name: str  # for messages
    rows: Rows
    separator: str = ""
    guessed_encoding: str = ""
    quotes_first: bool = False  # whether the last line begins with a quote


def text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    return re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", str(cell)).strip()


def key(cell: Any) -> str:
    """What is compared of a name: not its case, stray spaces or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text(cell)).casefold().split()).strip("'\"")


def found(rows: Rows, wanted: Iterable[str]) -> int:
    """How many of the wanted names are cells near the top."""
    cells = {cell for row in rows[:HEAD] for cell in row[:2000] if isinstance(cell, str)}
    return len({key(name) for name in wanted} & {key(cell) for cell in cells})


def read_sheet(
    path: Path, wanted: list[str], encoding: str | None, separator: str | None, sheet: str | None
) -> Sheet:
    try:
        if path.stat().st_size > MOST_BYTES:
            raise DataError(
                f"{path} has {path.stat().st_size:,} bytes; the limit is {MOST_BYTES:,}"
            )
        with path.open("rb") as file:
            content = file.read() if path.is_file() else file.read(MOST_BYTES + 1)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from error
    _check_size(path, "bytes", len(content), MOST_BYTES)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        name, rows = _workbook(path, content, wanted, sheet)
        if _is_wrapped(rows[:HEAD]):
            return Sheet(
                name, *_split(path, "\n".join(text(r[0]) for r in rows), wanted, separator)
            )
        return Sheet(name, rows)
    decoded, guess = _decode(path, content, wanted, encoding)
    quotes_first = decoded[-10_000:].strip().rpartition("\n")[2].startswith('"')
    return Sheet(str(path), *_split(path, decoded, wanted, separator), guess, quotes_first)


def _check_size(path: Path, what: str, size: int, limit: int) -> None:
    if size > limit:
        raise DataError(f"{path} has {size:,} {what}; the limit is {limit:,}")


def _decode(path: Path, content: bytes, wanted: list[str], given: str | None) -> tuple[str, str]:
    """The text, and the code page if it had to be guessed."""
    marked = given or next((name for mark, name in MARKS.items() if content.startswith(mark)), None)
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if not marked and abs(even - odd) > min(len(content), 2000) / 5:
        marked = "utf-16-be" if even > odd else "utf-16-le"
    if not marked and re.search(rb"[\x00-\x08]", content[:4000].rstrip(b"\0")):
        raise DataError(f"{path} is not a text table or a workbook")
    try:
        return content.decode(marked or "utf-8"), ""
    except (UnicodeError, LookupError) as error:
        if marked:
            raise DataError(f"{path} cannot be read as {marked}: {error}") from error
    mixed = content.decode("utf-8", "surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if len(re.findall("[\x80-\ud7ff]", mixed)) > 2 * len(stray.findall(mixed)):  # a pasted byte
        repaired = stray.sub(lambda m: bytes([ord(m[0]) & 255]).decode("cp1252", "replace"), mixed)
        return repaired, "UTF-8 with stray cp1252"
    from charset_normalizer import from_bytes

    sample = b"\n".join(line for line in content[:500_000].splitlines() if not line.isascii())
    pages = CODE_PAGES
    # Single accents between plain letters are Western text, on which detectors only guess.
    if re.search(rb"[\x80-\xff]{3}", sample) and (
        best := from_bytes(sample, cp_isolation=pages).best()
    ):
        pages = [best.encoding, *pages]
    names = [key(name) for name in wanted if not name.isascii()]
    head = content[:100_000]
    pages = sorted(pages, key=lambda p: -sum(n in key(head.decode(p, "replace")) for n in names))
    for page in pages:
        try:
            return content.decode(page), page
        except UnicodeError:
            continue
    raise DataError(f"{path} is in no known encoding; give encoding=")


def _parse(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _is_wrapped(rows: Rows) -> bool:
    """Whether a spreadsheet has put each whole line into the first cell."""
    filled = [row for row in rows if any(cell != "" for cell in row)]
    packed = sum(bool(re.search("[,;\t|]", str(row[0]))) for row in filled)
    return packed >= max(2, len(filled) / 3) and not any(c != "" for row in filled for c in row[1:])


def _unwrap(content: str, head: list[str], wanted: list[str]) -> str | None:
    """The lines of a file in which each is one field, quoted or padded; None for any other file."""
    for outer in ",;\t":
        with contextlib.suppress(csv.Error):  # a quote closes in mid-field, so this is not it
            rows = list(_parse(head, outer, strict=True))
            changed = [row[:1] for row in rows if row] != [[line] for line in head if line]
            if changed and _is_wrapped(rows) and not found(rows, wanted):
                rows = list(_parse(io.StringIO(content), outer, strict=True))
                return "\n".join("".join(row) for row in rows) if _is_wrapped(rows) else None
    return None


def _split(path: Path, content: str, wanted: list[str], given: str | None) -> tuple[Rows, str]:
    content = content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    content = content.lstrip("\ufeff").rstrip("\x1a\0\n")
    if content.startswith("```") and content.endswith("\n```"):  # pasted from Markdown
        content = content[content.index("\n") : -4]
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', content, re.IGNORECASE):
        given, content = given or declared[1], content[declared.end() :]
    if given is not None and len(given) != 1:
        raise DataError(f"the separator must be one character, not {given!r}")
    lines = content.count("\n") + 1
    _check_size(path, "rows", lines, MOST_ROWS)
    head = content[:2_000_000].split("\n")[:HEAD]
    try:
        if (inner := _unwrap(content, head, wanted)) is not None:
            return _split(path, inner, wanted, given)
        separator = given or max(SEPARATORS, key=lambda s: _merit(list(_parse(head, s)), wanted, s))
        if separator != " ":
            _check_size(path, "cells", content.count(separator) + lines, MOST_CELLS)
        rows = list(_parse(io.StringIO(content), separator))
    except csv.Error as error:
        raise DataError(
            f"{path} is no table, or has a quote that is never closed: {error}"
        ) from error
    if 0 < len(rows) < lines:
        _check_quotes(path, rows, separator)
    return rows, separator


def _merit(rows: Rows, wanted: list[str], separator: str) -> tuple[int, bool, int]:
    """The wanted names that a separator brings out, and the rows to which it gives one width."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    agreeing = max(widths.values(), default=0)
    plausible = separator != " " and agreeing >= max(2, sum(map(bool, rows)) / 4)
    return found(rows, wanted) if separator != " " or agreeing > 1 else 0, plausible, agreeing


def _check_quotes(path: Path, rows: Rows, separator: str) -> None:
    """A cell may hold line breaks, but not whole rows of numbers swallowed by a stray quote."""
    width = Counter(map(len, rows)).most_common(1)[0][0]
    for number, row in enumerate(rows, 1):
        for line in itertools.chain.from_iterable(c.split("\n")[1:] for c in row if "\n" in c):
            if line.count(separator) >= max(width - 1, 1) and re.search(
                rf"\d{re.escape(separator)}\S", line
            ):
                raise DataError(f"{path}, row {number}: a quote is opened and not closed")


def _workbook(path: Path, content: bytes, wanted: list[str], sheet: str | None) -> tuple[str, Rows]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if content.startswith(b"PK"):
            _check_unpacked(path, zipfile.ZipFile(io.BytesIO(content)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"{path} has {_unknown('sheet', sheet, book.sheet_names)}")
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
        for row in rows[top + 1 : bottom + 1] if left == right < len(rows[0]) else []:
            row[left] = rows[top][left]
    return rows


def _check_unpacked(path: Path, archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that would fill the memory, by its size or by one far-flung cell."""
    parts = archive.infolist()
    _check_size(path, "bytes once unpacked", sum(p.file_size for p in parts), MOST_UNPACKED)
    if not any(part.filename.endswith("workbook.xml") for part in parts):
        raise DataError(f"{path} is an archive, but no xlsx workbook; save it as xlsx or CSV")
    for part in parts:
        rows, columns, tail = 1, 26, b""
        with archive.open(part) as file:
            while chunk := file.read(1 << 24):
                for letters in set(re.findall(rb' r="([A-Z]{2,3})\d+"[^>/]*>', tail + chunk)):
                    place = sum((c - 64) * 26**i for i, c in enumerate(letters[::-1]))
                    columns = max(columns, place)
                if last := re.match(rb'(?s).* r="[A-Z]+(\d{1,12})"[^>/]*>', tail + chunk):
                    rows = max(rows, int(last[1]))
                tail = chunk[-200:]
        _check_size(path, "cells in its used range", rows * columns, MOST_CELLS)
