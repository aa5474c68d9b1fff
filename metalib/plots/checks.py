"""Plots that check an assumption, and plain bars."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

from metalib.core.data import evenly
from metalib.core.matching import data_for
from metalib.core.metamodel import Metamodel
from metalib.experiment import Experiment
from metalib.plots.style import BLUE, STYLE, figure_size, new_axes, plain
from metalib.simulation.warmup import Warmup
from metalib.validation.cross_validation import held_out_within


def normal_probability(sample: Any, ax: Any = None) -> Any:
    """Ordered values against normal quantiles. A normal sample lies along the line."""
    ax = new_axes(ax)
    (quantiles, ordered), (slope, intercept, _) = stats.probplot(np.asarray(sample, float))
    ax.plot(quantiles, intercept + slope * quantiles, color="0.5", lw=1)
    ax.plot(quantiles, ordered, "o", color=BLUE, ms=3.5)
    ax.set(xlabel="normal quantile", ylabel="ordered value")
    return ax


def welch(result: Warmup, ax: Any = None) -> Any:
    """Welch's plot, with the cut that MSER-5 suggests."""
    ax = new_axes(ax)
    ax.plot(result.average, color="0.8", lw=0.6, label="mean over replications")
    ax.plot(result.moving_average, color=BLUE, label="moving average")
    ax.axvline(result.cut, color="black", linestyle=":", label="MSER-5 cut")
    ax.set(xlabel="observation", ylabel="response")
    ax.legend(loc="lower right")
    return ax


def diagnostics(model: Metamodel, experiment: Experiment, axes: Any = None) -> Any:
    """Three panels: held-out predictions, residuals of the means, and the shape of the noise."""
    if axes is None:
        with plt.rc_context(STYLE):
            axes = plt.subplots(1, 3, figsize=figure_size(1, 3))[1]
    whole = data_for(model, experiment)
    data, (left, middle, right) = whole.at_most(2000), axes
    left.plot(data.mean, held_out_within(model, data), "o", color=BLUE)
    left.axline((data.mean[0],) * 2, slope=1, color="0.5", lw=1)
    left.set(title="Points left out", xlabel="simulated mean", ylabel="predicted mean")
    fitted, noise = model.coded.mean(data.x), model.coded.std(data.x) / np.sqrt(data.n)
    middle.errorbar(fitted, data.mean - fitted, 2 * noise, fmt="o", c=BLUE, ecolor="0.7")
    middle.axhline(0, color="0.5", lw=1)
    middle.set(title="Residuals, ± 2 standard errors", xlabel="fitted mean", ylabel="mean − fitted")
    few = evenly(len(whole.groups.y), 2000)
    point = whole.groups.point[few]
    with np.errstate(all="ignore"):
        scaled = (whole.groups.y[few] - whole.mean[point]) / model.coded.std(whole.x[point])
    scaled = scaled[np.isfinite(scaled) & (whole.variance[point] > 0)]
    replicated = len(scaled) > 3 and not whole.groups.are_means
    normal_probability(scaled if replicated else data.mean - fitted, right)
    right.set(
        title="Shape of the noise", ylabel="(run − mean) / deviation" if replicated else "residual"
    )
    for ax in (left, middle):
        ax.locator_params(axis="x", nbins=5)
    return axes


def bars(table: pd.DataFrame, ax: Any = None, stacked: bool = False) -> Any:
    """Horizontal bars: a group for each row, and a colour for each column."""
    ax, places = new_axes(ax), np.arange(len(table))
    height, ends = 0.8 if stacked else 0.8 / table.shape[1], np.zeros(len(table))
    for k, (name, values) in enumerate(table.items()):
        shift = 0 if stacked else (k + 0.5) * height - 0.4
        ax.barh(places + shift, values, height, ends, edgecolor="white", label=plain(name))
        ends = ends + stacked * values.to_numpy()
    ax.set_yticks(places, [plain(name, 30) for name in table.index])
    ax.yaxis.set_inverted(True)
    ax.grid(False, axis="y")
    if table.shape[1] > 1:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=table.shape[1])
    return ax
