"""Metamodels of a whole output distribution (Santos and Santos, 2007), and a check of its shape.

Metamodels of a whole output distribution (Santos and Santos, 2007).
"""

from dataclasses import dataclass, replace

import numpy as np

from metalib.core import Data, Family, FittedModel, Metamodel, fit_family, moments, with_parts
from metalib.errors import FitError, MetalibError, check_choice

_SCORE = 4  # standard errors; the gamma's transformation is only approximate
# The least mean departures that count. Smaller ones hardly move a quantile.
_SKEWNESS, _KURTOSIS = 0.3, 0.6
# The cube root is the Wilson-Hilferty transformation.
_TO_NORMAL = {"normal": np.positive, "lognormal": np.log, "gamma": np.cbrt}


@dataclass(frozen=True)
class Distribution(Family):
    """A model of a run's distribution: one family for its mean, one for its standard deviation.

    With `weighting="equal"` both fits are unweighted, as in Santos and Santos (2007).

    Args:
        mean: The family for the mean.
        std: The family for the standard deviation.
        shape: The distribution that `sample` and prediction intervals use: "normal", "lognormal" or
            "gamma". The last two give only positive values.

    Raises:
        MetalibError: `mean` or `std` is not a family, or the shape is unknown.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> family = ml.Distribution(ml.Curve("pole"), ml.Polynomial(2), "gamma")
        >>> ml.fit(runs, family).std([10]).round(1)
        array([1.5])
    """

    mean: Family
    std: Family
    shape: str = "normal"

    def __post_init__(self) -> None:
        check_choice("shape", self.shape, ("normal", "lognormal", "gamma"))
        if not (isinstance(self.mean, Family) and isinstance(self.std, Family)):
            raise MetalibError("mean and std must each be a family, such as Polynomial(3)")

    @property
    def name(self) -> str:
        return f"{self.shape} (mean: {self.mean.name}; std: {self.std.name})"

    def _fit(self, data: Data, weighting: str) -> Metamodel:
        spread = data.take(np.flatnonzero(data.df > 0))
        if len(spread.x) < 2:
            raise FitError(
                "a model of the standard deviation needs replications at two or more points"
            )
        # For normal runs Var(s) ≈ σ² / (2 df), which is the variance of a mean of 2 df runs.
        spread = replace(spread, mean=np.sqrt(spread.variance), n=2 * spread.df)
        mean = fit_family(data, self.mean, weighting)
        std = fit_family(spread, self.std, weighting)
        both = with_parts(mean, noise_sd=std.coded.surface, shape=self.shape)
        return replace(both, name=self.name, converged=mean.converged and std.converged)


def contradiction(data: Data, model: FittedModel) -> str:
    """Return a warning if the runs do not follow the model's distribution, or "".

    The runs are transformed so that they would be normal under that distribution. Their skewness
    and kurtosis are then tested.
    """
    groups, support, shape = data.groups, model.support, model.shape
    if groups.are_means or data.statistic or (shape == "normal" and support.ends == 2):
        return ""
    y = groups.y
    if shape == "normal" and support.ends:
        shape, y = "gamma", support.distance_to_bound(y)
    if shape != "normal" and (count := int((y <= 0).sum())):
        how = f"{count:,} of them lie on its bound or beyond"
    else:
        how = _departure(_TO_NORMAL[shape](y), groups.point)
    return how and (
        f"draws and run intervals are {shape}, but the runs of {data.experiment.response} are not: "
        f"{how}. Call fit without a family to get draws with the runs' own shape"
    )


def _departure(y: np.ndarray, point: np.ndarray) -> str:
    """Describe how the runs depart from normality, or return "" if they do not.

    The points' sample skewnesses and kurtoses are compared with their exact means and variances for
    normal samples (Fisher, 1930).
    """
    n, mean, df, variance = moments(point, y)
    used = (n > 2) & (variance > 0)
    if not used.any():
        return ""
    scores = (y - mean[point]) / np.where(used, np.sqrt(variance * df / n), 1)[point]
    skewnesses, kurtoses = ((np.bincount(point, scores**order) / n)[used] for order in (3, 4))
    n = n[used]
    if sign := _sign_beyond(skewnesses, 6 * (n - 2) / ((n + 1) * (n + 3)), _SKEWNESS):
        return f"they are skewed further to the {'right' if sign > 0 else 'left'}"
    variances = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    if (n > 3).any() and (
        sign := _sign_beyond(kurtoses - 3 * (n - 1) / (n + 1), variances, _KURTOSIS)
    ):
        return "their tails are heavier" if sign > 0 else "they are flatter, or have two peaks"
    return ""


def _sign_beyond(excesses: np.ndarray, variances: np.ndarray, least: float) -> int:
    """Return the sign of the mean excess if it is significant and above `least`, or else 0."""
    total = excesses.sum()
    is_clear = abs(total) > max(_SCORE * np.sqrt(variances.sum()), least * len(excesses))
    return int(np.sign(total)) * bool(is_clear)
