"""Numbers for reading, with the digits that tell them apart: "20010 to 20020", not "2e+04"."""

import math
from collections.abc import Callable

import pandas as pd

_GAP_DIGITS = 2  # to which a difference that matters can be read
_MOST_DIGITS = 10  # beyond these, a computed value's digits are rounding error
_FLOAT_DIGITS = 15  # that a float always holds
_COLUMN_DIGITS = 5  # in a table, at least
_TYPED_DIGITS, _TYPED_GAP = 6, 0.1  # of a computed setting: six digits, and two decimals at least


def shown(value: float, gap: float = math.inf, least: int = 4) -> str:
    """The value to `least` digits, or to more if a difference of `gap` would not show."""
    digits = least
    if 0 < abs(gap) < abs(value) < math.inf:
        needed = _exponent(value) - _exponent(gap) + _GAP_DIGITS
        digits = max(least, min(needed, _MOST_DIGITS))
    return f"{_rounded(value, digits):.{_FLOAT_DIGITS}g}"


def span(low: float, high: float, least: int = 4, joint: str = "to") -> str:
    """Such as "9 to 16"."""
    return f"{shown(low, high - low, least)} {joint} {shown(high, high - low, least)}"


def as_typed(value: float) -> str:
    """A setting or a limit: whole if someone could have typed it, and otherwise rounded."""
    if _rounded(value, _MOST_DIGITS) == value:
        return shown(value, least=_MOST_DIGITS)
    return shown(value, _TYPED_GAP, _TYPED_DIGITS)


def for_column(values: pd.Series) -> Callable[[float], str]:
    """A format for a table's column, that shows the usual step between its values."""
    step = (values.max() - values.min()) / len(values)
    return lambda value: shown(value, step, _COLUMN_DIGITS)


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
