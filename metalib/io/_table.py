"""The table within a sheet: its header, and its rows without titles, notes and summaries."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from metalib.errors import DataError, _unknown
from metalib.io import _values
from metalib.io._cells import HEAD, Rows, Sheet, key, text

RUN_NAMES = r"rep(lication|licate|licat|etition)?|run|seed|trial|iteration|iter|sim(ulation)?"
RUN_COLUMN = re.compile(rf"\[?(random[ _-])?({RUN_NAMES})[ _.-]?(number|no|nr|id|#|index)?\]?")
REPLICATION = re.compile(rf"(?P<stem>.*?)[ _.(-]*(?<![a-z])({RUN_NAMES}|r)[ _#.-]*\d+\)?")
SUMMARY = re.compile(
    r"((grand|sub|overall) ?)?(totals?|sum(me|mary)?|mean|average|avg|median|count|overall|all"
    r"|std\.? ?(dev\.?)?|stdev|sd|standard deviation|variance|min(imum)?|max(imum)?"
    r"|mittelwert|gesamt|moyenne|m[eé]dia|promedio)( .*|:)?"
)


@dataclass
class Table:
    sheet: Sheet
    header: list[str]
    rows: Rows
    numbers: list[int]  # each row's number in the file
    decimal: str | None = None
    parameters: set[str] = field(default_factory=set)  # columns that the tool calls inputs
    unit: str = "row"
    origins: list[str] | None = None  # each row's column, if replications stood side by side

    def find(self, name: str) -> int | None:
        exact = [i for i, each in enumerate(self.header) if each == name.strip()]
        matches = exact or [i for i, each in enumerate(self.header) if key(each) == key(name)]
        matches = matches or [
            i for i, each in enumerate(self.header) if _words(each) == _words(name)
        ]
        if len(matches) > 1:
            places = listed([i + 1 for i in matches])
            raise DataError(f"{self.sheet.name}: columns {places} are all named {name!r}")
        return matches[0] if matches else None

    def need(self, name: str) -> int:
        if (i := self.find(name)) is None:
            raise DataError(
                f"{self.sheet.name} has {_unknown('column', name, filter(None, self.header))}"
            )
        return i

    def column(self, i: int) -> list[Any]:
        return [row[i] for row in self.rows]

    def place(self, row: int, i: int) -> str:
        side_by_side = self.origins and i == len(self.header) - 1
        column = self.origins[row] if self.origins and side_by_side else self.header[i]
        return f"{self.sheet.name}, {self.unit} {self.numbers[row]}, column {column!r}"

    @cached_property
    def _marks(self) -> set[str]:
        return _values.decimal_marks(cell for row in self.rows[:200] for cell in row[:200])

    def values(self, i: int, cells: list[Any] | None = None) -> np.ndarray:
        cells = self.column(i) if cells is None else cells
        try:
            return _values.numbers(cells, self.sheet.separator, self._marks, self.decimal)
        except _values.Ambiguous as doubt:
            row = doubt.args[0]
            raise DataError(
                f"{self.place(row, i)}: {cells[row]!r} could have a decimal or a thousands mark; "
                "say which is the decimal mark, by decimal='.' or decimal=','"
            ) from None

    def keep(self, rows: Iterable[int]) -> None:
        rows = list(rows)
        self.rows, self.numbers = [self.rows[i] for i in rows], [self.numbers[i] for i in rows]

    def add(self, name: str, cells: Iterable[Any]) -> None:
        self.header.append(name)
        for row, cell in zip(self.rows, cells, strict=False):
            row.append(cell)


def _words(name: str) -> str:
    """A name however its words are joined: `wait_time`, `Wait time` or `WaitTime`."""
    return re.sub(r"[ _]|(?<=\w)-(?=[^\W\d])", "", key(name))


def _filled(row: list[Any]) -> int:
    return sum(text(cell) != "" for cell in row)


def _header_row(rows: Rows, wanted: list[str]) -> int:
    """The first row with most of the wanted names, or else the first that is as wide as most."""
    names, head = {key(name) for name in wanted}, rows[:HEAD]
    widths = [_filled(row) for row in head]
    usual = max(Counter(filter(None, widths)).items(), key=lambda pair: pair[::-1], default=(0, 0))[
        0
    ]

    def merit(i: int) -> tuple[int, bool]:
        keys = [key(cell).lstrip("# ") for cell in head[i] if isinstance(cell, str)]
        replications = sum(bool(REPLICATION.fullmatch(each)) for each in keys) > 1
        named = len(names & {*keys, *map(key, head[i][:1])})
        return 2 * replications + named, widths[i] >= max(usual - 1, min(usual, 2))

    return max(range(len(head)), key=merit)


def extract(sheet: Sheet, wanted: list[str], decimal: str | None, notes: list[str]) -> Table:
    if not any(map(_filled, sheet.rows[:HEAD])):
        raise DataError(f"{sheet.name} is empty")
    top = _header_row(sheet.rows, wanted)
    raw = sheet.rows[top]
    header = [text(cell) for cell in raw]
    if header[0].startswith("#") and key(header[0]) not in map(key, wanted):
        header = (
            [header[0].lstrip("# "), *header[1:]]
            if header[0] != "#" or sheet.separator != " "
            else header[1:]
        )
    width, rows, numbers, comments = len(header), [], [], []
    for number, row in enumerate(sheet.rows[top + 1 :], top + 2):
        first = row[0] if row else ""
        if isinstance(first, str) and not first[:1].isdigit():  # most rows need no closer look
            if not _filled(row):
                continue
            remark = first.startswith("#") and (
                _filled(row) == 1 or first + sheet.separator == "# "
            )
            if remark or list(map(text, row)) == list(map(text, raw)):
                comments.append(number)
                continue
        rows.append(row)
        numbers.append(number)
    if comments:
        notes.append(
            f"{sheet.name}: set aside comments or repeated headers in rows {listed(comments)}"
        )
    indexed = rows and (sheet.quotes_first or sheet.separator != ",")
    if indexed and all(len(row) == width + 1 for row in rows) and _counts_up([r[0] for r in rows]):
        header, width = ["", *header], width + 1  # R leaves the index column out of the header
    table = Table(sheet, header, rows, numbers, decimal)
    for i in (i for i, row in enumerate(rows) if len(row) != width):
        row = rows[i]
        if _filled(row[width:]) or (sheet.separator == " " and text(row[0])[:1].isdigit()):
            raise DataError(
                f"{sheet.name}, row {numbers[i]} has {len(row)} cells under a header of {width}; "
                "a separator is missing, or one stands within a value without quotes"
            )
        rows[i] = (row + [""] * width)[:width]
    return table


def _counts_up(cells: list[Any]) -> bool:
    return any(all(text(c) == str(i) for i, c in enumerate(cells, first)) for first in (0, 1))


def listed(numbers: list[int]) -> str:
    return ", ".join(map(str, numbers[:8])) + (
        f" and {len(numbers) - 8} more" if numbers[8:] else ""
    )


def _wordy(cell: Any) -> bool:
    return isinstance(cell, str) and bool(re.match(r"[^\W\d]|[\[(#*]", cell.strip()))


def drop_non_runs(table: Table, inputs: list[int], response: int | None, notes: list[str]) -> None:
    """Set aside a row of units under the header, summary rows, and notes below the table."""
    rows, size = table.rows, len(table.rows)
    if size < 3 or response is None:
        return
    used, y = [*inputs, response], table.values(response)
    middle = rows[1 : min(size - 1, 30)]
    numeric = [
        sum(_wordy(row[i]) for row in middle) < len(middle) / 2 for i in range(len(table.header))
    ]
    aside = []
    top = [text(cell) for cell, number in zip(rows[0], numeric, strict=True) if number]
    bracketed = re.fullmatch(r"[\[(].*[\])]", text(rows[0][response]))
    units = [cell for cell in top if cell == "-" or key(cell) not in _values.MISSING]
    wordless = not any(re.match(r"[+-]?[.,]?\d", cell) for cell in top)
    if np.isnan(y[0]) and (bracketed or (len(units) > 1 and wordless)):
        aside.append(0)
    end = size
    while end > 2 and _is_footer(table, end - 1, used, y, numeric):
        end -= 1
    ids = [i for i, name in enumerate(table.header) if RUN_COLUMN.fullmatch(key(name))]
    start = 0
    for i in sorted(
        {i for c in [*inputs, *ids] if numeric[c] for i in _odd_cells(table.column(c)[:end])}
    ):
        # A row without a run number or input that holds the mean of the rows above sums them up.
        if _sums_up(y[i], rows[i][response], y[start:i], y[:i]):
            aside.append(i)
            start, y[i] = i + 1, np.nan
    if aside := aside + list(range(end, size)):
        places = listed([table.numbers[i] for i in aside])
        notes.append(
            f"{table.sheet.name}: set aside row {places}, holding units, a summary or a note"
        )
        table.keep(sorted(set(range(size)) - set(aside)))


def _odd_cells(cells: list[Any]) -> list[int]:
    odd = {cell for cell in cells if isinstance(cell, str) and not cell[:1].isdigit()}
    odd = {cell for cell in odd if cell[:1] != "-"}
    odd = {cell for cell in odd if not cell.strip() or SUMMARY.fullmatch(key(cell))}
    return [i for i, cell in enumerate(cells) if cell in odd][:10_000] if odd else []


def _sums_up(value: float, cell: Any, *blocks: np.ndarray) -> bool:
    decimals = re.search(r"[.,](\d+)", text(cell))
    slack = max(0.51 * 10.0 ** -len(decimals[1]) if decimals else 0, 1e-6 * abs(value))
    finite = [block[np.isfinite(block)] for block in blocks]
    return any(
        len(b) > 1 and min(abs(b.mean() - value), abs(b.sum() - value)) <= slack for b in finite
    )


def _is_footer(table: Table, i: int, used: list[int], y: np.ndarray, numeric: list[bool]) -> bool:
    row = table.rows[i]
    column = next(c for c, cell in enumerate(row) if text(cell))
    label = row[column]
    if not _wordy(label) or key(label) in _values.MISSING or table.column(column).count(label) > 1:
        return False
    if not SUMMARY.fullmatch(key(label)):
        sentence = ":" in label or len(label.split()) > 3
        free = column not in used or (numeric[column] and column != used[-1])
        return bool(np.isnan(y[i])) and (sentence or (free and _filled(row) == 1))
    # In a column of labels, "max" or "mean" can be a level like any other.
    complete = all(text(row[c]) for c in used)
    total = "total" in key(label) or _sums_up(y[i], row[used[-1]], y[:i])
    return numeric[column] or not complete or total
