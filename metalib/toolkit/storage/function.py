"""A program, written out as one function in Python, C or JavaScript."""

import ast
import json
import re
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

from metalib.core import Program, Region
from metalib.toolkit.storage.printer import ATOM, LANGUAGES, Printer, identifiers

_WIDTH = 100
_TAKEN = (  # names that the programs use, or that one of the languages reserves
    "x y s p u v i i2 i3 i4 total linked "
    "max sum range fmax sqrt tanh Math Array Error NAN ValueError let "
    "var new this null function delete export extends instanceof typeof catch throw super debugger "
    "arguments eval undefined interface package private protected public implements main time y0 "
    "y1 yn j0 j1 jn gamma round floor ceil sin cos tan abs exit signal remainder log2 log10 index"
).split()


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
SYNTAX = {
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


def written(
    program: Program, region: Region, name: str, about: list[str], language: str
) -> tuple[str, str]:
    """The source of a function of the inputs in their order, and its name."""
    *arguments, name = identifiers([*region.inputs, name], [*_TAKEN, *program.tables])
    syntax = SYNTAX[language]
    lines = [*(syntax.comment.format(_harmless(line)) for line in about), syntax.imports]
    for table, values in program.tables.items():
        rows = textwrap.wrap(", ".join(map(repr, values)), _WIDTH, break_on_hyphens=False)
        # Tables carry the function's name, so that several functions can share a file.
        lines.append(syntax.table.format(f"{name}_{table}", "\n".join(_indented(rows))))

    tree = ast.parse("\n".join(program.lines))
    arrays = {"x": len(arguments)} | program.scratch
    body = [syntax.array.format(*array) for array in arrays.items()]
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    for each in sorted({node.id for node in names if isinstance(node.ctx, ast.Store)}):
        body.append(syntax.declare.format("int" if each[0] == "i" else "double", each))
    parameters = []
    for i, (argument, levels) in enumerate(zip(arguments, region.levels, strict=True)):
        c_type = "const char *" if levels and isinstance(levels[0], str) else "double "
        parameters.append(c_type * (language == "c") + argument)
        encoded = _encoded(i, argument, levels, language) if levels else [f"x[{i}] = {argument}"]
        body += map(syntax.assign.format, encoded)
    body += _ProgramPrinter(language, name, program).statements(tree.body)
    body.append(syntax.assign.format("return y"))
    lines += [syntax.function.format(name, ", ".join(parameters)), *_indented(body), syntax.end]
    return "\n".join(filter(str.strip, lines)) + "\n", name


def _harmless(comment: str) -> str:
    """Replace characters that could end a comment or a script tag, or continue the line."""
    return re.sub(r"[^ -~]|[\\<]|\?\?", "_", comment)


def _indented(lines: Any) -> list[str]:
    return [f"    {line}" for line in lines]


def _encoded(i: int, argument: str, levels: list[Any], language: str) -> list[str]:
    """Statements that put the number of the argument's level in x[i]."""
    if language == "python":
        return [f"x[{i}] = {levels!a}.index({argument})"]
    if language == "javascript":
        listed = json.dumps(levels).replace("<", "\\u003c")  # it may stand within a script tag
        refusal = f"if (x[{i}] < 0) throw new Error('unknown level of {argument}')"
        return [f"x[{i}] = {listed}.indexOf({argument})", refusal]
    equals = LANGUAGES["c"].equals
    tests = [f"if {equals(argument, level)} x[{i}] = {k}" for k, level in enumerate(levels)]
    return [f"x[{i}] = -1", *tests, f"if (x[{i}] < 0) return NAN"]


class _ProgramPrinter(Printer):
    def __init__(self, language: str, name: str, program: Program) -> None:
        super().__init__(LANGUAGES[language]._replace(power=""))  # Python's ** may turn complex
        self.syntax, self.name, self.program = SYNTAX[language], name, program

    def statements(self, nodes: list[Any]) -> Iterator[str]:
        for node in nodes:
            if isinstance(node, ast.Assign):
                target, value = self.text(node.targets[0]), self.text(node.value)
                yield self.syntax.assign.format(f"{target} = {value}")
            else:
                yield self.syntax.loop.format(node.target.id, node.iter.args[0].value)
                yield from _indented(self.statements(node.body))
                yield self.syntax.end

    def write(self, node: Any) -> tuple[str, int]:
        match node:  # a long chain of + is more than Python will compile
            case ast.Call(func=ast.Name(id="sum")) if self.syntax is SYNTAX["python"]:
                return f"sum([{', '.join(map(self.text, node.args))}])", ATOM
        return super().write(node)

    def leaf(self, node: Any) -> str:
        if isinstance(node, ast.Name):
            return f"{self.name}_{node.id}" if node.id in self.program.tables else node.id
        if isinstance(node, ast.Subscript):
            return f"{self.text(node.value)}[{self.text(node.slice)}]"
        return f"({self.text(node.left)} == {self.text(node.comparators[0])})"
