"""The export of OMNeT++'s scavetool."""

import pandas as pd

from metalib.errors import DataError
from metalib.toolkit.reading.cells import is_empty_cell, text
from metalib.toolkit.reading.layouts.base import MOST_NAMED, Request, layout
from metalib.toolkit.reading.names import key
from metalib.toolkit.reading.source import Source

_SCAVETOOL = {"run", "type", "module", "name", "attrname", "attrvalue"}


@layout(order=40)
def from_scavetool(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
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
                f"{list(modules[:MOST_NAMED])}"
            )
    value = values["value"].where(~is_empty_cell(values["value"]), values["mean"])
    return results[["run"]].join(settings, on="run").assign(metric=metric, value=value)
