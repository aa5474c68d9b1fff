"""A network's diagram, as SVG."""

import math
from html import escape
from typing import Any

from metalib.simulation.block import Block
from metalib.times import _Time

WIDTH, HEIGHT, GAP, MARGIN = 138, 66, 50, 130


def _describe(time: Any) -> str:
    if isinstance(time, _Time):
        return str(time)
    return "metamodel" if isinstance(time, Block) else getattr(time, "__name__", "function")


def _text(x: float, y: float, words: str, extra: str = "") -> str:
    return f'<text x="{x:g}" y="{y:g}" text-anchor="middle" {extra}>{escape(words)}</text>'


def _arrow(path: str) -> str:
    return f'<path d="{path}" fill="none" stroke="#444" marker-end="url(#metalib-tip)"/>'


def diagram(network: Any) -> str:
    """Stations in a row; forward routes arc above it and feedback below it."""
    count = len(network.stations)
    routes = [(i, j, p) for i, row in enumerate(network._routing) for j, p in enumerate(row) if p]
    top = max([35 * (j - i) for i, j, _ in routes] + [50])
    bottom, middle = top + HEIGHT, top + HEIGHT / 2
    left: list[float] = [MARGIN + i * (WIDTH + GAP) for i in range(count)]
    parts = [_arrow(f"M8 {middle} H{MARGIN}"), _text(66, middle - 8, _describe(network.arrivals))]
    for x, station in zip(left, network.stations, strict=True):
        servers, places = ("∞" if n == math.inf else n for n in (station.servers, station.waiting))
        fill = "#fbe3c4" if isinstance(station.time, Block) else "#dcebf5"
        parts += [
            f'<rect x="{x}" y="{top}" width="{WIDTH}" height="{HEIGHT}" rx="6" fill="{fill}"/>',
            _text(x + WIDTH / 2, top + 19, str(station.name), 'font-weight="bold"'),
            _text(x + WIDTH / 2, top + 37, _describe(station.time)),
            _text(x + WIDTH / 2, top + 55, f"servers {servers}, places {places}"),
        ]
        if station._exit > 1e-9:
            parts.append(_arrow(f"M{x + WIDTH - 12} {top} v-24"))
            parts.append(_text(x + WIDTH - 12, top - 29, f"out {station._exit:.3g}"))
    for i, j, chance in routes:
        if j == i + 1:
            path, x, y = f"M{left[i] + WIDTH} {middle} h{GAP}", left[j] - GAP / 2, middle - 7
        else:
            a, b = left[i] + WIDTH * 0.62, left[j] + WIDTH * 0.3
            edge, rise = (top, 20 - 46 * (j - i)) if j > i else (bottom, 34 + 20 * (i - j))
            path = f"M{a:g} {edge} C{a:g} {edge + rise} {b:g} {edge + rise} {b:g} {edge}"
            x, y = (a + b) / 2, edge + 0.75 * rise + 14
        parts += [_arrow(path), _text(x, y, f"{chance:.3g}")]
    width = left[-1] + WIDTH + 24
    height = bottom + max([48 + 15 * (i - j) for i, j, _ in routes if j <= i] + [12])
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" '
        'style="max-width:100%;background:white" font-family="sans-serif" font-size="12">'
        '<marker id="metalib-tip" viewBox="0 0 8 8" refX="8" refY="4" markerWidth="8" '
        'markerHeight="8" orient="auto"><path d="M0 0L8 4L0 8z" fill="#444"/></marker>'
        f"{''.join(parts)}</svg>"
    )
