"""The `metalib` command."""

import argparse
import contextlib
import dataclasses
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

import metalib as ml
from metalib.errors import no_such
from metalib.experiment.columns import beside
from metalib.files import to_csv, write_atomically
from metalib.reading.opening import Form, files_of
from metalib.reading.points import read_points
from metalib.reading.several import PER_RUN
from metalib.reporting.folder import RUNS, fill, save_models
from metalib.reporting.goal import decide
from metalib.reporting.report import Study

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


def _limit(text: str) -> tuple[str, str, float]:
    parts = re.fullmatch(r"(.+?)\s*([<>]=?)\s*([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?)\s*", text, re.S)
    if parts is None:
        raise argparse.ArgumentTypeError(f'{text!r} is not like "wait<=10", with its quotes')
    return parts[1], parts[2], float(parts[3])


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
    add("-y", dest="responses", action="append", required=True, metavar="RESPONSE", help="likewise")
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
        action="append",
        default=[],
        help="the largest error that does not matter, in the response's units; once, or once a -y",
    )
    aim = fit.add_mutually_exclusive_group().add_argument
    aim("--minimize", metavar="NAME", help="find the setting with the least of a response or input")
    aim("--maximize", metavar="NAME", help="or with the most")
    add("--limit", type=_limit, action="append", default=[], help='such as "wait<=10"; repeatable')
    add(
        "--at", action="append", default=[], metavar="INPUT=VALUE", help="hold an input; repeatable"
    )
    add("--confidence", type=float, default=0.9, help="that the limits hold (default: 0.9)")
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
    responses = list(dict.fromkeys(given.responses))
    tolerances = _tolerances(given.tolerance, responses)
    _check_names(given, responses)
    options = _read_options(given)
    files = [str(path) for path in files_of(given.files)]
    runs = ml.read(files, given.inputs, responses, **options)
    fitting = {"family": given.family, "bounds": given.bounds, "scale": given.scale}
    models = {name: ml.fit(runs.of(name), **fitting) for name in responses}
    verdicts = [ml.assess(model, runs, tolerances.get(name)) for name, model in models.items()]
    limits = [(models[name], relation, value) for name, relation, value in given.limit]
    listed = list(models.values())
    fixed = dict(_held(text, listed[0].region) for text in given.at)
    decision = decide(listed, given.minimize, given.maximize, limits, fixed, given.confidence)
    study = Study(listed, runs, verdicts, decision)
    if given.no_report:
        written = fill(given.folder, partial(save_models, listed))
    else:
        source = _source(files, options, given.folder)
        written = study.write(given.folder, fitting | source | {"tolerance": tolerances})
    if given.json:
        print(json.dumps(_finite(_as_json(study, written)), indent=2))
    else:
        _print(study, written, given.folder)


def _tolerances(given: list[float], responses: list[str]) -> dict[str, float]:
    if len(given) <= 1 or len(responses) == 1:
        return dict.fromkeys(responses, given[-1]) if given else {}
    if len(given) != len(responses):
        raise ml.MetalibError("give --tolerance once, or once for each -y in their order")
    return dict(zip(responses, given, strict=True))


def _check_names(given: argparse.Namespace, responses: list[str]) -> None:
    """Before the slow part."""
    for name, _, _ in given.limit:
        if name not in responses:
            raise ml.MetalibError(f"--limit: {no_such('-y', name, responses)}")
    wanted = given.minimize or given.maximize
    if wanted and wanted not in responses + given.inputs:
        raise ml.MetalibError(no_such("-y or -x", wanted, responses + given.inputs))
    if wanted in given.inputs and not given.limit:
        raise ml.MetalibError(f"{wanted!r} is an input, so its best value needs a --limit")


def _held(text: str, region: dict[str, Any]) -> tuple[str, Any]:
    for name, allowed in region.items():
        if not text.startswith(f"{name}="):
            continue
        value = text.removeprefix(f"{name}=")
        if isinstance(allowed, list):
            return name, {str(level): level for level in allowed}.get(value, value)
        with contextlib.suppress(ValueError):
            return name, float(value)
    raise ml.MetalibError(f"--at takes one of {list(region)}, '=' and its value, not {text!r}")


def _read_options(given: argparse.Namespace) -> dict[str, Any]:
    options = _file_options(given) | {
        "missing": "drop" if given.drop_missing else None,
        "per_run": given.per_run,
        "count": given.count,
        "std": given.std,
        "common_random_numbers": given.common_random_numbers,
    }
    return {name: value for name, value in options.items() if value}


def _source(files: list[str], options: dict[str, Any], folder: Path) -> dict[str, Any]:
    """How the notebook finds the runs from its folder; nothing, if they would not be there."""
    home = folder.expanduser().resolve()
    paths = [Path(name).expanduser().resolve() for name in files]
    if not all(path.is_file() and path != home / RUNS for path in paths):
        return {}
    near = [os.path.relpath(p, home) if p.anchor == home.anchor else str(p) for p in paths]
    return {"files": near, "options": options}


def _print(study: Study, written: list[Path], folder: Path) -> None:
    for model, verdict in zip(study.models, study.verdicts, strict=True):
        formula = f" = {model.formula('text')}" if model.coded.surface.expression() else ""
        print(f"{model.name} for {model.response}{formula}")
        print(_in_flags(verdict))
    if study.decision:
        print(study.decision)
    if study.decision and study.decision.best:
        print(study.decision.best)
    print(f"Wrote {', '.join(path.name for path in written)} in {folder}")


def _as_json(study: Study, written: list[Path]) -> dict[str, Any]:
    """The first response is at the top level, and all of them are under `models`."""
    models = list(map(_model_as_json, study.models, study.verdicts))
    result = models[0] | {
        "points": len(study.runs.points),
        "runs": int(study.runs.groups.n.sum()),
        "notes": study.runs.notes,
        "files": [str(path) for path in written],
        "models": models,
    }
    if decision := study.decision:
        result["best"] = decision.best and dataclasses.asdict(decision.best)
        result["decision"] = str(decision)
    return result


def _model_as_json(model: ml.Metamodel, verdict: ml.Verdict) -> dict[str, Any]:
    try:
        formula = model.formula()
    except ml.MetalibError:
        formula = None
    return {
        "family": model.name,
        "response": model.response,
        "inputs": model.inputs,
        "region": model.region,
        "formula": formula,
        "parameters": model.parameters.rename_axis("name").reset_index().to_dict("records"),
        "verdict": dataclasses.asdict(verdict),
    }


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
    outside = model.coded.region.beyond(model.coded.region.encode(points, "warn")).any(axis=1)
    columns = {"prediction": model.predict(points, "allow")}
    for kind, prefix in (("mean", ""), ("run", "run_")) if model.coded.df > 0 else ():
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
