"""Translating a surface's expression to Python, C, a spreadsheet formula or plain text."""

import ast
import re
import string
from collections.abc import Mapping
from typing import Any

import numpy as np

from metalib.core import Region
from metalib.errors import MetalibError, check_known
from metalib.families import LARGEST_EXPONENT, evaluate
from metalib.toolkit.storage.printer import LANGUAGES, Printer, identifiers

_CELL_LIMIT = 8192  # characters
_LETTERS = string.ascii_uppercase
_FIRST_ROW = 2  # of a sheet, under its header


def translate(expression: str, language: str, region: Region, given: Mapping[str, str]) -> str:
    """Print an expression in a language, with the variable names that are `given` or defaults.

    `expression` has numbers, x[i], x[i] == level, + - * / **, sum, min, max, exp, log and atan.
    """
    check_known("input", given, region.inputs)
    names: list[str] = []
    taken = [*given.values(), *(["max", "fmax"] if "max(" in expression else [])]
    for i, name in enumerate(region.inputs):
        names.append(given.get(name) or _variable(name, i, language, [*names, *taken]))
    text = _FormulaPrinter(language, region, names).text(ast.parse(expression, mode="eval").body)
    if language != "spreadsheet":
        return text
    if len(text) >= _CELL_LIMIT:
        raise MetalibError(
            f"the formula has {len(text):,} characters; a cell holds {_CELL_LIMIT:,}"
        )
    return f"={text}"


def _variable(name: str, i: int, language: str, taken: list[str]) -> str:
    if language == "text":
        return name if re.fullmatch(r"\w+", name) else f"[{name}]"
    if language == "spreadsheet":
        laps, letter = divmod(i, len(_LETTERS))
        prefix = _LETTERS[laps - 1] if laps else ""
        return f"{prefix}{_LETTERS[letter]}{_FIRST_ROW}"
    return identifiers([name], taken)[0]


class _FormulaPrinter(Printer):
    def __init__(self, language: str, region: Region, names: list[str]) -> None:
        super().__init__(LANGUAGES[language])
        self.name, self.region, self.names = language, region, names

    def leaf(self, node: Any) -> str:
        if not isinstance(node, ast.Subscript):  # x[i] == code
            i, code = node.left.slice.value, ast.literal_eval(node.comparators[0])
            levels = self.region.levels[i]
            return self.language.equals(self.names[i], levels[code] if levels else code)
        return "(double)" * (self.name == "c") + self.names[ast.literal_eval(node.slice)]

    def may_overflow(self, exponent: Any) -> bool:
        ends = np.array([self.region.low, self.region.high]).T
        with np.errstate(all="ignore"):
            largest = np.max(evaluate(ast.unparse(exponent), {"x": ends}))
        return self.name != "text" and bool(largest > LARGEST_EXPONENT)
