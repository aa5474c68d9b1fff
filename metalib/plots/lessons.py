"""What a notebook needs around its plots: saving them, and sliders."""

import contextlib
import inspect
import io
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from IPython.display import SVG, Image, display
from matplotlib.figure import Figure

from metalib.files import Location
from metalib.jupyter import is_live
from metalib.plots.style import STYLE, TABLES, figure_size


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
        page = Figure(options.pop("figsize", figure_size(rows, columns)))
        yield page.subplots(rows, columns, **options)
        (self._folder / f"{name}.png").write_bytes(picture := as_png(page))
        self._show(Image(picture, alt=name.replace("_", " ")))

    def svg(self, name: str, network: Any) -> None:
        (self._folder / f"{name}.svg").write_text(network._repr_svg_(), encoding="utf-8")
        self._show(SVG(network._repr_svg_()))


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
    plt.rcParams.update(STYLE)
    for option, value in TABLES.items():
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
        page = Figure(figure_size(1, 1))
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
