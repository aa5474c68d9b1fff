"""Figures in one style. Ours is blue, solid and round; a paper's is orange, dashed and square.

Functions that take `ax` draw into it, or into a new figure, and return it.
"""

import contextlib
import inspect
import io
import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from IPython.display import SVG, Image, display
from matplotlib.figure import Figure
from scipy import stats

from metalib._files import Location
from metalib._jupyter import is_live
from metalib.core.data import evenly
from metalib.core.metamodel import Metamodel
from metalib.errors import MetalibError
from metalib.experiment import Experiment
from metalib.simulation.warmup import Warmup
from metalib.validation.adequacy import data_for
from metalib.validation.cross_validation import held_out_within
from metalib.validation.samples import interval_test

__all__ = [
    "PUBLISHED",
    "band",
    "bars",
    "diagnostics",
    "explore",
    "fit",
    "intervals",
    "normal_probability",
    "notebook",
    "profiles",
    "runs",
    "welch",
]

# Okabe and Ito's colours, which colour-blind readers tell apart. Orange is kept for the papers.
_COLOURS = ["#0072B2", "#009E73", "#CC79A7", "#000000", "#56B4E9", "#999999"]
PUBLISHED: dict[str, Any] = {"color": "#D55E00", "linestyle": "--"}
_STYLE: dict[Any, Any] = {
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


def _plain(name: object, width: int = 45) -> str:
    """A user's text as a label: wrapped, and with no dollar sign starting a formula."""
    return textwrap.fill(str(name), width, max_lines=3).replace("$", r"\$")


def _size(rows: int, columns: int) -> tuple[float, float]:
    return (7, 4) if rows == columns == 1 else (min(11, max(7, 4.6 * columns)), 0.6 + 2.9 * rows)


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    with plt.rc_context(_STYLE):
        return plt.subplots(figsize=_size(1, 1))[1]


def _png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", metadata={"Software": None})
    return picture.getvalue()


class _Figures:
    def __init__(self, folder: Location) -> None:
        self._folder = Path(folder)
        self._folder.mkdir(parents=True, exist_ok=True)

    @contextlib.contextmanager
    def __call__(self, name: str, rows: int = 1, columns: int = 1, **options: Any) -> Iterator[Any]:
        page = Figure(options.pop("figsize", _size(rows, columns)))
        yield page.subplots(rows, columns, **options)
        (self._folder / f"{name}.png").write_bytes(picture := _png(page))
        display(Image(picture, alt=name.replace("_", " ")))

    def svg(self, name: str, network: Any) -> None:
        (self._folder / f"{name}.svg").write_text(network._repr_svg_(), encoding="utf-8")
        display(SVG(network._repr_svg_()))


def notebook(folder: Location) -> _Figures:
    """Set the style of a notebook's figures and tables, and return its figure maker.

    `with figure("figure_2", rows, columns) as axes:` draws a figure, shows it and saves it in
    `folder`; further options are matplotlib's. `figure.svg(name, network)` does so for a diagram.
    """
    plt.rcParams.update(_STYLE)
    pd.set_option("display.float_format", "{:.4g}".format)
    for option in ("max_colwidth", "max_columns"):
        pd.set_option(f"display.{option}", None)
    pd.set_option("display.html.use_mathjax", False)
    return _Figures(folder)


def explore(draw: Callable[..., None], **choices: Sequence[Any]) -> None:
    """A slider for each argument of `draw(ax, ...)`; a still picture where widgets do not run."""

    def show(**values: Any) -> None:
        page = Figure(_size(1, 1))
        draw(page.subplots(), **values)
        display(Image(_png(page), alt="live exploration"))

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


def _single_input(inputs: list[str]) -> str:
    if len(inputs) > 1:
        raise MetalibError(f"this plot is for one input, not {inputs}; use plots.profiles")
    return inputs[0]


def runs(experiment: Experiment, ax: Any = None) -> Any:
    """The runs (at most 3,000 of them) and their means, against a single input."""
    ax, name = _axes(ax), _single_input(experiment.inputs)
    x = experiment.points[name]
    x = x.to_numpy() if x.dtype.kind in "iuf" else np.array([_plain(level, 14) for level in x])
    few, means = evenly(len(experiment._y), 3000), evenly(len(x), 3000)
    if len(experiment._y) > len(x):
        ax.plot(
            x[experiment._point[few]], experiment._y[few], ".", c="0.6", alpha=0.5, label="runs"
        )
    label = "means" if experiment._n.max() > 1 else "runs"
    ax.plot(
        x[means],
        experiment._mean[means],
        "o",
        color=_COLOURS[0],
        mfc="white",
        label=label,
        zorder=3,
    )
    ax.set(xlabel=_plain(name), ylabel=_plain(experiment.response))
    ax.legend()
    return ax


def _along(model: Metamodel, i: int, base: np.ndarray) -> np.ndarray:
    """Coded points that sweep one input and hold the others at `base`."""
    region, levels = model._region, model._region.levels[i]
    x = np.tile(base, (len(levels) if levels else 300, 1))
    x[:, i] = np.linspace(region.low[i], region.high[i], len(x))
    return x


def _curve(model: Metamodel, ax: Any, i: int, base: np.ndarray, kinds: Sequence[str]) -> None:
    x, levels = _along(model, i, base), model._region.levels[i]
    points, blue = model._region.decode(x), _COLOURS[0]
    for kind in kinds if model._df > 0 else ():
        low, high = model.interval(points, kind=kind).to_numpy().T
        label, alpha = ("95% for one run", 0.12) if kind == "run" else ("95% for the mean", 0.3)
        if levels:
            ax.vlines(x[:, i], low, high, blue, lw=14, alpha=alpha, label=label)
        else:
            ax.fill_between(x[:, i], low, high, color=blue, alpha=alpha, lw=0, label=label)
    ax.plot(
        x[:, i],
        model.predict(points),
        "_" if levels else "-",
        c=blue,
        ms=22,
        label=_plain(model.name),
    )
    if levels:
        ax.set_xticks(x[:, i], [_plain(level, 12) for level in levels], rotation=90 * (len(x) > 5))
        ax.set_xlim(-0.5, len(x) - 0.5)


def fit(model: Metamodel, experiment: Experiment, ax: Any = None) -> Any:
    """A one-input model with its 95% bands, over the runs."""
    ax = runs(experiment, ax)
    _curve(model, ax, 0, model._region.low, ["run", "mean"])
    ax.legend()
    return ax


def profiles(model: Metamodel, experiment: Experiment, axes: Any = None) -> Any:
    """A panel an input: the model along it, the others at their middle or first level.

    The dots are the points' means, moved to that slice by what the model says of the others.
    """
    region, data = model._region, data_for(model, experiment)
    if axes is None:
        shape = -(-len(region.inputs) // 4), min(4, len(region.inputs))
        with plt.rc_context(_STYLE):
            axes = plt.subplots(*shape, figsize=_size(*shape), sharey=True)[1]
    data = data.at_most(1000)
    base, residual = region.centre * region.numeric, data.mean - model._mean(data.x)
    for i, ax in enumerate(np.ravel(axes)):
        ax.set_visible(i < len(base))
        if i < len(base):
            moved = np.where(np.arange(len(base)) == i, data.x, base)
            ax.plot(
                data.x[:, i],
                model._mean(moved) + residual,
                ".",
                c="0.55",
                alpha=0.6,
                label="means",
            )
            _curve(model, ax, i, base, ["mean"])
            ax.set_xlabel(_plain(region.inputs[i], 26))
            if ax.get_subplotspec().is_first_col():
                ax.set_ylabel(_plain(model.response, 30))
    ax.figure.legend(
        *np.ravel(axes)[0].get_legend_handles_labels(), loc="outside upper center", ncols=3
    )
    return axes


def band(model: Metamodel, ax: Any = None) -> Any:
    """A one-input model's mean, with one standard deviation of a run to each side."""
    ax, name = _axes(ax), _single_input(model.inputs)
    points = model._region.decode(_along(model, 0, model._region.low))
    x, mean, std = points[name], model.predict(points), model.std(points)
    ax.plot(x, mean, color=_COLOURS[0], label="mean")
    ax.fill_between(
        x, mean - std, mean + std, color=_COLOURS[0], alpha=0.2, lw=0, label="± one deviation"
    )
    ax.set(xlabel=_plain(name), ylabel=_plain(model.response))
    ax.legend()
    return ax


def intervals(model: Metamodel, experiment: Experiment, of: str = "mean", ax: Any = None) -> Any:
    """The interval test for the "mean" or the "std": each point's interval, and the model."""
    ax, name = _axes(ax), _single_input(model.inputs)
    table, x = interval_test(model, experiment), experiment.points[name]
    grid = _along(model, 0, model._region.low)[:, 0]
    ax.plot(
        grid, (model.predict if of == "mean" else model.std)(grid), color=_COLOURS[0], label="model"
    )
    spans = [table[of] - table[f"{of}_low"], table[f"{of}_high"] - table[of]]
    ax.errorbar(x, table[of], spans, fmt="o", c="0.3", mfc="white", capsize=3, label="95% interval")
    if (missed := ~table[f"{of}_ok"]).any():
        ax.plot(x[missed], table[f"model_{of}"][missed], "X", c="black", ms=8, label="outside it")
    ax.set(xlabel=_plain(name), ylabel=_plain(f"{of} of {model.response}"))
    ax.legend()
    return ax


def normal_probability(sample: Any, ax: Any = None) -> Any:
    """Ordered values against normal quantiles. A normal sample lies along the line."""
    ax = _axes(ax)
    (quantiles, ordered), (slope, intercept, _) = stats.probplot(np.asarray(sample, float))
    ax.plot(quantiles, intercept + slope * quantiles, color="0.5", lw=1)
    ax.plot(quantiles, ordered, "o", color=_COLOURS[0], ms=3.5)
    ax.set(xlabel="normal quantile", ylabel="ordered value")
    return ax


def welch(result: Warmup, ax: Any = None) -> Any:
    """Welch's plot, with the cut that MSER-5 suggests."""
    ax = _axes(ax)
    ax.plot(result.average, color="0.8", lw=0.6, label="mean over replications")
    ax.plot(result.moving_average, color=_COLOURS[0], label="moving average")
    ax.axvline(result.cut, color="black", linestyle=":", label="MSER-5 cut")
    ax.set(xlabel="observation", ylabel="response")
    ax.legend(loc="lower right")
    return ax


def diagnostics(model: Metamodel, experiment: Experiment, axes: Any = None) -> Any:
    """Three panels: held-out predictions, residuals of the means, and the shape of the noise."""
    if axes is None:
        with plt.rc_context(_STYLE):
            axes = plt.subplots(1, 3, figsize=_size(1, 3))[1]
    whole = data_for(model, experiment)
    data, (left, middle, right) = whole.at_most(2000), axes
    left.plot(data.mean, held_out_within(model, data), "o", color=_COLOURS[0])
    left.axline((data.mean[0],) * 2, slope=1, color="0.5", lw=1)
    left.set(title="Points left out", xlabel="simulated mean", ylabel="predicted mean")
    fitted, noise = model._mean(data.x), model._std(data.x) / np.sqrt(data.n)
    middle.errorbar(fitted, data.mean - fitted, 2 * noise, fmt="o", c=_COLOURS[0], ecolor="0.7")
    middle.axhline(0, color="0.5", lw=1)
    middle.set(title="Residuals, ± 2 standard errors", xlabel="fitted mean", ylabel="mean − fitted")
    few = evenly(len(experiment._y), 2000)
    point = experiment._point[few]
    with np.errstate(all="ignore"):
        scaled = (experiment._y[few] - whole.mean[point]) / model._std(whole.x[point])
    scaled = scaled[np.isfinite(scaled) & (whole.variance[point] > 0)]
    replicated = len(scaled) > 3 and not experiment._count
    normal_probability(scaled if replicated else data.mean - fitted, right)
    right.set(
        title="Shape of the noise", ylabel="(run − mean) / deviation" if replicated else "residual"
    )
    for ax in (left, middle):
        ax.locator_params(axis="x", nbins=5)
    return axes


def bars(table: pd.DataFrame, ax: Any = None, stacked: bool = False) -> Any:
    """Horizontal bars: a group for each row, and a colour for each column."""
    ax, places = _axes(ax), np.arange(len(table))
    height, ends = 0.8 if stacked else 0.8 / table.shape[1], np.zeros(len(table))
    for k, (name, values) in enumerate(table.items()):
        shift = 0 if stacked else (k + 0.5) * height - 0.4
        ax.barh(places + shift, values, height, ends, edgecolor="white", label=_plain(name))
        ends = ends + stacked * values.to_numpy()
    ax.set_yticks(places, [_plain(name, 30) for name in table.index])
    ax.yaxis.set_inverted(True)
    ax.grid(False, axis="y")
    if table.shape[1] > 1:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=table.shape[1])
    return ax
