"""The layout of a network's diagram, and its SVG. Lengths are in pixels, and y points down."""

import math
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from metalib.queues.block import Block
from metalib.queues.network import (
    ROUNDING,
    Duration,
    Network,
    Station,
    exit_probability,
    routing_matrix,
)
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


class Diagram:
    """Stations in a row. Forward routes arc above it; feedback and losses go below it."""

    def __init__(self, network: Network, subsystem: Sequence[str] = ()) -> None:
        stations = network.stations
        routing = routing_matrix(stations)
        routes = np.argwhere(routing).tolist()
        spans = [0] + [target - origin for origin, target in routes]
        highest = max(_APEX * _RISE * max(spans), 2 * _STUB)
        deepest = _APEX * _DROP * -min(spans) + 2 * _STUB
        top = highest + _BORDER
        self.width = _left(len(stations)) - _GAP + 2 * _BORDER
        self.height = top + _HEIGHT + deepest + 2 * _BORDER
        self.boxes: list[Box] = []
        self.labels: list[Label] = []
        self.arrows: list[list[Point]] = []  # two points, or a cubic's four

        if inside := [_left(i) for i, station in enumerate(stations) if station.name in subsystem]:
            left, right = inside[0] - _BORDER, inside[-1] + _WIDTH + _BORDER
            self.boxes.append(Box(left, 0, right - left, self.height, _SUBSYSTEM))
            self.labels.append(
                Label((left + right) / 2, self.height - _LIFT, "the subsystem", bold=True)
            )
        middle = top + _HEIGHT / 2
        self.arrows.append([(_BORDER, middle), (_MARGIN, middle)])
        self.labels.append(Label(_MARGIN / 2, middle - _LIFT, _describe(network.arrivals)))
        for i, station in enumerate(stations):
            self._add_station(station, _left(i), top)
        for origin, target in routes:
            self._add_route(origin, target, f"{routing[origin, target]:.3g}", top)

    def _add_station(self, station: Station, left: float, top: float) -> None:
        fill = _BLOCK if isinstance(station.time, Block) else _STATION
        self.boxes.append(Box(left, top, _WIDTH, _HEIGHT, fill))
        servers, places = ("∞" if n == math.inf else n for n in (station.servers, station.waiting))
        lines = str(station.name), _describe(station.time), f"servers {servers}, places {places}"
        for depth, words in zip(_LINES, lines, strict=True):
            self.labels.append(Label(left + _WIDTH / 2, top + depth, words, depth == _LINES[0]))
        if (leaving := exit_probability(station)) > ROUNDING:
            x = left + _WIDTH - _BORDER
            self.arrows.append([(x, top), (x, top - _STUB)])
            self.labels.append(Label(x, top - _STUB - _TIP_LIFT, f"out {leaving:.3g}"))
        if station.waiting < math.inf:
            x, bottom = left + 2 * _BORDER, top + _HEIGHT
            self.arrows.append([(x, bottom), (x, bottom + _STUB)])
            self.labels.append(Label(x, bottom + _STUB + FONT_SIZE, "lost if full"))

    def _add_route(self, origin: int, target: int, probability: str, top: float) -> None:
        if target == origin + 1:
            x, y = _left(target), top + _HEIGHT / 2
            self.arrows.append([(x - _GAP, y), (x, y)])
            self.labels.append(Label(x - _GAP / 2, y - _LIFT + 1, probability))
            return
        start, end = _left(origin) + _LEAVES * _WIDTH, _left(target) + _ENTERS * _WIDTH
        if target > origin:
            y, bend = top, _DROP - _RISE * (target - origin)
        else:
            y, bend = top + _HEIGHT, _LOOP + _DROP * (origin - target)
        self.arrows.append([(start, y), (start, y + bend), (end, y + bend), (end, y)])
        self.labels.append(Label((start + end) / 2, y + _APEX * bend + FONT_SIZE + 2, probability))

    def to_svg(self) -> str:
        parts = [
            f'<rect x="{x:g}" y="{y:g}" width="{wide:g}" height="{high:g}" rx="6" fill="{fill}"/>'
            for x, y, wide, high, fill in self.boxes
        ]
        for points in self.arrows:
            first, *others = (f"{x:g} {y:g}" for x, y in points)
            path = f"M{first} {'L' if len(others) == 1 else 'C'}{' '.join(others)}"
            parts.append(
                f'<path d="{path}" fill="none" stroke="{INK}" marker-end="url(#metalib-tip)"/>'
            )
        for x, y, words, bold in self.labels:
            weight = ' font-weight="bold"' * bold
            parts.append(
                f'<text x="{x:g}" y="{y:g}" text-anchor="middle"{weight}>{escape(words)}</text>'
            )
        box = f"0 0 {self.width:g} {self.height:g}"
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{box}" '
            f'width="{self.width:g}" style="max-width:100%;background:white" '
            f'font-family="sans-serif" font-size="{FONT_SIZE}">'
            '<marker id="metalib-tip" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="8" '
            f'markerHeight="8" orient="auto"><path d="M0 0L8 4L0 8z" fill="{INK}"/></marker>'
            f"{''.join(parts)}</svg>"
        )


def _left(position: int) -> float:
    return _MARGIN + position * (_WIDTH + _GAP)


def _describe(time: Duration) -> str:
    if isinstance(time, Time):
        return str(time)
    return "metamodel" if isinstance(time, Block) else getattr(time, "__name__", "function")
