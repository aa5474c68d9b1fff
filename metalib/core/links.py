"""Link functions, as in generalised linear models (McCullagh and Nelder, 1989).

A link g maps the mean μ to the function that is fitted, f = g(μ). Users call it the `scale`.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from metalib.core.registry import stored
from metalib.core.support import Support

_LARGEST_EXPONENT = 300  # keeps exp finite, and its square too


def link_named(name: str, support: Support) -> "Link":
    return LINKS[name](support)


def natural_link(support: Support) -> "Link":
    """The link that maps the support to the whole real line."""
    return list(LINKS.values())[support.ends](support)


_stored = stored("scale", "name support", link_named)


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


@_stored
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


@_stored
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


@_stored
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
