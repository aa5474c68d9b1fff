"""Layouts other than one row a run, each brought into that form."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metalib.errors import DataError, _unknown
from metalib.io._cells import HEAD, Sheet, key, text
from metalib.io._table import REPLICATION, RUN_COLUMN, RUN_NAMES, Table, drop_non_runs

PAIR = re.compile(r"([^\s=,;]+)\s*=\s*(.*?)\s*(?=[,;]?\s*(?<=[\s,;])[^\s=,;]+\s*=|$)")
FINAL_ROWS = ("[final value]", "[final values]", "[initial & final values]", "[all run data]")


def netlogo_spreadsheet(sheet: Sheet, decimal: str | None) -> Table | None:
    """BehaviorSpace's spreadsheet output, which has a group of columns for each run."""
    labels = [key(row[0]) if row else "" for row in sheet.rows] if _has_run_row(sheet) else []
    if not labels:
        return None
    top = labels.index("[run number]")
    runs = [text(cell) for cell in sheet.rows[top][1:]]
    groups: dict[str, list[int]] = {}
    for column, run in enumerate(runs, 1):
        groups.setdefault(run, []).append(column)
    groups.pop("", None)

    def cell(row: int, column: int) -> Any:
        return sheet.rows[row][column] if column < len(sheet.rows[row]) else ""

    below = range(top + 1, len(labels))
    end = next((i for i in below if labels[i].startswith("[")), len(labels))
    settings = [i for i in range(top + 1, end) if labels[i]]
    if "[reporter]" in labels and "[final]" in labels:
        names, values = labels.index("[reporter]"), [labels.index("[final]")]
    elif sections := [i for i in below if labels[i] in FINAL_ROWS]:
        names, values = sections[0], list(range(sections[0] + 1, len(labels)))
    else:
        raise DataError(f"{sheet.name}: this BehaviorSpace spreadsheet reports no final values")
    steps = [i for i in below if labels[i] in ("[steps]", "[total steps]")]
    rows = []
    for run, columns in groups.items():
        last = next((i for i in values[::-1] if any(text(cell(i, c)) for c in columns)), values[-1])
        given = [cell(i, columns[0]) for i in settings + steps]
        rows.append([run, *given, *(cell(last, column) for column in columns)])
    header = [text(sheet.rows[i][0]) for i in settings + steps]
    reporters = [text(cell(names, column)) for column in next(iter(groups.values()))]
    if any(len(row) != len(header) + len(reporters) + 1 for row in rows):
        raise DataError(f"{sheet.name} is cut short: its runs have different numbers of columns")
    numbers = [int(run) for run in groups]
    parameters = set(header[: len(settings)])
    return Table(
        sheet, ["[run number]", *header, *reporters], rows, numbers, decimal, parameters, "run"
    )


def _has_run_row(sheet: Sheet) -> bool:
    starts = (row for row in sheet.rows[:HEAD] if len(row) > 1 and key(row[0]) == "[run number]")
    return any(
        all(text(c).isdigit() for c in row[1:] if text(c)) and text(row[1]) for row in starts
    )


def last_steps(table: Table, inputs: list[str], notes: list[str]) -> None:
    """Of a run that has a row for every step, keep the last."""
    keys = [key(name) for name in table.header]
    step = next((i for i, k in enumerate(keys) if k in ("[step]", "step", "tick", "ticks")), None)
    run = next((i for i, k in enumerate(keys) if RUN_COLUMN.fullmatch(k)), None)
    if step is None or keys[step] in map(key, inputs) or not table.rows or table.unit == "run":
        return
    netlogo = keys[step] == "[step]"
    if run is None:
        if netlogo and (table.values(step) == 0).any():
            raise DataError(
                f"{table.sheet.name} has steps but no run numbers; use the table output"
            )
        return
    if netlogo:
        table.parameters |= set(table.header[run + 1 : step])
    columns = [run, *range(run, step if netlogo else 0), *(table.find(name) for name in inputs)]
    frame = pd.DataFrame({i: table.column(i) for i in columns if i is not None}, dtype=object)
    steps = pd.Series(table.values(step))
    by_run = steps.groupby(frame.groupby(list(frame), sort=False).ngroup())
    if by_run.size().max() == 1 or not (
        netlogo or by_run.min().nunique() == 1 < by_run.nunique().max()
    ):
        return
    for row in np.flatnonzero(steps.isna()).tolist():
        raise DataError(f"{table.place(row, step)}: {table.rows[row][step]!r} is not a step")
    last = (steps == by_run.transform("max")).to_numpy()
    for row in np.flatnonzero(last)[frame[last].duplicated()]:
        if table.rows[row] != table.rows[row - 1]:
            raise DataError(
                f"{table.place(row, step)}: this run and step occur twice; an input is missing "
                "from inputs, or several experiments are in one file"
            )
        last[row] = False
    notes.append(f"{table.sheet.name} has a row for every step; each run's last step is its result")
    table.keep(np.flatnonzero(last))


def unpack_pairs(table: Table, names: list[str]) -> None:
    """Inputs that are packed into one column as `a=1, b=2`, as OMNeT++ writes them."""
    if all(table.find(name) is not None for name in names) or not table.rows:
        return
    for i, first in enumerate(list(table.rows[0])):
        known = [name for name, _ in PAIR.findall(first)] if isinstance(first, str) else []
        if {key(n).lstrip("$") for n in known} & {key(n).lstrip("$") for n in names}:
            pairs = {cell: dict(PAIR.findall(text(cell))) for cell in set(table.column(i))}
            asked = {key(name).lstrip("$"): name for name in names}
            for name in known:
                shown = asked.get(key(name).lstrip("$"), name)
                if table.find(shown) is None:
                    table.add(shown, [pairs[cell].get(name, "") for cell in table.column(i)])
                    table.parameters.add(shown)
            table.header[i] = ""


def stack_replications(table: Table, inputs: list[str], response: str, notes: list[str]) -> None:
    """Replications that stand side by side, in columns such as `rep1` or `Rep 2`."""
    stems: dict[str, list[int]] = {}
    for i, name in enumerate(map(key, table.header)):
        match = REPLICATION.fullmatch(name) or re.fullmatch(
            rf"(?P<stem>{re.escape(key(response))})[ _.-]?\d+", name
        )
        if match and name not in map(key, inputs):
            stems.setdefault(match["stem"], []).append(i)
    columns = stems.get(key(response)) or stems.get("", [])
    if table.find(response) is not None or len(columns) < 2:
        return
    others = [i for i in range(len(table.header)) if i not in columns]
    given = [i for i in map(table.find, inputs) if i is not None]
    naming = [i for i in others if i not in given and key(response) in map(key, table.column(i))]
    if naming:
        table.keep(r for r, c in enumerate(table.column(naming[0])) if key(c) == key(response))
    else:
        drop_non_runs(table, given, columns[0], notes)
        points = {tuple(row[i] for i in given) for row in table.rows}
        for i in others:
            labels = set(table.column(i))
            statistics = i not in given and len(labels) > 1 and np.isnan(table.values(i)).all()
            if statistics and len(points) < len(table.rows) and key(response) not in stems:
                raise DataError(f"{table.sheet.name} has {_unknown('row', response, labels)}")
    table.origins = [table.header[c] for _ in table.rows for c in columns]
    table.numbers = [number for number in table.numbers for _ in columns]
    table.rows = [
        [*(row[i] for i in others), float(number), row[c]]
        for row in table.rows
        for number, c in enumerate(columns)
    ]
    table.header = [*(table.header[i] for i in others), "replication", response]


def value_in_name(path: Path, name: str, paths: list[Path], guess: bool) -> str | None:
    """An input's value in a file's name or folder: `BatchSize200.csv`, `load=0.5/runs.csv`.

    With `guess`, the one number in which the files' names differ will do.
    """
    letters = r"[\W_]?".join(map(re.escape, re.findall(r"[^\W_]", name)))
    number = r"(-?\d+(?:[.,p]\d+)?(?:e-?\d+)?)"
    for part in (path.stem, path.parent.name) if letters else ():
        start = rf"(?:(?<![^\W\d_])|(?<=[a-z])(?=[A-Z]))(?i:{letters})"
        if match := re.search(rf"{start}[ _=-]?{number}(_\d+(?![^\W_]))?", part):
            if match[2] and match[1].isdigit() and len(match[1]) == 1:
                raise DataError(
                    f"{path}: is {name} {match[1]}, or {match[1]}.{match[2][1:]}? Rename the file"
                )
            return re.sub("[,p]", ".", match[1])
        word = re.search(rf"{start}[=_-]([^\W\d_][^\W_]*)", part)
        if word and not all(word[0] in str(other) for other in paths):
            return word[1]
    pieces = [re.split(r"(\d+(?:[.,]\d+)?)", each.stem) for each in paths]
    differing = [i for i, both in enumerate(zip(*pieces, strict=False)) if len(set(both)) > 1]
    if guess and len(set(map(len, pieces))) == 1 and len(differing) == 1 and differing[0] % 2:
        before = key(pieces[0][differing[0] - 1])
        if not re.search(rf"({RUN_NAMES}|part|copy|\()[\W_]*$", before):
            return pieces[paths.index(path)][differing[0]].replace(",", ".")
    return None
