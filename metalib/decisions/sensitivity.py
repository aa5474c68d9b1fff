"""Which inputs drive the response."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from metalib.core.metamodel import Metamodel
from metalib.decisions.held import hold
from metalib.errors import _warn
from metalib.validation.design import moving_together


def sensitivity(
    model: Metamodel, *, fixed: Mapping[str, Any] | None = None, seed: int = 0
) -> pd.DataFrame:
    """Sobol indices: each input's share of the mean's variance, alone and with its interactions.

    The inputs are taken as independent and uniform over the fitted region.
    """
    region, (point, free) = model._region, hold(model, fixed)

    if model._runs is not None and (tied := moving_together(region, model._runs.x)):
        _warn(tied)

    def mean(unit: np.ndarray) -> np.ndarray:
        full = np.zeros((unit.shape[1], len(point)))
        full[:, free] = unit[:-1].T
        return model._mean(np.where(free, region.from_unit(full), point))

    # One idle input is added, because SciPy cannot take a single one.
    units = [scipy.stats.uniform()] * (free.sum() + 1)
    with np.errstate(all="ignore"):
        found = scipy.stats.sobol_indices(func=mean, n=4096, dists=units, rng=seed)
    shares = {"first_order": found.first_order[:-1], "total": found.total_order[:-1]}
    return pd.DataFrame(shares, np.array(region.inputs, object)[free]).clip(0, 1)
