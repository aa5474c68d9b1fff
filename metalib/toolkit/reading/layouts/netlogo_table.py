"""The table output of NetLogo's BehaviorSpace, and its statistics."""

import pandas as pd

from metalib.core import group_numbers
from metalib.errors import DataError
from metalib.toolkit.reading.clocks import clock_values
from metalib.toolkit.reading.layouts.base import Request, layout, present
from metalib.toolkit.reading.names import key
from metalib.toolkit.reading.source import Source


@layout(order=20)
def declare_parameters(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    """The columns before the step, and after any run number, are the inputs."""
    keys = list(map(key, table))
    if "[step]" not in keys or source.unit == "run":
        return table
    step = keys.index("[step]")
    if "[run number]" in keys:
        source.parameters |= set(table.columns[keys.index("[run number]") + 1 : step])
    elif "[step]" not in map(key, request.inputs) and request.per_run != "each":
        settings = {*table.columns[:step], *present(table, source, request.inputs)}
        _refuse_statistics(table, source, list(settings), table.columns[step])
    return table


def _refuse_statistics(table: pd.DataFrame, source: Source, settings: list[str], step: str) -> None:
    """The statistics average, step by step, over the runs that lasted so long."""
    steps = table[step].groupby(group_numbers(table[settings])).nunique()
    averaged = any(key(name).startswith("(mean)") for name in table)
    if steps.max() > 1 and (averaged or (clock_values(table[step]) == 0).any()):
        raise DataError(
            f"{source.name} has steps but no run numbers: its rows are means of unknown numbers "
            "of runs, step by step. Use BehaviorSpace's table output"
        )
