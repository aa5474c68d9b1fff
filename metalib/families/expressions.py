"""Evaluating the formulas that the package writes itself."""

from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np

LARGEST_EXPONENT = 700  # exp overflows a float just past it
_REMEMBERED = 256  # size of the cache of compiled formulas; the catalogue needs about 60


def _exp(z: Any) -> Any:
    capped = np.where(np.real(z) > LARGEST_EXPONENT, LARGEST_EXPONENT, z)
    return np.exp(capped)


def _sum(*terms: Any) -> Any:
    return sum(terms)


FUNCTIONS = {"exp": _exp, "log": np.log, "atan": np.arctan, "sum": _sum, "min": min, "max": max}


@lru_cache(_REMEMBERED)
def _compiled(source: str) -> CodeType:
    return compile(source, "<formula>", "eval")


def evaluate(source: str, values: dict[str, Any]) -> Any:
    """Evaluate a formula of numbers, operators, `FUNCTIONS` and the names in `values`.

    It uses `eval`, so `source` must never contain text from a user.
    """
    return eval(_compiled(source), {"__builtins__": {}, **FUNCTIONS}, values)
