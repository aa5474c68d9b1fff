"""The EMA workbench's archive: experiments.csv, and a file without a header for each outcome."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from metalib.errors import DataError, no_such
from metalib.toolkit.reading.parsers import EXACT
from metalib.toolkit.reading.source import MOST_CELLS, MOST_ROWS, Source, check_size

_CATEGORY = re.compile(r'"([^"]+)": "category"')  # in metadata.json


def is_workbench(files: dict[Path, list[bytes]]) -> bool:
    names = {path.name for path in files}
    return "experiments.csv" in names and bool(names & {"metadata.json", "outcomes metadata.csv"})


def table_of(files: dict[Path, list[bytes]], wanted: list[str], source: Source) -> pd.DataFrame:
    """An outcome with several values an experiment gives that experiment several rows."""
    by_stem = {path.stem: content for path, (content,) in files.items()}
    source.categorical |= set(_CATEGORY.findall(by_stem.get("metadata", b"").decode("latin-1")))
    check_size(source.name, "cells", sum(each.count(b",") for each in by_stem.values()), MOST_CELLS)
    table = _parsed(by_stem["experiments"], source, header=0)
    outcomes = {}
    for name in (name for name in wanted if not source.find(table, name)):
        if name not in by_stem:
            raise DataError(f"{source.name} has {no_such('column', name, [*table, *by_stem])}")
        if by_stem[name].startswith(np.lib.format.MAGIC_PREFIX):
            raise DataError(
                f"{source.name}: {name!r} has more than two dimensions. Load it with the "
                "workbench, reduce it to one value a run, and read that DataFrame"
            )
        values = _parsed(by_stem[name], source, header=None).to_numpy()
        outcomes[name] = values[1:] if len(values) > len(table) else values  # a series has a header
    width = max((values.shape[1] for values in outcomes.values()), default=1)
    if any(values.shape != (len(table), width) for values in outcomes.values()):
        raise DataError(
            f"{source.name}: {list(outcomes)} have unequal numbers of values; read each alone"
        )
    run, item = np.divmod(np.arange(len(table) * width), width)
    rows = table.iloc[run].assign(**{"run number": run, "item": item} if width > 1 else {})
    return rows.assign(**{name: values.ravel() for name, values in outcomes.items()})


def _parsed(content: bytes, source: Source, header: int | None) -> pd.DataFrame:
    check_size(source.name, "rows", content.count(b"\n"), MOST_ROWS)
    try:
        return pd.read_csv(
            io.BytesIO(content), header=header, keep_default_na=False, na_values="", **EXACT
        )
    except ValueError as error:
        raise DataError(f"{source.name} holds a file that is no table: {error}") from error
