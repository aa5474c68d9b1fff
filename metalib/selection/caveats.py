"""The assumptions and the limitations that a verdict lists, as sentences."""

import itertools
import math
from collections.abc import Mapping

import numpy as np

from metalib.core.corners import empty_corners
from metalib.core.data import Data
from metalib.core.matching import source_of
from metalib.core.metamodel import Metamodel
from metalib.core.numerics import chunked
from metalib.digits import as_typed, shown
from metalib.experiment import Experiment
from metalib.experiment.columns import describe, in_words
from metalib.experiment.failures import FAILED, TRIED, failed_points
from metalib.experiment.sharing import shares_random_numbers
from metalib.gp.large import MOST_POINTS
from metalib.noise.likelihood import QuasiLikelihood
from metalib.noise.model import fit_noise, is_replicated
from metalib.selection.error_bound import CONFIDENCE, PosteriorFit, Ranges
from metalib.selection.sentences import condition
from metalib.validation.design import collinearity, curvature, found_ties
from metalib.validation.result import TestResult

_HEAVY_TAILS = 10  # excess kurtosis; exponential runs have 6
_FEW_LEVELS = 3  # an input with at most this many levels gets a caveat
_PLACES = 3  # points with failed runs that are listed by name
_LEAST_PVALUE = 0.001  # the smallest that is printed; Monte Carlo tests resolve little less


def limits(fit: PosteriorFit) -> list[str]:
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


def pvalue(test: TestResult) -> str:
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
        return f"The centre point shows no curvature ({pvalue(test)})."
    size = test.details["estimate"]
    return (
        f"The centre point shows curvature ({pvalue(test)}): it lies {abs(size):.3g} "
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
