"""From the runs to the posterior: the steps of docs/methods.md, in order."""

from dataclasses import dataclass, replace

import numpy as np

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
from metalib.errors import FitError, check_choice
from metalib.families import Regression
from metalib.noise import QuasiLikelihood, nugget, replication_errors
from metalib.text import span
from metalib.toolkit.gp.mixture import mixture
from metalib.toolkit.gp.model_search import (
    initial_fits,
    own_curve_starts,
    search_kernels,
    search_trends,
    trend_starts,
)
from metalib.toolkit.gp.noise_fit import fit_likelihood, given_likelihood, plain_fit
from metalib.toolkit.gp.posterior import Posterior
from metalib.toolkit.gp.subset import SUBSET, subset
from metalib.toolkit.gp.trends import FormulaFit, fit_formulas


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
                f"{span(data.groups.y.min(), data.groups.y.max())}; give bounds= that contain them"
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
    likelihood: QuasiLikelihood
    noise_sd: NoiseSD  # of one run
    formulas: list[FormulaFit]


def infer(data: Data, options: FitOptions, own: Regression | None = None) -> Inference:
    """Fit the posterior. If the user's `own` curve is given, it is one of the trends tried."""
    unit = QuasiLikelihood.unit(data, options.support)
    rows = subset(unit, options.links[-1], SUBSET)
    if options.weighting != "auto" or options.support.is_binary:
        return _infer(given_likelihood(unit, options.weighting), options, rows, own)
    plain = [plain_fit(unit, link, rows) for link in options.links]
    return _infer(fit_likelihood(unit, plain), options, rows, own)


def _infer(
    likelihood: QuasiLikelihood, options: FitOptions, rows: np.ndarray, own: Regression | None
) -> Inference:
    data = likelihood.data
    errors = replication_errors(data)
    if errors is not None and likelihood.fixed_noise:
        likelihood = replace(
            likelihood, nugget=nugget(data, errors, likelihood.variance(data.mean))
        )
    some = likelihood if len(rows) == len(data.x) else likelihood.take(rows)
    initial = initial_fits(some, options.links)
    without_trends = search_kernels(initial)

    formulas: list[FormulaFit] = []
    for fit in initial:
        if not fit.spec.deterministic:
            f = fit.start_on(likelihood)
            formulas += fit_formulas(likelihood.in_region(fit.spec.region), fit.spec.link, f)
    starts = trend_starts(formulas, initial, likelihood, rows)
    if own is not None:
        starts += own_curve_starts(own, initial)
    with_trends = search_trends(starts, max(fit.log_weight for fit in without_trends))

    posterior, noise_scale = mixture(without_trends, with_trends, likelihood)
    posterior = replace(posterior, replication_errors=errors)
    variances = noise_scale * likelihood.variance(chunked(posterior.mean, data.x)) * data.n
    noise_sd = NoiseSD.of(data.region.as_spaced(), data.x, variances / likelihood.nugget)
    return Inference(posterior, likelihood, noise_sd, formulas)
