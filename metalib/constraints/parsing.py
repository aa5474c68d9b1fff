"""Linear expressions and constraints, from text. The text is parsed, and never run as code."""

import ast
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from metalib.errors import MetalibError, no_such

Texts = str | Sequence[str] | None

Constants = Mapping[str, Any]  # inputs that have one value, which may be text

_LONGEST = 2000  # characters
_PLACEHOLDER = "metalib_input_"  # stands for a name, which need not be an identifier
_SYMBOLS = str.maketrans({"≤": "<=", "≥": ">=", "×": "*", "·": "*", "−": "-", "\n": " "})
_RELATIONS = {  # each operator as (sign, relation), meaning sign * (left - right) relation 0
    ast.Lt: (1, "<"),
    ast.LtE: (1, "<="),
    ast.Gt: (-1, "<"),
    ast.GtE: (-1, "<="),
    ast.Eq: (1, "=="),
}
_EXAMPLES = "'s < S', 'a + b == 1' or '40*nurses + 70*doctors <= 600'"


@dataclass(frozen=True, eq=False)
class LinearConstraint:
    """`coefficients @ x` is "<", "<=" or "==" the `bound`."""

    text: str
    coefficients: np.ndarray
    relation: str
    bound: float


def listed(texts: Texts) -> list[str]:
    """Convert a string, a list of strings or None to a list without duplicates."""
    if texts is None:
        return []
    each: list[Any] = list(texts) if isinstance(texts, list | tuple) else [texts]
    if not all(isinstance(text, str) for text in each):
        raise MetalibError(f"constraints must be texts such as {_EXAMPLES}, not {texts!r:.80}")
    return list(dict.fromkeys(text.strip() for text in each))


def parse_constraints(
    texts: Texts, inputs: Sequence[str], numeric: Iterable[bool], constants: Constants | None = None
) -> list[LinearConstraint]:
    """Parse constraints. A chain such as "0 <= a - b <= 5" gives one for each comparison."""
    constraints = []
    for text in listed(texts):
        parser = _Parser(text, inputs, list(numeric), constants or {})
        tree = parser.tree()
        if not isinstance(tree, ast.Compare) or not set(map(type, tree.ops)) <= set(_RELATIONS):
            raise parser.error(f"it needs <, <=, ==, >= or >, as in {_EXAMPLES}")
        has_constants = any(name in text for name in parser.constants)
        sides = map(parser.terms, [tree.left, *tree.comparators])
        for operator, (left, right) in zip(tree.ops, pairwise(sides), strict=True):
            sign, relation = _RELATIONS[type(operator)]
            terms = sign * (left - right)
            if not (terms[:-1].any() or has_constants):
                raise parser.error("it does not depend on any input")
            constraints.append(LinearConstraint(text, terms[:-1], relation, -float(terms[-1])))
    return constraints


def parse_expression(
    text: str, inputs: Sequence[str], numeric: Iterable[bool], constants: Constants | None = None
) -> np.ndarray:
    """Parse a linear expression into the coefficient of each input, and then the constant."""
    parser = _Parser(text, inputs, list(numeric), constants or {})
    return parser.terms(parser.tree())


def check_one_reading(text: str, inputs: Sequence[str]) -> None:
    """Refuse text that could mean two things. Stored models are not checked, so that they open."""
    parser = _Parser(text, inputs, [True] * len(inputs), {})
    if sum(bool(re.search("[<>=≤≥]", line)) for line in text.splitlines()) > 1:
        raise parser.error("it could be one constraint or several; give several as a list")
    for name in set(parser.pattern.findall(text)) & set(inputs):
        others = [each for each in inputs if each != name]
        try:
            parse_expression(name, others, [True] * len(others))
        except MetalibError:
            continue
        raise parser.error(
            f"{name} could be the input of that name, or not; write `{name}` for the input, or "
            "rename it"
        )


@dataclass(frozen=True, eq=False)
class _Parser:
    text: str
    inputs: Sequence[str]
    numeric: Sequence[bool]
    constants: Constants

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.inputs, *self.constants]))

    @property
    def pattern(self) -> re.Pattern[str]:
        """It matches a name, bare or between backticks. The longest one is preferred."""
        spellings = [*self.names, *(f"`{name}`" for name in self.names)]
        choices = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
        return re.compile(rf"(?<![\w.])({choices or '(?!)'})(?![\w.])")

    def error(self, why: str) -> MetalibError:
        return MetalibError(f"cannot use {self.text!r:.200}: {why}")

    def tree(self) -> ast.expr:
        if len(self.text) > _LONGEST:
            raise self.error(f"it is longer than {_LONGEST:,} characters")
        numbers = {name: i for i, name in enumerate(self.names)}
        numbers |= {f"`{name}`": i for name, i in numbers.items()}
        source = self.pattern.sub(lambda match: f" {_PLACEHOLDER}{numbers[match[0]]} ", self.text)
        source = re.sub(r"(?<![<>=!])=(?![<>=])", "==", source.translate(_SYMBOLS))
        try:
            return ast.parse(source.strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self.error(f"write sums of numbers times inputs, as in {_EXAMPLES}") from None

    def terms(self, node: ast.expr) -> np.ndarray:
        """The coefficient of each input, and then the constant."""
        try:
            with np.errstate(all="ignore"):
                terms = self._terms(node)
        except (RecursionError, OverflowError):
            raise self.error("it has too many terms, or too large a number") from None
        if not np.isfinite(terms).all():
            raise self.error("its numbers are not all finite")
        return terms

    def _terms(self, node: ast.expr) -> np.ndarray:
        match node:
            case ast.Constant(int() | float() as number):
                return float(number) * self._unit(len(self.inputs))
            case ast.Name(name):
                return self._named(name)
            case ast.UnaryOp(ast.UAdd(), operand):
                return self._terms(operand)
            case ast.UnaryOp(ast.USub(), operand):
                return -self._terms(operand)
            case ast.BinOp(left, operator, right):
                return self._combined(self._terms(left), operator, self._terms(right))
        raise self.error("only sums of numbers times inputs are linear")

    def _combined(self, left: np.ndarray, operator: ast.operator, right: np.ndarray) -> np.ndarray:
        match operator:
            case ast.Add():
                return left + right
            case ast.Sub():
                return left - right
            case ast.Mult() if not left[:-1].any():
                return left[-1] * right
            case ast.Mult() if not right[:-1].any():
                return left * right[-1]
            case ast.Div() if not right[:-1].any():
                return left / right[-1]
        raise self.error("only sums of numbers times inputs are linear")

    def _unit(self, place: int) -> np.ndarray:
        return np.eye(1, len(self.inputs) + 1, place)[0]

    def _named(self, placeholder: str) -> np.ndarray:
        name = {f"{_PLACEHOLDER}{i}": name for i, name in enumerate(self.names)}.get(placeholder)
        if name is None:
            raise self.error(f"there is {no_such('input', placeholder, self.names)}")
        if isinstance(self.constants.get(name), Real):
            return self.constants[name] * self._unit(len(self.inputs))
        if name in self.constants or not self.numeric[self.inputs.index(name)]:
            raise self.error(f"the input {name!r} is not a number")
        return self._unit(self.inputs.index(name))
