"""`fit`: from runs to a metamodel. Only a named family on its own scale needs no toolkit."""

import re

from metalib.core import (
    LINKS,
    Bounds,
    Data,
    Experiment,
    Family,
    Metamodel,
    Region,
    Support,
    fit_family,
    with_parts,
)
from metalib.errors import MetalibError, check_choice, option, warn
from metalib.families import (
    FACTORIALS,
    Curve,
    Distribution,
    Neural,
    Polynomial,
    contradiction,
    suffix,
)
from metalib.validation.design import collinearity, found_ties

_BY_NAME = {family.name: family for family in (*FACTORIALS, Neural())}
_KRIGING = "kriging", "model average"  # the second is its name on a large table


def fit(
    experiment: Experiment,
    family: Family | str | int | None = None,
    weighting: str = "auto",
    *,
    bounds: Bounds | None = None,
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
    if quantile is not None or above is not None:
        from metalib.toolkit.verdict import statistic_of

        statistic = statistic_of(data, quantile, above, bounds)
        statistic.check(data)
        data = statistic.observe(data)
    if family is None:
        from metalib.toolkit.verdict import fit_automatically

        model = fit_automatically(data, weighting, bounds, scale)
    else:
        model = fit_named(data, family, weighting, bounds, scale)
    if isinstance(family, Distribution) and model.coded.shape_warning:
        warn(model.coded.shape_warning)
    if not model.converged:
        warn(f"{model.name} did not converge to one set of parameters; try another curve or start")
    ties = found_ties(data.region, experiment.constraints)
    for warning in filter(None, [ties, collinearity(data.region, data.x)]):
        warn(warning)
    return model


def fit_named(
    data: Data, given: Family | str | int, weighting: str, bounds: Bounds | None, scale: str
) -> Metamodel:
    """Fit the family that the user named."""
    family, region, scale = parse_family(given, data.region, scale)
    if family.needs_posterior or scale not in ("auto", "raw") or region.logs.any():
        from metalib.toolkit.verdict import fit_with_posterior

        return fit_with_posterior(data, family, region, weighting, bounds, scale)
    support = Support() if bounds is None else Support.of(data.groups, bounds)
    model = with_parts(fit_family(data, family, weighting), support=data.support or support)
    return with_parts(model, shape_warning=contradiction(data, model.coded))


def parse_family(
    given: Family | str | int, region: Region, scale: str
) -> tuple[Family, Region, str]:
    """Return the family, the region (with its log inputs) and the scale that `given` names."""
    check_choice("scale", scale, ("auto", *LINKS))
    if isinstance(given, Family):
        return given, region, scale
    if isinstance(given, int) and not isinstance(given, bool):
        return Polynomial(given), region, scale
    if not isinstance(given, str):
        raise MetalibError(f"{given!r} is not a family; try Polynomial(2) or Curve('logistic')")
    variants = [(suffix(r, s), r, s) for r in region.log_variants() for s in LINKS]
    matching = [variant for variant in variants if given.endswith(variant[0])]
    ending, region, named = max(matching, key=lambda variant: len(variant[0]))
    if named != "raw" and scale not in ("auto", named):
        raise MetalibError(f"{given!r} contradicts {option('scale', repr(scale))}")
    return _family_named(given.removesuffix(ending)), region, scale if named == "raw" else named


def _family_named(name: str) -> Family:
    if name in _KRIGING:
        from metalib.toolkit.gp import Kriging

        return Kriging()
    if degree := re.fullmatch(r"(?:polynomial of degree )?(\d+)", name):
        return Polynomial(int(degree[1]))
    return _BY_NAME.get(name) or Curve(name)
