"""Where a table came from, how to name a place in it, and how large it may be."""

import bz2
import contextlib
import difflib
import gzip
import io
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from metalib.errors import DataError, no_such
from metalib.toolkit.reading.names import key

MOST_BYTES, MOST_ROWS, MOST_CELLS = 500_000_000, 10_000_000, 60_000_000
ORIGIN = "metalib column"  # of a reshaped table: the file's column that each row came from

_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_NAMELESS = re.compile(r" ?\(column (\d+)\)$")  # ends a name that was empty or not unique
_LISTED = 8
SIMILAR = 0.75  # the least share of letters that a misspelt word has in common with the right one


@dataclass
class Source:
    """What is known of a table beside its cells. The table's index holds the rows' numbers."""

    name: str
    notes: list[str]  # these need no action
    alerts: list[str]  # these are warnings too
    decimal: str | None = None  # if the user gave it
    categorical: set[str] = field(default_factory=set)  # inputs, by the user's word or their type
    path: Path | None = None
    is_typed: bool = False  # whether it tells numbers from text itself, as a DataFrame does
    is_table: bool = True  # whether its start looks like a header with rows below
    separator: str = ""
    marks: set[str] = field(default_factory=set)  # decimal marks that the first rows show
    guessed_encoding: str = ""
    fractional: set[str] = field(default_factory=set)  # columns that are written as 1.0, not 1
    parameters: set[str] = field(default_factory=set)  # columns that the tool calls inputs
    unit: str = "row"
    # Of columns that were joined from another file: its name, and its rows' numbers by ours.
    parts: dict[str, tuple[str, pd.Series]] = field(default_factory=dict)

    def for_file(self, path: Path) -> "Source":
        return Source(str(path), self.notes, self.alerts, self.decimal, {*self.categorical}, path)

    @contextlib.contextmanager
    def diagnosing(self, wanted: list[str]) -> Iterator[None]:
        """An error in a file that is no table would only name a symptom of that."""
        try:
            yield
        except MemoryError:
            raise DataError(f"{self.name} is too large for this machine's memory") from None
        except DataError:
            if self.is_table:
                raise
            raise DataError(
                f"{self.name} is no table of runs. Expected a header with the names {wanted}, "
                "and then a row for each run"
            ) from None

    def place(self, table: pd.DataFrame, row: int, column: str) -> str:
        """`row` is a position in the table."""
        if ORIGIN in table and column == table.columns[-1]:
            column = table[ORIGIN].iloc[row]
        name, number = self.name, table.index[row]
        if column in self.parts:
            name, numbers = self.parts[column]
            number = numbers.loc[[number]].iloc[0]
        return f"{name}, {self.unit} {number}, column {column!r}"

    def is_categorical(self, name: str) -> bool:
        return _words(name) in map(_words, self.categorical)

    def find(self, table: pd.DataFrame, name: str, exactly: bool = False) -> str | None:
        """The column of that name in any case; unless `exactly`, however its words are joined."""
        for form in (str.strip, key) if exactly else (str.strip, key, _words):
            matches = [each for each in table if form(_NAMELESS.sub("", each)) == form(name)]
            if len(matches) > 1:
                places = listed([table.columns.get_loc(each) + 1 for each in matches])
                raise DataError(f"{self.name}: columns {places} are all named {name!r}")
            if matches:
                return str(matches[0])
        return None

    def need(self, table: pd.DataFrame, name: str) -> str:
        if (column := self.find(table, name)) is None:
            raise DataError(f"{self.name} has {no_such('column', name, named(table))}")
        return column


def _words(name: str) -> str:
    """`wait_time`, `Wait time` and `WaitTime` alike."""
    return re.sub(r"[ _]|(?<=\w)-(?=[^\W\d])", "", key(name))


def named(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name != ORIGIN and not _NAMELESS.search(name)]


def is_misspelt(table: pd.DataFrame, name: str) -> bool:
    return bool(difflib.get_close_matches(key(name), list(map(key, table)), cutoff=SIMILAR))


def distinct(names: Sequence[str]) -> list[str]:
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name} (column {number})".strip()
        for number, name in enumerate(names, 1)
    ]


def listed(numbers: Iterable[Any]) -> str:
    numbers = list(numbers)
    more = f" and {len(numbers) - _LISTED} more" if len(numbers) > _LISTED else ""
    return ", ".join(map(str, numbers[:_LISTED])) + more


def condensed(notes: list[str], files: set[str]) -> list[str]:
    """Of notes on several files that differ only in their numbers, the first stands for all."""
    alike: dict[str, list[str]] = {}
    for note in dict.fromkeys(notes):
        subject, _, rest = note.partition(": ")
        wording = re.sub(r"[\d,]+", "", rest) if subject in files else note
        alike.setdefault(wording, []).append(note)
    return [
        first + (f" (likewise in {len(others):,} more of the files)" if others else "")
        for first, *others in alike.values()
    ]


def check_size(name: object, what: str, size: int, limit: int) -> None:
    if size > limit:
        raise DataError(f"{name} has {size:,} {what}; the limit is {limit:,}")


def content_of(path: Path) -> bytes:
    """A file's or a pipe's bytes, unpacked if they are compressed."""
    try:
        check_size(path, "bytes", path.stat().st_size, MOST_BYTES)
        with path.open("rb") as file:
            content = file.read() if path.is_file() else _at_most(file, path, "bytes")
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from error
    for opened in (each for start, each in _PACKINGS.items() if content.startswith(start)):
        try:
            return _at_most(opened(io.BytesIO(content)), path, "bytes once unpacked")
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise DataError(f"{path} is compressed, and damaged or cut short: {error}") from error
    return content


def _at_most(file: Any, path: Path, what: str) -> bytes:
    whole = io.BytesIO()
    while piece := file.read(io.DEFAULT_BUFFER_SIZE << 10):
        if whole.write(piece) and whole.tell() > MOST_BYTES:
            raise DataError(f"{path} has too many {what}; the limit is {MOST_BYTES:,}")
    return whole.getvalue()
