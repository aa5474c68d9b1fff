"""The model for a two-level factorial with a centre point: effects, and one curvature term."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from metalib.core import Data, Region
from metalib.errors import FitError
from metalib.families.polynomial import Polynomial, PolynomialSurface, terms_of
from metalib.families.regression import LeastSquares, Regression
from metalib.text import in_words


def _within(region: Region, x: np.ndarray) -> np.ndarray:
    return (x > region.low) & (x < region.high) & region.numeric


def centre_points(region: Region, x: np.ndarray) -> np.ndarray | None:
    """A mask of the centre points, or None if the design is not two-level with a centre point.

    At least two inputs must have a middle level, and must take it only at the centre points.
    """
    within = _within(region, x)
    curved = within.sum(axis=0) > 0
    centres = within.sum(axis=1) > 0
    if curved.sum() < 2 or centres.all():
        return None
    middle = np.ix_(centres, curved)
    is_one_point = not np.ptp(x[middle], axis=0).any()
    return centres if is_one_point and within[middle].all() else None


def is_two_level(region: Region, x: np.ndarray) -> bool:
    """Whether the design is a factorial of two levels, with or without a centre point."""
    at_ends = region.numeric.any() and not _within(region, x).any()
    return bool(at_ends or centre_points(region, x) is not None)


@dataclass(frozen=True)
class Factorial(LeastSquares):
    """Main effects, with or without two-factor interactions and a curvature term."""

    interactions: bool
    curvature: bool

    @property
    def name(self) -> str:
        parts = ["main effects"]
        if self.interactions:
            parts.append("interactions")
        if self.curvature:
            parts.append("curvature")
        return in_words(parts)

    def _solve(self, data: Data, weights: np.ndarray) -> tuple[Regression, bool]:
        centres = centre_points(data.region, data.x)
        if centres is None:
            raise FitError(f"{self.name} are for a two-level factorial with a centre point")
        corners = data.take(np.flatnonzero(~centres))
        terms = terms_of(Polynomial(1 + self.interactions), corners)
        blank = PolynomialSurface.blank(data.region, terms)
        if self.curvature:
            curved = _within(data.region, data.x).sum(axis=0) > 0
            blank = CurvedSurface(data.region, np.empty(0), np.empty(0), terms, curved)
        if blank.rank(data.x) < len(terms) + self.curvature:
            raise FitError(f"some terms of {self.name} are aliased in this fractional factorial")
        return blank.refit(data.x, data.mean, weights), True


FACTORIALS = [Factorial(True, False), Factorial(False, True), Factorial(True, True)]


@dataclass(frozen=True, eq=False)
class CurvedSurface(PolynomialSurface):
    """A polynomial plus a curvature term.

    The last parameter is the mean at the corners minus the mean at the centre. The inputs'
    quadratic effects are aliased with each other, so the curvature is divided equally among them.
    """

    curved: np.ndarray  # the inputs that have a middle level

    @cached_property
    def _polynomial(self) -> PolynomialSurface:
        return PolynomialSurface(self.region, self.theta[:-1], np.empty(0), self.terms)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        mean_square = (self.region.scale(x)[:, self.curved] ** 2).mean(axis=1)
        return np.column_stack([super().jacobian(x), mean_square])

    def reported(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        names, values, slopes = self._polynomial.reported()
        slopes = np.pad(slopes, (0, 1))
        slopes[-1, -1] = 1
        return [*names, "curvature"], np.r_[values, self.theta[-1]], slopes

    def expression(self) -> str:
        squares = [f"{self.region.scaled_term(i)}**2" for i in np.flatnonzero(self.curved).tolist()]
        fraction = float(self.theta[-1] / len(squares))
        return f"{self._polynomial.expression()} + {fraction!r}*({' + '.join(squares)})"
