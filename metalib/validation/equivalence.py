"""A test of whether two simulation models agree, after Kleijnen et al. (1998)."""

import numpy as np

from metalib.core import Experiment
from metalib.errors import DataError, warn
from metalib.validation.result import TestResult, f_test, impossible


def differences_on_sums(
    original: Experiment, surrogate: Experiment, *, weighted: bool = True, alpha: float = 0.05
) -> TestResult:
    """Test two models for equal means and variances, by regressing differences on sums.

    At each point, the difference between the two models' means is regressed on their sum. An F test
    then checks that the intercept and the slope are both zero. Simulate both models with the same
    seed and design, so that their runs at a point are paired and the points stay independent.

    Args:
        original: The runs of one model.
        surrogate: The runs of the other model.
        weighted: Whether to weight each point by the inverse variance of its mean difference.
        alpha: The significance level.

    Returns:
        The result of the test. Its `details` hold the line's `intercept` and `slope`, the residual
        sums of squares with and without the line (`sse_full`, `sse_reduced`), and the `correlation`
        of the two models' means.

    Raises:
        DataError: The points or the numbers of replications differ.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> slower = ml.Experiment(runs.runs.assign(y=1.1 * runs.runs["y"]), "interarrival", "y")
        >>> ml.validation.differences_on_sums(runs, slower).rejected
        True
    """
    if original.points.to_dict("list") != surrogate.points.to_dict("list"):
        raise DataError("the two experiments must have the same design points")
    first, second = original.groups, surrogate.groups
    if not np.array_equal(first.n, second.n) or np.ptp(first.n):
        raise DataError("the two experiments must have one number of replications at all points")
    first.need_runs("this test")
    second.need_runs("this test")
    if original.common_random_numbers or surrogate.common_random_numbers:
        warn("the test takes the points as independent, but they share their random numbers")

    name = "Weighted differences on sums" if weighted else "Differences on sums"
    differences = first.table() - second.table()
    points, runs = differences.shape
    difference = differences.mean(axis=1)
    total = (first.table() + second.table()).mean(axis=1)
    df = 2, points - 2
    if points < 3 or not np.ptp(total):
        return impossible(name, "it needs three or more points whose means differ", alpha)
    if not difference.any():
        return f_test(name, 0.0, df, alpha)
    if weighted and not np.ptp(differences, axis=1).all():
        return impossible(name, "weights need differences that vary at every point", alpha)

    weights = runs / differences.var(axis=1, ddof=1) if weighted else np.ones(points)
    line = np.polynomial.Polynomial.fit(total, difference, 1, w=np.sqrt(weights))
    full = weights @ (difference - line(total)) ** 2
    reduced = weights @ difference**2
    statistic = (reduced - full) / 2 / (full / (points - 2)) if full else np.inf
    return f_test(
        name,
        statistic,
        df,
        alpha,
        intercept=float(line(0)),
        slope=float(line.deriv()(0)),
        sse_full=float(full),
        sse_reduced=float(reduced),
        correlation=float(np.corrcoef(first.mean, second.mean)[0, 1]),
    )
