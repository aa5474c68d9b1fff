"""Finding linear equalities that all points satisfy, such as proportions that sum to 1."""

from collections.abc import Sequence

import numpy as np

from metalib.constraints.polytope import ROUNDED
from metalib.text import to_digits

_SPARE_POINTS = 3  # points needed beyond the number of inputs, to rule out a coincidence
_EXACT = 1e-9  # of a range
# Tolerance relative to the interquartile range, which an outlier cannot inflate.
_OF_QUARTILES = 0.05
_MOST_DIGITS = 15


def find_ties(x: np.ndarray, inputs: Sequence[str], is_integer: np.ndarray) -> list[str]:
    """The equalities, as text. Each input is regressed on those found independent so far."""
    if len(x) < len(inputs) + _SPARE_POINTS:
        return []
    widths = np.ptp(x, axis=0)
    scaled = (x - x.mean(axis=0)) / np.where(widths, widths, 1)
    independent: list[int] = []
    ties = []
    for i in sorted(np.flatnonzero(widths).tolist(), key=lambda i: not is_integer[i]):
        slopes = np.linalg.lstsq(scaled[:, independent], scaled[:, i])[0]
        residual = np.abs(scaled[:, i] - scaled[:, independent] @ slopes).max()
        allowed = _EXACT if is_integer[i] else _rounding(scaled[:, i])
        if residual > allowed:
            independent.append(i)
            continue
        slack = min(2 * residual + _EXACT, allowed)
        coefficients = np.eye(1, len(inputs), i)[0]
        is_involved = np.abs(slopes) > slack
        coefficients[independent] = -slopes * is_involved * widths[i] / widths[independent]
        ties.append(_text(*_shortest(coefficients, x, slack * widths[i]), inputs))
    return ties


def _rounding(scaled: np.ndarray) -> float:
    quartiles = np.ptp(np.quantile(scaled, [0.25, 0.75]))
    return float(np.clip(_OF_QUARTILES * quartiles, _EXACT, ROUNDED))


def _shortest(coefficients: np.ndarray, x: np.ndarray, slack: float) -> tuple[np.ndarray, float]:
    """The coefficients and the bound, with the fewest digits that the points agree with."""
    coefficients = coefficients * np.sign(coefficients[coefficients != 0][0])
    for digits in range(1, _MOST_DIGITS + 1):
        rounded = np.array([to_digits(each, digits) for each in coefficients])
        sums = x @ rounded
        bound = to_digits(sums.mean(), digits) if abs(sums.mean()) > slack else 0.0
        if np.abs(sums - bound).max() <= slack:
            break
    return rounded, bound


def _text(coefficients: np.ndarray, bound: float, inputs: Sequence[str]) -> str:
    terms = []
    for coefficient, name in zip(coefficients, inputs, strict=True):
        if coefficient:
            sign = "+" if coefficient > 0 else "-"
            factor = "" if abs(coefficient) == 1 else f"{abs(coefficient):.{_MOST_DIGITS}g}*"
            terms.append(f"{sign} {factor}{name if name.isidentifier() else f'`{name}`'}")
    return f"{' '.join(terms).removeprefix('+ ')} == {bound:.{_MOST_DIGITS}g}"
