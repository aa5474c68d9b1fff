"""Layouts other than one column a quantity. Each function leaves any other table as it is."""

import re

import numpy as np
import pandas as pd

from metalib.errors import DataError, no_such
from metalib.experiment.rows import is_bookkeeping, key
from metalib.reading.cells import distinct_cells, is_blank, text, where
from metalib.reading.columns import magnitudes
from metalib.reading.header import REPLICATION
from metalib.reading.source import ORIGIN, Source, named
from metalib.reading.tidying import without_summaries

_PAIR = re.compile(r"([^\s=,;]+)\s*=\s*(.*?)\s*(?=[,;]?\s*(?<=[\s,;])[^\s=,;]+\s*=|$)")
_LONGEST_PAIRS = 10_000  # characters
_VALUE = re.compile(r"val(ue|or|eur|ore)?s?|wert|result|obs(ervation)?|amount")
_METRIC = re.compile(
    r"(metric|variable|statistic|stat|measure|kpi|indicator|output|quantity|key)([ _]?name)?|name"
)
_SCAVETOOL = {"run", "type", "module", "name", "attrname", "attrvalue"}
_MOST_NAMED = 8  # choices in a message


def _texts(table: pd.DataFrame) -> list[str]:
    return [name for name, dtype in table.dtypes.items() if dtype.kind == "O" and name != ORIGIN]


def _holds(column: pd.Series, name: str) -> np.ndarray:
    return where(column, lambda words: key(words) == key(name))


def from_scavetool(table: pd.DataFrame, source: Source, wanted: list[str]) -> pd.DataFrame:
    """OMNeT++'s export has a row for each setting and each result. It becomes a long table."""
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
    value = values["value"].where(~is_blank(values["value"]), values["mean"])
    return results[["run"]].join(settings, on="run").assign(metric=metric, value=value)


def from_pairs(table: pd.DataFrame, source: Source, inputs: list[str]) -> pd.DataFrame:
    """Inputs that are packed into one column as `a=1, b=2`, as OMNeT++ writes them."""
    if table.empty or all(source.find(table, name) for name in inputs):
        return table
    asked = {key(name).lstrip("$"): name for name in inputs}
    for column in _texts(table):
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


def from_long(
    table: pd.DataFrame, source: Source, inputs: list[str], responses: list[str]
) -> pd.DataFrame:
    """A row for each metric of each run, with its name in one column and its value in another."""
    given = _present(table, source, inputs)
    others = [name for name in named(table) if name not in given]
    values = [name for name in others if _VALUE.fullmatch(key(name))]
    texts = [name for name in _texts(table) if name not in given and name not in values]
    metrics = [name for name in texts if _METRIC.fullmatch(key(name))]
    if column := source.find(table, responses[0]):
        if column in values:
            _refuse_mixed_metrics(table, source, column, metrics)
        return table
    naming = [name for name in texts if _holds(table[name], responses[0]).any()]
    if naming and not values:
        values = _of_numbers(table, source, [name for name in others if name not in naming])
    if len(values) != 1 or _replication_columns(table, given, responses[0]):
        return table
    if naming:
        missing = [name for name in [*responses, *inputs] if source.find(table, name) is None]
        return _widened(table, naming[0], values[0], missing, given + list(source.parameters))
    if metrics:
        labels = [*table[metrics[0]].dropna().unique(), *others]
        raise DataError(f"{source.name} has {no_such('column or metric', responses[0], labels)}")
    return table


def _present(table: pd.DataFrame, source: Source, names: list[str]) -> list[str]:
    return [column for name in names if (column := source.find(table, name))]


def _of_numbers(table: pd.DataFrame, source: Source, names: list[str]) -> list[str]:
    """Those of these columns that may hold results."""
    plain = [name for name in names if not is_bookkeeping(name)]
    return [name for name in plain if np.isfinite(magnitudes(table, name, source)[0]).any()]


def _refuse_mixed_metrics(
    table: pd.DataFrame, source: Source, values: str, metrics: list[str]
) -> None:
    for name in metrics:
        labels = table[name].dropna().unique()
        recurring = 1 < len(labels) <= len(table) / 2
        if recurring and not re.search(r"\d$", text(labels[0])):  # run1, run2 are no metrics
            raise DataError(
                f"{source.name}: {values!r} holds several metrics; as the response, name one "
                f"of those in column {name!r}: {list(labels[:_MOST_NAMED])}"
            )


def _widened(
    table: pd.DataFrame, metric: str, value: str, names: list[str], inputs: list[str]
) -> pd.DataFrame:
    """A column for each of these metrics. A run that lacks one gets a row with a gap."""
    rest = table.drop(columns=[metric, value])
    keys = [name for name in rest if name in inputs or is_bookkeeping(name)]
    rows = {name: _holds(table[metric], name) for name in names}
    by_run = rest.groupby(keys or np.zeros(len(rest)), dropna=False, sort=False)
    run = by_run.ngroup().to_numpy()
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


def _replication_columns(table: pd.DataFrame, inputs: list[str], response: str) -> list[str]:
    stems: dict[str, list[str]] = {}
    own = re.compile(rf"(?P<stem>{re.escape(key(response))})[ _.-]?\d+")
    for name in table:
        match = REPLICATION.fullmatch(key(name)) or own.fullmatch(key(name))
        if match and name not in inputs:
            stems.setdefault(match["stem"], []).append(name)
    columns = stems.get(key(response)) or stems.get("", [])
    return columns if len(columns) > 1 else []


def from_side_by_side(
    table: pd.DataFrame, source: Source, inputs: list[str], responses: list[str]
) -> pd.DataFrame:
    """Replications in columns such as `rep1` or `Rep 2`, perhaps with a row for each statistic."""
    given = _present(table, source, inputs)
    if source.find(table, responses[0]) or not _replication_columns(table, given, responses[0]):
        return table
    stacked, *others = (_stacked(table, source, given, name) for name in responses)
    for name, other in zip(responses[1:], others, strict=True):
        alike = stacked[given].to_numpy().tolist() == other[given].to_numpy().tolist()
        same_cells = other.index.equals(stacked.index) and other[ORIGIN].equals(stacked[ORIGIN])
        if same_cells or not alike:
            raise DataError(
                f"{source.name} has no replications of {name!r} to match those of {responses[0]!r}"
            )
        stacked.insert(0, name, other[name].to_numpy())
    return stacked


def _stacked(table: pd.DataFrame, source: Source, inputs: list[str], response: str) -> pd.DataFrame:
    columns = _replication_columns(table, inputs, response)
    if not columns:
        raise DataError(f"{source.name} has {no_such('column', response, named(table))}")
    texts = [name for name in _texts(table) if name not in columns + inputs]
    matches = (_holds(table[name], response) for name in texts)
    rows = next((each for each in matches if each.any()), None)
    if rows is not None:
        table = table[rows]
    else:
        table = without_summaries(table, source, inputs, columns[0])
        repeated = table.duplicated(inputs).any() if inputs else len(table) > 1
        if repeated and not key(columns[0]).startswith(key(response)):
            _refuse_other_statistics(table, source, texts, response)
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


def _refuse_other_statistics(
    table: pd.DataFrame, source: Source, texts: list[str], response: str
) -> None:
    """A column of labels then tells a point's rows apart, and none is the response's."""
    for name in texts:
        values, _ = magnitudes(table, name, source)
        if table[name].nunique() > 1 and np.isnan(values).all():
            raise DataError(f"{source.name} has {no_such('row', response, table[name])}")
