"""A program, written out as one function in Python, C or JavaScript."""

import ast
import json
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from metalib.core.expressions import LARGEST_EXPONENT
from metalib.core.region import Region
from metalib.export.formula import c_string, identifiers
from metalib.export.program import Program

LANGUAGES = "python", "c", "javascript"

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_WIDTH = 100
_TAKEN = (  # by the programs, or by one of the languages
    "x y s p u v i i2 i3 i4 total max sum range fmax sqrt tanh Math Array Error NAN ValueError let "
    "var new this null function delete export extends instanceof typeof catch throw super debugger "
    "arguments eval undefined interface package private protected public implements main time y0 "
    "y1 yn j0 j1 jn gamma round floor ceil sin cos tan abs exit signal remainder log2 log10 index"
).split()


def written(
    program: Program, region: Region, name: str, about: list[str], language: str
) -> tuple[str, str]:
    """The source of a function of the inputs in their order, and its name."""
    *arguments, name = identifiers([*region.inputs, name], [*_TAKEN, *program.tables])
    writer = _Writer(language, name, program)
    mark = "#" if language == "python" else "//"
    comments = [f"{mark} {_harmless(line)}" for line in about]
    body = [
        *writer.start(region, arguments),
        *writer.statements(ast.parse("\n".join(program.lines)).body),
    ]
    lines = [
        *comments,
        *writer.head(region, arguments),
        *(f"    {line}" for line in body),
        *writer.end(),
    ]
    return "\n".join(lines) + "\n", name


def _harmless(comment: str) -> str:
    """Users' text must not end a comment or a script tag, nor join the next line to it."""
    return re.sub(r"[^ -~]|[\\<]|\?\?", "_", comment)


class _Writer:
    def __init__(self, language: str, name: str, program: Program) -> None:
        self.language, self.name, self.program = language, name, program
        self.is_python, self.is_c = language == "python", language == "c"
        self.stop = "" if self.is_python else ";"

    def head(self, region: Region, arguments: list[str]) -> list[str]:
        tables = list(self._tables())
        if self.is_python:
            return ["import math", "", *tables, "", "", f"def {self.name}({', '.join(arguments)}):"]
        if not self.is_c:
            return [*tables, f"function {self.name}({', '.join(arguments)}) {{"]
        texts = [isinstance((levels or [0])[0], str) for levels in region.levels]
        typed = (
            ("const char *" if t else "double ") + n for t, n in zip(texts, arguments, strict=True)
        )
        return [
            "#include <math.h>",
            "#include <string.h>",
            *tables,
            f"double {self.name}({', '.join(typed)}) {{",
        ]

    def end(self) -> list[str]:
        return ["    return y"] if self.is_python else ["    return y;", "}"]

    def _tables(self) -> Iterator[str]:
        for name, values in self.program.tables.items():
            name = self._name(name)
            start, end = {
                "python": (f"{name} = [", "]"),
                "c": (f"static const double {name}[] = {{", "};"),
            }.get(self.language, (f"const {name} = [", "];"))
            yield start
            yield from (
                f"    {line}"
                for line in textwrap.wrap(
                    ", ".join(map(repr, values)), _WIDTH, break_on_hyphens=False
                )
            )
            yield end

    def _name(self, name: str) -> str:
        """Tables carry the function's name, so that several functions can share a file."""
        return f"{self.name}_{name}" if name in self.program.tables else name

    def start(self, region: Region, arguments: list[str]) -> Iterator[str]:
        """Declare the variables, and code the point."""
        for name, size in ({"x": len(arguments)} | self.program.scratch).items():
            yield {"python": f"{name} = [0.0] * {size}", "c": f"double {name}[{size}];"}.get(
                self.language, f"const {name} = new Array({size});"
            )
        nodes = ast.walk(ast.parse("\n".join(self.program.lines)))
        assigned = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        for name in [] if self.is_python else sorted(assigned):
            yield f"{('int' if name[0] == 'i' else 'double') if self.is_c else 'let'} {name};"
        for i, (argument, levels) in enumerate(zip(arguments, region.levels, strict=True)):
            yield from (
                self._level(i, argument, levels) if levels else [f"x[{i}] = {argument}{self.stop}"]
            )

    def _level(self, i: int, argument: str, levels: list[Any]) -> list[str]:
        if self.is_python:
            return [f"x[{i}] = {levels!a}.index({argument})"]
        if not self.is_c:
            listed = json.dumps(levels).replace("<", "\\u003c")  # it may stand within a script tag
            return [
                f"x[{i}] = {listed}.indexOf({argument});",
                f"if (x[{i}] < 0) throw new Error('unknown level of {argument}');",
            ]
        tests = (
            f"strcmp({argument}, {c_string(v)}) == 0"
            if isinstance(v, str)
            else f"{argument} == {float(v)}"
            for v in levels
        )
        return [
            f"x[{i}] = -1;",
            *(f"if ({test}) x[{i}] = {k};" for k, test in enumerate(tests)),
            f"if (x[{i}] < 0) return NAN;",
        ]

    def statements(self, nodes: list[Any]) -> Iterator[str]:
        for node in nodes:
            if isinstance(node, ast.Assign):
                yield f"{self.value(node.targets[0])} = {self.value(node.value)}{self.stop}"
                continue
            i, count = node.target.id, node.iter.args[0].value
            yield (
                f"for {i} in range({count}):"
                if self.is_python
                else f"for ({i} = 0; {i} < {count}; {i}++) {{"
            )
            yield from (f"    {line}" for line in self.statements(node.body))
            yield from [] if self.is_python else ["}"]

    def value(self, node: Any) -> str:
        match node:
            case ast.Constant(value=number):
                return repr(number)
            case ast.Name(id=name):
                return self._name(name)
            case ast.Subscript(value=array, slice=place):
                return f"{self.value(array)}[{self.value(place)}]"
            case ast.UnaryOp(operand=operand):
                return f"-{self._operand(operand)}"
            case ast.Compare(left=left, comparators=[right]):
                return f"({self.value(left)} == {self.value(right)})"
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                return self._call("pow", [self.value(left), self.value(right)])
            case ast.BinOp(left=left, op=operator, right=right):
                # C would divide two whole numbers as such.
                whole = isinstance(operator, ast.Div) and isinstance(right, ast.Constant)
                second = repr(float(ast.literal_eval(right))) if whole else self._operand(right)
                return f"{self._operand(left)} {_OPERATORS[type(operator)]} {second}"
        return self._call(node.func.id, [self.value(each) for each in node.args])

    def _operand(self, node: Any) -> str:
        return (
            f"({self.value(node)})"
            if isinstance(node, ast.BinOp | ast.UnaryOp)
            else self.value(node)
        )

    def _call(self, function: str, arguments: list[str]) -> str:
        if function == "exp":
            arguments = [self._call("min", [*arguments, repr(float(LARGEST_EXPONENT))])]
        if function == "sum":  # a long chain of + is more than Python will compile
            return (
                f"sum([{', '.join(arguments)}])" if self.is_python else f"({' + '.join(arguments)})"
            )
        if self.is_python:
            function = function if function in ("min", "max", "int") else f"math.{function}"
        elif self.is_c:
            function = {"min": "fmin", "max": "fmax", "int": "(int)"}.get(function, function)
        else:
            function = f"Math.{'floor' if function == 'int' else function}"
        return f"{function}({', '.join(arguments)})"
