"""Metamodels of a whole output distribution (Santos and Santos, 2007)."""

from dataclasses import dataclass, replace

import numpy as np

from metalib.core.data import Data
from metalib.core.family import Family, fit_family
from metalib.core.metamodel import Metamodel, with_parts
from metalib.errors import FitError, MetalibError, check_choice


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
