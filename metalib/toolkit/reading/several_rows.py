"""Tables that have a row for each agent, customer or time step, and not for each run.

A run is identified by its inputs and its run number. In a table without run numbers, an increasing
column or a column of agents shows that the rows of a point are not replications.

A run with several rows gets the value that they agree on, or that of its last step if the table has
a clock. Otherwise the user must say how to combine them. A clock, or time column, is recognised by
its name and by its values, which increase within each run.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metalib.core import FIRST_ROWS, first_rows, group_numbers
from metalib.errors import DataError, option
from metalib.toolkit.reading.cells import codes_of, distinct_cells, text
from metalib.toolkit.reading.header import (
    AGENT,
    AGENT_ID,
    CLOCK,
    INDEX,
    RUN_COLUMN,
    RUN_NAMES,
    STEP,
    is_bookkeeping,
    matching,
)
from metalib.toolkit.reading.source import ORIGIN, Source, key

PER_RUN = "mean", "last", "sum", "max", "min", "each"
RUN = "metalib run"  # the column that says which rows are still to be combined
_NUMBERED_FILE = re.compile(rf"(?<![a-z])({RUN_NAMES})[\W_]?\d")
MOST_LEVELS = 200  # the most distinct values in a column that may be an input of the design
LEVEL_ROWS = 10 * MOST_LEVELS  # in which a quick screen counts a column's distinct values
_MOST_COUNTED = 10  # a column that counts 1, 2, 3 beyond this numbers agents, and is not an input
_MOST_REPLICATIONS = 30  # the most that a counter with an unknown name is assumed to number
_MOST_BATCHES = 5  # of replications with the same numbers, appended to one table
_EVEN = 0.8  # the fraction of combinations that must occur equally often in a factorial design
# Increases per run that identify a clock, with equal and with unequal steps.
_FEWEST_EVEN, _FEWEST_UNEVEN = 4, 8
_SIGNIFICANT = 3  # standard errors of a serial correlation


class SeveralRows(NamedTuple):
    """A table in which some run has several rows."""

    run: np.ndarray  # of each row, counted from 0
    known_by: list[str]  # the columns of run numbers
    # The column of time steps, if both its name and its values suggest one.
    clock: str | None = None
    varying: Sequence[str] = ()  # other columns that tell a run's rows apart
    ambiguity: str = ""  # if set, why each row is nevertheless treated as a run

    def __str__(self) -> str:
        by = f" by {', '.join(map(repr, self.known_by))}" if self.known_by else ""
        apart = [self.clock] if self.clock else list(dict.fromkeys(self.varying))[:3]
        differing = f", with a row for each {' and '.join(map(repr, apart))}" if apart else ""
        count = self.run.max() + 1
        return f"{len(self.run):,} rows hold {count:,} run{'s' * int(count > 1)}{by}{differing}"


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
        source.notes.append(
            f"each row is taken as a run, since {several.ambiguity}; see {option('per_run')}"
        )
        return table
    if per_run not in (None, "last"):
        source.note_on_file(f"{several}; a run's result is the {per_run} of its rows")
        return table.assign(**{RUN: several.run})
    if per_run == "last" and not several.clock:
        return _last_rows(table, source, several)
    return _agreeing_rows(table, source, several, results)


def _last_rows(table: pd.DataFrame, source: Source, several: SeveralRows) -> pd.DataFrame:
    source.note_on_file(f"{several}; a run's last row is its result")
    last = np.sort(len(table) - 1 - first_rows(several.run[::-1]))
    for name in several.varying[:1]:
        steps = table[name].to_numpy()
        if (steps[last] == steps[last - 1]).all():
            source.alerts.append(
                f"a run has several rows for its last {name!r}, and only the last of them is "
                f"read. To choose among them, pass {option('rows')}"
            )
    return table.iloc[last]


def _agreeing_rows(
    table: pd.DataFrame, source: Source, several: SeveralRows, results: list[str]
) -> pd.DataFrame:
    """One row of each run, whose rows must agree: all of them, or those of its last step."""
    run, when, result = several.run, "", "the value that its rows agree on"
    if several.clock:
        steps = clock_values(table[several.clock])
        if steps.hasnans:
            row = steps.isna().argmax()
            cell = text(table[several.clock].iloc[row])
            raise DataError(f"{source.place(table, row, several.clock)}: {cell!r} is not a step")
        is_last = (steps == steps.groupby(run).transform("max")).to_numpy()
        table, run = table[is_last], run[is_last]
        when, result = " at its last step", "its last step"
    first = first_rows(run)
    for name in results:
        codes, _ = distinct_cells(table[name])
        if (differing := codes != codes[first][run]).any():
            later = differing.argmax()
            earlier = first[run[later]]
            here, there = (text(table[name].iloc[row]) for row in (later, earlier))
            raise DataError(  # it shows both cells, since either may be a slip
                f"{source.place(table, later, name)}: the rows are not runs. {several}, and a "
                f"run's rows{when} differ: {here!r} here, {there!r} in {source.unit} "
                f"{table.index[earlier]}. Say how to combine them, by "
                f"{option('per_run', repr('mean'))}, 'last', 'sum' or 'max', or choose one by "
                f"{option('rows')}. If each row is a run after all, name any input that is "
                f"missing, or pass {option('per_run', repr('each'))}"
            )
    source.note_on_file(f"{several}; a run's result is {result}")
    return table.iloc[np.sort(first)]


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
            f"{option('missing')} in place of {option('failed')}"
        )
        if has_failed.iloc[:, 0].all():
            raise DataError(f"every run failed: {advice}")
        alerts.append(advice)
    return groups.first().assign(**results.agg(per_run).where(has_values & ~has_failed))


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
    others = table.columns.drop_duplicates(keep=False)
    others = [name for name in others if name not in inputs and name not in results]
    if not (certain or any(is_bookkeeping(n) or mostly_increases(table[n]) for n in others)):
        return None
    numbers = [name for name in matching(RUN_COLUMN, others) if varies(table[name])]
    run = group_numbers(table[inputs + numbers])
    if run.max() + 1 == len(table):
        return None
    varying = [name for name in others if name not in numbers and varies(table[name], run)]
    is_one_run = certain or is_numbered_file
    increasing = [n for n in varying if _increases_within(table[n], run, is_one_run)]
    increasing.sort(key=lambda name: -table[name].nunique())  # the clock before running totals
    if certain and increasing and not (numbers or matching(AGENT, varying)):
        falls = table[increasing].apply(_in_order).groupby(run).diff() < 0
        restarts = falls.groupby(run).cumsum().min(axis=1)
        run = group_numbers(pd.DataFrame({"point": run, "restarts": restarts}))
    steps = matching(STEP, results) if numbers else []  # a run's length may be the response
    clock = _clock(table, varying + steps, run, numbered=bool(numbers) or certain)
    if certain or clock:
        return SeveralRows(run, numbers, clock, (*increasing[:1], *filter(is_bookkeeping, varying)))
    if numbers:
        return _with_recurring_numbers(table, inputs, numbers, varying, increasing, run)

    # Without run numbers, a point's rows are one run if a column holds time steps or agents.
    counters = [name for name in increasing if _may_count_replications(table[name], run)]
    if counters and (is_numbered_file or _is_serially_correlated(table[results[0]], run)):
        counters = []
    apart = [name for name in matching(CLOCK, varying) if _increases_evenly(table[name], run)]
    apart += [name for name in increasing if name not in counters][:1]
    for name in matching(AGENT, varying):
        if AGENT_ID.fullmatch(key(name)) or table[name].nunique() > _MOST_COUNTED:
            apart.append(name)
    if apart:
        return SeveralRows(run, [], None, apart)
    if matching(INDEX, counters) != counters:
        return SeveralRows(run, [], ambiguity=f"{counters[-1]!r} may count replications")
    return None


def _may_count_replications(column: pd.Series, run: np.ndarray) -> bool:
    """Whether a column counts 1, 2, 3, and has few values or a name such as "index"."""
    is_counter = column.dtype.kind in "iu" and (column.groupby(run).diff().dropna() <= 1).all()
    is_short = column.nunique() <= _MOST_REPLICATIONS
    return bool(is_counter and (is_short or INDEX.fullmatch(key(column.name))))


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
    return SeveralRows(run, numbers, None, telling + swept)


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
        steps = clock_values(table[name])
        if steps.hasnans or not _is_clock(name, steps, run, numbered):
            continue
        # If every row is another agent, the last step is only the last of them.
        if not has_agents or pd.DataFrame({"run": run, "step": steps}).duplicated().any():
            return name
    return None


def _is_clock(name: str, steps: pd.Series, run: np.ndarray, numbered: bool) -> bool:
    """Whether a column is a clock. The test is stricter without run numbers or a `STEP` name."""
    is_step = bool(STEP.fullmatch(key(name)))
    if not numbered:
        return is_step and _increases_evenly(steps, run)
    if is_step:
        return steps.groupby(run).min().nunique() == 1
    ranks = steps.groupby(run).rank(method="dense")
    same_in_all = ranks.equals(steps.rank(method="dense"))
    return same_in_all and (bool(run.any()) or _increases_evenly(steps, run))


def _may_be_swept(column: pd.Series, run: np.ndarray) -> bool:
    if not recurs_evenly(column, run):
        return False
    digits = column.drop_duplicates().astype(str).str.extract(r"^\D*(\d+)(?:\.0)?$")[0]
    counted = digits.astype(float).sort_values()
    return not (len(counted) > _MOST_COUNTED and (counted.diff().iloc[1:] == 1).all())


def clock_values(column: pd.Series) -> pd.Series:
    """As floats, by position, with NaN where a cell is not a number."""
    if column.dtype.kind in "mM":
        column = (column - column.min()).dt.total_seconds()
    elif column.dtype.kind not in "iuf":
        column = pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce")
    return pd.Series(column.to_numpy(float, na_value=np.nan))


def _in_order(column: pd.Series) -> pd.Series:
    """Numbers in the same order as the cells, which may be dates, or times with a unit."""
    if column.dtype.kind == "O":
        column = column.astype(str).str.replace(r"(\d)(?:[-:T ]|[a-z]+$)", r"\1", regex=True)
    return clock_values(column)


def mostly_increases(column: pd.Series) -> bool:
    """Whether increases are over twice as common as decreases in the first rows: a quick screen."""
    steps = _in_order(column.head(FIRST_ROWS)).diff()
    return bool((steps > 0).sum() > 2 * (steps < 0).sum())


def _increases_evenly(column: pd.Series, group: np.ndarray, fewest: int = 2) -> bool:
    """Whether a column rises by equal steps in each group, always from the same first value.

    It may restart within a group, but must rise at least `fewest` times per start on average.
    """
    values = _in_order(column)
    steps = values.groupby(group).diff()
    rises = steps[steps > 0]
    is_start = ~(steps >= 0)
    if values.hasnans or len(rises) < fewest * is_start.sum():
        return False
    return bool(np.allclose(rises, rises.iloc[0]) and values[is_start].nunique() == 1)


def _increases_within(column: pd.Series, group: np.ndarray, may_repeat: bool) -> bool:
    """Whether a column increases in each group. One that numbers all the rows does not count.

    With `may_repeat`, a short clock may have several rows for each step, as for several detectors.
    """
    if not mostly_increases(column):
        return False
    values = _in_order(column)
    numbers_the_rows = values.is_monotonic_increasing or (
        column.dtype.kind in "iu" and values.is_unique
    )
    if group.any() and numbers_the_rows:
        return False
    steps = values.groupby(group).diff()
    starts = (~(steps >= 0)).sum()
    if (steps > 0).sum() >= _FEWEST_UNEVEN * starts:
        return True
    return (may_repeat or not (steps == 0).any()) and _increases_evenly(column, group, _FEWEST_EVEN)


def _is_serially_correlated(response: pd.Series, group: np.ndarray) -> bool:
    """Von Neumann's ratio of successive differences to the variance, on ranks within the groups.

    Replications are independent, whereas successive time steps of a run are positively correlated.
    """
    ranks = clock_values(response).groupby(group).rank()
    by_group = ranks.groupby(group)
    successive = (by_group.diff() ** 2).sum()
    total = 2 * ((ranks - by_group.transform("mean")) ** 2).sum()
    return bool((total - successive) * np.sqrt(len(ranks)) > _SIGNIFICANT * total)
