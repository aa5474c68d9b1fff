"""The flags of the command, and their values as the library's arguments."""

import argparse
import contextlib
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

import metalib as ml
from metalib.core import LINKS
from metalib.toolkit.reading import PER_RUN

_Add = Callable[..., object]  # the `add_argument` of a parser or a group
_FILE_OPTIONS = {
    "sheet": "the sheet of a workbook",
    "separator": "the character between cells",
    "decimal": "the decimal mark, . or ,",
    "encoding": "the text encoding, such as cp1250",
}
_READ_OPTIONS = "per_run", "categorical", "failed", "count", "std", "common_random_numbers"
_OTHERS = "bounds", "scale", "rows", "missing"
AS_FLAGS = {  # for the library's messages, which name Python's arguments
    **{name: f"--{name}".replace("_", "-") for name in [*_FILE_OPTIONS, *_READ_OPTIONS, *_OTHERS]},
    "missing='drop'": "--drop-missing",
    "common_random_numbers=True": "--common-random-numbers",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _bound(text: str) -> float | None:
    try:
        value = math.inf if text.casefold() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'none'") from None
    return None if math.isinf(value) else value


def _limit(text: str) -> tuple[str, str, float]:
    parts = re.fullmatch(r"(.+?)\s*([<>]=?)\s*([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\s*", text, re.S)
    if parts is None:
        raise argparse.ArgumentTypeError(f'{text!r} must look like "wait<=10", in quotes')
    return parts[1], parts[2], float(parts[3])


def _declared(text: str) -> tuple[str, Any]:
    """Parse NAME=LOW:HIGH[:STEP][:log] or NAME=A,B,C into the name and what `read` takes."""
    name, _, given = text.rpartition("=")
    *parts, last = given.split(":")
    try:
        if name and not parts:
            values = [each.strip() for each in given.split(",")]
            numbers = pd.to_numeric(pd.Series(values), errors="coerce")
            if set(map(str.casefold, values)) <= {"true", "false"}:
                return name, {each.casefold() == "true" for each in values}
            return name, {"values": values if numbers.hasnans else numbers.tolist()}
        low, high, *step = numbers = pd.to_numeric(parts if last == "log" else [*parts, last])
        if name and len(step) < 2:
            usual = 1 if numbers.dtype.kind == "i" and last != "log" else None
            return name, ml.Range(low, high, step[0] if step else usual, last == "log")
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{text!r} is not a range: {error}") from None
    raise argparse.ArgumentTypeError(f"{text!r} must look like beds=20:40 or beds=4,8,16")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="metalib", description="Fit metamodels to simulation results, and use them.")
    top.add_argument("--version", action="version", version=f"metalib {ml.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="fit | predict")
    fit = commands.add_parser("fit", help="choose and judge a metamodel, and write a report")
    _add_study(fit.add_argument)
    _add_model(fit.add_argument_group("the model").add_argument)
    goal = fit.add_argument_group("the best setting")
    _add_goal(goal.add_mutually_exclusive_group().add_argument, goal.add_argument)
    _add_rows(fit.add_argument_group("the runs").add_argument)
    predict = commands.add_parser("predict", help="write predictions with intervals as CSV")
    _add_points(predict.add_argument)
    for command in (fit, predict):
        group = command.add_argument_group("the file")
        for name, meaning in _FILE_OPTIONS.items():
            group.add_argument(f"--{name}", help=f"{meaning} (default: detect)")
    return top


def _repeatable(add: _Add, flag: str, metavar: str | None, meaning: str, **options: Any) -> None:
    """Add a flag that may be given any number of times. Its value is a list."""
    add(
        flag, action="append", default=[], metavar=metavar, help=f"{meaning}; repeatable", **options
    )


def _add_study(add: _Add) -> None:
    add("files", nargs="+", metavar="RUNS", help="CSV, TSV, xlsx, Parquet or tar files")
    _repeatable(add, "-x", "INPUT", "an input's column", dest="inputs")
    _repeatable(
        add,
        "--input",
        "NAME=RANGE",
        (
            "an input with its range: 20:40 (whole numbers), 0.0:5.0, 1:5:0.5 (a step), "
            "0.001:10:log, or its values, as 4,8,16"
        ),
        dest="ranges",
        type=_declared,
    )
    _repeatable(add, "-y", "RESPONSE", "a response's column", dest="responses", required=True)
    add("-o", dest="folder", type=Path, required=True, metavar="FOLDER")
    add("--no-report", action="store_true", help="write the models only")
    add("--json", action="store_true", help="print the result as JSON")
    add("--title", help="the title of the report")
    _repeatable(
        add, "--label", "NAME=TEXT", "what the report calls a column, such as 'wait=Wait (min)'"
    )


def _add_model(add: _Add) -> None:
    add("--family", help="a curve's name, a degree, kriging or network (default: choose)")
    _repeatable(
        add,
        "--quantile",
        "[Y=]P",
        (
            "model this quantile of a run's result, such as 0.9; for every response, or for the "
            "one named Y"
        ),
    )
    _repeatable(
        add,
        "--above",
        "[Y=]T",
        (
            "model the probability that a run's result is above T; for every response, or for the "
            "one named Y"
        ),
    )
    _repeatable(
        add,
        "--tolerance",
        None,
        (
            "the largest error that does not matter, in the response's units; give it once, or "
            "once for each -y"
        ),
        type=float,
    )
    add(
        "--bounds",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help="the least and the greatest possible response, each a number or 'none' (default: as "
        "the runs suggest)",
    )
    _repeatable(
        add, "--within", "INPUT=LOW:HIGH", "judge only this part of an input's range, or this level"
    )
    _repeatable(
        add,
        "--constraint",
        None,
        'a linear constraint between the inputs, such as "s<S" or "a+b+c==1"',
    )
    add(
        "--scale",
        choices=["auto", *LINKS],
        default="auto",
        help="the scale on which the mean response is modelled",
    )


def _add_goal(aim: _Add, add: _Add) -> None:
    aim("--minimize", metavar="NAME", help='a response, an input, or a sum such as "4*a+7*b"')
    aim("--maximize", metavar="NAME", help="as --minimize, but for the greatest value")
    _repeatable(add, "--limit", None, 'a limit on a response, such as "wait<=10"', type=_limit)
    _repeatable(add, "--at", "INPUT=VALUE", "hold an input at a value")
    add(
        "--confidence",
        type=float,
        default=0.9,
        help="the required confidence that all limits hold (default: 0.9)",
    )


def _add_rows(add: _Add) -> None:
    add(
        "--drop-missing",
        action="store_const",
        const="drop",
        help="leave out runs with a missing value",
    )
    add("--per-run", choices=PER_RUN, help="how to combine the rows of a run that has several")
    add(
        "--missing",
        type=float,
        metavar="NUMBER",
        help="leave out rows whose response is this number, or is missing",
    )
    _repeatable(add, "--categorical", "INPUT", "its numbers are codes for categories")
    _repeatable(add, "--failed", "CODE", "the number or word that marks a failed run")
    _repeatable(add, "--rows", "COLUMN=VALUE", "read only these rows")
    add("--count", metavar="COLUMN", help="for rows that are means: their numbers of runs")
    add(
        "--std", metavar="COLUMN", help="for rows that are means: the standard deviation of one run"
    )
    add(
        "--common-random-numbers",
        action="store_true",
        help="runs with the same replication number shared their random numbers",
    )


def _add_points(add: _Add) -> None:
    add("model", type=Path, metavar="MODEL", help="a model.json, or its folder")
    add("points", metavar="POINTS", help="a file with a column for each input")
    add("-o", dest="output", metavar="FILE", help="default: standard output")
    add(
        "--level",
        type=float,
        default=0.95,
        help="the confidence level of the intervals (default: 0.95)",
    )


def file_options(given: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(given, name) for name in _FILE_OPTIONS}
    return options | {"separator": "\t" if given.separator in (r"\t", "tab") else given.separator}


def options_for_read(given: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `read` that the flags ask for."""
    rows: dict[str, list[str]] = {}
    for text in given.rows:
        name, equals, value = text.partition("=")
        if not equals:
            raise ml.MetalibError(f'--rows must look like "Object=Queue 1", not {text!r}')
        rows.setdefault(name, []).append(value)
    options = file_options(given) | {name: getattr(given, name) for name in _READ_OPTIONS}
    options |= {"missing": given.drop_missing, "rows": rows, "constraints": given.constraint}
    options = {name: value for name, value in options.items() if value}
    return options if given.missing is None else options | {"missing": given.missing}


def _split(text: str, names: Iterable[str]) -> tuple[str, str]:
    """Split NAME=VALUE, where the name may itself contain "=". The name is "" if none matches."""
    name = max((each for each in names if text.startswith(f"{each}=")), key=len, default="")
    return name, text.removeprefix(f"{name}=")


def named(
    flag: str,
    texts: list[str],
    names: Collection[str],
    expected: str,
    convert: Callable[[str, str], Any] = lambda _, value: value,
) -> Iterator[tuple[str, Any]]:
    """Each NAME=VALUE as a pair. `convert` takes the name and the value, or raises ValueError."""
    for text in texts:
        name, value = _split(text, names)
        with contextlib.suppress(ValueError):
            if name:
                yield name, convert(name, value)
                continue
        raise ml.MetalibError(
            f"{flag} takes one of {list(names)}, '=' and {expected}, not {text!r}"
        )


def settings_of(
    flag: str, texts: list[str], region: dict[str, Any], number: Callable[[str], Any], expected: str
) -> Iterator[tuple[str, Any]]:
    """Each INPUT=VALUE as a pair: of a level, or of what `number` makes of the text."""

    def convert(name: str, value: str) -> Any:
        if isinstance(region[name], list):
            return {str(level): level for level in region[name]}.get(value, value)
        return number(value)

    return named(flag, texts, region, expected, convert)


def _ends(text: str) -> tuple[float | None, float | None]:
    low, high = (float(end) if end.strip() else None for end in text.split(":"))
    return low, high


def within_of(given: argparse.Namespace, region: dict[str, Any]) -> dict[str, Any] | None:
    """The --within flags. A categorical input may be given once for each level."""
    within: dict[str, Any] = {}
    for name, value in settings_of("--within", given.within, region, _ends, "LOW:HIGH or a level"):
        within[name] = value if isinstance(value, tuple) else [*within.get(name, []), value]
    return within or None


def statistics_of(given: argparse.Namespace, responses: list[str]) -> dict[str, dict[str, Any]]:
    """For each response, the arguments of `fit` that ask for a quantile or a probability."""
    statistics: dict[str, dict[str, Any]] = {name: {} for name in responses}
    for flag in ("quantile", "above"):
        for text in getattr(given, flag):
            name, number = _split(text, responses)
            try:
                value = float(number)
            except ValueError:
                raise ml.MetalibError(
                    f"--{flag} takes a number, perhaps after one of {responses} and '=', "
                    f"not {text!r}"
                ) from None
            for each in [name] if name else responses:
                if statistics[each]:
                    raise ml.MetalibError(f"{each} can have only one --quantile or --above")
                statistics[each] = {flag: value}
    return statistics
