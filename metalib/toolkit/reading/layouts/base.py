"""What a layout is, and what layouts share.

A layout is a function that turns a table of its kind into one with a column for each quantity, and
leaves any other table as it is.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metalib.toolkit.reading.cells import where
from metalib.toolkit.reading.header import REPLICATION
from metalib.toolkit.reading.names import key
from metalib.toolkit.reading.source import ORIGIN, Source

MOST_NAMED = 8  # choices in a message


class Request(NamedTuple):
    """What the user asked to read."""

    inputs: list[str]
    responses: list[str]
    paths: list[Path]  # of all the tables
    rows: dict[str, list[Any]]  # the values that a row must have
    per_run: str | None
    missing: str | float
    failed: list[Any]  # the codes of failed runs


Layout = Callable[[pd.DataFrame, Source, Request], pd.DataFrame]
LAYOUTS: dict[int, Layout] = {}


def layout(order: int) -> Callable[[Layout], Layout]:
    """Register a layout. Those of lower `order` come first, and may hand on a long table."""

    def enter(function: Layout) -> Layout:
        assert LAYOUTS.setdefault(order, function) is function, "two layouts have one order"
        return function

    return enter


def text_columns(table: pd.DataFrame) -> list[str]:
    return [name for name, dtype in table.dtypes.items() if dtype.kind == "O" and name != ORIGIN]


def holds(column: pd.Series, name: str) -> np.ndarray:
    return where(column, lambda words: key(words) == key(name))


def present(table: pd.DataFrame, source: Source, names: list[str]) -> list[str]:
    return [column for name in names if (column := source.find(table, name))]


def replication_columns(table: pd.DataFrame, inputs: list[str], response: str) -> list[str]:
    stems: dict[str, list[str]] = {}
    own = re.compile(rf"(?P<stem>{re.escape(key(response))})[ _.-]?\d+")
    for name in table:
        match = REPLICATION.fullmatch(key(name)) or own.fullmatch(key(name))
        if match and name not in inputs:
            stems.setdefault(match["stem"], []).append(name)
    columns = stems.get(key(response)) or stems.get("", [])
    return columns if len(columns) > 1 else []
