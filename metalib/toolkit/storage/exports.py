"""`Metamodel.formula` and `Metamodel.source`: one printer, with a table for each language.

Each export is checked to give what `predict` does.
"""

import ast
import json
import keyword
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np

from metalib.core import FittedModel, Metamodel, Program, Region
from metalib.errors import MetalibError, check_choice, check_known
from metalib.families import LARGEST_EXPONENT, evaluate

_PROBES = 1000  # points at which a formula is checked against its bounds
_CHECKS = 12  # the most corners, and the number of interior points, at which an export is checked
_FAITHFUL = 1e-5  # the largest error allowed in an export, relative to the range of the predictions
_RESERVED = set(
    "auto bool case char const default do double enum extern false float goto inline int long "
    "register restrict short signed sizeof static struct switch true typedef union unsigned void "
    "volatile math min exp log atan pow fmin strcmp".split()
)
_SUM, _PRODUCT, _ATOM = 1, 2, 3  # levels of operator precedence
_CELL_LIMIT = 8192  # characters
_FIRST_ROW = 2  # of a sheet, under its header
_WIDTH = 100
# Characters that could end a comment or a script tag, or continue the line.
_HARMFUL = re.compile(r"[^ -~]|[\\<]|\?\?")
_TAKEN = (  # names that the programs use, or that one of the languages reserves
    "x y s p u v i i2 i3 i4 total linked "
    "max sum range fmax sqrt tanh Math Array Error NAN ValueError let "
    "var new this null function delete export extends instanceof typeof catch throw super debugger "
    "arguments eval undefined interface package private protected public implements main time y0 "
    "y1 yn j0 j1 jn gamma round floor ceil sin cos tan abs exit signal remainder log2 log10 index"
).split()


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


class _Language(NamedTuple):
    prefix: str = ""  # put before function names, such as "math."
    functions: dict[str, str] = {}  # noqa: RUF012  (those that have other names; never changed)
    power: str = ""  # the exponentiation operator, if there is one
    number: str = "{!r}"
    cast: str = ""  # put before a formula's variables, which may be integers
    equals: Callable[[str, Any], str] = "({} == {!r})".format  # code for "variable is level"
    calls_sum: bool = False  # a long chain of + is more than Python will compile


_SPREADSHEET = {"exp": "EXP", "log": "LN", "atan": "ATAN", "min": "MIN", "max": "MAX"}
_LANGUAGES = {
    "python": _Language("math.", {"min": "min", "max": "max", "int": "int"}, "**"),
    "c": _Language(
        "", {"min": "fmin", "max": "fmax", "int": "(int)"}, cast="(double)", equals=_c_equals
    ),
    "javascript": _Language("Math.", {"int": "Math.floor"}),
    "spreadsheet": _Language("", _SPREADSHEET, "^", equals=_spreadsheet_equals),
    "text": _Language(power="^", number="{:.6g}"),
}


class _Syntax(NamedTuple):
    """Templates of a language's statements. One that comes out empty is left out."""

    comment: str
    imports: str
    table: str
    function: str
    array: str
    declare: str
    assign: str
    loop: str
    end: str


_LOOP = "for ({0} = 0; {0} < {1}; {0}++) {{"
_SYNTAX = {
    "python": _Syntax(
        "# {}",
        "import math",
        "{} = [\n{}\n]",
        "\n\ndef {}({}):",
        "{} = [0.0] * {}",
        "",
        "{}",
        "for {} in range({}):",
        "",
    ),
    "c": _Syntax(
        "// {}",
        "#include <math.h>\n#include <string.h>",
        "static const double {}[] = {{\n{}\n}};",
        "double {}({}) {{",
        "double {}[{}];",
        "{} {};",
        "{};",
        _LOOP,
        "}",
    ),
    "javascript": _Syntax(
        "// {}",
        "",
        "const {} = [\n{}\n];",
        "function {}({}) {{",
        "const {} = new Array({});",
        "let {1};",
        "{};",
        _LOOP,
        "}",
    ),
}


def to_formula(model: Metamodel, language: str, variables: Mapping[str, str]) -> str:
    """The surface's expression in a language, with these names of variables or else defaults.

    An expression has numbers, x[i], x[i] == level, + - * / **, sum, min, max, exp, log and atan.
    """
    check_choice("language", language, ("python", "c", "spreadsheet", "text"))
    expression = model.coded.surface.expression()
    if expression is None:
        raise MetalibError(
            f"{model.name} has no formula; polynomials and catalogue curves do. Use source() "
            "instead"
        )
    bounded = _bounded(expression, model.coded)
    if language != "text":
        _check(model, lambda x: [evaluate(bounded, {"x": point}) for point in x])
    region = model.coded.region
    check_known("input", variables, region.inputs)
    names: list[str] = []
    taken = [*variables.values(), *(["max", "fmax"] if "max(" in bounded else [])]
    for i, name in enumerate(region.inputs):
        names.append(variables.get(name) or _variable(name, i, language, names + taken))
    printer = _FormulaPrinter(_LANGUAGES[language], region, names)
    text = printer.text(ast.parse(bounded, mode="eval").body)
    if language != "spreadsheet":
        return text
    if len(text) >= _CELL_LIMIT:
        raise MetalibError(
            f"the formula has {len(text):,} characters; a cell holds {_CELL_LIMIT:,}"
        )
    return f"={text}"


def to_source(model: Metamodel, language: str, name: str | None) -> str:
    check_choice("language", language, _SYNTAX)
    program = Program()
    model.coded.surface.write(program)
    program.add(f"y = {model.coded.support.clip_source('y')}")
    region = model.coded.region
    name = name or model.response
    what = "" if model.coded.statistic else "mean of "
    about = [
        f"The {what}{model.response}, by metalib's {model.name}",
        "It does not check that it is within its region, which is",
        *(f"  {each}: {ends}" for each, ends in model.region.items()),
    ]
    python, called = written(program, region, name, about, "python")
    names: dict[str, Any] = {}
    exec(python, names)  # all of it was written above; users' text is only in literals

    def run(x: np.ndarray) -> list[float]:
        points = region.decode(x).itertuples(index=False)
        return [names[called](*point) for point in points]

    _check(model, run)
    return written(program, region, name, about, language)[0]


def written(
    program: Program, region: Region, name: str, about: list[str], language: str
) -> tuple[str, str]:
    """The source of a function of the inputs in their order, and its name."""
    *arguments, name = _identifiers([*region.inputs, name], [*_TAKEN, *program.tables])
    syntax = _SYNTAX[language]
    lines = [syntax.comment.format(_HARMFUL.sub("_", line)) for line in about] + [syntax.imports]
    # Tables carry the function's name, so that several functions can share a file.
    tables = {table: f"{name}_{table}" for table in program.tables}
    for table, values in program.tables.items():
        rows = textwrap.wrap(", ".join(map(repr, values)), _WIDTH, break_on_hyphens=False)
        lines.append(syntax.table.format(tables[table], "\n".join(_indented(rows))))

    tree = ast.parse("\n".join(program.lines))
    arrays = {"x": len(arguments)} | program.scratch
    body = [syntax.array.format(*array) for array in arrays.items()]
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    for each in sorted({node.id for node in names if isinstance(node.ctx, ast.Store)}):
        body.append(syntax.declare.format("int" if each[0] == "i" else "double", each))
    for node in names:
        node.id = tables.get(node.id, node.id)
    parameters = []
    for i, (argument, levels) in enumerate(zip(arguments, region.levels, strict=True)):
        c_type = "const char *" if levels and isinstance(levels[0], str) else "double "
        parameters.append(c_type * (language == "c") + argument)
        encoded = _encoded(i, argument, levels, language) if levels else [f"x[{i}] = {argument}"]
        body += map(syntax.assign.format, encoded)
    # Python's ** may turn complex, so a program calls pow.
    arithmetic = _LANGUAGES[language]._replace(power="", calls_sum=language == "python")
    body += _statements(tree.body, _Printer(arithmetic), syntax)
    body.append(syntax.assign.format("return y"))
    lines += [syntax.function.format(name, ", ".join(parameters)), *_indented(body), syntax.end]
    return "\n".join(filter(str.strip, lines)) + "\n", name


def _bounded(expression: str, model: FittedModel) -> str:
    """The expression, clipped at any bound of the response that it crosses within the region."""
    support, region = model.support, model.region
    if not support.ends:
        return expression
    values = model.surface.mean(region.everywhere(_PROBES))
    if values.min() < support.low:
        expression = f"max({expression}, {support.low!r})"
    if values.max() >= support.high:  # on the log scale they have been cut off there already
        expression = f"min({expression}, {support.high!r})"
    return expression


def _check(model: Metamodel, export: Callable[[np.ndarray], Iterable[float]]) -> None:
    """Raise an error unless `export`, a function of encoded points, reproduces the predictions."""
    region = model.coded.region
    corners = region.boundary_points(0)[:_CHECKS]
    x = np.vstack([corners, region.sample(_CHECKS)])
    predicted = model.coded.mean(x)
    try:
        with np.errstate(all="ignore"):
            error = np.abs(np.array(export(x)) - predicted).max()
    except (ArithmeticError, ValueError, NameError):  # the last for an infinite coefficient
        error = np.inf
    size = np.ptp(predicted) + _FAITHFUL * np.abs(predicted).max()
    if not error <= _FAITHFUL * size:
        raise MetalibError(
            f"an export of this {model.name} would be off by {error:.2g}, because of rounding "
            "errors in terms that nearly cancel; use predict, or fit a simpler model"
        )


def _identifiers(names: list[str], taken: list[str]) -> list[str]:
    """Distinct names that any of the languages accepts, and that are not `taken`."""
    made: list[str] = []
    for name in names:
        word = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
        word = word if word[:1].isalpha() else f"x{word}"
        while keyword.iskeyword(word) or word in {*_RESERVED, *taken, *made}:
            word += "_"
        made.append(word)
    return made


@dataclass
class _Printer:
    """Prints the expressions of a program."""

    language: _Language

    def leaf(self, node: Any) -> str:
        """The text of a name, a subscript or a comparison."""
        if isinstance(node, ast.Name):
            return node.id
        if isinstance(node, ast.Subscript):
            return f"{self.text(node.value)}[{self.text(node.slice)}]"
        return f"({self.text(node.left)} == {self.text(node.comparators[0])})"

    def may_overflow(self, exponent: ast.expr) -> bool:
        return True

    def text(self, node: ast.expr, binding: int = _SUM) -> str:
        """The node's text, in parentheses if its precedence is lower than `binding`."""
        text, own = self.write(node)
        return text if own >= binding else f"({text})"

    def write(self, node: ast.expr) -> tuple[str, int]:
        match node:
            case ast.Constant(value=value):
                return self.language.number.format(value), _ATOM
            case ast.UnaryOp(operand=ast.UnaryOp(operand=inner)):
                return self.write(inner)
            case ast.UnaryOp(operand=operand):
                # Spreadsheets read -a^b as (-a)^b, so a negated power is always in brackets.
                return f"-{self.text(operand, _ATOM)}", _SUM
            case ast.BinOp(left=base, op=ast.Pow(), right=power) if self.language.power:
                return self.language.power.join(
                    self.text(n, _ATOM) for n in (base, power)
                ), _PRODUCT
            case ast.BinOp(left=base, op=ast.Pow(), right=power):
                return self._call("pow", self.text(base), self.text(power)), _ATOM
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
                return self._add(self.text(left), right, isinstance(sign, ast.Sub)), _SUM
            case ast.BinOp():
                return self._product(node), _PRODUCT
            case ast.Call(func=ast.Name(id="sum"), args=terms) if self.language.calls_sum:
                return f"sum([{', '.join(map(self.text, terms))}])", _ATOM
            case ast.Call(func=ast.Name(id="sum"), args=[first, *rest]):
                text = self.text(first)
                for term in rest:
                    text = self._add(text, term, subtract=False)
                return text, _SUM
            case ast.Call(func=ast.Name(id="exp"), args=[power]) if self.may_overflow(power):
                capped = self._call("min", self.text(power), str(LARGEST_EXPONENT))
                return self._call("exp", capped), _ATOM
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return self._call(name, *map(self.text, arguments)), _ATOM
        return self.leaf(node), _ATOM

    def _call(self, function: str, *arguments: str) -> str:
        name = self.language.functions.get(function, self.language.prefix + function)
        return f"{name}({', '.join(arguments)})"

    def _add(self, left: str, right: ast.expr, subtract: bool) -> str:
        text = self.text(right, _SUM if isinstance(right, ast.UnaryOp) else _PRODUCT)
        if text.startswith("-"):
            text, subtract = text[1:], not subtract
        return f"{left} {'-' if subtract else '+'} {text}"

    def _product(self, node: ast.BinOp) -> str:
        left, right = node.left, node.right
        is_division = isinstance(node.op, ast.Div)
        if is_division and isinstance(right, ast.Constant):  # C would divide two integers as such
            right = ast.Constant(float(ast.literal_eval(right)))
        is_power = isinstance(getattr(right, "op", None), ast.Pow)
        first = self.text(left, _SUM if isinstance(left, ast.UnaryOp) else _PRODUCT)
        return first + "*/"[is_division] + self.text(right, _PRODUCT if is_power else _ATOM)


def _variable(name: str, i: int, language: str, taken: list[str]) -> str:
    if language == "text":
        return name if re.fullmatch(r"\w+", name) else f"[{name}]"
    if language == "spreadsheet":
        laps, letter = divmod(i, len(ascii_uppercase))
        prefix = ascii_uppercase[laps - 1] if laps else ""
        return f"{prefix}{ascii_uppercase[letter]}{_FIRST_ROW}"
    return _identifiers([name], taken)[0]


@dataclass
class _FormulaPrinter(_Printer):
    region: Region
    names: list[str]  # of the variables

    def leaf(self, node: Any) -> str:
        if not isinstance(node, ast.Subscript):  # x[i] == code
            i, code = node.left.slice.value, ast.literal_eval(node.comparators[0])
            levels = self.region.levels[i]
            return self.language.equals(self.names[i], levels[code] if levels else code)
        return self.language.cast + self.names[ast.literal_eval(node.slice)]

    def may_overflow(self, exponent: ast.expr) -> bool:
        ends = np.array([self.region.low, self.region.high]).T
        with np.errstate(all="ignore"):
            largest = np.max(evaluate(ast.unparse(exponent), {"x": ends}))
        return self.language is not _LANGUAGES["text"] and bool(largest > LARGEST_EXPONENT)


def _indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def _encoded(i: int, argument: str, levels: list[Any], language: str) -> list[str]:
    """Statements that put the number of the argument's level in x[i]."""
    if language == "python":
        return [f"x[{i}] = {levels!a}.index({argument})"]
    if language == "javascript":
        listed = json.dumps(levels).replace("<", "\\u003c")  # it may stand within a script tag
        refusal = f"if (x[{i}] < 0) throw new Error('unknown level of {argument}')"
        return [f"x[{i}] = {listed}.indexOf({argument})", refusal]
    equals = _LANGUAGES["c"].equals
    tests = [f"if {equals(argument, level)} x[{i}] = {k}" for k, level in enumerate(levels)]
    return [f"x[{i}] = -1", *tests, f"if (x[{i}] < 0) return NAN"]


def _statements(nodes: list[Any], printer: _Printer, syntax: _Syntax) -> Iterator[str]:
    for node in nodes:
        if isinstance(node, ast.Assign):
            target, value = printer.text(node.targets[0]), printer.text(node.value)
            yield syntax.assign.format(f"{target} = {value}")
        else:
            yield syntax.loop.format(node.target.id, node.iter.args[0].value)
            yield from _indented(_statements(node.body, printer, syntax))
            yield syntax.end
