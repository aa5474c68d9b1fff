"""The two deterministic examples of Hamad (2006). They ignore `rng`, and also take arrays."""

from typing import Any

import numpy as np


def steep_exponential(rng: np.random.Generator | None, x: Any) -> Any:
    """Nearly constant on most of [-1, 1], and six times as high at its upper end."""
    return 1e-5 * np.expm1(20 * x) + 1000


def circuit(rng: np.random.Generator | None, r1: Any, r2: Any, r3: Any) -> Any:
    """The share of a signal that passes a circuit of three resistors, each in [1, 100]."""
    return r1 * (r2 + r3) / ((r1 + 10) * (r2 + r3) + r2 * r3)
