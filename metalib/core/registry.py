"""Registries of the families that `fit` takes by name, and of the classes that can be saved."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

_Class = TypeVar("_Class", bound=type)


class Kind(NamedTuple):
    """One kind of object in a saved model. docs/formats.md describes them."""

    name: str
    fields: dict[str, str]  # each key in the file, and the attribute that it holds
    build: Callable[..., Any]  # takes the attributes by name


KINDS: dict[type, Kind] = {}
FAMILIES: dict[str, Any] = {}  # those that `fit` takes by name


def stored(
    kind: str, keys: str, build: Callable[..., Any] | None = None, **fields: str
) -> Callable[[_Class], _Class]:
    """Declare how a class is saved. The kind and its keys are the file format, and never change.

    Args:
        kind: The name of such objects in a file.
        keys: Their keys, separated by spaces.
        build: What makes an object from its fields; by default the class.
        **fields: The field that a key holds, where their names differ.
    """

    def enter(cls: _Class) -> _Class:
        KINDS[cls] = Kind(kind, {key: fields.get(key, key) for key in keys.split()}, build or cls)
        return cls

    return enter


def register(*families: Any) -> None:
    """Let `fit` and `compare` take these families by their names."""
    FAMILIES.update({family.name: family for family in families})
