"""A verdict in words: what is known, where not to trust the model, what to do, and the caveats.

A function or an argument is named only in brackets, which the command and the report replace.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from metalib.core import (
    FAILED,
    HUGE,
    TRIED,
    Data,
    Experiment,
    Metamodel,
    Region,
    chunked,
    empty_corners,
    failed_points,
    source_of,
)
from metalib.noise import QuasiLikelihood, fit_noise, is_replicated
from metalib.text import as_typed, describe, in_words, shown
from metalib.toolkit.gp import MOST_POINTS
from metalib.toolkit.reading import shares_random_numbers
from metalib.toolkit.verdict.error_bounds import CONFIDENCE, ErrorDraws, PosteriorFit, Ranges
from metalib.validation.design import collinearity, curvature, found_ties
from metalib.validation.result import TestResult

_PLAIN_DIGITS, _ALL_DIGITS = 6, 17  # digits written without an exponent; all the digits of a float
_LEAST_SHARE = 0.001  # a smaller fraction of the range is printed as "under 0.1%"
_AFFORDABLE = 5  # advise at most this many times the runs so far ...
_ALWAYS, _NEVER = 200, 10_000  # ... with that limit clipped to this range
_HEAVY_TAILS = 10  # excess kurtosis; exponential runs have 6
_FEW_LEVELS = 3  # an input with at most this many levels gets a caveat
_PLACES = 3  # points with failed runs that are listed by name
_LEAST_PVALUE = 0.001  # the smallest that is printed; Monte Carlo tests resolve little less


@dataclass(frozen=True)
class Tolerance:
    value: float
    source: str = ""  # for a default tolerance, its basis in brackets; otherwise ""

    def beside(self, figure: float) -> tuple[str, str]:
        """Format `figure` and the tolerance with enough digits to show which is larger."""
        for digits in range(2, _ALL_DIGITS):
            rounded, limit = (float(f"{each:.{digits}g}") for each in (figure, self.value))
            limit = limit if self.source else self.value
            if np.sign(rounded - limit) == np.sign(figure - self.value):
                break
        precision = max(digits, _PLAIN_DIGITS)
        return f"{rounded:.{precision}g}", f"the tolerance of {limit:.{precision}g}{self.source}"


def error_in_words(error: float, means: np.ndarray) -> str:
    """Describe an error in the response's units and as a percentage of the means' range."""
    if not (spread := np.ptp(means)):
        return f"about {shown(error, least=2)}"
    share = error / spread
    if share > 1:
        return f"about {shown(error, least=2)}, which is more than its whole range"
    percent = f"{shown(100 * share, least=2)}%" if share >= _LEAST_SHARE else "under 0.1%"
    return f"about {shown(error, least=2)}, which is {percent} of its range"


def judge_typical(status: str, errors: ErrorDraws, tolerance: Tolerance) -> str:
    """Return the sentence that judges the typical error."""
    if status == "not adequate":
        figure, limit = tolerance.beside(errors.typical_lower)
        return f"Not adequate: with 95% confidence, that error is at least {figure}, above {limit}."
    figure, limit = tolerance.beside(errors.typical_bound())
    if errors.typical_bound() <= tolerance.value:
        return (
            f"Adequate on average: with 95% confidence, that error is at most {figure}, within "
            f"{limit}."
        )
    return (
        "Cannot tell yet whether that is good enough: the typical error may be as much as "
        f"{figure}, "
        f"against {limit}."
    )


def judge_largest(
    status: str,
    typical_status: str,
    errors: ErrorDraws,
    tolerance: Tolerance,
    labels: Mapping[str, str],
) -> str:
    """Return the sentence that judges the largest error and says where it lies."""
    place = describe(errors.region.point(errors.worst[1]), labels)
    largest, _ = tolerance.beside(errors.largest)
    everywhere = "wherever there are runs" if errors.leaves_out_corners else "everywhere"
    if errors.largest <= tolerance.value:
        return f"Adequate {everywhere}, too: with 95% confidence, no error is above {largest}."
    if status == "not adequate":
        least, _ = tolerance.beside(errors.max_error_lower)
        return f"Not adequate near {place}, where the error is at least {least}."
    if typical_status != "adequate":
        return f"It is weakest near {place}, where the error may reach {largest}."
    where = f"near {place}"
    if parts := errors.doubtful_part(tolerance.value):
        where = "where " + in_words([condition(each, errors.region, labels) for each in parts])
    return (
        f"Cannot tell yet whether it is good enough {everywhere}. Do not rely on it {where}: "
        f"the error there may reach {largest}."
    )


def condition(ranges: Ranges, region: Region, labels: Mapping[str, str]) -> str:
    name, parts = region.inputs[ranges.input], []
    for low, high in ranges.ends:
        if low == high:
            parts.append(as_typed(low))
        elif high == region.high[ranges.input]:
            parts.append(f"{as_typed(low)} or more")
        elif low == region.low[ranges.input]:
            parts.append(f"{as_typed(high)} or less")
        else:
            parts.append(f"{as_typed(low)} to {as_typed(high)}")
    return f"{labels.get(name, name)} is {', or '.join(parts)}"


def reason_in_words(status: str, errors: ErrorDraws, tolerance: Tolerance) -> str:
    """Return `Verdict.reason`, which judges the largest error without needing any context."""
    figure = errors.max_error_lower if status == "not adequate" else errors.largest
    words, limit = tolerance.beside(figure)
    if errors.largest <= tolerance.value:
        return f"With 95% confidence, its error is nowhere above {words}, within {limit}."
    if figure > HUGE / 2:
        return "It is not finite throughout the region."
    if status == "not adequate":
        return f"Its error reaches at least {words}, which is more than {limit}."
    return f"Its error may reach {words} in places, against {limit}."


def advice_in_words(
    model: Metamodel, status: str, typical_status: str, needed: int, made: int, bound: float
) -> str:
    """Return the advice on what to do next.

    `made` is the number of runs so far, and `bound` the upper bound on the typical error. `needed`
    is the number of further runs to settle the typical error or, if that is adequate, the largest.
    """
    if not model.converged:
        return "Try another curve, or other starting values."
    if status == "adequate":
        return "Use it within the fitted region, and confirm any decision with fresh runs."
    if model.coded.mean_posterior is None and "not adequate" in (status, typical_status):
        return "Try another family or a narrower region, or let the family be chosen automatically."
    if status == "not adequate":
        return "Fit the model again, using all the runs."
    start, aim = "", "bring the typical error within the tolerance"
    if typical_status == "adequate":
        start = "Use it for trends, and confirm any one setting with fresh runs. "
        aim = "show whether the largest error is within the tolerance too"
    if is_affordable(needed, made):
        runs = f"{needed:,} more run{'s' * (needed > 1)}"
        return f"{start}About {runs}, well placed (`suggest`), would {aim}."
    cheaper = [
        "to judge only the part that you need (`within=`)",
        "to spend runs on one decision (`decide`)",
    ]
    if typical_status != "adequate":
        cheaper.append(f"to accept a typical error of up to {_rounded_up(bound)}")
    ways = in_words(cheaper, "or")
    return f"{start}It would take very many more runs to {aim}. It is cheaper {ways}."


def is_affordable(needed: int, made: int) -> bool:
    return bool(needed <= np.clip(_AFFORDABLE * made, _ALWAYS, _NEVER))


def _rounded_up(value: float) -> str:
    step = 10 ** (math.floor(math.log10(value)) - 1)
    return shown(math.ceil(value / step) * step, least=2)


def design_limits(fit: PosteriorFit) -> list[str]:
    """Return a sentence for each limitation of the design, such as collinear inputs."""
    data = fit.data
    found = [
        _failures(data),
        found_ties(data.region, data.experiment.constraints),
        collinearity(data.region, data.x),
        _corners(data),
        _coarseness(fit),
        _curvature(fit),
    ]
    return list(filter(None, found))


def assumptions(
    model: Metamodel, fit: PosteriorFit, predicted: np.ndarray, labels: Mapping[str, str]
) -> list[str]:
    """Return a sentence for each assumption behind the verdict, such as the response's bounds."""
    response = labels.get(source_of(model), source_of(model))
    is_probability = model.coded.statistic and model.coded.predicts_runs
    found = [
        "" if is_probability else _bounds(response, fit, predicted),
        _integer_inputs(fit, labels),
        _noise(fit),
        _outliers(fit, labels),
        _large_table(fit),
        _constraints(fit),
    ]
    return list(filter(None, found))


def pvalue_in_words(test: TestResult) -> str:
    return f"p < {_LEAST_PVALUE}" if test.pvalue < _LEAST_PVALUE else f"p = {test.pvalue:.2g}"


def _failures(data: Data) -> str:
    failed = failed_points(data.experiment)
    count = len(data.experiment.left_out)
    if not count:
        return ""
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


def _corners(data: Data) -> str:
    region, places = data.region, []
    for corner in empty_corners(region, data.x)[:_PLACES]:
        sides = []
        for i, sign, cut in zip(corner.inputs, corner.signs, corner.vertex, strict=True):
            ends = (cut, region.high[i]) if sign > 0 else (region.low[i], cut)
            sides.append(condition(Ranges(i, [ends]), region, {}))
        places.append(f"where {in_words(sides)}")
    if not places:
        return ""
    return (
        f"The runs leave a corner of the region empty: there are none {', nor '.join(places)}. "
        "Predictions beyond the runs are guesses. Make runs there, or declare a constraint if "
        "such settings cannot occur."
    )


def _coarseness(fit: PosteriorFit) -> str:
    region, coarse = fit.data.region, []
    for i in np.flatnonzero(region.numeric & (region.high > region.low)):
        levels = len(np.unique(fit.data.x[:, i]))
        complete = region.is_integer[i] and levels > region.high[i] - region.low[i]
        if levels <= _FEW_LEVELS and not complete:
            coarse.append(region.inputs[i])
    if not coarse:
        return ""
    return (
        f"We cannot tell what happens between the levels of {in_words(coarse)}: there are too "
        "few levels. The errors above assume a smooth response in between, which only runs "
        "there can confirm."
    )


def _curvature(fit: PosteriorFit) -> str:
    test = curvature(fit.data)
    if test is None:
        return ""
    if not test.rejected:
        return f"The centre point shows no curvature ({pvalue_in_words(test)})."
    size = test.details["estimate"]
    return (
        f"The centre point shows curvature ({pvalue_in_words(test)}): it lies {abs(size):.3g} "
        f"{'below' if size > 0 else 'above'} the corners' average. This design cannot say which "
        "input is curved."
    )


def _bounds(response: str, fit: PosteriorFit, predicted: np.ndarray) -> str:
    s = fit.posterior.support
    if not s.ends:
        return ""
    if s.ends == 2:
        rule = f"stays between {as_typed(s.low)} and {as_typed(s.high)}"
    elif s.low == 0:
        rule = "is never negative"
    elif math.isfinite(s.low):
        rule = f"is never below {as_typed(s.low)}"
    else:
        rule = f"is never above {as_typed(s.high)}"
    if not s.assumed:
        return f"{response} {rule}, as you said."
    sentence = f"{response} {rule}, as in all the runs; to change that, pass bounds=."
    if (s.clip(predicted) != predicted).any():
        sentence += " This model's predictions go beyond that, unless it is fitted with bounds=."
    return sentence


def _constraints(fit: PosteriorFit) -> str:
    declared = fit.data.experiment.constraints
    texts = [text for text in fit.posterior.region.constraints if text in declared]
    return f"Only settings with {in_words(texts)} are considered, as you said." if texts else ""


def _integer_inputs(fit: PosteriorFit, labels: Mapping[str, str]) -> str:
    region = fit.posterior.region
    whole = itertools.compress(region.inputs, region.is_integer & (region.high > region.low))
    names = [labels.get(name, name) for name in whole]
    if not names:
        return ""
    verb = "takes" if len(names) == 1 else "take"
    return (
        f"{in_words(names)} {verb} whole numbers only; to allow fractions, use a column of floats."
    )


def _noise(fit: PosteriorFit) -> str:
    data = fit.data
    if data.variance.any() or fit.posterior.support.is_binary:
        return ""
    if data.df.any() and not np.ptp(data.mean):
        runs = int(data.n.sum())
        rarest = 1 - (1 - CONFIDENCE) ** (1 / runs)
        return (
            f"The response is constant, since all {runs:,} runs gave {as_typed(data.mean[0])}. "
            f"But an event that comes in up to {100 * rarest:.2g}% of runs could have stayed "
            "unseen. A fixed seed in the simulation would hide any variation, and make this "
            "verdict invalid."
        )
    if data.df.any():
        return (
            "The model is deterministic, since its replications agree. If it is not meant to be, "
            "the likely cause is a fixed seed, which makes these results invalid."
        )
    if not fit.posterior.noisy and fit.posterior.name != "kriging":
        return ""
    if not fit.posterior.noisy:
        return (
            "The runs have little or no noise. No run was replicated, so this was judged from "
            "their smooth pattern."
        )
    size = np.sqrt(np.mean(fit.noise_sd.mean(fit.posterior.x) ** 2))
    return (
        f"The runs have noise with a standard deviation of about {size:.2g}, which does not "
        "count as error. It was estimated from their scatter, since "
        "no run was replicated."
    )


def _outliers(fit: PosteriorFit, labels: Mapping[str, str]) -> str:
    data = fit.data
    support = fit.posterior.support
    has_runs = data.is_complete and not data.groups.are_means
    if not (has_runs and is_replicated(data)) or support.is_binary:
        return ""
    mean = chunked(fit.posterior.mean, data.x)
    if fit_noise(QuasiLikelihood.unit(data, support), data, mean).kurtosis < _HEAVY_TAILS:
        return ""
    y, point = data.groups.y, data.groups.point
    furthest = np.abs(y - data.mean[point]).argmax()
    place = describe(data.region.point(data.x[point[furthest]]), labels)
    value = shown(y[furthest], y[furthest] - data.mean[point[furthest]], least=3)
    return (
        f"Rare runs that are outliers, such as {value} at {place}, are "
        "valid results that count in the mean, and can occur at any point. If they are faults, "
        "remove them."
    )


def _large_table(fit: PosteriorFit) -> str:
    posterior, points = fit.posterior, len(fit.data.x)
    used = len(posterior.x)
    if used == points:
        return ""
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


def sharing_hint(experiment: Experiment) -> str:
    """Return a warning if the runs have undeclared common random numbers, or ""."""
    if experiment.common_random_numbers or not shares_random_numbers(experiment.groups):
        return ""
    return (
        " The points seem to share their random numbers; if so, pass common_random_numbers=True, "
        "or the test and the intervals are wrong."
    )
