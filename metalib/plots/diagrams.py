"""Diagrams of queueing networks, and flow charts."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from metalib.plots.style import new_axes, plain
from metalib.queues import diagram
from metalib.queues.network import Network

_POINTS_AN_INCH = 72
_TEXT_SHARE = 0.88  # matplotlib's font is wider than a browser's
_ARROW: dict[str, Any] = {"arrowstyle": "-|>", "color": diagram.INK, "lw": 1, "mutation_scale": 11}
_BOX = {"boxstyle": "round,pad=0.45", "facecolor": "#dcebf5", "edgecolor": "none"}
_ON_WHITE = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
_LABEL_WIDTH = 26  # characters


def network(system: Network, ax: Any = None, subsystem: Sequence[str] = ()) -> Any:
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
    ax, layout = new_axes(ax), diagram.lay_out(system, subsystem)
    ax.set(xlim=(0, layout.width), ylim=(layout.height, 0), aspect="equal")
    ax.axis("off")
    scale = min(ax.figure.get_size_inches() / (layout.width, layout.height)) * _POINTS_AN_INCH
    for x, y, width, height, fill in layout.boxes:
        style = "round,pad=0,rounding_size=6"
        ax.add_patch(FancyBboxPatch((x, y), width, height, style, facecolor=fill, lw=0))
    for points in layout.arrows:
        onward = Path.LINETO if len(points) == 2 else Path.CURVE4
        path = Path(points, [Path.MOVETO] + [onward] * (len(points) - 1))
        ax.add_patch(FancyArrowPatch(path=path, **_ARROW))
    size = _TEXT_SHARE * scale * diagram.FONT_SIZE
    for x, y, words, bold in layout.labels:
        ax.text(x, y, plain(words), ha="center", size=size, weight="bold" if bold else "normal")
    return ax


def sketch(
    boxes: Mapping[str, tuple[float, float]], arrows: Sequence[Sequence[str]], ax: Any = None
) -> Any:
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
        ends = [next(drawn[w] for w in drawn if w.startswith(name)) for name in (origin, target)]
        start, end = (text.get_position() for text in ends)
        frames = {"patchA": ends[0].get_bbox_patch(), "patchB": ends[1].get_bbox_patch()}
        ax.annotate("", end, start, arrowprops=_ARROW | frames, zorder=4)
        for words in labels:
            middle = (start[0] + end[0]) / 2, (start[1] + end[1]) / 2
            ax.text(*middle, plain(words), ha="center", va="center", bbox=_ON_WHITE, zorder=5)
    xs, ys = zip(*boxes.values(), strict=True)
    ax.set(xlim=(min(xs) - 0.5, max(xs) + 0.5), ylim=(min(ys) - 0.5, max(ys) + 0.5))
    ax.axis("off")
    return ax
