"""Reports with a row for each object, of which the user chooses some by `rows=`."""

import numpy as np
import pandas as pd

from metalib.errors import DataError, no_such
from metalib.toolkit.reading.cells import text
from metalib.toolkit.reading.columns import magnitudes
from metalib.toolkit.reading.layouts.base import Request, holds, layout
from metalib.toolkit.reading.source import Source


@layout(order=55)
def chosen_rows(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    for name, values in request.rows.items():
        column = table[source.need(table, name)]
        numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce")
        is_chosen = np.any([holds(column, text(value)) for value in values], axis=0)
        if numbers.notna().any():
            is_chosen |= np.isin(magnitudes(table, column.name, source)[0], numbers)
        if not is_chosen.any():
            first = next(iter(values), "")
            raise DataError(f"{source.name} has {no_such(name, first, column.dropna().unique())}")
        table = table[is_chosen]
        source.notes.append(f"only the rows with {name} among {values} are read")
    return table
