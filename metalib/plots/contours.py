"""A metamodel over two of its inputs."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap

from metalib.core import Metamodel, Region, point_with
from metalib.errors import MetalibError, check_known
from metalib.plots.style import RED, mark_axis, new_axes, plain
from metalib.text import describe

_STEPS = 80  # of the grid, along each input
_LEVELS = 10
_BLUES = ListedColormap(colormaps["Blues"](np.linspace(0.03, 0.8)))  # dots show on the darkest
_LINES = "-", "--", "-.", ":"


def contour(
    model: Metamodel,
    x: str,
    y: str,
    ax: Any = None,
    *,
    fixed: Mapping[str, Any] | None = None,
    subject_to: Sequence[tuple[Metamodel, str, float]] | None = None,
) -> Any:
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
    across, up = (_place(model, region, name) for name in (x, y))
    if across == up:
        raise MetalibError(f"a contour needs two different inputs, not {x!r} twice")
    others = {name: value for name, value in (fixed or {}).items() if name not in (x, y)}
    grid, coded, tied = _grid(region, point_with(region, others), across, up, list(others))
    points = region.decode(coded)

    ax = new_axes(ax)
    is_outside = region.polytope.broken(coded).any(axis=1).reshape(_STEPS, -1)
    means = np.ma.array(model.predict(points, "allow").reshape(_STEPS, -1), mask=is_outside)
    filled = ax.contourf(*grid, means, _LEVELS, cmap=_BLUES)
    ax.figure.colorbar(filled, ax=ax, label=plain(model.response))
    for limit, line in zip(limits, itertools.cycle(_LINES)):
        excess = np.ma.array(limit.excess(points).reshape(_STEPS, -1), mask=is_outside)
        _draw_limit(ax, grid, excess, str(limit), line)
    if model.coded.runs is not None:
        ran = model.coded.region.decode(model.coded.runs.x)
        ax.plot(ran[x], ran[y], "o", c="black", mfc="white", clip_on=False, label="design points")
    ax.locator_params(nbins=6)
    mark_axis(ax, "x", region, across)
    mark_axis(ax, "y", region, up)
    held = {n: value for n, value in region.point(coded[0]).items() if n not in (x, y, *tied)}
    ax.set(xlabel=plain(x), ylabel=plain(y))
    ax.grid(False)
    if held or ax.get_legend_handles_labels()[0]:
        title = plain(f"at {describe(held)}", 80) if held else None
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, title=title)
    return ax


def _grid(
    region: Region, base: np.ndarray, across: int, up: int, fixed: list[str]
) -> tuple[Any, np.ndarray, list[str]]:
    """The grid, its encoded points, and the other inputs that equalities make vary with it."""
    box = replace(region, constraints=[])
    grid = np.meshgrid(*(box.along(i, base, _STEPS)[:, i] for i in (across, up)))
    is_held = np.isin(region.inputs, [*fixed, region.inputs[across], region.inputs[up]])
    low, high = np.where(is_held, base, region.low), np.where(is_held, base, region.high)
    polytope = replace(region.polytope, low=low, high=high)
    if len(polytope.dependent) < len(region.polytope.dependent):
        raise MetalibError(
            f"the constraints leave only a line in {region.inputs[across]!r} and "
            f"{region.inputs[up]!r}; fix fewer inputs, or use plots.profiles"
        )
    coded = np.tile(base, (_STEPS**2, 1))
    coded[:, across], coded[:, up] = (values.ravel() for values in grid)
    tied = polytope.dependent
    coded[:, tied] = np.clip(polytope.solved(coded)[:, tied], low[tied], high[tied])
    return grid, coded, [region.inputs[i] for i in tied]


def _place(model: Metamodel, region: Region, name: str) -> int:
    check_known("input", [name], model.inputs)
    i = region.inputs.index(name)
    if not region.numeric[i] or region.low[i] == region.high[i]:
        raise MetalibError(f"a contour needs numeric inputs that vary; put {name!r} in fixed=")
    return i


def _draw_limit(ax: Any, grid: Any, excess: np.ndarray, limit: str, line: str) -> None:
    if excess.max() > 0:
        failing = ax.contourf(*grid, excess, [0, excess.max()], colors="none", hatches=["//"])
        failing.set(edgecolor=(0, 0, 0, 0.25), linewidth=0)
    if excess.min() < 0 < excess.max():
        ax.contour(*grid, excess, [0], colors=RED, linestyles=line)
    ax.plot([], [], color=RED, linestyle=line, label=plain(limit))
