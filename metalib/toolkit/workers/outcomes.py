"""Comparing the outcomes of two runs."""

import math

from metalib.core import Failure, Outcome

_SAME = 1e-9  # relative difference; another processor or BLAS changes the last digits


def differences(first: Outcome, second: Outcome) -> set[str]:
    """The names of the responses in which two outcomes differ.

    The name "" means that they differ as a whole: as single numbers, in their keys, or by a
    failure.
    """
    if isinstance(first, dict) and isinstance(second, dict):
        if first.keys() != second.keys():
            return {""}
        return {name for name in first if differences(first[name], second[name])}
    if not (isinstance(first, int | float) and isinstance(second, int | float)):
        return {""}
    both_missing = math.isnan(first) and math.isnan(second)
    return set() if both_missing or math.isclose(first, second, rel_tol=_SAME) else {""}


def outcome_in_words(outcome: Outcome) -> str:
    """The outcome as text that completes the sentence "the model ..."."""
    return outcome.problem if isinstance(outcome, Failure) else f"returned {outcome!r:.200}"
