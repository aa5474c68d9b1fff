"""Layouts other than one column for each quantity.

A layout is a function that turns a table of its kind into one with a column for each quantity, and
leaves any other table as it is. `LAYOUTS`, at the end, lists them all.
"""

import difflib
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metalib.core import group_numbers
from metalib.errors import DataError, no_such
from metalib.toolkit.reading.cells import distinct_cells, is_empty_cell, text, where
from metalib.toolkit.reading.columns import magnitudes
from metalib.toolkit.reading.header import (
    REPLICATION,
    RUN_NAMES,
    is_bookkeeping,
    is_run_row,
    matching,
)
from metalib.toolkit.reading.non_runs import without_summaries
from metalib.toolkit.reading.several_rows import clock_values
from metalib.toolkit.reading.source import ORIGIN, SIMILAR, Source, as_written, distinct, key, named

_MOST_NAMED = 8  # choices in a message
# Of NetLogo's BehaviorSpace.
_FINAL_ROWS = "[final value]", "[final values]", "[initial & final values]", "[all run data]"
_STEP_ROWS = "[steps]", "[total steps]"
_LIST_ITEM = re.compile(r"\[\d+\]")
# Such as "waits" and "[0]". Either may be empty.
_REPORTER_AND_ITEM = re.compile(rf"(?s)(.*?)(?: ?({_LIST_ITEM.pattern}))?\Z")
# Of OMNeT++.
_SCAVETOOL = {"run", "type", "module", "name", "attrname", "attrvalue"}
_PAIR = re.compile(r"([^\s=,;]+)\s*=\s*(.*?)\s*(?=[,;]?\s*(?<=[\s,;])[^\s=,;]+\s*=|$)")
_LONGEST_PAIRS = 10_000  # characters
# Of long tables.
_VALUE = re.compile(r"val(ue|or|eur|ore)?s?|wert|result|obs(ervation)?|amount")
_METRIC = re.compile(
    r"(metric|variable|statistic|stat|measure|kpi|indicator|output|quantity|key)([ _]?name)?|name"
)


class Request(NamedTuple):
    """What the user asked to read."""

    inputs: list[str]
    responses: list[str]
    paths: list[Path]  # of all the tables
    rows: dict[str, list[Any]]  # the values that a row must have
    per_run: str | None
    missing: str | float
    failed: list[Any]  # the codes of failed runs


def text_columns(table: pd.DataFrame) -> list[str]:
    return [name for name, dtype in table.dtypes.items() if dtype.kind == "O" and name != ORIGIN]


def _holds(column: pd.Series, name: str) -> np.ndarray:
    return where(column, lambda words: key(words) == key(name))


def _has_numbers(table: pd.DataFrame, name: str, source: Source) -> bool:
    return bool(np.isfinite(magnitudes(table, name, source)[0]).any())


def _present(table: pd.DataFrame, source: Source, names: list[str]) -> list[str]:
    return [column for name in names if (column := source.find(table, name))]


def replication_columns(table: pd.DataFrame, inputs: list[str], response: str) -> list[str]:
    stems = defaultdict(list)
    own = re.compile(rf"(?P<stem>{re.escape(key(response))})[ _.-]?\d+")
    for name in table:
        match = REPLICATION.fullmatch(key(name)) or own.fullmatch(key(name))
        if match and name not in inputs:
            stems[match["stem"]].append(name)
    columns = stems[key(response)] or stems[""]
    return columns if len(columns) > 1 else []


def _from_spreadsheet(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """BehaviorSpace's spreadsheet has some columns for each run, and a row for each setting."""
    if not is_run_row(table.columns):
        return table
    groups = defaultdict(list)  # the places of each run's columns
    for place, run in enumerate(map(as_written, table)):
        if run.isdigit():
            groups[run].append(place)
    if len(set(map(len, groups.values()))) > 1:
        raise DataError(f"{source.name} is cut short: its runs have different numbers of columns")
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


def _reported(labels: list[str]) -> tuple[int, list[int]]:
    """The row with the reporters' names, and those with their values. There may be none."""
    if "[reporter]" in labels and "[final]" in labels:
        return labels.index("[reporter]"), [labels.index("[final]")]
    top = next((i for i, label in enumerate(labels) if label in _FINAL_ROWS), len(labels))
    return top, list(range(top + 1, len(labels)))


def _declare_parameters(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """In BehaviorSpace's table, the columns between the run number and the step are the inputs."""
    keys = list(map(key, table))
    if "[step]" not in keys or source.unit == "run":
        return table
    step = keys.index("[step]")
    if "[run number]" in keys:
        source.parameters |= set(table.columns[keys.index("[run number]") + 1 : step])
    elif "[step]" not in map(key, request.inputs) and request.per_run != "each":
        settings = {*table.columns[:step], *_present(table, source, request.inputs)}
        steps = table.iloc[:, step]
        has_steps = steps.groupby(group_numbers(table[list(settings)])).nunique().max() > 1
        # Its statistics average, step by step, over the runs that lasted so long.
        are_averaged = any(name.startswith("(mean)") for name in keys)
        if has_steps and (are_averaged or (clock_values(steps) == 0).any()):
            raise DataError(
                f"{source.name} has steps but no run numbers: its rows are means of unknown "
                "numbers of runs, step by step. Use BehaviorSpace's table output"
            )
    return table


def _from_lists(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """BehaviorSpace's lists output has a row for each reporter, and a column for each item.

    It becomes a long table, in which `waits[0]` is one item and `waits` is all of them.
    """
    items = [name for name in table if _LIST_ITEM.fullmatch(name)]
    columns = {key(name): name for name in table}
    if not items or not {"[reporter]", "[run number]"} <= columns.keys():
        return table
    reporters = table[columns["[reporter]"]].map(text)
    rest = table.drop(columns=[*items, columns["[reporter]"]])
    parts = []
    for name in request.responses:
        reporter, item = _REPORTER_AND_ITEM.findall(name)[0]
        if not reporter and reporters.nunique() > 1:
            choices = " or ".join(repr(each + item) for each in reporters.unique())
            raise DataError(
                f"{source.name} has lists of several reporters; name one, as the response {choices}"
            )
        rows = (reporters.map(key) == key(reporter)).to_numpy() | (not reporter)
        for each in items:
            if item in ("", each):
                chosen = rows & (bool(item) | ~is_empty_cell(table[each]))
                parts.append(rest[chosen].assign(metric=name, value=table[each][chosen]))
    if not sum(map(len, parts)):
        raise DataError(
            f"{source.name} has no list {request.responses[0]!r}; there are "
            f"{list(reporters.unique())}"
        )
    long = pd.concat([*parts, rest.assign(metric="", value="")])  # a run without the list shows too
    return long.iloc[np.argsort(long.index, kind="stable")]


def _from_scavetool(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """OMNeT++'s export has a row for each setting and each result. It becomes a long table."""
    wanted = request.inputs + request.responses
    if not set(map(key, table)) >= _SCAVETOOL:
        return table
    table = table.rename(columns=key)
    table = table.assign(**{name: table[name].map(text).astype(object) for name in _SCAVETOOL})
    asked = {name.lstrip("$"): name for name in wanted}
    swept = table["type"] == "itervar"
    configured = table["type"].isin(["runattr", "config"]) & table["attrname"].isin(asked)
    given = table[swept | configured].drop_duplicates(["run", "attrname"])
    settings = given.pivot(index="run", columns="attrname", values="attrvalue")
    settings = settings.rename(columns=asked)
    source.parameters |= {asked.get(name, name) for name in table.loc[swept, "attrname"]}
    results = table[table["type"].isin(["scalar", "statistic", "histogram"])]
    values = results.reindex(columns=["value", "mean"]).astype(object)
    full = results["module"] + "." + results["name"]
    metric = results["name"].where(~full.isin(wanted), full)
    for name in wanted:
        if len(modules := full[metric == name].unique()) > 1:
            raise DataError(
                f"{source.name}: several modules record {name!r}; name one of "
                f"{list(modules[:_MOST_NAMED])}"
            )
    value = values["value"].where(~is_empty_cell(values["value"]), values["mean"])
    return results[["run"]].join(settings, on="run").assign(metric=metric, value=value)


def _from_pairs(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """Inputs that are packed into one column as `a=1, b=2`, as OMNeT++ writes them."""
    inputs = request.inputs
    if table.empty or all(source.find(table, name) for name in inputs):
        return table
    asked = {key(name).lstrip("$"): name for name in inputs}
    for column in text_columns(table):
        first = text(table[column].iloc[0])
        names = [name for name, _ in _PAIR.findall(first)] if len(first) < _LONGEST_PAIRS else []
        if not asked.keys() & {key(name).lstrip("$") for name in names}:
            continue
        codes, cells = distinct_cells(table[column])
        pairs = pd.DataFrame([dict(_PAIR.findall(text(cell))) for cell in cells], dtype=object)
        table = table.drop(columns=column)
        for name in names:
            shown = asked.get(key(name).lstrip("$"), name)
            if source.find(table, shown) is None:
                table[shown] = pairs[name].to_numpy()[codes]
                source.parameters.add(shown)
    return table


def _chosen_rows(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """Reports with a row for each object, of which the user chooses some by `rows=`."""
    for name, values in request.rows.items():
        column = table[source.need(table, name)]
        numbers = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce")
        is_chosen = np.any([_holds(column, text(value)) for value in values], axis=0)
        if numbers.notna().any():
            is_chosen |= np.isin(magnitudes(table, column.name, source)[0], numbers)
        if not is_chosen.any():
            first = next(iter(values), "")
            raise DataError(f"{source.name} has {no_such(name, first, column.dropna().unique())}")
        table = table[is_chosen]
        source.notes.append(f"only the rows with {name} among {values} are read")
    return table


def _from_long(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """A row for each metric of each run, with its name in one column and its value in another."""
    response = request.responses[0]
    given = _present(table, source, request.inputs)
    others = [name for name in named(table) if name not in given]
    values = matching(_VALUE, others)
    texts = [name for name in text_columns(table) if name not in given + values]
    metrics = matching(_METRIC, texts)
    if column := source.find(table, response):
        for name in metrics if column in values else ():
            labels = list(table[name].dropna().unique())
            recurring = 1 < len(labels) <= len(table) / 2
            if recurring and not re.search(r"\d$", text(labels[0])):  # run1, run2 are no metrics
                raise DataError(
                    f"{source.name}: {column!r} holds several metrics; as the response, name one "
                    f"of those in column {name!r}: {labels[:_MOST_NAMED]}"
                )
        return table
    naming = [name for name in texts if _holds(table[name], response).any()]
    if naming and not values:
        plain = [name for name in others if name not in naming and not is_bookkeeping(name)]
        values = [name for name in plain if _has_numbers(table, name, source)]
    if len(values) != 1 or replication_columns(table, given, response):
        return table
    if naming:
        missing = [n for n in request.responses + request.inputs if not source.find(table, n)]
        return _widened(table, naming[0], values[0], missing, given + list(source.parameters))
    if metrics:
        labels = [*table[metrics[0]].dropna().unique(), *others]
        raise DataError(f"{source.name} has {no_such('column or metric', response, labels)}")
    return table


def _widened(
    table: pd.DataFrame, metric: str, value: str, names: list[str], inputs: list[str]
) -> pd.DataFrame:
    """A column for each of these metrics. A run that lacks one gets a row with a gap."""
    rest = table.drop(columns=[metric, value])
    keys = [name for name in rest if name in inputs or is_bookkeeping(name)]
    rows = {name: _holds(table[metric], name) for name in names}
    run = group_numbers(rest[keys])
    which_metric, _ = distinct_cells(table[metric])
    repeat = pd.Series(run).groupby([run, which_metric]).cumcount().to_numpy()
    places = pd.MultiIndex.from_arrays([run, repeat])
    asked = np.any(list(rows.values()), axis=0)
    # A run without any of these metrics is shown by its first row.
    is_numbered = len(keys) > len(set(inputs))
    lacking = ~np.isin(run, run[asked]) & (repeat == 0) & is_numbered
    shown = np.flatnonzero(asked | lacking)
    shown = shown[~places[shown].duplicated()]
    wide = rest.iloc[shown].copy()
    for name, chosen in rows.items():
        if chosen.any():
            cells = pd.Series(table[value].to_numpy(object)[chosen], places[chosen], object)
            wide[name] = cells.reindex(places[shown]).to_numpy()
    return wide


def _from_staggered(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """One run over several rows, as SUMO's converter writes it: a column has one value at most."""
    if not 1 < len(table) <= table.shape[1] or table.count().max() > 1:
        return table
    source.note_on_file("no column has two values, so all the rows are one run")
    return table.bfill().head(1)


def _with_inputs_from_name(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """Inputs whose values are in the files' names."""
    path, paths = source.path, request.paths
    if path is None:
        return table
    absent = [name for name in request.inputs if not source.find(table, name)]
    for name in absent:
        named = _value_in_name(path, name, paths, guess=False)
        similar = difflib.get_close_matches(key(name), map(key, table), cutoff=SIMILAR)
        guess = len(absent) == 1 and not similar
        if (value := named or _value_in_name(path, name, paths, guess)) is None:
            continue
        is_number = re.fullmatch(r"-?[\d.]+(e-?\d+)?", value)
        table = table.assign(**{name: float(value) if is_number else value})
        if path == paths[0]:
            said = source.notes if named else source.alerts
            said.append(f"{name!r} is taken from the file names: {value} for {path.name}")
    return table


def _value_in_name(path: Path, name: str, paths: list[Path], guess: bool) -> str | None:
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


def _from_side_by_side(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """Replications in columns such as `rep1` or `Rep 2`, perhaps with a row for each statistic."""
    response, *others = request.responses
    given = _present(table, source, request.inputs)
    if source.find(table, response) or not replication_columns(table, given, response):
        return table
    stacked, *parts = (_stacked(table, source, given, name) for name in request.responses)
    for name, other in zip(others, parts, strict=True):
        alike = stacked[given].to_numpy().tolist() == other[given].to_numpy().tolist()
        same_cells = other.index.equals(stacked.index) and other[ORIGIN].equals(stacked[ORIGIN])
        if same_cells or not alike:
            raise DataError(
                f"{source.name} has no replications of {name!r} to match those of {response!r}"
            )
        stacked.insert(0, name, other[name].to_numpy())
    return stacked


def _stacked(table: pd.DataFrame, source: Source, inputs: list[str], response: str) -> pd.DataFrame:
    columns = replication_columns(table, inputs, response)
    if not columns:
        raise DataError(f"{source.name} has {no_such('column', response, named(table))}")
    texts = [name for name in text_columns(table) if name not in columns + inputs]
    if naming := [name for name in texts if _holds(table[name], response).any()]:
        table = table[_holds(table[naming[0]], response)]
    else:
        table = without_summaries(table, source, inputs, columns[0])
        repeated = table.duplicated(inputs).any() if inputs else len(table) > 1
        if repeated and not key(columns[0]).startswith(key(response)):
            for name in texts:  # labels may tell a point's rows apart, and none is the response's
                if not _has_numbers(table, name, source) and table[name].nunique() > 1:
                    raise DataError(f"{source.name} has {no_such('row', response, table[name])}")
    others = [
        name for name in table if name not in columns and not REPLICATION.fullmatch(key(name))
    ]
    stacked = table[others].iloc[np.repeat(np.arange(len(table)), len(columns))]
    return stacked.assign(
        **{
            "replication": np.tile(np.arange(len(columns)), len(table)),
            ORIGIN: np.tile(columns, len(table)),
            response: table[columns].to_numpy(object).ravel(),
        }
    )


# In the order in which they are applied. Some hand on a long table.
LAYOUTS = (
    _from_spreadsheet,
    _declare_parameters,
    _from_lists,
    _from_scavetool,
    _from_pairs,
    _chosen_rows,
    _from_long,
    _from_staggered,
    _with_inputs_from_name,
    _from_side_by_side,
)
