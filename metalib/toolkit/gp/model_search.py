"""The search for the candidate models that carry the posterior's weight, and their mixture."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from metalib.core import LAST_DIGITS, Identity, Link
from metalib.families import Regression
from metalib.toolkit.gp import priors
from metalib.toolkit.gp.corrections import aliased_terms, correct_at_bounds, variance_inflation
from metalib.toolkit.gp.glm import GLMFit, Likelihood, replication_errors
from metalib.toolkit.gp.laplace import MOSTLY_NOISE, LaplaceFit, ModelSpec
from metalib.toolkit.gp.posterior import Candidate, Posterior
from metalib.toolkit.gp.process import KERNELS
from metalib.toolkit.gp.trends import FormulaFit

# These limit the effort of the search. Raising them changes the posterior little.
_WINDOW = 8.0  # a candidate whose log weight trails by more is not varied further
_TREND_WINDOW = 4.0  # likewise around a formula, where less is to be gained
_EFFORT = 5000  # limit on the number of fitted processes times the number of points ...
_FEWEST_VARIANTS = 5  # ... but at least so many beyond the initial ones
_TRENDS = 8  # the most promising formulas, which get a process around them
_MANY_POINTS = 200  # from this size the likelihood is decisive, so fewer candidates are tried
_FAR_WORSE = 1.5  # the ratio of leave-one-out errors at which warping is rejected

# The mixture.
_NEGLIGIBLE = 0.01  # a candidate with a smaller weight is dropped
_COMPONENTS = 24  # mixture components in all, divided among the candidates by weight
_FINALISTS = 2  # fits without a trend, and as many with one, that are weighed on all the points
_TRACE = 0.01  # of the range; less scatter may be rounding or fine structure, and not noise


def initial_fits(likelihood: Likelihood, links: list[Link]) -> list[LaplaceFit]:
    """Fit a process for each link and choice of log inputs.

    If the runs may be deterministic, each is also fitted without noise.
    """
    log_variants = likelihood.data.region.log_variants()
    specs = [ModelSpec(region, link) for region in log_variants for link in links]
    fits = [LaplaceFit.initial(spec, likelihood) for spec in specs]
    is_large = len(likelihood.data.x) >= _MANY_POINTS
    if likelihood.is_plainly_noisy or (
        is_large and all(fit.noise_fraction > MOSTLY_NOISE for fit in fits)
    ):
        return fits
    for spec in specs:
        if isinstance(spec.link, Identity) or not likelihood.on_bound:
            fits.append(LaplaceFit.initial(replace(spec, deterministic=True), likelihood))
    return fits


def search_kernels(initial: list[LaplaceFit]) -> list[LaplaceFit]:
    """Return the initial fits and their variants with warping or other kernels.

    The search is best-first: the fit with the greatest weight is varied next.
    """
    found, waiting = list(initial), list(initial)
    tried = {fit.spec for fit in initial}
    most = max(_EFFORT // len(initial[0].f), len(initial) + _FEWEST_VARIANTS)
    while waiting and len(tried) < most:
        fit = max(waiting, key=lambda fit: fit.log_weight)
        waiting.remove(fit)
        if fit.log_weight < max(each.log_weight for each in found) - _WINDOW:
            break
        kernels = [fit.changed(kernel=name) for name in KERNELS[fit.spec.kernel].neighbours]
        for start in [fit.changed(warped=True), *kernels]:
            if start.spec not in tried:
                tried.add(start.spec)
                variant = start.optimised()
                if not (variant.spec.warped and _predicts_far_worse(variant, fit)):
                    found.append(variant)
                    waiting.append(variant)
    return found


def _predicts_far_worse(warped: LaplaceFit, parent: LaplaceFit) -> bool:
    """Return whether warping makes the leave-one-out error far larger.

    On an exactly flat part of the response, warping can raise the likelihood without limit while it
    spoils the fit elsewhere.
    """
    residuals, variances = parent.loo_residuals
    squares = warped.loo_residuals[0] ** 2 / variances
    return not squares.sum() <= _FAR_WORSE**2 * (residuals**2 / variances).sum()


def trend_starts(formulas: dict[FormulaFit, LaplaceFit], full: Likelihood) -> list[LaplaceFit]:
    """Return unoptimised processes around the formulas with the best screening scores.

    Each formula was fitted to the `full` design, and is given with the initial fit that has its
    link and its log inputs.
    """
    ranked = []
    for formula, base in formulas.items():
        if formula.fit and not formula.flaw:
            score = np.log(formula.probability) + _screening_score(formula.fit, base.y_var, full)
            start = partial(base.around, formula.fit, formula.probability)
            ranked.append((np.fmax(score, -np.inf), start))
    ranked.sort(key=lambda entry: -entry[0])
    most = _TRENDS if len(full.data.x) < _MANY_POINTS else _TRENDS // 2
    return [start() for score, start in ranked[:most] if score >= ranked[0][0] - _WINDOW]


def own_curve_starts(curve: Regression, bases: list[LaplaceFit]) -> list[LaplaceFit]:
    """Return an unoptimised process around the user's curve, if one of the fits can take it."""
    likelihood = bases[0].likelihood
    mean = curve.mean(likelihood.data.x)
    if not np.isfinite(mean).all():
        return []
    noise_scale = likelihood.pearson_scale(mean, len(curve.theta))
    glm = GLMFit(curve, Identity(likelihood.support), noise_scale, converged=True)
    return [
        base.around(glm, priors.OWN_CURVE)
        for base in bases
        if base.spec.link == glm.link and (base.spec.region.logs == curve.region.logs).all()
    ]


def search_trends(starts: list[LaplaceFit], best: float) -> list[LaplaceFit]:
    """Optimise the processes around formulas, and try warping on those near the `best` weight."""
    fits = [start.optimised() for start in starts]
    best = max([best, *(fit.log_weight for fit in fits)])
    near = [fit for fit in fits if fit.log_weight > best - _TREND_WINDOW]
    for fit in near:
        warped = fit.changed(warped=True).optimised()
        if not _predicts_far_worse(warped, fit):
            fits.append(warped)
    return fits


def _screening_score(glm: GLMFit, y_var: float, likelihood: Likelihood) -> float:
    """Approximate the formula's log marginal likelihood, like BIC but under the g-prior."""
    noise_scale = np.maximum(np.nan_to_num(glm.noise_scale, nan=1), LAST_DIGITS**2)
    mean = glm.link.inverse(glm.surface.mean(likelihood.data.x))
    deviance = likelihood.deviance(mean).sum() / noise_scale
    terms = len(glm.surface.theta) - 1
    _, variance = likelihood.working_response(
        glm.link, likelihood.start_from(glm.link, glm.surface)
    )
    information = y_var * (1 / variance).sum() / noise_scale
    penalty = terms * np.log1p(priors.FORMULA_VARIANCE * information / max(terms, 1))
    return float(-(deviance + len(mean) * np.log(noise_scale) + penalty) / 2)


def mixture(
    plain: list[LaplaceFit], with_trends: list[LaplaceFit], likelihood: Likelihood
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
        _is_noisy(likelihood, [fits[i] for i in kept], weights),
        replication_errors(data),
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


def _is_noisy(likelihood: Likelihood, fits: list[LaplaceFit], weights: np.ndarray) -> bool:
    """Return whether the runs are random, judging by replications or else by the fitted noise."""
    data = likelihood.data
    if likelihood.is_plainly_noisy:
        return True
    if data.df.any():
        return False
    noise_scale = weights @ [fit.noise_scale for fit in fits]
    scatter = np.sqrt(noise_scale * likelihood.variance(data.mean).mean())
    is_clear = weights @ [fit.noise_fraction for fit in fits] > MOSTLY_NOISE
    is_clear |= not data.region.numeric.any()  # with only categories, smoothness cannot be judged
    return bool(is_clear and scatter > _TRACE * np.ptp(data.mean) > 0)
