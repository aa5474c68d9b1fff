"""The numbers behind a verdict: the tolerance, the statuses, and the runs that are needed."""

import math
import numbers
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from metalib.core import Data, Experiment, Metamodel, data_for, is_validation_data
from metalib.errors import MetalibError
from metalib.text import to_digits
from metalib.toolkit.settings import narrowed
from metalib.toolkit.verdict.error_bounds import ErrorDraws, posterior_for
from metalib.toolkit.verdict.planning import runs_to_fill, runs_to_shrink
from metalib.validation.adequacy import check_lack_of_fit
from metalib.validation.scores import accuracy, cv_predict_within

BAND = 0.8, 1.2  # the acceptable ratios of prediction to mean, by default
_DEFAULT_FRACTION = 0.05  # of the response's range
_SCORED_POINTS = 3000  # the most points on which the acceptability score is computed
_LEAST_MARGIN = 0.3  # of the tolerance; floor on |tolerance - bias|, which keeps the runs finite
_OVERSHOOT = 1.1  # the next bound is random, so the runs aim past the tolerance by this factor
_MOST_GAIN = 1e6  # cap on the factor by which the bound is to fall
_ROUNDING = 1e-9  # relative tolerance for a constant response
_AFFORDABLE = 5  # advise at most this many times the runs so far ...
_ALWAYS, _NEVER = 200, 10_000  # ... with that limit clipped to this range


class Judgement:
    """A model's errors against a tolerance. It takes the arguments of `assess`."""

    def __init__(
        self,
        model: Metamodel,
        experiment: Experiment,
        tolerance: float | None,
        within: Mapping[str, Any] | None,
        band: tuple[float, float] = BAND,
    ) -> None:
        if tolerance is not None and not (isinstance(tolerance, numbers.Real) and tolerance > 0):
            raise MetalibError(f"tolerance must be an error above 0, not {tolerance!r}")
        self.model, self.within, self.band = model, within or {}, band
        self._data = data_for(model, experiment)
        self.fit = fit = posterior_for(model, self._data)
        part = narrowed(fit.posterior.region, within)
        self.errors = errors = ErrorDraws(model, fit.posterior, fit.noise_sd, fit.data, part)
        self.test = check_lack_of_fit(model, self._data)
        self.made = int(fit.data.n.sum())
        # The basis of a default tolerance is in brackets; that of a given one is empty.
        self.tolerance, self.basis = (float(tolerance), "") if tolerance else _default(fit.data)
        self.too_few = fit.too_few_runs and errors.outlier.unexplained_size <= self.tolerance
        self.status = self._judged(errors.max_error_lower, errors.largest)
        self.typical_status = self._judged(errors.typical_lower, errors.typical_bound())

    def _judged(self, lower: float, upper: float) -> str:
        """Return the status of an error that has these lower and upper credible bounds."""
        if self.too_few:
            return "cannot tell"
        if upper <= self.tolerance:
            return "adequate" if self.model.converged else "cannot tell"
        return "not adequate" if lower > self.tolerance else "cannot tell"

    @property
    def is_named(self) -> bool:
        """Whether the user named the family. It then keeps its bias, however many runs are made."""
        return self.model.coded.mean_posterior is None

    @property
    def deciding_error(self) -> float:
        """The bound on the largest error that the status rests on."""
        return self.errors.max_error_lower if self.status == "not adequate" else self.errors.largest

    @cached_property
    def mas(self) -> float:
        """The acceptability score of predictions at points that the fit has not seen."""
        model, data = self.model, self._data.at_most(_SCORED_POINTS)
        is_new = is_validation_data(model, self._data)
        unseen = model.coded.mean(data.x) if is_new else cv_predict_within(model, data)
        if not np.isfinite(unseen).all():
            return math.nan
        return accuracy(data.mean, unseen, band=self.band).mas

    @cached_property
    def runs_for_largest(self) -> int:
        """The further runs for the credible half-width to fall below |tolerance - bias|."""
        if self.status != "cannot tell":
            return 0
        errors = self.errors
        bias = errors.bias if self.is_named else 0.0
        margin = max(abs(self.tolerance - bias), _LEAST_MARGIN * self.tolerance)
        uncertainty = max(errors.largest - bias, bias - errors.max_error_lower)
        runs = runs_to_shrink(self.fit, errors.region, _OVERSHOOT * max(uncertainty / margin, 1))
        if self.fit.posterior.noisy:
            runs = min(runs, runs_to_fill(self.fit, margin))
        return math.ceil(to_digits(runs, 2))

    @property
    def runs_for_typical(self) -> int:
        """The further runs that bring the typical error within the tolerance, at 1 / sqrt(n)."""
        factor = _OVERSHOOT * np.clip(self.errors.typical_bound() / self.tolerance, 1, _MOST_GAIN)
        return math.ceil(to_digits(self.made * (factor**2 - 1), 2))

    @property
    def runs_asked_for(self) -> int:
        """The further runs that would settle the typical error or, after that, the largest."""
        if self.typical_status == "adequate":
            return self.runs_for_largest
        return min(self.runs_for_typical, self.runs_for_largest or self.runs_for_typical)

    @property
    def is_affordable(self) -> bool:
        return bool(self.runs_asked_for <= np.clip(_AFFORDABLE * self.made, _ALWAYS, _NEVER))


def _default(data: Data) -> tuple[float, str]:
    """Return 5% of the range of the means, or of the pooled standard deviation if that is more.

    It does not depend on the model, or on a constant that is added to the response.
    """
    spread = np.sqrt(data.df @ data.variance / max(data.df.sum(), 1))
    if not (size := max(np.ptp(data.mean), spread)):
        return _ROUNDING * (abs(float(data.mean[0])) or 1), " (rounding, since all runs agree)"
    basis = "the standard deviation of a run" if size == spread else "the response's range"
    return float(_DEFAULT_FRACTION * size), f" ({_DEFAULT_FRACTION:.0%} of {basis})"
