"""The distributions of the inputs, with respect to which the Sobol indices are defined."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from metalib.core.metamodel import Metamodel
from metalib.core.region import Region
from metalib.errors import MetalibError, check_known, warn
from metalib.linear.polytope import OVERSAMPLING, Polytope

Quantile = Callable[[np.ndarray], np.ndarray]

_CUT_OFF = 0.05  # the probability that may lie outside the fitted range without a warning
_DISTINCT = 0.5  # a design is a grid if each input has at most this many values per point
_UNEVEN, _CORRELATED = 0.1, 0.3  # the least Kolmogorov distance and rank correlation that matter
_LEVEL = 0.005  # the significance level of the tests for those two
_REFERENCE_POINTS = 2000
_TRIES = 20  # attempts to draw a new value that satisfies the constraints


@dataclass(frozen=True, eq=False)
class InputDistributions:
    """The marginal distribution of each input, as a quantile function."""

    region: Region
    quantiles: dict[int, Quantile]  # of the inputs that are not uniform

    @classmethod
    def of(cls, model: Metamodel, region: Region, given: Any) -> "InputDistributions":
        if isinstance(given, Mapping):
            check_known("input", given, region.inputs)
            places = map(region.inputs.index, given)
            return cls(region, {i: _truncated(region, i, given[region.inputs[i]]) for i in places})
        if given in (None, "uniform"):
            return cls(region, {})
        if given != "sampled":
            raise MetalibError(
                f"inputs must be 'sampled', 'uniform' or a distribution by name, not {given!r:.60}"
            )
        if (runs := model.coded.runs) is None:
            raise MetalibError(
                "this saved model does not contain its runs, so give the inputs' distributions "
                "yourself"
            )
        empirical = partial(np.quantile, weights=runs.n, method="inverted_cdf")
        return cls(region, {i: partial(empirical, column) for i, column in enumerate(runs.x.T)})

    @cached_property
    def varied(self) -> np.ndarray:
        return np.flatnonzero(self.region.high > self.region.low)

    @property
    def polytope(self) -> Polytope:
        return self.region.polytope

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Map points of the unit cube to the region, by each varied input's quantile function."""
        x = np.tile(self.region.low, (len(unit), 1))
        for i, probabilities in zip(self.varied, unit.T, strict=True):
            x[:, i] = self._quantile(i, probabilities)
        return x

    def _quantile(self, i: int, probabilities: np.ndarray) -> np.ndarray:
        low, high, is_integer = self.region.low[i], self.region.high[i], self.polytope.is_integer[i]
        if i in self.quantiles:
            return np.clip(self.quantiles[i](probabilities), low, high)
        values = low + probabilities * (high - low + is_integer)
        return np.minimum(np.floor(values) if is_integer else values, high)

    def redrawn(self, x: np.ndarray, i: int, rng: np.random.Generator) -> np.ndarray:
        """The points with input `i` drawn again, subject to the constraints.

        Inputs that share an equality constraint with it are adjusted to keep that equality.
        """
        is_tied = self.polytope.equalities[:, i].any()
        directions = self.polytope.directions(x, i)
        result = self.polytope.moved(x, i, rng.random(len(x)))  # kept if every attempt fails
        for _ in range(_TRIES):
            values = rng.permutation(x[:, i]) if is_tied else self._quantile(i, rng.random(len(x)))
            new = self.polytope.completed(x + (values - x[:, i])[:, None] * directions)
            is_usable = self.polytope.holds(new) & np.isclose(new[:, i], values)
            result = np.where(is_usable[:, None], new, result)
        return result


def _truncated(region: Region, i: int, distribution: Any) -> Quantile:
    """The quantile function of the distribution, truncated to the fitted range of input `i`."""
    name, low, high = region.inputs[i], region.low[i], region.high[i]
    if not (region.numeric[i] and hasattr(distribution, "cdf") and hasattr(distribution, "ppf")):
        raise MetalibError(
            f"{name!r} must be a numeric input with a distribution such as scipy.stats.norm(5, 1)"
        )
    below, up_to = distribution.cdf([np.nextafter(low, -np.inf), high])
    if high > low and not up_to > below:
        raise MetalibError(f"the distribution of {name!r} lies outside its fitted range")
    if high > low and (outside := 1 - (up_to - below)) > _CUT_OFF:
        warn(
            f"{outside:.0%} of the distribution of {name} lies outside its fitted range, and is "
            "cut off"
        )
    return lambda probabilities: distribution.ppf(below + probabilities * (up_to - below))


def sampled_unevenly(model: Metamodel) -> list[str]:
    """The inputs whose design values are not uniform, by a Kolmogorov-Smirnov test.

    Grid designs are not tested.
    """
    region, runs = model.coded.region, model.coded.runs
    if runs is None or max(len(set(column)) for column in runs.x.T) <= _DISTINCT * len(runs.x):
        return []
    uniform, rng = InputDistributions(region, {}), np.random.default_rng(0)
    drawn = uniform.at(rng.random((OVERSAMPLING * _REFERENCE_POINTS, len(uniform.varied))))
    even = region.polytope.sample(drawn, _REFERENCE_POINTS, rng)
    tests = {
        i: scipy.stats.ks_2samp(runs.x[:, i], even[:, i], method="asymp") for i in uniform.varied
    }
    return [
        region.inputs[i]
        for i, test in tests.items()
        if test.pvalue < _LEVEL and test.statistic > _UNEVEN
    ]


def correlated(model: Metamodel) -> list[str]:
    """The first pair of numeric inputs with a clear Spearman correlation in the design, if any."""
    region, runs = model.coded.region, model.coded.runs
    if runs is None or region.constraints:
        return []
    for i, j in itertools.combinations(
        np.flatnonzero(region.numeric & (np.ptp(runs.x, axis=0) > 0)), 2
    ):
        test = scipy.stats.spearmanr(runs.x[:, i], runs.x[:, j])
        if test.pvalue < _LEVEL and abs(test.statistic) > _CORRELATED:
            return [region.inputs[i], region.inputs[j]]
    return []
