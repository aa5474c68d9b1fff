"""Figures that need no metamodel: bars, trade-offs, networks and flow charts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from metalib.errors import MetalibError
from metalib.plots.style import BLUE, PANEL_WIDTH, RED, new_axes, plain, with_labels
from metalib.queues.diagram import FONT_SIZE, INK, Diagram
from metalib.queues.network import Network

_BARS = 0.8  # the height of a row's bars together, where rows are 1 apart
_LOG_RATIO = 10  # the axis is logarithmic if values exceed the limit by this factor
_LOG_MARGIN = 1.3  # the factor by which a log axis extends beyond the values
_POINTS_AN_INCH = 72
_TEXT_SHARE = 0.88  # matplotlib's font is wider than a browser's
_ARROW: dict[str, Any] = {"arrowstyle": "-|>", "color": INK, "lw": 1, "mutation_scale": 11}
_BOX = {"boxstyle": "round,pad=0.45", "facecolor": "#dcebf5", "edgecolor": "none"}
_ON_WHITE = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
_LABEL_WIDTH = 26  # characters on a line of a flow chart's box


def bars(table: pd.DataFrame, ax: Axes | None = None, stacked: bool = False) -> Axes:
    """Horizontal bars.

    Args:
        table: Each row gets a group of bars, and each column a colour.
        ax: The axes to draw in. By default a new figure is made.
        stacked: Whether a row's bars lie end to end.

    Returns:
        The axes.

    Example:
        >>> import pandas as pd
        >>> import metalib as ml
        >>> ax = ml.plots.bars(pd.DataFrame({"share": [0.7, 0.3]}, ["beds", "load"]))
    """
    ax = new_axes(ax)
    places = np.arange(len(table))
    height = _BARS if stacked else _BARS / table.shape[1]
    ends = np.zeros(len(table))
    for k, (name, values) in enumerate(table.items()):
        shift = 0 if stacked else (k + 0.5) * height - _BARS / 2
        ax.barh(places + shift, values, height, ends, edgecolor="white", label=plain(name))
        ends = ends + stacked * values.to_numpy()
    ax.set_yticks(places, [plain(name, PANEL_WIDTH) for name in table.index])
    ax.yaxis.set_inverted(True)
    ax.grid(False, axis="y")
    if table.shape[1] > 1:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=table.shape[1])
    return ax


def tradeoff(table: pd.DataFrame, ax: Axes | None = None, *, limit: float | None = None) -> Axes:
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
    if not np.any(table[cost] % 1):
        ax.locator_params("x", integer=True)
    return with_labels(ax, cost, response)


def draw_limit(ax: Axes, value: float, label: str | None = None) -> None:
    """Draw a limit as a dashed line. Use a log axis if it is small relative to the values."""
    ax.axhline(value, color=RED, linestyle="--", lw=1.2, label=label)
    least, most = ax.dataLim.intervaly
    if least >= 0 and 0 < value < most / _LOG_RATIO:
        ax.set(
            yscale="log", ylim=(max(least, value / _LOG_RATIO) / _LOG_MARGIN, most * _LOG_MARGIN)
        )
        ax.yaxis.set_major_formatter("{x:g}")


def network(system: Network, ax: Axes | None = None, subsystem: Sequence[str] = ()) -> Axes:
    """Draw a network's stations, routes and losses with matplotlib.

    Args:
        system: The network.
        ax: The axes to draw in, as wide as their figure. By default a new one.
        subsystem: Names of stations to mark as one part.

    Returns:
        The axes.

    Example:
        >>> import metalib as ml
        >>> ax = ml.plots.network(ml.systems.message_network(2), subsystem=["A", "B", "C"])
    """
    ax, layout = new_axes(ax), Diagram(system, subsystem)
    ax.set(xlim=(0, layout.width), ylim=(layout.height, 0), aspect="equal")
    ax.axis("off")
    inches = ax.figure.get_size_inches()  # type: ignore[union-attr]  # it is not a subfigure
    scale = min(inches / (layout.width, layout.height)) * _POINTS_AN_INCH
    for x, y, width, height, fill in layout.boxes:
        style = "round,pad=0,rounding_size=6"
        ax.add_patch(FancyBboxPatch((x, y), width, height, style, facecolor=fill, lw=0))
    for points in layout.arrows:
        onward = Path.LINETO if len(points) == 2 else Path.CURVE4
        path = Path(points, [Path.MOVETO] + [onward] * (len(points) - 1))
        ax.add_patch(FancyArrowPatch(path=path, **_ARROW))
    size = _TEXT_SHARE * scale * FONT_SIZE
    for x, y, words, bold in layout.labels:
        ax.text(x, y, plain(words), ha="center", size=size, weight="bold" if bold else "normal")
    return ax


def sketch(
    boxes: Mapping[str, tuple[float, float]],
    arrows: Sequence[Sequence[str]],
    ax: Axes | None = None,
) -> Axes:
    """A flow chart.

    Args:
        boxes: The text of each box, and its (x, y). One in [brackets] is drawn without a box.
        arrows: Each a (from, to) or a (from, to, label). A box is named by the start of its text.
        ax: The axes to draw in. By default a new one.

    Returns:
        The axes.

    Example:
        >>> import metalib as ml
        >>> ax = ml.plots.sketch({"runs": (0, 0), "model": (1, 0)}, [("runs", "model", "fit")])
    """
    ax, drawn = new_axes(ax), {}
    for words, place in boxes.items():
        frame = _BOX | {"facecolor": "none"} if words.startswith("[") else _BOX
        label = "\n".join(plain(line, _LABEL_WIDTH) for line in words.strip("[]").splitlines())
        drawn[words.strip("[]")] = ax.text(*place, label, ha="center", va="center", bbox=frame)
    for origin, target, *labels in arrows:
        tail, head = (next(drawn[w] for w in drawn if w.startswith(n)) for n in (origin, target))
        start, end = tail.get_position(), head.get_position()
        frames = {"patchA": tail.get_bbox_patch(), "patchB": head.get_bbox_patch()}
        ax.annotate("", end, start, arrowprops=_ARROW | frames, zorder=4)
        for words in labels:
            x, y = np.add(start, end) / 2
            ax.text(x, y, plain(words), ha="center", va="center", bbox=_ON_WHITE, zorder=5)
    xs, ys = zip(*boxes.values(), strict=True)
    ax.set(xlim=(min(xs) - 0.5, max(xs) + 0.5), ylim=(min(ys) - 0.5, max(ys) + 0.5))
    ax.axis("off")
    return ax
