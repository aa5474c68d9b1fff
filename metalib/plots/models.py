"""Plots of runs and metamodels against their inputs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from metalib.core import (
    Experiment,
    Metamodel,
    Region,
    data_for,
    evenly,
    need_mean,
    need_noise,
    point_with,
    runs_of,
    tails,
)
from metalib.errors import MetalibError, check_choice, check_known
from metalib.plots.style import (
    BLUE,
    LEVEL_WIDTH,
    PANEL_WIDTH,
    mark_axis,
    new_axes,
    new_panels,
    plain,
)
from metalib.validation.samples import interval_test

_STEPS = 300  # along a curve
_MOST_MEANS = 1000  # that a profile shows
_MOST_COLUMNS = 4  # of panels
_MOST_DOTS = 3000
_MOST_UPRIGHT = 5  # levels, whose labels fit side by side
_BANDS = {"run": ("95% for one run", 0.12), "mean": ("95% for the mean", 0.3)}  # and their opacity
_LEVEL = 0.95
_FAN = {0.95: 0.12, 0.8: 0.2, 0.5: 0.3}  # the opacity of each band
_FAN_STEPS = 100
_NEAR_SLICE = 0.4  # the fraction of the points, nearest to the slice, whose runs are shown
_BAR_WIDTH, _DASH_WIDTH = 14, 22  # of a level's interval and its prediction, in points


def _single_input(inputs: list[str]) -> str:
    if len(inputs) > 1:
        raise MetalibError(f"this plot is for one input, not {inputs}; use plots.profiles")
    return inputs[0]


def runs(experiment: Experiment, ax: Any = None) -> Any:
    """The runs, at most 3,000 of them, and their means.

    Args:
        experiment: Runs with one input.
        ax: The axes to draw in. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        MetalibError: There are several inputs; use `profiles`.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> ax = ml.plots.runs(runs)
    """
    name = _single_input(experiment.inputs)
    ax = new_axes(ax)
    groups = experiment.groups
    x = groups.points[name].to_numpy()
    if x.dtype.kind not in "iuf":
        x = np.array([plain(level, LEVEL_WIDTH) for level in x])
    if len(groups.y) > len(x):
        some = evenly(len(groups.y), _MOST_DOTS)
        ax.plot(x[groups.point[some]], groups.y[some], ".", c="0.6", alpha=0.5, label="runs")
    some = evenly(len(x), _MOST_DOTS)
    label = "means" if groups.n.max() > 1 else "runs"
    ax.plot(x[some], groups.mean[some], "o", color=BLUE, mfc="white", label=label, zorder=3)
    ax.set(xlabel=plain(name), ylabel=plain(experiment.response))
    ax.legend()
    return ax


def _line(model: Metamodel) -> np.ndarray:
    """Encoded points along a model's single input."""
    return model.coded.region.along(0, model.coded.region.middle(), _STEPS)


def _curve(model: Metamodel, ax: Any, i: int, x: np.ndarray, kinds: Sequence[str]) -> None:
    """The prediction and its intervals at the encoded points `x`, which sweep input `i`."""
    region = model.coded.region
    levels = region.levels[i]
    x = x[np.argsort(x[:, i], kind="stable")]
    points = region.decode(x)
    along = x[:, i]
    for kind in kinds if model.coded.knows_noise else ():
        ends = model.coded.run_interval if kind == "run" else model.coded.mean_interval
        low, high = model.coded.support.clip(ends(x, _LEVEL))
        label, alpha = _BANDS[kind]
        label = "95% interval" if model.coded.statistic else label
        _fill(ax, along, low, high, bool(levels), alpha, label)
    line = "_" if levels else "-"
    ax.plot(
        along, model.predict(points, "allow"), line, c=BLUE, ms=_DASH_WIDTH, label=plain(model.name)
    )
    _mark(ax, region, i)


def _fill(ax: Any, x: Any, low: Any, high: Any, as_bars: bool, alpha: float, label: str) -> None:
    if as_bars:
        ax.vlines(x, low, high, BLUE, lw=_BAR_WIDTH, alpha=alpha, label=label)
    else:
        ax.fill_between(x, low, high, color=BLUE, alpha=alpha, lw=0, label=label)


def _mark(ax: Any, region: Region, i: int) -> None:
    """Set the ticks of the horizontal axis for input `i`."""
    if not (levels := region.levels[i]):
        mark_axis(ax, "x", region, i)
        return
    along = range(len(levels))
    rotation = "vertical" if len(levels) > _MOST_UPRIGHT else "horizontal"
    ax.set_xticks(along, [plain(level, LEVEL_WIDTH) for level in levels], rotation=rotation)
    ax.set_xlim(-0.5, len(levels) - 0.5)


def fit(model: Metamodel, experiment: Experiment, ax: Any = None) -> Any:
    """Plot the runs and the model, with 95% intervals for the mean and for a single run.

    Args:
        model: A metamodel of one input.
        experiment: Its runs.
        ax: The axes to draw in. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        MetalibError: There are several inputs; use `profiles`.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> ax = ml.plots.fit(model, runs)
    """
    if model.coded.statistic is None:
        ax = runs(runs_of(model, experiment), ax)
        _curve(model, ax, 0, _line(model), ["run", "mean"])
    else:
        ax = new_axes(ax)
        _single_input(model.inputs)
        profile(model, experiment, 0, model.coded.region.middle(), ax)
    ax.legend()
    return ax


def fan(
    model: Metamodel,
    experiment: Experiment,
    ax: Any = None,
    *,
    along: str | None = None,
    at: Mapping[str, Any] | None = None,
) -> Any:
    """A fan chart: the median and the 50%, 80% and 95% ranges of a run's modelled distribution.

    Args:
        model: A metamodel of the mean.
        experiment: The runs to show. With several inputs, only those nearest to `at` are shown,
            with their observed values.
        ax: The axes to draw in. By default a new figure is made.
        along: The input on the horizontal axis. By default the first.
        at: Where the other inputs are held, as for `profiles`.

    Returns:
        The axes.

    Raises:
        MetalibError: The model is of a quantile or a probability, or an input is unknown.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> ax = ml.plots.fan(ml.fit(runs), runs)
    """
    data, region = data_for(model, experiment), model.coded.region
    need_mean(model, "a fan")
    need_noise(model)
    data.groups.need_runs("a fan")
    check_known("input", [along := along or model.inputs[0]], model.inputs)
    i, base, ax = model.inputs.index(along), point_with(region, at), new_axes(ax)
    line = region.settable(region.along(i, base, _FAN_STEPS))
    levels = region.levels[i]
    for level, alpha in _FAN.items():
        low, high = model.coded.run_quantiles(line, tails(level).ravel())
        _fill(ax, line[:, i], low, high, bool(levels), alpha, f"{level:.0%} of draws")
    (median,) = model.coded.run_quantiles(line, np.array([1 / 2]))
    ax.plot(line[:, i], median, "_" if levels else "-", c=BLUE, ms=_DASH_WIDTH, label="median")

    on_slice = np.where(np.arange(len(base)) == i, data.x, base)
    distances = np.linalg.norm(region.features(data.x) - region.features(on_slice), axis=1)
    is_near = distances <= np.quantile(distances, _NEAR_SLICE)
    shown = np.flatnonzero(is_near[data.groups.point])
    shown = shown[evenly(len(shown), _MOST_DOTS)]
    label = "runs near this slice" if distances[is_near].any() else "runs"
    values = data.x[data.groups.point[shown], i], data.groups.y[shown]
    ax.plot(*values, ".", c="0.25", ms=4, alpha=0.5, label=label)
    _mark(ax, region, i)
    ax.set(xlabel=plain(along), ylabel=plain(model.response))
    ax.legend()
    return ax


def profiles(
    model: Metamodel,
    experiment: Experiment,
    axes: Any = None,
    *,
    at: Mapping[str, Any] | None = None,
) -> Any:
    """Plot the prediction against each input in turn, with the other inputs held constant.

    The dots are partial residuals: each design point's residual is added to the curve. A curve ends
    where it would violate a constraint. Inputs that share an equality constraint with the plotted
    input change with it.

    Args:
        model: A fitted metamodel.
        experiment: Its runs.
        axes: The axes to draw in, one for each input. By default a new figure is made.
        at: The point to slice through, such as an optimum's `point`. An input that it leaves out
            is held at its middle, or at its first level.

    Returns:
        The axes.

    Raises:
        MetalibError: `at` names an unknown input, or lies outside the region.

    Example:
        >>> import metalib as ml
        >>> design = ml.designs.lattice({"a": (0, 1), "b": (0, 1)}, 3)
        >>> runs = ml.simulate(lambda rng, a, b: rng.normal(2 * a + b, 0.01), design)
        >>> plane = ml.fit(runs, 1)
        >>> axes = ml.plots.profiles(plane, runs, at={"a": 0.2})
    """
    base = point_with(model.coded.region, at)
    if axes is None:
        rows = math.ceil(len(base) / _MOST_COLUMNS)
        axes = new_panels(rows, min(_MOST_COLUMNS, len(base)), sharey=True)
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
    """One panel of `profiles`: along input `i`, through the encoded point `base`."""
    data = data_for(model, experiment).at_most(_MOST_MEANS)
    residual = data.mean - model.coded.mean(data.x)
    region = model.coded.region
    moved = base + np.outer(data.x[:, i] - base[i], region.polytope.directions(base[None], i))
    means = model.coded.support.clip(model.coded.mean(moved) + residual)
    drawn = ~region.is_outside(moved) if region.constraints else slice(None)
    label = "estimates at the points" if model.coded.statistic else "means"
    ax.plot(data.x[drawn, i], means[drawn], ".", c="0.4", alpha=0.6, label=label, zorder=3)
    line = region.along(i, base, _STEPS)
    _curve(model, ax, i, region.settable(line) if region.is_integer[i] else line, ["mean"])
    ax.set(xlabel=plain(model.inputs[i], PANEL_WIDTH), ylabel=plain(model.response, PANEL_WIDTH))


def band(model: Metamodel, ax: Any = None) -> Any:
    """A model's mean, with one standard deviation of a run to each side.

    Args:
        model: A metamodel of one input.
        ax: The axes to draw in. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        MetalibError: There are several inputs; use `profiles`.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> ax = ml.plots.band(model)
    """
    need_mean(model, "this plot")
    ax, name = new_axes(ax), _single_input(model.inputs)
    points = model.coded.region.decode(_line(model))
    x, mean, std = points[name], model.predict(points), model.std(points)
    ax.plot(x, mean, color=BLUE, label="mean")
    label = "± one standard deviation"
    ax.fill_between(x, mean - std, mean + std, color=BLUE, alpha=0.2, lw=0, label=label)
    ax.set(xlabel=plain(name), ylabel=plain(model.response))
    ax.legend()
    return ax


def intervals(model: Metamodel, experiment: Experiment, of: str = "mean", ax: Any = None) -> Any:
    """Plot each design point's 95% confidence interval, and mark where the model lies outside it.

    Args:
        model: A metamodel of one input.
        experiment: Runs with replications.
        of: "mean" or "std": whether to plot the mean or the standard deviation.
        ax: The axes to draw in. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        MetalibError: There are several inputs; use `profiles`.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> ax = ml.plots.intervals(model, runs, "std")
    """
    ax, name = new_axes(ax), _single_input(model.inputs)
    check_choice("of", of, ("mean", "std"))
    experiment = runs_of(model, experiment)
    table, x = interval_test(model, experiment), experiment.points[name]
    grid = _line(model)[:, 0]
    ax.plot(
        grid,
        (model.predict if of == "mean" else model.std)(grid),
        color=BLUE,
        label=plain(model.name),
    )
    spans = [table[of] - table[f"{of}_low"], table[f"{of}_high"] - table[of]]
    ax.errorbar(x, table[of], spans, fmt="o", c="0.3", mfc="white", capsize=3, label="95% interval")
    if (missed := ~table[f"{of}_ok"]).any():
        ax.plot(x[missed], table[f"model_{of}"][missed], "X", c="black", ms=8, label="outside it")
    ax.set(xlabel=plain(name), ylabel=plain(f"{of} of {model.response}"))
    ax.legend()
    return ax
