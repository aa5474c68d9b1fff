"""Is a metamodel good enough? The answer in plain words."""

import math
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import scipy

from metalib._jupyter import PLAIN
from metalib.core.data import Data, evenly
from metalib.core.metamodel import Metamodel
from metalib.core.surface import chunked
from metalib.errors import MetalibError
from metalib.experiment import Experiment, _describe
from metalib.validation._result import TestResult
from metalib.validation.adequacy import check_lack_of_fit, data_for, is_fresh
from metalib.validation.cross_validation import held_out_within
from metalib.validation.scores import accuracy

__all__ = ["Verdict", "assess"]

_DEFAULT_TOLERANCE = 0.05  # of the response's range, where no test is possible and none is given
_MORE_RUNS = "Add runs where `suggest` places them, and fit again."
_USE_IT = "Use it within the fitted region, and confirm any decision with a few fresh runs."


@dataclass(frozen=True, repr=False)
class Verdict:
    """`status` is "adequate", "not adequate" or "cannot tell". Printing it gives the reasons."""

    status: str
    reason: str
    error: float  # the root mean square error to expect in the mean response, in its units
    mas: float  # percent of the held-out predictions within the band
    band: tuple[float, float]
    worst_point: dict[str, Any]
    worst_error: float
    test: TestResult
    advice: str

    def _sentences(self) -> list[str]:
        place = _describe(self.worst_point)
        errors = [
            f"Expect an error of about {self.error:.3g} in the mean response; {self.mas:.0f}% of "
            f"the predictions at unseen points were {self.band[0]:g} to {self.band[1]:g} times "
            "the simulated mean (MAS).",
            f"It is worst near {place}, where it missed by {self.worst_error:.3g}.",
        ]
        return [self.reason, *(errors if math.isfinite(self.error) else []), f"Next: {self.advice}"]

    def __repr__(self) -> str:
        return "\n".join([f"{self.status.capitalize()}.", *self._sentences()])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{escape(s.replace('`', ''))}</li>" for s in self._sentences())
        return (
            f"<p><strong>{self.status.capitalize()}.</strong></p><ul class={PLAIN!r}>{items}</ul>"
        )


def assess(
    model: Metamodel,
    experiment: Experiment,
    tolerance: float | None = None,
    band: tuple[float, float] = (0.8, 1.2),
) -> Verdict:
    """Judge a model on the runs that it was fitted to, or on fresh ones.

    `tolerance` is the largest error in the mean response that would not matter, in the
    response's units. Without it, any misfit that can be detected counts against the model.
    """
    if tolerance is not None and not (isinstance(tolerance, int | float) and tolerance > 0):
        raise MetalibError(f"tolerance must be an error above 0, not {tolerance!r}")
    data = data_for(model, experiment)
    test, fresh = check_lack_of_fit(model, data, "calibrated", 0.05), is_fresh(model, data)
    if len(data.x) > 5000:
        data = data.take(evenly(len(data.x), 5000))
    fitted = chunked(model._surface.mean, data.x)
    unseen = fitted if fresh else held_out_within(model, data)
    if not (np.isfinite(unseen).all() and model._df > 0):
        reason = "There are too few points to check this model on one that it has not seen."
        advice = "Add design points, or fit fewer parameters."
        return Verdict("cannot tell", reason, np.nan, np.nan, band, {}, np.nan, test, advice)
    evidence = _Evidence(model, data, fitted, unseen, test)
    status, reason, advice = evidence.judge(tolerance)
    if not evidence.replicated:
        reason += " Without replications, the errors here include any noise of the runs."
    if not model.converged:
        status = "cannot tell" if status == "adequate" else status
        reason, advice = f"The fit did not converge. {reason}", "Try another curve or other starts."
    worst = int(np.abs(unseen - data.mean).argmax())
    return Verdict(
        status,
        reason,
        evidence.error,
        accuracy(data.mean, unseen, band=band).mas,
        band,
        data.region.decode(data.x[[worst]]).to_dict("records")[0],
        float(abs(unseen - data.mean)[worst]),
        test,
        advice + _sharing_hint(experiment),
    )


class _Evidence:
    def __init__(
        self, model: Metamodel, data: Data, fitted: np.ndarray, unseen: np.ndarray, test: TestResult
    ) -> None:
        self.test, self.replicated, self.range = test, bool(data.df.any()), float(np.ptp(data.mean))
        self.size, self.points = float(np.abs(data.mean).mean()), len(data.x)
        noise = np.sqrt(data.noise.variance / data.n) if data.noise else np.zeros(len(data.x))
        unit = scipy.stats.qmc.Halton(data.x.shape[1], rng=0).random(300)
        own = chunked(model._surface.variance, np.vstack([data.x, data.region.from_unit(unit)]))
        missed, residual = np.abs(unseen - data.mean), np.abs(fitted - data.mean)
        # Held-out errors include the noise of the means that they are measured against.
        # With one input, leaving a point out doubles a gap; that is doubt enough for kriging.
        own = own[: len(noise)] if data.x.shape[1] == 1 and test.rejected is None else own
        self.error = float(np.sqrt(max(np.mean(missed**2 - noise**2), own.mean())))
        self.missed = float((missed - 3 * noise).max())
        joint = scipy.stats.norm.isf(0.025 / len(noise))
        self.surely = float((residual - joint * noise).max())  # the largest error is at least this
        self.possibly = float(max(2 * np.sqrt(own.max()), (missed - 2 * noise).max(), self.error))
        if test.rejected:  # then the model's own intervals cannot be trusted
            self.possibly = max(self.possibly, float((residual + 1.645 * noise).max()))

    def judge(self, tolerance: float | None) -> tuple[str, str, str]:
        """The status, the reason and the advice."""
        test, p = (
            self.test,
            "p < 0.001" if self.test.pvalue < 0.001 else f"p = {self.test.pvalue:.2g}",
        )
        found = {
            True: f"The model is detectably wrong (lack of fit, {p}).",
            False: f"No lack of fit was detected ({p}).",
            None: f"No lack-of-fit test is possible: {test.note}.",
        }[test.rejected]
        more = _MORE_RUNS if self.replicated else "Replicate the runs, to tell noise from error."
        change = "Try another family or a narrower region, or add points where it is worst."
        if tolerance is not None:
            limit = f"the tolerance of {tolerance:g}"
            if self.replicated and (self.surely > tolerance or self._far_off(tolerance)):
                return "not adequate", f"{found} Its error exceeds {limit}.", change
            if self.possibly <= tolerance:
                return "adequate", f"{found} Its error stays within {limit}.", _USE_IT
            return (
                "cannot tell",
                f"{found} Its error may reach {self.possibly:.3g}, against {limit}.",
                more,
            )
        if test.rejected:
            return (
                "not adequate",
                found,
                f"Give a tolerance, to learn whether that matters. {change}",
            )
        if test.rejected is False:
            if self.possibly <= max(self.range / 3, _DEFAULT_TOLERANCE * self.size):
                return "adequate", found, _USE_IT
            return "cannot tell", f"{found} But the noise could hide a large one.", more
        default = _DEFAULT_TOLERANCE * self.range + 1e-9 * (self.size or 1)
        share = f"{_DEFAULT_TOLERANCE:.0%} of the response's range"
        if self.error <= default and self.replicated and self.missed > default:
            return "cannot tell", f"{found} In places the error may exceed {share}.", more
        if self.error <= default:
            return "adequate", f"{found} The expected error is within {share}.", _USE_IT
        if self.replicated and self._far_off(default):
            return "not adequate", f"{found} The expected error is far above {share}.", _MORE_RUNS
        return "cannot tell", f"{found} The expected error is above {share}.", more

    def _far_off(self, tolerance: float) -> bool:
        """Cross-validation is pessimistic, so on its own it condemns only by a wide margin."""
        return self.test.rejected is not False and self.points >= 8 and self.error > 2 * tolerance


def _sharing_hint(experiment: Experiment) -> str:
    """A warning if runs of the same number rise and fall together at all points."""
    if experiment.common_random_numbers or experiment._count or len(experiment.points) < 3:
        return ""
    table = experiment._table()
    table = table[np.ptp(table, axis=1) > 0]
    if min(table.shape) < 3:
        return ""
    if scipy.stats.friedmanchisquare(*table.T).pvalue > 1e-4:
        return ""
    return (
        " The points seem to share their random numbers; if so, say common_random_numbers=True, "
        "or the test and the intervals are wrong."
    )
