"""What the columns that were not asked for suggest."""

import re

import numpy as np
import pandas as pd

from metalib.core import group_numbers
from metalib.toolkit.reading.cells import codes_of, distinct_cells
from metalib.toolkit.reading.columns import Table
from metalib.toolkit.reading.names import RUN_COLUMN, key
from metalib.toolkit.reading.rows import MOST_LEVELS, recurs_evenly
from metalib.toolkit.reading.source import named

MEAN = r"(?<![a-z])(mean|average|avg)(?![a-z])"
STD = r"(?<![a-z])(standard[ _]deviation|std[ _.]?dev|stdev|std|sd)(?![a-z])"
COUNT = re.compile(r"n|count|(n|num|number of)?[ _]?(runs|reps|replications)")


def columns_of_means(
    tables: list[Table], inputs: list[str], response: str, alerts: list[str]
) -> tuple[str | None, str | None]:
    """The columns with the response's count and standard deviation, if there plainly are."""
    header = [n for n in named(tables[0].cells) if key(n) not in map(key, [*inputs, response])]

    def stem(name: str, word: str) -> str:
        return re.sub(r"[\W_]", "", re.sub(word, "", key(name)))

    deviations = [name for name in header if re.search(STD, key(name))]
    own = [name for name in deviations if stem(name, STD) == stem(response, MEAN)]
    deviations = own or [name for name in deviations if not stem(name, STD)]
    counts = [name for name in header if COUNT.fullmatch(key(name))]
    says_mean = re.search(MEAN, key(response)) and not deviations
    if len(counts) == 1 and (len(deviations) == 1 or says_mean):
        std = deviations[0] if deviations else None
        alerts.append(
            f"the rows are read as means of {counts[0]!r} runs"
            + (f" with standard deviation {std!r}" if std else "")
        )
        return counts[0], std
    if deviations:
        alerts.append(
            f"{deviations[0]!r} looks like a standard deviation; to use it, give std= and count="
        )
    return None, None


def _shared(tables: list[Table]) -> list[str]:
    return [name for name in named(tables[0].cells) if all(name in each.cells for each in tables)]


def _codes(tables: list[Table], name: str) -> np.ndarray:
    """`name` is exact. A search for it in each column of a wide table would take minutes."""
    return codes_of(pd.concat([table.cells[name] for table in tables]))


def replications(tables: list[Table], runs: int) -> np.ndarray | None:
    """Each row's number in the file's own column, if one repeats from point to point."""
    names = [name for name in _shared(tables) if RUN_COLUMN.fullmatch(key(name))]
    numbered = (_codes(tables, name) for name in names)
    return next((codes for codes in numbered if 0 < codes.max() < runs / 2), None)


def unnamed_inputs(points: pd.DataFrame, tables: list[Table], used: list[str]) -> list[str]:
    """Warnings of other columns that were swept: their values recur evenly at every point."""
    first, alerts = tables[0], []
    taken = {first.source.find(first.cells, name) for name in used}
    point = None
    for name in _shared(tables):
        declared = name in first.source.parameters or name.endswith("_ExperimentControl")
        if name in taken or RUN_COLUMN.fullmatch(key(name)) or name.startswith("metalib "):
            continue
        _, values = distinct_cells(first.cells[name].head(10 * MOST_LEVELS))
        few = len(values) <= min(MOST_LEVELS, len(points) - 1)
        if not declared and (not few or key(name) in ("[step]", "id", "index", "item")):
            continue
        point = group_numbers(points) if point is None else point
        codes = _codes(tables, name)
        varies = len(pd.unique(point * (codes.max() + 1) + codes)) > point.max() + 1
        if varies and (declared or (point.any() and recurs_evenly(pd.Series(codes), point))):
            alerts.append(
                f"column {name!r} looks like a swept input ({codes.max() + 1} values) but is not "
                "among the inputs; its effect will count as noise. If it tells the rows of one run "
                "apart, choose one by rows=, or combine them by per_run="
            )
    return alerts
