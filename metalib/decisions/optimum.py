"""The best point of a metamodel."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from metalib._jupyter import PLAIN
from metalib.core.metamodel import Metamodel
from metalib.decisions.held import hold
from metalib.errors import MetalibError, _unknown
from metalib.experiment.columns import describe


@dataclass(frozen=True, repr=False)
class Optimum:
    """The best point and its predicted mean. Inputs `on_boundary` may do better outside."""

    point: dict[str, Any]
    value: float
    on_boundary: list[str]

    def __repr__(self) -> str:
        edge = f"; on the boundary of {self.on_boundary}" if self.on_boundary else ""
        return f"Optimum({self.value:.5g} at {describe(self.point)}{edge})"

    def _repr_html_(self) -> str:
        rows = [*self.point.items(), ("predicted mean", self.value)]
        rows += [("on the boundary", ", ".join(self.on_boundary))] * bool(self.on_boundary)
        shown = [(name, f"{v:.5g}" if isinstance(v, float) else v) for name, v in rows]
        return pd.DataFrame(shown).to_html(classes=PLAIN, header=False, index=False)


def optimize(
    model: Metamodel,
    *,
    maximize: bool = False,
    fixed: Mapping[str, Any] | None = None,
    integer: str | Sequence[str] | None = None,
    seed: int = 0,
) -> Optimum:
    """The lowest (or highest) predicted mean within the fitted region, by differential evolution.

    `fixed` holds inputs at given values. Inputs whose column held integers take whole numbers,
    unless `integer` names those that do; `integer=[]` frees them all.
    """
    region = model._region
    if integer is None:
        integer = list(itertools.compress(region.inputs, region.whole))
    integer = [integer] if isinstance(integer, str) else list(integer)
    for name in set(integer) - set(region.inputs):
        raise MetalibError(_unknown("input", name, region.inputs))
    point, free = hold(model, fixed)
    whole = np.isin(region.inputs, integer) | ~region.numeric
    low = np.where(whole, np.ceil(region.low), region.low)
    high = np.where(whole, np.floor(region.high), region.high)
    for i in np.flatnonzero(free & (low > high)):
        raise MetalibError(f"the fitted range of {region.inputs[i]!r} holds no whole number")

    # A log-spaced input is searched in logs, or a dip in its lowest decade would be missed.
    logs, shift = region.log_spaced & ~whole, np.nan_to_num(region.shift)

    def coded(x: np.ndarray) -> np.ndarray:
        return np.where(logs, np.log(np.where(logs, x + shift, 1)), x)

    def decoded(values: np.ndarray) -> np.ndarray:
        x = np.tile(coded(point), (values.size // free.sum(), 1))
        x[:, free] = values.T
        x = np.where(logs, np.exp(np.where(logs, x, 0)) - shift, x)
        return np.where(free, np.clip(x, low, high), point)

    def cost(values: np.ndarray) -> np.ndarray:
        return np.nan_to_num((-1 if maximize else 1) * model._mean(decoded(values)), nan=np.inf)

    best = scipy.optimize.differential_evolution(
        cost,
        list(zip(coded(low)[free], coded(high)[free], strict=True)),
        strategy="rand1bin",
        popsize=30,
        maxiter=400,
        tol=1e-12,
        polish=False,
        integrality=whole[free],
        vectorized=True,
        updating="deferred",
        rng=seed,
    )
    point, width = decoded(best.x)[0], coded(high) - coded(low)
    for end in (low, high):
        point = np.where(free & (np.abs(coded(point) - coded(end)) < 1e-6 * width), end, point)
    found = region.decode(point[None]).to_dict("records")[0]
    found |= {name: round(found[name]) for name in integer if name not in (fixed or {})}
    edge = free & region.numeric & ((point == low) | (point == high))
    value = float(model._mean(point[None])[0])
    return Optimum(found, value, [name for name, on in zip(region.inputs, edge, strict=True) if on])
