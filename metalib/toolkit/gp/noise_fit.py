"""Fitting the noise model, with fitted means from a plain Gaussian process.

A plain process is stationary, and has the Matérn 5/2 kernel, no trend and a constant dispersion.
"""

from dataclasses import replace

import numpy as np

from metalib.core import Link
from metalib.noise import QuasiLikelihood, fit_noise, is_replicated, sample_variances
from metalib.toolkit.gp.laplace import LaplaceFit, ModelSpec

_USUAL_POWERS = {"raw": 0, "log": 2, "logit": 1}  # of normal runs, gamma runs and proportions
_FEWEST_RESIDUALS = 20
_MOSTLY_NOISE = 0.3  # if noise is less of the leave-one-out variance, residuals are mostly error
_TRACE = 0.01  # of the range; less scatter may be rounding or fine structure, and not noise


def given_likelihood(unit: QuasiLikelihood, weighting: str) -> QuasiLikelihood:
    """Return the likelihood when `weighting`, or a 0/1 response, fixes the form of the noise."""
    if weighting == "equal":
        return unit.with_free_scale()
    if weighting == "sample_variance":
        return replace(unit, dispersion=sample_variances(unit.data))
    return replace(unit, power=1)


def plain_fit(unit: QuasiLikelihood, link: Link, rows: np.ndarray) -> LaplaceFit:
    """Fit a plain process to `rows`, with the variance function that is usual for the link."""
    power = 1 if unit.on_bound else _USUAL_POWERS[link.name]
    likelihood = replace(unit, power=power).with_free_scale().take(rows)
    return LaplaceFit.initial(ModelSpec(unit.data.region.as_spaced(), link), likelihood)


def fit_likelihood(unit: QuasiLikelihood, plain: list[LaplaceFit]) -> QuasiLikelihood:
    """Fit the noise model to the replications or, if they are too few, to a fit's residuals."""
    data = unit.data
    if not is_replicated(data):
        return _from_residuals(unit, max(plain, key=lambda fit: fit.log_weight)).with_free_scale()
    # Evaluate V at fitted means. One large run raises both a point's sample mean and its sample
    # variance, so the sample means would overstate the power of V.
    fit = plain[-1]
    if len(fit.f) < len(data.x):
        dispersion = np.full(len(data.x), fit.likelihood.dispersion[0])
        fit = fit.on(replace(fit.likelihood, data=data, dispersion=dispersion))
    mean = fit.spec.link.mean(fit.mode.fitted())
    return fit_noise(unit, data, mean)


def _from_residuals(unit: QuasiLikelihood, fit: LaplaceFit) -> QuasiLikelihood:
    """Fit the noise model with squared leave-one-out residuals in place of sample variances."""
    subset, link = fit.likelihood.data, fit.spec.link
    residuals, variances = fit.loo_residuals
    if len(residuals) < _FEWEST_RESIDUALS or not is_mostly_noise(fit) or not residuals.any():
        return replace(unit, power=fit.likelihood.power)
    of_noise = residuals**2 / variances * fit.mode.noise
    squares = of_noise * link.slope(fit.f) ** 2 * subset.n
    samples = replace(subset, variance=squares, df=np.ones(len(squares)))
    return fit_noise(unit, samples, link.mean(fit.f), trend_only=True)


def _noise_fraction(fit: LaplaceFit) -> float:
    """Return the mean fraction of a leave-one-out residual's variance that is noise."""
    return float(np.mean(fit.mode.noise_variances / fit.loo_residuals[1]))


def is_mostly_noise(fit: LaplaceFit) -> bool:
    return _noise_fraction(fit) > _MOSTLY_NOISE


def is_noisy(likelihood: QuasiLikelihood, fits: list[LaplaceFit], weights: np.ndarray) -> bool:
    """Return whether the runs are random, judging by replications or else by the fitted noise."""
    data = likelihood.data
    if likelihood.is_plainly_noisy:
        return True
    if data.df.any():
        return False
    noise_scale = weights @ [fit.noise_scale for fit in fits]
    scatter = np.sqrt(noise_scale * likelihood.variance(data.mean).mean())
    is_clear = weights @ [_noise_fraction(fit) for fit in fits] > _MOSTLY_NOISE
    is_clear |= not data.region.numeric.any()  # with only categories, smoothness cannot be judged
    return bool(is_clear and scatter > _TRACE * np.ptp(data.mean) > 0)
