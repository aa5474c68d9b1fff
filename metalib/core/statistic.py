"""Statistics of the response other than its mean: a quantile, or an exceedance probability."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

import numpy as np

if TYPE_CHECKING:
    from metalib.core.data import Data


class Statistic(ABC):
    """A statistic that is fitted as the mean of transformed runs, by the methods for a mean."""

    response: str
    # Whether it averages a function of each run alone, so that runs can be drawn.
    is_mean_of_runs: ClassVar[bool]

    @property
    def name(self) -> str:
        return self.in_words(self.response)

    @abstractmethod
    def in_words(self, response: str) -> str:
        """The statistic's name for this response, such as "90th percentile of wait"."""

    @property
    @abstractmethod
    def arguments(self) -> dict[str, float]:
        """The keyword arguments of `fit` that request this statistic."""

    @abstractmethod
    def observe(self, data: "Data") -> "Data":
        """Transform the data so that the expected value at each point is the statistic."""

    @abstractmethod
    def check(self, data: "Data") -> None:
        """Raise an error if there are too few runs to estimate the statistic."""

    @abstractmethod
    def estimate(self, y: np.ndarray, risk: float) -> tuple[float, float, float]:
        """The estimate from the runs at one point, and its lower and upper confidence bounds.

        Each bound is one-sided, with confidence 1 - `risk`. A failed run (NaN) is given the value
        that is least favourable to each bound.
        """

    def fewest_runs(self, risk: float) -> int:
        """The fewest runs for which `estimate` can give both confidence bounds."""
        return 1
