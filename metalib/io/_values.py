"""Cells as numbers, true/false or text, however a locale or a spreadsheet wrote them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from metalib.io._cells import key, text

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


class Ambiguous(Exception):
    """Carries the position of a number that can be read in two ways."""


def _bare(cell: str) -> tuple[str, float]:
    """A number without its decoration, and the factor that the decoration stood for."""
    s = key(re.sub(r'^="(.*)"$', r"\1", cell.strip())).replace("\u2212", "-").replace("\u2013", "-")
    s = re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(\D|$))| ?[$€£¥] ?", "", s)
    s = re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", re.sub(r"(?<=\d)d(?=[+-]\d)", "e", s))
    return (s[:-1].strip(), 0.01) if s.endswith("%") else (s, 1.0)


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell leaves no doubt about."""
    marks = set()
    for s in (
        _bare(cell)[0] for cell in cells if isinstance(cell, str) and re.search("[.,]", cell)
    ):
        fitting = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(s)]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return marks


def numbers(
    cells: Sequence[Any], separator: str, elsewhere: set[str], given: str | None
) -> np.ndarray:
    """NaN where a cell is no finite number. `elsewhere` has the file's other decimal marks."""
    strings = [cell for cell in cells if isinstance(cell, str)]
    usual = {given} if given else decimal_marks(strings[:200]) or elsewhere
    plain = _plain(cells, strings, min(usual) if len(usual) == 1 else "")
    if plain is not None:
        return np.where(np.isfinite(plain), plain, np.nan)
    bare = {cell: _bare(cell) for cell in dict.fromkeys(strings)}
    mark = given or _decimal_mark(cells, bare, separator, elsewhere)
    other = "," if mark == "." else "."

    def number(cell: Any) -> float:
        if not isinstance(cell, str):
            return float(cell) if type(cell) in (int, float) else np.nan
        s, factor = bare[cell]
        if not NUMBER[mark].fullmatch(s):
            return np.nan
        return float(s.replace(other, "").replace(mark, ".")) / round(1 / factor)

    values = np.array([number(cell) for cell in cells])
    return np.where(np.isfinite(values), values, np.nan)


def _plain(cells: Sequence[Any], strings: list[str], mark: str) -> np.ndarray | None:
    """The quick way, for a column of undecorated numbers whose decimal mark is not in doubt."""
    joined = "".join(strings)
    if bool in set(map(type, cells)) or any(sign in joined for sign in "_.," if sign != mark):
        return None
    try:
        return np.array([str(c).replace(",", ".") for c in cells] if mark == "," else cells, float)
    except (ValueError, TypeError):
        return None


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
    if not hundreds if separator == ";" else mark == ".":
        return mark
    raise Ambiguous(list(cells).index(either[0]))


def labels(cells: Sequence[Any]) -> list[Any]:
    """True and False if all cells are those, else text; None where a cell is missing."""
    distinct = {cell: re.sub(r'^"([^"]*)"$', r"\1", text(cell)) for cell in dict.fromkeys(cells)}
    present = {cell: word for cell, word in distinct.items() if key(word) not in MISSING}
    truths = {cell: TRUTH.get(key(word)) for cell, word in present.items()}
    meaning: dict[Any, Any] = present if None in truths.values() else truths
    return [meaning.get(cell) for cell in cells]
