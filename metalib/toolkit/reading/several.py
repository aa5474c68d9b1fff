"""The one rule for a run that has several rows.

It gets the value that they agree on, or that of its last step if the table has a clock. Otherwise
the user must say how to combine them.
"""

import re

import numpy as np
import pandas as pd

from metalib.core import first_rows
from metalib.errors import DataError
from metalib.toolkit.reading.cells import codes_of, distinct_cells, text
from metalib.toolkit.reading.clocks import clock_values
from metalib.toolkit.reading.names import RUN_NAMES, key
from metalib.toolkit.reading.rows import SeveralRows, runs_of_several_rows
from metalib.toolkit.reading.source import ORIGIN, Source

PER_RUN = "mean", "last", "sum", "max", "min", "each"
RUN = "metalib run"  # the column that says which rows are still to be combined
_NUMBERED_FILE = re.compile(rf"(?<![a-z])({RUN_NAMES})[\W_]?\d")


def runs_in(
    table: pd.DataFrame, source: Source, inputs: list[str], results: list[str], per_run: str | None
) -> pd.DataFrame:
    """A row a run; or, where `per_run` is to combine them, their rows with a column RUN."""
    if per_run == "each" or ORIGIN in table or source.unit == "run":
        return table
    settings = inputs + [name for name in table if name in source.parameters and name not in inputs]
    is_numbered_file = bool(source.path and _NUMBERED_FILE.search(key(source.path.name)))
    may_identify_runs = len(table.columns) > len(inputs + results) or per_run
    texts = [name for name in inputs if may_identify_runs and table[name].dtype.kind == "O"]
    coded = table.assign(**{name: codes_of(table[name]) for name in texts})
    several = runs_of_several_rows(coded, settings, results, per_run is not None, is_numbered_file)
    if several is None:
        return table
    if several.ambiguity:
        source.notes.append(f"each row is taken as a run, since {several.ambiguity}; see per_run=")
        return table
    if per_run not in (None, "last"):
        source.notes.append(
            f"{source.name}: {several}; a run's result is the {per_run} of its rows"
        )
        return table.assign(**{RUN: several.run})
    rows = _last_steps(table, source, several) if several.clock else np.arange(len(table))
    run = several.run[rows]
    if per_run == "last" and not several.clock:
        source.notes.append(f"{source.name}: {several}; a run's last row is its result")
        last = np.sort(len(run) - 1 - first_rows(run[::-1]))
        if several.varying:
            _warn_of_shared_last_step(table[several.varying[0]], last, source)
        return table.iloc[last]
    first = first_rows(run)
    for name in results:
        codes = distinct_cells(table[name].iloc[rows])[0]
        if (differing := codes != codes[first][run]).any():
            odd = differing.argmax()
            pair = rows[first[run[odd]]], rows[odd]
            raise DataError(_refusal(table, source, several, name, pair))
    result = "its last step" if several.clock else "the value that its rows agree on"
    source.notes.append(f"{source.name}: {several}; a run's result is {result}")
    return table.iloc[rows[np.sort(first)]]


def _warn_of_shared_last_step(steps: pd.Series, last: np.ndarray, source: Source) -> None:
    """Warn if the last row of every run has the same step as the row before it."""
    if (steps.iloc[last].to_numpy() == steps.iloc[last - 1].to_numpy()).all():
        source.alerts.append(
            f"a run has several rows for its last {steps.name!r}, and only the last of them is "
            "read. To choose among them, pass rows="
        )


def _last_steps(table: pd.DataFrame, source: Source, several: SeveralRows) -> np.ndarray:
    clock = str(several.clock)
    steps = clock_values(table[clock])
    if steps.isna().any():
        row = int(steps.isna().argmax())
        raise DataError(
            f"{source.place(table, row, clock)}: {text(table[clock].iloc[row])!r} is not a step"
        )
    return np.flatnonzero(steps == steps.groupby(several.run).transform("max"))


def _refusal(
    table: pd.DataFrame, source: Source, several: SeveralRows, name: str, pair: tuple[int, int]
) -> str:
    """Shows both cells that differ, since either may be a slip."""
    earlier, later = pair
    there, here = (text(table[name].iloc[row]) for row in pair)
    when = " at its last step" if several.clock else ""
    return (
        f"{source.place(table, later, name)}: the rows are not runs. {several}, and a run's "
        f"rows{when} differ: {here!r} here, {there!r} in {source.unit} {table.index[earlier]}. "
        "Say how to combine them, by per_run='mean', 'last', 'sum' or 'max', or choose one by "
        "rows=. If each row is a run after all, name any input that is missing, or pass "
        "per_run='each'"
    )


def combined(
    runs: pd.DataFrame, run: np.ndarray, failed: pd.DataFrame, per_run: str, alerts: list[str]
) -> pd.DataFrame:
    """One row for each run number. Gaps are skipped, but a run fails if any of its rows does."""
    groups = runs.groupby(run, sort=False)
    results = groups[list(failed)]
    has_values = results.count() > 0
    has_failed = failed.groupby(run, sort=False).any()
    if partly := (has_values & has_failed).any(axis=1).sum():
        advice = (
            f"{partly:,} of the {groups.ngroups:,} runs have the failure code in only some "
            "rows, and count as failed. If the code only marks a row without a value, pass it as "
            "missing= in place of failed="
        )
        if has_failed.iloc[:, 0].all():
            raise DataError(f"every run failed: {advice}")
        alerts.append(advice)
    return groups.first().assign(**results.agg(per_run).where(has_values & ~has_failed))
