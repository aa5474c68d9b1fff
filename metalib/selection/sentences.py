"""A verdict in words: what is known first, then where not to trust the model, then what to do.

A function or an argument is named only in brackets, which the command and the report replace.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from metalib.core.metamodel import Metamodel
from metalib.core.numerics import HUGE
from metalib.core.region import Region
from metalib.digits import as_typed, shown
from metalib.experiment.columns import describe, in_words
from metalib.selection.error_bound import ErrorDraws, Ranges

_PLAIN_DIGITS, _ALL_DIGITS = 6, 17  # digits written without an exponent; all the digits of a float
_LEAST_SHARE = 0.001  # a smaller fraction of the range is printed as "under 0.1%"
_AFFORDABLE = 5  # advise at most this many times the runs so far ...
_ALWAYS, _NEVER = 200, 10_000  # ... with that limit clipped to this range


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


def size(error: float, means: np.ndarray) -> str:
    """Describe an error in the response's units and as a percentage of the means' range."""
    if not (spread := np.ptp(means)):
        return f"about {shown(error, least=2)}"
    share = error / spread
    if share > 1:
        return f"about {shown(error, least=2)}, which is more than its whole range"
    percent = f"{shown(100 * share, least=2)}%" if share >= _LEAST_SHARE else "under 0.1%"
    return f"about {shown(error, least=2)}, which is {percent} of its range"


def on_average(status: str, errors: ErrorDraws, tolerance: Tolerance) -> str:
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


def at_worst(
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


def reason(status: str, errors: ErrorDraws, tolerance: Tolerance) -> str:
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


def advice(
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
