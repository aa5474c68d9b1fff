"""A verdict in words: what is known, where not to trust the model, what to do, and the caveats.

Python's names are only in phrases that `labels` can replace, as the command and the page do.
"""

import math
from collections.abc import Iterator

import numpy as np

from metalib.core import FAILED, HUGE, TRIED, Data, Region, chunked, failed_points, source_of
from metalib.noise import QuasiLikelihood, fit_noise, is_replicated
from metalib.text import (
    NO_LABELS,
    Labels,
    as_typed,
    capitalised,
    describe,
    in_words,
    shown,
    to_digits,
)
from metalib.toolkit.gp import MOST_POINTS
from metalib.toolkit.reading import shares_random_numbers
from metalib.toolkit.settings import allowed, range_in_words
from metalib.toolkit.verdict.coverage import Corner, empty_corners
from metalib.toolkit.verdict.error_bounds import CONFIDENCE, PosteriorFit, Ranges
from metalib.toolkit.verdict.judgement import Judgement
from metalib.validation.design import collinearity, curvature, found_ties
from metalib.validation.result import TestResult

# The phrases that tell an analyst what to call or to pass.
SUGGEST, WITHIN, DECIDE = " (`suggest`)", " (`within=`)", " (`decide`)"
BOUNDS, _FRACTIONS = (
    "; to change that, pass bounds=",
    "; to allow fractions or only some values, declare the range",
)
WITHOUT_HINTS = dict.fromkeys([SUGGEST, WITHIN, DECIDE, BOUNDS, _FRACTIONS], "")

_TOO_FEW = (
    "this saved model does not contain its runs, and these points are too few to show the whole "
    "shape, so the errors are rough estimates. Judge it on the runs that it was fitted to."
)
_DIVERGED = "the fit did not converge."
_PLAIN_DIGITS, _ALL_DIGITS = 6, 17  # digits written without an exponent; all the digits of a float
_LEAST_SHARE = 0.001  # a smaller fraction of the range is printed as "under 0.1%"
_HEAVY_TAILS = 10  # excess kurtosis; exponential runs have 6
_FEW_LEVELS = 3  # an input with at most this many levels gets a caveat
_PLACES = 3  # points with failed runs that are listed by name
_LEAST_PVALUE = 0.001  # the smallest that is printed; Monte Carlo tests resolve little less


def summary(judged: Judgement, labels: Labels) -> tuple[str, str, list[str]]:
    """Return the sentence on the typical error, the words that judge it, and the reasons."""
    errors, response = judged.errors, labels[judged.model.response]
    if errors.largest > HUGE / 2:
        why = "the model is not finite throughout the region."
        return f"The error in {response} has no bound.", "Not adequate", [why]
    ranges = [
        f"{labels[name]} is {range_in_words(errors.region, i)}"
        for i, name in enumerate(errors.region.inputs)
        if name in judged.within
    ]
    ranges += ["there are runs"] * errors.leaves_out_corners
    start = f"Where {in_words(ranges)}, the" if ranges else "The"
    size = error_in_words(errors.typical, judged.fit.data.mean)
    first = f"{start} typical error in {response} is {size}."
    if judged.too_few or not judged.model.converged:
        return first, judged.status.capitalize(), [_TOO_FEW if judged.too_few else _DIVERGED]
    status, why = _on_average(judged)
    return first, status, [why, _at_worst(judged, labels), *_misfit(judged)]


def error_in_words(error: float, means: np.ndarray) -> str:
    """Describe an error in the response's units and as a percentage of the means' range."""
    size = f"about {shown(error, least=2)}"
    if not (spread := np.ptp(means)):
        return size
    share = error / spread
    if share > 1:
        return f"{size}, which is more than its whole range"
    percent = f"{shown(100 * share, least=2)}%" if share >= _LEAST_SHARE else "under 0.1%"
    return f"{size}, which is {percent} of its range"


def _beside_tolerance(judged: Judgement, figure: float) -> tuple[str, str]:
    """Format `figure` and the tolerance with enough digits to show which is larger."""
    for digits in range(2, _ALL_DIGITS):
        rounded = to_digits(figure, digits)
        limit = to_digits(judged.tolerance, digits) if judged.basis else judged.tolerance
        if np.sign(rounded - limit) == np.sign(figure - judged.tolerance):
            break
    precision = max(digits, _PLAIN_DIGITS)
    return f"{rounded:.{precision}g}", f"the tolerance of {limit:.{precision}g}{judged.basis}"


def _on_average(judged: Judgement) -> tuple[str, str]:
    """Return the words that judge the typical error, and the reason."""
    if judged.typical_status == "not adequate":
        figure, limit = _beside_tolerance(judged, judged.errors.typical_lower)
        why = f"with 95% confidence, that error is at least {figure}, above {limit}."
        return "Not adequate", why
    figure, limit = _beside_tolerance(judged, judged.errors.typical_bound())
    if judged.typical_status == "adequate":
        why = f"with 95% confidence, that error is at most {figure}, within {limit}."
        return "Adequate on average", why
    why = f"the typical error may be as much as {figure}, against {limit}."
    return "Cannot tell yet whether that is good enough", why


def _at_worst(judged: Judgement, labels: Labels) -> str:
    """Return the sentence that judges the largest error and says where it lies."""
    errors = judged.errors
    where = f"near {describe(errors.region.point(errors.worst[1]), labels)}"
    figure, _ = _beside_tolerance(judged, judged.deciding_error)
    everywhere = "wherever there are runs" if errors.leaves_out_corners else "everywhere"
    if judged.status == "adequate":
        return f"Adequate {everywhere}, too: with 95% confidence, no error is above {figure}."
    if judged.status == "not adequate":
        return f"Not adequate {where}, where the error is at least {figure}."
    if judged.typical_status != "adequate":
        return f"It is weakest {where}, where the error may reach {figure}."
    if parts := errors.doubtful_part(judged.tolerance):
        where = _where(parts, errors.region, labels)
    return (
        f"Cannot tell yet whether it is good enough {everywhere}. Do not rely on it {where}: "
        f"the error there may reach {figure}."
    )


def _where(conditions: list[Ranges], region: Region, labels: Labels) -> str:
    clauses = []
    for i, ranges in conditions:
        parts = []
        for low, high in ranges:
            if low == high:
                parts.append(as_typed(low))
            elif high == region.high[i]:
                parts.append(f"{as_typed(low)} or more")
            elif low == region.low[i]:
                parts.append(f"{as_typed(high)} or less")
            else:
                parts.append(f"{as_typed(low)} to {as_typed(high)}")
        clauses.append(f"{labels[region.inputs[i]]} is {', or '.join(parts)}")
    return f"where {in_words(clauses)}"


def _misfit(judged: Judgement) -> Iterator[str]:
    if judged.test.rejected:
        ending = (
            "." if judged.errors.largest > judged.tolerance else ", but not by enough to matter."
        )
        yield f"The model's shape is detectably wrong (lack of fit, {_pvalue(judged.test)}){ending}"


def _pvalue(test: TestResult) -> str:
    return f"p < {_LEAST_PVALUE}" if test.pvalue < _LEAST_PVALUE else f"p = {test.pvalue:.2g}"


def reason(judged: Judgement) -> str:
    """Return `Verdict.reason`, which judges the largest error without needing any context."""
    if judged.too_few:
        return capitalised(_TOO_FEW)
    figure, limit = _beside_tolerance(judged, judged.deciding_error)
    if judged.errors.largest <= judged.tolerance:
        size = f"With 95% confidence, its error is nowhere above {figure}, within {limit}."
    elif judged.deciding_error > HUGE / 2:
        size = "It is not finite throughout the region."
    elif judged.status == "not adequate":
        size = f"Its error reaches at least {figure}, which is more than {limit}."
    else:
        size = f"Its error may reach {figure} in places, against {limit}."
    diverged = [] if judged.model.converged else [capitalised(_DIVERGED)]
    return " ".join([*diverged, size, *_misfit(judged)])


def advice(judged: Judgement, labels: Labels) -> Iterator[str]:
    """Yield the sentences on what to do next."""
    status, experiment = judged.status, judged.fit.data.experiment
    if status == "cannot tell" and judged.errors.outlier.size == judged.errors.largest:
        yield "Check the runs at that point: they do not fit a smooth curve through the others."
    if not judged.model.converged:
        yield "Try another curve, or other starting values."
    elif status == "adequate":
        yield "Use it within the fitted region, and confirm any decision with fresh runs."
    else:
        yield from _remedies(judged, labels)
    if not experiment.groups.streams().any() and shares_random_numbers(experiment.groups):
        yield (
            "The points seem to share their random numbers; if so, pass "
            f"{labels['common_random_numbers=True']}, or the test and the intervals are wrong."
        )


def _remedies(judged: Judgement, labels: Labels) -> Iterator[str]:
    aim = "bring the typical error within the tolerance"
    cheaper = [
        f"to judge only the part that you need{labels[WITHIN]}",
        f"to spend runs on one decision{labels[DECIDE]}",
    ]
    if judged.is_named and "not adequate" in (judged.status, judged.typical_status):
        yield "Try another family or a narrower region, or let the family be chosen automatically."
    elif judged.status == "not adequate":
        yield "Fit the model again, using all the runs."
    else:
        if judged.typical_status == "adequate":
            yield "Use it for trends, and confirm any one setting with fresh runs."
            aim = "show whether the largest error is within the tolerance too"
        else:
            bound = _rounded_up(judged.errors.typical_bound())
            cheaper.append(f"to accept a typical error of up to {bound}")
        if judged.is_affordable:
            runs = f"{judged.runs_asked_for:,} more run{'s' * (judged.runs_asked_for > 1)}"
            yield f"About {runs}, well placed{labels[SUGGEST]}, would {aim}."
        else:
            ways = in_words(cheaper, "or")
            yield f"It would take very many more runs to {aim}. It is cheaper {ways}."
    if judged.basis:
        yield (
            "The tolerance is only a default. Give the largest error that would not matter to you."
        )


def _rounded_up(value: float) -> str:
    step = 10 ** (math.floor(math.log10(value)) - 1)
    return shown(math.ceil(value / step) * step, least=2)


def design_limits(data: Data) -> Iterator[str]:
    """Yield a sentence for each limitation of the design, such as collinear inputs."""
    region = data.region
    if len(data.experiment.left_out):
        yield _failures(data)
    yield from filter(
        None, [found_ties(region, data.experiment.constraints), collinearity(region, data.x)]
    )
    if corners := empty_corners(region, data.x)[:_PLACES]:
        places = [_where(_sides(corner, region), region, NO_LABELS) for corner in corners]
        yield (
            f"The runs leave a corner of the region empty: there are none {', nor '.join(places)}. "
            "Predictions beyond the runs are guesses. Make runs there, or declare a constraint if "
            "such settings cannot occur."
        )
    levels = np.array([len(np.unique(column)) for column in data.x.T])
    is_complete = levels >= allowed(region).polytope.counts
    if coarse := region.names(
        region.numeric & region.varies & (levels <= _FEW_LEVELS) & ~is_complete
    ):
        yield (
            f"We cannot tell what happens between the levels of {in_words(coarse)}: there are too "
            "few levels. The errors above assume a smooth response in between, which only runs "
            "there can confirm."
        )
    test = curvature(data)
    if test and test.rejected:
        size = test.details["estimate"]
        yield (
            f"The centre point shows curvature ({_pvalue(test)}): it lies {abs(size):.3g} "
            f"{'below' if size > 0 else 'above'} the corners' average. This design cannot say "
            "which input is curved."
        )
    elif test:
        yield f"The centre point shows no curvature ({_pvalue(test)})."


def _sides(corner: Corner, region: Region) -> list[Ranges]:
    return [
        Ranges(i, [(cut, region.high[i]) if sign > 0 else (region.low[i], cut)])
        for i, sign, cut in zip(corner.inputs, corner.signs, corner.vertex, strict=True)
    ]


def _failures(data: Data) -> str:
    failed = failed_points(data.experiment)
    count = len(data.experiment.left_out)
    worst = failed.sort_values(FAILED, ascending=False, kind="stable")[:_PLACES]
    places = [
        f"{row.pop(FAILED)} of {row.pop(TRIED)} at {describe(row)}"
        for row in worst.to_dict("records")
    ]
    if others := failed[FAILED].sum() - worst[FAILED].sum():
        places.append(f"{others} at {len(failed) - len(worst)} other points")
    if unknown := count - failed[FAILED].sum():
        places.append(f"{unknown} whose inputs are missing")
    return (
        f"{count:,} of {count + int(data.groups.n.sum()):,} runs failed or were left out: "
        f"{'; '.join(places)}. The model describes only the remaining runs, and is biased if the "
        "missing ones would have differed."
    )


def assumptions(judged: Judgement, labels: Labels) -> Iterator[str]:
    """Yield a sentence for each assumption behind the verdict, such as the response's bounds."""
    fit, coded = judged.fit, judged.model.coded
    region, is_probability = fit.posterior.region, coded.statistic and coded.predicts_runs
    if fit.posterior.support.ends and not is_probability:
        yield _bounds(judged, labels)
    integers = region.names(region.is_integer & region.varies)
    if whole := [labels[name] for name in integers if name not in region.declared.domains]:
        yield (
            f"{in_words(whole)} take{'s' * (len(whole) == 1)} whole numbers "
            f"only{labels[_FRACTIONS]}."
        )
    if not fit.posterior.support.is_binary:
        yield from _outliers(fit, labels) if fit.data.variance.any() else _noise(fit)
    if len(fit.posterior.x) != len(fit.data.x):
        yield _large_table(fit)
    if held := region.declared.fixed:
        yield f"{describe(held, labels)}, as in all the runs."
    if texts := [text for text in region.constraints if text in fit.data.experiment.constraints]:
        yield f"Only settings with {in_words(texts)} are considered, as you said."


def _bounds(judged: Judgement, labels: Labels) -> str:
    support, predicted = judged.fit.posterior.support, judged.errors.predicted
    low, high = as_typed(support.low), as_typed(support.high)
    if support.ends == 2:
        rule = f"stays between {low} and {high}"
    elif support.low == 0:
        rule = "is never negative"
    elif math.isfinite(support.low):
        rule = f"is never below {low}"
    else:
        rule = f"is never above {high}"
    why = f"as in all the runs{labels[BOUNDS]}" if support.assumed else "as you said"
    if support.assumed and (support.clip(predicted) != predicted).any():
        why += (
            ". This model's predictions go beyond that, unless it is fitted with "
            f"{labels['bounds=']}"
        )
    return f"{labels[source_of(judged.model)]} {rule}, {why}."


def _noise(fit: PosteriorFit) -> Iterator[str]:
    """Yield what is assumed of the noise, where no replications differ."""
    data = fit.data
    if data.df.any() and not np.ptp(data.mean):
        runs = int(data.n.sum())
        rarest = 1 - (1 - CONFIDENCE) ** (1 / runs)
        yield (
            f"The response is constant, since all {runs:,} runs gave {as_typed(data.mean[0])}. "
            f"But an event that comes in up to {100 * rarest:.2g}% of runs could have stayed "
            "unseen. A fixed seed in the simulation would hide any variation, and make this "
            "verdict invalid."
        )
    elif data.df.any():
        yield (
            "The model is deterministic, since its replications agree. If it is not meant to be, "
            "the likely cause is a fixed seed, which makes these results invalid."
        )
    elif fit.posterior.noisy:
        size = np.sqrt(np.mean(fit.noise_sd.mean(fit.posterior.x) ** 2))
        yield (
            f"The runs have noise with a standard deviation of about {size:.2g}, which does not "
            "count as error. It was estimated from their scatter, since no run was replicated."
        )
    elif fit.posterior.name == "kriging":
        yield (
            "The runs have little or no noise. No run was replicated, so this was judged from "
            "their smooth pattern."
        )


def _outliers(fit: PosteriorFit, labels: Labels) -> Iterator[str]:
    data = fit.data
    if not data.is_complete or data.groups.are_means or not is_replicated(data):
        return
    unit = QuasiLikelihood.unit(data, fit.posterior.support)
    if fit_noise(unit, data, chunked(fit.posterior.mean, data.x)).kurtosis >= _HEAVY_TAILS:
        y, point = data.groups.y, data.groups.point
        residuals = np.abs(y - data.mean[point])
        furthest = residuals.argmax()
        place = describe(data.region.point(data.x[point[furthest]]), labels)
        value = shown(y[furthest], residuals[furthest], least=3)
        yield (
            f"Rare runs that are outliers, such as {value} at {place}, are valid results that "
            "count in the mean, and can occur at any point. If they are faults, remove them."
        )


def _large_table(fit: PosteriorFit) -> str:
    posterior, points = fit.posterior, len(fit.data.x)
    used = len(posterior.x)
    if posterior.name != "kriging":
        some = "" if points <= MOST_POINTS else f"a sample of {MOST_POINTS:,} of "
        counted = "" if posterior.noisy else ", with all of their scatter counted as error"
        return (
            f"The model is fitted to {some}the {points:,} points, except some that were held out "
            f"to choose it and to check the errors above{counted}."
        )
    if np.isin(posterior.y, fit.data.mean).all():
        return f"A sample of {used:,} of the {points:,} points was used in place of them all."
    return f"The {points:,} points were pooled with their neighbours, into {used:,} groups."
