"""The two deterministic examples of Hamad (2006). They ignore `rng`, and also take arrays."""

from typing import Any

import numpy as np

# The paper's values.
_SIZE, _STEEPNESS, _BASE = 1e-5, 20, 1000
_SOURCE = 10  # the fixed resistance


def steep_exponential(rng: np.random.Generator | None, x: Any) -> Any:
    """Nearly constant on most of [-1, 1], and six times as high at its upper end."""
    return _SIZE * np.expm1(_STEEPNESS * x) + _BASE


def circuit(rng: np.random.Generator | None, r1: Any, r2: Any, r3: Any) -> Any:
    """The share of a signal that passes a circuit of three resistors, each in [1, 100]."""
    return r1 * (r2 + r3) / ((r1 + _SOURCE) * (r2 + r3) + r2 * r3)
