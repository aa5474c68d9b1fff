"""Wide tables, with a column for each replication."""

import numpy as np
import pandas as pd

from metalib.errors import DataError, no_such
from metalib.toolkit.reading.columns import magnitudes
from metalib.toolkit.reading.header import REPLICATION
from metalib.toolkit.reading.layouts.base import (
    Request,
    holds,
    layout,
    present,
    replication_columns,
    text_columns,
)
from metalib.toolkit.reading.names import key
from metalib.toolkit.reading.source import ORIGIN, Source, named
from metalib.toolkit.reading.summaries import without_summaries


@layout(order=80)
def from_side_by_side(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """Replications in columns such as `rep1` or `Rep 2`, perhaps with a row for each statistic."""
    responses = request.responses
    given = present(table, source, request.inputs)
    if source.find(table, responses[0]) or not replication_columns(table, given, responses[0]):
        return table
    stacked, *others = (_stacked(table, source, given, name) for name in responses)
    for name, other in zip(responses[1:], others, strict=True):
        alike = stacked[given].to_numpy().tolist() == other[given].to_numpy().tolist()
        same_cells = other.index.equals(stacked.index) and other[ORIGIN].equals(stacked[ORIGIN])
        if same_cells or not alike:
            raise DataError(
                f"{source.name} has no replications of {name!r} to match those of {responses[0]!r}"
            )
        stacked.insert(0, name, other[name].to_numpy())
    return stacked


def _stacked(table: pd.DataFrame, source: Source, inputs: list[str], response: str) -> pd.DataFrame:
    columns = replication_columns(table, inputs, response)
    if not columns:
        raise DataError(f"{source.name} has {no_such('column', response, named(table))}")
    texts = [name for name in text_columns(table) if name not in columns + inputs]
    matches = (holds(table[name], response) for name in texts)
    rows = next((each for each in matches if each.any()), None)
    if rows is not None:
        table = table[rows]
    else:
        table = without_summaries(table, source, inputs, columns[0])
        repeated = table.duplicated(inputs).any() if inputs else len(table) > 1
        if repeated and not key(columns[0]).startswith(key(response)):
            _refuse_other_statistics(table, source, texts, response)
    others = [
        name for name in table if name not in columns and not REPLICATION.fullmatch(key(name))
    ]
    stacked = table[others].iloc[np.repeat(np.arange(len(table)), len(columns))]
    return stacked.assign(
        **{
            "replication": np.tile(np.arange(len(columns)), len(table)),
            ORIGIN: np.tile(columns, len(table)),
            response: table[columns].to_numpy(object).ravel(),
        }
    )


def _refuse_other_statistics(
    table: pd.DataFrame, source: Source, texts: list[str], response: str
) -> None:
    """A column of labels then tells a point's rows apart, and none is the response's."""
    for name in texts:
        values, _ = magnitudes(table, name, source)
        if table[name].nunique() > 1 and np.isnan(values).all():
            raise DataError(f"{source.name} has {no_such('row', response, table[name])}")
