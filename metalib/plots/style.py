"""The one style of all figures, and how a notebook saves and shows them."""

import contextlib
import inspect
import io
import itertools
import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from IPython.display import SVG, Image, display
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from metalib.files import Location
from metalib.jupyter import is_live
from metalib.queues.network import Network

# Okabe and Ito's colours, which colour-blind readers tell apart. Orange is kept for the papers.
_COLOURS = ["#0072B2", "#009E73", "#CC79A7", "#000000", "#56B4E9", "#999999"]
BLUE = _COLOURS[0]
RED = "#B2182B"  # of limits
PUBLISHED: dict[str, Any] = {"color": "#D55E00", "linestyle": "--"}
_STYLE: dict[Any, Any] = {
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
_TABLES: dict[str, Any] = {
    "display.float_format": "{:.4g}".format,
    "display.max_colwidth": None,
    "display.max_columns": None,
    "display.html.use_mathjax": False,
}
# Widths of labels, in characters.
PANEL_WIDTH, _LABEL_WIDTH = 28, 45

# Sizes in inches. A notebook's column is about the widest of them.
_SINGLE = 7, 4
_PANEL_WIDTH, _PANEL_HEIGHT, _WIDEST, _LEGEND_HEIGHT = 4.6, 2.9, 11, 0.6


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Apply the style of figures and tables within a `with` block."""
    with plt.rc_context(_STYLE), pd.option_context(*itertools.chain(*_TABLES.items())):
        yield


def plain(name: object, width: int = _LABEL_WIDTH) -> str:
    """A user's text as a label: wrapped, and with no dollar sign starting a formula."""
    return textwrap.fill(str(name), width, max_lines=3).replace("$", r"\$")


def _figure_size(rows: int, columns: int) -> tuple[float, float]:
    if rows == columns == 1:
        return _SINGLE
    width = min(_WIDEST, max(_SINGLE[0], _PANEL_WIDTH * columns))
    return width, _LEGEND_HEIGHT + _PANEL_HEIGHT * rows


def new_panels(rows: int, columns: int, **options: Any) -> Any:
    with plt.rc_context(_STYLE):
        return plt.subplots(rows, columns, figsize=_figure_size(rows, columns), **options)[1]


def new_axes(ax: Axes | None) -> Axes:
    return new_panels(1, 1) if ax is None else ax


def with_labels(ax: Axes, x: str, y: str) -> Axes:
    """Finish a plot with the names of its axes and a legend."""
    ax.set(xlabel=plain(x), ylabel=plain(y))
    ax.legend()
    return ax


def as_png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", metadata={"Software": None})
    return picture.getvalue()


class Figures:
    """Makes figures, saves them in a folder and shows them."""

    def __init__(self, folder: Location, show: Callable[[Any], Any] = display) -> None:
        self._show = show
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)

    @contextlib.contextmanager
    def __call__(self, name: str, rows: int = 1, columns: int = 1, **options: Any) -> Iterator[Any]:
        page = Figure(options.pop("figsize", _figure_size(rows, columns)))
        yield page.subplots(rows, columns, **options)
        (self._folder / f"{name}.png").write_bytes(picture := as_png(page))
        self._show(Image(picture, alt=name.replace("_", " ")))

    def svg(self, name: str, network: Network) -> None:
        drawing = network._repr_svg_()
        (self._folder / f"{name}.svg").write_text(drawing, encoding="utf-8")
        self._show(SVG(drawing))


def notebook(folder: Location) -> Figures:
    """Set the style of figures and tables for the rest of a notebook, and make a figure helper.

    Args:
        folder: Where the figures are saved. It is made if need be.

    Returns:
        A function `figure(name, rows, columns, **options)` for a `with` statement. It yields the
        axes, and at the end of the block shows the figure and saves it as <name>.png.
        `figure.svg(name, network)` shows and saves a network's diagram.

    Example:
        >>> import metalib as ml
        >>> figure = ml.plots.notebook("figures")
        >>> with figure("line") as ax:
        ...     _ = ax.plot([1, 2, 4])
        <IPython.core.display.Image object>
    """
    plt.rcParams.update(_STYLE)
    for option, value in _TABLES.items():
        pd.set_option(option, value)
    return Figures(folder)


def explore(draw: Callable[..., None], **choices: Sequence[Any]) -> None:
    """Show a plot with a slider for each parameter, or a still picture if widgets cannot run.

    Args:
        draw: A function that takes the axes, and each parameter by name with a default value.
        **choices: For each parameter, the values of its slider.

    Example:
        >>> import numpy as np
        >>> import metalib as ml
        >>> def curve(ax, power=2):
        ...     ax.plot(np.linspace(0, 1) ** power)
        >>> ml.plots.explore(curve, power=[1, 2, 3])
        <IPython.core.display.Image object>
    """

    def show(**values: Any) -> None:
        page = Figure(_SINGLE)
        draw(page.subplots(), **values)
        display(Image(as_png(page), alt="live exploration"))

    if not is_live():
        return show()
    import ipywidgets

    defaults = inspect.signature(draw).parameters
    sliders = {
        name: ipywidgets.SelectionSlider(
            options=list(values),
            value=defaults[name].default,
            description=name.replace("_", " "),
            continuous_update=False,
            style={"description_width": "initial"},
        )
        for name, values in choices.items()
    }
    display(ipywidgets.VBox([*sliders.values(), ipywidgets.interactive_output(show, sliders)]))
