"""The spreadsheet output of NetLogo's BehaviorSpace."""

import pandas as pd

from metalib.errors import DataError
from metalib.toolkit.reading.cells import text
from metalib.toolkit.reading.header import is_run_row
from metalib.toolkit.reading.layouts.base import Request, layout
from metalib.toolkit.reading.names import key
from metalib.toolkit.reading.source import Source, distinct

_FINAL_ROWS = "[final value]", "[final values]", "[initial & final values]", "[all run data]"
_STEP_ROWS = "[steps]", "[total steps]"


@layout(order=10)
def from_spreadsheet(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """The spreadsheet output has a group of columns for each run, and a row for each setting."""
    if not is_run_row(table.columns):
        return table
    groups = _columns_by_run(table, source)
    labels = [key(text(cell)) for cell in table.iloc[:, 0]]
    end = next((i for i, label in enumerate(labels) if label.startswith("[")), len(labels))
    settings = [i for i in range(end) if labels[i]]
    given = settings + [i for i, label in enumerate(labels) if label in _STEP_ROWS]
    names, values = _reported(labels)
    used = table.iloc[values].notna().to_numpy()
    header = [text(table.iat[i, 0]) for i in given]
    rows = []
    for run, columns in groups.items():
        cells = table.iloc[given, columns[0]].tolist()
        if values:
            from_the_end = used[::-1, columns].any(axis=1).argmax()
            last = values[-1 - from_the_end]
            cells += [table.iat[last, column] for column in columns]
        rows.append([run, *cells])
    first_run = next(iter(groups.values()))
    reporters = [text(table.iat[names, column]) for column in first_run] if values else []
    source.parameters = set(header[: len(settings)])
    source.unit = "run"
    headings = distinct(["[run number]", *header, *reporters])
    return pd.DataFrame(rows, list(map(int, groups)), headings, object)


def _columns_by_run(table: pd.DataFrame, source: Source) -> dict[str, list[int]]:
    groups: dict[str, list[int]] = {}
    for place, name in enumerate(table.columns[1:], 1):
        run = name.partition(" ")[0]
        if run.isdigit():
            groups.setdefault(run, []).append(place)
    if len(set(map(len, groups.values()))) > 1:
        raise DataError(f"{source.name} is cut short: its runs have different numbers of columns")
    return groups


def _reported(labels: list[str]) -> tuple[int, list[int]]:
    """The row with the reporters' names, and those with their values. There may be none."""
    if "[reporter]" in labels and "[final]" in labels:
        return labels.index("[reporter]"), [labels.index("[final]")]
    top = next((i for i, label in enumerate(labels) if label in _FINAL_ROWS), len(labels))
    return top, list(range(top + 1, len(labels)))
