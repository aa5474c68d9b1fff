"""The search for the candidate models that carry the posterior's weight."""

from dataclasses import replace
from functools import partial

import numpy as np

from metalib.core import LAST_DIGITS, Identity, Link
from metalib.families import CurveSurface, GLMFit, Regression
from metalib.noise import QuasiLikelihood
from metalib.toolkit.gp import priors
from metalib.toolkit.gp.candidate import LinearisedMean, with_g_prior
from metalib.toolkit.gp.kernels import KERNELS
from metalib.toolkit.gp.laplace import LaplaceFit, ModelSpec
from metalib.toolkit.gp.noise_fit import is_mostly_noise
from metalib.toolkit.gp.trends import FormulaFit

# These limit the effort of the search. Raising them changes the posterior little.
_WINDOW = 8.0  # a candidate whose log weight trails by more is not varied further
_TREND_WINDOW = 4.0  # likewise around a formula, where less is to be gained
_EFFORT = 5000  # limit on the number of fitted processes times the number of points ...
_FEWEST_VARIANTS = 5  # ... but at least so many beyond the initial ones
_TRENDS = 8  # the most promising formulas, which get a process around them
_MANY_POINTS = 200  # from this size the likelihood is decisive, so fewer candidates are tried
_FAR_WORSE = 1.5  # the ratio of leave-one-out errors at which warping is rejected


def initial_fits(likelihood: QuasiLikelihood, links: list[Link]) -> list[LaplaceFit]:
    """Fit a process for each link and choice of log inputs.

    If the runs may be deterministic, each is also fitted without noise.
    """
    log_variants = likelihood.data.region.log_variants()
    specs = [ModelSpec(region, link) for region in log_variants for link in links]
    fits = [LaplaceFit.initial(spec, likelihood) for spec in specs]
    is_large = len(likelihood.data.x) >= _MANY_POINTS
    if likelihood.is_plainly_noisy or (is_large and all(map(is_mostly_noise, fits))):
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
    tried = {fit.spec.key for fit in initial}
    most = max(_EFFORT // len(initial[0].f), len(initial) + _FEWEST_VARIANTS)
    while waiting and len(tried) < most:
        fit = max(waiting, key=lambda fit: fit.log_weight)
        waiting.remove(fit)
        if fit.log_weight < max(each.log_weight for each in found) - _WINDOW:
            break
        kernels = [fit.changed(kernel=name) for name in KERNELS[fit.spec.kernel].neighbours]
        for start in [fit.changed(warped=True), *kernels]:
            if start.spec.key not in tried:
                tried.add(start.spec.key)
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


def trend_starts(
    formulas: list[FormulaFit], initial: list[LaplaceFit], full: QuasiLikelihood, rows: np.ndarray
) -> list[LaplaceFit]:
    """Return unoptimised processes around the formulas with the best screening scores.

    The formulas were fitted to the `full` design, and the processes use its `rows`.
    """
    ranked = []
    for formula in formulas:
        if not formula.fit or formula.flaw:
            continue
        glm = formula.fit
        for base, trend in _base_fits(glm.surface, glm.link, initial):
            f = _linked_mean(trend, base, full)
            score = np.log(formula.probability) + _screening_score(glm, base, full, f)
            start = partial(base.around, probability=formula.probability, f=f[rows])
            ranked.append((np.fmax(score, -np.inf), start, trend, glm.noise_scale))
    ranked.sort(key=lambda entry: -entry[0])
    most = _TRENDS if len(rows) < _MANY_POINTS else _TRENDS // 2
    return [
        start(with_g_prior(trend), noise_scale=noise_scale)
        for score, start, trend, noise_scale in ranked[:most]
        if score >= ranked[0][0] - _WINDOW
    ]


def own_curve_starts(curve: Regression, initial: list[LaplaceFit]) -> list[LaplaceFit]:
    likelihood = initial[0].likelihood
    mean = curve.mean(likelihood.data.x)
    if not np.isfinite(mean).all():
        return []
    noise_scale = likelihood.pearson_scale(mean, len(curve.theta))
    starts = []
    for base, trend in _base_fits(curve, Identity(likelihood.support), initial):
        f = _linked_mean(trend, base, likelihood)
        starts.append(base.around(with_g_prior(trend), priors.OWN_CURVE, f, noise_scale))
    return starts


def search_trends(starts: list[LaplaceFit], best: float) -> list[LaplaceFit]:
    """Optimise the processes around formulas, and try warping on those near the `best` weight."""
    fits = [start.optimised() for start in starts]
    best = max([best, *(fit.log_weight for fit in fits)])
    near = [fit for fit in fits if fit.log_weight > best - _TREND_WINDOW]
    warped = {fit: fit.changed(warped=True).optimised() for fit in near}
    return fits + [warped[fit] for fit in near if not _predicts_far_worse(warped[fit], fit)]


def _base_fits(
    formula: Regression, link: Link, initial: list[LaplaceFit]
) -> list[tuple[LaplaceFit, Regression]]:
    """The initial fits that can take the formula as their trend, each with that trend.

    A formula keeps its link. On a log scale a curve that nears a bound between two points would
    have huge derivatives there, so a curve's discrepancy is always additive.
    """
    if isinstance(formula, CurveSurface):
        formula = LinearisedMean(formula.region, formula.theta, formula.cov_factor, formula, link)
    return [
        (fit, formula)
        for fit in initial
        if fit.spec.link == link
        and not fit.spec.deterministic
        and (fit.spec.region.logs == formula.region.logs).all()
    ]


def _linked_mean(trend: Regression, base: LaplaceFit, likelihood: QuasiLikelihood) -> np.ndarray:
    """Return the trend at the design points, moved off the bounds so that IRLS can start."""
    f = trend.mean(likelihood.data.x)
    return likelihood.damped_step(base.spec.link, f, f)


def _screening_score(
    glm: GLMFit, base: LaplaceFit, likelihood: QuasiLikelihood, f: np.ndarray
) -> float:
    """Approximate the formula's log marginal likelihood, like BIC but under the g-prior."""
    noise_scale = np.maximum(np.nan_to_num(glm.noise_scale, nan=1), LAST_DIGITS**2)
    mean = glm.link.inverse(glm.surface.mean(likelihood.data.x))
    deviance = likelihood.deviance(mean).sum() / noise_scale
    terms = len(glm.surface.theta) - 1
    _, variance = likelihood.working_response(base.spec.link, f)
    information = base.y_var * (1 / variance).sum() / noise_scale
    penalty = terms * np.log1p(priors.FORMULA_VARIANCE * information / max(terms, 1))
    return float(-(deviance + len(f) * np.log(noise_scale) + penalty) / 2)
