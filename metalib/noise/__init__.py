"""The noise model: the variance of a run, and the quasi-likelihood of the points' means."""

from metalib.noise.common_numbers import (
    INDEPENDENT,
    noise_covariance,
    nugget,
    replication_errors,
    shared_errors,
)
from metalib.noise.likelihood import QuasiLikelihood
from metalib.noise.model import (
    fit_noise,
    is_replicated,
    is_skewed,
    run_variances,
    sample_variances,
    variance_model,
)
from metalib.noise.moderation import VarianceModel, trend_bases

__all__ = [
    "INDEPENDENT",
    "QuasiLikelihood",
    "VarianceModel",
    "fit_noise",
    "is_replicated",
    "is_skewed",
    "noise_covariance",
    "nugget",
    "replication_errors",
    "run_variances",
    "sample_variances",
    "shared_errors",
    "trend_bases",
    "variance_model",
]
