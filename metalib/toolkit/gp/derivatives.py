"""The derivative of a catalogue formula, as a formula."""

import ast
from collections.abc import Mapping

_TINY = 1e-300  # stands for a base of 0, at which a power's derivative is 0 too
_OUTER = {"exp": "exp({})", "log": "1 / ({})", "atan": "1 / (1 + ({})**2)"}


def derivative(formula: str, direction: Mapping[str, float]) -> str:
    """The directional derivative, where `direction` gives each parameter's rate of change."""
    return _change(ast.parse(formula, mode="eval").body, direction) or "0.0"


def _change(node: ast.expr, direction: Mapping[str, float]) -> str:
    """Differentiate a node recursively. An empty string represents 0."""
    match node:
        case ast.Name(id=name) if name in direction:
            return repr(float(direction[name]))
        case ast.UnaryOp(operand=operand):
            return _chain(("-1", _change(operand, direction)))
        case ast.Call(func=ast.Name(id=function), args=[argument]):
            outer = _OUTER[function].format(ast.unparse(argument))
            return _chain((outer, _change(argument, direction)))
        case ast.BinOp(left=left, right=right):
            by_left, by_right = _partials(node)
            return _chain(
                (by_left, _change(left, direction)), (by_right, _change(right, direction))
            )
    return ""


def _partials(node: ast.BinOp) -> tuple[str, str]:
    """The derivatives of an operation by its left and by its right operand."""
    a = f"({ast.unparse(node.left)})"
    b = f"({ast.unparse(node.right)})"
    match node.op, node.right:
        case ast.Add(), _:
            return "1", "1"
        case ast.Sub(), _:
            return "1", "-1"
        case ast.Mult(), _:
            return b, a
        case ast.Div(), _:
            return f"1 / {b}", f"-{a} / {b} / {b}"
        case _, ast.Constant(value=int(power)):
            return f"{power} * {a}**{power - 1}", ""
    base = f"max({a}, {_TINY})"
    return f"{b} * {a}**{b} / {base}", f"{a}**{b} * log({base})"


def _chain(*links: tuple[str, str]) -> str:
    return " + ".join(f"({outer}) * ({inner})" for outer, inner in links if inner)
