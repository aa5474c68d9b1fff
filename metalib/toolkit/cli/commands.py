"""The two commands, `metalib fit` and `metalib predict`."""

import argparse
import contextlib
import dataclasses
import json
import math
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import metalib as ml
from metalib.constraints import parse_expression
from metalib.core import beside, warn_of_guesses
from metalib.errors import MetalibError, no_such
from metalib.files import to_csv, write_atomically
from metalib.toolkit.cli.flags import file_options, in_flags, parser
from metalib.toolkit.reading import ReadOptions, files_of, read_points
from metalib.toolkit.reporting import (
    RUNS,
    Progress,
    Report,
    evidence,
    fill,
    find_answer,
    headline,
    is_terminal,
    save_models,
)

_QUIET_SECONDS = 5  # before progress goes to a log


_INTERRUPTED = 130  # a shell's status after Ctrl-C


def run_command(arguments: Sequence[str] | None) -> int:
    given = parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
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
    print(f"metalib: {kind}: {' '.join(in_flags(message).split())}", file=sys.stderr)


def fit(given: argparse.Namespace) -> None:
    responses = list(dict.fromkeys(given.responses))
    tolerances = _tolerances(given.tolerance, responses)
    _check_names(given, responses)
    statistics = _statistics(given, responses)
    options = _read_options(given)
    files = [str(path) for path in files_of(given.files)]
    fitting = {"family": given.family, "bounds": given.bounds, "scale": given.scale}
    with Progress(0 if is_terminal() else _QUIET_SECONDS) as step:
        step("reading the runs")
        runs = ml.read(files, given.inputs, responses, **options)
        models = {}
        for name in responses:
            step(f"fitting a model of {name}")
            models[name] = ml.fit(runs.of(name), **fitting, **statistics[name])
        study = _study(given, models, runs, tolerances, step)
        if given.no_report:
            written = fill(given.folder, partial(save_models, study.models))
        else:
            written = study.write(
                given.folder, fitting | _source(files, options, given.folder), step
            )
    if given.json:
        print(json.dumps(_finite(_as_json(study, written)), indent=2))
    else:
        _print(study, written, given.folder)


def _study(
    given: argparse.Namespace,
    models: dict[str, ml.Metamodel],
    runs: ml.Experiment,
    tolerances: dict[str, float],
    step: Progress,
) -> Report:
    listed = list(models.values())
    region = listed[0].region
    fixed = dict(_fixed_input(text, region) for text in given.at)
    within = _within(given.within, region) or None
    labels = dict(_label(text, [*region, *models, "cost"]) for text in given.label)
    tolerances = {models[name].response: value for name, value in tolerances.items()}
    study = Report.of(listed, runs, tolerances, within, given.title, labels, step)
    limits = [(models[name], relation, value) for name, relation, value in given.limit]
    step("finding the best setting")
    answer = find_answer(listed, given.minimize, given.maximize, limits, fixed, given.confidence)
    return dataclasses.replace(study, answer=answer)


def _named(text: str, names: Iterable[str]) -> tuple[str, str]:
    """Split NAME=VALUE, where the name may itself contain "=". The name is "" if none matches."""
    name = max((each for each in names if text.startswith(f"{each}=")), key=len, default="")
    return name, text.removeprefix(f"{name}=")


def _statistics(given: argparse.Namespace, responses: list[str]) -> dict[str, dict[str, Any]]:
    """For each response, the arguments of `fit` that ask for a quantile or a probability."""
    statistics: dict[str, dict[str, Any]] = {name: {} for name in responses}
    for flag in ("quantile", "above"):
        for text in getattr(given, flag):
            name, number = _named(text, responses)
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


def _label(text: str, names: list[str]) -> tuple[str, str]:
    name, label = _named(text, names)
    if not name:
        raise ml.MetalibError(f"--label takes one of {names}, '=' and its label, not {text!r}")
    return name, label


def _within(texts: list[str], region: dict[str, Any]) -> dict[str, Any]:
    """Parse the --within flags. A categorical input may be given once for each level."""
    within: dict[str, Any] = {}
    for text in texts:
        name, value = _named(text, region)
        if isinstance(region.get(name), list):
            within.setdefault(name, []).append(_fixed_input(text, region)[1])
            continue
        try:
            low, high = (float(end) if end.strip() else None for end in value.split(":"))
        except ValueError:
            name = ""
        if not name:
            raise ml.MetalibError(
                f"--within takes one of {list(region)}, '=' and LOW:HIGH or a level, not {text!r}"
            )
        within[name] = low, high
    return within


def _tolerances(given: list[float], responses: list[str]) -> dict[str, float]:
    if len(given) <= 1 or len(responses) == 1:
        return dict.fromkeys(responses, given[-1]) if given else {}
    if len(given) != len(responses):
        raise ml.MetalibError("give --tolerance once, or once for each -y in their order")
    return dict(zip(responses, given, strict=True))


def _check_names(given: argparse.Namespace, responses: list[str]) -> None:
    """Check the names in --limit, --minimize and --maximize, before the slow fitting starts."""
    for name, _, _ in given.limit:
        if name not in responses:
            raise ml.MetalibError(f"--limit: {no_such('-y', name, responses)}")
    wanted = given.minimize or given.maximize
    if not wanted or wanted in responses:
        return
    if not any(name in wanted for name in given.inputs):
        raise ml.MetalibError(no_such("-y or -x", wanted, responses + given.inputs))
    parse_expression(wanted, given.inputs, [True] * len(given.inputs))
    if not given.limit:
        raise ml.MetalibError(
            f"{wanted!r} is not a response, so minimising or maximising it needs a --limit"
        )


def _fixed_input(text: str, region: dict[str, Any]) -> tuple[str, Any]:
    """Parse INPUT=VALUE into the input's name and its number or level."""
    name, value = _named(text, region)
    if name:
        if isinstance(allowed := region[name], list):
            return name, {str(level): level for level in allowed}.get(value, value)
        with contextlib.suppress(ValueError):
            return name, float(value)
    raise ml.MetalibError(f"--at takes one of {list(region)}, '=' and its value, not {text!r}")


def _rows(texts: list[str]) -> dict[str, list[str]]:
    rows: dict[str, list[str]] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals:
            raise ml.MetalibError(f'--rows must look like "Object=Queue 1", not {text!r}')
        rows.setdefault(name, []).append(value)
    return rows


def _read_options(given: argparse.Namespace) -> dict[str, Any]:
    options = file_options(given) | {
        "missing": "drop" if given.drop_missing else None,
        "per_run": given.per_run,
        "categorical": given.categorical,
        "failed": given.failed,
        "rows": _rows(given.rows),
        "count": given.count,
        "constraints": given.constraint,
        "std": given.std,
        "common_random_numbers": given.common_random_numbers,
    }
    options = {name: value for name, value in options.items() if value}
    return options if given.missing is None else options | {"missing": given.missing}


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
    has_plan = any(path.name == "next_runs.csv" for path in written) and study.answer is None
    if answer := study.answer:
        verdicts = dict(zip(study.models, study.verdicts, strict=True))
        print(headline(answer, study.labels))
        for sentence in evidence(answer, verdicts, study.labels, len(written) > len(verdicts)):
            print(sentence)
        print()
    for i, (model, verdict) in enumerate(zip(study.models, study.verdicts, strict=True)):
        formula = f" = {model.formula('text')}" if model.coded.surface.expression() else ""
        print(f"{model.name} for {model.response}{formula}")
        print(in_flags(verdict, has_plan and i == study.weakest))
    print(f"Wrote {', '.join(path.name for path in written)} in {folder}")


def _as_json(study: Report, written: list[Path]) -> dict[str, Any]:
    """The first response is at the top level, and all of them are under `models`."""
    models = list(map(_model_as_json, study.models, study.verdicts))
    result = models[0] | {
        "points": len(study.runs.points),
        "runs": int(study.runs.groups.n.sum()),
        "notes": study.runs.notes,
        "files": [str(path) for path in written],
        "models": models,
    }
    if answer := study.answer:
        result["best"] = answer.best and dataclasses.asdict(answer.best)
        result["decision"] = headline(answer, study.labels)
        result["alternatives"] = answer.alternatives.to_dict("records") if answer.best else []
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
        "constraints": model.coded.region.constraints,
        "verdict": dataclasses.asdict(verdict) | {"advice": in_flags(verdict.advice)},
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
