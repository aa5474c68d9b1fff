"""Statistical checks of metamodels, and of the runs that they are fitted to."""

from metalib.validation.adequacy import bonferroni_intervals, lack_of_fit
from metalib.validation.equivalence import differences_on_sums
from metalib.validation.result import TestResult
from metalib.validation.samples import (
    brown_forsythe,
    correlogram,
    estimates,
    hartley,
    hartley_critical,
    heterogeneity,
    independence,
    interval_rejections,
    interval_test,
    kolmogorov_smirnov,
    lowest_degrees,
)
from metalib.validation.scores import (
    Accuracy,
    DoubleCrossValidation,
    accuracy,
    coverage,
    cross_validate,
    dmcmr,
    double_cross_validation,
    error_sums,
)

__all__ = [
    "Accuracy",
    "DoubleCrossValidation",
    "TestResult",
    "accuracy",
    "bonferroni_intervals",
    "brown_forsythe",
    "correlogram",
    "coverage",
    "cross_validate",
    "differences_on_sums",
    "dmcmr",
    "double_cross_validation",
    "error_sums",
    "estimates",
    "hartley",
    "hartley_critical",
    "heterogeneity",
    "independence",
    "interval_rejections",
    "interval_test",
    "kolmogorov_smirnov",
    "lack_of_fit",
    "lowest_degrees",
]
