"""Detecting codes, such as -999, that a simulation returns in place of a result when it fails."""

import re

import numpy as np
import pandas as pd

from metalib.text import as_typed, in_words

_FEWEST_OTHERS = 3  # other distinct values needed to suspect a code; -1 and 1 may both be results
# The gap between a code and the other values must exceed this multiple of their range.
_GAP_OF_NINES, _GAP_BELOW, _GAP_ABOVE = 0.1, 1, 10
_NINES = re.compile(r"-?99(9+|9*\.9+)")
_SMALL_SCORE = 3  # values -1, 0, 1, ... up to this may be a real scale
_SAMPLE = 10_000  # values used to estimate the typical spacing


def failure_code_warnings(responses: pd.DataFrame, are_runs: bool = True) -> list[str]:
    """A warning for each repeated minimum or maximum that is far from all the other values."""
    names_by_code: dict[float, list[str]] = {}
    for name, column in responses.items():
        for code in dict.fromkeys([column.min(), column.max()]):
            if _stands_apart(column.to_numpy(), code):
                names_by_code.setdefault(code, []).append(str(name))
    warnings = []
    for code, names in names_by_code.items():
        count = (responses[names] == code).any(axis=1).sum()
        in_all = (responses == code).all(axis=1).sum() == count
        where = "every response" if in_all else in_words(list(map(repr, names)))
        in_steps = f". If it marks a row without a value, use missing={as_typed(code)}"
        warnings.append(
            f"{count:,} of the {len(responses):,} rows are exactly {as_typed(code)} in {where}, "
            "far from any other value. They are fitted as results. If that is a code for a failed "
            f"run, read the table with failed={as_typed(code)}{'' if are_runs else in_steps}"
        )
    return warnings


def _stands_apart(y: np.ndarray, code: float) -> bool:
    """Whether `code` looks like a failure code: repeated, and far from the other values of y.

    It must be a nonzero integer, or consist of nines such as 99.9.
    """
    is_nines = bool(_NINES.fullmatch(as_typed(code)))
    if code == 0 or not (is_nines or code % 1 == 0) or (y == code).sum() < 2:
        return False
    others = y[(y != code) & ~np.isnan(y)]
    if not len(others):
        return is_nines or code == -1
    spacings = np.diff(np.unique(others[:_SAMPLE]))
    if len(spacings) + 1 < _FEWEST_OTHERS:
        return False
    gap = np.abs(others - code).min()
    if code < 0 <= others.min():  # the only negative value
        return bool(gap > np.median(spacings) or others.max() > _SMALL_SCORE)
    least = _GAP_OF_NINES if is_nines else _GAP_BELOW if code < 0 else _GAP_ABOVE
    return bool(gap > least * np.ptp(others))
