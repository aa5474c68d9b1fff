"""A table's origin, how to name a place in it, and how large it may be."""

import contextlib
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from metalib.errors import DataError, no_such

MOST_BYTES, MOST_ROWS, MOST_CELLS = 500_000_000, 10_000_000, 60_000_000
ORIGIN = "metalib column"  # of a reshaped table: the file's column that each row came from
_NAMELESS = re.compile(r" ?\(column (\d+)\)$")  # ends a name that was empty or not unique
INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")  # marks that editors leave in text
_LISTED = 8  # items in a message
SIMILAR = 0.75  # the least share of letters that a misspelt word has in common with the right one


@dataclass(frozen=True)
class ReadOptions:
    """What the user says of a file, in place of what would be detected."""

    sheet: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None


@dataclass
class Source:
    """What is known of a table beside its cells. The table's index holds the rows' numbers."""

    name: str
    sought: list[str]  # the names that the header should have
    options: ReadOptions
    # The next three are shared by all the files that are read together.
    notes: list[str]  # these need no action
    alerts: list[str]  # these are warnings too
    wordings: dict[str, str]  # of each note on one file, without the file's name and its numbers
    categorical: set[str] = field(default_factory=set)  # inputs, by the user's word or their type
    as_text: bool = False  # whether the cells are to be left as they are written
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
        shared = self.sought, self.options, self.notes, self.alerts, self.wordings
        return Source(str(path), *shared, {*self.categorical}, self.as_text, path)

    def note_on_file(self, words: str) -> None:
        note = f"{self.name}: {words}"
        self.notes.append(note)
        self.wordings[note] = re.sub(r"[\d,]+", "", words)

    def condensed_notes(self) -> list[str]:
        """Of notes on several files that differ only in their numbers, the first stands for all."""
        alike = defaultdict(list)
        for note in dict.fromkeys(self.notes):
            alike[self.wordings.get(note, note)].append(note)
        return [
            first + (f" (likewise in {len(others):,} more of the files)" if others else "")
            for first, *others in alike.values()
        ]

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
            matches = [each for each in table if form(as_written(each)) == form(name)]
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


class Table(NamedTuple):
    cells: pd.DataFrame
    source: Source

    def column(self, name: str) -> pd.Series:
        return self.cells[self.source.need(self.cells, name)]


class Tables(list[Table]):
    """Tables that are read as one. A row's position counts on from one table to the next."""

    @property
    def source(self) -> Source:
        return self[0].source

    def stacked(self, name: str) -> pd.Series:
        """One column of all the tables, as it is written."""
        return pd.concat([table.column(name) for table in self], ignore_index=True)

    def place(self, row: int, name: str) -> str:
        for cells, source in self:  # noqa: B007
            if row < len(cells):
                break
            row -= len(cells)
        return source.place(cells, row, source.need(cells, name))


def key(name: object) -> str:
    """A name normalised for comparison, ignoring case, extra spaces, quotes and Unicode form."""
    plain = INVISIBLE.sub("", str(name))
    return " ".join(unicodedata.normalize("NFKC", plain).casefold().split()).strip("'\"")


def _words(name: str) -> str:
    """`wait_time`, `Wait time` and `WaitTime` alike."""
    return re.sub(r"[ _]|(?<=\w)-(?=[^\W\d])", "", key(name))


def as_written(name: str) -> str:
    """A column's name without the number that `distinct` may have added."""
    return _NAMELESS.sub("", name)


def named(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name != ORIGIN and not _NAMELESS.search(name)]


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


def check_size(name: object, what: str, size: int, limit: int) -> None:
    if size > limit:
        raise DataError(f"{name} has {size:,} {what}; the limit is {limit:,}")
