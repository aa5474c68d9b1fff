"""The pictures on a report's page."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from metalib.core import Experiment, Metamodel
from metalib.plots.costs import draw_limit, tradeoff
from metalib.plots.lessons import as_png
from metalib.plots.models import profile
from metalib.plots.style import PANEL_WIDTH, plain, styled
from metalib.toolkit.decisions import ModelLimit

_WIDTH, _LEAST_HEIGHT, _ROW_HEIGHT = 5.2, 3.8, 2.2  # inches
_DPI = 160
_MOST_IN_ONE_COLUMN = 3


def summary_picture(
    models: Sequence[Metamodel],
    runs: Experiment,
    inputs: Sequence[str],
    point: Mapping[str, Any],
    limits: Sequence[ModelLimit],
    marked: bool,
    labels: Mapping[str, str],
) -> bytes:
    """A PNG of each model along one of `inputs`, through a point that may be `marked`."""
    columns = 1 if len(models) <= _MOST_IN_ONE_COLUMN else 2
    rows = math.ceil(len(models) / columns)
    with styled():
        figure = Figure((_WIDTH, max(_LEAST_HEIGHT, rows * _ROW_HEIGHT)), _DPI)
        for place, (model, name) in enumerate(zip(models, inputs, strict=True), 1):
            ax = figure.add_subplot(rows, columns, place)
            base, i = model.coded.region.encode(point)[0], model.inputs.index(name)
            profile(model, runs, i, base, ax)
            ax.set_xlabel(plain(labels.get(name, name)))
            ax.set_ylabel(plain(labels.get(model.response, model.response), PANEL_WIDTH))
            for limit in limits:
                if limit.model is model:
                    draw_limit(ax, limit.value)
            if marked:
                ax.axvline(base[i], color="black", linestyle=":", lw=1.2)
        return as_png(figure)


def tradeoff_picture(
    table: pd.DataFrame, limit: float, chosen: tuple[float, float] | None, labels: tuple[str, str]
) -> bytes:
    """A PNG of a trade-off, with the cost and the response of the `chosen` setting."""
    with styled():
        figure = Figure((_WIDTH, _LEAST_HEIGHT), _DPI)
        ax = tradeoff(table, figure.subplots(), limit=limit)
        if chosen is not None:
            ax.plot(*chosen, "*", color="black", ms=13, label="this setting")
        ax.set(xlabel=plain(labels[0]), ylabel=plain(labels[1]))
        ax.legend()
        return as_png(figure)
