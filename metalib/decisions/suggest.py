"""Where to run next."""

import numpy as np
import pandas as pd
import scipy

from metalib.core.data import Data, evenly
from metalib.core.family import fit_family
from metalib.core.metamodel import Metamodel
from metalib.core.surface import one_thread
from metalib.errors import _check_whole
from metalib.experiment import Experiment
from metalib.families.kriging.family import Kriging
from metalib.validation.adequacy import check_lack_of_fit, data_for


def suggest(model: Metamodel, experiment: Experiment, budget: int) -> pd.DataFrame:
    """The next `budget` runs that most reduce the mean's variance across the region.

    The result is a design for `simulate`: new points and further replications of old ones. Its
    `first_replication` keeps them from repeating earlier runs under the same seed. The model
    guides the choice if it passes the lack-of-fit test; otherwise kriging does.
    """
    budget, data = _check_whole("budget", budget, 1), data_for(model, experiment)
    trusted = check_lack_of_fit(model, data, "calibrated", 0.05).rejected is False
    old = evenly(len(data.x), 500)
    if not trusted and model.name != "kriging" and len(data.x) > 2:
        model = fit_family(data.take(old), Kriging(), "auto")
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
