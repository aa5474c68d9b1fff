"""The default lack-of-fit test, which keeps its significance level with few replications.

docs/families.md describes it. Its seed is fixed, so the same runs give the same p-value.
"""

import numpy as np

from metalib.core import Data, decompose, one_thread
from metalib.families import Regression
from metalib.noise import VarianceModel, trend_bases, variance_model
from metalib.validation.result import TestResult, f_test, monte_carlo
from metalib.validation.skewed import is_non_normal, single_outcomes, variance_ratio

NAME = "Calibrated lack of fit"

_FEWEST_DRAWS, _MOST_DRAWS = 100, 3000
_MOST_NUMBERS = 5_000_000  # draws times points, which bounds the memory
_TAIL_FACTOR = 4  # a point's df times this is the df of its t loss; see notebook 06
_TURNS = 4000  # random rotations in the rotation test
_NIL = 1e-6  # a smaller scaled residual or relative singular value is rounding error


def calibrated_test(
    surface: Regression, data: Data, new_data: bool, df_resid: int, alpha: float
) -> TestResult:
    """Run the test that suits the runs: 0/1, non-normal, correlated, or independent normal."""
    rng = np.random.default_rng(0)
    with one_thread():
        if not data.variance.any():
            return _against(*single_outcomes(surface, data, new_data, rng), df_resid, alpha)
        if is_non_normal(data):
            return f_test(NAME, *variance_ratio(surface, data, new_data), alpha)
        if not new_data and data.table is not None:
            return _under_common_numbers(surface, data, data.table, alpha, rng)
        return _independent(surface, data, new_data, alpha, rng)


def _span(surface: Regression, data: Data, sqrt_weights: np.ndarray, new_data: bool) -> np.ndarray:
    """Return an orthonormal basis of the column space of the weighted Jacobian."""
    slopes = surface.jacobian(data.x) * sqrt_weights[:, None]
    if new_data:  # the uncertainty of the estimates enters as pseudo-observations
        slopes = slopes @ np.nan_to_num(surface.cov_factor)
        slopes = np.vstack([slopes, np.eye(slopes.shape[1])])
    return decompose(slopes)[0]


def _unexplained(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Project each row onto the orthogonal complement of `basis`."""
    return rows - rows @ basis @ basis.T


def _independent(
    surface: Regression, data: Data, new_data: bool, alpha: float, rng: np.random.Generator
) -> TestResult:
    """Test the weighted residuals by Monte Carlo, drawing the variances from their posterior."""
    noise = variance_model(data)
    sqrt_weights = np.sqrt(data.n / noise.variance)
    basis = _span(surface, data, sqrt_weights, new_data)
    padding = 0, len(basis) - len(sqrt_weights)
    df_resid = len(basis) - basis.shape[1]
    # As in a t likelihood, large residuals are damped, since a variance may be underestimated.
    tail = _TAIL_FACTOR * np.pad(np.maximum(data.df, 2), padding, mode="mean")

    def misfit(rows: np.ndarray) -> np.ndarray:
        squares = _unexplained(rows, basis) ** 2
        return np.log1p(squares / tail) @ tail / df_resid

    residual = data.mean - surface.mean(data.x)
    statistic = float(misfit(np.pad(residual * sqrt_weights, padding)))
    draws = int(np.clip(_MOST_NUMBERS // len(sqrt_weights), _FEWEST_DRAWS, _MOST_DRAWS))
    spread = np.sqrt(noise.draw(draws, rng) / noise.variance)
    spread = np.pad(spread, ((0, 0), padding), constant_values=1)
    null = misfit(spread * rng.normal(size=spread.shape))
    return _against(statistic, null, df_resid, alpha)


def _under_common_numbers(
    surface: Regression, data: Data, table: np.ndarray, alpha: float, rng: np.random.Generator
) -> TestResult:
    """Test lack of fit under common random numbers.

    The residuals of one replication at all points form a vector, and these vectors are independent.
    Hotelling's test is used if there are enough of them, and a rotation test otherwise.
    """
    residuals = table - surface.mean(data.x)[:, None]
    points, runs = table.shape
    # The weights depend only on sums of squares, so rotating the replications leaves them the same.
    squares = (residuals**2).mean(axis=1)
    bases = trend_bases(data.region.features(data.x))
    variance = VarianceModel(bases, squares, np.full(points, runs)).variance
    sqrt_weights = np.sqrt(data.n / variance)
    basis = _span(surface, data, sqrt_weights, new_data=False)
    df_resid = points - basis.shape[1]
    rows = _unexplained(residuals.T * sqrt_weights, basis)
    if np.abs(rows).max() < _NIL:  # the model fits every replication exactly
        return TestResult(NAME, 0.0, 1.0, np.nan, alpha, (df_resid,))

    mean = rows.mean(axis=0)
    _, strength, axes = np.linalg.svd(rows - mean, full_matrices=False)
    can_invert = runs > 2 * df_resid + 1 and strength[df_resid - 1] > _NIL * strength[0]
    if can_invert:  # Hotelling's test (1931)
        scores = axes[:df_resid] @ mean / strength[:df_resid]
        distance = runs * (scores**2).sum()
        return f_test(
            NAME, distance * (runs - df_resid) / df_resid, (df_resid, runs - df_resid), alpha
        )

    # Rotation test (Langsrud, 2005). Under the null hypothesis, rotating the replications leaves
    # their distribution unchanged, so the mean's fraction of the total sum of squares is
    # distributed like that of a random direction.
    energy = np.linalg.svd(rows, compute_uv=False) ** 2
    turns = rng.chisquare(1, (_TURNS, len(energy)))
    rest = rng.gamma((runs - len(energy)) / 2, 2, _TURNS)
    null = turns @ energy / (turns.sum(axis=1) + rest) / energy.sum()
    return _against(runs * mean @ mean / energy.sum(), null, df_resid, alpha)


def _against(statistic: float, null: np.ndarray, df_resid: int, alpha: float) -> TestResult:
    """Return the Monte Carlo test of `statistic` against draws from its null distribution."""
    pvalue, critical = monte_carlo(statistic, null, alpha)
    note = "the p-value is simulated, and may really be smaller" if statistic > null.max() else ""
    return TestResult(NAME, float(statistic), pvalue, critical, alpha, (df_resid,), note)
