"""`metalib fit`."""

import argparse
import contextlib
import dataclasses
import json
import math
import os
from functools import partial
from pathlib import Path
from typing import Any

import metalib as ml
from metalib.cli.flags import file_options, in_flags
from metalib.errors import no_such
from metalib.reading.opening import files_of
from metalib.reporting.folder import RUNS, fill, save_models
from metalib.reporting.goal import decide
from metalib.reporting.report import Study


def fit(given: argparse.Namespace) -> None:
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
    options = file_options(given) | {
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
        print(in_flags(verdict))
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
