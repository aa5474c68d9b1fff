"""The two deterministic examples of Hamad (2006). They ignore `rng`, and also take arrays."""

from typing import Any

import numpy as np

# The paper's values.
_SIZE, _STEEPNESS, _BASE = 1e-5, 20, 1000
_SOURCE = 10  # the fixed resistance


def steep_exponential(rng: np.random.Generator | None, x: Any) -> Any:
    """Hamad's first example: nearly constant on most of [-1, 1], and six times as high at its end.

    Args:
        rng: Ignored, since it has no noise.
        x: A number or an array.

    Returns:
        The response, of the same shape.

    Example:
        >>> import metalib as ml
        >>> float(ml.systems.steep_exponential(None, 1).round())
        5852.0
    """
    return _SIZE * np.expm1(_STEEPNESS * x) + _BASE


def circuit(rng: np.random.Generator | None, r1: Any, r2: Any, r3: Any) -> Any:
    """Hamad's second example: a circuit of three resistors.

    Args:
        rng: Ignored, since it has no noise.
        r1: A resistance from 1 to 100, or an array of them.
        r2: The second resistance, in the same form.
        r3: The third resistance, in the same form.

    Returns:
        The fraction of a signal that passes.

    Example:
        >>> import metalib as ml
        >>> ml.systems.circuit(None, 10, 10, 10)
        0.4
    """
    return r1 * (r2 + r3) / ((r1 + _SOURCE) * (r2 + r3) + r2 * r3)
