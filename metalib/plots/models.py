"""Runs and metamodels, against their inputs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from metalib.core.data import evenly
from metalib.core.matching import data_for, runs_of
from metalib.core.metamodel import Metamodel
from metalib.decisions.held import through
from metalib.errors import MetalibError
from metalib.experiment import Experiment
from metalib.plots.style import BLUE, STYLE, figure_size, mark_axis, new_axes, plain
from metalib.validation.samples import interval_test

_STEPS = 300  # along a curve
_MOST_MEANS = 1000  # that a profile shows
_MOST_COLUMNS = 4  # of panels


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


def _curve(model: Metamodel, ax: Any, i: int, x: np.ndarray, kinds: Sequence[str]) -> None:
    """The prediction and its intervals at the coded points `x`, which sweep input `i`."""
    levels = model.coded.region.levels[i]
    points, blue = model.coded.region.decode(x), BLUE
    for kind in kinds if model.coded.knows_noise else ():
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
    else:
        mark_axis(ax, "x", model.coded.region, i)


def fit(model: Metamodel, experiment: Experiment, ax: Any = None) -> Any:
    """A one-input model with its 95% bands, over the runs."""
    ax = runs(runs_of(model, experiment), ax)
    _curve(
        model, ax, 0, model.coded.region.along(0, model.coded.region.low, _STEPS), ["run", "mean"]
    )
    ax.legend()
    return ax


def profiles(
    model: Metamodel,
    experiment: Experiment,
    axes: Any = None,
    *,
    at: Mapping[str, Any] | None = None,
) -> Any:
    """A panel an input: the model along it, with the others held.

    The dots are the points' means, moved to that slice by what the model says of the others.

    Args:
        model: A fitted metamodel.
        experiment: Its runs.
        axes: To draw into, one for each input. By default those of a new figure.
        at: The point to slice through, such as an optimum's `point`. An input that it leaves out
            is held at its middle, or at its first level.

    Returns:
        The axes.
    """
    base = through(model.coded.region, at)
    if axes is None:
        shape = math.ceil(len(base) / _MOST_COLUMNS), min(_MOST_COLUMNS, len(base))
        with plt.rc_context(STYLE):
            axes = plt.subplots(*shape, figsize=figure_size(*shape), sharey=True)[1]
    panels = np.ravel(axes)
    for ax in panels[len(base) :]:
        ax.set_visible(False)
    for i, ax in enumerate(panels[: len(base)]):
        profile(model, experiment, i, base, ax)
        if at is not None:
            ax.axvline(base[i], color="black", linestyle=":", lw=1)
        if not ax.get_subplotspec().is_first_col():
            ax.set_ylabel("")
    first = panels[0]
    first.figure.legend(*first.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return axes


def profile(model: Metamodel, experiment: Experiment, i: int, base: np.ndarray, ax: Any) -> None:
    """One panel of `profiles`: along input `i`, through the coded point `base`."""
    data = data_for(model, experiment).at_most(_MOST_MEANS)
    residual = data.mean - model.coded.mean(data.x)
    moved = np.where(np.arange(len(base)) == i, data.x, base)
    means = model.coded.support.clip(model.coded.mean(moved) + residual)
    ax.plot(data.x[:, i], means, ".", c="0.4", alpha=0.6, label="means", zorder=3)
    line = model.coded.region.along(i, base, _STEPS)
    _curve(
        model,
        ax,
        i,
        model.coded.region.settable(line) if model.coded.region.whole[i] else line,
        ["mean"],
    )
    ax.set(xlabel=plain(model.inputs[i], 26), ylabel=plain(model.response, 30))


def band(model: Metamodel, ax: Any = None) -> Any:
    """A one-input model's mean, with one standard deviation of a run to each side."""
    ax, name = new_axes(ax), _single_input(model.inputs)
    points = model.coded.region.decode(model.coded.region.along(0, model.coded.region.low, _STEPS))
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
    grid = model.coded.region.along(0, model.coded.region.low, _STEPS)[:, 0]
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
