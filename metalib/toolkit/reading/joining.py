"""Columns that are split over files: inputs in one, and outputs in others."""

import itertools
from collections import defaultdict
from functools import partial, reduce

import pandas as pd

from metalib.errors import DataError, no_such
from metalib.toolkit.reading.cells import text
from metalib.toolkit.reading.header import INDEX, RUN_COLUMN, matching
from metalib.toolkit.reading.layouts import replication_columns, text_columns
from metalib.toolkit.reading.source import Table, key, named


def joined(tables: list[Table], wanted: list[str], response: str) -> list[Table]:
    """The tables as they are, unless each lacks a wanted column that another has."""
    kinds = _by_columns_held(tables, wanted, exactly=False)
    held_by_any = frozenset().union(*kinds)
    exact = _by_columns_held(tables, wanted, exactly=True)
    if frozenset().union(*exact) == held_by_any and held_by_any not in exact:
        kinds = exact
    if response in held_by_any:  # otherwise it may be a label in a file that has none of them
        if held_by_any in kinds:
            return tables
        for _, source in kinds.pop(frozenset(), []):
            source.notes.append(f"{source.name} has none of the columns, and is not used")
    outputs_first = sorted(kinds, key=lambda held: (response not in held, len(held)))
    groups = [kinds[held] for held in outputs_first]
    if len(set(map(len, groups))) == 1:
        return [reduce(partial(_join, wanted=wanted), parts) for parts in zip(*groups, strict=True)]
    if response in held_by_any:
        first, second, *_ = (table.source.name for table in max(groups, key=len))
        raise DataError(
            f"the columns are split over files, but {first} and {second} hold the same ones. "
            "Give only one of them, or else a file of inputs for each file of outputs"
        )
    may_hold_response = (
        text_columns(cells) or replication_columns(cells, wanted, response)
        for cells, _ in groups[0]
    )
    if not any(may_hold_response):
        names = [name for table in tables for name in named(table.cells)]
        raise DataError(f"this set of files has {no_such('column', response, names)}")
    return tables


def _by_columns_held(
    tables: list[Table], wanted: list[str], exactly: bool
) -> dict[frozenset[str], list[Table]]:
    """Exact names matter in Repast, where `wolf_count` is an input and `Wolf Count` an output."""
    kinds = defaultdict(list)
    for table in tables:
        held = frozenset(name for name in wanted if table.source.find(table.cells, name, exactly))
        kinds[held].append(table)
    return kinds


def _join(ours: Table, theirs: Table, wanted: list[str]) -> Table:
    """One table, with a gap where a file lacks a run. Rows keep their numbers in our file."""
    left, right, source = ours.cells, theirs.cells, ours.source
    names = f"{source.name} and {theirs.source.name}"
    if keys := _keys(left, right):
        source.notes.append(f"{names} are joined on {keys[0].name!r}")
    elif len(left) == len(right):
        keys = [pd.Series(range(len(left)), each.index) for each in (left, right)]
        source.notes.append(f"{names} share no column of run numbers, and are joined row by row")
    else:
        raise DataError(
            f"{names} cannot be joined: they have {len(left):,} and {len(right):,} rows, and share "
            "no column that identifies a run"
        )
    places = (pd.DataFrame({"run": each.to_numpy(), "row": range(len(each))}) for each in keys)
    pairs = pd.merge(*places, how="outer", on="run").sort_values(["row_x", "row_y"])
    left = _rows_at(left, pairs["row_x"], pairs["run"])
    right = _rows_at(right, pairs["row_y"], pairs["run"])
    part = theirs.source.name, pd.Series(right.index, left.index)
    right.index = left.index
    for name in wanted + matching(RUN_COLUMN, left):
        a, b = source.find(left, name), source.find(right, name)
        if a and b and key(a) == key(b):
            are_given = left[a].notna() & right[b].notna()
            first, second = _comparable(left[a][are_given], right.pop(b)[are_given])
            if (differs := first != second).any():
                raise DataError(
                    f"{names} cannot be joined: they differ in {a!r}, first in row "
                    f"{differs.idxmax()} of the former"
                )
    right = right.drop(columns=left.columns, errors="ignore")
    source.parts |= dict.fromkeys(right, part)
    source.fractional |= theirs.source.fractional
    source.marks |= theirs.source.marks
    source.categorical |= theirs.source.categorical
    source.guessed_encoding = source.guessed_encoding or theirs.source.guessed_encoding
    return Table(pd.concat([left, right], axis=1), source)


def _keys(left: pd.DataFrame, right: pd.DataFrame) -> list[pd.Series]:
    """A column of each that identifies runs: it is unique in one, and they share its values."""
    alike = [(a, b) for a, b in itertools.product(named(left), named(right)) if key(a) == key(b)]
    alike.sort(key=lambda pair: not RUN_COLUMN.fullmatch(key(pair[0])))
    counters = (matching(RUN_COLUMN, each) + matching(INDEX, each) for each in (left, right))
    for a, b in alike + list(itertools.product(*counters)):
        ours, theirs = _comparable(left[a], right[b])
        is_unique = ours.is_unique, theirs.is_unique
        shared = ours.isin(theirs).mean()
        if (a, b) in alike and any(is_unique) and shared > 1 / 2:
            return [ours, theirs]
        if all(is_unique) and shared == 1:  # under different names, only this shows their meaning
            return [ours, theirs]
    return []


def _comparable(*columns: pd.Series) -> list[pd.Series]:
    are_numbers = all(column.dtype.kind in "iuf" for column in columns)
    return [column if are_numbers else column.map(text).map(key) for column in columns]


def _rows_at(table: pd.DataFrame, positions: pd.Series, runs: pd.Series) -> pd.DataFrame:
    """A position that is NaN gives an empty row, which is known by its run."""
    is_absent = positions.isna().to_numpy()
    numbers = table.index.to_numpy(object)[positions.fillna(0).astype(int)]
    numbers[is_absent] = [f"for run {text(run)}" for run in runs[is_absent]]
    return table.reset_index(drop=True).reindex(positions.to_numpy()).set_axis(numbers)
