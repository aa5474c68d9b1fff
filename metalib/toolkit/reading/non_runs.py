"""Setting aside the rows that hold no run.

Remarks go as a file is opened: empty rows, comments, dashes and repeated headers. Summaries go once
the inputs and the response are known: a row of units, totals and averages, and notes.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from metalib.errors import DataError, option
from metalib.toolkit.reading.cells import (
    MISSING,
    distinct_cells,
    is_empty_cell,
    text,
    where,
    where_text,
)
from metalib.toolkit.reading.columns import magnitudes
from metalib.toolkit.reading.header import RUN_COLUMN, matching
from metalib.toolkit.reading.source import ReadOptions, Source, key, listed

# Sums and means are known by their values. Other statistics can only be known by their names.
_STATISTIC = re.compile(
    r"((grand|sub|overall) ?)?(totals?|sum(me|mary)?|mean|average|avg|median|count|overall|all"
    r"|std\.? ?(dev\.?)?|stdev|sd|standard deviation|variance|min(imum)?|max(imum)?"
    r"|mittelwert|gesamt|moyenne|m[eé]dia|promedio)( .*|:)?",
    re.IGNORECASE,
)
_STATISTIC_AND_NO_LEVEL = re.compile(rf"(?!(all|min|max)$){_STATISTIC.pattern}", re.IGNORECASE)
_WORD, _NUMBER = re.compile(r"[^\W\d]|[\[(#*]"), re.compile(r"[+-]?[.,]?\d")
_SENTENCE = re.compile(r".*:|(\S+ +){3}")  # a label has at most three words
_FEWEST_ROWS = 3  # two runs and their summary
_MOST_SUMMARIES = 10_000
_HALF_DIGIT = 0.51  # by which a summary that was rounded may be off, with a little to spare
_ROUNDING = 1e-6  # of one that was not
# At most so many standard deviations, which a run seldom comes within by accident.
_CLOSE, _VERY_CLOSE = 0.05, 0.005  # if a label or an empty cell marks the row, and if not


def without_remarks(table: pd.DataFrame, header: list[str], source: Source) -> pd.DataFrame:
    is_empty = np.ones(len(table), bool)
    numbers_first = sorted(table, key=lambda name: table[name].dtype.kind == "O")  # for speed
    for name in numbers_first:
        if is_empty.any():
            is_empty[is_empty] = is_empty_cell(table[name][is_empty])
    first = next((i for i, name in enumerate(header) if name), 0)

    def starts_like_remark(cells: pd.Series) -> pd.Series:
        return cells.str.startswith(("#", "--", header[first]), na=False) | (cells == "-")

    # Only the rows that start as a remark does are looked at whole.
    is_remark = np.zeros(len(table), bool)
    for _, column in table.iloc[:, : first + 1].items():
        if column.dtype.kind == "O":
            is_remark |= where_text(column, starts_like_remark)
    is_remark[is_remark] = [
        _is_remark(row, header, source) for row in table[is_remark].to_numpy(object)
    ]
    if is_remark.any():
        places = listed(table.index[is_remark])
        source.alerts.append(
            f"{source.name}: set aside comments, dashes or repeated headers in rows {places}"
        )
    aside = is_empty | is_remark
    return table[~aside] if aside.any() else table


def _is_remark(row: np.ndarray, header: list[str], source: Source) -> bool:
    cells = [text(cell) for cell in row]
    alone = not any(cells[1:]) or cells[0] + source.separator == "# "
    if cells[0].startswith("#") and alone:
        return True
    filled = list(filter(None, cells))
    if len(filled) > 1 and not "".join(filled).strip("-"):
        return True
    return filled == list(filter(None, header))


def without_summaries(
    table: pd.DataFrame, source: Source, inputs: list[str], response: str, by_value: bool = True
) -> pd.DataFrame:
    """A row is a summary if it is named as one or, `by_value`, if it sums up the rows above it."""
    kept = table
    for _ in range(2):  # a grand total may count another total among its rows
        aside = _summaries(kept, source, [response, *inputs], by_value)
        if not aside.any():
            break
        kept = kept[~aside]
    if len(kept) < len(table):
        rows = table.index[~table.index.isin(kept.index)]
        source.alerts.append(
            f"{source.name}: set aside row {listed(rows)}, holding units, a summary or a note. "
            "A run that happens to equal a sum or a mean is kept by "
            f"{option('per_run', repr('each'))}"
        )
    return kept


def _summaries(table: pd.DataFrame, source: Source, used: list[str], by_value: bool) -> np.ndarray:
    """`used` are the response and then the inputs."""
    aside = np.zeros(len(table), bool)
    if len(table) < _FEWEST_ROWS:
        return aside
    response = used[0]
    run_columns = [name for name in matching(RUN_COLUMN, table) if name not in used]
    parsed = {name: _numbers(table, name, source) for name in used + run_columns}
    values = pd.DataFrame(parsed, copy=False)
    numeric = values.columns[values.count() >= len(table) / 2]
    is_numbered = values[run_columns].notna().any(axis=1).to_numpy()

    for name in numeric.drop(response, errors="ignore"):
        if table[name].dtype.kind == "O":
            statistic = _STATISTIC if name in run_columns else _STATISTIC_AND_NO_LEVEL
            aside |= where(table[name], statistic.fullmatch) & ~is_numbered

    aside[0] |= _holds_units(table, response)
    end = len(table) - 1
    while end > 1 and _is_footer(table, end, used, numeric, is_numbered[end]):
        aside[end] = True
        end -= 1

    for unusual, is_marked in _candidates(table, values, numeric) if by_value else ():
        rows = np.flatnonzero(unusual & ~aside)
        if len(rows) <= _MOST_SUMMARIES and _all_sum_up(table, values, rows, aside, is_marked):
            aside[rows] = True
    return aside


def _numbers(table: pd.DataFrame, name: str, source: Source) -> np.ndarray:
    """A total may be the only number with a thousands mark, as 2,478 is. It is tried as such."""
    try:
        return magnitudes(table, name, source)[0]
    except DataError:
        decimal = "," if where(table[name], re.compile(r"\d\.\d").search).any() else "."
        return magnitudes(table, name, replace(source, options=ReadOptions(decimal=decimal)))[0]


def _holds_units(table: pd.DataFrame, response: str) -> bool:
    """Whether the first row has words, and no number, above the numbers of the second."""
    first, second = table.iloc[0].map(text), table.iloc[1].map(text)
    above = first[second.str.match(_NUMBER)]
    units = [cell for cell in above if cell == "-" or key(cell) not in MISSING]
    is_bracketed = re.fullmatch(r"[\[(]\D.*[\])]", first[response])
    has_no_number = not any(map(_NUMBER.match, [*above, first[response]]))
    has_only_dashes = set(first) <= {"", "-"}
    return bool(is_bracketed) or has_only_dashes or (len(units) > 1 and has_no_number)


def _is_footer(
    table: pd.DataFrame, row: int, used: list[str], numeric: pd.Index, is_numbered: bool
) -> bool:
    """Whether a row below the runs is a note, or is named as a statistic."""
    cells = {name: text(cell) for name, cell in table.iloc[row].items() if text(cell)}
    name, label = next(iter(cells.items()), ("", ""))
    if not _WORD.match(label) or key(label) in MISSING or (table[name] == label).sum() > 1:
        return False
    is_level = name in used and name not in numeric
    if _STATISTIC.fullmatch(label):  # among levels, "max" can be one like any other
        is_run = cells.keys() >= set(used) and (is_level or (is_numbered and name not in numeric))
        return not is_run or ("total" in key(label) and not is_numbered)
    if _NUMBER.match(cells.get(used[0], "")) or (is_numbered and len(cells) > 1):
        return False
    return bool(_SENTENCE.match(label)) or (len(cells) == 1 and not is_level and name != used[0])


def _candidates(
    table: pd.DataFrame, values: pd.DataFrame, numeric: pd.Index
) -> Iterator[tuple[np.ndarray, bool]]:
    """Sets of rows that are all summaries or all runs, and whether a label or a gap marks them."""
    may_mark = [table.columns[0], *values.columns[1:]]
    for name, column in table.items():
        if name in may_mark:
            yield values[name].isna().to_numpy() if name in numeric else is_empty_cell(column), True
        ends_in_label = column.dtype.kind == "O" and not _NUMBER.match(text(column.iloc[-1]))
        if not ends_in_label or name == values.columns[0]:
            continue
        labels, _ = distinct_cells(column)
        if name in may_mark:
            yield np.bincount(labels)[labels] == 1, True
        like_the_last = labels == labels[-1]
        are_adjacent = (like_the_last[1:] & like_the_last[:-1]).any()
        if not are_adjacent:
            yield like_the_last, False
    # Without a label, the last row must exceed all others, or it may be the centre of a design.
    numbers = values[numeric]
    exceeds = numbers.iloc[-1] > numbers.iloc[:-1].max()
    if len(exceeds) > 1 and exceeds.all():
        yield np.arange(len(table)) == len(table) - 1, False


def _all_sum_up(
    table: pd.DataFrame, values: pd.DataFrame, rows: np.ndarray, aside: np.ndarray, is_marked: bool
) -> bool:
    """Whether each row sums up all the runs above it, or those since the previous summary."""
    is_run = ~aside
    is_run[rows] = False
    for row in rows:
        start = np.flatnonzero(np.r_[True, ~is_run[:row]])[-1]
        blocks = (values[first:row][is_run[first:row]] for first in (start, 0))
        if not any(_sums_up(table.iloc[row], values.iloc[row], b, is_marked) for b in blocks):
            return False
    return True


def _sums_up(cells: pd.Series, values: pd.Series, block: pd.DataFrame, is_marked: bool) -> bool:
    """Whether each of a row's numbers is the sum or the mean of its column."""
    y = block.iloc[:, 0]
    if np.isnan(values.iloc[0]) or y.count() < 2 or not (is_marked or (y.count() > 2 and y.std())):
        return False
    for name, value in values.dropna().items():
        decimals = re.search(r"[.,](\d+)", text(cells[name]))
        slack = _HALF_DIGIT / 10 ** len(decimals[1] if decimals else "")
        if name == y.name:
            slack = min(slack, (_CLOSE if is_marked else _VERY_CLOSE) * y.std())
        statistics = np.array([block[name].sum(), block[name].mean()])
        if not np.isclose(statistics, value, _ROUNDING, slack).any():
            return False
    return True
