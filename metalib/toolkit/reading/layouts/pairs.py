"""Inputs that are packed into one column."""

import re

import pandas as pd

from metalib.toolkit.reading.cells import distinct_cells, text
from metalib.toolkit.reading.layouts.base import Request, layout, text_columns
from metalib.toolkit.reading.names import key
from metalib.toolkit.reading.source import Source

_PAIR = re.compile(r"([^\s=,;]+)\s*=\s*(.*?)\s*(?=[,;]?\s*(?<=[\s,;])[^\s=,;]+\s*=|$)")
_LONGEST_PAIRS = 10_000  # characters


@layout(order=50)
def from_pairs(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """Inputs that are packed into one column as `a=1, b=2`, as OMNeT++ writes them."""
    inputs = request.inputs
    if table.empty or all(source.find(table, name) for name in inputs):
        return table
    asked = {key(name).lstrip("$"): name for name in inputs}
    for column in text_columns(table):
        first = text(table[column].iloc[0])
        names = [name for name, _ in _PAIR.findall(first)] if len(first) < _LONGEST_PAIRS else []
        if not asked.keys() & {key(name).lstrip("$") for name in names}:
            continue
        codes, cells = distinct_cells(table[column])
        pairs = pd.DataFrame([dict(_PAIR.findall(text(cell))) for cell in cells], dtype=object)
        table = table.drop(columns=column)
        for name in names:
            shown = asked.get(key(name).lstrip("$"), name)
            if source.find(table, shown) is None:
                table[shown] = pairs[name].to_numpy()[codes]
                source.parameters.add(shown)
    return table
