"""The lines below a header as DataFrames: by pyarrow if they are regular, or else by pandas."""

import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

from metalib.errors import DataError
from metalib.toolkit.reading.source import Source, distinct

SPARE = 3  # columns beyond the header, in which a row's surplus cells show
_CHUNK = 2_000_000  # cells that pandas parses at a time
EXACT = {"float_precision": "round_trip"} if re.match(r"2\.|3\.0", pd.__version__) else {}
_MOST_AT_ONCE = 100_000_000  # bytes for pyarrow, which holds the whole table twice


def chunks(
    body: io.BytesIO, names: list[str], source: Source, as_text: bool
) -> Iterator[pd.DataFrame]:
    """The cells are all left as text if the decimal mark is in doubt."""
    marks = {source.decimal} if source.decimal else source.marks
    decimal = "," if marks == {","} else "."
    is_doubtful = len(marks) > 1 or (source.separator == ";" and not marks)
    columns = distinct([*names, *[""] * SPARE])
    if as_text or is_doubtful or decimal == source.separator:
        yield from _by_pandas(body, columns, columns, ".", source)
        return
    texts = list(filter(source.is_categorical, columns))
    table = _by_pyarrow(body, columns[:-SPARE], texts, decimal, source.separator)
    yield from _by_pandas(body, columns, texts, decimal, source) if table is None else [table]


def _by_pyarrow(
    body: io.BytesIO, columns: list[str], texts: list[str], decimal: str, separator: str
) -> pd.DataFrame | None:
    """None unless the rows are equally wide and hold only numbers and text.

    Recurring text comes as categories, on which all later steps are much faster.
    """
    import pyarrow
    from pyarrow import compute, csv

    content, start = body.getvalue(), body.tell()
    if separator == " " or len(content) > _MOST_AT_ONCE or _would_differ(content, start):
        return None
    copy = pyarrow.BufferOutputStream()  # its threads must hold no Python object when Python exits
    copy.write(memoryview(content)[start:])
    try:
        parsed = csv.read_csv(
            copy.getvalue(),
            csv.ReadOptions(column_names=columns),
            csv.ParseOptions(
                delimiter=separator, newlines_in_values=b'"' in content, ignore_empty_lines=False
            ),
            csv.ConvertOptions(
                column_types=dict.fromkeys(texts, pyarrow.dictionary("int32", "string")),
                null_values=[""],
                strings_can_be_null=True,
                true_values=[],
                false_values=[],
                decimal_point=decimal,
                auto_dict_encode=True,
            ),
        )
    except pyarrow.ArrowInvalid:
        return None
    if any(map(pyarrow.types.is_temporal, parsed.schema.types)):
        return None
    floats = [column for column in parsed if column.type == pyarrow.float64()]
    if any(compute.any(compute.is_nan(column)).as_py() for column in floats):
        return None  # the word NaN must stay apart from an empty cell
    return parsed.to_pandas(use_threads=False, split_blocks=True)


def _would_differ(content: bytes, start: int) -> bool:
    """Unlike pandas, pyarrow reads 0x1F as a number, and sees no quote after a space."""
    for pair in (b"0x", b"0X", b' "'):
        if content.find(pair[1:], start) >= 0 and pair in content:  # one byte is found faster
            return True
    return b'"' in content and content.count(b'"') % 2 == 1


class _Padded(io.BytesIO):
    """The body after one line of full width, since pandas takes the width from the first."""

    def __init__(self, line: str, body: io.BytesIO) -> None:
        super().__init__(line.encode())
        self._body = body

    def read(self, size: int | None = -1) -> bytes:
        return super().read(size) or self._body.read(size)

    read1 = read


def _by_pandas(
    body: io.BytesIO, columns: list[str], texts: list[str], decimal: str, source: Source
) -> Iterator[pd.DataFrame]:
    labels = {name: f"c{i}" for i, name in enumerate(columns)}
    options: dict[str, Any] = {
        "sep": r"\s+" if source.separator == " " else source.separator,
        "dtype": {labels[name]: str for name in texts},
        "decimal": decimal,
        "usecols": range(len(columns)),  # with these named, a longer row is no error
        "chunksize": max(1, _CHUNK // len(columns)),
        "na_values": [""],
        **dict.fromkeys(["index_col", "keep_default_na", "skip_blank_lines", "low_memory"], False),
    }
    padded = _Padded(source.separator.join(labels.values()) + "\n", body)
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.ParserWarning):
            for part in pd.read_csv(padded, skipinitialspace=True, **options, **EXACT):
                yield part.set_axis(columns, axis=1)
    except pd.errors.ParserError as error:
        if "out of memory" in str(error):
            raise MemoryError from error
        raise DataError(
            f"{source.name} is no table, or has a quote that is never closed: {error}"
        ) from error
