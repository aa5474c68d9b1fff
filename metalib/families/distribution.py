"""Metamodels of a whole output distribution (Santos and Santos, 2007), and a check of its shape."""

from dataclasses import dataclass, replace

import numpy as np

from metalib.core import Data, Family, FittedModel, Metamodel, fit_family, moments, with_parts
from metalib.errors import FitError, MetalibError, check_choice
from metalib.noise import is_skewed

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
        check_choice("shape", self.shape, tuple(_TO_NORMAL))
        if not (isinstance(self.mean, Family) and isinstance(self.std, Family)):
            raise MetalibError("mean and std must each be a family, such as Polynomial(3)")

    @property
    def name(self) -> str:
        return f"{self.shape} (mean: {self.mean.name}; std: {self.std.name})"

    def _fit(self, data: Data, weighting: str) -> Metamodel:
        spread = data.take(data.df > 0)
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
        how = _departure(data, _TO_NORMAL[shape](y))
    return how and (
        f"draws and run intervals are {shape}, but the runs of {data.experiment.response} are not: "
        f"{how}. Call fit without a family to get draws with the runs' own shape"
    )


def _departure(data: Data, y: np.ndarray) -> str:
    """Describe how the transformed runs `y` depart from normality, or return "" if they do not.

    The points' sample skewnesses and kurtoses are compared with their exact means and variances for
    normal samples (Fisher, 1930).
    """
    columns = moments(data.groups.point, y)._asdict()
    data = replace(data, groups=replace(data.groups, y=y, **columns), **columns)
    used = (data.n > 2) & (data.variance > 0)
    n = data.n[used]
    if is_skewed(data, _SCORE) and abs(skewness := data.moment(3)[used].mean()) > _SKEWNESS:
        return f"they are skewed further to the {'right' if skewness > 0 else 'left'}"
    excess = np.sum(data.moment(4)[used] - 3 * (n - 1) / (n + 1))
    variance = np.sum(24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5)))
    if variance and abs(excess) > max(_SCORE * np.sqrt(variance), _KURTOSIS * len(n)):
        return "their tails are heavier" if excess > 0 else "they are flatter, or have two peaks"
    return ""
