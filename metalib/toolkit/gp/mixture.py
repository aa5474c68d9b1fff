"""Weighing the candidate models that were found, and drawing the posterior's components."""

from dataclasses import replace

import numpy as np
from scipy import special

from metalib.noise import QuasiLikelihood
from metalib.toolkit.gp import priors
from metalib.toolkit.gp.aliasing import aliased_terms
from metalib.toolkit.gp.boundary import correct_at_bounds
from metalib.toolkit.gp.inflation import variance_inflation
from metalib.toolkit.gp.laplace import LaplaceFit
from metalib.toolkit.gp.noise_fit import is_noisy
from metalib.toolkit.gp.posterior import Candidate, Posterior

_NEGLIGIBLE = 0.01  # a candidate with a smaller weight is dropped
_COMPONENTS = 24  # mixture components in all, divided among the candidates by weight
_FINALISTS = 2  # fits without a trend, and as many with one, that are weighed on all the points


def mixture(
    plain: list[LaplaceFit], with_trends: list[LaplaceFit], likelihood: QuasiLikelihood
) -> tuple[Posterior, float]:
    """Return the posterior and the posterior mean of the noise scale.

    The fits may have used a subset of the points of `likelihood`.
    """
    is_subset = plain[0].likelihood is not likelihood
    fits = _finalists(plain, with_trends) if is_subset else plain + with_trends
    full = [fit.on(likelihood) for fit in fits] if is_subset else fits
    pairs = zip(fits, full, strict=True)
    log_weights = np.fmax([a.log_occam_factor + b.log_likelihood for a, b in pairs], -np.inf)
    weights = special.softmax(priors.TEMPERING * log_weights)

    order = np.argsort(-log_weights, kind="stable")
    best_plain = next(i for i in order if not fits[i].spec.trend)  # kept for `parameters`
    kept = [i for i in order if weights[i] > _NEGLIGIBLE or i in (order[0], best_plain)]
    weights = weights[kept] / weights[kept].sum()
    inflation = variance_inflation(fits[kept[0]], full[kept[0]])

    data = likelihood.data
    rng = np.random.default_rng(0)  # fixed, so that the same runs give the same model
    candidates: list[Candidate] = []
    aliased = {}  # shared by candidates with the same link and log inputs
    noise_scale = 0.0
    for weight, i in zip(weights.tolist(), kept, strict=True):
        fit = fits[i]
        # After a fit to a subset, use the mode: draws would overstate the uncertainty.
        size = max(1, round(weight * _COMPONENTS))
        whitened = fit.whitened[None] if is_subset else fit.draw(size, rng)
        candidate = correct_at_bounds(full[i], full[i].candidate(whitened))
        key = fit.spec.link, *fit.spec.region.logs
        if key not in aliased:
            aliased[key] = aliased_terms(fit, data.x)
        candidate = replace(candidate, weight=weight, inflation=inflation, aliased=aliased[key])
        candidates.append(candidate)
        noise_scale += weight * np.exp(candidate.hyperparameters[:, 1]).mean()
    posterior = Posterior(
        data.region,
        likelihood.support,
        likelihood.resolution,
        data.x,
        data.mean,
        candidates,
        likelihood.is_deterministic,
        is_noisy(likelihood, [fits[i] for i in kept], weights),
        by_link=True,
    )
    return posterior, float(noise_scale)


def _finalists(plain: list[LaplaceFit], with_trends: list[LaplaceFit]) -> list[LaplaceFit]:
    """Return the fits to weigh on all the points.

    The first trend is always kept, because it was ranked first on all the points.
    """
    best_plain = sorted(plain, key=lambda fit: -fit.log_weight)[:_FINALISTS]
    best_trends = sorted(with_trends, key=lambda fit: -fit.log_weight)[: _FINALISTS - 1]
    return list(dict.fromkeys(best_plain + with_trends[:1] + best_trends))
