"""Model selection: the simplest formula that predicts about as well as the posterior mean.

See section 6 of docs/methods.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from metalib.core.metamodel import Metamodel
from metalib.core.numerics import LAST_DIGITS, chunked, finite, one_thread, tails
from metalib.core.surface import Surface
from metalib.digits import to_digits
from metalib.families.factorial import is_two_level
from metalib.families.polynomial import PolynomialSurface
from metalib.families.regression import Regression
from metalib.gp.posterior import Posterior

_PARSIMONY = 0.1  # the fraction by which a short formula's expected error may exceed the least
_FACTORIAL_PARSIMONY = 0.4  # more lenient, since a factorial is run to estimate effects
_CONTRADICTED = 1.5  # the ratio of expected errors from which a preferred surface is given up
_TAIL = 0.025  # a formula must stay within the posterior's central 95% interval
_ONE_SD = 0.683  # the probability within one standard deviation of a normal mean
_ROUNDING = 1e-5  # of the response's range; the posterior's accuracy on deterministic runs
_POINTS = 200  # sampled from the region, and at most as many from the design
_SWING = 5.0  # a formula "swings" if it is this many times further off between the points


@dataclass(eq=False)
class Candidate:
    name: str
    model: Metamodel | None
    flaw: str = ""  # why it cannot be chosen
    is_variant: bool = False  # whether it has log inputs, or a link other than the identity
    note: str = ""  # why it was not chosen
    error: float = np.nan  # the expected root mean square error over the region

    @property
    def parameters(self) -> float:
        """The number of parameters, or NaN if the model is not a polynomial or a curve."""
        surface = self.model and self.model.coded.surface
        return len(surface.theta) if isinstance(surface, Regression) else np.nan

    @property
    def complexity(self) -> tuple[float, int, float]:
        """The key by which the simplest candidate is chosen: size, then penalty, then error.

        A curve, log inputs or a link adds a penalty of one parameter, because it was selected from
        many that were tried.
        """
        is_polynomial = self.model and isinstance(self.model.coded.surface, PolynomialSurface)
        penalty = int(self.is_variant or not is_polynomial)
        size = np.nan_to_num(self.parameters, nan=np.inf) + penalty
        return size, penalty, to_digits(self.error, 5)


class ReferenceModel:
    """The posterior on a fixed set of points, against which the candidates are compared.

    The first `size` rows of `x` are spread over the region, and the rest are design points.
    """

    def __init__(self, posterior: Posterior) -> None:
        self.posterior = posterior
        if posterior.replication_errors is not None:  # no choice avoids the noise that is shared
            posterior = replace(posterior, replication_errors=None)
        design = posterior.x[posterior.region.evenly(posterior.x, _POINTS)]
        # Two levels say nothing about the surface between them, so a two-level factorial is judged
        # only at its design points.
        self.is_factorial = is_two_level(posterior.region, posterior.x)
        spread = design if self.is_factorial else posterior.region.sample(_POINTS)
        self.x = np.vstack([spread, design])
        self.size = len(spread)
        self.marginals = posterior.marginals(self.x)
        self.mean = self.marginals.mean
        # On a log scale, a few very wide components would make the variance excuse any formula.
        low, high = self.marginals.quantiles(tails(_ONE_SD))[:, : self.size]
        self.variance = np.mean(((high - low) / 2) ** 2)
        self.rounding = _ROUNDING * np.ptp(posterior.y) + LAST_DIGITS * np.abs(posterior.y).max()

    def values(self, model: Metamodel) -> np.ndarray:
        surface = model.coded.surface
        return self.mean if surface is self.posterior else finite(chunked(surface.mean, self.x))

    def expected_error(self, values: np.ndarray) -> float:
        """Return sqrt(squared bias + posterior variance), with both averaged over the region."""
        bias = (values - self.mean)[: self.size]
        return float(np.sqrt(np.mean(bias**2) + self.variance))

    def objection(self, candidate: Candidate, values: np.ndarray, least_error: float) -> str:
        """Return the reason why a candidate is clearly worse than the best, or "" if it is not."""
        # The allowance for being a formula shrinks to 0 as its parameters approach the number of
        # points.
        unused = 1 - np.nan_to_num(candidate.parameters) / (len(self.posterior.x) + 1)
        allowance = _FACTORIAL_PARSIMONY if self.is_factorial else _PARSIMONY * unused
        if candidate.error > (1 + allowance) * least_error + self.rounding:
            distances = np.abs(values - self.mean)
            at_points = distances[self.size :].max() + np.sqrt(self.variance)
            swings = distances[: self.size].max() > _SWING * at_points
            return "swings between the points" if swings else "predicts less well"
        return (
            ""
            if self._is_within_interval(values)
            else "is outside kriging's 95% interval in places"
        )

    def _is_within_interval(self, values: np.ndarray) -> bool:
        """Return whether `values` lie within the 95% credible interval at every point."""
        support, resolution = self.posterior.support, self.posterior.resolution
        slack = np.full(len(values), self.rounding)
        if support.ends:  # means near a bound can be far smaller than `rounding`
            slack = np.minimum(slack, resolution + _ROUNDING * support.distance_to_bound(values))
        is_possible = np.abs(support.clip(values) - values) <= slack
        values = support.inside(values, resolution * support.has_boundary_mass)
        not_too_low = (self.marginals.cdf(values + slack) >= _TAIL) | (values + slack >= self.mean)
        not_too_high = (self.marginals.cdf(values - slack) <= 1 - _TAIL) | (
            values - slack <= self.mean
        )
        return bool((is_possible & not_too_low & not_too_high).all())


def is_contradicted(surface: Surface, posterior: Posterior) -> bool:
    """Return whether the surface's expected error is far above that of the posterior mean."""
    with one_thread(), np.errstate(all="ignore"):
        reference = ReferenceModel(posterior)
        error = reference.expected_error(finite(surface.mean(reference.x)))
    return error > _CONTRADICTED * reference.expected_error(reference.mean) + reference.rounding


def choose(candidates: list[Candidate], posterior: Posterior) -> Candidate:
    """Return the chosen candidate. Also set each candidate's `error`, and `note` why it lost."""
    with one_thread(), np.errstate(all="ignore"):
        reference = ReferenceModel(posterior)
        values = {each: reference.values(each.model) for each in candidates if each.model}
        for each in values:
            each.error = reference.expected_error(values[each])
        usable = [each for each in values if not each.flaw] or list(values)
        best = min(usable, key=lambda each: each.error)
        for each in usable:
            each.note = "" if each is best else reference.objection(each, values[each], best.error)
    near = [each for each in usable if not each.note]
    winner = min(near, key=lambda each: each.complexity)
    for each in near:
        each.note = "" if each is winner else "is no better than a simpler one"
    return winner
