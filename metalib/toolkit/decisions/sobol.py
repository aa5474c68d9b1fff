"""`sensitivity`: Sobol indices, and the inputs' distributions for which they are defined."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from metalib.constraints import OVERSAMPLING
from metalib.core import Metamodel, Point, Region, check_model, need_noise, tails
from metalib.errors import MetalibError, check_known, check_probability, warn
from metalib.text import in_words
from metalib.toolkit.settings import FeasibleSet, allowed, leaving_free
from metalib.validation.design import collinearity

_QuantileFunction = Callable[[np.ndarray], np.ndarray]

_CUT_OFF = 0.05  # the probability that may lie outside the fitted range without a warning
_DISTINCT = 0.5  # a design is a grid if each input has at most this many values per point
_UNEVEN, _CORRELATED = 0.1, 0.3  # the least Kolmogorov distance and rank correlation that matter
_LEVEL = 0.005  # the significance level of the tests for those two
_REFERENCE_POINTS = 2000
_TRIES = 20  # attempts to draw a new value that satisfies the constraints
_BASE_POINTS = 4096  # the base sample size of the Monte Carlo estimate
_DRAWN_POINTS = 800  # the most points at which the true means are drawn jointly
_DRAWS = 1000
_NUMERICAL, _BY_RANKS = 0.01, 0.04  # Monte Carlo error allowed for: without and with constraints

# The points, with shape (blocks, points, inputs), and an estimator. The estimator turns the means
# at those points into first-order and total indices, with shape (2, draws, inputs).
_Design = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]


@dataclass(frozen=True, eq=False)
class InputDistributions:
    """The marginal distribution of each input, as a quantile function."""

    region: Region
    quantiles: dict[int, _QuantileFunction]  # of the inputs that are not uniform

    @classmethod
    def of(cls, model: Metamodel, region: Region, given: Any) -> "InputDistributions":
        if isinstance(given, Mapping):
            check_known("input", given, region.inputs)
            places = map(region.inputs.index, given)
            return cls(region, {i: _truncated(region, i, given[region.inputs[i]]) for i in places})
        if given in (None, "uniform"):
            return cls(region, {})
        if given != "sampled":
            raise MetalibError(
                f"inputs must be 'sampled', 'uniform' or a distribution by name, not {given!r:.60}"
            )
        if (runs := model.coded.runs) is None:
            raise MetalibError(
                "this saved model does not contain its runs, so give the inputs' distributions "
                "yourself"
            )
        empirical = partial(np.quantile, weights=runs.n, method="inverted_cdf")
        return cls(region, {i: partial(empirical, column) for i, column in enumerate(runs.x.T)})

    @cached_property
    def varied(self) -> np.ndarray:
        return np.flatnonzero(self.region.high > self.region.low)

    @property
    def polytope(self) -> FeasibleSet:
        return self.region.feasible

    def at(self, unit: np.ndarray) -> np.ndarray:
        """Map points of the unit cube to the region, by each varied input's quantile function."""
        x = np.tile(self.region.low, (len(unit), 1))
        for i, probabilities in zip(self.varied, unit.T, strict=True):
            x[:, i] = self._quantile(i, probabilities)
        return x

    def _quantile(self, i: int, probabilities: np.ndarray) -> np.ndarray:
        region, step = self.region, self.polytope.step[i]
        low, high = region.low[i], region.high[i]
        if i in self.quantiles:
            return np.clip(self.quantiles[i](probabilities), low, high)
        if i in region.values:
            return np.quantile(region.values[i], probabilities, method="inverted_cdf")
        if getattr(region.declared.domains.get(region.inputs[i]), "log", False):
            return low * (high / low) ** probabilities
        values = probabilities * (high - low + step)
        return np.minimum(low + (values // step * step if step else values), high)

    def redrawn(self, x: np.ndarray, i: int, rng: np.random.Generator) -> np.ndarray:
        """The points with input `i` drawn again, subject to the constraints.

        Inputs that share an equality constraint with it are adjusted to keep that equality.
        """
        is_tied = self.polytope.equalities[:, i].any()
        directions = self.polytope.directions(x, i)
        result = self.polytope.moved(x, i, rng.random(len(x)))  # kept if every attempt fails
        for _ in range(_TRIES):
            values = rng.permutation(x[:, i]) if is_tied else self._quantile(i, rng.random(len(x)))
            new = self.polytope.completed(x + (values - x[:, i])[:, None] * directions)
            is_usable = self.polytope.holds(new) & np.isclose(new[:, i], values)
            result = np.where(is_usable[:, None], new, result)
        return result


def _truncated(region: Region, i: int, distribution: Any) -> _QuantileFunction:
    """The quantile function of the distribution, truncated to the fitted range of input `i`."""
    name, low, high = region.inputs[i], region.low[i], region.high[i]
    if not (region.numeric[i] and hasattr(distribution, "cdf") and hasattr(distribution, "ppf")):
        raise MetalibError(
            f"{name!r} must be a numeric input with a distribution such as scipy.stats.norm(5, 1)"
        )
    below, up_to = distribution.cdf([np.nextafter(low, -np.inf), high])
    if high > low and not up_to > below:
        raise MetalibError(f"the distribution of {name!r} lies outside its fitted range")
    if high > low and (outside := 1 - (up_to - below)) > _CUT_OFF:
        warn(
            f"{outside:.0%} of the distribution of {name} lies outside its fitted range, and is "
            "cut off"
        )
    return lambda probabilities: distribution.ppf(below + probabilities * (up_to - below))


def sampled_unevenly(model: Metamodel) -> list[str]:
    """The undeclared inputs whose design values are not uniform, by a Kolmogorov-Smirnov test.

    Grid designs are not tested.
    """
    region, runs = model.coded.region, model.coded.runs
    if runs is None or max(len(set(column)) for column in runs.x.T) <= _DISTINCT * len(runs.x):
        return []
    uniform, rng = InputDistributions(region, {}), np.random.default_rng(0)
    drawn = uniform.at(rng.random((OVERSAMPLING * _REFERENCE_POINTS, len(uniform.varied))))
    even = region.feasible.sample(drawn, _REFERENCE_POINTS, rng)
    tests = {
        i: scipy.stats.ks_2samp(runs.x[:, i], even[:, i], method="asymp") for i in uniform.varied
    }
    return [
        region.inputs[i]
        for i, test in tests.items()
        if region.inputs[i] not in region.declared.domains
        and test.pvalue < _LEVEL
        and test.statistic > _UNEVEN
    ]


def correlated(model: Metamodel) -> list[str]:
    """The first pair of numeric inputs with a clear Spearman correlation in the design, if any."""
    region, runs = model.coded.region, model.coded.runs
    if runs is None or region.constraints:
        return []
    for i, j in itertools.combinations(
        np.flatnonzero(region.numeric & (np.ptp(runs.x, axis=0) > 0)), 2
    ):
        test = scipy.stats.spearmanr(runs.x[:, i], runs.x[:, j])
        if test.pvalue < _LEVEL and abs(test.statistic) > _CORRELATED:
            return [region.inputs[i], region.inputs[j]]
    return []


def sensitivity(
    model: Metamodel,
    *,
    fixed: Point | None = None,
    seed: int = 0,
    level: float | None = None,
    inputs: str | Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Sobol indices: the fraction of the variance of the mean response that is due to each input.

    With m(X) the predicted mean, the first-order index of input i is Var(E[m | X_i]) / Var(m). The
    total index is E[Var(m | the other inputs)] / Var(m), which includes its interactions.

    The inputs are taken as independent, unless the model has constraints. With constraints, the
    first-order index includes the effects of inputs that must change with input i, and the total
    index counts only the changes that the constraints allow, so the first can be the larger.

    Args:
        model: A fitted metamodel.
        fixed: Inputs that are held constant, with their values.
        seed: The random seed of the points at which the model is evaluated.
        level: A confidence level such as 0.95, to get intervals that allow for the model's error.
        inputs: The distributions of the inputs. "uniform" spreads each evenly over its range, its
            steps or its values, or over its logarithm if it was declared so. "sampled" uses each
            input's empirical distribution in the runs. A mapping gives some inputs a frozen
            distribution of `scipy.stats`, which is truncated to the fitted range. The default is
            uniform, with a warning if the runs are clearly not uniform.

    Returns:
        A table with a row for each input that varies, and the columns `first_order` and `total`.
        With a `level`, also `first_order_low`, `first_order_high`, `total_low` and `total_high`.

    Raises:
        FitError: Intervals are asked of a model whose noise is unknown.

    Example:
        >>> import metalib as ml
        >>> design = ml.designs.lattice({"a": (0, 1), "b": (0, 1)}, 3)
        >>> runs = ml.simulate(lambda rng, a, b: rng.normal(2 * a + b, 0.01), design)
        >>> plane = ml.fit(runs, 1)
        >>> ml.sensitivity(plane).round(2)
           first_order  total
        a          0.8    0.8
        b          0.2    0.2
    """
    check_model(model)
    region = allowed(leaving_free(model.coded.region, fixed))
    distributions = InputDistributions.of(model, region, inputs)
    _warn_of_design(model, region, inputs)
    design = partial(_dependent if region.constraints else _independent, distributions, seed)

    x, estimator = design(_BASE_POINTS)
    means = model.coded.mean(np.vstack(list(x))).reshape(1, *x.shape[:2])
    names = ["first_order", "total"]
    fractions = dict(zip(names, estimator(means)[:, 0], strict=True))
    if level is not None:
        check_probability("level", level)
        need_noise(model)
        least = _BY_RANKS if region.constraints else _NUMERICAL
        small = design(2 ** max(1, int(np.log2(_DRAWN_POINTS / len(x)))))
        for name, changes in zip(names, _changes(model, *small, seed), strict=True):
            low, high = np.quantile(changes, tails(level).ravel(), axis=0)
            fractions[f"{name}_low"] = fractions[name] + np.minimum(low, -least)
            fractions[f"{name}_high"] = fractions[name] + np.maximum(high, least)
    return pd.DataFrame(fractions, np.array(region.inputs, object)[distributions.varied]).clip(0, 1)


def _warn_of_design(model: Metamodel, region: Region, inputs: Any) -> None:
    if model.coded.runs is None:
        return
    if warning := collinearity(model.coded.region, model.coded.runs.x):
        warn(warning)
    elif inputs == "sampled" and (names := correlated(model)):
        warn(f"{in_words(names)} are correlated in the runs, but are taken as independent here")
    varied = list(itertools.compress(region.inputs, region.varies))
    if isinstance(inputs, str) or len(varied) == 1:
        return
    unstated = [name for name in varied if name not in (inputs or {})]
    if names := [name for name in sampled_unevenly(model) if name in unstated]:
        warn(
            f"the runs are spread unevenly over {in_words(names)}, but these shares assume "
            "uniform inputs. Give inputs='sampled' or the distributions; or inputs='uniform', if "
            "that is meant"
        )


def _independent(distributions: InputDistributions, seed: int, size: int) -> _Design:
    """Saltelli's design (2010), for SciPy's estimators."""
    count = len(distributions.varied)
    a, b = np.split(scipy.stats.qmc.Sobol(2 * count, rng=seed).random(size), 2, axis=1)
    mixed = [np.where(np.arange(count) == i, b, a) for i in range(count)]

    def estimator(means: np.ndarray) -> np.ndarray:
        blocks = means.swapaxes(0, 1)
        mixed = np.concatenate([blocks[2:], blocks[:1]])  # SciPy cannot take a single input
        with np.errstate(all="ignore"):
            found = scipy.stats.sobol_indices(
                func={"f_A": blocks[0], "f_B": blocks[1], "f_AB": mixed}, n=size
            )
        indices = np.reshape([found.first_order, found.total_order], (2, len(means), count + 1))
        return indices[..., :-1]

    return np.array([distributions.at(unit) for unit in (a, b, *mixed)]), estimator


def _dependent(distributions: InputDistributions, seed: int, size: int) -> _Design:
    """First-order indices from ranks (Gamboa et al., 2022), and totals as in Jansen (1999)."""
    rng = np.random.default_rng(seed)
    varied = distributions.varied
    drawn = distributions.at(rng.random((OVERSAMPLING * size, len(varied))))
    x = distributions.polytope.sample(drawn, size, rng)
    moved = [distributions.redrawn(x, i, rng) for i in varied]
    orders = [np.lexsort([rng.random(size), x[:, i]]) for i in varied]

    def estimator(means: np.ndarray) -> np.ndarray:
        centred = means[:, 0] - means[:, 0].mean(axis=1, keepdims=True)
        first = [
            (centred[:, order] * centred[:, np.roll(order, 1)]).mean(axis=1) for order in orders
        ]
        total = ((means[:, 1:] - means[:, :1]) ** 2).mean(axis=2) / 2
        with np.errstate(all="ignore"):
            return np.nan_to_num([np.transpose(first), total] / centred.var(axis=1, keepdims=True))

    return np.array([x, *moved]), estimator


def _changes(
    model: Metamodel, x: np.ndarray, estimator: Callable[[np.ndarray], np.ndarray], seed: int
) -> np.ndarray:
    """The indices of each posterior draw minus those of the model, with shape (2, draws, inputs).

    Both are estimated on the same small design, so most of its Monte Carlo error cancels.
    """
    points, place = np.unique(np.vstack(list(x)), axis=0, return_inverse=True)
    means = np.vstack([model.coded.mean(points), model.coded.draw_means(points, _DRAWS, seed)])
    indices = estimator(means[:, place.reshape(x.shape[:2])])
    return indices[:, 1:] - indices[:, :1]
