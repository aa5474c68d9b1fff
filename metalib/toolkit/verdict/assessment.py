"""`assess` and its `Verdict`: whether a metamodel's error is within a tolerance."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from metalib.core import Experiment, Metamodel
from metalib.errors import MetalibError
from metalib.jupyter import MOST_ROWS, PLAIN, as_html
from metalib.text import NO_LABELS, Labels, as_text, shown, span
from metalib.toolkit.gp import Posterior
from metalib.toolkit.settings import allowed, range_in_words
from metalib.toolkit.verdict import sentences
from metalib.toolkit.verdict.error_bounds import ErrorDraws
from metalib.toolkit.verdict.judgement import BAND, Judgement
from metalib.validation.result import TestResult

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
        return as_html([each.replace("`", "") for each in self._sentences()])


def assess(
    model: Metamodel,
    experiment: Experiment,
    tolerance: float | None = None,
    band: tuple[float, float] = BAND,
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
    return verdict_of(Judgement(model, experiment, tolerance, within, band))


def verdict_of(judged: Judgement, labels: Labels = NO_LABELS) -> Verdict:
    errors = judged.errors
    worst_error, worst_point = errors.worst
    first, status, (why, *others) = sentences.summary(judged, labels)
    return Verdict(
        judged.status,
        sentences.reason(judged),
        errors.typical,
        judged.mas,
        judged.band,
        errors.region.point(worst_point),
        worst_error,
        judged.test,
        " ".join(sentences.advice(judged, labels)),
        errors.largest,
        judged.tolerance,
        judged.runs_for_largest,
        tuple(sentences.design_limits(judged.fit.data)),
        tuple(sentences.assumptions(judged, labels)),
        judged.typical_status,
        errors.typical_bound(),
        (first, f"{status}: {why}", *others),
    )


def to_html(model: Metamodel) -> str:
    region = allowed(model.coded.region)
    rows = [(name, range_in_words(region, i)) for i, name in enumerate(region.inputs)]
    rows += [(name, f"held at {as_text(value)}") for name, value in region.declared.fixed.items()]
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
        errors = ErrorDraws(
            model, coded.mean_posterior, coded.noise_sd, runs, allowed(coded.region)
        )
        typical = sentences.error_in_words(errors.typical, means)
    else:
        error = np.sqrt(np.mean(coded.distribution.variance(x)))
        typical = (
            f"{sentences.error_in_words(error, means)}, if this family is right; assess checks that"
        )
    noise = np.sqrt(np.mean(coded.std(x) ** 2))
    values = "Values" if coded.statistic else f"Means of {model.response}"
    rows = [(values, span(means.min(), means.max(), least=3)), ("Typical error", typical)]
    if coded.statistic is None:
        rows.append(("Standard deviation of a run", f"about {shown(noise, least=2)}"))
    return rows
