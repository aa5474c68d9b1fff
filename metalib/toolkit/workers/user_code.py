"""The user's own code behind a model: pickling it for workers, and its fingerprint.

A worker that is not forked imports the user's modules again, and would miss changes made since the
first import. So the modules' current values and code are sent with the model, and restored after
the import. Installed libraries are neither sent nor part of the fingerprint.
"""

import contextlib
import dis
import enum
import hashlib
import importlib
import inspect
import io
import pickle
import random
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import cache, cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from metalib.core import Job, Model
from metalib.errors import SimulationError
from metalib.toolkit.workers.external import Command

_Path = tuple[object, ...]  # a module's name, and then the name of each member on the way
_Value = tuple[_Path, object]

# The generator objects behind the functions of `random` and `np.random`.
_GLOBAL_GENERATORS = [getattr(each, "__self__", None) for each in (random.random, np.random.random)]
# The folders of Python's standard library, and of metalib.
_LIBRARIES = Path(sysconfig.get_path("stdlib")).resolve(), Path(__file__).resolve().parents[2]
_OF_FUNCTION = "__code__", "__defaults__", "__kwdefaults__"
_DEEPEST = 8  # the greatest depth of nested attributes that is sent
_MOST_PARTS = 100_000  # the most objects that a fingerprint inspects
_LARGEST_FILE = 10_000_000  # bytes that are read of a program or of its input


def packed(job: Job) -> bytes:
    try:
        packages = _packages_used_by(job)
    except Exception as error:
        raise SimulationError(
            f"the model cannot be sent to the workers, because it cannot be pickled ({error}). "
            "Let it open its files, locks and connections itself, within the run"
        ) from error
    # In one pickle, so that an object which is known by several names stays one object.
    file = io.BytesIO()
    _Pickler(file).dump((job, _values_of(packages)))
    return file.getvalue()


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


def _global_generator(number: int) -> object:
    return _GLOBAL_GENERATORS[number]


class _Pickler(cloudpickle.Pickler):
    """Pickles the global generators by reference, and records the modules that it encounters."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.modules: set[str] = set()

    def reducer_override(self, thing: object) -> Any:
        for number, generator in enumerate(_GLOBAL_GENERATORS):
            if thing is generator:
                return _global_generator, (number,)
        reduced = super().reducer_override(thing)
        if isinstance(thing, ModuleType):
            self.modules.add(thing.__name__)
        elif isinstance(thing, CodeType):  # which may import a module as it runs
            self.modules |= _names_used(thing, "IMPORT_NAME")
        elif reduced is NotImplemented and callable(thing):  # it may go by reference
            self.modules.add(str(getattr(thing, "__module__", "")))
        return reduced


def _packages_used_by(thing: object) -> set[str]:
    """The top-level packages that pickling `thing` refers to. Pickling errors propagate."""
    pickler = _Pickler(io.BytesIO())
    pickler.dump(thing)
    return {name.partition(".")[0] for name in pickler.modules}


def _values_of(packages: set[str]) -> list[_Value]:
    """The values in the user's own packages among `packages`, and in those that they use."""
    modules = {name: module for name, module in list(sys.modules.items()) if _is_own(module)}
    values: list[_Value] = []
    while reached := [name for name in modules if name.partition(".")[0] in packages]:
        for name in reached:
            values += _values_in(modules.pop(name), (name,), packages)
    return values


def _values_in(owner: object, path: _Path, packages: set[str]) -> Iterator[_Value]:
    """Each member that can be pickled. The packages that they use are added to `packages`."""
    for name, member in list(_members(owner).items()) if len(path) < _DEEPEST else []:
        place = *path, name
        is_special = str(name).startswith("__") and str(name).endswith("__")
        is_class_data = isinstance(owner, type) and not callable(member)
        is_descriptor = is_class_data and hasattr(type(member), "__get__")  # such as a slot
        if _is_defined_at(member, path[0], name):
            yield from _values_in(member, place, packages)
        elif name in _OF_FUNCTION or not (is_special or is_descriptor):
            try:
                packages |= _packages_used_by(member)
            except Exception:  # such as a lock or a connection, of which the worker has its own
                if isinstance(member, dict) or _is_own(sys.modules.get(type(member).__module__)):
                    yield from _values_in(member, place, packages)
            else:
                yield place, member


def _members(owner: object) -> Mapping[Any, Any]:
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


def _is_defined_at(member: object, module: object, name: object) -> bool:
    """Whether it is a class or a function that importing the module makes under this name."""
    if isinstance(member, property | cached_property):
        return True
    is_wrapper = callable(member) and "__wrapped__" in _members(member)
    if not (is_wrapper or isinstance(member, type | FunctionType | classmethod)):
        return False
    is_named_so = name in (getattr(member, "__name__", None), "__wrapped__")
    is_local = "<locals>" in getattr(member, "__qualname__", "")
    return getattr(member, "__module__", None) == module and is_named_so and not is_local


@cache
def _is_own_file(name: str) -> bool:
    path = Path(name).resolve()
    is_installed = bool({"site-packages", "dist-packages"} & set(path.parts))
    return path.suffix == ".py" and not (is_installed or any(map(path.is_relative_to, _LIBRARIES)))


def _is_own(module: object) -> bool:
    """Whether the module was imported from a file of the user's. The running script is not."""
    if not isinstance(module, ModuleType) or module is sys.modules.get("__main__"):
        return False
    file = vars(module).get("__file__")
    return isinstance(file, str) and _is_own_file(file)


def _names_used(code: CodeType, operation: str) -> set[str]:
    """The names that a bytecode operation such as "IMPORT_NAME" takes, also in nested code."""
    own = {each.argval for each in dis.get_instructions(code) if each.opname == operation}
    inner = (each for each in code.co_consts if isinstance(each, CodeType))
    return own.union(*(_names_used(each, operation) for each in inner))


def fingerprint(model: Model) -> str:
    """A digest of the model's source, and of the numbers and texts that it is bound to."""
    digest = hashlib.sha256()
    waiting: list[object] = [model]
    seen: dict[int, object] = {}
    while waiting and len(seen) < _MOST_PARTS:
        thing = waiting.pop()
        if isinstance(thing, int | float | str):
            digest.update(f"{thing!a}\n".encode())
        elif id(thing) not in seen:
            seen[id(thing)] = thing
            waiting += _parts(thing)
    return digest.hexdigest()


def _parts(thing: object) -> list[object]:
    """The objects that determine the behaviour of `thing`.

    A class's data attributes are left out, because runs often change them.
    """
    match thing:
        case Command():
            return [thing.parse, *map(_content, thing.arguments)]
        case partial():
            return [thing.func, thing.args, tuple(thing.keywords.items())]
        case MethodType():
            return [thing.__self__]
        case tuple():
            return list(thing)
        case FunctionType() if _is_defined_by_user(thing):
            return [_source(thing), thing.__defaults__, *_used_by(thing)]
    if _is_own(thing) or (isinstance(thing, type) and _is_defined_by_user(thing)):
        return list(filter(callable, vars(thing).values()))
    if _is_defined_by_user(type(thing)):
        return [type(thing), tuple(getattr(thing, "__dict__", {}).items())]
    if callable(thing) and hasattr(thing, "__dict__"):
        return [vars(thing).get("__wrapped__")]
    return []


def _is_defined_by_user(thing: object) -> bool:
    module = sys.modules.get(thing.__module__)
    return thing.__module__ == "__main__" or module is None or _is_own(module)


def _source(function: FunctionType) -> str:
    try:
        return inspect.getsource(function.__code__)
    except (OSError, SyntaxError):  # as for one that was typed at a prompt
        code = function.__code__
        return repr([code.co_code, *(c for c in code.co_consts if not isinstance(c, CodeType))])


def _used_by(function: FunctionType) -> Iterator[object]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # it is empty
            yield cell.cell_contents
    yield from map(function.__globals__.get, sorted(_names_used(function.__code__, "LOAD_GLOBAL")))


def _content(argument: str) -> str:
    """A hash of the start of the file that the argument names, or else the argument itself."""
    with contextlib.suppress(OSError, ValueError), open(argument.rpartition("=")[2], "rb") as file:
        return hashlib.sha256(file.read(_LARGEST_FILE)).hexdigest()
    return argument
