"""The lists output of NetLogo's BehaviorSpace."""

import re

import numpy as np
import pandas as pd

from metalib.errors import DataError
from metalib.toolkit.reading.cells import is_empty_cell, text
from metalib.toolkit.reading.layouts.base import Request, layout
from metalib.toolkit.reading.names import key
from metalib.toolkit.reading.source import Source

_ITEM = re.compile(r"\[\d+\]")


@layout(order=30)
def from_lists(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """The lists output has a row for each reporter, and a column for each item of its list.

    It becomes a long table, in which `waits[0]` is one item and `waits` is all of them.
    """
    responses = request.responses
    items = [name for name in table if _ITEM.fullmatch(name)]
    columns = {key(name): name for name in table}
    if not items or not {"[reporter]", "[run number]"} <= columns.keys():
        return table
    reporters = table[columns["[reporter]"]].map(text)
    rest = table.drop(columns=[*items, columns["[reporter]"]])
    parts = []
    for name in responses:
        reporter, item = _reporter_and_item(name)
        if not reporter and reporters.nunique() > 1:
            choices = " or ".join(repr(each + item) for each in reporters.unique())
            raise DataError(
                f"{source.name} has lists of several reporters; name one, as the response {choices}"
            )
        rows = (reporters.map(key) == key(reporter)).to_numpy() | (not reporter)
        for each in (each for each in items if item in ("", each)):
            chosen = rows & (bool(item) | ~is_empty_cell(table[each]))
            parts.append(rest[chosen].assign(metric=name, value=table[each][chosen]))
    if not sum(map(len, parts)):
        raise DataError(
            f"{source.name} has no list {responses[0]!r}; there are {list(reporters.unique())}"
        )
    long = pd.concat([*parts, rest.assign(metric="", value="")])  # a run without the list shows too
    return long.iloc[np.argsort(long.index, kind="stable")]


def _reporter_and_item(name: str) -> tuple[str, str]:
    """Such as "waits" and "[0]". Either may be empty."""
    item = re.search(rf" ?({_ITEM.pattern})\Z", name)
    return (name[: item.start()], item[1]) if item else (name, "")
