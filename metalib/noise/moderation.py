"""Moderated variances (Smyth, 2004): sample variances, shrunk towards a model of all points.

The true variance at a point is scaled-inverse-chi-square around a log-linear trend, with `prior_df`
degrees of freedom; or the points fall into a quiet and a noisy group. These models are averaged,
each by its marginal likelihood. See section 2 of docs/methods.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

# The trend.
_PRIOR_DFS = np.array([0.7, 1, 2, 4, 10, 200])  # the last leaves almost no scatter around it
_TREND_SD = 1.2  # prior standard deviation of each coefficient of the log variance
_DEGREES = 1, 2, 4, 8, 14
_MOST_TERMS = 40
_DEPENDENT = 1e-8  # a term with a smaller singular value is collinear with the others
_UPPER_TAIL = 0.975  # the quantile at which t is compared with the normal, as in a 95% interval

# Its fit by Fisher scoring. Steps are measured in the log variance.
_MOST_STEPS = 40
_DAMPING = 0.8  # full steps can oscillate
_LONGEST_STEP = 2
_CONVERGED = 0.01

# The two-group model. Its log variances are relative to the median variance.
_MOST_GROUPED_POINTS = 500  # beyond this the grid is slow, ...
_MOST_GROUPED_DF = 8  # ... and with this many df, each point's own variance is precise enough
_GRID_STEP = 0.3
_QUIET_LOGS = np.arange(-7, 1.5, _GRID_STEP)
_GAPS = np.arange(1.8, 7, 2 * _GRID_STEP)  # log variance ratios of the groups, from log 6
_NOISY_FRACTIONS = [0.15, 0.5, 0.85]

_NEGLIGIBLE = 1e-4  # models with a smaller weight are dropped
_BELOW_THE_LEAST = 4  # a variance of 0 counts as the least positive one, divided by this


def t_over_normal(df: np.ndarray) -> np.ndarray:
    """The factor by which Student's t, with at least 2 df, widens a normal 95% interval."""
    return special.stdtrit(np.maximum(df, 2), _UPPER_TAIL) / special.ndtri(_UPPER_TAIL)


class VarianceModel:
    """The moderated `variance` at each point, and the `log_marginal` likelihood of the data.

    Args:
        bases: The design matrices of the trends, from `trend_bases`.
        variance: The sample variances.
        df: Their degrees of freedom.
        trend_only: Whether the true variances lie on the trend.
    """

    def __init__(
        self,
        bases: list[np.ndarray],
        variance: np.ndarray,
        df: np.ndarray,
        trend_only: bool = False,
    ) -> None:
        positive = variance[(variance > 0) & (df > 0)]
        self.unit = float(np.median(positive))
        # Put a floor under the variances, since a few equal runs do not prove that one is tiny. The
        # floor falls as the degrees of freedom rise, but is never zero.
        provable = 10.0 ** -np.maximum(df, 2)
        floor = np.maximum(provable, positive.min() / self.unit / _BELOW_THE_LEAST)
        observed = np.maximum(variance / self.unit, floor)

        prior_dfs = _PRIOR_DFS[-1:] if trend_only else _PRIOR_DFS
        models: list[_Trend | _TwoGroups] = []
        for basis in bases:
            models += _fit_trends(basis, prior_dfs, observed, df)
        if not trend_only and len(df) <= _MOST_GROUPED_POINTS and np.median(df) < _MOST_GROUPED_DF:
            models.append(_TwoGroups(observed, df))

        log_marginals = np.array([model.log_marginal for model in models])
        total = np.logaddexp.reduce(log_marginals)
        # Use the density of the log variances, which is comparable across variance functions.
        self.log_marginal = total + df @ np.log(observed) / 2
        pairs = zip(np.exp(log_marginals - total), models, strict=True)
        self._models = [(weight, model) for weight, model in pairs if weight > _NEGLIGIBLE]

    @property
    def variance(self) -> np.ndarray:
        parts = [weight * model.variance() for weight, model in self._models]
        return self.unit * np.sum(parts, axis=0)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """About `size` posterior draws of the true variances, as (draws, points)."""
        draws = [model.draw(round(weight * size), rng) for weight, model in self._models]
        return self.unit * np.vstack(draws)


@dataclass(frozen=True)
class _Trend:
    basis: np.ndarray  # (points, terms)
    observed: np.ndarray
    df: np.ndarray
    prior_df: float
    coefficients: np.ndarray
    cov_factor: np.ndarray  # of the coefficients
    log_marginal: float

    def _sum_of_squares(self, coefficients: np.ndarray) -> np.ndarray:
        trend = np.exp(coefficients @ self.basis.T)
        return self.prior_df * trend + self.df * self.observed

    def variance(self) -> np.ndarray:
        """Return the moderated variances, times (t quantile / normal quantile)² as a margin."""
        df = self.prior_df + self.df
        distinct, where = np.unique(df, return_inverse=True)
        return t_over_normal(distinct)[where] ** 2 * self._sum_of_squares(self.coefficients) / df

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        normal = rng.normal(size=(size, len(self.cov_factor)))
        coefficients = self.coefficients + normal @ self.cov_factor.T
        chi_square = rng.chisquare(self.prior_df + self.df, (size, len(self.df)))
        return self._sum_of_squares(coefficients) / chi_square


class _TwoGroups:
    """A mixture of a low and a high variance, with no trend, integrated over a grid."""

    def __init__(self, observed: np.ndarray, df: np.ndarray) -> None:
        grid = np.meshgrid(_QUIET_LOGS, _GAPS, _NOISY_FRACTIONS)
        quiet, gap, fraction = (values.ravel() for values in grid)
        logs = np.array([quiet, quiet + gap])[..., None]  # (group, grid, point)
        fractions = np.array([1 - fraction, fraction])[..., None]
        joint = np.log(fractions) - df / 2 * (logs + observed * np.exp(-logs))
        either = np.logaddexp(*joint)
        total = either.sum(axis=1)
        prior_mass = _GRID_STEP / (len(_GAPS) * len(_NOISY_FRACTIONS))

        self.quiet, self.noisy = np.exp(logs)
        self.p_noisy = np.exp(joint[1] - either)  # for each cell of the grid and each point
        self.weights = special.softmax(total)
        self.log_marginal = np.logaddexp.reduce(total) + np.log(prior_mass)

    def variance(self) -> np.ndarray:
        expected = self.quiet * (1 - self.p_noisy) + self.noisy * self.p_noisy
        return self.weights @ expected

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        rows = rng.choice(len(self.weights), size, p=self.weights)
        p_noisy = self.p_noisy[rows]
        is_noisy = rng.random(p_noisy.shape) < p_noisy
        return np.where(is_noisy, self.noisy[rows], self.quiet[rows])


def _fit_trends(
    basis: np.ndarray, prior_dfs: np.ndarray, observed: np.ndarray, df: np.ndarray
) -> list[_Trend]:
    """Fisher scoring of the scaled-F likelihood, for all of `prior_dfs` at once."""
    prior_df = prior_dfs[:, None]
    total_df = prior_df + df
    precision = np.full(basis.shape[1], _TREND_SD**-2)
    precision[0] = 0  # the constant has a flat prior
    weights = df * prior_df / (2 * (total_df + 2))
    information = (basis.T * weights[:, None]) @ basis + np.diag(precision)
    covariance = np.linalg.inv(information)

    beta = np.zeros((len(prior_dfs), len(precision)))
    for _ in range(_MOST_STEPS):
        ratio = observed * np.exp(-beta @ basis.T)
        residual = total_df * ratio / (prior_df + df * ratio) - 1
        score = df / 2 * residual @ basis - precision * beta
        step = (covariance @ score[..., None])[..., 0]
        largest = np.abs(step @ basis.T).max(axis=1, keepdims=True)
        beta = beta + _DAMPING * step / np.maximum(1, largest / _LONGEST_STEP)
        if largest.max() < _CONVERGED:
            break

    # The marginal likelihood, by Laplace's method.
    likelihood = _log_likelihood(beta @ basis.T, prior_df, observed, df)
    prior = np.log(2 * np.pi) + np.log(precision[1:]).sum() - beta**2 @ precision
    log_marginal = likelihood + (prior - np.linalg.slogdet(information)[1]) / 2
    parts = zip(prior_dfs, beta, np.linalg.cholesky(covariance), log_marginal, strict=True)
    return [_Trend(basis, observed, df, *part) for part in parts]


def _log_likelihood(
    trend: np.ndarray, prior_df: np.ndarray, observed: np.ndarray, df: np.ndarray
) -> np.ndarray:
    """Return the log likelihood, up to a constant, of scaled-F variances around a log trend."""
    total_df = prior_df + df
    constant = special.gammaln(total_df / 2) - special.gammaln(prior_df / 2)
    scale = df / 2 * (np.log(prior_df / 2) + trend)
    kernel = total_df / 2 * np.log1p(df * observed * np.exp(-trend) / prior_df)
    return (constant - scale - kernel).sum(axis=1)


def trend_bases(features: np.ndarray) -> list[np.ndarray]:
    """Additive polynomials of rising degree, with orthogonal terms of unit mean square."""
    size, inputs = features.shape
    constant = np.ones((size, 1))
    bases = [constant]
    for degree in _DEGREES:
        if inputs * degree > min(size / 2, _MOST_TERMS):
            break
        powers = np.polynomial.chebyshev.chebvander(features, degree)
        terms = powers[..., 1:].reshape(size, -1)
        axes, singular, _ = np.linalg.svd(terms - terms.mean(axis=0), full_matrices=False)
        distinct = axes[:, singular > _DEPENDENT] * np.sqrt(size)
        basis = np.column_stack([constant, distinct])
        if basis.shape[1] > bases[-1].shape[1]:
            bases.append(basis)
    return bases
