"""Checking that a model is the one that made a checkpoint, by repeating some stored runs.

Comparing source code is not enough, because a model may depend on files and other state.
"""

import json
import time
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from metalib.core import Failure, Job, Outcome, Result, Run
from metalib.errors import DataError, warn
from metalib.toolkit.workers.backends import Workers
from metalib.toolkit.workers.checkpoint import Checkpoint
from metalib.toolkit.workers.outcomes import differences, outcome_in_words

_Stored = Mapping[tuple[str, int], Result]  # by a point's label and the replication

_SECONDS, _FEWEST = 2.0, 3  # the check's time limit, and the runs that it repeats regardless
_ENOUGH = 30  # this many runs detect, with probability 0.95, an edit that changes 10% of runs
_MOST_CANDIDATES = 20_000
_MOST_LEVELS = 12  # a numeric input with more values is checked only at its two ends


def check_model(
    store: Checkpoint, stored: _Stored, planned: list[Run], job: Job, workers: Workers
) -> int:
    """Repeat stored runs for a few seconds, raise if one differs, and return how many were run."""
    probes = _probes(stored, planned, store.common)
    excused: set[str] = set()
    checked = 0
    for run, outcome in _repeated(probes, workers):
        was = stored[run.label, run.replication]
        checked += 1
        if not (differing := differences(was, outcome) - excused):
            continue
        again = dict(workers.run({0: run}))[0]
        if not _is_excused(store, run, job, differing, outcome, again):
            is_result = not isinstance(outcome, Failure)
            unrepeatable = is_result and differences(outcome, again) >= differing
            raise DataError(_refusal(store, run, was, outcome, unrepeatable))
        excused |= differing
        if not isinstance(outcome, dict) or excused >= outcome.keys():
            warn(
                f"the runs in {store.path} drew random numbers that no seed fixed, so they "
                "cannot be checked against this model; they are used as they are"
            )
            return 0
    if checked >= min(_ENOUGH, len(probes)):
        store.accept_source()
    elif store.has_other_source:
        warn(
            f"the model's source has changed since {store.path} was begun, and its runs are so "
            f"slow that only {checked} of {len(probes):,} were repeated. Those came out the same, "
            "but the others may be out of date; if the edit affects them, use another file"
        )
    return checked


def _repeated(probes: list[Run], workers: Workers) -> Iterator[tuple[Run, Outcome]]:
    """Yield each run and its new outcome, in growing batches, until the time limit."""
    start, done, size = time.monotonic(), 0, _FEWEST
    while batch := dict(enumerate(probes[done : done + size])):
        yield from [(batch[i], outcome) for i, outcome in workers.run(batch)]
        done += len(batch)
        spent = time.monotonic() - start
        size = done if 2 * spent < _SECONDS else max(int(done * (_SECONDS / spent - 1)), 0)


def _probes(stored: _Stored, planned: list[Run], common: bool) -> list[Run]:
    """The stored runs, ordered so that those most likely to reveal an edit come first."""
    runs = [run for run in planned if (run.label, run.replication) in stored]
    runs = runs or [Run.at(json.loads(label), number, common) for label, number in stored]
    if not runs:
        return []
    order = np.random.default_rng(0).permutation(len(runs))[:_MOST_CANDIDATES]
    runs = [runs[i] for i in order]
    results = [stored[run.label, run.replication] for run in runs]
    responses = pd.DataFrame([each if isinstance(each, dict) else {"": each} for each in results])
    points = pd.DataFrame([run.point for run in runs])
    unequal = points.nunique(axis=1).to_numpy()  # swapped arguments show only where they differ
    points = points.iloc[np.argsort(-unequal, kind="stable")]

    # A rare event, such as a breakdown, shows as a run far from the others at its point.
    responses = responses.dropna(axis=1, how="all")
    residuals = responses - responses.groupby([run.label for run in runs]).transform("median")
    first = [*residuals.idxmax()[:1], *residuals.idxmin()[:1], points.index[0]]
    extremes = [*residuals.idxmax(), *residuals.idxmin(), *responses.idxmax(), *responses.idxmin()]
    levels = [row for _, column in points.items() for row in _each_level(column)]
    return [runs[i] for i in dict.fromkeys([*first, *extremes, *levels, *range(len(runs))])]


def _each_level(column: pd.Series) -> list[int]:
    if column.dtype.kind in "if" and column.nunique() > _MOST_LEVELS:
        return [column.idxmin(), column.idxmax()]
    return list(column.drop_duplicates().index)


def _is_excused(
    store: Checkpoint, run: Run, job: Job, differing: set[str], first: Outcome, second: Outcome
) -> bool:
    """Whether a difference from the stored run has a cause other than a changed model."""
    if isinstance(first, Failure):
        return False
    unrepeatable = differences(first, second) >= differing
    if unrepeatable and isinstance(first, dict) and differing < first.keys():
        return True  # a secondary response that never repeats, such as the run's duration
    return not store.seeds_globals and (unrepeatable or job.uses_global_generators(run))


def _refusal(store: Checkpoint, run: Run, was: Result, now: Outcome, unrepeatable: bool) -> str:
    if unrepeatable:
        why = "The model does not repeat its own runs: it has a generator that rng does not seed"
    else:
        why = "The model, or a setting or file that it reads, has changed"
    return (
        f"checkpoint {store.path} was made with model {store.model_id!r}, which at {run} "
        f"{outcome_in_words(was)}; this one {outcome_in_words(now)}. {why}. Use another file, "
        f"or pass model_id={store.model_id!r} if the stored runs are right for it"
    )
