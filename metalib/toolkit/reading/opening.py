"""Whatever was given, as a DataFrame of cells for each file."""

import glob
import io
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from metalib.errors import DataError
from metalib.toolkit.reading import archive, delimited, workbench, workbook
from metalib.toolkit.reading.cells import decimal_marks, text
from metalib.toolkit.reading.charsets import as_utf8
from metalib.toolkit.reading.columns import Table
from metalib.toolkit.reading.header import HEAD, is_run_row
from metalib.toolkit.reading.source import (
    MOST_BYTES,
    MOST_CELLS,
    MOST_ROWS,
    Source,
    check_size,
    content_of,
    distinct,
)
from metalib.toolkit.reading.tidying import without_remarks

_PARQUET = b"PAR1"


@dataclass(frozen=True)
class ReadOptions:
    """What the user says of a file, in place of what would be detected."""

    sheet: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None


def is_table(given: Any) -> bool:
    """Whether this is a frame of pandas or polars, a mapping of columns, or a list of rows."""
    records = isinstance(given, list) and bool(given) and isinstance(given[0], Mapping)
    return (
        records
        or isinstance(given, pd.DataFrame | Mapping)
        or type(given).__module__.startswith(("polars", "pyarrow"))
    )


def files_of(paths: Any) -> list[Path]:
    single = isinstance(paths, str | os.PathLike)
    if hasattr(paths, "read") or not (single or hasattr(paths, "__iter__")):
        raise DataError(f"read takes paths or a DataFrame, not a {type(paths).__name__}")
    files: list[Path] = []
    for path in [paths] if single else paths:
        if not isinstance(path, str | os.PathLike):
            raise DataError(
                f"read takes several paths, or one DataFrame; not {type(path).__name__}s"
            )
        path = Path(path).expanduser()
        files += (
            [path] if os.path.exists(path) else sorted(map(Path, glob.glob(str(path)))) or [path]
        )
    if not files or len({file.resolve() for file in files}) < len(files):
        raise DataError("no file was given" if not files else "a file was given twice")
    return files


def open_file(
    path: Path, wanted: list[str], template: Source, options: ReadOptions, as_text: bool = False
) -> Iterator[Table]:
    """A file's table, or those in an archive, without empty rows and comments.

    Each has a copy of `template` as its source. `as_text` leaves the cells as they are written.
    """
    files = {path: [content_of(path)]}  # in lists that are emptied, so that none is held twice
    if archive.is_tar(files[path][0]):
        files = archive.members(path, files[path].pop())
    if workbench.is_workbench(files):
        source = template.for_file(path)
        yield Table(open_frame(workbench.table_of(files, wanted, source), source), source)
        return
    for path, contents in files.items():
        source = template.for_file(path)
        with source.diagnosing(wanted):
            yield Table(_cells(path, contents, wanted, source, options, as_text), source)


def _cells(
    path: Path,
    contents: list[bytes],
    wanted: list[str],
    source: Source,
    options: ReadOptions,
    as_text: bool,
) -> pd.DataFrame:
    if contents[0].startswith(_PARQUET) and b"\0" in contents[0][:HEAD]:
        return open_frame(_from_parquet(contents.pop(), source), source, first_row=1)
    if contents[0].startswith(workbook.STARTS):
        table = workbook.parse(
            path, contents.pop(), wanted, source, options.sheet, options.separator
        )
        header = [name.partition("(column")[0].strip() for name in table]
        return table if is_run_row(table.columns) else without_remarks(table, header, source)
    contents[0], source.guessed_encoding = as_utf8(
        source.name, contents[0], wanted, options.encoding
    )
    return delimited.parse(contents, wanted, source, options.separator, as_text)


def open_frame(given: Any, source: Source, first_row: int = 0) -> pd.DataFrame:
    """A table with plain columns, among them any named index. Rows are known by position."""
    given = (
        given.collect()
        if hasattr(given, "collect") and not isinstance(given, pd.DataFrame)
        else given
    )
    try:
        table = (
            given.to_pandas()
            if not isinstance(given, pd.DataFrame | Mapping | list)
            else pd.DataFrame(given)
        )
    except (ValueError, TypeError, AttributeError) as error:
        raise DataError(f"the runs do not form a table: {error}") from error
    levels = [name for name in table.index.names if name is not None and name not in table]
    table = table.reset_index(levels) if levels else table
    if table.index.dtype == object and table.index.nlevels == 1 and not levels:
        table = table.reset_index(names="")  # its labels may mark a row of totals
    names = [" ".join(map(text, n)).strip() if isinstance(n, tuple) else text(n) for n in table]
    table = table.set_axis(distinct(names), axis=1).set_axis(pd.RangeIndex(len(table)) + first_row)
    if table.empty:
        raise DataError(f"{source.name} has no runs")
    source.fractional = {name for name, dtype in table.dtypes.items() if dtype.kind == "f"}
    source.is_typed = any(dtype.kind in "iuf" for dtype in table.dtypes)
    source.marks = decimal_marks(table.head(HEAD).to_numpy(object).ravel())
    categories = table.select_dtypes("category").columns
    source.categorical |= set(categories)
    return without_remarks(table.astype(dict.fromkeys(categories, object)), names, source)


def _from_parquet(content: bytes, source: Source) -> pd.DataFrame:
    import pyarrow
    from pyarrow import parquet

    try:
        facts = parquet.read_metadata(io.BytesIO(content))
        groups = [facts.row_group(i) for i in range(facts.num_row_groups)]
        columns = [group.column(i) for group in groups for i in range(group.num_columns)]
        check_size(source.name, "rows", facts.num_rows, MOST_ROWS)
        check_size(source.name, "cells", sum(each.num_values for each in columns), MOST_CELLS)
        check_size(
            source.name, "bytes once unpacked", sum(g.total_byte_size for g in groups), MOST_BYTES
        )
        # As dictionaries, a long text that many rows share is held once.
        texts = {each.path_in_schema for each in columns if each.physical_type == "BYTE_ARRAY"}
        file = parquet.ParquetFile(io.BytesIO(content), read_dictionary=list(texts))
        table = file.read(use_threads=False).to_pandas(use_threads=False)
        stored = (file.schema_arrow.pandas_metadata or {}).get("columns", [])
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(f"{source.name} is damaged or is not a Parquet file: {error}") from error
    source.categorical |= {each["name"] for each in stored if each["pandas_type"] == "categorical"}
    return table.astype(dict.fromkeys(table.select_dtypes("category"), object))
