"""Polynomials, fitted in Legendre terms of scaled inputs, which stay stable at high degree."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from metalib.core.data import Data
from metalib.core.regression import LeastSquares, Regression, decompose
from metalib.errors import FitError, _check_whole

__all__ = ["Polynomial"]

_MOST_TERMS, _MOST_CELLS, _HIGHEST_DEGREE = 2000, 100_000_000, 50


@dataclass(frozen=True)
class Polynomial(LeastSquares):
    """All terms up to a total degree. A text or true/false input counts as degree 1.

    Among several inputs, one with k levels enters up to the power k - 1, all that it can show.
    """

    degree: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", _check_whole("degree", self.degree, 0))

    @property
    def name(self) -> str:
        return f"polynomial of degree {self.degree}"

    def _terms(self, data: Data) -> np.ndarray:
        """(terms, inputs): a numeric input's power, or the level that a category must have."""
        numeric = data.region.numeric
        highest = [len(np.unique(column)) - 1 for column in data.x.T]
        if len(highest) == 1 and numeric[0]:
            highest = [self.degree]

        def extend(i: int, left: int) -> Iterator[tuple[int, ...]]:
            if i == len(highest):
                yield ()
                return
            for power in range(min(highest[i], left if numeric[i] or not left else highest[i]) + 1):
                used = power if numeric[i] else min(power, 1)
                yield from ((power, *rest) for rest in extend(i + 1, left - used))

        terms = list(itertools.islice(extend(0, self.degree), _MOST_TERMS + 1))
        size, points = len(terms), len(data.x)
        if size > _MOST_TERMS or self.degree > _HIGHEST_DEGREE or size * points > _MOST_CELLS:
            raise FitError(
                f"a {self.name} in {len(highest)} inputs is too large: the limits are degree "
                f"{_HIGHEST_DEGREE}, {_MOST_TERMS:,} terms, and {_MOST_CELLS:,} terms times points"
            )
        if size > points:
            raise FitError(f"a {self.name} has {size} terms, but there are only {points} points")
        order = np.where(numeric, terms, np.minimum(terms, 1)).sum(axis=1)
        return np.array([t for _, t in sorted(zip(-order, terms, strict=True), reverse=True)])

    def _solve(self, data: Data, weights: np.ndarray) -> tuple[Regression, dict[str, Any]]:
        terms = self._terms(data)
        blank = PolynomialSurface(data.region, np.empty(0), np.empty(0), terms)
        if (rank := decompose(blank.jacobian(data.x))[0].shape[1]) < len(terms):
            raise FitError(
                f"the design tells only {rank} of the {len(terms)} terms of a {self.name} apart; "
                "lower the degree, or add points at which the inputs vary separately"
            )
        return blank.refit(data.x, data.mean, weights), {}


@dataclass(frozen=True, eq=False)
class PolynomialSurface(Regression):
    terms: np.ndarray

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        basis, scaled = np.ones((len(x), len(self.terms))), self.region.scale(x)
        for i, powers in enumerate(self.terms.T):
            if self.region.levels[i]:
                basis *= (powers == 0) | (x[:, [i]] == powers)
            else:
                basis *= np.polynomial.legendre.legvander(scaled[:, i], powers.max())[:, powers]
        return basis

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.jacobian(x) @ self.theta

    def refit(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> "PolynomialSurface":
        terms, root = self.jacobian(x), np.sqrt(weights)
        basis, inverse = decompose(terms * root[:, None])
        theta = inverse @ (y * root @ basis)
        return replace(self, theta=theta + inverse @ ((y - terms @ theta) * root @ basis))

    def held_out(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        root = np.sqrt(weights)
        basis = decompose(self.jacobian(x) * root[:, None])[0]
        free = 1 - (basis**2).sum(axis=1)
        residual = y - basis @ (y * root @ basis) / root
        return y - residual / np.where(free > 1e-12, free, np.nan)

    def _expansion(self, raw: bool) -> np.ndarray:
        """The matrix from Legendre coefficients to those of powers of the raw or scaled inputs."""
        matrix = np.ones((len(self.terms),) * 2, np.longdouble)
        for i, powers in enumerate(self.terms.T):
            shift = (self.region.centre[i], self.region.radius[i]) if raw else (0, 1)
            size = powers.max() + 1
            table = np.eye(size) if self.region.levels[i] else _legendre_powers(size, *shift)
            matrix *= table[np.ix_(powers, powers)]
        return matrix

    @cached_property
    def _raw(self) -> np.ndarray:
        return self._expansion(raw=True)

    def reported(self) -> tuple[list[str], np.ndarray, np.ndarray]:
        def factor(name: str, levels: list[Any] | None, power: int) -> str:
            return f"{name}[{levels[power]}]" if levels else name + f"^{power}" * (power > 1)

        r = self.region
        labels = list(map(r.label, range(len(r.inputs))))
        names = [
            "*".join(factor(*each) for each in zip(labels, r.levels, t, strict=True) if each[2])
            for t in self.terms.tolist()
        ]
        values = (self._raw @ self.theta).astype(float)
        return ["intercept", *names[1:]], values, self._raw.astype(float)

    def expression(self) -> str:
        # Raw powers read best, but their terms can cancel beyond the digits that are shown.
        r, values = self.region, self.reported()[1]
        reach = np.where(r.numeric, np.maximum(-r.warp(r.low), r.warp(r.high)), 1) ** self.terms
        raw = np.abs(values) @ reach.prod(axis=1) < 100 * np.abs(self.theta).sum()
        values = values if raw else (self._expansion(raw=False) @ self.theta).astype(float)

        def factor(i: int, power: int) -> str:
            if r.levels[i]:
                return f"(x[{i}] == {power})"
            base = r.term(i) if raw else r.scaled_term(i)
            return base + f"**{power}" * (power > 1)

        parts = [
            "*".join([repr(value), *(factor(i, p) for i, p in enumerate(term) if p)])
            for value, term in zip(values.tolist(), self.terms.tolist(), strict=True)
        ]
        return f"sum({', '.join(parts)})"


@lru_cache(64)
def _legendre_powers(size: int, centre: float, radius: float) -> np.ndarray:
    """Entry (j, k) is the coefficient of x^j in the Legendre polynomial k of (x - centre) / radius.

    The arithmetic is exact, so that raw coefficients lose nothing more than they must.
    """
    c, h = Fraction(centre), Fraction(radius)
    table = np.zeros((size, size), np.longdouble)
    for k in range(size):
        # P_k(u) = sum over m of C(k, m) C(k + m, m) ((u - 1) / 2)^m
        weights = [math.comb(k, m) * math.comb(k + m, m) / (2 * h) ** m for m in range(k + 1)]
        for j in range(k + 1):
            exact: Any = sum(
                weights[m] * math.comb(m, j) * (-c - h) ** (m - j) for m in range(j, k + 1)
            )
            if abs(exact) > 1e308:
                table[j, k] = np.nan
            else:
                table[j, k] = np.longdouble(float(exact)) + float(exact - Fraction(float(exact)))
    return table
