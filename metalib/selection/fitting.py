"""`fit` and `compare`: fitting a family, and choosing one when none is given."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from metalib.core.data import Data
from metalib.core.family import Family, fit_family
from metalib.core.links import LINKS
from metalib.core.metamodel import Metamodel, with_parts
from metalib.core.numerics import one_thread
from metalib.core.region import Region
from metalib.core.registry import FAMILIES
from metalib.core.support import Support
from metalib.digits import to_digits
from metalib.errors import FitError, MetalibError, check_choice, warn
from metalib.experiment import Experiment
from metalib.families.curves.catalogue import TRENDS
from metalib.families.curves.curve import Curve
from metalib.families.distribution import Distribution
from metalib.families.glm import GLMFit, fit_glm, suffix
from metalib.families.polynomial import Polynomial
from metalib.families.regression import LeastSquares
from metalib.gp.family import Kriging, inference_for, kriging
from metalib.gp.inference import FitOptions
from metalib.gp.trends import flaw_of
from metalib.noise.contradiction import contradiction
from metalib.selection.choice import Candidate, choose, is_contradicted
from metalib.selection.statistics import Quantile, asked_for
from metalib.validation.adequacy import check_lack_of_fit
from metalib.validation.cross_validation import cv_predict_within
from metalib.validation.design import collinearity, found_ties

_Bounds = tuple[float | None, float | None]
_CHECKED_POINTS = 1000  # `compare` cross-validates and tests on at most so many
_SHOWN_VARIANTS = 3  # formulas with log inputs or a link; all of them would swamp the table
_RUNAWAY = 1e100  # a larger cross-validation error means that a fit failed


def fit(
    experiment: Experiment,
    family: Family | str | int | None = None,
    weighting: str = "auto",
    *,
    bounds: _Bounds | None = None,
    scale: str = "auto",
    quantile: float | None = None,
    above: float | None = None,
) -> Metamodel:
    """Fit a metamodel to the runs. If no family is given, choose one automatically.

    Args:
        experiment: The runs.
        family: A family, the degree of a polynomial, or any name in the table of `compare`. By
            default, the model is the simplest formula that predicts about as well as kriging, or
            else kriging itself. Its intervals then include the uncertainty about which model is
            right.
        weighting: How to estimate the variance of a run at each point, which sets the point's
            weight. "auto" shrinks each sample variance towards a smooth trend, "sample_variance"
            uses it as it is, and "equal" assumes one variance for all points.
        bounds: The (low, high) limits of the response, with None for no limit. By default, an
            automatically chosen model stays within (0, None) or (0, 1) if all runs do, and a
            polynomial, curve or network is unbounded.
        scale: The link function. "raw" models the mean itself, "log" its logarithm, and "logit" its
            logit. "auto" averages over the links for kriging or an automatic choice, and means
            "raw" otherwise.
        quantile: Model this quantile of the response instead of its mean, such as 0.9 for the 90th
            percentile.
        above: Model the probability that the response exceeds this threshold, instead of its mean.

    Returns:
        The metamodel. `assess` says whether it is good enough.

    Raises:
        FitError: The family or the scale does not suit these runs, or there are too few runs to
            estimate the quantile or the probability.
        DataError: A run lies outside the bounds.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> ml.fit(runs, "pole").parameters.round(1)
           estimate  std_error
        a       6.1        0.7
        b      43.5        8.5
        c       6.2        0.5
    """
    data = Data.of(experiment)
    if statistic := asked_for(data, quantile, above, bounds):
        statistic.check(data)
        data = statistic.observe(data)
    if family is None:
        options = FitOptions.of(data, weighting, bounds, scale)
        posterior = inference_for(data, options).posterior
        model = choose(_usual_candidates(data, options), posterior).model
        assert model is not None
    else:
        model = _as_named(data, family, weighting, bounds, scale)
    if isinstance(family, Distribution) and model.coded.shape_warning:
        warn(model.coded.shape_warning)
    if not model.converged:
        warn(f"{model.name} did not converge to one set of parameters; try another curve or start")
    ties = found_ties(data.region, experiment.constraints)
    for warning in filter(None, [ties, collinearity(data.region, data.x)]):
        warn(warning)
    return model


def compare(
    experiment: Experiment,
    families: Sequence[Family | str | int] | None = None,
    weighting: str = "auto",
    *,
    bounds: _Bounds | None = None,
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
    if statistic := asked_for(data, quantile, above, bounds):
        # Unlike `fit`, this accepts an event that never occurred, as a decision's report needs.
        data = statistic.observe(data)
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


def _usual_candidates(data: Data, options: FitOptions) -> list[Candidate]:
    """Return the posterior mean and the formulas that were fitted as its possible trends."""
    mean = _kriging(data, options)
    candidates = [Candidate(mean.name, mean)]
    crosses = "could cross other quantiles" if mean.coded.posterior else ""
    for each in inference_for(data, options).formulas:
        if each.name not in TRENDS:
            model = _with_formula(mean, each.name, each.fit) if each.fit else None
            candidates.append(Candidate(each.name, model, each.flaw or crosses, bool(each.ending)))
    return candidates


def _kriging(data: Data, options: FitOptions) -> Metamodel:
    """Return the posterior mean or, for a quantile, the shifted mean if the posterior allows it."""
    model = kriging(data, options)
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


def _as_named(data: Data, given: Any, weighting: str, bounds: Any, scale: str) -> Metamodel:
    """Fit the family that the user named."""
    family, region, scale = _parse(given, data.region, scale)
    if isinstance(family, Kriging):
        return _kriging(data, FitOptions.of(data, weighting, bounds, scale))
    if scale in ("auto", "raw") and not region.logs.any():
        support = Support() if bounds is None else Support.of(data.groups, bounds)
        model = with_parts(fit_family(data, family, weighting), support=data.support or support)
        return with_parts(model, shape_warning=contradiction(data, model.coded))
    options = FitOptions.of(data, weighting, bounds, "raw" if scale == "auto" else scale)
    if not isinstance(family, LeastSquares):
        name = family.name if isinstance(family, Family) else repr(family)
        raise FitError(f"the {scale} scale is for polynomials, curves and kriging, not {name}")
    (link,) = options.links
    mean = kriging(data, options)
    likelihood = inference_for(data, options).likelihood.in_region(region)
    start = options.support.inside(mean.coded.mean(likelihood.data.x), likelihood.resolution)
    with one_thread(), np.errstate(all="ignore"):
        glm = fit_glm(family, likelihood, link, link(start))
    return _with_formula(mean, family.name + suffix(region, link.name), glm)


def _parse(given: Any, region: Region, scale: str) -> tuple[Any, Region, str]:
    """Return the family, the region (with its log inputs) and the scale that `given` names."""
    check_choice("scale", scale, ("auto", *LINKS))
    if isinstance(given, int) and not isinstance(given, bool):
        return Polynomial(given), region, scale
    if not isinstance(given, str):
        return given, region, scale
    variants = [(suffix(r, s), r, s) for r in region.log_variants() for s in LINKS]
    matching = [variant for variant in variants if given.endswith(variant[0])]
    ending, region, named = max(matching, key=lambda variant: len(variant[0]))
    if named != "raw" and scale not in ("auto", named):
        raise MetalibError(f"{given!r} contradicts scale={scale!r}")
    name, scale = given.removesuffix(ending), scale if named == "raw" else named
    if degree := re.fullmatch(r"(?:polynomial of degree )?(\d+)", name):
        return Polynomial(int(degree[1])), region, scale
    return FAMILIES.get(name) or Curve(name), region, scale


def _given_candidate(data: Data, given: Any, weighting: str, bounds: Any, scale: str) -> Candidate:
    try:
        model = _as_named(data, given, weighting, bounds, scale)
    except (FitError, np.linalg.LinAlgError) as error:
        return Candidate(_parse(given, data.region, scale)[0].name, None, f"failed: {error}")
    return Candidate(model.name, model, flaw_of(model.coded.surface, model.converged, data))


def _row(candidate: Candidate, data: Data, chosen: bool) -> tuple[Any, ...]:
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
