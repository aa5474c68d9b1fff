"""Distributions of service and interarrival times, for both engines of a `Network`."""

import math
import numbers
from dataclasses import dataclass
from typing import ClassVar

from metalib.errors import MetalibError

__all__ = ["Constant", "Exponential", "Gamma", "Lognormal", "Normal", "Triangular", "Uniform"]

# Codes for the compiled `draw` of the queue engine. Never renumber them: numba refreshes its cache
# only when the file of `draw` changes.
CONSTANT, EXPONENTIAL, UNIFORM, TRIANGULAR, NORMAL, LOGNORMAL, GAMMA, PYTHON = range(8)


@dataclass(frozen=True)
class Time:
    """A distribution of times."""

    _code: ClassVar[int]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
                raise MetalibError(f"{self!r}: {name} must be a finite number, 0 or more")
        if rule := self._broken_rule():
            raise MetalibError(f"{self!r} needs {rule}")

    def _broken_rule(self) -> str | None:
        return None

    def _arguments(self) -> tuple[float, ...]:
        """The parameters of this distribution, in the form that the compiled `draw` takes."""
        return tuple(vars(self).values())

    def __str__(self) -> str:
        values = ", ".join(f"{value:.4g}" for value in vars(self).values())
        return f"{type(self).__name__}({values})"


def kernel_row(time: Time) -> tuple[float, ...]:
    """The distribution's code and three parameters, padded with zeros, for the compiled `draw`."""
    a, b, c, *_ = *time._arguments(), 0, 0
    return time._code, a, b, c


@dataclass(frozen=True)
class Constant(Time):
    """A fixed time. A plain number can be given in its place.

    Args:
        value: The time.

    Raises:
        MetalibError: A value is negative, or does not suit the distribution.

    Example:
        >>> import metalib as ml
        >>> print(ml.times.Constant(6))
        Constant(6)
    """

    value: float
    _code = CONSTANT


@dataclass(frozen=True)
class Exponential(Time):
    """Exponentially distributed times, such as those between arrivals in a Poisson process.

    Args:
        mean: The mean time, and not the rate.

    Raises:
        MetalibError: A value is negative, or does not suit the distribution.

    Example:
        >>> import metalib as ml
        >>> print(ml.times.Exponential(3))
        Exponential(3)
    """

    mean: float
    _code = EXPONENTIAL


@dataclass(frozen=True)
class Uniform(Time):
    """Times that are uniformly distributed between `low` and `high`.

    Args:
        low: The shortest time.
        high: The longest time.

    Raises:
        MetalibError: A value is negative, or does not suit the distribution.

    Example:
        >>> import metalib as ml
        >>> print(ml.times.Uniform(15, 25))
        Uniform(15, 25)
    """

    low: float
    high: float
    _code = UNIFORM

    def _broken_rule(self) -> str | None:
        return None if self.low <= self.high else "low <= high"


@dataclass(frozen=True)
class Triangular(Time):
    """Times with a triangular density, which rises from `low` to `mode` and falls to `high`.

    Args:
        low: The shortest time.
        mode: The most likely time.
        high: The longest time.

    Raises:
        MetalibError: A value is negative, or does not suit the distribution.

    Example:
        >>> import metalib as ml
        >>> print(ml.times.Triangular(2, 5, 10))
        Triangular(2, 5, 10)
    """

    low: float
    mode: float
    high: float
    _code = TRIANGULAR

    def _broken_rule(self) -> str | None:
        return None if self.low <= self.mode <= self.high else "low <= mode <= high"


@dataclass(frozen=True)
class Normal(Time):
    """Normally distributed times. Negative draws are set to 0, which raises the mean.

    Args:
        mean: The mean, before negative draws are set to 0.
        std: The standard deviation, before negative draws are set to 0.

    Raises:
        MetalibError: A value is negative, or does not suit the distribution.

    Example:
        >>> import metalib as ml
        >>> print(ml.times.Normal(20, 4))
        Normal(20, 4)
    """

    mean: float
    std: float
    _code = NORMAL


@dataclass(frozen=True)
class _Positive(Time):
    mean: float
    std: float

    def _broken_rule(self) -> str | None:
        return None if self.mean > 0 and self.std > 0 else "a mean and a standard deviation above 0"


@dataclass(frozen=True)
class Lognormal(_Positive):
    """Lognormally distributed times, which are positive and have a long right tail.

    Args:
        mean: The mean of the time itself, and not of its logarithm.
        std: The standard deviation of the time itself.

    Raises:
        MetalibError: A value is negative, or does not suit the distribution.

    Example:
        >>> import metalib as ml
        >>> print(ml.times.Lognormal(20, 10))
        Lognormal(20, 10)
    """

    _code = LOGNORMAL

    def _arguments(self) -> tuple[float, ...]:
        variance = math.log1p((self.std / self.mean) ** 2)
        return math.log(self.mean) - variance / 2, math.sqrt(variance)


@dataclass(frozen=True)
class Gamma(_Positive):
    """Gamma-distributed times. Erlang times with k phases are `Gamma(mean, mean / sqrt(k))`.

    Args:
        mean: The mean time.
        std: Its standard deviation.

    Raises:
        MetalibError: A value is negative, or does not suit the distribution.

    Example:
        >>> import metalib as ml
        >>> print(ml.times.Gamma(12, 6))
        Gamma(12, 6)
    """

    _code = GAMMA

    def _arguments(self) -> tuple[float, ...]:
        return (self.mean / self.std) ** 2, self.std**2 / self.mean
