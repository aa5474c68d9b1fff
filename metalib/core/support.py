"""The values that a response can take, and the links that map them to the real line.

As in generalised linear models (McCullagh and Nelder, 1989), a link g maps the mean μ to the
function that is fitted, f = g(μ). Users call it the `scale`.
"""

import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from metalib.core.groups import Groups, refuse
from metalib.core.numerics import TINY
from metalib.errors import MetalibError
from metalib.text import as_typed

Bounds = tuple[float | None, float | None]
_PERCENT = 100.0
_LEAST_SHAPE, _MOST_SHAPE = 1e-6, 1e12  # gamma and beta shapes for which SciPy is reliable
_LEAST_FRACTION = 1e-12  # keeps the mean of a beta distribution away from 0 and 1
_LARGEST_EXPONENT = 300  # keeps exp finite, and its square too


@dataclass(frozen=True)
class Support:
    """The range of values that a run, and therefore a mean, can take."""

    low: float = -math.inf
    high: float = math.inf
    is_integer: bool = False  # whether all runs were whole numbers
    has_boundary_mass: bool = False  # whether some run lay on a bound
    assumed: bool = False  # whether the bounds were inferred from the runs, and not given

    @classmethod
    def of(cls, groups: Groups, bounds: Bounds | None = None) -> "Support":
        """Within `bounds` or, without them, within the bounds that the runs suggest."""
        y = groups.y
        low, high = _suggested(groups) if bounds is None else _checked(bounds)
        outside = (y < low) | (y > high)
        within = f"within {as_typed(low)} to {as_typed(high)}"
        refuse(pd.Series(y, name=groups.roles.response), outside, within)
        is_integer = bool(np.ptp(y) and not groups.are_means and (y % 1 == 0).all())
        has_boundary_mass = bool(y.min() == low or y.max() == high)
        return cls(low, high, is_integer, has_boundary_mass, assumed=bounds is None)

    @property
    def ends(self) -> int:
        """How many of the bounds are finite."""
        return math.isfinite(self.low) + math.isfinite(self.high)

    @property
    def is_binary(self) -> bool:
        return self.is_integer and self.high - self.low == 1

    def clip(self, y: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(y, self.low), self.high)

    def clip_source(self, y: str, margin: float = 0.0) -> str:
        """Source code that clips the expression `y` to [low + margin, high - margin]."""
        if math.isfinite(self.low):
            y = f"max({y}, {self.low + margin!r})"
        return f"min({y}, {self.high - margin!r})" if math.isfinite(self.high) else f"({y})"

    def distance_to_bound(self, y: np.ndarray) -> np.ndarray:
        """The distance to the only bound, or (y - low)(high - y) / (high - low) for two, or 1."""
        above = self.clip(y) - self.low
        below = self.high - self.clip(y)
        if self.ends == 2:
            return above * below / (self.high - self.low)
        return np.minimum(above, below) if self.ends else np.ones_like(above)

    def inside(self, y: np.ndarray, margin: float | np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(y, self.low + margin), self.high - margin)

    def run_interval(self, mean: np.ndarray, std: np.ndarray, level: float) -> np.ndarray:
        """The lower and the upper ends of a central interval for a run, given a finite bound."""
        tail = (1 - level) / 2
        low, high = self.quantiles(mean, std, np.array([[tail], [1 - tail]]))
        if self.has_boundary_mass:  # P(run on the bound) ≈ exp(-(distance / std)²), as for Poisson
            reach = std * np.sqrt(-np.log(tail))
            low = np.where(mean - self.low < reach, self.low, low)
            high = np.where(self.high - mean < reach, self.high, high)
        ends = np.array([low, high])
        return self.clip(ends.round() if self.is_integer else ends)

    def quantiles(self, mean: np.ndarray, std: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Quantiles of a run: normal with no bound, gamma with one, and beta with two."""
        if not self.ends:
            return mean + std * special.ndtri(probabilities)
        *shapes, scale = self._parameters(mean, std)
        inverse = special.gammaincinv if self.ends == 1 else special.betaincinv
        below = probabilities if math.isfinite(self.low) else 1 - probabilities
        return self._from_distance(inverse(*shapes, below) * scale)

    def draw(self, mean: np.ndarray, std: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Runs with this mean and about this standard deviation, given a finite bound."""
        *shapes, scale = self._parameters(mean, std)
        draw: Any = rng.standard_gamma if self.ends == 1 else rng.beta
        return self.as_runs(self._from_distance(draw(*shapes) * scale), rng)

    def as_runs(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Clip to the bounds. An integer response is first rounded at random, without bias."""
        if self.is_integer:
            values = np.floor(values + rng.random(len(values)))
        return self.clip(values)

    def _parameters(self, mean: np.ndarray, std: np.ndarray) -> tuple[Any, ...]:
        """By the method of moments: the gamma's shape or the beta's two, and then the scale."""
        distance_to_bound = np.maximum(self.distance_to_bound(mean), TINY)
        variance = np.maximum(std, TINY) ** 2
        if self.ends == 1:
            shape = np.clip(distance_to_bound**2 / variance, _LEAST_SHAPE, _MOST_SHAPE)
            return shape, distance_to_bound / shape
        width = self.high - self.low
        size = np.clip(distance_to_bound * width / variance - 1, _LEAST_SHAPE**0.5, _MOST_SHAPE)
        fraction = np.clip((mean - self.low) / width, _LEAST_FRACTION, 1 - _LEAST_FRACTION)
        return fraction * size, (1 - fraction) * size, width

    def _from_distance(self, distance: np.ndarray) -> np.ndarray:
        return self.low + distance if math.isfinite(self.low) else self.high - distance


def _suggested(groups: Groups) -> tuple[float, float]:
    """Infer the bounds from the runs: none, (0, 1), (0, 100), (0, infinity) or (-infinity, 0).

    The upper bound is 100 only if no run exceeds it, and several belong to points whose mean is
    100.
    """
    y = groups.y
    if y.min() < 0:
        return -math.inf, math.inf if y.max() > 0 else 0.0
    if y.max() <= 1:
        return 0.0, 1.0
    saturated = y.max() == _PERCENT and groups.n[groups.mean == _PERCENT].sum() > 1
    return 0.0, _PERCENT if saturated else math.inf


def _checked(bounds: object) -> tuple[float, float]:
    pair = list(bounds) if isinstance(bounds, tuple | list | np.ndarray) else []
    if len(pair) == 2 and all(end is None or isinstance(end, numbers.Real) for end in pair):
        low = -math.inf if pair[0] is None else float(pair[0])
        high = math.inf if pair[1] is None else float(pair[1])
        if low < high:
            return low, high
    raise MetalibError(f"bounds must be (low, high), such as (0, None) or (0, 1), not {bounds!r}")


def link_named(name: str, support: Support) -> "Link":
    return LINKS[name](support)


def natural_link(support: Support) -> "Link":
    """The link that maps the support to the whole real line."""
    return list(LINKS.values())[support.ends](support)


@dataclass(frozen=True)
class Link(ABC):
    support: Support

    name: ClassVar[str]

    @abstractmethod
    def __call__(self, mean: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def inverse(self, f: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slope(self, f: np.ndarray) -> np.ndarray:
        """dμ/df."""

    @abstractmethod
    def inverse_source(self, f: str) -> str:
        """Source code for the inverse link of the expression `f`."""

    @abstractmethod
    def source(self, mean: str) -> tuple[str, str]:
        """Source code for f and for dμ/df, given an expression for the mean."""

    def mean(self, f: np.ndarray) -> np.ndarray:
        """`inverse`, clipped to the support."""
        return self.support.clip(self.inverse(f))


class Identity(Link):
    """f = μ."""

    name = "raw"

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return mean

    def inverse(self, f: np.ndarray) -> np.ndarray:
        return f

    def slope(self, f: np.ndarray) -> np.ndarray:
        return np.ones_like(f)

    def inverse_source(self, f: str) -> str:
        return f

    def source(self, mean: str) -> tuple[str, str]:
        return mean, "1"


class Log(Link):
    """f = log(μ - low) or, with only an upper bound, f = -log(high - μ)."""

    name = "log"

    @property
    def _sign(self) -> int:
        return 1 if math.isfinite(self.support.low) else -1

    @property
    def _bound(self) -> float:
        return self.support.low if self._sign > 0 else self.support.high

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        distance = self._sign * (self.support.clip(mean) - self._bound)
        with np.errstate(divide="ignore"):
            return self._sign * np.log(distance)

    def inverse(self, f: np.ndarray) -> np.ndarray:
        return self._bound + self._sign * self.slope(f)

    def slope(self, f: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(self._sign * f, _LARGEST_EXPONENT))

    def inverse_source(self, f: str) -> str:
        offset = f"exp({f})" if self._sign > 0 else f"(-exp(-({f})))"
        return f"{self._bound!r} + {offset}" if self._bound else offset

    def source(self, mean: str) -> tuple[str, str]:
        distance = f"({self._sign} * ({mean} - {self._bound!r}))"
        return f"{self._sign} * log{distance}", distance


class Logit(Link):
    """f = log((μ - low) / (high - μ))."""

    name = "logit"

    @property
    def _width(self) -> float:
        return self.support.high - self.support.low

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        mean = self.support.clip(mean)
        with np.errstate(divide="ignore"):
            return np.log(mean - self.support.low) - np.log(self.support.high - mean)

    def inverse(self, f: np.ndarray) -> np.ndarray:
        return self.support.low + self._width * special.expit(f)

    def slope(self, f: np.ndarray) -> np.ndarray:
        return self._width * special.expit(f) * special.expit(-f)

    def inverse_source(self, f: str) -> str:
        offset = f"{self._width!r} / (1 + exp(-({f})))"
        return f"{self.support.low!r} + {offset}" if self.support.low else offset

    def source(self, mean: str) -> tuple[str, str]:
        above = f"({mean} - {self.support.low!r})"
        below = f"({self.support.high!r} - {mean})"
        return f"log({above} / {below})", f"{above} * {below} / {self._width!r}"


# Each link needs as many finite bounds as its index in this table: 0, 1 or 2.
LINKS: dict[str, type[Link]] = {"raw": Identity, "log": Log, "logit": Logit}
