"""The user's own code behind a model, as opposed to installed libraries."""

import contextlib
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from metalib.toolkit.workers.external import Command
from metalib.toolkit.workers.pickling import is_own, names_used

_MOST_PARTS = 100_000  # the most objects that a fingerprint inspects
_LARGEST_FILE = 10_000_000  # bytes that are read of a program or of its input


def fingerprint(model: Any) -> str:
    """A digest of the model's source, and of the numbers and texts that it is bound to."""
    digest, waiting = hashlib.sha256(), [model]
    seen: dict[int, Any] = {}
    while waiting and len(seen) < _MOST_PARTS:
        thing = waiting.pop()
        if isinstance(thing, int | float | str):
            digest.update(f"{thing!a}\n".encode())
        elif id(thing) not in seen:
            seen[id(thing)] = thing
            waiting += _parts(thing)
    return digest.hexdigest()


def _parts(thing: Any) -> list[Any]:
    """The objects that determine the behaviour of `thing`.

    A class's data attributes are left out, because runs often change them.
    """
    match thing:
        case Command():
            return [thing.parse, *map(_content, thing.arguments)]
        case functools.partial():
            return [thing.func, thing.args, tuple(thing.keywords.items())]
        case MethodType():
            return [thing.__self__]
        case tuple():
            return list(thing)
        case FunctionType() if _is_defined_by_user(thing):
            return [_source(thing), thing.__defaults__, *_used_by(thing)]
        case ModuleType() if is_own(thing):
            return [each for each in vars(thing).values() if callable(each)]
        case type() if _is_defined_by_user(thing):
            return [each for each in vars(thing).values() if callable(each)]
    if _is_defined_by_user(type(thing)):
        return [type(thing), tuple(getattr(thing, "__dict__", {}).items())]
    return (
        [vars(thing).get("__wrapped__")] if callable(thing) and hasattr(thing, "__dict__") else []
    )


def _is_defined_by_user(thing: Any) -> bool:
    module = sys.modules.get(thing.__module__)
    return thing.__module__ == "__main__" or module is None or is_own(module)


def _source(function: FunctionType) -> str:
    try:
        return inspect.getsource(function.__code__)
    except (OSError, SyntaxError):  # as for one that was typed at a prompt
        code = function.__code__
        return repr([code.co_code, *(c for c in code.co_consts if not isinstance(c, CodeType))])


def _used_by(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is empty
            yield cell.cell_contents
    yield from map(function.__globals__.get, sorted(names_used(function.__code__, "LOAD_GLOBAL")))


def _content(argument: str) -> str:
    """A hash of the start of the file that the argument names, or else the argument itself."""
    with contextlib.suppress(OSError, ValueError), open(argument.rpartition("=")[2], "rb") as file:
        return hashlib.sha256(file.read(_LARGEST_FILE)).hexdigest()
    return argument
