"""Writing files atomically, and writing CSV that a spreadsheet will not run as formulas."""

import contextlib
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from metalib.errors import DataError

Location = str | os.PathLike[str]
_DRAFT_DIGITS = 8  # few, since Windows limits the length of a path
_NUMBER = re.compile(r"[+-]\d*\.?\d+(e[+-]?\d+)?")
_MISREAD = re.compile(r"\s*[=+\-@]|[\t\r]|(None|(?i:#?n/a|<?na>?|nan|null))$")
_STREAMS = "/dev/std", "/dev/fd/", "/proc/"  # these may stand for a file that a shell holds open


def write_atomically(path: Location, content: str) -> None:
    """Replace a file in one step. A pipe or a device is appended to, and not replaced."""
    target = Path(path).expanduser()
    try:
        if str(target).startswith(_STREAMS) or (target.exists() and not target.is_file()):
            with target.open("a", encoding="utf-8", newline="") as file:
                file.write(content)
        else:
            _replace(target.resolve(), content)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise DataError(f"cannot write {path}: {error.strerror or error}") from error


def _replace(target: Path, content: str) -> None:
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("w", encoding="utf-8", newline="") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        if draft.exists():
            draft.unlink()


@contextlib.contextmanager
def draft_folder(parent: Path) -> Iterator[Path]:
    """A temporary folder in `parent`, for files that are then moved into place.

    `tempfile` is not used, because on Windows its files would stay readable by their owner only.
    """
    draft = parent / f".draft-{uuid.uuid4().hex[:_DRAFT_DIGITS]}"
    draft.mkdir()
    try:
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def as_meant(cell: object) -> object:
    """Remove the apostrophe that `escaped` puts before some text."""
    if isinstance(cell, str) and cell[:1] == "'" and escaped(cell[1:]) == cell:
        return cell[1:]
    return cell


def escaped(cell: object) -> object:
    """Put an apostrophe before text that would be run as a formula, or read as a missing value."""
    if not isinstance(cell, str) or _NUMBER.fullmatch(cell):
        return cell
    return f"'{cell}" if _MISREAD.match(cell.lstrip("'")) else cell


def to_csv(table: pd.DataFrame, **options: Any) -> str:
    """CSV in which text that a spreadsheet would run as a formula has an apostrophe in front."""
    safe = table.copy()
    for i in (i for i, dtype in enumerate(table.dtypes) if dtype.kind not in "biuf"):
        safe.isetitem(i, table.iloc[:, i].map(escaped))
    header = [escaped(name) for name in table.columns]
    return safe.to_csv(index=False, header=header, lineterminator="\n", **options)
