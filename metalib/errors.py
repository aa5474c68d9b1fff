"""The errors and warnings of metalib, and the small checks that raise them."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Iterable
from typing import Any

__all__ = [
    "DataError",
    "FitError",
    "MetalibError",
    "MetalibWarning",
    "RegionError",
    "SimulationError",
]

_NOT_THE_USER = "metalib", "contextlib", "functools"


class MetalibError(ValueError):
    """Bad input of any kind. Every other metalib error derives from it."""


class DataError(MetalibError):
    """A table or a stored file cannot be used."""


class FitError(MetalibError):
    """A family cannot be fitted to, or tested on, this experiment."""


class RegionError(MetalibError):
    """A metamodel was asked about a point outside the region it was fitted in."""


class SimulationError(MetalibError):
    """A run failed. From `simulate`, it carries the run's place and the runs that finished."""

    point: dict[str, Any] | None = None
    replication: int | None = None
    finished: Any = None  # a DataFrame


class MetalibWarning(UserWarning):
    """The call went through, but its result needs care."""


def _warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, MetalibWarning, stacklevel=level)


def _unknown(what: str, name: object, known: Iterable[object]) -> str:
    """The message for a name that is not among `known`, with its near matches."""
    names = {str(each).casefold(): str(each) for each in known}
    wanted = str(name).casefold()
    near = difflib.get_close_matches(wanted, names, n=3)
    near += [each for each in names if wanted in each and each not in near][:3]
    if near:
        return f"no {what} {name!r}; did you mean {' or '.join(repr(names[n]) for n in near)}?"
    listed = ", ".join(map(repr, list(names.values())[:25])) + (", ..." if len(names) > 25 else "")
    return f"no {what} {name!r}; there are: {listed or 'none'}"


def _check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    if value not in list(choices):
        raise MetalibError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def _check_whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 or value < least:
        raise MetalibError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)  # type: ignore[call-overload]


def _check_share(name: str, value: Any) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise MetalibError(f"{name} must lie between 0 and 1, such as 0.95 or 0.05, not {value!r}")
