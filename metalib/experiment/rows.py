"""Is a row a run? Many tables have a row for each agent, customer or time step of a run.

A run is known by its inputs and its run number. Where a table has none, a clock that counts up or a
column of agents shows that each point is one run.
"""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from metalib.experiment.columns import group_numbers

RUN_NAMES = (
    r"r[eé]p(l[ií]ca(tion|te|t|ci[oó]n|ção|zione)?|[eé]tition|etici[oó]n|etição)?|run|seed|trial"
    r"|iteration|iter|sim(ulation)?|wiederholung|(durch)?lauf|replikation|corrida|semilla"
)
_NUMBERED = r"[ _.-]?(number|num|no|nr|id|#|index|idx)?"
RUN_COLUMN = re.compile(rf"\[?((random|rng)[ _-]?)?({RUN_NAMES}){_NUMBERED}\]?")
_STEP = re.compile(r"\[step\]|step|ticks?")  # a clock by its name alone
_CLOCK = re.compile(
    rf"({_STEP.pattern}|((sim(ulation)?|model|current)[ _.]?)?(time([ _]?step)?|clock)|t|now|steps"
    rf"|cycle|period|round|turn|generation|epoch|second|minute|hour|day|week|month|year){_NUMBERED}"
    r"( ?[(\[].*)?"
)
_AGENTS = r"agent|customer|patient|entity|person|passenger|client|who|turtle|individual|packet"
_AGENT = re.compile(rf"({_AGENTS})({_NUMBERED}|[ _.-]?name)")
_ITEM = re.compile(
    rf"{_AGENT.pattern}|name|[ijk]|(.*[ _.])?(id|index)|(job|part|item|node){_NUMBERED}"
)
MOST_LEVELS = 200  # of a column that may be a swept input ...
_MOST_COUNTED = 10  # ... or of one that counts 1, 2, 3, as agents do and servers may
_MOST_BATCHES = 5  # of replications with the same numbers, appended to one table
_EVEN = 0.8  # of the combinations in a sweep must have been run


@dataclass(frozen=True, eq=False)
class SeveralRows:
    """A table in which some run has several rows."""

    run: np.ndarray  # of each row, counted from 0
    known_by: list[str]  # the columns of run numbers
    clock: str | None = None  # the column of time steps, if one is plain
    varying: tuple[str, ...] = ()  # other columns that tell a run's rows apart
    doubt: str = ""  # why the rows may be runs after all

    def __str__(self) -> str:
        by = f" by {', '.join(map(repr, self.known_by))}" if self.known_by else ""
        apart = [self.clock] if self.clock else self.varying[:3]
        differing = f", with a row for each {' and '.join(map(repr, apart))}" if apart else ""
        return f"{len(self.run):,} rows hold {self.run.max() + 1:,} runs{by}{differing}"


def key(name: object) -> str:
    """What is compared of a name: not its case, stray spaces or Unicode form."""
    plain = re.sub("[\ufeff\u200b\u200e\u200f\x1a]", "", str(name))
    return " ".join(unicodedata.normalize("NFKC", plain).casefold().split()).strip("'\"")


def is_bookkeeping(name: object) -> bool:
    """Whether a column's name suggests run numbers, a clock or agents."""
    return any(pattern.fullmatch(key(name)) for pattern in (RUN_COLUMN, _CLOCK, _ITEM))


def runs_of_several_rows(
    table: pd.DataFrame, inputs: list[str], results: Collection[object], certain: bool = False
) -> SeveralRows | None:
    """The runs in a table, or None if each row is one.

    `results` are the columns that say nothing of this. If the caller is `certain` that rows are
    to be combined, a point without run numbers is one run.
    """
    others = table.columns[~table.columns.duplicated(keep=False)]
    others = [name for name in others if name not in inputs and name not in results]
    if not (certain or any(map(is_bookkeeping, others))):
        return None
    numbers = [n for n in others if RUN_COLUMN.fullmatch(key(n)) and _varies(table[n])]
    run = group_numbers(table[inputs + numbers])
    if run.max() + 1 == len(table):
        return None
    varying = [name for name in others if name not in numbers and _varies(table[name], run)]
    agents = [name for name in varying if _AGENT.fullmatch(key(name))]
    clock = _clock(table, varying, agents, run, numbered=bool(numbers) or certain)
    telling = [name for name in varying if is_bookkeeping(name)]
    if certain or clock:
        return SeveralRows(run, numbers, clock, tuple(telling))
    if not numbers:
        counting = [n for n in telling if _CLOCK.fullmatch(key(n)) and _counts_up(table[n], run)]
        counting += [name for name in agents if table[name].nunique() > _MOST_COUNTED]
        return SeveralRows(run, [], None, tuple(counting)) if counting else None
    # A number that recurs from point to point may also recur across a sweep that was not named.
    recurs = group_numbers(table[numbers]).max() < run.max() or not _varies(table[inputs[0]])
    swept = [n for n in varying if recurs and n not in telling and _may_be_swept(table[n], run)]
    if swept and group_numbers(table[inputs + numbers + swept]).max() + 1 == len(table):
        return SeveralRows(run, numbers, doubt="swept")
    if not telling and np.bincount(run).max() <= _MOST_BATCHES and np.diff(run).all():
        return SeveralRows(run, numbers, doubt="batches")
    return SeveralRows(run, numbers, None, tuple(telling + swept))


def clock_values(column: pd.Series) -> np.ndarray:
    """A clock as floats, with NaN where it is not a number."""
    if column.dtype.kind in "mM":
        return (column - column.min()).dt.total_seconds().to_numpy()
    if column.dtype.kind not in "iuf":
        column = column.astype(str).str.replace(",", ".")
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


def recurs_evenly(column: pd.Series, group: np.ndarray) -> bool:
    """Whether a column has a few values, nearly all of which occur as often in every group."""
    codes, levels = pd.factorize(column)
    if not 1 < len(levels) <= MOST_LEVELS or codes.min() < 0:
        return False
    cells = pd.Series(group * len(levels) + codes).value_counts()
    return bool(cells.value_counts().max() >= _EVEN * (group.max() + 1) * len(levels))


def _varies(column: pd.Series, group: np.ndarray | None = None) -> bool:
    """Whether a column has several values: at all, or within some group."""
    try:
        if group is None:
            return column.head(1000).nunique() > 1 or column.nunique() > 1
        codes = pd.factorize(column)[0]
    except TypeError:  # lists or dictionaries, which are results and not labels
        return False
    some = np.empty(group.max() + 1, int)
    some[group] = codes
    return bool((some[group] != codes).any())


def _clock(
    table: pd.DataFrame, varying: list[str], agents: list[str], run: np.ndarray, numbered: bool
) -> str | None:
    """The column in which all runs go through the same steps, though some may stop sooner."""
    names = [name for name in varying if _CLOCK.fullmatch(key(name))]
    names.sort(key=lambda name: (key(name) != "[step]", not _STEP.fullmatch(key(name))))
    for name in names:
        if key(name) == "[step]" and numbered:
            return name
        steps = pd.Series(clock_values(table[name]))
        if steps.isna().any():
            continue
        if _STEP.fullmatch(key(name)) and numbered:
            plain = steps.groupby(run).min().nunique() == 1
        elif numbered:
            ranks = steps.groupby(run).rank(method="dense")
            plain = ranks.equals(steps.rank(method="dense")) and (
                run.any() or _counts_up(steps, run)
            )
        else:
            plain = bool(_STEP.fullmatch(key(name))) and _counts_up(steps, run)
        # If every row is another agent, the last step is only the last of them.
        if plain and not (agents and not pd.DataFrame({"r": run, "s": steps}).duplicated().any()):
            return name
    return None


def _counts_up(column: pd.Series, group: np.ndarray) -> bool:
    """Whether, in each group, a column rises by equal steps, and perhaps starts afresh."""
    values = pd.Series(clock_values(column))
    steps = values.groupby(group).diff()
    rises = steps[steps > 0]
    restarts = steps.isna() | (steps < 0)
    if values.isna().any() or len(rises) < 2 * restarts.sum():
        return False
    return bool(np.allclose(rises, rises.iloc[0]) and values[restarts].nunique() == 1)


def _may_be_swept(column: pd.Series, run: np.ndarray) -> bool:
    if not recurs_evenly(column, run):
        return False
    digits = column.drop_duplicates().astype(str).str.extract(r"^\D*(\d+)(?:\.0)?$")[0]
    counted = digits.astype(float).sort_values()
    return not (len(counted) > _MOST_COUNTED and (counted.diff().iloc[1:] == 1).all())
