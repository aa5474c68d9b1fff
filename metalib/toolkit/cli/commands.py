"""The two commands, `metalib fit` and `metalib predict`."""

import argparse
import dataclasses
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import metalib as ml
from metalib.constraints import parse_expression
from metalib.core import beside
from metalib.errors import FLAGS, MetalibError, no_such
from metalib.files import to_csv, write_atomically
from metalib.jupyter import is_watched
from metalib.text import Labels
from metalib.toolkit.cli.flags import (
    AS_FLAGS,
    file_options,
    named,
    options_for_read,
    parser,
    settings_of,
    statistics_of,
    within_of,
)
from metalib.toolkit.reading import ReadOptions, files_of, read_points
from metalib.toolkit.reporting import RUNS, Progress, Report, fill, save_models
from metalib.toolkit.verdict import (
    BOUNDS,
    DECIDE,
    SUGGEST,
    WITHIN,
    Judgement,
    verdict_of,
    warn_of_guesses,
)

_QUIET_SECONDS = 5  # before progress goes to a log


_IN_VERDICTS = Labels(
    {
        SUGGEST: "",
        WITHIN: " (--within)",
        DECIDE: " (--limit)",
        "bounds=": "--bounds",
        BOUNDS: "; to change that, pass --bounds",
        **AS_FLAGS,
    }
)
_INTERRUPTED = 130  # a shell's status after Ctrl-C


def run_command(arguments: Sequence[str] | None) -> int:
    given = parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    FLAGS.set(AS_FLAGS)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            (fit if given.command == "fit" else predict)(given)
        except (MetalibError, MemoryError) as error:
            _say("error", str(error) or "out of memory")
            return 1
        except BrokenPipeError:
            sys.stdout = None  # nobody is reading, so nothing is left to flush
            return 1
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return _INTERRUPTED
    return 0


def _say(kind: str, message: object) -> None:
    print(f"metalib: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def fit(given: argparse.Namespace) -> None:
    responses = list(dict.fromkeys(given.responses))
    tolerances = _tolerances(given.tolerance, responses)
    inputs = dict.fromkeys(given.inputs) | dict(given.ranges)
    if not inputs:
        raise ml.MetalibError("name at least one input, by -x or --input")
    _check_names(given, list(inputs), responses)
    statistics = statistics_of(given, responses)
    options = options_for_read(given)
    files = [str(path) for path in files_of(given.files)]
    fitting = {"family": given.family, "bounds": given.bounds, "scale": given.scale}

    with Progress(0 if is_watched() else _QUIET_SECONDS) as step:
        step("reading the runs")
        runs = ml.read(files, inputs, responses, **options)
        models = []
        for name in responses:
            step(f"fitting a model of {name}")
            models.append(ml.fit(runs.of(name), **fitting, **statistics[name]))

        region = models[0].region
        held = {name: [value] for name, value in runs.declared.fixed.items()}
        fixed = dict(settings_of("--at", given.at, region | held, float, "its value"))
        labels = dict(named("--label", given.label, [*region, *responses, "cost"], "its label"))
        by_model = {each.response: value for each, value in zip(models, tolerances, strict=False)}
        study = Report(models, runs, by_model, within_of(given, region), given.title, labels, step)
        study.ask(given.minimize, given.maximize, given.limit, fixed, given.confidence)
        if given.no_report:
            written = fill(given.folder, partial(save_models, models))
        else:
            written = study.write(given.folder, fitting | _source(files, options, given.folder))

    if given.json:
        print(json.dumps(_finite(_as_json(study, written)), indent=2))
    else:
        _print(study, written, given.folder)


def _tolerances(given: list[float], responses: list[str]) -> list[float]:
    """One for each response, or none."""
    if len(given) <= 1 or len(responses) == 1:
        return given[-1:] * len(responses)
    if len(given) != len(responses):
        raise ml.MetalibError("give --tolerance once, or once for each -y in their order")
    return given


def _check_names(given: argparse.Namespace, inputs: list[str], responses: list[str]) -> None:
    """Check the names in --limit, --minimize and --maximize, before the slow fitting starts."""
    for name, _, _ in given.limit:
        if name not in responses:
            raise ml.MetalibError(f"--limit: {no_such('-y', name, responses)}")
    wanted = given.minimize or given.maximize
    if not wanted or wanted in responses:
        return
    if not any(name in wanted for name in inputs):
        raise ml.MetalibError(no_such("-y or -x", wanted, responses + inputs))
    parse_expression(wanted, inputs, [True] * len(inputs))
    if not given.limit:
        raise ml.MetalibError(
            f"{wanted!r} is not a response, so minimising or maximising it needs a --limit"
        )


def _source(files: list[str], options: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The files, relative to `folder`, and options with which the report's notebook reads runs.

    The result is empty if a source is not a regular file, or is the report's own copy of the runs.
    """
    home = folder.expanduser().resolve()
    paths = [Path(name).expanduser().resolve() for name in files]
    if not all(path.is_file() and path != home / RUNS for path in paths):
        return {}
    near = [os.path.relpath(p, home) if p.anchor == home.anchor else str(p) for p in paths]
    return {"files": near, "options": options}


def _print(study: Report, written: list[Path], folder: Path) -> None:
    has_plan = any(path.name == "next_runs.csv" for path in written)
    if answer := study.answer:
        evidence = answer.evidence(study.judgements, study.labels, has_plan)
        print(answer.headline(study.labels), *evidence, "", sep="\n")
    for judged in study.judgements:
        model, is_planned = judged.model, has_plan and not answer and judged is study.weakest
        formula = f" = {model.formula('text')}" if model.coded.surface.expression() else ""
        print(f"{model.name} for {model.response}{formula}")
        print(verdict_of(judged, Labels(_IN_VERDICTS | {SUGGEST: " (next_runs.csv)" * is_planned})))
    print(f"Wrote {', '.join(path.name for path in written)} in {folder}")


def _as_json(study: Report, written: list[Path]) -> dict[str, Any]:
    """The first response is at the top level, and all of them are under `models`."""
    models = list(map(_model_as_json, study.judgements))
    result = models[0] | {
        "points": len(study.runs.points),
        "runs": int(study.runs.groups.n.sum()),
        "notes": study.runs.notes,
        "files": [str(path) for path in written],
        "models": models,
    }
    if answer := study.answer:
        result["best"] = answer.best and dataclasses.asdict(answer.best)
        result["decision"] = answer.headline(study.labels)
        result["alternatives"] = answer.alternatives.to_dict("records") if answer.best else []
    return result


def _model_as_json(judged: Judgement) -> dict[str, Any]:
    model = judged.model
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
        "constraints": model.coded.region.constraints,
        "verdict": dataclasses.asdict(verdict_of(judged, _IN_VERDICTS)),
    }


def _finite(value: Any) -> Any:
    """The value with every NaN or infinity replaced by None, because JSON has neither."""
    if isinstance(value, dict):
        return {name: _finite(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def predict(given: argparse.Namespace) -> None:
    model = ml.load(given.model / "model.json" if given.model.is_dir() else given.model)
    region, options = model.coded.region, ReadOptions(**file_options(given))
    points, others = read_points(given.points, model.region, region.inactive, options)
    outside = region.is_outside(region.encode(points, "warn"))
    columns = {"prediction": model.predict(points, "allow")}
    if model.coded.knows_noise:
        warn_of_guesses(model, region.encode(points))
        columns |= dict(model.interval(points, given.level, "mean", "allow"))
    if model.coded.knows_noise and model.coded.statistic is None:
        columns |= dict(model.interval(points, given.level, "run", "allow").add_prefix("run_"))
    given_columns = pd.concat([points, others], axis=1)
    table = to_csv(beside(given_columns, **columns, outside=outside))
    if given.output:
        write_atomically(given.output, table)
    elif hasattr(sys.stdout, "buffer"):  # as UTF-8, whatever the code page that a redirection has
        sys.stdout.flush()
        sys.stdout.buffer.write(table.encode())
        sys.stdout.buffer.flush()
    else:
        sys.stdout.write(table)
