"""The one style of all figures."""

import contextlib
import itertools
import textwrap
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.ticker import MaxNLocator

from metalib.core import Region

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
    "axes.formatter.limits": (-5, 9),  # a power of ten in the corner is easily missed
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
# Widths of labels, in characters.
LEVEL_WIDTH, PANEL_WIDTH, LABEL_WIDTH = 13, 28, 45

# Sizes in inches. A notebook's column is about the widest of them.
_SINGLE = 7, 4
_PANEL_WIDTH, _PANEL_HEIGHT, _WIDEST, _LEGEND_HEIGHT = 4.6, 2.9, 11, 0.6
_ROUND_STEPS = [1, 2, 5, 10]


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Apply the style of figures and tables within a `with` block."""
    with plt.rc_context(STYLE), pd.option_context(*itertools.chain(*TABLES.items())):
        yield


def mark_axis(ax: Any, which: str, region: Region, i: int) -> None:
    """Give the "x" or "y" axis a log scale or integer ticks, if input `i` calls for them."""
    if region.log_spaced[i] and region.low[i] > 0:
        ax.set(**{f"{which}scale": "log"})
    elif region.is_integer[i]:
        whole = MaxNLocator("auto", steps=_ROUND_STEPS, integer=True)
        getattr(ax, f"{which}axis").set_major_locator(whole)


def plain(name: object, width: int = LABEL_WIDTH) -> str:
    """A user's text as a label: wrapped, and with no dollar sign starting a formula."""
    return textwrap.fill(str(name), width, max_lines=3).replace("$", r"\$")


def figure_size(rows: int, columns: int) -> tuple[float, float]:
    if rows == columns == 1:
        return _SINGLE
    width = min(_WIDEST, max(_SINGLE[0], _PANEL_WIDTH * columns))
    return width, _LEGEND_HEIGHT + _PANEL_HEIGHT * rows


def new_panels(rows: int, columns: int, **options: Any) -> Any:
    with plt.rc_context(STYLE):
        return plt.subplots(rows, columns, figsize=figure_size(rows, columns), **options)[1]


def new_axes(ax: Any) -> Any:
    return new_panels(1, 1) if ax is None else ax
