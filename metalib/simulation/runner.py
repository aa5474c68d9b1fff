"""Replications of a model over a design: in series, on every core or on a cluster."""

import contextlib
import hashlib
import inspect
import json
import math
import sys
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Generator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metalib._files import Location
from metalib._jupyter import is_live
from metalib.errors import MetalibError, SimulationError, _check_whole, _unknown
from metalib.experiment import Experiment, _input_column
from metalib.simulation._checkpoint import Checkpoint

__all__ = ["replay", "simulate"]

_Model = Callable[..., float | Mapping[str, float]]
_MOST_RUNS = 10_000_000


class _Run(NamedTuple):
    point: dict[str, Any]
    label: str  # the point as canonical JSON
    stream: tuple[int, ...]
    replication: int


def simulate(
    model: _Model,
    design: Any,
    replications: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    *,
    response: str | None = None,
    common_random_numbers: bool = False,
    checkpoint: Location | None = None,
    model_id: str | None = None,
    progress: bool | None = None,
) -> Experiment:
    """Run `model(rng, **point)` at each point of the design, `replications` times (default 10).

    The model returns a number, or a mapping from which `response` picks one. A run's random
    numbers follow from the seed, the point's values and the replication's number alone; with
    `common_random_numbers`, not from the point. The design may carry the columns `replications`
    and `first_replication`, as those of `suggest` do.

    `checkpoint` is a SQLite file that keeps each finished run; the same call resumes from it.
    `model_id` replaces the fingerprint by which the checkpoint knows the model.
    """
    seed = _check_whole("seed", seed, 0)
    if n_jobs == 0 or not isinstance(n_jobs, int | np.integer):
        raise MetalibError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}")
    points, runs = _plan(model, design, replications, common_random_numbers)
    results: dict[int, Any] = {}
    with contextlib.ExitStack() as stack:
        store = None
        if checkpoint is not None:
            store = Checkpoint(checkpoint, model, model_id, seed, common_random_numbers, points)
            stack.callback(store.close)
            stored = store.load()
            keys = enumerate((run.label, run.replication) for run in runs)
            results = {i: stored[key] for i, key in keys if key in stored}
        for i, result in results.items():
            if problem := _problem(result, response):
                raise _failure(runs[i], problem, seed, common_random_numbers, runs, {}, response)
        todo = {i: run for i, run in enumerate(runs) if i not in results}
        bar = stack.enter_context(_progress_bar(progress, len(runs), len(results)))
        outcomes = stack.enter_context(contextlib.closing(_execute(model, todo, seed, n_jobs)))
        for i, result in outcomes:
            if problem := _problem(result, response):
                cause = result if isinstance(result, Exception) else None
                common = common_random_numbers
                raise _failure(runs[i], problem, seed, common, runs, results, response) from cause
            results[i] = result
            if store:
                store.add(runs[i].label, runs[i].replication, result)
            if bar is not None:
                bar.update()
    first = results[0]
    name = response or (next(iter(first)) if isinstance(first, dict) else "y")
    name = "response" if name in points and not response and not isinstance(first, dict) else name
    frame = _frame(runs, results, name).astype(points.dtypes.to_dict())
    return Experiment(frame, list(points), name, common_random_numbers=common_random_numbers)


def replay(
    model: _Model,
    point: Mapping[str, Any],
    replication: int,
    seed: int,
    *,
    common_random_numbers: bool = False,
) -> Any:
    """Repeat one run of `simulate`, in this process and with nothing caught, to debug it."""
    stream = _stream(_label(point), common_random_numbers)
    return model(_generator(seed, stream, replication), **point)


def _label(point: Mapping[str, Any]) -> str:
    """Equal for equal points, whatever the order of the inputs and whether 2 is written 2.0."""
    plain = {name: v.item() if isinstance(v, np.generic) else v for name, v in point.items()}
    whole = {name: int(v) for name, v in plain.items() if isinstance(v, float) and v.is_integer()}
    return json.dumps(plain | whole, sort_keys=True)


def _stream(label: str, common: bool) -> tuple[int, ...]:
    digest = hashlib.sha256(label.encode()).digest()
    return () if common else tuple(np.frombuffer(digest[:12], "<u4").tolist())


def _generator(seed: int, stream: tuple[int, ...], replication: int) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed, spawn_key=(*stream, replication))
    return np.random.Generator(np.random.PCG64(sequence))


def _points(model: _Model, design: Any) -> pd.DataFrame:
    if not callable(model):
        raise MetalibError(f"the model must be a function model(rng, **point), not {model!r}")
    if not isinstance(design, pd.DataFrame | Mapping):
        names = list(inspect.signature(model).parameters)[1:2]
        if np.ndim(design) != 1 or not names:
            raise MetalibError("the design must be a DataFrame or map each input to its values")
        design = {names[0]: list(design)}
    try:
        scalar = isinstance(design, Mapping) and not any(map(np.ndim, design.values()))
        points = pd.DataFrame([design] if scalar else design).reset_index(drop=True)
    except ValueError as error:
        raise MetalibError(f"the design is no table ({error}); try designs.factorial") from error
    if points.empty or points.columns.has_duplicates or "replication" in points:
        raise MetalibError("a design needs points, and distinct inputs not named 'replication'")
    return points


def _plan(
    model: _Model, design: Any, replications: int | None, common: bool
) -> tuple[pd.DataFrame, list[_Run]]:
    table = _points(model, design)
    if replications is not None and "replications" in table:
        raise MetalibError("replications are given twice: as an argument and in the design")
    counts = table.get("replications", [10 if replications is None else replications] * len(table))
    counts = [_check_whole("replications", count, 1) for count in counts]
    firsts = table.get("first_replication", [0] * len(table))
    if sum(counts) > _MOST_RUNS:
        raise MetalibError(f"an experiment has at most {_MOST_RUNS:,} runs, not {sum(counts):,}")
    inputs = [name for name in table if name not in ("replications", "first_replication")]
    points = pd.DataFrame({name: _input_column(table[name]) for name in inputs})
    runs: list[_Run] = []
    used: Counter[str] = Counter()  # a point that occurs again goes on with further replications
    for point, count, first in zip(points.to_dict("records"), counts, firsts, strict=True):
        label = _label(point)
        stream, start = _stream(label, common), _check_whole("first_replication", first, 0)
        start = max(start, used[label])
        used[label] = start + count
        runs += [_Run(point, label, stream, number) for number in range(start, start + count)]
    return points, runs


def _attempt(model: _Model, i: int, run: _Run, seed: int, remote: bool) -> tuple[int, Any]:
    """Run once. A failure is returned, so that the runs finished beside it are not lost."""
    try:
        value = model(_generator(seed, run.stream, run.replication), **run.point)
        if isinstance(value, float) or not isinstance(value, Mapping | pd.Series):
            return i, _number(value)
        return i, {str(name): _number(each) for name, each in value.items()}
    except Exception as error:
        if not remote:
            return i, error
        portable = SimulationError(f"{type(error).__name__}: {error}")  # not every error pickles
        portable.add_note(traceback.format_exc())
        return i, portable


def _number(value: Any) -> float:
    if value is None or isinstance(value, str | bytes | list | tuple):
        raise TypeError(f"a response must be a number, not {value!r:.60}")
    return float(value)


def _execute(
    model: _Model, todo: dict[int, _Run], seed: int, n_jobs: int
) -> Generator[tuple[int, Any]]:
    if n_jobs == 1 or not todo:
        yield from (_attempt(model, i, run, seed, False) for i, run in todo.items())
        return
    from concurrent.futures import BrokenExecutor

    from joblib import Parallel, delayed

    calls = (delayed(_attempt)(model, i, run, seed, True) for i, run in todo.items())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*tasks .*(cancelled|not used)", UserWarning)
        try:
            yield from Parallel(n_jobs, return_as="generator_unordered")(calls)
        except BrokenExecutor as error:
            raise SimulationError(
                "a worker process died or could not load the model; a checkpoint keeps the "
                "finished runs, and n_jobs=1 shows which run it was"
            ) from error


def _problem(result: Any, response: str | None) -> str | None:
    if isinstance(result, Exception):
        kind = "" if isinstance(result, SimulationError) else f"{type(result).__name__}: "
        return f"raised {kind}{result}"
    if isinstance(result, dict):
        if response is None and len(result) != 1:
            return f"returned the responses {list(result)}, and response= must choose one"
        if response is not None and response not in result:
            return f"returned {_unknown('response', response, result)}"
        result = result[response or next(iter(result))]
    return None if math.isfinite(result) else f"returned {result}"


def _failure(
    run: _Run,
    problem: str,
    seed: int,
    common: bool,
    runs: list[_Run],
    results: dict[int, Any],
    response: str | None,
) -> SimulationError:
    option = ", common_random_numbers=True" if common else ""
    error = SimulationError(
        f"at {run.point}, replication {run.replication}, the model {problem}\nRepeat that run "
        f"with metalib.replay(model, {run.point}, {run.replication}, seed={seed}{option}). "
        f"The {len(results)} finished runs are in this error's .finished."
    )
    error.point, error.replication = run.point, run.replication
    error.finished = _frame(runs, results, response or "y")
    return error


def _frame(runs: list[_Run], results: dict[int, Any], name: str) -> pd.DataFrame:
    order = sorted(results)
    columns = {each: [runs[i].point[each] for i in order] for each in runs[0].point}
    columns["replication"] = [runs[i].replication for i in order]
    values = [results[i] for i in order]
    if any(isinstance(value, dict) for value in values):
        responses = pd.DataFrame([v if isinstance(v, dict) else {name: v} for v in values])
    else:
        responses = pd.DataFrame({name: values})
    clashes = {each: f"{each} (returned)" for each in responses if each in columns}
    return pd.DataFrame(columns).join(responses.rename(columns=clashes))


def _progress_bar(wanted: bool | None, total: int, done: int) -> Any:
    automatic = wanted is None and (is_live() or (sys.stderr is not None and sys.stderr.isatty()))
    if not (wanted or automatic):
        return contextlib.nullcontext()
    from tqdm import auto, std

    bar = auto.tqdm if is_live() else std.tqdm
    return bar(total=total, initial=done, unit="run", delay=2 * automatic, leave=not automatic)
