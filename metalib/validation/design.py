"""Checks of a design: collinear inputs, and curvature at the centre of a factorial."""

import itertools

import numpy as np
import scipy

from metalib.core import Data, Region, evenly, fit_family
from metalib.errors import FitError
from metalib.families import Factorial, centre_points
from metalib.text import in_words
from metalib.validation.result import TestResult, f_test

_COLLINEAR = 0.95  # R² of an input on the others: a variance inflation factor of 20
_LEAST_PART = 0.01  # an input with a smaller squared standardised coefficient is not named
_MOST_POINTS = 2000
_ALPHA = 0.05  # of the test for curvature
_ROUNDING = 1e-9  # relative to the largest mean


def collinearity(region: Region, x: np.ndarray) -> str:
    """Return a sentence that names the collinear inputs, or "" if there are none.

    Each input is regressed on the others, both by value and by rank.
    """
    if len(region.inputs) == 1:
        return ""
    features = region.features(x[evenly(len(x), _MOST_POINTS)])
    owner = region.feature_inputs
    first_level = ~region.numeric[owner] & np.r_[True, np.diff(owner) > 0]
    used = (np.ptp(features, axis=0) > 0) & ~first_level
    used &= ~np.isin(owner, region.polytope.dependent)  # the region's constraints cover these
    features, owner = features[:, used], owner[used]
    collinear: set[int] = set()
    for columns in (features, scipy.stats.rankdata(features, axis=0)):
        scores = scipy.stats.zscore(columns, axis=0)
        for j, column in enumerate(scores.T):
            others = owner != owner[j]
            weights = np.linalg.lstsq(scores[:, others], column)[0]
            if np.var(scores[:, others] @ weights) > _COLLINEAR:
                collinear |= {owner[j], *owner[others][weights**2 > _LEAST_PART]}
    if not collinear:
        return ""
    names = in_words([region.inputs[i] for i in sorted(collinear)])
    return (
        f"The inputs {names} move together in these "
        "runs, so their effects cannot be told apart (they are collinear). "
        "Add runs in which they vary separately."
    )


def found_ties(region: Region, declared: list[str]) -> str:
    """Return a sentence on the undeclared linear equations that all runs satisfy, or ""."""
    ties = [each for each in region.polytope.constraints if each.text not in declared]
    if not ties:
        return ""
    is_tied = np.any([each.coefficients for each in ties], axis=0)
    names = in_words(list(itertools.compress(region.inputs, is_tied)))
    return (
        f"The inputs {names} move together in these runs, which all have "
        f"{in_words([each.text for each in ties])}. The model is valid only where that is so, "
        "and every answer satisfies it."
    )


def curvature(data: Data) -> TestResult | None:
    """Test a two-level factorial for curvature, by the F test of its centre point.

    Return None for any other design, or if the noise cannot be estimated.
    """
    if centre_points(data.region, data.x) is None:
        return None
    for interactions in (True, False):
        try:
            model = fit_family(data, Factorial(interactions, curvature=True), "equal")
        except FitError:
            continue
        estimate, error = model.parameters.iloc[-1]
        if model.coded.knows_noise:
            rounding = _ROUNDING * np.abs(data.mean).max() or 1.0  # the error of deterministic runs
            statistic = (estimate / max(error, rounding)) ** 2
            return f_test("Curvature", statistic, (1, model.coded.df), _ALPHA, estimate=estimate)
    return None
