"""Plots of runs and metamodels against one input, and contours over two."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator

from metalib.core import (
    Experiment,
    Metamodel,
    Point,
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
from metalib.plots.style import BLUE, PANEL_WIDTH, RED, new_axes, new_panels, plain, with_labels
from metalib.text import describe
from metalib.validation.samples import interval_test

_Band = tuple[np.ndarray, float, str]  # its lower and upper ends, its opacity and its label

_STEPS = 300  # along a curve
_MOST_MEANS = 1000  # that a profile shows
_MOST_COLUMNS = 4  # of panels
_MOST_DOTS = 3000
_MOST_UPRIGHT = 5  # levels, whose labels fit side by side
_LEVEL_WIDTH = 13  # characters on a line of a level's label
_ROUND_STEPS = [1, 2, 5, 10]  # between the ticks of an integer input
_BANDS = {"run": ("95% for one run", 0.12), "mean": ("95% for the mean", 0.3)}  # and their opacity
_LEVEL = 0.95
_FAN = {0.95: 0.12, 0.8: 0.2, 0.5: 0.3}  # the opacity of each band
_FAN_STEPS = 100
_NEAR_SLICE = 0.4  # the fraction of the points, nearest to the slice, whose runs are shown
_BAR_WIDTH, _DASH_WIDTH = 14, 22  # of a level's interval and its prediction, in points
_GRID_STEPS = 80  # of a contour plot, along each input
_CONTOURS = 10
_BLUES = ListedColormap(colormaps["Blues"](np.linspace(0.03, 0.8)))  # dots show on the darkest
_LIMIT_LINES = "-", "--", "-.", ":"


def _single_input(inputs: list[str]) -> str:
    if len(inputs) > 1:
        raise MetalibError(f"this plot is for one input, not {inputs}; use plots.profiles")
    return inputs[0]


def runs(experiment: Experiment, ax: Axes | None = None) -> Axes:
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
        x = np.array([plain(level, _LEVEL_WIDTH) for level in x])
    if len(groups.y) > len(x):
        some = evenly(len(groups.y), _MOST_DOTS)
        ax.plot(x[groups.point[some]], groups.y[some], ".", c="0.6", alpha=0.5, label="runs")
    some = evenly(len(x), _MOST_DOTS)
    label = "means" if groups.n.max() > 1 else "runs"
    ax.plot(x[some], groups.mean[some], "o", color=BLUE, mfc="white", label=label, zorder=3)
    return with_labels(ax, name, experiment.response)


def _line(model: Metamodel) -> np.ndarray:
    """Encoded points along a model's single input."""
    region = model.coded.region
    return region.along(0, region.middle(), _STEPS)


def _draw_prediction(
    ax: Axes, model: Metamodel, i: int, x: np.ndarray, kinds: Sequence[str]
) -> None:
    """The prediction and its intervals at the encoded points `x`, which sweep input `i`."""
    coded = model.coded
    x = x[np.argsort(x[:, i], kind="stable")]
    bands = []
    for kind in kinds if coded.knows_noise else ():
        interval = coded.run_interval if kind == "run" else coded.mean_interval
        label, alpha = _BANDS[kind]
        label = "95% interval" if coded.statistic else label
        bands.append((coded.support.clip(interval(x, _LEVEL)), alpha, label))
    y = model.predict(coded.region.decode(x), "allow")
    _draw_curve(ax, coded.region, i, x, y, plain(model.name), bands)


def _draw_curve(
    ax: Axes, region: Region, i: int, line: np.ndarray, y: np.ndarray, name: str, bands: list[_Band]
) -> None:
    """A curve and its bands against input `i`; or a dash and bars at each level of a category."""
    x, levels = line[:, i], region.levels[i]
    for (low, high), alpha, label in bands:
        if levels:
            ax.vlines(x, low, high, BLUE, lw=_BAR_WIDTH, alpha=alpha, label=label)
        else:
            ax.fill_between(x, low, high, color=BLUE, alpha=alpha, lw=0, label=label)
    ax.plot(x, y, "_" if levels else "-", c=BLUE, ms=_DASH_WIDTH, label=name)
    if levels:
        names = [plain(level, _LEVEL_WIDTH) for level in levels]
        rotation = "vertical" if len(levels) > _MOST_UPRIGHT else "horizontal"
        ax.set_xticks(range(len(levels)), names, rotation=rotation)
        ax.set_xlim(-0.5, len(levels) - 0.5)
    else:
        _mark_axis(ax, "x", region, i)


def _mark_axis(ax: Axes, which: str, region: Region, i: int) -> None:
    """Give the "x" or "y" axis a log scale or integer ticks, if input `i` calls for them."""
    if region.log_spaced[i] and region.low[i] > 0:
        ax.set(**{f"{which}scale": "log"})
    elif region.is_integer[i]:
        whole = MaxNLocator("auto", steps=_ROUND_STEPS, integer=True)
        getattr(ax, f"{which}axis").set_major_locator(whole)


def fit(model: Metamodel, experiment: Experiment, ax: Axes | None = None) -> Axes:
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
        _draw_prediction(ax, model, 0, _line(model), ["run", "mean"])
    else:
        ax = new_axes(ax)
        _single_input(model.inputs)
        profile(model, experiment, 0, model.coded.region.middle(), ax)
    ax.legend()
    return ax


def fan(
    model: Metamodel,
    experiment: Experiment,
    ax: Axes | None = None,
    *,
    along: str | None = None,
    at: Mapping[str, Any] | None = None,
) -> Axes:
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
    bands = [
        (model.coded.run_quantiles(line, tails(level).ravel()), alpha, f"{level:.0%} of draws")
        for level, alpha in _FAN.items()
    ]
    (median,) = model.coded.run_quantiles(line, np.array([1 / 2]))
    _draw_curve(ax, region, i, line, median, "median", bands)

    on_slice = np.where(np.arange(len(base)) == i, data.x, base)
    distances = np.linalg.norm(region.features(data.x) - region.features(on_slice), axis=1)
    is_near = distances <= np.quantile(distances, _NEAR_SLICE)
    shown = np.flatnonzero(is_near[data.groups.point])
    shown = shown[evenly(len(shown), _MOST_DOTS)]
    label = "runs near this slice" if distances[is_near].any() else "runs"
    values = data.x[data.groups.point[shown], i], data.groups.y[shown]
    ax.plot(*values, ".", c="0.25", ms=4, alpha=0.5, label=label)
    return with_labels(ax, along, model.response)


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


def profile(model: Metamodel, experiment: Experiment, i: int, base: np.ndarray, ax: Axes) -> None:
    """One panel of `profiles`: along input `i`, through the encoded point `base`."""
    data = data_for(model, experiment).at_most(_MOST_MEANS)
    coded, region = model.coded, data.region
    residual = data.mean - coded.mean(data.x)
    moved = base + np.outer(data.x[:, i] - base[i], region.polytope.directions(base[None], i))
    means = coded.support.clip(coded.mean(moved) + residual)
    drawn = ~region.is_outside(moved) if region.constraints else slice(None)
    label = "estimates at the points" if coded.statistic else "means"
    ax.plot(data.x[drawn, i], means[drawn], ".", c="0.4", alpha=0.6, label=label, zorder=3)
    line = region.along(i, base, _STEPS)
    _draw_prediction(
        ax, model, i, region.settable(line) if region.is_integer[i] else line, ["mean"]
    )
    ax.set(xlabel=plain(model.inputs[i], PANEL_WIDTH), ylabel=plain(model.response, PANEL_WIDTH))


def band(model: Metamodel, ax: Axes | None = None) -> Axes:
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
    return with_labels(ax, name, model.response)


def intervals(
    model: Metamodel, experiment: Experiment, of: str = "mean", ax: Axes | None = None
) -> Axes:
    """Plot each design point's 95% confidence interval, and mark where the model lies outside it.

    Args:
        model: A metamodel of one input, numeric or categorical.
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
    table, region = interval_test(model, experiment), model.coded.region
    x = region.encode(runs_of(model, experiment).points, "allow")[:, 0]
    line = _line(model)
    points = region.decode(line)
    curve = model.predict(points) if of == "mean" else model.std(points)
    if region.levels[0]:
        _draw_curve(ax, region, 0, line, curve, plain(model.name), [])
    else:
        ax.plot(line, curve, color=BLUE, label=plain(model.name))
    spans = [table[of] - table[f"{of}_low"], table[f"{of}_high"] - table[of]]
    ax.errorbar(x, table[of], spans, fmt="o", c="0.3", mfc="white", capsize=3, label="95% interval")
    if (missed := ~table[f"{of}_ok"]).any():
        ax.plot(x[missed], table[f"model_{of}"][missed], "X", c="black", ms=8, label="outside it")
    return with_labels(ax, name, f"{of} of {model.response}")


def contour(
    model: Metamodel,
    x: str,
    y: str,
    ax: Axes | None = None,
    *,
    fixed: Point | None = None,
    subject_to: Sequence[tuple[Metamodel, str, float]] | None = None,
) -> Axes:
    """A contour plot of the mean response over two inputs, with the design points and any limits.

    The plot is blank where the inputs would violate a constraint. An input that an equality
    constraint determines, such as the third proportion of a mixture, varies with the two.

    Args:
        model: A fitted metamodel.
        x: The numeric input on the horizontal axis.
        y: The numeric input on the vertical axis.
        ax: The axes to draw in. By default a new figure is made.
        fixed: The values of other inputs, which otherwise are at their middle or first level. The
            design points are drawn whatever their other inputs were.
        subject_to: Limits, as `optimize` takes them. Each is drawn as the line on which the
            prediction equals the limit, and the side that violates it is hatched.

    Returns:
        The axes.

    Raises:
        MetalibError: `x` and `y` are not two numeric inputs that vary.

    Example:
        >>> import metalib as ml
        >>> design = ml.designs.lattice({"a": (0, 1), "b": (0, 1)}, 3)
        >>> runs = ml.simulate(lambda rng, a, b: rng.normal(2 * a + b, 0.01), design)
        >>> plane = ml.fit(runs, 1)
        >>> ax = ml.plots.contour(plane, "a", "b", subject_to=[(plane, "<=", 2)])
    """
    from metalib.toolkit.decisions import Limit, shared_region

    limits = list(map(Limit.of, subject_to or []))
    region = shared_region([model, *(limit.model for limit in limits)])
    for name in (x, y):
        check_known("input", [name], model.inputs)
        i = region.inputs.index(name)
        if not region.numeric[i] or region.low[i] == region.high[i]:
            raise MetalibError(f"a contour needs numeric inputs that vary; put {name!r} in fixed=")
    if x == y:
        raise MetalibError(f"a contour needs two different inputs, not {x!r} twice")
    others = {name: value for name, value in (fixed or {}).items() if name not in (x, y)}
    grid, coded, tied = _grid(region, others, x, y)
    points = region.decode(coded)

    ax = new_axes(ax)
    is_outside = region.polytope.broken(coded).any(axis=1)
    means = np.ma.array(model.predict(points, "allow"), mask=is_outside).reshape(_GRID_STEPS, -1)
    filled = ax.contourf(*grid, means, _CONTOURS, cmap=_BLUES)
    ax.figure.colorbar(filled, ax=ax, label=plain(model.response))
    for limit, line in zip(limits, itertools.cycle(_LIMIT_LINES)):
        excess = np.ma.array(limit.excess(points), mask=is_outside).reshape(means.shape)
        worst = excess.max()
        if worst > 0:
            failing = ax.contourf(*grid, excess, [0, worst], colors="none", hatches=["//"])
            failing.set(edgecolor=(0, 0, 0, 0.25), linewidth=0)
        if excess.min() < 0 < worst:
            ax.contour(*grid, excess, [0], colors=RED, linestyles=line)
        ax.plot([], [], color=RED, linestyle=line, label=plain(limit))
    if model.coded.runs is not None:
        ran = model.coded.region.decode(model.coded.runs.x)
        ax.plot(ran[x], ran[y], "o", c="black", mfc="white", clip_on=False, label="design points")
    ax.locator_params(nbins=6)
    _mark_axis(ax, "x", region, region.inputs.index(x))
    _mark_axis(ax, "y", region, region.inputs.index(y))
    held = {n: value for n, value in region.point(coded[0]).items() if n not in (x, y, *tied)}
    ax.set(xlabel=plain(x), ylabel=plain(y))
    ax.grid(False)
    if held or ax.get_legend_handles_labels()[0]:
        title = plain(f"at {describe(held)}", 80) if held else None
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, title=title)
    return ax


def _grid(
    region: Region, fixed: dict[str, Any], x: str, y: str
) -> tuple[Any, np.ndarray, list[str]]:
    """The grid, its encoded points, and the other inputs that equalities make vary with it."""
    base, box = point_with(region, fixed), replace(region, constraints=[])
    plotted = [region.inputs.index(name) for name in (x, y)]
    grid = np.meshgrid(*(box.along(i, base, _GRID_STEPS)[:, i] for i in plotted))
    is_held = np.isin(region.inputs, [*fixed, x, y])
    low, high = np.where(is_held, base, region.low), np.where(is_held, base, region.high)
    polytope = replace(region.polytope, low=low, high=high)
    if len(polytope.dependent) < len(region.polytope.dependent):
        raise MetalibError(
            f"the constraints leave only a line in {x!r} and {y!r}; fix fewer inputs, or use "
            "plots.profiles"
        )
    coded = np.tile(base, (_GRID_STEPS**2, 1))
    coded[:, plotted] = np.reshape(grid, (2, -1)).T
    tied = polytope.dependent
    coded[:, tied] = np.clip(polytope.solved(coded)[:, tied], low[tied], high[tied])
    return grid, coded, [region.inputs[i] for i in tied]
