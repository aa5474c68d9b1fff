"""How sure a model is of the true mean: by its posterior or, for a named family, its covariance."""

import numpy as np
from scipy import special

from metalib.core.metamodel import Metamodel, need_noise
from metalib.core.surface import TINY, chunked, one_thread
from metalib.families.kriging.posterior import Posterior, root_of

DRAWS = 1000


def chance_below(model: Metamodel, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The chance that the true mean is at most each value, as (points, values)."""
    need_noise(model)
    belief, support = model.coded.belief, model.coded.support
    with one_thread(), np.errstate(all="ignore"):
        if isinstance(belief, Posterior):
            chances = chunked(lambda part: belief.chance_below(part, values), x)
        else:
            std = np.sqrt(model.coded.mean_variance(x))[:, None] + TINY
            chances = special.stdtr(model.coded.df, (values - model.coded.mean(x)[:, None]) / std)
    return np.where(values >= support.high, 1.0, np.where(values < support.low, 0.0, chances))


def true_means(model: Metamodel, x: np.ndarray, seed: int) -> np.ndarray:
    """Equally plausible true means at these points, as (draws, points)."""
    need_noise(model)
    belief, surface, rng = model.coded.belief, model.coded.surface, np.random.default_rng(seed)
    with one_thread(), np.errstate(all="ignore"):
        if isinstance(belief, Posterior):
            drawn, chances = belief.draws(x, 2 * DRAWS)
            marks = (np.arange(DRAWS) + rng.random()) / DRAWS  # systematic resampling
            return drawn[np.searchsorted(chances.cumsum() / chances.sum(), marks)]
        between = surface.between(x) + model.coded.misfit * np.eye(len(x))
        errors = rng.normal(size=(DRAWS, len(x))) @ root_of(np.nan_to_num(between)).T
    widths = np.sqrt(
        model.coded.df / rng.chisquare(model.coded.df, (DRAWS, 1))
    )  # which makes them Student's
    return model.coded.support.clip(model.coded.mean(x) + widths * errors)
