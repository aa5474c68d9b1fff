"""From the runs to the posterior: the steps of docs/methods.md, in order.

The noise model and the subset of a large design both need rough fitted means. These come from a
plain process, which is stationary, and has the Matérn 5/2 kernel, no trend and a constant
dispersion.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from metalib.core import (
    LINKS,
    Bounds,
    Data,
    Identity,
    Link,
    NoiseSD,
    Support,
    check_fit,
    chunked,
    link_named,
    natural_link,
)
from metalib.errors import FitError, check_choice, option
from metalib.families import Regression
from metalib.noise import fit_noise, is_replicated, sample_variances
from metalib.text import span
from metalib.toolkit.gp.glm import Likelihood, nugget, replication_errors
from metalib.toolkit.gp.laplace import MOSTLY_NOISE, LaplaceFit, ModelSpec
from metalib.toolkit.gp.model_search import (
    initial_fits,
    mixture,
    own_curve_starts,
    search_kernels,
    search_trends,
    trend_starts,
)
from metalib.toolkit.gp.posterior import Posterior
from metalib.toolkit.gp.trends import FormulaFit, fit_formulas

_USUAL_POWERS = {"raw": 0, "log": 2, "logit": 1}  # of normal runs, gamma runs and proportions
_FEWEST_RESIDUALS = 20  # from which the noise model is fitted, if replications are too few

# The subset of a large design.
SUBSET = 320  # hyperparameters are fitted to about so many points, and then applied to all
_NEIGHBOURS = 6
_FALSE_ALARMS = 0.01  # the probability that noise alone makes some neighbourhood a misfit
_MOST_ADDED = 0.25  # as a fraction of the sample


@dataclass(frozen=True)
class FitOptions:
    support: Support
    scale: str = "auto"
    weighting: str = "auto"

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, ("auto", *LINKS))

    @classmethod
    def of(cls, data: Data, weighting: str, bounds: Bounds | None, scale: str) -> "FitOptions":
        check_fit(data, weighting)
        options = cls(data.support_within(bounds), scale, weighting)
        if scale != "auto" and options.support.ends < list(LINKS).index(scale):
            needs = (
                "a bound, such as (0, None)" if scale == "log" else "two bounds, such as (0, 100)"
            )
            raise FitError(
                f"the {scale} scale needs {needs}, but the runs go from "
                f"{span(data.groups.y.min(), data.groups.y.max())}; give {option('bounds')} that "
                "contain them"
            )
        return options

    @property
    def links(self) -> list[Link]:
        if self.scale != "auto":
            return [link_named(self.scale, self.support)]
        return list(dict.fromkeys([Identity(self.support), natural_link(self.support)]))


@dataclass(frozen=True, eq=False)
class Inference:
    posterior: Posterior
    likelihood: Likelihood
    noise_sd: NoiseSD  # of one run
    formulas: list[FormulaFit]


def infer(data: Data, options: FitOptions, own: Regression | None = None) -> Inference:
    """Fit the posterior. If the user's `own` curve is given, it is one of the trends tried.

    The hyperparameters of a large design are fitted to a subset of its points.
    """
    unit = Likelihood.unit(data, options.support)
    rows = subset(unit, options.links[-1], SUBSET)
    likelihood = _fit_likelihood(unit, options, rows)
    errors, unshared = replication_errors(data), np.ones(len(data.x))
    if errors is not None and likelihood.fixed_noise:
        unshared = nugget(likelihood, errors)
        likelihood = replace(likelihood, dispersion=unshared * likelihood.dispersion)
    some = likelihood if len(rows) == len(data.x) else likelihood.take(rows)
    initial = initial_fits(some, options.links)
    without_trends = search_kernels(initial)

    bases = [fit for fit in initial if not fit.spec.deterministic]
    formulas = {}
    for base in bases:
        f = base.start_on(likelihood)
        for formula in fit_formulas(likelihood.in_region(base.spec.region), base.spec.link, f):
            formulas[formula] = base
    starts = trend_starts(formulas, likelihood)
    if own is not None:
        starts += own_curve_starts(own, bases)
    with_trends = search_trends(starts, max(fit.log_weight for fit in without_trends))

    posterior, noise_scale = mixture(without_trends, with_trends, likelihood)
    variances = noise_scale * likelihood.variance(chunked(posterior.mean, data.x)) * data.n
    noise_sd = NoiseSD.of(data.region.as_spaced(), data.x, variances / unshared)
    return Inference(posterior, likelihood, noise_sd, list(formulas))


def _plain_fit(unit: Likelihood, link: Link, rows: np.ndarray) -> LaplaceFit:
    """Fit a plain process to `rows`, with the variance function that is usual for the link."""
    power = 1 if unit.on_bound else _USUAL_POWERS[link.name]
    likelihood = replace(unit, power=power).with_free_scale().take(rows)
    return LaplaceFit.initial(ModelSpec(unit.data.region.as_spaced(), link), likelihood)


def _fit_likelihood(unit: Likelihood, options: FitOptions, rows: np.ndarray) -> Likelihood:
    """Fit the noise model to the replications or, if they are too few, to a fit's residuals.

    A given weighting, or a 0/1 response, fixes its form.
    """
    data = unit.data
    if options.weighting == "equal":
        return unit.with_free_scale()
    if options.weighting == "sample_variance":
        return replace(unit, dispersion=sample_variances(data))
    if options.support.is_binary:
        return replace(unit, power=1)
    if not is_replicated(data):
        plain = [_plain_fit(unit, link, rows) for link in options.links]
        return _from_residuals(unit, max(plain, key=lambda fit: fit.log_weight)).with_free_scale()
    # Evaluate V at fitted means. One large run raises both a point's sample mean and its sample
    # variance, so the sample means would overstate the power of V.
    fit = _plain_fit(unit, options.links[-1], rows)
    if len(fit.f) < len(data.x):
        dispersion = np.full(len(data.x), fit.likelihood.dispersion[0])
        fit = fit.on(replace(fit.likelihood, data=data, dispersion=dispersion))
    mean = fit.spec.link.mean(fit.mode.fitted())
    return fit_noise(unit, data, mean)


def _from_residuals(unit: Likelihood, fit: LaplaceFit) -> Likelihood:
    """Fit the noise model with squared leave-one-out residuals in place of sample variances."""
    data, link = fit.likelihood.data, fit.spec.link
    residuals, variances = fit.loo_residuals
    is_noise = fit.noise_fraction > MOSTLY_NOISE
    if len(residuals) < _FEWEST_RESIDUALS or not is_noise or not residuals.any():
        return replace(unit, power=fit.likelihood.power)
    of_noise = residuals**2 / variances * fit.mode.noise
    squares = of_noise * link.slope(fit.f) ** 2 * data.n
    samples = replace(data, variance=squares, df=np.ones(len(squares)))
    return fit_noise(unit, samples, link.mean(fit.f), trend_only=True)


def subset(unit: Likelihood, link: Link, size: int) -> np.ndarray:
    """Return the rows of a sample of `size` points, and of any feature that a sample would miss.

    Such a feature, a narrow peak say, gives neighbouring points extreme residuals of one sign. Each
    neighbourhood is tested by Fisher's combination of its residuals' ranks.
    """
    data, region = unit.data, unit.data.region.as_spaced()
    rows = region.evenly(data.x, size)
    if len(rows) == len(data.x):
        return rows
    fit = _plain_fit(unit, link, region.evenly(data.x, SUBSET))
    mean = link.mean(chunked(fit.mode.mean, data.x))
    residuals = (data.mean - mean) * np.sqrt(data.n / fit.likelihood.variance_function(mean))
    tails = scipy.stats.rankdata([residuals, -residuals], axis=1) / len(mean)

    order = region.order(data.x)  # so that ties are broken alike, whatever the order of the inputs
    features = region.features(data.x[order])[:, np.argsort(region.ranks[region.feature_inputs])]
    near = order[scipy.spatial.KDTree(features).query(features, _NEIGHBOURS)[1]]
    scores = -np.log(tails[:, near]).sum(axis=2).min(axis=0)
    misfits = np.sum(scores > scipy.stats.gamma.isf(_FALSE_ALARMS / tails.size, _NEIGHBOURS))
    worst_first = dict.fromkeys(near[np.argsort(-scores, kind="stable")[:misfits]].flat)
    return np.union1d(rows, np.array(list(worst_first), int)[: int(_MOST_ADDED * size)])
