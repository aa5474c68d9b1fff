"""Numbers and names as text. A number gets enough digits to tell it from its neighbours."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

_GAP_DIGITS = 2  # significant digits shown of a difference that matters
_MOST_DIGITS = 10  # beyond these, a computed value's digits are rounding error
_FLOAT_DIGITS = 15  # significant digits that a float always holds
_LAST_DIGIT = 1e-15  # the relative error of a value such as 3 * 0.1
_COLUMN_DIGITS = 5  # the fewest significant digits in a table
# A computed value gets six digits, or two decimals if that is more.
_TYPED_DIGITS, _TYPED_GAP = 6, 0.1


def shown(value: float, gap: float = math.inf, least: int = 4) -> str:
    """Format to `least` significant digits, or more if needed to show a difference of `gap`."""
    digits = least
    if 0 < abs(gap) < abs(value) < math.inf:
        needed = _exponent(value) - _exponent(gap) + _GAP_DIGITS
        digits = max(least, min(needed, _MOST_DIGITS))
    return f"{to_digits(value, digits):.{_FLOAT_DIGITS}g}"


def span(low: float, high: float, least: int = 4, joint: str = "to") -> str:
    """Format a range, such as "9 to 16", with enough digits to tell its ends apart."""
    return f"{shown(low, high - low, least)} {joint} {shown(high, high - low, least)}"


def as_typed(value: float) -> str:
    """Format a value in full if it has at most ten significant digits, and otherwise rounded."""
    if to_digits(value, _MOST_DIGITS) == value:
        return shown(value, least=_MOST_DIGITS)
    return shown(value, _TYPED_GAP, _TYPED_DIGITS)


def for_column(values: pd.Series) -> Callable[[float], str]:
    """A formatter with enough digits to show the average gap between a column's sorted values."""
    step = (values.max() - values.min()) / len(values)
    return lambda value: shown(value, step, _COLUMN_DIGITS)


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def to_digits(value: float, digits: int) -> float:
    """Round to a number of significant digits."""
    return float(f"{value:.{digits}g}")


def in_words(names: list[str], joint: str = "and") -> str:
    """Join names as in "a, b and c"."""
    *first, last = names
    return f"{', '.join(first)} {joint} {last}" if first else last


class Labels(dict[str, str]):
    """What to write in place of some names and phrases. Any other stands for itself."""

    def __missing__(self, name: str) -> str:
        return name


NO_LABELS = Labels()


def as_text(value: object) -> str:
    return as_typed(value) if isinstance(value, float) else str(value)


def describe(point: Mapping[str, object], labels: Labels = NO_LABELS) -> str:
    """A point as text, such as "beds = 4, rule = fifo"."""
    return ", ".join(f"{labels[name]} = {as_text(value)}" for name, value in point.items())


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


@np.vectorize
def is_round(value: float) -> bool:
    """Whether a person could enter the value: it is whole, or has at most ten digits."""
    return value % 1 == 0 or math.isclose(
        to_digits(value, _MOST_DIGITS), value, rel_tol=_LAST_DIGIT
    )
