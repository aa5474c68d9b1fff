"""`assess` and its `Verdict`: whether a metamodel's error is within a tolerance."""

import contextlib
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from metalib.core import (
    HUGE,
    Data,
    Experiment,
    Metamodel,
    data_for,
    is_validation_data,
    narrowed,
    range_in_words,
)
from metalib.errors import MetalibError
from metalib.jupyter import MOST_ROWS, PLAIN
from metalib.text import in_words, shown, span, to_digits
from metalib.toolkit.gp import Posterior
from metalib.toolkit.verdict.error_bounds import ErrorDraws, PosteriorFit, posterior_for
from metalib.toolkit.verdict.planning import runs_to_fill, runs_to_shrink
from metalib.toolkit.verdict.sentences import (
    Tolerance,
    advice_in_words,
    assumptions,
    design_limits,
    error_in_words,
    judge_largest,
    judge_typical,
    pvalue_in_words,
    reason_in_words,
    sharing_hint,
)
from metalib.validation.adequacy import check_lack_of_fit
from metalib.validation.cross_validation import cv_predict_within
from metalib.validation.result import TestResult
from metalib.validation.scores import accuracy

_DEFAULT_FRACTION = 0.05  # of the response's range
_TOO_FEW = (
    "This saved model does not contain its runs, and these points are too few to show the whole "
    "shape, so the errors are rough estimates. Judge it on the runs that it was fitted to."
)
_NOT_FINITE = "Not adequate: the model is not finite throughout the region."
_BAND = 0.8, 1.2
_DIVERGED = "The fit did not converge."
_SCORED_POINTS = 3000  # the most points on which the acceptability score is computed
_LEAST_MARGIN = 0.3  # of the tolerance; floor on |tolerance - bias|, which keeps the runs finite
_OVERSHOOT = 1.1  # the next bound is random, so the runs aim past the tolerance by this factor
_MOST_GAIN = 1e6  # cap on the factor by which the bound is to fall
_ROUNDING = 1e-9  # relative tolerance for a constant response
_AVERAGED_POINTS = 400  # sampled from the region, to average the noise and the error over


@dataclass(frozen=True, repr=False)
class Verdict:
    """The result of `assess`: whether a model is accurate enough. Print it to read why.

    An error is the difference between the prediction and the true mean response, in the response's
    units, within the fitted region. The noise of single runs does not count as error.

    Attributes:
        status: "adequate" if the largest error is within the tolerance with 95% confidence, "not
            adequate" if it exceeds the tolerance with 95% confidence, and otherwise "cannot tell".
        reason: The reason for the status, in a sentence or two.
        error: The typical error: an estimate of the root mean square error over the region.
        mas: The metamodel acceptability score: the percentage of points whose prediction lies
            within `band`. The predictions are cross-validated, unless the runs are new.
        band: The lowest and the highest acceptable ratio of prediction to simulated mean.
        worst_point: The input values at which the error is likely to be largest.
        worst_error: An estimate of the absolute error at that point.
        test: The lack-of-fit test. It does not affect the status.
        advice: What to do next.
        largest_error: A 95% upper bound on the largest absolute error in the region.
        tolerance: The tolerance that was given, or the default.
        runs_needed: About how many more runs would settle a "cannot tell"; otherwise 0.
        limits: Sentences on what the design cannot show.
        assumptions: Sentences on what the verdict assumes.
        typical_status: Like `status`, but for the typical error instead of the largest.
        typical_bound: A 95% upper bound on the typical error.
        summary: The first sentences that are printed: the typical error, whether it is small
            enough, and where not to trust the model.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> verdict = ml.assess(model, runs, tolerance=5)
        >>> verdict.largest_error <= verdict.tolerance
        True
    """

    status: str
    reason: str
    error: float
    mas: float
    band: tuple[float, float]
    worst_point: dict[str, Any]
    worst_error: float
    test: TestResult
    advice: str
    largest_error: float = math.nan
    tolerance: float = math.nan
    runs_needed: int = 0
    limits: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()
    typical_status: str = "cannot tell"
    typical_bound: float = math.nan
    summary: tuple[str, ...] = ()

    def _sentences(self) -> list[str]:
        summary = self.summary or (f"{self.status.capitalize()}.", self.reason)
        assumed = [f"Assumed: {sentence}" for sentence in self.assumptions]
        return [*summary, *self.limits, *assumed, f"Next: {self.advice}"]

    def __repr__(self) -> str:
        return "\n".join(self._sentences())

    def _repr_html_(self) -> str:
        first, *others = (escape(each.replace("`", "")) for each in self._sentences())
        items = "".join(f"<li>{each}</li>" for each in others)
        return f"<div class={PLAIN!r}><p><strong>{first}</strong></p><ul>{items}</ul></div>"


def assess(
    model: Metamodel,
    experiment: Experiment,
    tolerance: float | None = None,
    band: tuple[float, float] = _BAND,
    *,
    within: Mapping[str, Any] | None = None,
) -> Verdict:
    """Estimate a model's typical and largest error, and compare them with a tolerance.

    The error is the difference between the prediction and the true mean response. The typical error
    is its root mean square over the region.

    Args:
        model: A model of any family.
        experiment: The runs that the model was fitted to, or new runs. New runs are combined with
            those of the fit.
        tolerance: The largest error in the mean response that would not matter, in its units.
            The default is 5% of the range of the points' means, or of the standard deviation of a
            run if that is more.
        band: The lowest and the highest acceptable ratio of prediction to simulated mean. It
            affects only the verdict's `mas`.
        within: Judge only this part of the region. It maps input names to a (low, high), a list of
            levels or one value, such as `{"beds": (6, 9)}`.

    Returns:
        The verdict. Printing it gives the reasons.

    Raises:
        MetalibError: The tolerance is not above 0, or the runs have other inputs than the model.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> ml.assess(model, runs, tolerance=5).status
        'adequate'
    """
    return Judgement(model, experiment, tolerance, within).verdict(band)


class Judgement:
    """The computation behind a verdict. A report reuses it to word the verdict with its labels."""

    def __init__(
        self,
        model: Metamodel,
        experiment: Experiment,
        tolerance: float | None,
        within: Mapping[str, Any] | None,
    ) -> None:
        if tolerance is not None and not (isinstance(tolerance, numbers.Real) and tolerance > 0):
            raise MetalibError(f"tolerance must be an error above 0, not {tolerance!r}")
        self._model, self._within = model, within or {}
        self._data = data_for(model, experiment)
        self._fit = fit = posterior_for(model, self._data)
        self._errors = errors = fit.errors(model, narrowed(fit.posterior.region, within))
        self._test = check_lack_of_fit(model, self._data)
        self._tolerance = Tolerance(float(tolerance)) if tolerance else _default_tolerance(fit)
        limit = self._tolerance.value
        self._too_few = fit.too_few_runs and errors.outlier.unexplained_size <= limit
        self._status = self._judged(errors.max_error_lower, errors.largest)
        self._typical_status = self._judged(errors.typical_lower, errors.typical_bound())

    def _judged(self, lower: float, upper: float) -> str:
        """Return the status of an error that has these lower and upper credible bounds."""
        if self._too_few:
            return "cannot tell"
        if upper <= self._tolerance.value:
            return "adequate" if self._model.converged else "cannot tell"
        return "not adequate" if lower > self._tolerance.value else "cannot tell"

    def verdict(self, band: tuple[float, float] = _BAND) -> Verdict:
        model, fit, errors = self._model, self._fit, self._errors
        worst_error, worst_point = errors.worst
        return Verdict(
            self._status,
            self._reason(),
            errors.typical,
            _mas(model, self._data, band),
            band,
            errors.region.point(worst_point),
            worst_error,
            self._test,
            self._advice() + sharing_hint(self._data.experiment),
            errors.largest,
            self._tolerance.value,
            self._runs_for_largest,
            tuple(design_limits(fit)),
            tuple(self.assumptions({})),
            self._typical_status,
            errors.typical_bound(),
            tuple(self.summary({})),
        )

    def summary(self, labels: Mapping[str, str]) -> list[str]:
        errors, tolerance, response = self._errors, self._tolerance, self._model.response
        if errors.largest > HUGE / 2:
            return [f"The error in {labels.get(response, response)} has no bound.", _NOT_FINITE]
        ranges = [
            f"{labels.get(name, name)} is {range_in_words(errors.region, i)}"
            for i, name in enumerate(errors.region.inputs)
            if name in self._within
        ]
        ranges += ["there are runs"] * errors.leaves_out_corners
        start = f"Where {in_words(ranges)}, the" if ranges else "The"
        size = error_in_words(errors.typical, self._fit.data.mean)
        first = f"{start} typical error in {labels.get(response, response)} is {size}."
        if self._too_few or not self._model.converged:
            why = _TOO_FEW if self._too_few else _DIVERGED
            return [first, f"{self._status.capitalize()}: {why[0].lower()}{why[1:]}"]
        on_average = judge_typical(self._typical_status, errors, tolerance)
        at_worst = judge_largest(self._status, self._typical_status, errors, tolerance, labels)
        return [first, on_average, at_worst, *self._misfit()]

    def assumptions(self, labels: Mapping[str, str]) -> list[str]:
        return assumptions(self._model, self._fit, self._errors.predicted, labels)

    def _reason(self) -> str:
        if self._too_few:
            return _TOO_FEW
        reason = reason_in_words(self._status, self._errors, self._tolerance)
        return " ".join([_DIVERGED] * (not self._model.converged) + [reason, *self._misfit()])

    def _misfit(self) -> list[str]:
        if not self._test.rejected:
            return []
        matters = self._errors.largest > self._tolerance.value
        ending = "." if matters else ", but not by enough to matter."
        return [
            "The model's shape is detectably wrong (lack of fit, "
            f"{pvalue_in_words(self._test)}){ending}"
        ]

    @cached_property
    def _runs_for_largest(self) -> int:
        if self._status != "cannot tell":
            return 0
        return _runs_needed(self._model, self._fit, self._errors, self._tolerance.value)

    @property
    def runs_asked_for(self) -> int:
        """The further runs that would settle the typical error or, after that, the largest."""
        if self._typical_status == "adequate":
            return self._runs_for_largest
        made, bound = int(self._fit.data.n.sum()), self._errors.typical_bound()
        for_typical = runs_for_typical(made, bound, self._tolerance.value)
        return min(for_typical, self._runs_for_largest or for_typical)

    def _advice(self) -> str:
        errors, status, tolerance = self._errors, self._status, self._tolerance
        needed, made = self.runs_asked_for, int(self._fit.data.n.sum())
        bound = errors.typical_bound()
        advice = advice_in_words(self._model, status, self._typical_status, needed, made, bound)
        if status == "cannot tell" and errors.outlier.size == errors.largest:
            advice = (
                "Check the runs at that point: they do not fit a smooth curve through the "
                f"others. {advice}"
            )
        if tolerance.source and status != "adequate" and self._model.converged:
            advice += (
                " The tolerance is only a default. Give the largest error that would not matter "
                "to you."
            )
        return advice


def _default_tolerance(fit: PosteriorFit) -> Tolerance:
    """Return 5% of the range of the means, or of the pooled standard deviation if that is more.

    It does not depend on the model, or on a constant that is added to the response.
    """
    data = fit.data
    spread = np.sqrt(data.df @ data.variance / max(data.df.sum(), 1))
    if not (size := max(np.ptp(data.mean), spread)):
        rounding = _ROUNDING * (abs(float(data.mean[0])) or 1)
        return Tolerance(rounding, " (rounding, since all runs agree)")
    basis = "the standard deviation of a run" if size == spread else "the response's range"
    return Tolerance(float(_DEFAULT_FRACTION * size), f" ({_DEFAULT_FRACTION:.0%} of {basis})")


def runs_for_typical(made: int, bound: float, tolerance: float) -> int:
    """Estimate the further runs that bring `bound` within `tolerance`, at the rate 1 / sqrt(n)."""
    factor = _OVERSHOOT * np.clip(bound / tolerance, 1, _MOST_GAIN)
    return math.ceil(to_digits(made * (factor**2 - 1), 2))


def _runs_needed(model: Metamodel, fit: PosteriorFit, errors: ErrorDraws, tolerance: float) -> int:
    """Estimate the further runs for the credible half-width to fall below |tolerance - bias|."""
    # An automatic choice is made again with more runs, so only a named family keeps its bias.
    is_named = model.coded.mean_posterior is None
    bias = errors.bias if is_named else 0.0
    margin = max(abs(tolerance - bias), _LEAST_MARGIN * tolerance)
    uncertainty = max(errors.largest - bias, bias - errors.max_error_lower)
    runs = runs_to_shrink(fit, errors.region, _OVERSHOOT * max(uncertainty / margin, 1))
    if fit.posterior.noisy:
        runs = min(runs, runs_to_fill(fit, margin))
    return math.ceil(to_digits(runs, 2))


def _mas(model: Metamodel, data: Data, band: tuple[float, float]) -> float:
    new_data, data = is_validation_data(model, data), data.at_most(_SCORED_POINTS)
    unseen = model.coded.mean(data.x) if new_data else cv_predict_within(model, data)
    return accuracy(data.mean, unseen, band=band).mas if np.isfinite(unseen).all() else math.nan


def to_html(model: Metamodel) -> str:
    region = model.coded.region
    rows = [(name, range_in_words(region, i)) for i, name in enumerate(region.inputs)]
    rows += [("Constraint", text) for text in region.constraints]
    rows += _accuracy(model)
    with contextlib.suppress(MetalibError):
        rows.append(("Formula", model.formula("text")))
    with pd.option_context("display.max_colwidth", None):
        table = pd.DataFrame(rows).to_html(classes=PLAIN, header=False, index=False)
    if model.coded.surface.expression():
        table += model.parameters.to_html(
            classes=PLAIN, float_format="{:.4g}".format, max_rows=MOST_ROWS, na_rep=""
        )
    return f"<p class={PLAIN!r}>{escape(repr(model))}</p>{table}"


def _accuracy(model: Metamodel) -> list[tuple[str, str]]:
    coded, runs = model.coded, model.coded.runs
    if not coded.knows_noise:
        return [("Typical error", "unknown, since the fit passes through every point")]
    x = coded.region.sample(_AVERAGED_POINTS)
    means = coded.mean(x) if runs is None else runs.mean
    if isinstance(coded.mean_posterior, Posterior) and runs is not None:
        errors = ErrorDraws(model, coded.mean_posterior, coded.noise_sd, runs, coded.region)
        typical = error_in_words(errors.typical, means)
    else:
        error = np.sqrt(np.mean(coded.distribution.variance(x)))
        typical = f"{error_in_words(error, means)}, if this family is right; assess checks that"
    noise = np.sqrt(np.mean(coded.std(x) ** 2))
    values = "Values" if coded.statistic else f"Means of {model.response}"
    rows = [(values, span(means.min(), means.max(), least=3)), ("Typical error", typical)]
    if coded.statistic is None:
        rows.append(("Standard deviation of a run", f"about {shown(noise, least=2)}"))
    return rows
