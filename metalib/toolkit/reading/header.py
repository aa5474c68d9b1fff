"""Finding the header among a table's first rows."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from metalib.errors import DataError
from metalib.toolkit.reading.cells import decimal_marks, text
from metalib.toolkit.reading.names import RUN_NAMES, key
from metalib.toolkit.reading.source import Source, distinct

HEAD = 300  # rows in which the header is looked for
REPLICATION = re.compile(rf"(?P<stem>.*?)[ _.(-]*(?<![a-z])({RUN_NAMES}|r)[ _#.-]*\d+\)?")
FRACTIONAL = re.compile(r"[.,]0{1,2}$")
_NUMERIC = re.compile(r"[^\w\s]?\d\S*")
_NO_NAME = re.compile(r"[-+]?[\d.]+|[<{].*|.*[:=]")
_WIDEST = 2000  # cells of a row that are looked at
_SAMPLE = 200  # rows, and cells of each, that show how numbers are written

Rows = list[list[Any]]  # cells are text, or numbers from a workbook


def found(rows: Rows, wanted: Iterable[str]) -> int:
    """How many of the wanted names are cells near the top."""
    cells = {cell for row in rows[:HEAD] for cell in row[:_WIDEST] if isinstance(cell, str)}
    return len({key(name) for name in wanted} & {key(cell) for cell in cells})


def filled(row: Iterable[Any]) -> int:
    return sum(text(cell) != "" for cell in row)


def is_wrapped(rows: Rows) -> bool:
    """Whether a spreadsheet has put each whole line into the first cell."""
    used = [row for row in rows if any(cell != "" for cell in row)]
    if any(cell != "" for row in used for cell in row[1:]):
        return False
    packed = [row for row in used if re.search("[,;\t|]", str(row[0]))]
    return len(packed) >= max(2, len(used) / 3)


def header_of(head: Rows, wanted: list[str], source: Source) -> tuple[int, list[str]]:
    """The header's row, and the columns' names. `source` learns how the numbers are written."""
    if not any(map(filled, head)):
        raise DataError(f"{source.name} is empty")
    top = _run_row(head)
    top = _likeliest(head, wanted) if top is None else top
    names = [text(cell) for cell in head[top]]
    is_spaced = source.separator == " "
    if key(names[0]) not in map(key, wanted):  # a comment mark may precede it; Dakota's is %
        first = names[0].lstrip("#% " if is_spaced else "# ")
        names = names[1:] if is_spaced and names[0] and not first else [first, *names[1:]]
    sample = [cell for row in head[top + 1 : top + 1 + _SAMPLE] for cell in row[:_SAMPLE]]
    source.marks = decimal_marks(sample)
    source.is_table = is_run_row(names) or found([names], wanted) > 1 or _is_table(names, sample)
    return top, names


def _is_table(names: list[str], cells: list[Any]) -> bool:
    """Whether there are names above numbers, and not markup or lines such as `hits = 7`."""
    has_numbers = any(_NUMERIC.fullmatch(text(cell)) for cell in cells)
    are_numbered = len(names) > 2 and names == [str(i + 1) for i in range(len(names))]
    return has_numbers and (are_numbered or not any(map(_NO_NAME.fullmatch, names)))


def fractional(rows: Rows, names: list[str]) -> set[str]:
    """The columns in which some whole number is written with a decimal mark."""
    cells = (pair for row in rows for pair in zip(distinct(names), row, strict=False))
    return {name for name, cell in cells if isinstance(cell, str) and FRACTIONAL.search(text(cell))}


def is_run_row(row: Iterable[Any]) -> bool:
    """Whether this heads BehaviorSpace's spreadsheet, which has a group of columns for each run."""
    cells = [text(cell).partition(" (column")[0] for cell in row]
    if len(cells) < 2 or key(cells[0]) != "[run number]" or not cells[1].isdigit():
        return False
    return all(run.isdigit() for run in cells[1:] if run and not run.startswith("(column"))


def _run_row(head: Rows) -> int | None:
    return next((i for i, row in enumerate(head) if is_run_row(row[:2]) and is_run_row(row)), None)


def _likeliest(head: Rows, wanted: list[str]) -> int:
    """The first row with most of the wanted names, or else the first that is as wide as most."""
    names = {key(name) for name in wanted}
    widths = [filled(row) for row in head]
    counts = Counter(filter(None, widths))
    usual = max(counts, key=lambda width: (counts[width], width))
    wide_enough = max(usual - 1, min(usual, 2))

    def merit(i: int) -> tuple[int, bool]:
        keys = [key(cell).lstrip("# ") for cell in head[i] if isinstance(cell, str)]
        score = len(names & {*keys, *map(key, head[i][:1])})
        if len(list(filter(REPLICATION.fullmatch, keys))) > 1:
            score += 2
        # In a long table the wanted names are cells, but never in a row that has its heading.
        has_values = "value" in keys and widths[i] >= usual
        if has_values or "[run number]" in keys or "attrname" in keys:
            score += len(names)
        return score, widths[i] >= wide_enough

    return max(range(len(head)), key=merit)
