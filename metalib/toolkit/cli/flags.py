"""The flags of the command, and the library's messages in terms of them."""

import argparse
import math
import re
from pathlib import Path
from typing import Any, NoReturn

import metalib as ml
from metalib.toolkit.reading import PER_RUN

_FILE_OPTIONS = {
    "sheet": "the sheet of a workbook",
    "separator": "the character between cells",
    "decimal": "the decimal mark, . or ,",
    "encoding": "the text encoding, such as cp1250",
}
# The library's messages name Python arguments; here they name flags.
_FLAGS = {
    "missing='drop'": "--drop-missing",
    "common_random_numbers=True": "--common-random-numbers",
}
_FLAGS |= {f"{name}=": f"--{name} " for name in [*_FILE_OPTIONS, "count", "std", "bounds", "scale"]}
_FLAGS |= {f"{name}=": f"--{name} " for name in ["categorical", "failed", "rows", "missing"]}
_FLAGS |= {"per_run=": "--per-run ", "(`within=`)": "(--within)", "(`decide`)": "(--limit)"}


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


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="metalib", description="Fit metamodels to simulation results, and use them.")
    top.add_argument("--version", action="version", version=f"metalib {ml.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="fit | predict")
    fit = commands.add_parser("fit", help="choose and judge a metamodel, and write a report")
    _add_study(fit)
    _add_model(fit.add_argument_group("the model"))
    _add_goal(fit.add_argument_group("the best setting"))
    _add_rows(fit.add_argument_group("the runs"))
    predict = commands.add_parser("predict", help="write predictions with intervals as CSV")
    _add_points(predict)
    for command in (fit, predict):
        group = command.add_argument_group("the file")
        for name, meaning in _FILE_OPTIONS.items():
            group.add_argument(f"--{name}", help=f"{meaning} (default: detect)")
    return top


def _repeatable(add: Any, flag: str, **options: Any) -> None:
    """Add a flag that may be given any number of times. Its value is a list."""
    add(flag, action="append", default=[], **options)


def _add_study(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument
    add("files", nargs="+", metavar="RUNS", help="CSV, TSV, xlsx, Parquet or tar files")
    add(
        "-x",
        dest="inputs",
        action="append",
        required=True,
        metavar="INPUT",
        help="an input's column; repeatable",
    )
    add(
        "-y",
        dest="responses",
        action="append",
        required=True,
        metavar="RESPONSE",
        help="a response's column; repeatable",
    )
    add("-o", dest="folder", type=Path, required=True, metavar="FOLDER")
    add("--no-report", action="store_true", help="write the models only")
    add("--json", action="store_true", help="print the result as JSON")
    add("--title", help="the title of the report")
    _repeatable(
        add,
        "--label",
        metavar="NAME=TEXT",
        help="what the report calls a column, such as 'wait=Wait (min)'",
    )


def _add_model(group: Any) -> None:
    add = group.add_argument
    add("--family", help="a curve's name, a degree, kriging or network (default: choose)")
    for flag, metavar, meaning in (
        ("--quantile", "[Y=]P", "model this quantile of a run's result, such as 0.9"),
        ("--above", "[Y=]T", "model the probability that a run's result is above T"),
    ):
        _repeatable(
            add,
            flag,
            metavar=metavar,
            help=f"{meaning}; for every response, or for the one named Y",
        )
    _repeatable(
        add,
        "--tolerance",
        type=float,
        help=(
            "the largest error that does not matter, in the response's units; give it once, or "
            "once for each -y"
        ),
    )
    add(
        "--bounds",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help=(
            "the least and the greatest possible response, each a number or 'none' (default: as "
            "the runs suggest)"
        ),
    )
    _repeatable(
        add,
        "--within",
        metavar="INPUT=LOW:HIGH",
        help="judge only this part of an input's range, or this level; repeatable",
    )
    _repeatable(
        add,
        "--constraint",
        help='a linear constraint between the inputs, such as "s<S" or "a+b+c==1"; repeatable',
    )
    add(
        "--scale",
        choices=["auto", "raw", "log", "logit"],
        default="auto",
        help="the scale on which the mean response is modelled",
    )


def _add_goal(group: Any) -> None:
    aim = group.add_mutually_exclusive_group().add_argument
    aim("--minimize", metavar="NAME", help='a response, an input, or a sum such as "4*a+7*b"')
    aim("--maximize", metavar="NAME", help="as --minimize, but for the greatest value")
    add = group.add_argument
    _repeatable(
        add, "--limit", type=_limit, help='a limit on a response, such as "wait<=10"; repeatable'
    )
    _repeatable(add, "--at", metavar="INPUT=VALUE", help="hold an input at a value; repeatable")
    add(
        "--confidence",
        type=float,
        default=0.9,
        help="the required confidence that all limits hold (default: 0.9)",
    )


def _add_rows(group: Any) -> None:
    add = group.add_argument
    add("--drop-missing", action="store_true", help="leave out runs with a missing value")
    add("--per-run", choices=PER_RUN, help="how to combine the rows of a run that has several")
    add(
        "--missing",
        type=float,
        metavar="NUMBER",
        help="leave out rows whose response is this number, or is missing",
    )
    for flag, metavar, meaning in (
        ("--categorical", "INPUT", "its numbers are codes for categories"),
        ("--failed", "CODE", "the number or word that marks a failed run"),
        ("--rows", "COLUMN=VALUE", "read only these rows"),
    ):
        _repeatable(add, flag, metavar=metavar, help=f"{meaning}; repeatable")
    add("--count", metavar="COLUMN", help="for rows that are means: their numbers of runs")
    add(
        "--std", metavar="COLUMN", help="for rows that are means: the standard deviation of one run"
    )
    add(
        "--common-random-numbers",
        action="store_true",
        help="runs with the same replication number shared their random numbers",
    )


def _add_points(predict: argparse.ArgumentParser) -> None:
    add = predict.add_argument
    add("model", type=Path, metavar="MODEL", help="a model.json, or its folder")
    add("points", metavar="POINTS", help="a file with a column for each input")
    add("-o", dest="output", metavar="FILE", help="default: standard output")
    add(
        "--level",
        type=float,
        default=0.95,
        help="the confidence level of the intervals (default: 0.95)",
    )


def in_flags(message: object, has_plan: bool = False) -> str:
    """The message, with the names of Python arguments replaced by the command's flags."""
    text = str(message).replace(" (`suggest`)", " (next_runs.csv)" * has_plan)
    for argument, flag in _FLAGS.items():
        text = text.replace(f" {argument}", f" {flag}")
    return re.sub(r"(--\w+) ([ .,])", r"\1\2", text)


def file_options(given: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(given, name) for name in _FILE_OPTIONS}
    return options | {"separator": "\t" if given.separator in (r"\t", "tab") else given.separator}
