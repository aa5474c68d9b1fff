"""One run that is spread over several rows, as SUMO's converter writes its statistics."""

import pandas as pd

from metalib.toolkit.reading.layouts.base import Request, layout
from metalib.toolkit.reading.source import Source


@layout(order=65)
def from_staggered(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """Each column has a value in one row at most."""
    if not 1 < len(table) <= table.shape[1] or table.count().max() > 1:
        return table
    source.notes.append(f"{source.name}: no column has two values, so all the rows are one run")
    return table.bfill().head(1)
