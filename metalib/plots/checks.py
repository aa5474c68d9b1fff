"""Plots that check an assumption: normality, the warm-up, and a model's fit and draws."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy import stats

from metalib.core import Data, Experiment, Metamodel, data_for, evenly
from metalib.plots.style import BLUE, new_axes, new_panels
from metalib.validation.scores import cv_predict_within
from metalib.validation.warmup import Warmup

_MOST_DOTS = 2000
_RANKS, _USUAL = 10, 0.95  # the bars of a rank histogram, and the coverage of its reference band
_TICKS = 5  # along a narrow panel


def normal_probability(sample: ArrayLike, ax: Axes | None = None) -> Axes:
    """A normal Q-Q plot. The values of a normal sample lie near the line.

    Args:
        sample: The values.
        ax: The axes to draw in. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> import numpy as np
        >>> import metalib as ml
        >>> ax = ml.plots.normal_probability(np.random.default_rng(1).exponential(size=50))
    """
    ax = new_axes(ax)
    (quantiles, ordered), (slope, intercept, _) = stats.probplot(np.asarray(sample, float))
    ax.plot(quantiles, intercept + slope * quantiles, color="0.5", lw=1)
    ax.plot(quantiles, ordered, "o", color=BLUE, ms=3.5)
    ax.set(xlabel="normal quantile", ylabel="ordered value")
    return ax


def welch(result: Warmup, ax: Axes | None = None) -> Axes:
    """Welch's plot, with the cut that MSER-5 suggests.

    Args:
        result: What `warmup` returned.
        ax: The axes to draw in. By default a new figure is made.

    Returns:
        The axes.

    Example:
        >>> import metalib as ml
        >>> ax = ml.plots.welch(ml.warmup([0, 2, 4, 6, 8] + [9, 11] * 50))
    """
    ax = new_axes(ax)
    ax.plot(result.average, color="0.8", lw=0.6, label="mean over replications")
    ax.plot(result.moving_average, color=BLUE, label="moving average")
    ax.axvline(result.cut, color="black", linestyle=":", label="MSER-5 cut")
    ax.set(xlabel="observation", ylabel="response")
    ax.legend(loc="lower right")
    return ax


def diagnostics(model: Metamodel, experiment: Experiment, axes: Any = None) -> Any:
    """Three panels: cross-validated predictions, residuals of the means, and a rank histogram.

    The histogram shows each run's rank among the model's random draws at its point. It is flat if
    the draws have the right distribution. A model that `fit` chose estimates that distribution from
    its own runs, so new runs are a stricter test. Without replications, and for a quantile or a
    probability, the third panel is a normal Q-Q plot of the residuals.

    Args:
        model: A fitted metamodel.
        experiment: Its runs.
        axes: Three axes to draw in. By default a new figure is made.

    Returns:
        The axes.

    Raises:
        MetalibError: The runs have other inputs than the model.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> axes = ml.plots.diagnostics(model, runs)
    """
    whole = data_for(model, experiment)
    data = whole.at_most(_MOST_DOTS)
    if axes is None:
        axes = new_panels(1, 3)
    left, middle, right = axes

    left.plot(data.mean, cv_predict_within(model, data), "o", color=BLUE)
    left.axline((data.mean[0],) * 2, slope=1, color="0.5", lw=1)
    left.set(title="Cross-validation", xlabel="simulated", ylabel="predicted")

    fitted = model.coded.mean(data.x)
    residuals = data.mean - fitted
    noise = model.coded.std(data.x) / np.sqrt(data.n)
    middle.errorbar(fitted, residuals, 2 * noise, fmt="o", c=BLUE, ecolor="0.7")
    middle.axhline(0, color="0.5", lw=1)
    middle.set(title="Residuals, ± 2 standard errors", xlabel="fitted", ylabel="simulated − fitted")

    has_draws = model.coded.knows_noise and not (model.coded.statistic or whole.groups.are_means)
    if has_draws and whole.variance.any():
        _calibration(model, whole, right)
    else:
        normal_probability(residuals, right)
        right.set(title="Shape of the noise", ylabel="residual")
    for ax in (left, middle):
        ax.locator_params(axis="x", nbins=_TICKS)
    return axes


def _calibration(model: Metamodel, data: Data, ax: Axes) -> None:
    """Draw the histogram of each run's rank among the model's draws, breaking ties at random."""
    rng = np.random.default_rng(0)
    some = evenly(len(data.groups.y), _MOST_DOTS)
    y, x = data.groups.y[some, None], data.x[data.groups.point[some]]
    draws = model.coded.sample(np.repeat(x, _RANKS - 1, axis=0), rng).reshape(len(y), -1)
    ranks = rng.integers((draws < y).sum(axis=1), (draws <= y).sum(axis=1), endpoint=True)
    percent = 100 / len(y)
    places = range(1, _RANKS + 1)
    ax.bar(places, percent * np.bincount(ranks, minlength=_RANKS), color=BLUE, alpha=0.6)
    low, high = stats.binom.interval(_USUAL, len(y), 1 / _RANKS)
    ax.axhspan(percent * low, percent * high, color="0.5", alpha=0.25, lw=0, label="if calibrated")
    xlabel = f"a run's rank among {_RANKS - 1} draws"
    ax.set(title="Are the draws calibrated?", xlabel=xlabel, ylabel="% of runs", xticks=places)
    ax.legend(loc="lower center")
