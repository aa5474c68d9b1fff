"""Correlation functions of the squared distance s (Rasmussen and Williams, 2006, section 4.2).

Distances are measured in length scales. A new kernel is one class here.
"""

from abc import ABC, abstractmethod

import numpy as np

JITTER = 1e-11  # of the process variance, added to the diagonal so that it can be factored

_LARGEST_EXPONENT = 100  # subnormal numbers are slow, and add nothing
_NEAREST = 1e-8  # floor on the distance, since the exponential kernel has no derivative at 0

KERNELS: dict[str, "Kernel"] = {}


class Kernel(ABC):
    source: str  # the correlation as an expression in s
    prior: float  # its prior probability
    neighbours: tuple[str, ...] = ()  # the kernels that are tried when this one does well

    def __init_subclass__(cls) -> None:
        KERNELS[cls.__name__.lower()] = cls()

    @abstractmethod
    def __call__(self, s: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slope(self, s: np.ndarray) -> np.ndarray:
        """Return -2 times the derivative of the correlation with respect to s."""


def _decay(r: np.ndarray) -> np.ndarray:
    return np.exp(-np.minimum(r, _LARGEST_EXPONENT))


class Gaussian(Kernel):
    """The squared exponential kernel, which only saved models use.

    New fits use the Cauchy kernel, which is as smooth and better conditioned.
    """

    source = "exp(-s / 2)"
    prior = 0.0

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return _decay(s / 2)

    def slope(self, s: np.ndarray) -> np.ndarray:
        return self(s)


class Cauchy(Kernel):
    """The rational quadratic with α = 1."""

    source = "1 / (1 + s / 2)"
    prior = 0.25

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return 2 / (2 + s)

    def slope(self, s: np.ndarray) -> np.ndarray:
        return self(s) ** 2


class Matern52(Kernel):
    source = "(1 + sqrt(5 * s) + 5 * s / 3) * exp(-sqrt(5 * s))"
    prior = 0.35
    neighbours = "cauchy", "matern32"

    def __call__(self, s: np.ndarray) -> np.ndarray:
        r = np.sqrt(5 * s)
        return (1 + r + r * r / 3) * _decay(r)

    def slope(self, s: np.ndarray) -> np.ndarray:
        r = np.sqrt(5 * s)
        return 5 / 3 * (1 + r) * _decay(r)


class Matern32(Kernel):
    source = "(1 + sqrt(3 * s)) * exp(-sqrt(3 * s))"
    prior = 0.3
    neighbours = ("exponential",)

    def __call__(self, s: np.ndarray) -> np.ndarray:
        r = np.sqrt(3 * s)
        return (1 + r) * _decay(r)

    def slope(self, s: np.ndarray) -> np.ndarray:
        return 3 * _decay(np.sqrt(3 * s))


class Exponential(Kernel):
    """Matérn 1/2."""

    source = "exp(-sqrt(s))"
    prior = 0.1

    def __call__(self, s: np.ndarray) -> np.ndarray:
        return _decay(np.sqrt(s))

    def slope(self, s: np.ndarray) -> np.ndarray:
        r = np.sqrt(s)
        return _decay(r) / np.maximum(r, _NEAREST)
