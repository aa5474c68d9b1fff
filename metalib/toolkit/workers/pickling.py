"""Pickling a model for workers that are not forked, so that it behaves there as it does here.

Such a worker imports the user's modules again, and would miss changes made since the first import.
So the modules' current values and code are sent with the model, and restored after the import.
"""

import dis
import enum
import functools
import importlib
import io
import pickle
import random
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from metalib.core import Job
from metalib.errors import SimulationError

_Path = tuple[Any, ...]  # a module's name, and then the name of each member on the way
_Value = tuple[_Path, Any]

_OF_FUNCTION = "__code__", "__defaults__", "__kwdefaults__"
_DEEPEST = 8  # the greatest depth of nested attributes that is sent


def packed(job: Job) -> bytes:
    try:
        packages = _Pickler.packages_used_by(job)
    except Exception as error:
        raise SimulationError(
            f"the model cannot be sent to the workers, because it cannot be pickled ({error}). "
            "Let it open its files, locks and connections itself, within the run"
        ) from error
    # In one pickle, so that an object which is known by several names stays one object.
    return _Pickler.dumps((job, _values_of(packages)))


def unpacked(data: bytes) -> Job:
    """Unpickle a job and restore the user's modules. It modifies them, so only workers call it."""
    try:
        job, values = pickle.loads(data)
        for (module, *way, name), value in values:
            owner = importlib.import_module(module)
            for step in way:
                owner = _members(owner)[step]
            if isinstance(owner, dict):
                owner[name] = value
            else:
                setattr(owner, name, value)
    except Exception as error:
        raise SimulationError(
            f"a worker could not load the model ({type(error).__name__}: {error}). Each needs "
            "metalib, and all that the model imports. If you have edited its files, reload them, "
            "and restart any Dask workers"
        ) from None
    return job


def _global_generators() -> list[Any]:
    """The generator objects behind the functions of `random` and `np.random`."""
    return [getattr(function, "__self__", None) for function in (random.random, np.random.random)]


def _global_generator(number: int) -> Any:
    return _global_generators()[number]


class _Pickler(cloudpickle.Pickler):
    """Pickles the global generators by reference, and records the modules that it encounters."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._generators = {id(each): i for i, each in enumerate(_global_generators())}
        self._modules: set[str] = set()

    @classmethod
    def dumps(cls, thing: Any) -> bytes:
        cls(file := io.BytesIO()).dump(thing)
        return file.getvalue()

    @classmethod
    def packages_used_by(cls, thing: Any) -> set[str]:
        """The top-level packages that pickling `thing` refers to. Pickling errors propagate."""
        (pickler := cls(io.BytesIO())).dump(thing)
        return {name.partition(".")[0] for name in pickler._modules}

    def reducer_override(self, thing: Any) -> Any:
        if id(thing) in self._generators:
            return _global_generator, (self._generators[id(thing)],)
        reduced = super().reducer_override(thing)
        if isinstance(thing, ModuleType):
            self._modules.add(thing.__name__)
        elif isinstance(thing, CodeType):  # which may import a module as it runs
            self._modules |= names_used(thing, "IMPORT_NAME")
        elif reduced is NotImplemented and callable(thing):  # it may go by reference
            self._modules.add(str(getattr(thing, "__module__", "")))
        return reduced


def _values_of(packages: set[str]) -> list[_Value]:
    """The values in the user's own packages among `packages`, and in those that they use."""
    modules = {name: module for name, module in list(sys.modules.items()) if is_own(module)}
    values: list[_Value] = []
    while reached := [name for name in modules if name.partition(".")[0] in packages]:
        for name in reached:
            values += _values_in(modules.pop(name), (name,), packages)
    return values


def _values_in(owner: Any, path: _Path, packages: set[str]) -> Iterator[_Value]:
    """Each member that can be pickled. The packages that they use are added to `packages`."""
    for name, member in list(_members(owner).items()) if len(path) < _DEEPEST else []:
        if _is_defined_at(member, path[0], name):
            yield from _values_in(member, (*path, name), packages)
        elif name in _OF_FUNCTION or not _is_special(owner, name, member):
            try:
                packages |= _Pickler.packages_used_by(member)
            except Exception:  # such as a lock or a connection, of which the worker has its own
                if isinstance(member, dict) or is_own(sys.modules.get(type(member).__module__)):
                    yield from _values_in(member, (*path, name), packages)
            else:
                yield (*path, name), member


def _members(owner: Any) -> Mapping[Any, Any]:
    if isinstance(owner, dict):
        return owner
    if isinstance(owner, FunctionType):
        return {name: getattr(owner, name) for name in _OF_FUNCTION} | vars(owner)
    if isinstance(owner, staticmethod | classmethod):
        return {"__wrapped__": owner.__func__}
    if isinstance(owner, property | cached_property):
        return {"__wrapped__": owner.fget if isinstance(owner, property) else owner.func}
    if isinstance(owner, enum.EnumType):  # whose members cannot be changed
        return {}
    return getattr(owner, "__dict__", {})


def _is_defined_at(member: Any, module: str, name: Any) -> bool:
    """Whether it is a class or a function that importing the module makes under this name."""
    if isinstance(member, property | cached_property):
        return True
    is_wrapper = callable(member) and "__wrapped__" in _members(member)
    if not (is_wrapper or isinstance(member, type | FunctionType | classmethod)):
        return False
    is_named_so = name in (getattr(member, "__name__", None), "__wrapped__")
    is_local = "<locals>" in getattr(member, "__qualname__", "")
    return getattr(member, "__module__", None) == module and is_named_so and not is_local


def _is_special(owner: Any, name: Any, member: Any) -> bool:
    """Whether the member has a double-underscore name, or is a descriptor such as a slot."""
    if isinstance(owner, type) and not callable(member) and hasattr(type(member), "__get__"):
        return True
    return str(name).startswith("__") and str(name).endswith("__")


@functools.cache
def _libraries() -> tuple[Path, ...]:
    """The folders of Python's standard library, and of metalib."""
    return Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[1]


@functools.cache
def _is_own_file(name: str) -> bool:
    path = Path(name).resolve()
    is_installed = bool({"site-packages", "dist-packages"} & set(path.parts))
    return path.suffix == ".py" and not (
        is_installed or any(map(path.is_relative_to, _libraries()))
    )


def is_own(module: Any) -> bool:
    """Whether the module was imported from a file of the user's. The running script is not."""
    if not isinstance(module, ModuleType) or module is sys.modules.get("__main__"):
        return False
    file = vars(module).get("__file__")
    return isinstance(file, str) and _is_own_file(file)


def names_used(code: CodeType, operation: str) -> set[str]:
    """The names that a bytecode operation such as "IMPORT_NAME" takes, also in nested code."""
    own = {each.argval for each in dis.get_instructions(code) if each.opname == operation}
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return own.union(*(names_used(each, operation) for each in inner))
