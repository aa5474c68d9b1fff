"""Putting a metamodel to work: its best point, what drives it, and where to run next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from metalib._jupyter import PLAIN
from metalib.errors import MetalibError, _check_whole, _unknown
from metalib.experiment import Experiment, _describe
from metalib.families._data import Data, evenly
from metalib.families._surface import one_thread
from metalib.families.base import Metamodel, _chunked, _fit
from metalib.families.kriging import Kriging
from metalib.validation.adequacy import _data_for, _lack_of_fit

__all__ = ["Optimum", "optimize", "sensitivity", "suggest"]


@dataclass(frozen=True, repr=False)
class Optimum:
    """The best point and its predicted mean. Inputs `on_boundary` may do better outside."""

    point: dict[str, Any]
    value: float
    on_boundary: list[str]

    def __repr__(self) -> str:
        edge = f"; on the boundary of {self.on_boundary}" if self.on_boundary else ""
        return f"Optimum({self.value:.5g} at {_describe(self.point)}{edge})"

    def _repr_html_(self) -> str:
        rows = [*self.point.items(), ("predicted mean", self.value)]
        rows += [("on the boundary", ", ".join(self.on_boundary))] * bool(self.on_boundary)
        shown = [(name, f"{v:.5g}" if isinstance(v, float) else v) for name, v in rows]
        return pd.DataFrame(shown).to_html(classes=PLAIN, header=False, index=False)


def _held(model: Metamodel, fixed: Mapping[str, Any] | None) -> tuple[np.ndarray, np.ndarray]:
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


def optimize(
    model: Metamodel,
    *,
    maximize: bool = False,
    fixed: Mapping[str, Any] | None = None,
    integer: str | Sequence[str] = (),
    seed: int = 0,
) -> Optimum:
    """The lowest (or highest) predicted mean within the fitted region, by differential evolution.

    `fixed` holds inputs at given values, and `integer` names those that take whole numbers.
    """
    region, integer = model._region, [integer] if isinstance(integer, str) else list(integer)
    for name in set(integer) - set(region.inputs):
        raise MetalibError(_unknown("input", name, region.inputs))
    point, free = _held(model, fixed)
    whole = np.isin(region.inputs, integer) | ~region.numeric
    low = np.where(whole, np.ceil(region.low), region.low)
    high = np.where(whole, np.floor(region.high), region.high)
    for i in np.flatnonzero(free & (low > high)):
        raise MetalibError(f"the fitted range of {region.inputs[i]!r} holds no whole number")

    def cost(values: np.ndarray) -> np.ndarray:
        x = np.tile(point, (values.size // free.sum(), 1))
        x[:, free] = values.T
        return (-1 if maximize else 1) * np.nan_to_num(model._surface.mean(x), nan=np.inf)

    best = scipy.optimize.differential_evolution(
        cost,
        list(zip(low[free], high[free], strict=True)),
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
    point[free] = best.x
    for end in (low, high):
        point = np.where(free & (np.abs(point - end) < 1e-6 * region.radius), end, point)
    found = region.decode(point[None]).to_dict("records")[0]
    found |= {name: round(found[name]) for name in integer if name not in (fixed or {})}
    edge = free & region.numeric & ((point == low) | (point == high))
    value = float(model._surface.mean(point[None])[0])
    return Optimum(found, value, [name for name, on in zip(region.inputs, edge, strict=True) if on])


def sensitivity(
    model: Metamodel, *, fixed: Mapping[str, Any] | None = None, seed: int = 0
) -> pd.DataFrame:
    """Sobol indices: each input's share of the mean's variance, alone and with its interactions.

    The inputs are taken as independent and uniform over the fitted region.
    """
    region, (point, free) = model._region, _held(model, fixed)

    def mean(unit: np.ndarray) -> np.ndarray:
        full = np.zeros((unit.shape[1], len(point)))
        full[:, free] = unit[:-1].T
        return _chunked(model._surface.mean, np.where(free, region.from_unit(full), point))

    # One idle input is added, because SciPy cannot take a single one.
    units = [scipy.stats.uniform()] * (free.sum() + 1)
    with np.errstate(all="ignore"):
        found = scipy.stats.sobol_indices(func=mean, n=4096, dists=units, rng=seed)
    shares = {"first_order": found.first_order[:-1], "total": found.total_order[:-1]}
    return pd.DataFrame(shares, np.array(region.inputs, object)[free]).clip(0, 1)


def suggest(model: Metamodel, experiment: Experiment, budget: int) -> pd.DataFrame:
    """The next `budget` runs that most reduce the mean's variance across the region.

    The result is a design for `simulate`: new points and further replications of old ones. Its
    `first_replication` keeps them from repeating earlier runs under the same seed. The model
    guides the choice if it passes the lack-of-fit test; otherwise kriging does.
    """
    budget, data = _check_whole("budget", budget, 1), _data_for(model, experiment)
    trusted = _lack_of_fit(model, data, "calibrated", 0.05).rejected is False
    old = evenly(len(data.x), 500)
    if not trusted and model.name != "kriging" and len(data.x) > 2:
        model = _fit(data.take(old), Kriging(), "auto")
    spread = data.region.from_unit(scipy.stats.qmc.Halton(data.x.shape[1], rng=0).random(400))
    x = np.vstack([data.x[old], _new_points(data, spread)])
    covariance = np.zeros((1, 1))
    if hasattr(model._surface, "between") and model._df > 0 and len(data.x) > 2:
        with one_thread():
            covariance = model._surface.between(np.vstack([x, spread]))
    if (unit := covariance.diagonal().max()) > 0:
        covariance, noise = covariance / unit, model._std(x) ** 2 / unit
    else:  # nothing is known yet, so the runs are spread out
        both = data.region.features(np.vstack([x, spread]))
        covariance = np.exp(-scipy.spatial.distance.cdist(both, both))
        noise = np.ones(len(x))
    deterministic = bool(data.df.any() and not data.variance.any())
    batch = 1 if deterministic else max(3, budget // 40)
    counts = np.zeros(len(x), int)
    for size in np.diff(np.linspace(0, budget, max(1, budget // batch) + 1).round()).astype(int):
        total = np.maximum(covariance.diagonal()[: len(x)], 0) + noise / size + 1e-4
        gain = (covariance[len(x) :, : len(x)] ** 2).sum(axis=0) / total
        if deterministic:
            gain[: len(old)] = gain[counts > 0] = -1
        else:  # a point already in use is preferred to a new one that is hardly better
            gain[(counts > 0) | (np.arange(len(x)) < len(old))] *= 1.05
        best = int(gain.argmax())
        counts[best] += size
        covariance = covariance - np.outer(covariance[best], covariance[best] / total[best])
    done = np.r_[_next_replications(experiment)[old], np.zeros(len(x) - len(old))].astype(int)
    design = data.region.decode(x).astype(experiment.points.dtypes.to_dict())
    design = design.assign(replications=counts, first_replication=done)[counts > 0]
    return design.sort_values(model.inputs, ignore_index=True)


def _next_replications(experiment: Experiment) -> np.ndarray:
    numbers = experiment.runs.get("replication")
    if numbers is None or numbers.dtype.kind != "i":
        return experiment._n
    return np.maximum(experiment._n, numbers.groupby(experiment._point).max() + 1).to_numpy()


def _new_points(data: Data, spread: np.ndarray) -> np.ndarray:
    """Candidates with round values, whole where the experiment's column is of integers."""
    region = data.region
    step = 10 ** np.floor(np.log10(region.radius / 20))
    whole = np.array([data.experiment.points[name].dtype.kind != "f" for name in region.inputs])
    step = np.where(region.numeric, np.where(whole, np.maximum(step, 1), step), 1)
    rounded = np.vectorize(lambda v: float(f"{v:.15g}"))(np.round(spread / step) * step)
    known = set(map(tuple, data.x))
    x = np.unique(np.clip(rounded, region.low, region.high), axis=0)
    return x[[tuple(row) not in known for row in x]]
