"""The variance of one run at each design point, estimated with the help of the other points.

A point's variance is scaled-inverse-chi-square around a smooth trend, as in the moderated
variances of gene-expression studies; or the points fall into a quiet and a noisy group. These
hypotheses are not chosen from but averaged, each by its evidence. Under normal noise a point's
mean is independent of all sample variances, so the estimates can weight and test the means freely.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

STRENGTHS = np.array([0.7, 1, 2, 4, 10, 200])  # degrees of freedom of the prior around the trend
TREND_SPREAD = 1.2  # prior deviation of each term of the log variance


class Noise:
    def __init__(
        self, features: np.ndarray, variance: np.ndarray, df: np.ndarray, trend_only: bool = False
    ) -> None:
        positive = variance[(variance > 0) & (df > 0)]
        self.unit = float(np.median(positive))
        # A few runs that agree do not prove a tiny variance; many do, but not a zero one.
        floor = np.maximum(10.0 ** -np.maximum(df, 2), positive.min() / self.unit / 4)
        observed = np.maximum(variance / self.unit, floor)
        strengths = STRENGTHS[-1:] if trend_only else STRENGTHS
        found: list[Any] = [
            h for b in _bases(features) for h in _trends(b, strengths, observed, df)
        ]
        if not trend_only and len(df) <= 500 and np.median(df) < 8:
            found.append(_TwoGroups(observed, df))
        evidences = [h.evidence for h in found]
        chances = special.softmax(evidences)
        # The log density of the log variances, which no rescaling of any of them changes.
        self.evidence = special.logsumexp(evidences) + df @ np.log(observed) / 2
        self.hypotheses = [(p, h) for p, h in zip(chances, found, strict=True) if p > 1e-4]
        self.variance = self.unit * np.sum([p * h.variance() for p, h in self.hypotheses], axis=0)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """About `size` plausible sets of true variances, as (sets, points)."""
        return self.unit * np.vstack([h.draw(round(p * size), rng) for p, h in self.hypotheses])


@dataclass(frozen=True)
class _Trend:
    basis: np.ndarray  # (points, terms)
    observed: np.ndarray
    df: np.ndarray
    strength: float
    coefficients: np.ndarray
    root: np.ndarray  # of the coefficients' covariance
    evidence: float

    def _squares(self, coefficients: np.ndarray) -> np.ndarray:
        return self.strength * np.exp(coefficients @ self.basis.T) + self.df * self.observed

    def variance(self) -> np.ndarray:
        """An uncertain variance acts like a larger one: by as much as t exceeds the normal."""
        distinct, where = np.unique(np.maximum(self.strength + self.df, 2), return_inverse=True)
        widening = (special.stdtrit(distinct, 0.975) / special.ndtri(0.975))[where] ** 2
        return widening * self._squares(self.coefficients) / (self.strength + self.df)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        coefficients = self.coefficients + rng.normal(size=(size, len(self.root))) @ self.root.T
        chi_square = rng.chisquare(self.strength + self.df, (size, len(self.df)))
        return self._squares(coefficients) / chi_square


def _trends(
    basis: np.ndarray, strengths: np.ndarray, s2: np.ndarray, d: np.ndarray
) -> list[_Trend]:
    """Fisher scoring of the scaled-F likelihood, for all strengths at once."""
    d0 = strengths[:, None]
    precision = np.r_[0, np.full(basis.shape[1] - 1, TREND_SPREAD**-2)]
    weights = d * d0 / (2 * (d0 + d + 2))
    information = (basis.T * weights[:, None]) @ basis + np.diag(precision)
    covariance = np.linalg.inv(information)
    beta = np.zeros((len(strengths), basis.shape[1]))
    for _ in range(40):
        ratio = s2 * np.exp(-beta @ basis.T)
        score = d / 2 * ((d0 + d) * ratio / (d0 + d * ratio) - 1) @ basis - precision * beta
        step = (covariance @ score[..., None])[..., 0]
        largest = np.abs(step @ basis.T).max(axis=1, keepdims=True)
        beta = beta + 0.8 * step / np.maximum(1, largest / 2)
        if largest.max() < 0.01:
            break
    trend = beta @ basis.T
    likelihood = (
        special.gammaln((d0 + d) / 2)
        - special.gammaln(d0 / 2)
        - d / 2 * (np.log(d0 / 2) + trend)
        - (d0 + d) / 2 * np.log1p(d * s2 * np.exp(-trend) / d0)
    ).sum(axis=1)
    prior = np.log(2 * np.pi) + np.log(precision[1:]).sum() - beta**2 @ precision
    evidence = likelihood + (prior - np.linalg.slogdet(information)[1]) / 2
    parts = zip(strengths, beta, np.linalg.cholesky(covariance), evidence, strict=True)
    return [_Trend(basis, s2, d, *part) for part in parts]


class _TwoGroups:
    """Two variances, in no order that a trend could follow. Summed over a grid of both."""

    def __init__(self, s2: np.ndarray, d: np.ndarray) -> None:
        step = 0.3
        quiet, gap, share = np.meshgrid(
            np.arange(-7, 1.5, step), np.arange(1.8, 7, 2 * step), [0.15, 0.5, 0.85]
        )
        logs = np.array([quiet.ravel(), (quiet + gap).ravel()])[..., None]  # (2, grid, 1)
        shares = np.array([1 - share.ravel(), share.ravel()])[..., None]
        joint = np.log(shares) - d / 2 * (logs + s2 * np.exp(-logs))
        either = np.logaddexp(*joint)
        total = either.sum(axis=1)
        self.levels, self.noisy = np.exp(logs), np.exp(joint[1] - either)
        self.chances = special.softmax(total)
        self.evidence = special.logsumexp(total) + np.log(step / (gap.shape[0] * gap.shape[2]))

    def variance(self) -> np.ndarray:
        return self.chances @ (self.levels[0] * (1 - self.noisy) + self.levels[1] * self.noisy)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        rows = rng.choice(len(self.chances), size, p=self.chances)
        noisy = rng.random(self.noisy[rows].shape) < self.noisy[rows]
        return np.where(noisy, self.levels[1, rows], self.levels[0, rows])


def _bases(features: np.ndarray) -> list[np.ndarray]:
    """Additive polynomial trends of rising degree, with orthogonal terms of unit size."""
    size = len(features)
    bases = [np.ones((size, 1))]
    for degree in (1, 2, 4, 8, 14):
        if features.shape[1] * degree > min(size / 2, 40):
            break
        terms = np.polynomial.chebyshev.chebvander(features, degree)[..., 1:].reshape(size, -1)
        u, strength, _ = np.linalg.svd(terms - terms.mean(axis=0), full_matrices=False)
        basis = np.column_stack([bases[0], u[:, strength > 1e-8] * np.sqrt(size)])
        if basis.shape[1] > bases[-1].shape[1]:
            bases.append(basis)
    return bases
