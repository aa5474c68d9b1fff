"""How sure a model is of the true mean: by its posterior or, for a named family, its covariance."""

import numpy as np
from scipy import special

from metalib.core.metamodel import Metamodel
from metalib.core.surface import chunked, one_thread
from metalib.families.kriging.posterior import Posterior, root_of

DRAWS = 1000
_TINY = 1e-150  # a deviation of zero would divide by zero


def chance_below(model: Metamodel, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The chance that the true mean is at most each value, as (points, values)."""
    model._need_noise()
    belief, support = model._belief, model._support
    with one_thread(), np.errstate(all="ignore"):
        if isinstance(belief, Posterior):
            chances = chunked(lambda part: belief.chance_below(part, values), x)
        else:
            std = np.sqrt(model._mean_variance(x))[:, None] + _TINY
            chances = special.stdtr(model._df, (values - model._mean(x)[:, None]) / std)
    return np.where(values >= support.high, 1.0, np.where(values < support.low, 0.0, chances))


def true_means(model: Metamodel, x: np.ndarray, seed: int) -> np.ndarray:
    """Equally plausible true means at these points, as (draws, points)."""
    model._need_noise()
    belief, surface, rng = model._belief, model._surface, np.random.default_rng(seed)
    with one_thread(), np.errstate(all="ignore"):
        if isinstance(belief, Posterior):
            drawn, chances = belief.draws(x, 2 * DRAWS)
            marks = (np.arange(DRAWS) + rng.random()) / DRAWS  # systematic resampling
            return drawn[np.searchsorted(chances.cumsum() / chances.sum(), marks)]
        between = surface.between(x) + model._misfit * np.eye(len(x))
        errors = rng.normal(size=(DRAWS, len(x))) @ root_of(np.nan_to_num(between)).T
    widths = np.sqrt(model._df / rng.chisquare(model._df, (DRAWS, 1)))  # which makes them Student's
    return model._support.clip(model._mean(x) + widths * errors)
