"""Whatever was given, as a DataFrame of cells for each file."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from metalib.errors import DataError, no_such, option
from metalib.toolkit.reading.cells import decimal_marks, text
from metalib.toolkit.reading.delimited import EXACT, as_utf8, from_text
from metalib.toolkit.reading.header import (
    HEAD,
    Rows,
    count_found,
    fractional,
    header_of,
    is_run_row,
    is_wrapped,
)
from metalib.toolkit.reading.non_runs import without_remarks
from metalib.toolkit.reading.source import (
    MOST_BYTES,
    MOST_CELLS,
    MOST_ROWS,
    Source,
    Table,
    check_size,
    distinct,
)

# The bytes by which each kind of file is known.
_PARQUET = b"PAR1"
_PACKINGS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_TAR, _TAR_AT = b"ustar", 257
_WORKBOOK_STARTS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

_CATEGORY = re.compile(r'"([^"]+)": "category"')  # in the EMA workbench's metadata.json
_DAMAGE = OSError, EOFError, zlib.error  # what unpacking a damaged file raises
_MOST_WORKBOOK_BYTES = 1_000_000_000  # once unpacked
_MOST_SHEET_CELLS = 30_000_000  # each is a Python object here
_PIECE = 1 << 24  # bytes of a sheet that are searched at a time ...
_OVERLAP = 200  # ... with so many of the piece before, for a cell that is cut in two
_LETTERS = 26

_Files = dict[Path, list[bytes]]  # each content is in a list that is emptied, not to be held twice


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
        matches = [] if os.path.exists(path) else glob.glob(str(path))
        files += sorted(map(Path, matches)) or [path]
    if not files:
        raise DataError("no file was given")
    if len(set(map(Path.resolve, files))) < len(files):
        raise DataError("a file was given twice")
    return files


def open_file(path: Path, template: Source) -> Iterator[Table]:
    """A file's table, or those in an archive, without empty rows and comments.

    Each has a copy of `template` as its source.
    """
    files = _unpacked(path)
    names = {each.name for each in files}
    if "experiments.csv" in names and names & {"metadata.json", "outcomes metadata.csv"}:
        source = template.for_file(path)
        yield Table(open_frame(_from_workbench(files, source), source), source)
        return
    for path, contents in files.items():
        source = template.for_file(path)
        with source.diagnosing(source.sought):
            yield Table(_cells(contents, source), source)


def _cells(contents: list[bytes], source: Source) -> pd.DataFrame:
    if contents[0].startswith(_PARQUET) and b"\0" in contents[0][:HEAD]:
        return open_frame(_from_parquet(contents.pop(), source), source, first_row=1)
    if contents[0].startswith(_WORKBOOK_STARTS):
        table = _from_workbook(contents.pop(), source)
        header = [name.partition("(column")[0].strip() for name in table]
        return table if is_run_row(table.columns) else without_remarks(table, header, source)
    contents[0], source.guessed_encoding = as_utf8(
        source.name, contents[0], source.sought, source.options.encoding
    )
    return from_text(contents, source, source.options.separator)


def open_frame(given: Any, source: Source, first_row: int = 0) -> pd.DataFrame:
    """A table with plain columns, among them any named index. Rows are known by position."""
    try:
        if isinstance(given, pd.DataFrame | Mapping | list):
            table = pd.DataFrame(given)
        else:
            table = (given.collect() if hasattr(given, "collect") else given).to_pandas()
    except (ValueError, TypeError, AttributeError) as error:
        raise DataError(f"the runs do not form a table: {error}") from error
    levels = [name for name in table.index.names if name is not None and name not in table]
    if levels:
        table = table.reset_index(levels)
    elif table.index.dtype == object and table.index.nlevels == 1:
        table = table.reset_index(names="")  # its labels may mark a row of totals
    names = [" ".join(map(text, n)).strip() if isinstance(n, tuple) else text(n) for n in table]
    table = table.set_axis(distinct(names), axis=1).set_axis(pd.RangeIndex(len(table)) + first_row)
    if table.empty:
        raise DataError(f"{source.name} has no runs")
    source.fractional = {name for name, dtype in table.dtypes.items() if dtype.kind == "f"}
    source.is_typed = any(dtype.kind in "iuf" for dtype in table.dtypes)
    source.marks = decimal_marks(table.head(HEAD).to_numpy(object).ravel())
    categories = table.select_dtypes("category")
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


def _content_of(path: Path) -> bytes:
    """A file's or a pipe's bytes, unpacked if they are compressed."""
    try:
        check_size(path, "bytes", path.stat().st_size, MOST_BYTES)
        with path.open("rb") as file:
            content = file.read() if path.is_file() else _at_most(file, path, "bytes")
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from error
    for start, opened in _PACKINGS.items():
        if not content.startswith(start):
            continue
        try:
            return _at_most(opened(io.BytesIO(content)), path, "bytes once unpacked")
        except (lzma.LZMAError, *_DAMAGE) as error:
            raise DataError(f"{path} is compressed, and damaged or cut short: {error}") from error
    return content


def _at_most(file: IO[bytes], path: Path, what: str) -> bytes:
    whole = io.BytesIO()
    while piece := file.read(io.DEFAULT_BUFFER_SIZE << 10):
        whole.write(piece)
        if whole.tell() > MOST_BYTES:
            raise DataError(f"{path} has too many {what}; the limit is {MOST_BYTES:,}")
    return whole.getvalue()


def _unpacked(path: Path) -> _Files:
    """The file, or those in a tar archive by name, without hidden ones such as macOS adds.

    Nothing is written to disk.
    """
    content = _content_of(path)
    if not (content.startswith(_TAR, _TAR_AT) and b"\0" in content[:_TAR_AT]):
        return {path: [content]}
    files = {}
    try:
        with tarfile.open(fileobj=io.BytesIO(content)) as archive:
            check_size(path, "bytes once unpacked", sum(each.size for each in archive), MOST_BYTES)
            for each in archive:
                if each.isfile() and not Path(each.name).name.startswith("."):
                    files[path / each.name] = [archive.extractfile(each).read()]  # type: ignore[union-attr]
    except tarfile.TarError as error:
        raise DataError(f"{path} is a damaged archive: {error}") from error
    if not files:
        raise DataError(f"{path} is an empty archive")
    return dict(sorted(files.items()))


def _from_workbench(files: _Files, source: Source) -> pd.DataFrame:
    """The EMA workbench's archive: experiments.csv, and a file without a header for each outcome.

    An outcome with several values an experiment gives that experiment several rows.
    """
    by_stem = {path.stem: content for path, (content,) in files.items()}
    source.categorical |= set(_CATEGORY.findall(by_stem.get("metadata", b"").decode("latin-1")))
    check_size(source.name, "cells", sum(each.count(b",") for each in by_stem.values()), MOST_CELLS)
    table = _workbench_csv(by_stem["experiments"], source, header=0)
    outcomes = {}
    for name in source.sought:
        if source.find(table, name):
            continue
        if name not in by_stem:
            raise DataError(f"{source.name} has {no_such('column', name, [*table, *by_stem])}")
        if by_stem[name].startswith(np.lib.format.MAGIC_PREFIX):
            raise DataError(
                f"{source.name}: {name!r} has more than two dimensions. Load it with the "
                "workbench, reduce it to one value a run, and read that DataFrame"
            )
        values = _workbench_csv(by_stem[name], source, header=None).to_numpy()
        outcomes[name] = values[1:] if len(values) > len(table) else values  # a series has a header
    width = max((values.shape[1] for values in outcomes.values()), default=1)
    if any(values.shape != (len(table), width) for values in outcomes.values()):
        raise DataError(
            f"{source.name}: {list(outcomes)} have unequal numbers of values; read each alone"
        )
    run, item = np.divmod(np.arange(len(table) * width), width)
    rows = table.iloc[run].assign(**{"run number": run, "item": item} if width > 1 else {})
    return rows.assign(**{name: values.ravel() for name, values in outcomes.items()})


def _workbench_csv(content: bytes, source: Source, header: int | None) -> pd.DataFrame:
    check_size(source.name, "rows", content.count(b"\n"), MOST_ROWS)
    try:
        return pd.read_csv(
            io.BytesIO(content), header=header, keep_default_na=False, na_values="", **EXACT
        )
    except ValueError as error:
        raise DataError(f"{source.name} holds a file that is no table: {error}") from error


def _from_workbook(content: bytes, source: Source) -> pd.DataFrame:
    rows = _sheet(content, source)
    if is_wrapped(rows[:HEAD]):
        lines = "\n".join(text(row[0]) for row in rows).encode()
        return from_text([lines], source, source.options.separator)
    top, names = header_of(rows[:HEAD], source)
    source.fractional = fractional(rows[top + 1 : HEAD], names)
    numbers = pd.RangeIndex(top + 2, len(rows) + 1)
    return pd.DataFrame(rows[top + 1 :], numbers, distinct(names), object)


def _sheet(content: bytes, source: Source) -> Rows:
    """The rows of the sheet that holds the runs. Its name is added to the source's."""
    from python_calamine import CalamineError, CalamineWorkbook

    path, sheet = source.name, source.options.sheet
    try:
        if content.startswith(b"PK"):
            _check_unpacked(path, zipfile.ZipFile(io.BytesIO(content)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        if sheet is not None and sheet not in book.sheet_names:
            raise DataError(f"{path} has {no_such('sheet', sheet, book.sheet_names)}")
        names = book.sheet_names if sheet is None else [sheet]
        sheets = {n: _unmerged(book.get_sheet_by_name(n)) for n in names}
    except (CalamineError, zipfile.BadZipFile, RuntimeError, *_DAMAGE) as error:
        raise DataError(f"{path} is damaged, locked or not a workbook: {error}") from error
    merit = {
        name: (count_found(rows, source.sought), len(rows) > 1) for name, rows in sheets.items()
    }
    best = [name for name in sheets if merit[name] == max(merit.values())]
    if len(best) != 1:
        raise DataError(
            f"{path}: the runs could be on any of the sheets {best}; choose one by "
            f"{option('sheet')}"
        )
    source.name += f", sheet {best[0]!r}"
    return sheets[best[0]]


def _unmerged(sheet: Any) -> Rows:
    """A sheet's rows. A cell that is merged down a column counts in each of its rows."""
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or []:
        for row in rows[top + 1 : bottom + 1] if rows and left == right < len(rows[0]) else []:
            row[left] = rows[top][left]
    return rows


def _check_unpacked(path: str, archive: zipfile.ZipFile) -> None:
    """Refuse a workbook that would fill the memory, by its size or by one far-flung cell."""
    parts = archive.infolist()
    check_size(path, "bytes once unpacked", sum(p.file_size for p in parts), _MOST_WORKBOOK_BYTES)
    if not any(part.filename.endswith("workbook.xml") for part in parts):
        raise DataError(f"{path} is an archive, but no xlsx workbook; save it as xlsx or CSV")
    for part in parts:
        with archive.open(part) as file:
            check_size(path, "cells in its used range", _used_cells(file), _MOST_SHEET_CELLS)


def _used_cells(sheet: IO[bytes]) -> int:
    """The last row times the last column, by the cells' addresses. It counts A to Z at least."""
    rows, columns = 1, _LETTERS
    tail = b""
    while piece := sheet.read(_PIECE):
        content = tail + piece
        for letters in set(re.findall(rb' r="([A-Z]{2,3})\d+"[^>/]*>', content)):
            digits = [letter - ord("A") + 1 for letter in letters]
            columns = max(columns, int(np.polyval(digits, _LETTERS)))
        if last := re.match(rb'(?s).* r="[A-Z]+(\d{1,12})"[^>/]*>', content):
            rows = max(rows, int(last[1]))
        tail = piece[-_OVERLAP:]
    return rows * columns
