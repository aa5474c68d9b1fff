"""Distributions of service and interarrival times, for both engines of a `Network`."""

import math
import numbers
from dataclasses import dataclass, fields
from typing import ClassVar

from metalib.errors import MetalibError

__all__ = ["Constant", "Exponential", "Gamma", "Lognormal", "Normal", "Triangular", "Uniform"]

# The branches of the kernel's `draw`. It is cached by its own file, so never renumber these.
CONSTANT, EXPONENTIAL, UNIFORM, TRIANGULAR, NORMAL, LOGNORMAL, GAMMA, PYTHON = range(8)


@dataclass(frozen=True)
class Time:
    """A distribution of times."""

    _code: ClassVar[int]

    def __post_init__(self) -> None:
        for field, value in zip(fields(self), self._values(), strict=True):
            if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
                raise MetalibError(f"{self!r}: {field.name} must be a finite number, 0 or more")
        if rule := self._broken_rule():
            raise MetalibError(f"{self!r} needs {rule}")

    def _values(self) -> tuple[float, ...]:
        return tuple(vars(self).values())

    def _broken_rule(self) -> str | None:
        return None

    def _arguments(self) -> tuple[float, ...]:
        """What the kernel's `draw` takes for this distribution."""
        return self._values()

    def __str__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{value:.4g}' for value in self._values())})"


def kernel_row(time: Time) -> tuple[float, ...]:
    """The code and the three arguments that the kernel's `draw` takes."""
    a, b, c, *_ = *time._arguments(), 0, 0
    return tuple(map(float, (time._code, a, b, c)))


def is_never_positive(time: Time) -> bool:
    return not any(time._values())


@dataclass(frozen=True)
class Constant(Time):
    """Always the same time. A plain number means the same."""

    value: float
    _code = CONSTANT


@dataclass(frozen=True)
class Exponential(Time):
    """Given by its mean, not by its rate."""

    mean: float
    _code = EXPONENTIAL


@dataclass(frozen=True)
class Uniform(Time):
    """Equally likely between `low` and `high`."""

    low: float
    high: float
    _code = UNIFORM

    def _broken_rule(self) -> str | None:
        return None if self.low <= self.high else "low <= high"


@dataclass(frozen=True)
class Triangular(Time):
    """Between `low` and `high`, most likely at `mode`."""

    low: float
    mode: float
    high: float
    _code = TRIANGULAR

    def _broken_rule(self) -> str | None:
        return None if self.low <= self.mode <= self.high else "low <= mode <= high"


@dataclass(frozen=True)
class Normal(Time):
    """A normal time whose negative draws count as 0, which raises the mean."""

    mean: float
    std: float
    _code = NORMAL


@dataclass(frozen=True)
class _Positive(Time):
    mean: float
    std: float

    def _broken_rule(self) -> str | None:
        return None if self.mean > 0 and self.std > 0 else "a mean and a deviation above 0"


@dataclass(frozen=True)
class Lognormal(_Positive):
    """Given by the mean and deviation of the time itself, not of its logarithm."""

    _code = LOGNORMAL

    def _arguments(self) -> tuple[float, ...]:
        variance = math.log1p((self.std / self.mean) ** 2)
        return math.log(self.mean) - variance / 2, math.sqrt(variance)


@dataclass(frozen=True)
class Gamma(_Positive):
    """Given by mean and deviation. Erlang-k is `Gamma(mean, mean / sqrt(k))`."""

    _code = GAMMA

    def _arguments(self) -> tuple[float, ...]:
        return (self.mean / self.std) ** 2, self.std**2 / self.mean
