"""Holding some inputs at given values while the others vary."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from metalib.core.metamodel import Metamodel
from metalib.errors import MetalibError, _unknown


def hold(model: Metamodel, fixed: Mapping[str, Any] | None) -> tuple[np.ndarray, np.ndarray]:
    """A coded point that has the fixed values, and which inputs are free."""
    region, fixed = model._region, fixed or {}
    for name in fixed.keys() - set(region.inputs):
        raise MetalibError(_unknown("input", name, region.inputs))
    point = region.encode(
        region.decode(region.low[None]).to_dict("records")[0] | dict(fixed), "raise"
    )
    free = ~np.isin(region.inputs, list(fixed)) & (region.high > region.low)
    if len(point) != 1 or not free.any():
        raise MetalibError(f"fixed must give single values, and leave an input free: {fixed}")
    return point[0], free
