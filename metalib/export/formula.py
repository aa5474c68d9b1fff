"""A surface's expression, rewritten for Python, C, a spreadsheet or a reader."""

import ast
import keyword
import re
import string
from collections.abc import Mapping
from typing import Any

import numpy as np

from metalib.core.expressions import LARGEST_EXPONENT, evaluate
from metalib.core.region import Region
from metalib.errors import MetalibError, check_known

RESERVED = set(
    "auto bool case char const default do double enum extern false float goto inline int long "
    "register restrict short signed sizeof static struct switch true typedef union unsigned void "
    "volatile math min exp log atan pow fmin strcmp".split()
)
OPERATORS = {ast.Add: ("+", 1), ast.Sub: ("-", 1), ast.Mult: ("*", 2), ast.Div: ("/", 2)}
SUM, PRODUCT, ATOM = 1, 2, 3  # how tightly a piece of text binds
CELL_LIMIT = 8192
_LETTERS = string.ascii_uppercase
_FIRST_ROW = 2  # of a sheet, under its header


def translate(expression: str, language: str, region: Region, given: Mapping[str, str]) -> str:
    """`expression` has numbers, x[i], x[i] == level, + - * / **, sum, min, max, exp, log, atan."""
    check_known("input", given, region.inputs)
    names: list[str] = []
    taken = [*given.values(), *(["max", "fmax"] if "max(" in expression else [])]
    for i, name in enumerate(region.inputs):
        names.append(given.get(name) or _variable(name, i, language, [*names, *taken]))
    text = _Writer(language, region, names).write(ast.parse(expression, mode="eval").body)[0]
    if language == "spreadsheet" and len(text) >= CELL_LIMIT:
        raise MetalibError(f"the formula has {len(text):,} characters; a cell holds {CELL_LIMIT:,}")
    return f"={text}" if language == "spreadsheet" else text


def _variable(name: str, i: int, language: str, taken: list[str]) -> str:
    if language == "text":
        return name if re.fullmatch(r"\w+", name) else f"[{name}]"
    if language == "spreadsheet":
        laps, letter = divmod(i, len(_LETTERS))
        prefix = _LETTERS[laps - 1] if laps else ""
        return f"{prefix}{_LETTERS[letter]}{_FIRST_ROW}"
    word = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
    word = word if word[:1].isalpha() else f"x{word}"
    while keyword.iskeyword(word) or word in RESERVED or word in taken:
        word += "_"
    return word


def identifiers(names: list[str], taken: list[str]) -> list[str]:
    """Distinct names that any of the languages accepts, and that are not `taken`."""
    made: list[str] = []
    for name in names:
        made.append(_variable(name, 0, "python", [*made, *taken]))
    return made


def c_string(text: str) -> str:
    plain = (chr(b) if bytes([b]).isalnum() else f"\\{b:03o}" for b in text.encode())
    return f'"{"".join(plain)}"'


class _Writer:
    def __init__(self, language: str, region: Region, names: list[str]) -> None:
        self.language, self.region, self.names = language, region, names

    def tight(self, node: Any, least: int) -> str:
        text, binding = self.write(node)
        return text if binding >= least else f"({text})"

    def write(self, node: Any) -> tuple[str, int]:
        match node:
            case ast.Constant(value=float(value) | int(value)):
                if self.language == "text":
                    return f"{value:.6g}", ATOM
                return repr(float(value) if self.language == "c" else value), ATOM
            case ast.Subscript(slice=ast.Constant(value=int(i))):
                return ("(double)" if self.language == "c" else "") + self.names[i], ATOM
            case ast.UnaryOp(operand=ast.UnaryOp(operand=inner)):
                return self.write(inner)
            case ast.UnaryOp(operand=operand):
                # Spreadsheets read -a^b as (-a)^b, so a negated power is always in brackets.
                return f"-{self.tight(operand, ATOM)}", SUM
            case ast.BinOp(left=base, op=ast.Pow(), right=power):
                if self.language == "c":
                    return f"pow({self.write(base)[0]}, {self.write(power)[0]})", ATOM
                sign = "**" if self.language == "python" else "^"
                return f"{self.tight(base, ATOM)}{sign}{self.tight(power, ATOM)}", PRODUCT
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right):
                return self.add(self.write(left)[0], right, isinstance(op, ast.Sub)), SUM
            case ast.BinOp(left=left, op=op, right=right):
                sign = OPERATORS[type(op)][0]
                first = self.tight(left, SUM if isinstance(left, ast.UnaryOp) else PRODUCT)
                powered = isinstance(getattr(right, "op", None), ast.Pow)
                return f"{first}{sign}{self.tight(right, PRODUCT if powered else ATOM)}", PRODUCT
            case ast.Call(func=ast.Name(id="sum"), args=[first, *rest]):
                text = self.write(first)[0]
                for term in rest:
                    text = self.add(text, term, False)
                return text, SUM
            case ast.Call(func=ast.Name(id="min" | "max" as name), args=[value, limit]):
                return self.extreme(name, self.write(value)[0], self.write(limit)[0]), ATOM
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                return self.call(name, argument), ATOM
        return self.indicator(node.left.slice.value, node.comparators[0].value), ATOM

    def add(self, left: str, right: Any, subtract: bool) -> str:
        text = self.tight(right, SUM if isinstance(right, ast.UnaryOp) else PRODUCT)
        if text.startswith("-"):
            text, subtract = text[1:], not subtract
        return f"{left} {'-' if subtract else '+'} {text}"

    def extreme(self, name: str, value: str, limit: str) -> str:
        function = {"c": f"f{name}", "spreadsheet": name.upper()}.get(self.language, name)
        return f"{function}({value}, {limit})"

    def call(self, name: str, argument: Any) -> str:
        text, spreadsheet = self.write(argument)[0], self.language == "spreadsheet"
        if name == "exp" and self.language != "text":
            ends = np.array([self.region.low, self.region.high]).T
            with np.errstate(all="ignore"):
                exponents = evaluate(ast.unparse(argument), {"x": ends})
            if np.max(exponents) > LARGEST_EXPONENT:
                text = self.extreme("min", text, str(LARGEST_EXPONENT))
        if spreadsheet:
            return f"{'LN' if name == 'log' else name.upper()}({text})"
        return f"{'math.' if self.language == 'python' else ''}{name}({text})"

    def indicator(self, i: int, code: int) -> str:
        name, level = self.names[i], (self.region.levels[i] or [])[code]
        if self.language == "c":
            if not isinstance(level, str):
                return f"({name} == {float(level)})"
            return f"(strcmp({name}, {c_string(level)}) == 0)"
        if self.language == "spreadsheet":
            if not isinstance(level, str):
                return f"IF({name}={str(level).upper()}, 1, 0)"
            quoted = level.replace('"', '""')
            return f'IF(EXACT({name}, "{quoted}"), 1, 0)'
        return f"({name} == {level!r})"
