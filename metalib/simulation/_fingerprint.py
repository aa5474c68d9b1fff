"""What a checkpoint remembers of a model, to tell it from another one.

The recipe is part of the checkpoint format: changing it would orphan users' checkpoints.
"""

import ast
import contextlib
import dataclasses
import dis
import functools
import hashlib
import inspect
import os
import textwrap
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd


def fingerprint(model: Any) -> tuple[str, dict[str, str]]:
    """The model's name with a digest of its code, bound arguments and the constants it reads.

    Also a digest of each dictionary that it reads. Those may be settings or working state, so a
    change in one earns a warning and not a refusal.
    """
    inner = model
    while isinstance(inner, functools.partial):
        inner = inner.func
    walk = _Walk(getattr(inner, "__module__", None))
    name = getattr(inner, "__name__", type(inner).__name__)
    return f"{name}-{_digest(walk.describe(model))}", walk.dictionaries


def _digest(description: Any) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:12]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


class _Walk:
    def __init__(self, home: str | None) -> None:
        self.home = home
        self.seen: dict[int, Any] = {}
        self.dictionaries: dict[str, str] = {}

    def describe(self, value: Any) -> Any:
        if isinstance(value, np.generic | np.ndarray):
            return self.describe(value.tolist())
        if isinstance(value, float) and value.is_integer():
            return int(value)
        if value is None or isinstance(value, int | float | str | bytes):
            return value
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if id(value) in self.seen:
            return "again"
        self.seen[id(value)] = value
        if isinstance(value, pd.DataFrame | pd.Series):
            return value.to_csv(lineterminator="\n")
        if isinstance(value, set | frozenset):
            return sorted(repr(self.describe(each)) for each in value)
        if isinstance(value, list | tuple):
            return [self.describe(each) for each in value]
        if isinstance(value, dict):
            return [(str(key), self.describe(value[key])) for key in sorted(value, key=str)]
        if isinstance(value, functools.partial):
            return self.describe([value.func, value.args, value.keywords])
        if inspect.ismethod(value):
            return self.describe([value.__func__, value.__self__])
        if inspect.isfunction(value) or inspect.isclass(value):
            return self.code(value)
        if hasattr(value, "__wrapped__"):
            return self.describe(value.__wrapped__)
        home = type(value).__module__
        if home.startswith("metalib.") and not dataclasses.is_dataclass(value):
            return repr(value)
        public = {k: v for k, v in getattr(value, "__dict__", {}).items() if k[0] != "_"}
        if not (home in (self.home, "types", "argparse") or dataclasses.is_dataclass(value)):
            # A library's object, such as a logger, is working state; but not SciPy's distributions.
            public = {k: v for k, v in public.items() if k in ("args", "kwds")}
        return [self.code(type(value)), self.describe(public)]

    def code(self, thing: Any) -> Any:
        """Libraries, metalib among them, are known by name; the model's own module by content."""
        if thing.__module__ != self.home or thing.__module__.startswith("metalib."):
            return thing.__name__
        if inspect.isclass(thing):
            plain = (int, float, str, tuple, type(_digest))
            members = {k: v for k, v in vars(thing).items() if isinstance(v, plain)}
            kept = {
                k: v for k, v in members.items() if k[:2] != "__" or k in ("__init__", "__call__")
            }
            return [thing.__name__, self.describe(kept)]
        defaults = self.describe([thing.__defaults__, thing.__kwdefaults__])
        return [self.source(thing), defaults, sorted(self.constants(thing))]

    def source(self, function: Any) -> Any:
        if function.__name__ != "<lambda>":
            try:
                return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function.__code__))))
            except (OSError, SyntaxError):
                pass
        return [
            (code.co_code, code.co_names, self.describe(list(code.co_consts)))
            for code in _nested(function.__code__)
        ]

    def constants(self, function: Any) -> Iterator[tuple[str, Any]]:
        """The outer variables that a function reads and does not assign."""
        steps = [s for code in _nested(function.__code__) for s in dis.get_instructions(code)]
        read = {s.argval for s in steps if s.opname == "LOAD_GLOBAL"}
        assigned = {s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF")}
        outer = {name: function.__globals__[name] for name in read & function.__globals__.keys()}
        cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
        for name, cell in cells:
            with contextlib.suppress(ValueError):  # a variable that has no value yet
                outer[name] = cell.cell_contents
        for name in sorted(outer.keys() - assigned):
            value = outer[name]
            if isinstance(value, dict):
                self.dictionaries[name] = _digest(_Walk(self.home).describe(value))
            elif not isinstance(value, list | set) and not inspect.ismodule(value):
                yield name, self.describe(value)
