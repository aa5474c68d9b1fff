"""The errors and warnings of metalib, and the small checks that raise them."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Collection, Iterable, Mapping
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd

_NOT_THE_USER = "metalib", "contextlib", "functools"
# The command's flag for each argument, or for an argument with one value, while the command runs.
FLAGS: ContextVar[Mapping[str, str]] = ContextVar("flags")
_NEAR = 3  # the most suggestions of each kind in a message: similar spellings, and longer names
_MOST_LISTED = 25  # the most names that a message lists when none is similar


class MetalibError(ValueError):
    """Bad input of any kind. Every other metalib error derives from it.

    Example:
        >>> import metalib as ml
        >>> try:
        ...     ml.Polynomial(-1)
        ... except ml.MetalibError as error:
        ...     print(error)
        degree must be a whole number, 0 or more, not -1
    """


class DataError(MetalibError):
    """A table or a stored file cannot be used.

    Example:
        >>> import metalib as ml
        >>> try:
        ...     ml.Experiment({"x": [1, 2], "y": [3, "n/a"]}, "x", "y")
        ... except ml.DataError as error:
        ...     print(error)
        row 1, column 'y': 'n/a' is not a finite number
    """


class FitError(MetalibError):
    """A family cannot be fitted to, or tested on, this experiment.

    Example:
        >>> import metalib as ml
        >>> try:
        ...     ml.fit(ml.Experiment({"x": [1, 2], "y": [3, 5]}, "x", "y"), 2)
        ... except ml.FitError as error:
        ...     print(error)
        a polynomial of degree 2 has 3 terms, but there are only 2 points
    """


class RegionError(MetalibError):
    """A metamodel was asked about a point outside the region it was fitted in.

    Example:
        >>> import metalib as ml
        >>> line = ml.fit(ml.Experiment({"x": [1, 2, 3], "y": [3, 5, 7]}, "x", "y"), 1)
        >>> try:
        ...     line.predict([9], outside="raise")
        ... except ml.RegionError as error:
        ...     print(error)
        x = 9 is outside the fitted range [1, 3]
    """


class SimulationError(MetalibError):
    """A run failed.

    Attributes:
        point: The inputs of the failed run, if `simulate` raised the error.
        replication: The replication number of the failed run.
        finished: A DataFrame of the runs that had finished.

    Example:
        >>> import metalib as ml
        >>> try:
        ...     ml.simulate(lambda rng, x: 1 / x, [1, 0], replications=1)
        ... except ml.SimulationError as error:
        ...     print(error.point, len(error.finished))
        {'x': 0} 1
    """

    point: dict[str, Any] | None = None
    replication: int | None = None
    finished: pd.DataFrame | None = None


class MetalibWarning(UserWarning):
    """The call succeeded, but its result may be unreliable or may rest on an assumption.

    Example:
        >>> import metalib as ml
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=ml.MetalibWarning):
        ...     runs = ml.simulate(lambda rng, x: 2 * x, [1, 2], replications=3)
    """


def warn(message: str) -> None:
    """Issue a `MetalibWarning`, attributed to the first calling line outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and _package(frame) in _NOT_THE_USER:
        frame = frame.f_back
        level += 1
    warnings.warn(message, MetalibWarning, stacklevel=level)


def _package(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


def option(name: str, value: str = "") -> str:
    """How a message names an option: as in "failed=-1", or at the command "--failed -1"."""
    flags, argument = FLAGS.get({}), f"{name}={value}"
    if argument in flags or name not in flags:
        return flags.get(argument, argument)
    return f"{flags[name]} {value}".strip()


def no_such(what: str, name: object, known: Iterable[object]) -> str:
    """The message for a name that is not among `known`, with its near matches."""
    names = {str(each).casefold(): str(each) for each in known}
    wanted = str(name).casefold()
    near = difflib.get_close_matches(wanted, names, n=_NEAR)
    longer = [each for each in names if wanted in each and each not in near]
    near += longer[:_NEAR]
    if near:
        offers = " or ".join(repr(names[each]) for each in near)
        return f"no {what} {name!r}; did you mean {offers}?"
    listed = [repr(each) for each in names.values()]
    if len(listed) > _MOST_LISTED:
        listed[_MOST_LISTED:] = ["..."]
    return f"no {what} {name!r}; there are: {', '.join(listed) or 'none'}"


def check_known(what: str, names: Iterable[object], known: Collection[object]) -> None:
    for name in names:
        if name not in known:
            raise MetalibError(no_such(what, name, known))


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    if value not in list(choices):
        raise MetalibError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def check_whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 or value < least:
        raise MetalibError(f"{name} must be a whole number, {least} or more, not {value!r}")
    return int(value)  # type: ignore[call-overload]


def check_generator(rng: object) -> None:
    if not isinstance(rng, np.random.Generator):
        raise MetalibError(f"rng must be a Generator, such as default_rng(1), not {rng!r}")


def check_probability(name: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise MetalibError(f"{name} must lie between 0 and 1, such as 0.95 or 0.05, not {value!r}")
