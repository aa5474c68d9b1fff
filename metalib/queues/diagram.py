"""The layout of a network's diagram, and its SVG. Lengths are in pixels, and y points down."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any, NamedTuple

import numpy as np

from metalib.queues.block import Block
from metalib.queues.routing import ROUNDING, exit_probability, routing_matrix
from metalib.times import Time

FONT_SIZE = 12
INK = "#444444"
_WIDTH, _HEIGHT, _GAP = 138, 66, 50  # of a station, and between two
_MARGIN, _BORDER = 130, 12  # left of the first station, for the arrivals; around the drawing
_STUB = 24  # the length of an arrow that leaves the network
_RISE, _DROP = 46, 20  # offset of an arc's control points for each station spanned: above, below
_APEX = 0.75  # a cubic Bézier arc reaches this fraction of the way to its control points
_LOOP = 36  # offset of the control points of an arc from a station to itself
_LEAVES, _ENTERS = 0.7, 0.4  # where arcs meet a station, as fractions of its width
_LIFT, _TIP_LIFT = 8, 5  # of a label above its line, and above an arrow's tip
_LINES = (19, 37, 55)  # baselines of a station's lines of text, below its top
_STATION, _BLOCK, _SUBSYSTEM = "#dcebf5", "#fbe3c4", "#fdf3e6"

Point = tuple[float, float]


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float
    fill: str


class Label(NamedTuple):
    x: float  # of its middle
    y: float  # of its baseline
    words: str
    bold: bool = False


@dataclass
class Diagram:
    width: float
    height: float
    boxes: list[Box] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)
    arrows: list[list[Point]] = field(default_factory=list)  # two points, or a cubic's four


def lay_out(network: Any, subsystem: Sequence[str] = ()) -> Diagram:
    """Stations in a row. Forward routes arc above it; feedback and losses go below it."""
    routing = routing_matrix(network.stations)
    routes = [(i, j, routing[i, j]) for i, j in np.argwhere(routing).tolist()]
    highest = max([_APEX * _RISE * (j - i) for i, j, _ in routes] + [2 * _STUB])
    deepest = max([_APEX * _DROP * (i - j) for i, j, _ in routes] + [0]) + 2 * _STUB
    top, count = highest + _BORDER, len(network.stations)
    diagram = Diagram(_left(count) - _GAP + 2 * _BORDER, top + _HEIGHT + deepest + 2 * _BORDER)
    if inside := [i for i, station in enumerate(network.stations) if station.name in subsystem]:
        left, right = _left(min(inside)) - _BORDER, _left(max(inside)) + _WIDTH + _BORDER
        diagram.boxes.append(Box(left, 0, right - left, diagram.height, _SUBSYSTEM))
        diagram.labels.append(
            Label((left + right) / 2, diagram.height - _LIFT, "the subsystem", True)
        )
    middle = top + _HEIGHT / 2
    diagram.arrows.append([(_BORDER, middle), (_MARGIN, middle)])
    diagram.labels.append(Label(_MARGIN / 2, middle - _LIFT, _describe(network.arrivals)))
    for i, station in enumerate(network.stations):
        _add_station(diagram, station, _left(i), top)
    for i, j, probability in routes:
        _add_route(diagram, i, j, f"{probability:.3g}", top)
    return diagram


def _left(position: int) -> float:
    return _MARGIN + position * (_WIDTH + _GAP)


def _describe(time: Any) -> str:
    if isinstance(time, Time):
        return str(time)
    return "metamodel" if isinstance(time, Block) else getattr(time, "__name__", "function")


def _add_station(diagram: Diagram, station: Any, left: float, top: float) -> None:
    fill = _BLOCK if isinstance(station.time, Block) else _STATION
    diagram.boxes.append(Box(left, top, _WIDTH, _HEIGHT, fill))
    servers, places = ("∞" if n == math.inf else n for n in (station.servers, station.waiting))
    lines = str(station.name), _describe(station.time), f"servers {servers}, places {places}"
    for depth, words in zip(_LINES, lines, strict=True):
        diagram.labels.append(Label(left + _WIDTH / 2, top + depth, words, depth == _LINES[0]))
    if exit_probability(station) > ROUNDING:
        x = left + _WIDTH - _BORDER
        diagram.arrows.append([(x, top), (x, top - _STUB)])
        diagram.labels.append(
            Label(x, top - _STUB - _TIP_LIFT, f"out {exit_probability(station):.3g}")
        )
    if station.waiting < math.inf:
        x, bottom = left + 2 * _BORDER, top + _HEIGHT
        diagram.arrows.append([(x, bottom), (x, bottom + _STUB)])
        diagram.labels.append(Label(x, bottom + _STUB + FONT_SIZE, "lost if full"))


def _add_route(diagram: Diagram, origin: int, target: int, probability: str, top: float) -> None:
    if target == origin + 1:
        y = top + _HEIGHT / 2
        diagram.arrows.append([(_left(target) - _GAP, y), (_left(target), y)])
        diagram.labels.append(Label(_left(target) - _GAP / 2, y - _LIFT + 1, probability))
        return
    bend: float
    start, end = _left(origin) + _LEAVES * _WIDTH, _left(target) + _ENTERS * _WIDTH
    if target > origin:
        edge, bend = top, _DROP - _RISE * (target - origin)
    else:
        edge, bend = top + _HEIGHT, _LOOP + _DROP * (origin - target)
    diagram.arrows.append([(start, edge), (start, edge + bend), (end, edge + bend), (end, edge)])
    diagram.labels.append(
        Label((start + end) / 2, edge + _APEX * bend + FONT_SIZE + 2, probability)
    )


def to_svg(diagram: Diagram) -> str:
    parts = [
        f'<rect x="{x:g}" y="{y:g}" width="{width:g}" height="{height:g}" rx="6" fill="{fill}"/>'
        for x, y, width, height, fill in diagram.boxes
    ]
    for points in diagram.arrows:
        first, *others = (f"{x:g} {y:g}" for x, y in points)
        path = f"M{first} {'L' if len(others) == 1 else 'C'}{' '.join(others)}"
        parts.append(
            f'<path d="{path}" fill="none" stroke="{INK}" marker-end="url(#metalib-tip)"/>'
        )
    for x, y, words, bold in diagram.labels:
        weight = ' font-weight="bold"' * bold
        parts.append(
            f'<text x="{x:g}" y="{y:g}" text-anchor="middle"{weight}>{escape(words)}</text>'
        )
    box = f"0 0 {diagram.width:g} {diagram.height:g}"
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{box}" '
        f'width="{diagram.width:g}" style="max-width:100%;background:white" '
        f'font-family="sans-serif" font-size="{FONT_SIZE}">'
        '<marker id="metalib-tip" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="8" '
        f'markerHeight="8" orient="auto"><path d="M0 0L8 4L0 8z" fill="{INK}"/></marker>'
        f"{''.join(parts)}</svg>"
    )
