"""Long tables, with a row for each metric of each run."""

import re

import numpy as np
import pandas as pd

from metalib.core import group_numbers
from metalib.errors import DataError, no_such
from metalib.toolkit.reading.cells import distinct_cells, text
from metalib.toolkit.reading.columns import magnitudes
from metalib.toolkit.reading.layouts.base import (
    MOST_NAMED,
    Request,
    holds,
    layout,
    present,
    replication_columns,
    text_columns,
)
from metalib.toolkit.reading.names import is_bookkeeping, key
from metalib.toolkit.reading.source import Source, named

_VALUE = re.compile(r"val(ue|or|eur|ore)?s?|wert|result|obs(ervation)?|amount")
_METRIC = re.compile(
    r"(metric|variable|statistic|stat|measure|kpi|indicator|output|quantity|key)([ _]?name)?|name"
)


@layout(order=60)
def from_long(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """A row for each metric of each run, with its name in one column and its value in another."""
    inputs, responses = request.inputs, request.responses
    given = present(table, source, inputs)
    others = [name for name in named(table) if name not in given]
    values = [name for name in others if _VALUE.fullmatch(key(name))]
    texts = [name for name in text_columns(table) if name not in given and name not in values]
    metrics = [name for name in texts if _METRIC.fullmatch(key(name))]
    if column := source.find(table, responses[0]):
        if column in values:
            _refuse_mixed_metrics(table, source, column, metrics)
        return table
    naming = [name for name in texts if holds(table[name], responses[0]).any()]
    if naming and not values:
        values = _of_numbers(table, source, [name for name in others if name not in naming])
    if len(values) != 1 or replication_columns(table, given, responses[0]):
        return table
    if naming:
        missing = [name for name in [*responses, *inputs] if source.find(table, name) is None]
        return _widened(table, naming[0], values[0], missing, given + list(source.parameters))
    if metrics:
        labels = [*table[metrics[0]].dropna().unique(), *others]
        raise DataError(f"{source.name} has {no_such('column or metric', responses[0], labels)}")
    return table


def _of_numbers(table: pd.DataFrame, source: Source, names: list[str]) -> list[str]:
    """Those of these columns that may hold results."""
    plain = [name for name in names if not is_bookkeeping(name)]
    return [name for name in plain if np.isfinite(magnitudes(table, name, source)[0]).any()]


def _refuse_mixed_metrics(
    table: pd.DataFrame, source: Source, values: str, metrics: list[str]
) -> None:
    for name in metrics:
        labels = table[name].dropna().unique()
        recurring = 1 < len(labels) <= len(table) / 2
        if recurring and not re.search(r"\d$", text(labels[0])):  # run1, run2 are no metrics
            raise DataError(
                f"{source.name}: {values!r} holds several metrics; as the response, name one "
                f"of those in column {name!r}: {list(labels[:MOST_NAMED])}"
            )


def _widened(
    table: pd.DataFrame, metric: str, value: str, names: list[str], inputs: list[str]
) -> pd.DataFrame:
    """A column for each of these metrics. A run that lacks one gets a row with a gap."""
    rest = table.drop(columns=[metric, value])
    keys = [name for name in rest if name in inputs or is_bookkeeping(name)]
    rows = {name: holds(table[metric], name) for name in names}
    run = group_numbers(rest[keys])
    which_metric, _ = distinct_cells(table[metric])
    repeat = pd.Series(run).groupby([run, which_metric]).cumcount().to_numpy()
    places = pd.MultiIndex.from_arrays([run, repeat])
    asked = np.any(list(rows.values()), axis=0)
    # A run without any of these metrics is shown by its first row.
    is_numbered = len(keys) > len(set(inputs))
    lacking = ~np.isin(run, run[asked]) & (repeat == 0) & is_numbered
    shown = np.flatnonzero(asked | lacking)
    shown = shown[~places[shown].duplicated()]
    wide = rest.iloc[shown].copy()
    for name, chosen in rows.items():
        if chosen.any():
            cells = pd.Series(table[value].to_numpy(object)[chosen], places[chosen], object)
            wide[name] = cells.reindex(places[shown]).to_numpy()
    return wide
