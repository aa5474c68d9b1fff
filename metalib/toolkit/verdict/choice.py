"""The automatic choice: the simplest formula that predicts about as well as the posterior mean.

See section 6 of docs/methods.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from metalib.core import (
    LAST_DIGITS,
    Bounds,
    Data,
    Experiment,
    Family,
    Metamodel,
    Region,
    Surface,
    chunked,
    finite,
    one_thread,
    tails,
    with_parts,
)
from metalib.errors import FitError, MetalibError
from metalib.families import (
    TRENDS,
    LeastSquares,
    PolynomialSurface,
    Regression,
    is_two_level,
    suffix,
)
from metalib.fitting import fit_named, parse_family
from metalib.text import to_digits
from metalib.toolkit.gp import (
    FitOptions,
    GLMFit,
    Kriging,
    Posterior,
    fit_glm,
    fit_kriging,
    flaw_of,
    inference_for,
)
from metalib.toolkit.verdict.error_bounds import ONE_SD
from metalib.toolkit.verdict.statistics import Quantile, statistic_of
from metalib.validation.adequacy import check_lack_of_fit
from metalib.validation.scores import cv_predict_within

_PARSIMONY = 0.1  # the fraction by which a short formula's expected error may exceed the least
_FACTORIAL_PARSIMONY = 0.4  # more lenient, since a factorial is run to estimate effects
_CONTRADICTED = 1.5  # the ratio of expected errors from which a preferred surface is given up
_TAIL = 0.025  # a formula must stay within the posterior's central 95% interval
_ROUNDING = 1e-5  # of the response's range; the posterior's accuracy on deterministic runs
_POINTS = 200  # sampled from the region, and at most as many from the design
_SWING = 5.0  # a formula "swings" if it is this many times further off between the points
_CHECKED_POINTS = 1000  # `compare` cross-validates and tests on at most so many
_SHOWN_VARIANTS = 3  # formulas with log inputs or a link; all of them would swamp the table
_RUNAWAY = 1e100  # a larger cross-validation error means that a fit failed


@dataclass(eq=False)
class Contender:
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
        low, high = self.marginals.quantiles(tails(ONE_SD))[:, : self.size]
        self.variance = np.mean(((high - low) / 2) ** 2)
        self.rounding = _ROUNDING * np.ptp(posterior.y) + LAST_DIGITS * np.abs(posterior.y).max()

    def values(self, model: Metamodel) -> np.ndarray:
        surface = model.coded.surface
        return self.mean if surface is self.posterior else finite(chunked(surface.mean, self.x))

    def expected_error(self, values: np.ndarray) -> float:
        """Return sqrt(squared bias + posterior variance), with both averaged over the region."""
        bias = (values - self.mean)[: self.size]
        return float(np.sqrt(np.mean(bias**2) + self.variance))

    def objection(self, candidate: Contender, values: np.ndarray, least_error: float) -> str:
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
    with one_thread():
        reference = ReferenceModel(posterior)
        error = reference.expected_error(finite(surface.mean(reference.x)))
    return error > _CONTRADICTED * reference.expected_error(reference.mean) + reference.rounding


def choose(candidates: list[Contender], posterior: Posterior) -> Contender:
    """Return the chosen candidate. Also set each candidate's `error`, and `note` why it lost."""
    with one_thread():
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


def compare(
    experiment: Experiment,
    families: Sequence[Family | str | int] | None = None,
    weighting: str = "auto",
    *,
    bounds: Bounds | None = None,
    scale: str = "auto",
    quantile: float | None = None,
    above: float | None = None,
) -> pd.DataFrame:
    """Compare candidate models in a table, with the smallest expected error first.

    Args:
        experiment: The runs.
        families: The families to compare, each in a form that `fit` accepts. By default they are
            the candidates that `fit` chooses from.
        weighting: As for `fit`.
        bounds: As for `fit`.
        scale: As for `fit`.
        quantile: As for `fit`.
        above: As for `fit`.

    Returns:
        A table with one row for each family. It has the number of `parameters`; `cv_rmse`, the root
        mean square error in cross-validation; the `pvalue` of the lack-of-fit test; whether the
        family was `chosen`; a `note` on why not; and `error`, the expected root mean square error
        of the predicted mean, on which the choice is based.

    Raises:
        FitError: None of the families can be fitted.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> ml.compare(runs, [1, "pole"])["chosen"].to_dict()
        {'pole': True, 'polynomial of degree 1': False}
    """
    data = Data.of(experiment)
    if quantile is not None or above is not None:
        # Unlike `fit`, this accepts an event that never occurred, as a decision's report needs.
        data = statistic_of(data, quantile, above, bounds).observe(data)
    if families is not None and not (isinstance(families, Sequence) and families):
        raise MetalibError(f"families must be a list of families, not {families!r}")
    options = FitOptions.of(data, weighting, bounds, scale)
    if families is None:
        candidates = _usual_candidates(data, options)
    else:
        candidates = [_given_candidate(data, each, weighting, bounds, scale) for each in families]
    if not any(each.model for each in candidates):
        raise FitError("; ".join(f"{each.name} {each.flaw}" for each in candidates))
    winner = choose(candidates, inference_for(data, options).posterior)
    shown = sorted(candidates, key=lambda c: (np.isnan(c.error), to_digits(c.error, 5)))
    if families is None:
        variants = [c for c in shown if c.is_variant and c is not winner]
        shown = [c for c in shown if c not in variants[_SHOWN_VARIANTS:]]
    rows = [_row(c, data.at_most(_CHECKED_POINTS), c is winner) for c in shown]
    columns = ["family", "parameters", "cv_rmse", "pvalue", "chosen", "note", "error"]
    return pd.DataFrame(rows, columns=columns).astype({"parameters": "Int64"}).set_index("family")


def fit_automatically(data: Data, weighting: str, bounds: Bounds | None, scale: str) -> Metamodel:
    options = FitOptions.of(data, weighting, bounds, scale)
    posterior = inference_for(data, options).posterior
    model = choose(_usual_candidates(data, options), posterior).model
    assert model is not None
    return model


def fit_with_posterior(
    data: Data, family: Family, region: Region, weighting: str, bounds: Bounds | None, scale: str
) -> Metamodel:
    """Fit kriging, or a formula with a link or log inputs, whose intervals kriging gives."""
    if isinstance(family, Kriging):
        return _kriging(data, FitOptions.of(data, weighting, bounds, scale))
    options = FitOptions.of(data, weighting, bounds, "raw" if scale == "auto" else scale)
    if not isinstance(family, LeastSquares):
        raise FitError(
            f"the {scale} scale is for polynomials, curves and kriging, not {family.name}"
        )
    (link,) = options.links
    mean = fit_kriging(data, options)
    likelihood = inference_for(data, options).likelihood.in_region(region)
    start = options.support.inside(mean.coded.mean(likelihood.data.x), likelihood.resolution)
    with one_thread():
        glm = fit_glm(family, likelihood, link, link(start))
    return _with_formula(mean, family.name + suffix(region, link.name), glm)


def _usual_candidates(data: Data, options: FitOptions) -> list[Contender]:
    """Return the posterior mean and the formulas that were fitted as its possible trends."""
    mean = _kriging(data, options)
    candidates = [Contender(mean.name, mean)]
    crosses = "could cross other quantiles" if mean.coded.posterior else ""
    for each in inference_for(data, options).formulas:
        if each.name not in TRENDS:
            model = _with_formula(mean, each.name, each.fit) if each.fit else None
            candidates.append(Contender(each.name, model, each.flaw or crosses, bool(each.ending)))
    return candidates


def _kriging(data: Data, options: FitOptions) -> Metamodel:
    """Return the posterior mean or, for a quantile, the shifted mean if the posterior allows it."""
    model = fit_kriging(data, options)
    if not isinstance(data.statistic, Quantile) or options != FitOptions(options.support):
        return model
    posterior, shifted = inference_for(data, options).posterior, data.statistic.shifted_mean(data)
    if shifted is None or is_contradicted(shifted, posterior):
        return model
    return replace(with_parts(model, surface=shifted, posterior=posterior), name=shifted.name)


def _with_formula(mean: Metamodel, name: str, fit: GLMFit) -> Metamodel:
    """Return a model that predicts by the formula, with the posterior's intervals and noise."""
    model = with_parts(mean, surface=fit.response, posterior=mean.coded.mean_posterior)
    return replace(model, name=name, converged=fit.converged)


def _given_candidate(
    data: Data, given: Family | str | int, weighting: str, bounds: Bounds | None, scale: str
) -> Contender:
    try:
        model = fit_named(data, given, weighting, bounds, scale)
    except (FitError, np.linalg.LinAlgError) as error:
        return Contender(parse_family(given, data.region, scale)[0].name, None, f"failed: {error}")
    return Contender(model.name, model, flaw_of(model.coded.surface, model.converged, data))


def _row(candidate: Contender, data: Data, chosen: bool) -> tuple[Any, ...]:
    model = candidate.model
    note, cv_rmse, pvalue = candidate.flaw or candidate.note, np.nan, np.nan
    if model is not None:
        errors = cv_predict_within(model, data) - data.mean
        if np.abs(errors).max() < _RUNAWAY:
            cv_rmse = np.sqrt(np.mean(errors**2))
        test = check_lack_of_fit(model, data, new_data=False)
        pvalue = test.pvalue
        if chosen and test.rejected and not note:
            note = "is rejected"
    if chosen and note:
        note += ", but nothing does better"
    return candidate.name, candidate.parameters, cv_rmse, pvalue, chosen, note, candidate.error
