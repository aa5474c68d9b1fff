"""Detecting tables that have a row for each agent, customer or time step, and not for each run.

A run is identified by its inputs and its run number. In a table without run numbers, an increasing
column or a column of agents shows that the rows of a point are not replications.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from metalib.core import FIRST_ROWS, group_numbers
from metalib.toolkit.reading import clocks
from metalib.toolkit.reading.names import (
    AGENT,
    AGENT_ID,
    CLOCK,
    INDEX,
    RUN_COLUMN,
    STEP,
    is_bookkeeping,
    key,
    matching,
)

MOST_LEVELS = 200  # the most distinct values in a column that may be an input of the design
_MOST_COUNTED = 10  # a column that counts 1, 2, 3 beyond this numbers agents, and is not an input
_MOST_REPLICATIONS = 30  # the most that a counter with an unknown name is assumed to number
_MOST_BATCHES = 5  # of replications with the same numbers, appended to one table
_EVEN = 0.8  # the fraction of combinations that must occur equally often in a factorial design


@dataclass(frozen=True, eq=False)
class SeveralRows:
    """A table in which some run has several rows."""

    run: np.ndarray  # of each row, counted from 0
    known_by: list[str]  # the columns of run numbers
    # The column of time steps, if both its name and its values suggest one.
    clock: str | None = None
    varying: tuple[str, ...] = ()  # other columns that tell a run's rows apart
    ambiguity: str = ""  # if set, why each row is nevertheless treated as a run

    def __str__(self) -> str:
        by = f" by {', '.join(map(repr, self.known_by))}" if self.known_by else ""
        apart = [self.clock] if self.clock else list(dict.fromkeys(self.varying))[:3]
        differing = f", with a row for each {' and '.join(map(repr, apart))}" if apart else ""
        count = self.run.max() + 1
        return f"{len(self.run):,} rows hold {count:,} run{'s' * int(count > 1)}{by}{differing}"


def runs_of_several_rows(
    table: pd.DataFrame,
    inputs: list[str],
    results: list[Any],
    certain: bool = False,
    is_numbered_file: bool = False,
) -> SeveralRows | None:
    """The runs in a table, or None if each row is one.

    `results` are the response and then any other columns to ignore. If the caller
    is `certain` that rows are to be combined, a point without run numbers is one run.
    """
    others = table.columns[~table.columns.duplicated(keep=False)]
    others = [name for name in others if name not in inputs and name not in results]
    if not (certain or any(is_bookkeeping(n) or clocks.mostly_increases(table[n]) for n in others)):
        return None
    numbers = [name for name in matching(RUN_COLUMN, others) if varies(table[name])]
    run = group_numbers(table[inputs + numbers])
    if run.max() + 1 == len(table):
        return None
    varying = [name for name in others if name not in numbers and varies(table[name], run)]
    is_one_run = certain or is_numbered_file
    increasing = [n for n in varying if clocks.increases_within(table[n], run, is_one_run)]
    increasing.sort(key=lambda name: -table[name].nunique())  # the clock before running totals
    if certain and increasing and not (numbers or matching(AGENT, varying)):
        restarts = np.min([clocks.restarts(table[name], run) for name in increasing], axis=0)
        run = group_numbers(pd.DataFrame({"point": run, "restarts": restarts}))
    steps = matching(STEP, results) if numbers else []  # a run's length may be the response
    clock = _clock(table, varying + steps, run, numbered=bool(numbers) or certain)
    if certain or clock:
        return SeveralRows(run, numbers, clock, (*increasing[:1], *filter(is_bookkeeping, varying)))
    if numbers:
        return _with_recurring_numbers(table, inputs, numbers, varying, increasing, run)
    counters = [name for name in increasing if _may_count_replications(table[name], run)]
    if counters and (is_numbered_file or clocks.is_serially_correlated(table[results[0]], run)):
        counters = []
    return _without_numbers(table, varying, increasing, counters, run)


def _may_count_replications(column: pd.Series, run: np.ndarray) -> bool:
    """Whether a column counts 1, 2, 3, and has few values or a name such as "index"."""
    is_counter = column.dtype.kind in "iu" and (column.groupby(run).diff().dropna() <= 1).all()
    is_short = column.nunique() <= _MOST_REPLICATIONS
    return bool(is_counter and (is_short or INDEX.fullmatch(key(column.name))))


def _without_numbers(
    table: pd.DataFrame,
    varying: list[str],
    increasing: list[str],
    counters: list[str],
    run: np.ndarray,
) -> SeveralRows | None:
    """Without run numbers, a point's rows are one run if a column holds time steps or agents."""
    steps = [name for name in matching(CLOCK, varying) if clocks.increases_evenly(table[name], run)]
    steps += [name for name in increasing if name not in counters][:1]
    agents = [
        name
        for name in matching(AGENT, varying)
        if AGENT_ID.fullmatch(key(name)) or table[name].nunique() > _MOST_COUNTED
    ]
    if steps or agents:
        return SeveralRows(run, [], None, (*steps, *agents))
    if len(matching(INDEX, counters)) < len(counters):
        return SeveralRows(run, [], ambiguity=f"{counters[-1]!r} may count replications")
    return None


def _with_recurring_numbers(
    table: pd.DataFrame,
    inputs: list[str],
    numbers: list[str],
    varying: list[str],
    increasing: list[str],
    run: np.ndarray,
) -> SeveralRows | None:
    """Interpret rows that share both their inputs and their run number.

    They are separate runs if an input that was not named tells them apart, or if the table appears
    to be several batches of replications. Otherwise they are parts of one run.
    """
    are_apart = np.diff(run).all()  # no run has two rows next to each other
    telling = [*filter(is_bookkeeping, varying), *([] if are_apart else increasing)]
    recurs = group_numbers(table[numbers]).max() < run.max()
    swept = []
    if recurs or not varies(table[inputs[0]]):
        swept = [n for n in varying if n not in telling and _may_be_swept(table[n], run)]
    if swept and group_numbers(table[inputs + numbers + swept]).max() + 1 == len(table):
        return None  # the reader warns of an input that was not named
    if np.bincount(run).max() <= _MOST_BATCHES and are_apart and not telling:
        return SeveralRows(run, numbers, ambiguity="the run numbers recur in several batches")
    return SeveralRows(run, numbers, None, tuple(telling + swept))


def recurs_evenly(column: pd.Series, group: np.ndarray) -> bool:
    """Whether a column has a few values, nearly all of which occur as often in every group."""
    codes, levels = pd.factorize(column)
    if not 1 < len(levels) <= MOST_LEVELS or codes.min() < 0:
        return False
    cells = pd.Series(group * len(levels) + codes).value_counts()
    return bool(cells.value_counts().max() >= _EVEN * (group.max() + 1) * len(levels))


def varies(column: pd.Series, group: np.ndarray | None = None) -> bool:
    """Whether a column has several values: at all, or within some group."""
    try:
        if group is None:
            return column.head(FIRST_ROWS).nunique() > 1 or column.nunique() > 1
        codes = pd.factorize(column)[0]
    except TypeError:  # lists or dictionaries, which are results and not labels
        return False
    some = np.empty(group.max() + 1, int)
    some[group] = codes
    return bool((some[group] != codes).any())


def _clock(table: pd.DataFrame, varying: list[str], run: np.ndarray, numbered: bool) -> str | None:
    """The column in which all runs go through the same steps, though some may stop sooner."""
    has_agents = bool(matching(AGENT, varying))
    names = matching(CLOCK, varying)
    names.sort(key=lambda name: (key(name) != "[step]", not STEP.fullmatch(key(name))))
    for name in names:
        if key(name) == "[step]" and numbered:
            return name
        steps = clocks.clock_values(table[name])
        if steps.isna().any() or not _is_clock(name, steps, run, numbered):
            continue
        # If every row is another agent, the last step is only the last of them.
        if not has_agents or pd.DataFrame({"run": run, "step": steps}).duplicated().any():
            return name
    return None


def _is_clock(name: str, steps: pd.Series, run: np.ndarray, numbered: bool) -> bool:
    """Whether a column is a clock. The test is stricter without run numbers or a `STEP` name."""
    is_step = bool(STEP.fullmatch(key(name)))
    if not numbered:
        return is_step and clocks.increases_evenly(steps, run)
    if is_step:
        return steps.groupby(run).min().nunique() == 1
    ranks = steps.groupby(run).rank(method="dense")
    same_in_all = ranks.equals(steps.rank(method="dense"))
    return same_in_all and (bool(run.any()) or clocks.increases_evenly(steps, run))


def _may_be_swept(column: pd.Series, run: np.ndarray) -> bool:
    if not recurs_evenly(column, run):
        return False
    digits = column.drop_duplicates().astype(str).str.extract(r"^\D*(\d+)(?:\.0)?$")[0]
    counted = digits.astype(float).sort_values()
    return not (len(counted) > _MOST_COUNTED and (counted.diff().iloc[1:] == 1).all())
