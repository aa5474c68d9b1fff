"""Quantiles of the response, and probabilities that it exceeds a threshold.

See section 11 of docs/methods.md.
"""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import scipy

from metalib.core import (
    TINY,
    Bounds,
    Data,
    Experiment,
    FittedModel,
    Groups,
    Statistic,
    Support,
    moments,
)
from metalib.errors import FitError, MetalibError, check_probability
from metalib.text import as_typed
from metalib.toolkit.gp import Candidate, CandidateGP, FitOptions, Posterior, fit_kriging

_TAIL_RUNS = 5  # that must be expected beyond a quantile, over all the points
# Half-width of the probability window that estimates the density: as a fraction of the tail
# probability, and at most.
_WINDOW, _WIDEST_WINDOW = 0.6, 0.15
_LEAST_SPARSITY = 0.5  # floor on 1 / density, in standard deviations; ties would make it 0
_REACH = 3  # a point's mean pseudo-observation stays in bounds up to this many standard errors
_ON_BOUND = 0.001  # a mean within this many standard deviations of a bound is put on it
_RARE = 1e-6 * 2.0 ** np.arange(19)  # tail probabilities at which the fitted quantiles are computed
_BINARY = Support(0.0, 1.0, is_integer=True, has_boundary_mass=True)
_ORDINALS = {"1": "st", "2": "nd", "3": "rd"}


def quantile(response: str, probability: float) -> Statistic:
    """Refer to a quantile of a response, for use in `decide` in place of the response's name.

    Args:
        response: The name of the response.
        probability: The probability that a run is at or below the quantile, such as 0.9 for the
            90th percentile.

    Returns:
        An object to use as the objective or in a limit.

    Raises:
        MetalibError: The probability is not between 0 and 1.

    Example:
        >>> import metalib as ml
        >>> limit = ml.quantile("wait", 0.9), "<=", 30
        >>> limit
        (90th percentile of wait, '<=', 30)
    """
    check_probability("quantile", probability)
    return Quantile(_checked_name(response), float(probability))


def above(response: str, threshold: float) -> Statistic:
    """Refer to the probability that a response exceeds a threshold, for use in `decide`.

    Args:
        response: The name of the response.
        threshold: The value to exceed. A run that equals it does not count as above it.

    Returns:
        An object to use as the objective or in a limit.

    Raises:
        MetalibError: The threshold is not a finite number.

    Example:
        >>> import metalib as ml
        >>> ml.above("size", 20)
        probability of size above 20
    """
    if not (isinstance(threshold, numbers.Real) and math.isfinite(threshold)):
        raise MetalibError(f"above must be a finite number, not {threshold!r}")
    return Exceedance(_checked_name(response), float(threshold))


def _checked_name(response: object) -> str:
    if not isinstance(response, str):
        raise MetalibError(f"the first argument must be a response's name, not {response!r:.60}")
    return response


def statistic_of(
    data: Data, probability: Any, threshold: float | None, bounds: Bounds | None
) -> Statistic:
    """Return the statistic that `fit`'s `quantile` or `above` asks for."""
    if probability is not None and threshold is not None:
        raise MetalibError("give quantile= or above=, not both")
    response, support = data.experiment.response, Support.of(data.groups, bounds)
    statistic = quantile(response, probability) if threshold is None else above(response, threshold)
    if isinstance(statistic, Quantile) and bounds is not None:
        statistic = replace(statistic, bounds=support)
    return statistic


@dataclass(frozen=True, repr=False)
class Exceedance(Statistic):
    """P(response > threshold), fitted as the mean of the runs' 0/1 indicators."""

    response: str
    threshold: float

    is_mean_of_runs = True

    def in_words(self, response: str) -> str:
        return f"probability of {response} above {as_typed(self.threshold)}"

    @property
    def arguments(self) -> dict[str, float]:
        return {"above": self.threshold}

    def observe(self, data: Data) -> Data:
        groups = data.groups
        groups.need_runs(f"the {self.name}")
        y = (groups.y > self.threshold).astype(float)
        indicators = replace(groups, y=y, **moments(groups.point, y)._asdict())
        return data.of_statistic(self, data.cached(self, lambda: indicators), _BINARY)

    def check(self, data: Data) -> None:
        data.groups.need_runs(f"the {self.name}")
        is_above = data.groups.y > self.threshold
        if is_above.any() and not is_above.all():
            return
        side, runs = "at or below" if is_above.all() else "above", len(is_above)
        needed = max(self._runs_needed(data, -1 if is_above.all() else 1), _TAIL_RUNS * runs)
        count = f"{float(f'{min(needed, 1 / _RARE[0]):.1g}'):,.0f}"
        raise FitError(
            f"none of the {runs:,} runs has {self.response} {side} {as_typed(self.threshold)}, so "
            f"they cannot show how that probability varies; on average it is below {3 / runs:.2g}, "
            f"with 95% confidence. Seeing it would take about {count} runs, or more"
        )

    def _runs_needed(self, data: Data, sign: int) -> float:
        """Estimate the runs needed for `_TAIL_RUNS` of them to fall beyond the threshold.

        The runs are taken as normal, gamma or beta. `sign` is 1 for the upper tail and -1 for the
        lower.
        """
        model = _pilot(data, None)
        x = data.at_most(len(_RARE) ** 2).x
        probabilities = (1 - _RARE if sign > 0 else _RARE)[:, None]
        quantiles = model.support.quantiles(model.mean(x), model.std(x), probabilities)
        is_beyond = sign * (quantiles - self.threshold) > 0
        rate = float((_RARE[:, None] * is_beyond).max(axis=0).mean())
        return _TAIL_RUNS / rate if rate else math.inf

    def estimate(self, y: np.ndarray, risk: float) -> tuple[float, float, float]:
        """Return the sample proportion and its Clopper-Pearson bounds."""
        over, under = int((y > self.threshold).sum()), int((y <= self.threshold).sum())
        low = scipy.stats.binomtest(over, len(y), alternative="greater").proportion_ci(1 - risk).low
        most = scipy.stats.binomtest(len(y) - under, len(y), alternative="less")
        return over / (over + under), low, most.proportion_ci(1 - risk).high


@dataclass(frozen=True, repr=False)
class Quantile(Statistic):
    """A quantile, fitted as the mean of its recentred influence function.

    See Firpo, Fortin and Lemieux (2009).
    """

    response: str
    probability: float
    bounds: Support | None = None  # of a run, if they were given

    is_mean_of_runs = False

    def in_words(self, response: str) -> str:
        percent = as_typed(100 * self.probability)
        is_teen = percent.zfill(2)[-2] == "1"
        ending = "th" if is_teen else _ORDINALS.get(percent[-1], "th")
        return f"{percent}{ending} percentile of {response}"

    @property
    def arguments(self) -> dict[str, float]:
        return {"quantile": self.probability}

    @property
    def _tail(self) -> float:
        return round(min(self.probability, 1 - self.probability), 12)

    def check(self, data: Data) -> None:
        groups = data.groups
        groups.need_runs(f"the {self.name}")
        if Support.of(groups).is_binary:
            raise FitError(f"{self.response} has only two values; fit its mean, and not a quantile")
        count, unit = len(groups.y), "runs"
        if groups.roles.common_random_numbers:  # all the points then see the same extremes
            count, unit = int(groups.n.max()), "replications on common random numbers"
        if count < (needed := math.ceil(_TAIL_RUNS / self._tail)):
            raise FitError(
                f"{count:,} {unit} cannot show the {self.name}; that needs {needed:,} {unit} "
                f"or more, so that about {_TAIL_RUNS} lie beyond it"
            )
        if groups.df.any() and not groups.variance.any():
            raise FitError(
                f"all replications of {self.response} agree, so each quantile is the mean; fit "
                "the mean instead"
            )

    def observe(self, data: Data) -> Data:
        """This fits a pilot model of the mean, from which the runs' pseudo-observations follow."""
        data.groups.need_runs(f"the {self.name}")
        return data.of_statistic(self, *data.cached(self, lambda: self._as_means(data.experiment)))

    def _as_means(self, experiment: Experiment) -> tuple[Groups, Support]:
        """The mean pseudo-observation of each point, and the values that it can take."""
        data = Data.of(experiment)  # in its own region, whichever model asks
        groups, pilot = data.groups, _pilot(data, self.bounds)
        support = pilot.run_support
        y, variance = self._pseudo_observations(data, pilot)
        mean = _onto_bounds(np.bincount(groups.point, y) / groups.n, variance, support)
        as_means = replace(
            groups,
            roles=groups.roles._replace(count="runs"),
            y=mean,
            point=np.arange(len(mean)),
            mean=mean,
            variance=variance * (support.distance_to_bound(mean) > 0),
            df=np.maximum(groups.df, 1),  # the variance is known even without replications
            single_runs=replace(groups, y=y),
        )
        return as_means, support

    def shifted_mean(self, data: Data) -> Posterior | None:
        """Return the kriging of the mean, with each point moved to its quantile; None if large.

        All quantiles then come from one distribution and one smoother, and so keep their order.
        """
        pilot = _pilot(Data.of(data.experiment), self.bounds)
        posterior = cast(Posterior, pilot.surface)
        (quantiles,) = pilot.run_quantiles(posterior.x, np.array([self.probability]))
        ends = np.array([pilot.mean(posterior.x), quantiles])
        ends = posterior.support.inside(ends, posterior.resolution)
        candidates: list[Candidate] = []
        for each in posterior.candidates:
            if not isinstance(each, CandidateGP):
                return None
            candidates.append(replace(each, z=each.z + each.link(ends[1]) - each.link(ends[0])))
        return replace(posterior, candidates=candidates, replication_errors=None)

    def _pseudo_observations(self, data: Data, pilot: FittedModel) -> tuple[np.ndarray, np.ndarray]:
        """Return each run's recentred influence function, and its variance at each point.

        For a run y it is q + (p - [y <= q]) / density, where q is the pilot model's p-quantile. Its
        mean is one Newton step from q towards the true quantile.
        """
        wanted, support, groups = self.probability, pilot.run_support, data.groups
        window = min(_WINDOW * self._tail, _WIDEST_WINDOW)
        below, start, beyond = pilot.run_quantiles(data.x, wanted + window * np.array([-1, 0, 1]))
        sparsity = (beyond - below) / (2 * window)  # one over the density
        sparsity = np.maximum(sparsity, _LEAST_SPARSITY * pilot.std(data.x))
        margins = start[groups.point] - groups.y
        is_below = margins >= 0
        if support.is_integer:  # each whole number is spread over a unit, which breaks the ties
            is_below, sparsity = np.clip(margins + 1 / 2, 0, 1), np.maximum(sparsity, 1)

        # Clipping at a bound would bias the mean, so the slope is reduced for steps in both
        # directions.
        reach = _REACH * np.sqrt(wanted * (1 - wanted) / data.n)
        slope_down = (start - support.low) / (np.minimum(reach, 1 - wanted) + TINY)
        slope_up = (support.high - start) / (np.minimum(reach, wanted) + TINY)
        slope = np.min([sparsity, slope_down, slope_up], axis=0)
        y = start[groups.point] + slope[groups.point] * (wanted - is_below)
        return y, wanted * (1 - wanted) * sparsity**2

    def estimate(self, y: np.ndarray, risk: float) -> tuple[float, float, float]:
        """Return the sample quantile, and distribution-free bounds from the order statistics."""
        middle = np.nanquantile(y, self.probability, method="median_unbiased")
        bounds = []
        for side, (alternative, worst) in enumerate({"greater": -np.inf, "less": np.inf}.items()):
            runs = np.where(np.isnan(y), worst, y)
            test = scipy.stats.quantile_test(runs, p=self.probability, alternative=alternative)
            bound = test.confidence_interval(1 - risk)[side]
            bounds.append(worst if np.isnan(bound) else float(bound))  # NaN if the runs are too few
        return float(middle), bounds[0], bounds[1]

    def fewest_runs(self, risk: float) -> int:
        return math.ceil(math.log(risk) / math.log(1 - self._tail))


def _onto_bounds(mean: np.ndarray, variance: np.ndarray, support: Support) -> np.ndarray:
    """Move means that are negligibly far from a bound onto it.

    Such a tiny distance would otherwise set the resolution of the log or logit link.
    """
    slack = _ON_BOUND * np.sqrt(variance)
    mean = np.where(mean < support.low + slack, support.low, mean)
    return np.where(mean > support.high - slack, support.high, mean)


def _pilot(data: Data, bounds: Support | None) -> FittedModel:
    """Fit the kriging model of the mean, whose run distribution gives first estimates."""
    ends = (bounds.low, bounds.high) if bounds else None
    return fit_kriging(data, FitOptions.of(data, "auto", ends, "auto")).coded
