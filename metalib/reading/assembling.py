"""From tables whose rows are runs to one Experiment."""

import numpy as np
import pandas as pd

from metalib.errors import DataError
from metalib.experiment import Experiment
from metalib.experiment.experiment import ERROR, of_runs
from metalib.experiment.groups import Roles
from metalib.reading import columns, hints, several
from metalib.reading.columns import Table
from metalib.reading.source import listed

_FIRST_ROWS = 1000  # in which a replicated point usually shows


def as_experiment(
    tables: list[Table], roles: Roles, responses: list[str], missing: str, per_run: str | None
) -> Experiment:
    inputs = list(roles.inputs)
    alerts = tables[0].source.alerts
    settings = {name: columns.input_column(tables, name) for name in inputs}
    results = {name: columns.numbers(tables, name) for name in responses}
    frame = pd.DataFrame(settings | results, copy=False)
    if len(responses) == 1 or roles.count:
        roles = _with_counts(frame, tables, roles)
    gaps = frame.isna().any(axis=1).to_numpy()
    if gaps.any():
        _report_gaps(frame, gaps, tables, missing)
    run = _run_numbers(tables)
    if run is None:
        alerts += hints.unnamed_inputs(frame[inputs], tables, list(frame))
    if roles.common_random_numbers and "replication" not in frame:
        numbers = hints.replications(tables, len(frame))
        frame = frame if numbers is None else frame.assign(replication=numbers)
    if gaps.any():
        frame[ERROR] = pd.Series(_places(tables, gaps), np.flatnonzero(gaps), object)
    if run is not None:
        frame = several.combined(frame, run, responses, str(per_run))
    return _of_usable_rows(frame, tables, roles, responses)


def _of_usable_rows(
    frame: pd.DataFrame, tables: list[Table], roles: Roles, responses: list[str]
) -> Experiment:
    usable = frame[roles.columns].notna().all(axis=1)
    runs = frame if usable.all() else frame[usable]
    runs = runs.drop(columns=ERROR, errors="ignore").infer_objects()
    for name in roles.inputs:
        if runs[name].dtype.kind == "f" and columns.is_written_whole(tables, name, runs[name]):
            runs[name] = runs[name].astype(int)
    varied = _varied_inputs(runs, roles.inputs, tables[0].source.alerts)
    experiment = of_runs(runs, roles._replace(inputs=varied), responses)
    if not usable.all():
        experiment.left_out = frame[~usable]
    return experiment


def _varied_inputs(
    runs: pd.DataFrame, inputs: tuple[str, ...], alerts: list[str]
) -> tuple[str, ...]:
    """Without those that are constant, unless all are."""
    varied = tuple(name for name in inputs if (runs[name] != runs[name].iloc[0]).any())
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
    replicated = (part.duplicated(inputs).any() for part in (frame.head(_FIRST_ROWS), frame))
    if not (count or std or any(replicated)):
        count, std = hints.columns_of_means(tables, inputs, roles.response, tables[0].source.alerts)
    for name in filter(None, (count, std)):
        frame[name] = columns.numbers(tables, name)
    if count and std:
        frame[std] = frame[std].where(frame[count] != 1, 0.0)
    return roles._replace(count=count, std=std)


def _report_gaps(frame: pd.DataFrame, gaps: np.ndarray, tables: list[Table], missing: str) -> None:
    problem = columns.first_gap(frame, tables)
    if gaps.all() or missing != "drop":
        raise DataError(problem + "; missing='drop' leaves such runs out" * (not gaps.all()))
    rows = np.concatenate([table.cells.index for table in tables])[gaps]
    what = "rows" if _run_numbers(tables) is not None else "runs"
    tables[0].source.alerts.append(
        f"left out {len(rows)} of {len(frame)} {what}, in rows {listed(rows)}. {problem}"
    )


def _places(tables: list[Table], gaps: np.ndarray) -> list[str]:
    located = (columns.locate(tables, row) for row in np.flatnonzero(gaps).tolist())
    return [
        f"{t.source.name}, {t.source.unit} {t.cells.index[row]}: no usable value"
        for t, row in located
    ]


def _run_numbers(tables: list[Table]) -> np.ndarray | None:
    """For each row of all the tables, its run, if some are still to be combined."""
    if not any(several.RUN in table.cells for table in tables):
        return None
    numbers, start = [], 0
    for cells, _ in tables:
        numbers.append(start + np.asarray(cells.get(several.RUN, np.arange(len(cells)))))
        start += len(cells)
    return np.concatenate(numbers)
