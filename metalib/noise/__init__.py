"""The noise model: the variance of a run, and the quasi-likelihood of the points' means."""

from metalib.noise.model import (
    QuasiLikelihood,
    fit_noise,
    is_replicated,
    is_skewed,
    run_variances,
    sample_variances,
    variance_model,
)
from metalib.noise.moderation import VarianceModel, t_over_normal, trend_bases

__all__ = [
    "QuasiLikelihood",
    "VarianceModel",
    "fit_noise",
    "is_replicated",
    "is_skewed",
    "run_variances",
    "sample_variances",
    "t_over_normal",
    "trend_bases",
    "variance_model",
]
