"""Cells as numbers, true/false or text, however a locale or a spreadsheet wrote them."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from metalib.toolkit.reading.names import INVISIBLE, key

MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "-", "<na>", "#value!", "#div/0!", "#num!"}
TRUTH = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True)
TRUTH |= dict.fromkeys(("false", "falsch", "faux", "falso", "onwaar"), False)
EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # a decimal mark, or a thousands mark?
NUMBER = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}}|\d+)(\{mark}\d*)?|\{mark}\d+)(e[+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


_PLAIN = r"[+-]?\d+(?:\MARK\d*)?(?:[eE][+-]?\d+)?"
_SPACES = " \t\n\r\xa0\u202f\u3000\ufeff\u200b\u200e\u200f\x1a"
_SAMPLE = 200  # distinct cells of a column that show its decimal mark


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
    return np.array([bool(test(text(cell))) for cell in cells], bool)[codes]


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
        fitting = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(number)]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return marks


def numbers(
    cells: Sequence[Any], separator: str, elsewhere: set[str], given: str | None
) -> np.ndarray:
    """NaN where a cell is no finite number. `elsewhere` has the file's other decimal marks."""
    strings = [cell for cell in cells if isinstance(cell, str)]
    usual = {given} if given else decimal_marks(strings[:_SAMPLE])
    if len(usual) == 1:  # then only the cells that are not plain numbers need a closer look
        mark = min(usual)
        plain = re.compile(_PLAIN.replace("MARK", mark)).fullmatch
        bare = {cell: _bare(cell) for cell in strings if not plain(cell)}
    else:
        bare = {cell: _bare(cell) for cell in strings}
        mark = _decimal_mark(cells, bare, separator, elsewhere)
    other = "," if mark == "." else "."

    def number(cell: Any) -> float:
        if not isinstance(cell, str):
            is_number = isinstance(cell, Real | Decimal) and not isinstance(cell, bool)
            return float(Decimal(cell) if isinstance(cell, int) else cell) if is_number else np.nan
        if cell not in bare:
            return float(cell.replace(",", "."))
        s, divisor = bare[cell]
        if not NUMBER[mark].fullmatch(s):
            return np.nan
        return float(s.replace(other, "").replace(mark, ".")) / divisor

    values = np.array([number(cell) for cell in cells], float)
    return np.where(np.isfinite(values), values, np.nan)


def _decimal_mark(
    cells: Sequence[Any], bare: dict[str, tuple[str, float]], separator: str, elsewhere: set[str]
) -> str:
    own = decimal_marks(bare)
    either = [cell for cell, (s, _) in bare.items() if EITHER.fullmatch(s)]
    if len(own) == 2:  # the rarer form is then reported as not a number
        return max(".,", key=lambda m: sum(bool(NUMBER[m].fullmatch(s)) for s, _ in bare.values()))
    if own or not either or len(elsewhere) == 1:
        return min(own or elsewhere or ".")
    # Only values like 1.234 are left. Beside whole numbers like 987, that may well be 1234.
    hundreds = any(re.fullmatch(r"[+-]?\d{2,3}", s) for s, _ in bare.values())
    mark = "," if "," in either[0] else "."
    is_decimal = not hundreds if separator == ";" else mark == "."
    if is_decimal:
        return mark
    raise Ambiguous(list(cells).index(either[0]))


def labels(cells: Sequence[Any]) -> list[Any]:
    """True and False if all cells are those, else text; None where a cell is missing."""
    words = [re.sub(r'^"([^"]*)"$', r"\1", text(cell)) for cell in cells]
    present = [None if key(word) in MISSING else word for word in words]
    truths = [word and TRUTH.get(key(word), word) for word in present]
    return present if any(isinstance(each, str) for each in truths) else truths
