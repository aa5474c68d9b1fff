"""Runs and metamodels, against their inputs."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from metalib.core.data import evenly
from metalib.core.metamodel import Metamodel
from metalib.errors import MetalibError
from metalib.experiment import Experiment
from metalib.plots.style import BLUE, STYLE, figure_size, new_axes, plain
from metalib.validation.adequacy import data_for, runs_of
from metalib.validation.samples import interval_test


def _single_input(inputs: list[str]) -> str:
    if len(inputs) > 1:
        raise MetalibError(f"this plot is for one input, not {inputs}; use plots.profiles")
    return inputs[0]


def runs(experiment: Experiment, ax: Any = None) -> Any:
    """The runs (at most 3,000 of them) and their means, against a single input."""
    ax, name = new_axes(ax), _single_input(experiment.inputs)
    groups = experiment.groups
    x = groups.points[name]
    x = x.to_numpy() if x.dtype.kind in "iuf" else np.array([plain(level, 14) for level in x])
    few, means = evenly(len(groups.y), 3000), evenly(len(x), 3000)
    if len(groups.y) > len(x):
        ax.plot(
            x[groups.point[few]],
            groups.y[few],
            ".",
            c="0.6",
            alpha=0.5,
            label="runs",
        )
    label = "means" if groups.n.max() > 1 else "runs"
    ax.plot(
        x[means],
        groups.mean[means],
        "o",
        color=BLUE,
        mfc="white",
        label=label,
        zorder=3,
    )
    ax.set(xlabel=plain(name), ylabel=plain(experiment.response))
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
    points, blue = model._region.decode(x), BLUE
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
        label=plain(model.name),
    )
    if levels:
        ax.set_xticks(x[:, i], [plain(level, 12) for level in levels], rotation=90 * (len(x) > 5))
        ax.set_xlim(-0.5, len(x) - 0.5)


def fit(model: Metamodel, experiment: Experiment, ax: Any = None) -> Any:
    """A one-input model with its 95% bands, over the runs."""
    ax = runs(runs_of(model, experiment), ax)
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
        with plt.rc_context(STYLE):
            axes = plt.subplots(*shape, figsize=figure_size(*shape), sharey=True)[1]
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
            ax.set_xlabel(plain(region.inputs[i], 26))
            if ax.get_subplotspec().is_first_col():
                ax.set_ylabel(plain(model.response, 30))
    ax.figure.legend(
        *np.ravel(axes)[0].get_legend_handles_labels(), loc="outside upper center", ncols=3
    )
    return axes


def band(model: Metamodel, ax: Any = None) -> Any:
    """A one-input model's mean, with one standard deviation of a run to each side."""
    ax, name = new_axes(ax), _single_input(model.inputs)
    points = model._region.decode(_along(model, 0, model._region.low))
    x, mean, std = points[name], model.predict(points), model.std(points)
    ax.plot(x, mean, color=BLUE, label="mean")
    ax.fill_between(x, mean - std, mean + std, color=BLUE, alpha=0.2, lw=0, label="± one deviation")
    ax.set(xlabel=plain(name), ylabel=plain(model.response))
    ax.legend()
    return ax


def intervals(model: Metamodel, experiment: Experiment, of: str = "mean", ax: Any = None) -> Any:
    """The interval test for the "mean" or the "std": each point's interval, and the model."""
    ax, name = new_axes(ax), _single_input(model.inputs)
    experiment = runs_of(model, experiment)
    table, x = interval_test(model, experiment), experiment.points[name]
    grid = _along(model, 0, model._region.low)[:, 0]
    ax.plot(
        grid,
        (model.predict if of == "mean" else model.std)(grid),
        color=BLUE,
        label=plain(model.name, 32),
    )
    spans = [table[of] - table[f"{of}_low"], table[f"{of}_high"] - table[of]]
    ax.errorbar(x, table[of], spans, fmt="o", c="0.3", mfc="white", capsize=3, label="95% interval")
    if (missed := ~table[f"{of}_ok"]).any():
        ax.plot(x[missed], table[f"model_{of}"][missed], "X", c="black", ms=8, label="outside it")
    ax.set(xlabel=plain(name), ylabel=plain(f"{of} of {model.response}"))
    ax.legend()
    return ax
