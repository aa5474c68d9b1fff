"""The `metalib` command."""

import argparse
import dataclasses
import json
import math
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

import metalib as ml
from metalib._files import to_csv, write_atomically
from metalib._report import write_study
from metalib.experiment.columns import beside
from metalib.reading.opening import Form, files_of
from metalib.reading.points import read_points
from metalib.reading.several import PER_RUN

__all__ = ["main"]

_FILE_OPTIONS = {
    "sheet": "the sheet of a workbook",
    "separator": "the character between cells",
    "decimal": "the decimal mark, . or ,",
    "encoding": "such as cp1250",
}
# The library's messages name Python arguments; here they name flags.
_FLAGS = {
    "missing='drop'": "--drop-missing",
    "common_random_numbers=True": "--common-random-numbers",
}
_FLAGS |= {f"{name}=": f"--{name} " for name in [*_FILE_OPTIONS, "count", "std", "bounds", "scale"]}
_FLAGS["per_run="] = "--per-run "


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def _bound(text: str) -> float | None:
    try:
        value = math.inf if text.casefold() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'none'") from None
    return None if math.isinf(value) else value


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="metalib", description="Fit metamodels to simulation results, and use them."
    )
    parser.add_argument("--version", action="version", version=f"metalib {ml.__version__}")
    commands = parser.add_subparsers(required=True, metavar="fit | predict")
    fit = commands.add_parser("fit", help="choose and judge a metamodel, and write a report")
    fit.set_defaults(run=_fit)
    add = fit.add_argument
    add("files", nargs="+", metavar="RUNS", help="CSV, TSV, xlsx or Parquet files")
    add("-x", dest="inputs", action="append", required=True, metavar="INPUT", help="repeatable")
    add("-y", dest="response", required=True, metavar="RESPONSE")
    add("-o", dest="folder", type=Path, required=True, metavar="FOLDER")
    add("--no-report", action="store_true", help="write model.json only")
    add("--json", action="store_true", help="print the result as JSON")
    add(
        "--family",
        help="a curve's name, a polynomial's degree, kriging or network (default: choose)",
    )
    add(
        "--tolerance",
        type=float,
        help="the largest error that does not matter, in the response's units",
    )
    add(
        "--bounds",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help="what no run can pass, each a number or 'none' (default: as the runs suggest)",
    )
    add("--scale", choices=["auto", "raw", "log", "logit"], default="auto", help="of the response")
    add("--drop-missing", action="store_true", help="leave out runs with a missing value")
    add("--per-run", choices=PER_RUN, help="how to combine the rows of a run that has several")
    add("--count", metavar="COLUMN", help="for rows that are means: their numbers of runs")
    add("--std", metavar="COLUMN", help="for rows that are means: the deviation of one run")
    add(
        "--common-random-numbers",
        action="store_true",
        help="the points shared their random numbers",
    )
    predict = commands.add_parser("predict", help="write predictions with intervals as CSV")
    predict.set_defaults(run=_predict)
    predict.add_argument("model", type=Path, metavar="MODEL", help="a model.json, or its folder")
    predict.add_argument("points", metavar="POINTS", help="a file with a column for each input")
    predict.add_argument("-o", dest="output", metavar="FILE", help="default: standard output")
    predict.add_argument(
        "--level", type=float, default=0.95, help="of the intervals (default: 0.95)"
    )
    for command in (fit, predict):
        for name, meaning in _FILE_OPTIONS.items():
            command.add_argument(f"--{name}", help=f"{meaning} (default: detect)")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 1 after an error."""
    given = _parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            given.run(given)
        except (ml.MetalibError, MemoryError) as error:
            _say("error", str(error) or "out of memory")
            return 1
        except BrokenPipeError:
            sys.stdout = None  # nobody is reading, so nothing is left to flush
            return 1
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return 130
    return 0


def _in_flags(message: object) -> str:
    text = str(message)
    for argument, flag in _FLAGS.items():
        text = text.replace(f" {argument}", f" {flag}")
    return re.sub(r"(--\w+) ([ .,])", r"\1\2", text)


def _say(kind: str, message: object) -> None:
    print(f"metalib: {kind}: {' '.join(_in_flags(message).split())}", file=sys.stderr)


def _file_options(given: argparse.Namespace) -> dict[str, Any]:
    options = {name: getattr(given, name) for name in _FILE_OPTIONS}
    return options | {"separator": "\t" if given.separator in (r"\t", "tab") else given.separator}


def _fit(given: argparse.Namespace) -> None:
    options: dict[str, Any] = _file_options(given) | {
        "missing": "drop" if given.drop_missing else None,
        "per_run": given.per_run,
        "count": given.count,
        "std": given.std,
        "common_random_numbers": given.common_random_numbers,
    }
    options = {name: value for name, value in options.items() if value}
    files = [str(path) for path in files_of(given.files)]
    experiment = ml.read(files, given.inputs, given.response, **options)
    model = ml.fit(experiment, given.family, bounds=given.bounds, scale=given.scale)
    verdict = ml.assess(model, experiment, given.tolerance)
    names = "inputs", "response", "family", "bounds", "scale", "tolerance"
    settings = {name: getattr(given, name) for name in names}
    settings = {"files": files, **settings, "options": options}
    written = write_study(given.folder, model, None if given.no_report else settings)
    formula = model.formula("text") if model._surface.expression() else None
    if not given.json:
        print(f"{model.name} for {model.response}" + (f" = {formula}" if formula else ""))
        print(
            _in_flags(verdict),
            f"Wrote {', '.join(p.name for p in written)} in {given.folder}",
            sep="\n",
        )
        return
    result = {
        "family": model.name,
        "response": model.response,
        "inputs": model.inputs,
        "region": model.region,
        "points": len(experiment.points),
        "runs": int(experiment.groups.n.sum()),
        "formula": formula and model.formula(),
        "parameters": model.parameters.rename_axis("name").reset_index().to_dict("records"),
        "verdict": dataclasses.asdict(verdict),
        "notes": experiment.notes,
        "files": [str(path) for path in written],
    }
    print(json.dumps(_finite(result), indent=2))


def _finite(value: Any) -> Any:
    """JSON has no NaN; null stands for it."""
    if isinstance(value, dict):
        return {name: _finite(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _predict(given: argparse.Namespace) -> None:
    model = ml.load(given.model / "model.json" if given.model.is_dir() else given.model)
    points, others = read_points(given.points, model.region, Form(**_file_options(given)))
    outside = model._region.beyond(model._region.encode(points, "warn")).any(axis=1)
    columns = {"prediction": model.predict(points, "allow")}
    for kind, prefix in (("mean", ""), ("run", "run_")) if model._df > 0 else ():
        ends = model.interval(points, given.level, kind, "allow")
        columns |= {prefix + name: ends[name] for name in ends}
    table = to_csv(beside(pd.concat([points, others], axis=1), **columns, outside=outside))
    if given.output:
        write_atomically(given.output, table)
    elif hasattr(sys.stdout, "buffer"):  # as UTF-8, whatever the code page that a redirection has
        sys.stdout.flush()
        sys.stdout.buffer.write(table.encode())
        sys.stdout.buffer.flush()
    else:
        sys.stdout.write(table)
