"""Finding a table's header, and what each column's name says about the column."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from metalib.errors import DataError
from metalib.toolkit.reading.cells import decimal_marks, text
from metalib.toolkit.reading.source import Source, as_written, distinct, key

RUN_NAMES = (
    r"r[eé]p(l[ií]ca(tion|te|t|ci[oó]n|ção|zione)?|[eé]tition|etici[oó]n|etição)?|run|seed|trial"
    r"|macro[ _]?rep(lication)?|iteration|iter|sim(ulation)?|wiederholung|(durch)?lauf"
    r"|replikation|corrida|semilla"
)
_NUMBERED = r"[ _.-]?(number|num|no|nr|id|#|index|idx)?"
RUN_COLUMN = re.compile(rf"\[?((random|rng)[ _-]?)?({RUN_NAMES}){_NUMBERED}\]?")
# Names that identify a clock with little further evidence.
STEP = re.compile(r"\[step\]|step|ticks?")
CLOCK = re.compile(
    rf"({STEP.pattern}|((sim(ulation)?|model|current)[ _.]?)?(time([ _]?step)?|clock)|t|now|steps"
    rf"|cycle|period|round|turn|generation|epoch|second|minute|hour|day|week|month|year){_NUMBERED}"
    r"( ?[(\[].*)?"
)
_AGENTS = r"agent|customer|patient|entity|person|passenger|client|who|turtle|individual|packet"
AGENT = re.compile(rf"({_AGENTS})({_NUMBERED}|[ _.-]?name)")
AGENT_ID = re.compile(rf"({_AGENTS})[ _.-]?(id|index|idx|name)")  # never a count of them
INDEX = re.compile(r"[ijk]|(.*[ _.])?(id|index)|\(column \d+\)|unnamed: \d+")
_ITEM = re.compile(
    rf"{AGENT.pattern}|name|[ijk]|(.*[ _.])?(id|index)|(job|part|item|node){_NUMBERED}"
)
REPLICATION = re.compile(rf"(?P<stem>.*?)[ _.(-]*(?<![a-z])({RUN_NAMES}|r)[ _#.-]*\d+\)?")

HEAD = 300  # rows in which the header is looked for
FRACTIONAL = re.compile(r"[.,]0{1,2}$")
_NUMERIC = re.compile(r"[^\w\s]?\d\S*")
_NO_NAME = re.compile(r"[-+]?[\d.]+|[<{].*|.*[:=]")
_WIDEST = 2000  # cells of a row that are looked at
_SAMPLE = 200  # rows, and cells of each, that show how numbers are written

Rows = list[list[Any]]  # cells are text, or numbers from a workbook


def matching(pattern: re.Pattern[str], names: Iterable[str]) -> list[str]:
    return [name for name in names if pattern.fullmatch(key(name))]


def is_bookkeeping(name: object) -> bool:
    """Whether a column's name suggests run numbers, a clock or agents."""
    name = re.sub(r"(?<=[a-z])I[dD]$", " id", str(name))  # as in flowId
    return any(pattern.fullmatch(key(name)) for pattern in (RUN_COLUMN, CLOCK, _ITEM))


def count_found(rows: Rows, wanted: list[str]) -> int:
    """How many of the wanted names are cells near the top."""
    cells = {cell for row in rows[:HEAD] for cell in row[:_WIDEST] if isinstance(cell, str)}
    return len(set(map(key, wanted)) & set(map(key, cells)))


def _filled(row: Iterable[Any]) -> int:
    return sum(text(cell) != "" for cell in row)


def is_wrapped(rows: Rows) -> bool:
    """Whether a spreadsheet has put each whole line into the first cell."""
    used = [row for row in rows if any(cell != "" for cell in row)]
    if any(cell != "" for row in used for cell in row[1:]):
        return False
    packed = [row for row in used if re.search("[,;\t|]", str(row[0]))]
    return len(packed) >= max(2, len(used) / 3)


def header_of(head: Rows, source: Source) -> tuple[int, list[str]]:
    """The header's row, and the columns' names. `source` learns how the numbers are written."""
    if not any(map(_filled, head)):
        raise DataError(f"{source.name} is empty")
    wanted = source.sought
    top = _likeliest(head, wanted)
    names = [text(cell) for cell in head[top]]
    is_spaced = source.separator == " "
    if key(names[0]) not in map(key, wanted):  # a comment mark may precede it; Dakota's is %
        first = names[0].lstrip("#% " if is_spaced else "# ")
        names = names[1:] if is_spaced and names[0] and not first else [first, *names[1:]]
    sample = [cell for row in head[top + 1 : top + 1 + _SAMPLE] for cell in row[:_SAMPLE]]
    source.marks = decimal_marks(sample)
    # A table has names above numbers, and not markup or lines such as `hits = 7`.
    has_numbers = any(_NUMERIC.fullmatch(text(cell)) for cell in sample)
    are_numbered = len(names) > 2 and names == [str(i + 1) for i in range(len(names))]
    are_names = are_numbered or not any(map(_NO_NAME.fullmatch, names))
    is_known = is_run_row(names) or count_found([names], wanted) > 1
    source.is_table = is_known or (has_numbers and are_names)
    return top, names


def fractional(rows: Rows, names: list[str]) -> set[str]:
    """The columns in which some whole number is written with a decimal mark."""
    cells = (pair for row in rows for pair in zip(distinct(names), row, strict=False))
    return {name for name, cell in cells if isinstance(cell, str) and FRACTIONAL.search(text(cell))}


def is_run_row(row: Iterable[Any]) -> bool:
    """Whether this heads BehaviorSpace's spreadsheet, which has a group of columns for each run."""
    cells = [as_written(text(cell)) for cell in row]
    if len(cells) < 2 or key(cells[0]) != "[run number]" or not cells[1].isdigit():
        return False
    return all(run.isdigit() for run in cells[1:] if run)


def _likeliest(head: Rows, wanted: list[str]) -> int:
    """The first row with most of the wanted names, or else the first that is as wide as most."""
    for i, row in enumerate(head):
        if is_run_row(row[:2]) and is_run_row(row):
            return i
    names = set(map(key, wanted))
    widths = [_filled(row) for row in head]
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
