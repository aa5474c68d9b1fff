"""From tables whose rows are runs to one Experiment."""

import numpy as np
import pandas as pd

from metalib.core import ERROR, FIRST_ROWS, Experiment, Roles, failure_code_warnings, of_runs
from metalib.errors import DataError
from metalib.toolkit.reading import columns, gaps, hints, levels, several
from metalib.toolkit.reading.columns import Table
from metalib.toolkit.reading.layouts.base import Request
from metalib.toolkit.reading.rows import varies
from metalib.toolkit.reading.sharing import copies, detect_sharing

_REASONS = {True: ": the run failed", False: ": no usable value"}


def as_experiment(tables: list[Table], roles: Roles, request: Request) -> Experiment:
    inputs, responses = request.inputs, request.responses
    alerts = tables[0].source.alerts
    settings = {name: levels.input_column(tables, name) for name in inputs}
    results = {name: columns.numbers(tables, name) for name in responses}
    frame = pd.DataFrame(settings | results, copy=False)
    if not isinstance(request.missing, str):
        frame[responses] = frame[responses].mask(frame[responses] == request.missing)
    inactive = gaps.fill_inactive(frame, tables, inputs)
    if len(responses) == 1 or roles.count:
        roles = _with_counts(frame, tables, roles)
    failed = gaps.failed_cells(frame[responses], tables, request.failed)
    has_failed = failed.any(axis=1).to_numpy()
    is_gap = frame.isna() & ~has_failed[:, None]
    if is_gap.any(axis=None):
        gaps.report(is_gap, frame[inputs], tables, request.missing)
    if has_failed.any():
        frame[responses] = frame[responses].mask(failed)
    run = _run_numbers(tables)
    alerts += failure_code_warnings(frame[responses], are_runs=run is None)
    if run is None:
        alerts += hints.unnamed_inputs(frame[inputs], tables, list(frame))
    numbers = None if "replication" in frame else hints.replications(tables, len(frame))
    if roles.common_random_numbers and numbers is not None:
        frame = frame.assign(replication=numbers)
    if len(lost := np.flatnonzero(frame.isna().any(axis=1))):
        why = pd.Series(has_failed[lost], lost).map(_REASONS)
        frame[ERROR] = gaps.places(tables, lost) + why
    if run is not None:
        frame = several.combined(frame, run, failed, str(request.per_run), alerts)
        numbers = None
    elif (is_copy := copies(frame[inputs], frame[responses], numbers)).any():
        alerts.append(
            f"{is_copy.sum():,} rows are exact copies of earlier runs, and are left out; the first "
            f"is {gaps.places(tables, np.flatnonzero(is_copy)[:1]).iloc[0]}. A run that reuses its "
            "random numbers is not a new replication"
        )
        frame, numbers = frame[~is_copy], None if numbers is None else numbers[~is_copy]
    experiment = _of_usable_rows(frame, tables, roles, responses)
    if not (roles.common_random_numbers or roles.count):
        usable = frame[roles.columns].notna().all(axis=1).to_numpy()
        alerts += detect_sharing(experiment, None if numbers is None else numbers[usable])
    experiment.inactive = [r for r in inactive if {r.input, r.when} <= set(experiment.inputs)]
    return experiment


def _of_usable_rows(
    frame: pd.DataFrame, tables: list[Table], roles: Roles, responses: list[str]
) -> Experiment:
    source = tables[0].source
    usable = frame[roles.columns].notna().all(axis=1)
    if not usable.any():
        raise DataError(f"every run in {source.name} failed")
    runs = frame.drop(columns=ERROR, errors="ignore")
    runs = (runs if usable.all() else runs[usable]).infer_objects()
    for name in roles.inputs:
        if runs[name].dtype.kind == "f" and columns.is_written_whole(tables, name, runs[name]):
            runs[name] = runs[name].astype(int)
            if not (frame[name] % 1).any(skipna=False):  # the rows that are left out are whole too
                frame[name] = frame[name].astype(int)
        if source.is_categorical(name) and runs[name].dtype.kind in "iuf":
            runs[name] = runs[name].astype("category")
    varied = _varied_inputs(runs, roles.inputs, source.alerts)
    experiment = of_runs(runs, roles._replace(inputs=varied), responses)
    if not usable.all():
        experiment.left_out = frame[~usable]
    return experiment


def _varied_inputs(
    runs: pd.DataFrame, inputs: tuple[str, ...], alerts: list[str]
) -> tuple[str, ...]:
    """Without those that are constant, unless all are."""
    varied = tuple(name for name in inputs if varies(runs[name]))
    if not varied:
        return inputs
    for name in inputs:
        if name not in varied:
            alerts.append(f"input {name!r} is always {runs[name].tolist()[0]!r} and is set aside")
    return varied


def _with_counts(frame: pd.DataFrame, tables: list[Table], roles: Roles) -> Roles:
    """Add the counts and deviations to the frame: those given, or any that are plain."""
    inputs = list(roles.inputs)
    count, std = roles.count, roles.std
    replicated = (part.duplicated(inputs).any() for part in (frame.head(FIRST_ROWS), frame))
    if not (count or std or any(replicated)):
        count, std = hints.columns_of_means(tables, inputs, roles.response, tables[0].source.alerts)
    for name in filter(None, (count, std)):
        frame[name] = columns.numbers(tables, name)
    if count and std:
        frame[std] = frame[std].where(frame[count] != 1, 0.0)
    return roles._replace(count=count, std=std)


def _run_numbers(tables: list[Table]) -> np.ndarray | None:
    """For each row of all the tables, its run, if some are still to be combined."""
    if not any(several.RUN in table.cells for table in tables):
        return None
    numbers, start = [], 0
    for cells, _ in tables:
        numbers.append(start + np.asarray(cells.get(several.RUN, np.arange(len(cells)))))
        start += len(cells)
    return np.concatenate(numbers)
