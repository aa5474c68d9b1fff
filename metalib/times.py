"""Distributions of service and interarrival times, for both engines of a `Network`."""

import math
import numbers
from dataclasses import dataclass, fields
from typing import ClassVar

from metalib.errors import MetalibError

__all__ = ["Constant", "Exponential", "Gamma", "Lognormal", "Normal", "Triangular", "Uniform"]


@dataclass(frozen=True)
class _Time:
    _code: ClassVar[int]  # its branch in the kernel's `draw`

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

    def _row(self) -> tuple[float, ...]:
        return tuple(map(float, (self._code, *self._arguments(), 0, 0)[:4]))

    def __str__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{value:.4g}' for value in self._values())})"


@dataclass(frozen=True)
class Constant(_Time):
    """Always the same time. A plain number means the same."""

    value: float
    _code = 0


@dataclass(frozen=True)
class Exponential(_Time):
    """Given by its mean, not by its rate."""

    mean: float
    _code = 1


@dataclass(frozen=True)
class Uniform(_Time):
    """Equally likely between `low` and `high`."""

    low: float
    high: float
    _code = 2

    def _broken_rule(self) -> str | None:
        return None if self.low <= self.high else "low <= high"


@dataclass(frozen=True)
class Triangular(_Time):
    """Between `low` and `high`, most likely at `mode`."""

    low: float
    mode: float
    high: float
    _code = 3

    def _broken_rule(self) -> str | None:
        return None if self.low <= self.mode <= self.high else "low <= mode <= high"


@dataclass(frozen=True)
class Normal(_Time):
    """A normal time whose negative draws count as 0, which raises the mean."""

    mean: float
    std: float
    _code = 4


@dataclass(frozen=True)
class _Positive(_Time):
    mean: float
    std: float

    def _broken_rule(self) -> str | None:
        return None if self.mean > 0 and self.std > 0 else "a mean and a deviation above 0"


@dataclass(frozen=True)
class Lognormal(_Positive):
    """Given by the mean and deviation of the time itself, not of its logarithm."""

    _code = 5

    def _arguments(self) -> tuple[float, ...]:
        variance = math.log1p((self.std / self.mean) ** 2)
        return math.log(self.mean) - variance / 2, math.sqrt(variance)


@dataclass(frozen=True)
class Gamma(_Positive):
    """Given by mean and deviation. Erlang-k is `Gamma(mean, mean / sqrt(k))`."""

    _code = 6

    def _arguments(self) -> tuple[float, ...]:
        return (self.mean / self.std) ** 2, self.std**2 / self.mean
