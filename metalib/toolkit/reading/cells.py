"""Cells as numbers, units, true/false or text, however a locale or a spreadsheet wrote them."""

import datetime
import math
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from metalib.files import as_meant
from metalib.toolkit.reading.source import INVISIBLE, Source, key

MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "-", "<na>", "#value!", "#div/0!", "#num!"}
_TRUTH = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True)
_TRUTH |= dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), False)
_EITHER_MARK = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a decimal mark, or a thousands mark?
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}}|\d+)(\{mark}\d*)?|\{mark}\d+)(e[+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = r"[+-]?\d+(?:\MARK\d*)?(?:[eE][+-]?\d+)?"
_SPACES = " \t\n\r\xa0\u202f\u3000\ufeff\u200b\u200e\u200f\x1a"
_SAMPLE = 200  # distinct cells of a column that show its decimal mark

_PREFIXES = {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}
_PREFIXES |= {"Ki": 2**10, "Mi": 2**20, "Gi": 2**30}
_TIME_UNITS = {
    "ps": 1e-12,
    "ns": 1e-9,
    "us µs μs": 1e-6,
    "ms msec": 1e-3,
    "s sec secs second seconds": 1,
    "min mins minute minutes": 60,
    "h hr hrs hour hours": 3600,
    "d day days": 86_400,
    "w week weeks": 604_800,
}
_SECONDS = {unit: size for units, size in _TIME_UNITS.items() for unit in units.split()}
_KINDS: list[dict[str, float]] = [  # each unit's size, among those that convert into each other
    _SECONDS,
    {"mm": 1e-3, "cm": 1e-2, "m": 1, "km": 1e3},
    {"mg": 1e-3, "g": 1, "kg": 1e3},
    *(
        {start + unit: size for start, size in _PREFIXES.items()}
        for unit in ("B", "bps", "Hz", "W")
    ),
]
_MEASURED = re.compile(
    r"([+\-\u2212]?[\d.,]*\d(?:[eE][+-]?\d+)?) ?(?:\[(.+)\]|((?:[^\W\d_]|°)+(?:/\w+)?))"
)
_PART = r"(\d+(?:[.,]\d+)?)"
_CLOCK_TIME = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_SPELLED = re.compile(  # PT1H30M or 1h 30min, but not 30m alone, which may be metres
    rf"(?i)(?:P|(?=.*\d.*[a-z] ?\d))(?:{_PART} ?d)?[ T]?(?:{_PART} ?h)? ?"
    rf"(?:{_PART} ?m(?:in)?)? ?(?:{_PART} ?s)?"
)
_DURATION_PARTS = [_SECONDS[unit] for unit in ("d", "h", "min", "s")]
_DURATION_UNIT = "seconds"


def text(cell: Any) -> str:
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if not isinstance(cell, float):
        return INVISIBLE.sub("", str(cell)).strip()
    if math.isnan(cell):
        return ""
    return str(int(cell)) if cell.is_integer() else repr(float(cell))


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Each row's place among the distinct cells, and those. Work on them is done once each."""
    try:
        codes, cells = pd.factorize(column, use_na_sentinel=False)
    except TypeError:  # lists or dictionaries
        return distinct_cells(column.map(str))
    return codes, cells.tolist()


def codes_of(column: pd.Series) -> np.ndarray:
    """Numbers that are equal for cells that read the same, whatever stray spaces they have."""
    codes, cells = distinct_cells(column)
    spellings = [unicodedata.normalize("NFKC", text(cell)) for cell in cells]
    return pd.factorize(np.array(spellings, object))[0][codes]


def where(column: pd.Series, test: Callable[[str], Any]) -> np.ndarray:
    """Which cells' text passes a test."""
    codes, cells = distinct_cells(column)
    return np.array([test(text(cell)) for cell in cells], bool)[codes]


def where_text(column: pd.Series, test: Callable[[pd.Series], pd.Series]) -> np.ndarray:
    """As `where`, but faster if most cells differ: the test gets all their texts at once."""
    if column.dtype == "category":
        codes, cells = distinct_cells(column)
        return where_text(pd.Series(cells, dtype=object), test)[codes]
    return test(column.astype(str).str.strip(_SPACES)).to_numpy(bool)


def is_empty_cell(column: pd.Series) -> np.ndarray:
    is_missing = column.isna().to_numpy()
    if column.dtype.kind != "O":
        return is_missing
    return is_missing | where_text(column, lambda cells: cells == "")


class Ambiguous(Exception):
    """Carries the position of a number that can be read in two ways."""


def _bare(cell: str) -> tuple[str, float]:
    """A number without its decoration, and the divisor that the decoration stood for."""
    number = key(re.sub(r'^="(.*)"$', r"\1", cell.strip()))  # Excel's way to keep text
    number = number.replace("\u2212", "-").replace("\u2013", "-")
    number = re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(\D|$))| ?[$€£¥] ?", "", number)  # 1 000 €
    number = re.sub(r"(?<=\d)d(?=[+-]\d)", "e", number)  # Fortran's exponent
    number = re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", number)  # (4) and 4-
    if number.endswith("%"):
        return number[:-1].strip(), 100
    return number, 1


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell leaves no doubt about."""
    marks = set()
    for cell in cells:
        if not (isinstance(cell, str) and re.search("[.,]", cell)):
            continue
        number, _ = _bare(cell)
        fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(number)]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return marks


def as_numbers(cells: list[Any], source: Source) -> np.ndarray:
    """NaN where a cell is no finite number."""
    given = source.options.decimal
    strings = [cell for cell in cells if isinstance(cell, str)]
    usual = {given} if given else decimal_marks(strings[:_SAMPLE])
    if len(usual) == 1:  # then only the cells that are not plain numbers need a closer look
        mark = min(usual)
        plain = re.compile(_PLAIN.replace("MARK", mark)).fullmatch
        bare = {cell: _bare(cell) for cell in strings if not plain(cell)}
    else:
        bare = {cell: _bare(cell) for cell in strings}
        mark = _decimal_mark(cells, bare, source)
    other = "," if mark == "." else "."

    def number(cell: Any) -> float:
        if not isinstance(cell, str):
            is_number = isinstance(cell, Real | Decimal) and not isinstance(cell, bool)
            return float(Decimal(cell) if isinstance(cell, int) else cell) if is_number else np.nan
        if cell not in bare:
            return float(cell.replace(",", "."))
        s, divisor = bare[cell]
        if not _NUMBER[mark].fullmatch(s):
            return np.nan
        return float(s.replace(other, "").replace(mark, ".")) / divisor

    values = np.array([number(cell) for cell in cells], float)
    return np.where(np.isfinite(values), values, np.nan)


def _decimal_mark(cells: list[Any], bare: dict[str, tuple[str, float]], source: Source) -> str:
    own, elsewhere = decimal_marks(bare), source.marks
    either = [cell for cell, (s, _) in bare.items() if _EITHER_MARK.fullmatch(s)]
    if len(own) == 2:  # the rarer form is then reported as not a number
        return max(".,", key=lambda m: sum(bool(_NUMBER[m].fullmatch(s)) for s, _ in bare.values()))
    if own or not either or len(elsewhere) == 1:
        return min(own or elsewhere or ".")
    # Only values like 1.234 are left. Beside whole numbers like 987, that may well be 1234.
    hundreds = any(re.fullmatch(r"[+-]?\d{2,3}", s) for s, _ in bare.values())
    mark = "," if "," in either[0] else "."
    is_decimal = not hundreds if source.separator == ";" else mark == "."
    if is_decimal:
        return mark
    raise Ambiguous(cells.index(either[0]))


def as_labels(cells: list[Any]) -> list[Any]:
    """True and False if all cells are those, else text; None where a cell is missing."""
    words = [re.sub(r'^"([^"]*)"$', r"\1", text(cell)) for cell in cells]
    present = [
        None if key(word) in MISSING and as_meant(word) == word else str(as_meant(word))
        for word in words
    ]
    truths = [word and _TRUTH.get(key(word), word) for word in present]
    return present if any(isinstance(each, str) for each in truths) else truths


def split_unit(cell: Any, known_only: bool = False) -> tuple[Any, str]:
    """A cell as a number, perhaps still as text, and its unit; "" if it has none.

    With `known_only`, 2D and 5G are labels and have no unit.
    """
    if isinstance(cell, datetime.time):
        cell = cell.isoformat()
    if isinstance(cell, datetime.timedelta):
        return cell.total_seconds(), _DURATION_UNIT
    if not isinstance(cell, str) or (cell[-1:].isdigit() and ":" not in cell):
        return cell, ""
    duration = _CLOCK_TIME.fullmatch(text(cell)) or _SPELLED.fullmatch(text(cell))
    if duration and any(duration.groups()):
        parts = [float((part or "0").replace(",", ".")) for part in duration.groups()]
        return float(np.dot(parts, _DURATION_PARTS)), _DURATION_UNIT
    match = _MEASURED.fullmatch(text(cell))
    if match and (match[2] or not known_only or any(match[3] in kind for kind in _KINDS)):
        return match[1], sys.intern(match[2] or match[3])
    return cell, ""


def unit_factors(unit: str) -> dict[str, float]:
    """For each unit of its kind, the factor that turns a value into this one."""
    kind = next((kind for kind in _KINDS if unit in kind), {unit: 1})
    return {name: size / kind[unit] for name, size in kind.items()}
