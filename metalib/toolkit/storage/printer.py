"""One printer of expressions, with a table for each language."""

import ast
import keyword
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from metalib.families import LARGEST_EXPONENT

_RESERVED = set(
    "auto bool case char const default do double enum extern false float goto inline int long "
    "register restrict short signed sizeof static struct switch true typedef union unsigned void "
    "volatile math min exp log atan pow fmin strcmp".split()
)
_SUM, _PRODUCT, ATOM = 1, 2, 3  # levels of operator precedence


def c_string(text: str) -> str:
    plain = (chr(b) if bytes([b]).isalnum() else f"\\{b:03o}" for b in text.encode())
    return f'"{"".join(plain)}"'


def _c_equals(name: str, level: Any) -> str:
    if isinstance(level, str):
        return f"(strcmp({name}, {c_string(level)}) == 0)"
    return f"({name} == {float(level)})"


def _spreadsheet_equals(name: str, level: Any) -> str:
    if not isinstance(level, str):
        return f"IF({name}={str(level).upper()}, 1, 0)"
    quoted = level.replace('"', '""')
    return f'IF(EXACT({name}, "{quoted}"), 1, 0)'


class Language(NamedTuple):
    prefix: str = ""  # put before function names, such as "math."
    functions: dict[str, str] = {}  # noqa: RUF012  (those that have other names; never changed)
    power: str = ""  # the exponentiation operator, if there is one
    number: str = "{!r}"
    equals: Callable[[str, Any], str] = "({} == {!r})".format  # code for "variable is level"


_SPREADSHEET = {"exp": "EXP", "log": "LN", "atan": "ATAN", "min": "MIN", "max": "MAX"}
LANGUAGES = {
    "python": Language("math.", {"min": "min", "max": "max", "int": "int"}, "**"),
    "c": Language("", {"min": "fmin", "max": "fmax", "int": "(int)"}, equals=_c_equals),
    "javascript": Language("Math.", {"int": "Math.floor"}),
    "spreadsheet": Language("", _SPREADSHEET, "^", equals=_spreadsheet_equals),
    "text": Language(power="^", number="{:.6g}"),
}


def identifiers(names: Sequence[str], taken: Sequence[str]) -> list[str]:
    """Distinct names that any of the languages accepts, and that are not `taken`."""
    made: list[str] = []
    for name in names:
        word = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
        word = word if word[:1].isalpha() else f"x{word}"
        while keyword.iskeyword(word) or word in {*_RESERVED, *taken, *made}:
            word += "_"
        made.append(word)
    return made


class Printer:
    """Prints arithmetic and calls. A subclass prints names, subscripts and comparisons."""

    def __init__(self, language: Language) -> None:
        self.language = language

    def leaf(self, node: Any) -> str:
        raise NotImplementedError

    def may_overflow(self, exponent: Any) -> bool:
        return True

    def text(self, node: Any, binding: int = _SUM) -> str:
        """The node's text, in parentheses if its precedence is lower than `binding`."""
        text, own = self.write(node)
        return text if own >= binding else f"({text})"

    def write(self, node: Any) -> tuple[str, int]:
        match node:
            case ast.Constant(value=value):
                return self.language.number.format(value), ATOM
            case ast.UnaryOp(operand=ast.UnaryOp(operand=inner)):
                return self.write(inner)
            case ast.UnaryOp(operand=operand):
                # Spreadsheets read -a^b as (-a)^b, so a negated power is always in brackets.
                return f"-{self.text(operand, ATOM)}", _SUM
            case ast.BinOp(left=base, op=ast.Pow(), right=power) if self.language.power:
                return self.language.power.join(self.text(n, ATOM) for n in (base, power)), _PRODUCT
            case ast.BinOp(left=base, op=ast.Pow(), right=power):
                return self._call("pow", self.text(base), self.text(power)), ATOM
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
                return self._add(self.text(left), right, isinstance(sign, ast.Sub)), _SUM
            case ast.BinOp():
                return self._product(node), _PRODUCT
            case ast.Call(func=ast.Name(id="sum"), args=[first, *rest]):
                text = self.text(first)
                for term in rest:
                    text = self._add(text, term, subtract=False)
                return text, _SUM
            case ast.Call(func=ast.Name(id="exp"), args=[power]) if self.may_overflow(power):
                return self._call(
                    "exp", self._call("min", self.text(power), str(LARGEST_EXPONENT))
                ), ATOM
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return self._call(name, *map(self.text, arguments)), ATOM
        return self.leaf(node), ATOM

    def _call(self, function: str, *arguments: str) -> str:
        name = self.language.functions.get(function, self.language.prefix + function)
        return f"{name}({', '.join(arguments)})"

    def _add(self, left: str, right: Any, subtract: bool) -> str:
        text = self.text(right, _SUM if isinstance(right, ast.UnaryOp) else _PRODUCT)
        if text.startswith("-"):
            text, subtract = text[1:], not subtract
        return f"{left} {'-' if subtract else '+'} {text}"

    def _product(self, node: Any) -> str:
        left, right = node.left, node.right
        is_division = isinstance(node.op, ast.Div)
        if is_division and isinstance(right, ast.Constant):  # C would divide two integers as such
            right = ast.Constant(float(ast.literal_eval(right)))
        is_power = isinstance(getattr(right, "op", None), ast.Pow)
        first = self.text(left, _SUM if isinstance(left, ast.UnaryOp) else _PRODUCT)
        return first + "*/"[is_division] + self.text(right, _PRODUCT if is_power else ATOM)
