"""The one style of all figures."""

import contextlib
import itertools
import textwrap
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.ticker import MaxNLocator

from metalib.core.region import Region

# Okabe and Ito's colours, which colour-blind readers tell apart. Orange is kept for the papers.
_COLOURS = ["#0072B2", "#009E73", "#CC79A7", "#000000", "#56B4E9", "#999999"]
BLUE = _COLOURS[0]
RED = "#B2182B"  # of limits
PUBLISHED: dict[str, Any] = {"color": "#D55E00", "linestyle": "--"}
STYLE: dict[Any, Any] = {
    "axes.prop_cycle": plt.cycler(color=_COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 10.5,
    "axes.formatter.useoffset": False,
    "grid.color": "#ebebeb",
    "figure.constrained_layout.use": True,
    "figure.dpi": 100,
    "legend.fontsize": 9,
    "legend.edgecolor": "none",
    "lines.markersize": 4.5,
}
TABLES: dict[str, Any] = {
    "display.float_format": "{:.4g}".format,
    "display.max_colwidth": None,
    "display.max_columns": None,
    "display.html.use_mathjax": False,
}


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """The style of figures and tables for a while, after which the user's own is back."""
    with plt.rc_context(STYLE), pd.option_context(*itertools.chain(*TABLES.items())):
        yield


def mark_axis(ax: Any, which: str, region: Region, i: int) -> None:
    """Mark the "x" or "y" axis of a numeric input as the design was: in logs, or whole."""
    if region.log_spaced[i] and region.low[i] > 0:
        ax.set(**{f"{which}scale": "log"})
    elif region.whole[i]:
        whole = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True)
        getattr(ax, f"{which}axis").set_major_locator(whole)


def plain(name: object, width: int = 45) -> str:
    """A user's text as a label: wrapped, and with no dollar sign starting a formula."""
    return textwrap.fill(str(name), width, max_lines=3).replace("$", r"\$")


def figure_size(rows: int, columns: int) -> tuple[float, float]:
    return (7, 4) if rows == columns == 1 else (min(11, max(7, 4.6 * columns)), 0.6 + 2.9 * rows)


def new_axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    with plt.rc_context(STYLE):
        return plt.subplots(figsize=figure_size(1, 1))[1]
