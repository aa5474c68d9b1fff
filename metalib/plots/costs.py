"""A trade-off between a cost and a response."""

from typing import Any

import numpy as np
import pandas as pd

from metalib.errors import MetalibError
from metalib.plots.style import BLUE, RED, new_axes, plain

_LOG_RATIO = 10  # the axis is logarithmic if values exceed the limit by this factor
_MARGIN = 1.3  # the factor by which a log axis extends beyond the values


def tradeoff(table: pd.DataFrame, ax: Any = None, *, limit: float | None = None) -> Any:
    """Plot a Pareto front: the best response at each cost, with its 95% interval.

    Args:
        table: As `metalib.tradeoff` gives it.
        ax: The axes to draw in. By default a new figure is made.
        limit: A limit on the response, which is drawn as a dashed line.

    Returns:
        The axes.

    Raises:
        MetalibError: The table is not one of `metalib.tradeoff`.

    Example:
        >>> import metalib as ml
        >>> table = {"beds": [4, 5, 6] * 2, "wait": [9.1, 6.2, 3.0, 8.9, 5.8, 3.0]}
        >>> wait = ml.fit(ml.Experiment(table, "beds", "wait"), 1)
        >>> ax = ml.plots.tradeoff(ml.tradeoff(lambda beds: 100 * beds, wait), limit=7)
    """
    from metalib.toolkit.decisions import COLUMNS

    if COLUMNS not in getattr(table, "attrs", {}):
        raise MetalibError("this plot takes the table that tradeoff(cost, model) gives")
    cost, response = table.attrs[COLUMNS]
    ax = new_axes(ax)
    if "low" in table:
        ax.vlines(
            table[cost], table["low"], table["high"], BLUE, alpha=0.3, lw=5, label="95% interval"
        )
    ax.plot(table[cost], table[response], "o-", color=BLUE, lw=1, label="prediction")
    if limit is not None:
        draw_limit(ax, limit, "limit")
    if table[cost].dtype.kind == "i" or not np.any(table[cost] % 1):
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel=plain(cost), ylabel=plain(response))
    ax.legend()
    return ax


def draw_limit(ax: Any, value: float, label: str | None = None) -> None:
    """Draw a limit as a dashed line. Use a log axis if it is small relative to the values."""
    ax.axhline(value, color=RED, linestyle="--", lw=1.2, label=label)
    least, most = ax.dataLim.intervaly
    if least >= 0 and 0 < value < most / _LOG_RATIO:
        ax.set(yscale="log", ylim=(max(least, value / _LOG_RATIO) / _MARGIN, most * _MARGIN))
        ax.yaxis.set_major_formatter("{x:g}")
