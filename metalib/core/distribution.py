"""The distribution of the true mean response, and the distribution of a single run."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special

from metalib.core.numerics import TINY, cholesky
from metalib.core.support import Support
from metalib.core.surface import Surface


class RunShape(ABC):
    """The distribution of one run, given its mean and its standard deviation."""

    support: Support

    @property
    @abstractmethod
    def is_parametric(self) -> bool:
        """Whether the normal, gamma or beta distribution of `Support` fits the runs as well."""

    @abstractmethod
    def quantiles(
        self, x: np.ndarray, mean: np.ndarray, std: np.ndarray, probabilities: np.ndarray
    ) -> np.ndarray:
        """The quantile at each point for that point's probability, not rounded to integers."""


class MeanDistribution(ABC):
    """The uncertainty about the true mean response, from which intervals and decisions follow."""

    @abstractmethod
    def variance(self, x: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def interval(self, x: np.ndarray, level: float) -> np.ndarray:
        """The central interval at each point, as (points, 2)."""

    @abstractmethod
    def cdf(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The probability that the true mean is at most each value, as (points, values)."""

    @abstractmethod
    def draws(self, x: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        """Equally probable draws of the true means at these points jointly, as (size, points)."""


@dataclass(frozen=True, eq=False)
class Student(MeanDistribution):
    """Student's t distribution around a fitted surface. It assumes that the family is right."""

    surface: Surface
    support: Support
    df: float
    between_variance: float

    def _mean(self, x: np.ndarray) -> np.ndarray:
        return self.support.clip(self.surface.mean(x))

    def variance(self, x: np.ndarray) -> np.ndarray:
        return self.surface.variance(x) + self.between_variance

    def interval(self, x: np.ndarray, level: float) -> np.ndarray:
        half_width = special.stdtrit(self.df, (1 + level) / 2) * np.sqrt(self.variance(x))
        return self._mean(x)[:, None] + np.outer(half_width, [-1, 1])

    def cdf(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        std = np.sqrt(self.variance(x)) + TINY
        return special.stdtr(self.df, (values - self._mean(x)[:, None]) / std[:, None])

    def draws(self, x: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        covariance = self.surface.joint_covariance(x) + self.between_variance * np.eye(len(x))
        errors = rng.normal(size=(size, len(x))) @ cholesky(np.nan_to_num(covariance)).T
        scales = np.sqrt(self.df / rng.chisquare(self.df, (size, 1)))
        return self.support.clip(self._mean(x) + scales * errors)
