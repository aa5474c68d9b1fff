"""Polynomials, and the model of a two-level factorial with a centre point.

A polynomial is fitted in Legendre terms of inputs that are scaled to [-1, 1], which stay stable at
high degree. Its parameters are reported as the coefficients of powers of the raw inputs.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache

import numpy as np
import scipy
from scipy import special

from metalib.core import Data, Region, decompose
from metalib.errors import FitError, check_whole
from metalib.families.regression import LeastSquares, Regression
from metalib.text import in_words

_MOST_TERMS, _MOST_CELLS, _HIGHEST_DEGREE = 2000, 100_000_000, 50
_LEVERAGE_TOLERANCE = 1e-12  # a point with leverage this near 1 has no leave-one-out prediction
_INDEPENDENT = 1e-9  # a term is dropped if its relative residual on the earlier terms is smaller
# Raw powers are not exported if their terms are this many times larger than the Legendre
# coefficients, because they would lose digits by cancellation.
_MOST_CANCELLING = 100
_LARGEST_FLOAT = 1e308
_REMEMBERED = 64  # size of the cache of tables of Legendre coefficients


@dataclass(frozen=True)
class Polynomial(LeastSquares):
    """A polynomial with all terms up to a total degree, including interactions.

    A text or true/false input enters through indicator variables, each of which has degree 1.

    Args:
        degree: From 0 to 50. With several inputs, one that has k levels in the design enters only
            up to the power k - 1, since higher powers cannot be estimated. If inputs are linearly
            dependent, as proportions that sum to 1 are, one of them is left out.

    Raises:
        MetalibError: The degree is not a whole number.

    Example:
        >>> import metalib as ml
        >>> runs = ml.Experiment({"x": [0, 1, 2, 3], "y": [1, 2, 5, 10]}, "x", "y")
        >>> ml.fit(runs, ml.Polynomial(2)).predict([2.5]).round(6)
        array([7.25])
    """

    degree: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", check_whole("degree", self.degree, 0))

    @property
    def name(self) -> str:
        return f"polynomial of degree {self.degree}"

    def _solve(self, data: Data, weights: np.ndarray) -> tuple[Regression, bool]:
        terms = terms_of(self, data)
        blank = PolynomialSurface(data.region, terms)
        rank = blank.rank(data.x)
        if rank < len(terms):
            raise FitError(
                f"the design can separate only {rank} of the {len(terms)} terms of a "
                f"{self.name}, since the others are aliased; "
                "lower the degree, or add points at which the inputs vary separately"
            )
        return blank.refit(data.x, data.mean, weights), True


def terms_of(family: Polynomial, data: Data) -> np.ndarray:
    """The terms as (terms, inputs). An entry is a power, or a category's level (0 if absent)."""
    region = data.region
    numeric = region.numeric
    highest = [len(np.unique(column)) - 1 for column in data.x.T]
    if len(highest) == 1 and numeric[0]:
        highest = [family.degree]
    if region.constraints and not (region.logs.any() or region.polytope.broken(data.x).any()):
        for i in region.polytope.dependent:  # it follows linearly from the others in all the runs
            highest[i] = 0
    every = _powers(highest, numeric, family.degree)
    terms = np.array(list(itertools.islice(every, _MOST_TERMS + 1)))
    points = len(data.x)
    too_many = len(terms) > _MOST_TERMS or len(terms) * points > _MOST_CELLS
    if too_many or family.degree > _HIGHEST_DEGREE:
        raise FitError(
            f"a {family.name} in {len(highest)} inputs is too large: the limits are degree "
            f"{_HIGHEST_DEGREE}, {_MOST_TERMS:,} terms, and {_MOST_CELLS:,} terms times points"
        )
    degrees = np.where(numeric, terms, np.minimum(terms, 1)).sum(axis=1)
    kept = _without_inactive(region, terms[np.argsort(degrees, kind="stable")])
    if len(kept) > points:
        raise FitError(f"a {family.name} has {len(kept)} terms, but there are only {points} points")
    return kept


def _without_inactive(region: Region, terms: np.ndarray) -> np.ndarray:
    """Drop the terms that no design can estimate, because an input does not always apply."""
    if not region.inactive:
        return terms
    basis = PolynomialSurface(region, terms).jacobian(region.everywhere(10 * len(terms)))
    new_parts = np.abs(np.diagonal(np.linalg.qr(basis, mode="r")))
    return terms[new_parts > _INDEPENDENT * new_parts[0]]


def _powers(highest: list[int], numeric: np.ndarray, degree: int) -> Iterator[tuple[int, ...]]:
    """Every term of at most this total degree, in descending order. An indicator has degree 1."""
    if not highest:
        yield ()
        return
    most = min(highest[0], degree) if numeric[0] or not degree else highest[0]
    for power in range(most, -1, -1):
        spent = power if numeric[0] else min(power, 1)
        for rest in _powers(highest[1:], numeric[1:], degree - spent):
            yield power, *rest


@dataclass(frozen=True, eq=False)
class PolynomialSurface(Regression):
    """A sum of terms, each a product of Legendre polynomials and indicators, times `theta`."""

    terms: np.ndarray  # as `terms_of` gives them

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The design matrix: the value of each term at each point."""
        basis = np.ones((len(self.terms), len(x)))  # one row per term, since rows are quick to copy
        x = self.region.effective(x)
        scaled = self.region.scale(x)
        for i, powers in enumerate(self.terms.T):
            if self.region.levels[i]:
                basis *= (powers[:, None] == 0) | (powers[:, None] == x[:, i])
            else:
                degrees = np.arange(powers.max() + 1)
                basis *= special.eval_legendre(degrees[:, None], scaled[:, i])[powers]
        return np.ascontiguousarray(basis.T)

    def rank(self, x: np.ndarray) -> int:
        """The rank of the design matrix: the number of terms that these points can estimate."""
        return decompose(self.jacobian(x))[0].shape[1]

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.jacobian(x) @ self.theta

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "PolynomialSurface":
        """Solve the weighted least-squares problem, by the singular value decomposition."""
        terms = self.jacobian(x)
        sqrt_weights = np.sqrt(weights)
        basis, inverse = decompose(terms * sqrt_weights[:, None])
        theta = inverse @ (y * sqrt_weights @ basis)
        residual = y - terms @ theta  # one step of iterative refinement reduces rounding error
        return replace(self, theta=theta + inverse @ (residual * sqrt_weights @ basis))

    def cv_predict(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Leave-one-out predictions in closed form, from the leverages (Allen, 1974)."""
        sqrt_weights = np.sqrt(weights)
        basis, _ = decompose(self.jacobian(x) * sqrt_weights[:, None])
        free = 1 - (basis**2).sum(axis=1)
        residual = y - basis @ (y * sqrt_weights @ basis) / sqrt_weights
        return y - residual / np.where(free > _LEVERAGE_TOLERANCE, free, np.nan)

    def _expansion(self, raw: bool) -> np.ndarray:
        """The matrix from Legendre coefficients to those of powers of the raw or scaled inputs."""
        matrix = np.ones((len(self.terms),) * 2, np.longdouble)
        for i, powers in enumerate(self.terms.T):
            shift = (self.region.centre[i], self.region.radius[i]) if raw else (0, 1)
            size = powers.max() + 1
            table = np.eye(size) if self.region.levels[i] else _legendre_powers(size, *shift)
            matrix *= table[np.ix_(powers, powers)]
        return matrix

    def reported(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        names = [self._name(term) for term in self.terms.tolist()]
        expansion = self._expansion(raw=True)
        return names, (expansion @ self.theta).astype(float), expansion.astype(float)

    def _name(self, term: list[int]) -> str:
        factors = []
        for i in np.flatnonzero(term).tolist():
            label, power = self.region.label(i), term[i]
            if levels := self.region.levels[i]:
                factors.append(f"{label}[{levels[power]}]")
            else:
                factors.append(f"{label}^{power}" if power > 1 else label)
        return "*".join(factors) or "intercept"

    def expression(self) -> str:
        """Source code in powers of the raw inputs, or of scaled ones if raw terms would cancel."""
        region = self.region
        values = self.reported()[1]
        furthest = np.maximum(-region.warp(region.low), region.warp(region.high))
        reach = np.where(region.numeric, furthest, 1) ** self.terms
        largest = np.abs(values) @ reach.prod(axis=1)
        raw = largest < _MOST_CANCELLING * np.abs(self.theta).sum()
        if not raw:
            values = (self._expansion(raw=False) @ self.theta).astype(float)

        def factor(i: int, power: int) -> str:
            if region.levels[i]:
                return region.indicator(i, power)
            base = region.term(i) if raw else region.scaled_term(i)
            return f"{base}**{power}" if power > 1 else base

        parts = []
        for value, term in zip(values.tolist(), self.terms.tolist(), strict=True):
            factors = [factor(i, power) for i, power in enumerate(term) if power]
            parts.append("*".join([repr(value), *factors]))
        return f"sum({', '.join(parts)})"


@lru_cache(_REMEMBERED)
def _legendre_powers(size: int, centre: float, radius: float) -> np.ndarray:
    """Entry (j, k) is the coefficient of x^j in the Legendre polynomial k of (x - centre) / radius.

    The arithmetic is exact, so the only error is in the final rounding.
    """
    exact = np.zeros((size, size), object)  # a row of fractions for each polynomial
    exact[0, 0] = 1
    for k in range(1, size):  # Bonnet's recursion: k P(k) = (2k - 1) u P(k - 1) - (k - 1) P(k - 2)
        last = exact[k - 1]
        times_u = (np.roll(last, 1) - last * Fraction(centre)) / Fraction(radius)
        exact[k] = ((2 * k - 1) * times_u - (k - 1) * exact[k - 2]) / k
    overflows = abs(exact) > _LARGEST_FLOAT
    exact[overflows] = 0
    leading = exact.astype(float)
    remainder = (exact - np.vectorize(Fraction)(leading)).astype(float)
    return np.where(overflows, np.nan, leading.astype(np.longdouble) + remainder).T


def _within(region: Region, x: np.ndarray) -> np.ndarray:
    """A mask of the numeric inputs' values that are at neither end of their range."""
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
        terms = terms_of(Polynomial(1 + self.interactions), data.take(~centres))
        blank = PolynomialSurface(data.region, terms)
        if self.curvature:
            curved = _within(data.region, data.x).sum(axis=0) > 0
            blank = CurvedSurface(data.region, terms, curved)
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
        return PolynomialSurface(self.region, self.terms, theta=self.theta[:-1])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        mean_square = (self.region.scale(x)[:, self.curved] ** 2).mean(axis=1)
        return np.column_stack([super().jacobian(x), mean_square])

    def reported(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        names, values, slopes = self._polynomial.reported()
        slopes = scipy.linalg.block_diag(slopes, 1)
        return [*names, "curvature"], np.r_[values, self.theta[-1]], slopes

    def expression(self) -> str:
        squares = [f"{self.region.scaled_term(i)}**2" for i in np.flatnonzero(self.curved).tolist()]
        fraction = float(self.theta[-1] / len(squares))
        return f"{self._polynomial.expression()} + {fraction!r}*({' + '.join(squares)})"
