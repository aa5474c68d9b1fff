"""The posterior of the true mean: a mixture of candidate models, each with its own link.

This is Bayesian model averaging (Hoeting, Madigan, Raftery and Volinsky, 1999). See section 5 of
docs/methods.md.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy import special

from metalib.core import (
    TINY,
    Link,
    MeanDistribution,
    Program,
    Region,
    Support,
    Surface,
    cholesky,
    one_thread,
    tails,
)
from metalib.families import ParametricSurface
from metalib.toolkit.gp.process import Process, ProcessStack, gram, inverse_lengths_of

_QUANTILE_DIGITS = 1e-10  # the tolerance of a quantile, as a fraction of its first bracket
_NEIGHBOURS = 50  # points over which a formula or a network averages the errors that they share
# Saved models of formats 2 and 3 store ρ and the range of a correlation ρ exp(-distance / range)
# between the noise at two points. These are the values for no correlation.
INDEPENDENT = 0.0, 1.0


@dataclass(frozen=True, eq=False)
class CandidateGP:
    """The linked mean is a constant, plus perhaps a trend, plus a Gaussian process."""

    region: Region
    link: Link
    kernel: str
    trend: ParametricSurface | None
    z: np.ndarray  # the working response at the design points
    noise: np.ndarray  # its variances at a noise scale of 1
    hyperparameters: np.ndarray  # one row for each draw, ordered as in `RestrictedLikelihood`
    weight: float = 1.0
    inflation: float = 1.0  # factor on the variance, from cross-validation
    aliased: ParametricSurface | None = None  # polynomial terms that the design cannot estimate

    def components(
        self, x: np.ndarray, crn_correlation: Sequence[float] = INDEPENDENT
    ) -> list[Process]:
        """Return a process for each draw of the hyperparameters, conditioned on the points `x`."""
        noise = self.noise
        rho, range_ = crn_correlation
        if rho:
            features = self.region.as_spaced().features(x)
            correlation = rho * np.exp(-scipy.spatial.distance.cdist(features, features) / range_)
            np.fill_diagonal(correlation, 1)
            noise = correlation * np.sqrt(np.outer(noise, noise))
        processes = []
        for theta in self.hyperparameters:
            amplitude, noise_scale = np.exp(theta[:2])
            kernel = self.kernel, inverse_lengths_of(self.region, theta[2:]), amplitude
            data = x, self.z, noise_scale * noise
            processes.append(Process(self.region, *kernel, *data, self.inflation, self.trend))
        return processes


@dataclass(frozen=True, eq=False)
class ParametricCandidate:
    """A candidate for a large table: a formula or a network, with a normal posterior."""

    link: Link
    surface: ParametricSurface
    weight: float = 1.0
    inflation: float = 1.0  # factor on the variance, from held-out points


Candidate = CandidateGP | ParametricCandidate
Moments = tuple[float, Link, np.ndarray, np.ndarray]  # weight, link, linked mean, (co)variance


@dataclass(frozen=True, eq=False)
class Posterior(Surface, MeanDistribution):
    """A mixture of candidate models, each with one or more components."""

    support: Support
    resolution: float  # an interval's end this near to a bound is put on it, if runs lie on a bound
    x: np.ndarray
    y: np.ndarray  # the averages of the runs
    candidates: list[Candidate]  # the most probable first
    deterministic: bool  # whether replications agreed, so that any scatter belongs to the mean
    noisy: bool  # whether the runs plainly vary at random, so that replications would help
    # Under common random numbers, a factor of the covariance matrix of `y`.
    replication_errors: np.ndarray | None = None
    by_link: bool = False  # whether the prediction averages components on their link's scale
    crn_correlation: list[float] = field(default_factory=lambda: list(INDEPENDENT))

    @property
    def name(self) -> str:
        is_kriging = all(isinstance(each, CandidateGP) for each in self.candidates)
        return "kriging" if is_kriging else "model average"

    @property
    def n_hyperparameters(self) -> int:
        return 1 + len(self.region.inputs)

    @cached_property
    def _components(self) -> dict[Candidate, list[Any]]:
        """The surfaces of each candidate, which share its weight equally."""
        components: dict[Candidate, list[Any]] = {}
        with one_thread():  # so that they are factored the same way on any number of cores
            for each in self.candidates:
                if isinstance(each, ParametricCandidate):
                    components[each] = [each.surface]
                    continue
                components[each] = each.components(self.x, self.crn_correlation)
                for process in components[each]:
                    _ = process.weights
        return components

    @cached_property
    def _surfaces(self) -> list[Any]:
        return [surface for surfaces in self._components.values() for surface in surfaces]

    @cached_property
    def _groups(self) -> list[tuple[Link, list[int], np.ndarray]]:
        """The components that are averaged on their link's scale, with their rows and weights.

        An average of exponentials would follow whichever component is largest, however improbable.
        Saved models of formats 2 and 3 use that average, so each of their components is a group.
        """
        owners = [each for each, surfaces in self._components.items() for _ in surfaces]
        weights = np.array([each.weight / len(self._components[each]) for each in owners])
        groups = defaultdict(list)
        for row in np.flatnonzero(weights).tolist():
            groups[owners[row].link, None if self.by_link else row].append(row)
        return [(link, rows, weights[rows]) for (link, _), rows in groups.items()]

    @cached_property
    def _stacks(self) -> list[tuple[list[int], Callable[[np.ndarray], np.ndarray]]]:
        """The rows of components that are evaluated together, and a function for their means."""
        stacks = []
        processes = defaultdict(list)
        for row, each in enumerate(self._surfaces):
            if isinstance(each, Process):
                processes[each.region.logs.tobytes()].append(row)
            else:
                stacks.append(([row], each.mean))
        for rows in processes.values():
            stacks.append((rows, ProcessStack([self._surfaces[row] for row in rows])))
        return stacks

    def _prediction(self, f: np.ndarray) -> np.ndarray:
        """Average the linked means `f`, which have a row for each component."""
        total = np.zeros(f.shape[1])
        for link, rows, weights in self._groups:
            total += weights.sum() * link.mean(weights @ f[rows] / weights.sum())
        return total

    def mean(self, x: np.ndarray) -> np.ndarray:
        f = np.empty((len(self._surfaces), len(x)))
        for rows, linked_means in self._stacks:
            f[rows] = linked_means(x)
        return self._prediction(f)

    def _moments(self, x: np.ndarray, joint: bool = False) -> Iterator[Moments]:
        """Yield each component's weight, link, linked mean, and variances or `joint` covariance."""
        inside = np.clip(x, self.region.low, self.region.high)  # high powers would explode outside
        for each, surfaces in self._components.items():
            weight = each.weight / len(surfaces)
            if isinstance(each, ParametricCandidate):
                spread = each.inflation * gram(each.surface.error_factor(x), joint)
                f = each.surface.mean(x)
                if self.replication_errors is not None:  # smoothing leaves their local mean
                    near = nearest_rows(self.region, self.x, x, _NEIGHBOURS)
                    shared = self.replication_errors[near].mean(axis=1)
                    spread += gram(shared / (each.link.slope(f)[:, None] + TINY), joint)
                yield weight, each.link, f, spread
                continue
            aliased = gram(each.aliased.error_factor(inside), joint) if each.aliased else 0
            features = surfaces[0].features(x)
            for process in surfaces:
                errors = self.replication_errors
                if errors is not None:
                    errors = errors / (each.link.slope(process.fitted())[:, None] + TINY)
                f, spread = process.moments(features, joint, errors)
                if self.deterministic:  # what was fitted as noise is a nugget of the mean itself
                    nugget = np.median(process.noise_variances)
                    spread += nugget * np.eye(len(x)) if joint else nugget
                yield weight, each.link, f, spread + aliased

    def marginals(self, x: np.ndarray) -> "Marginals":
        moments = list(self._moments(x))
        return Marginals(moments, self._prediction(np.array([f for _, _, f, _ in moments])))

    def variance(self, x: np.ndarray) -> np.ndarray:
        return self.marginals(x).variance()

    def cdf(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self.marginals(x).cdf(values[:, None]).T

    def interval(self, x: np.ndarray, level: float) -> np.ndarray:
        low, high = self.marginals(x).quantiles(tails(level))
        # A log or a logit never reaches a bound, though a mean may.
        support = self.support
        reach = self.resolution * support.has_boundary_mass
        low = np.where(low < support.low + reach, support.low, low)
        high = np.where(high > support.high - reach, support.high, high)
        return np.column_stack([low, high])

    def joint_covariance(self, x: np.ndarray) -> np.ndarray:
        """Return the covariance matrix of the mean at `x`, by the delta method for each link."""
        centre = self.mean(x)
        within = np.zeros((len(x), len(x)))
        between = []
        for weight, link, f, covariance in self._moments(x, joint=True):
            slope = np.sqrt(weight) * link.slope(f)
            covariance *= slope
            covariance *= slope[:, None]
            within += covariance
            between.append(np.sqrt(weight) * (link.mean(f) - centre))
        return within + np.transpose(between) @ between

    def draws(self, x: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        drawn = []
        reached = 0.0
        for weight, link, f, covariance in self._moments(x, joint=True):
            count = round((reached + weight) * size) - round(reached * size)
            reached += weight
            errors = rng.normal(size=(count, len(x))) @ cholesky(covariance).T
            drawn.append(link.mean(f + errors))
        return np.vstack(drawn)

    def cv_predict(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return leave-one-out predictions in closed form, with the hyperparameters held fixed."""
        is_own = np.array_equal(x, self.x) and np.array_equal(y, self.y)
        predictions = []
        for each, surfaces in self._components.items():
            surface = surfaces[0]
            f = surface.mean(x)
            slope = each.link.slope(f)
            z = f + (y - each.link.inverse(f)) / slope
            if isinstance(each, ParametricCandidate):  # to first order in the leverage
                left_out = f - (z - f) * np.minimum(surface.variance(x) * weights * slope**2, 1)
            else:
                noise = 1 / (weights * slope**2)
                process = surface if is_own else replace(surface, x=x, y=z, noise=noise)
                left_out = process.y - process.loo_residuals()
            predictions += [left_out] * len(surfaces)
        return self._prediction(np.array(predictions))

    def parameters(self) -> pd.DataFrame:
        """Return the parameters of the most probable candidate, preferring one without a trend.

        They are on the scale of that candidate's link.
        """
        firsts = [surfaces[0] for surfaces in self._components.values()]
        return min(firsts, key=lambda each: bool(getattr(each, "trend", None))).parameters()

    def write(self, program: Program) -> None:
        program.add("total = 0.0")
        for link, rows, weights in self._groups:
            program.add("linked = 0.0")
            for row, share in zip(rows, weights / weights.sum(), strict=True):
                self._surfaces[row].write(program)
                program.add(f"linked = linked + {share} * y")
            mean = self.support.clip_source(link.inverse_source("linked"))
            program.add(f"total = total + {weights.sum()} * {mean}")
        program.add("y = total")


class Marginals:
    """The marginal posterior at each point: a mixture of normals, each on its link's scale."""

    def __init__(self, moments: list[Moments], mean: np.ndarray) -> None:
        self.mean = mean  # the prediction
        self._groups = []  # for each link: its components' weights, means and standard deviations
        for link in dict.fromkeys(each[1] for each in moments):
            weights, _, f, variances = zip(*(m for m in moments if m[1] == link), strict=True)
            self._groups.append(
                (link, np.array(weights), np.array(f), np.sqrt(np.abs(variances)) + TINY)
            )

    def variance(self) -> np.ndarray:
        """Return the variances, taking a component's SD as half the width of its 68% interval."""
        total = np.zeros(len(self.mean))
        for link, weights, f, std in self._groups:
            within = (link.mean(f + std) - link.mean(f - std)) / 2
            total += weights @ (within**2 + (link.mean(f) - self.mean) ** 2)
        return total

    def cdf(self, values: np.ndarray, points: Any = slice(None)) -> np.ndarray:
        """Return P(mean <= value). The last axis of `values` runs over the points."""
        below = 0
        for link, weights, f, std in self._groups:
            scores = (link(values)[..., None, :] - f[:, points]) / std[:, points]
            below += weights @ special.ndtr(scores)
        return np.minimum(below, 1)

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the quantiles for a column of probabilities, by root finding.

        The least and the greatest of the components' quantiles bracket the mixture's quantile.
        """
        from scipy.optimize.elementwise import find_root

        scores = special.ndtri(probabilities)[..., None]
        own = np.hstack([link.mean(f + scores * std) for link, _, f, std in self._groups])
        low, width = own.min(axis=1), np.ptp(own, axis=1)

        def excess(fraction: Any, low: Any, width: Any, probability: Any, point: Any) -> Any:
            below = self.cdf((low + fraction * width).ravel(), point.ravel().astype(int))
            # Fix the CDF at the bracket's ends, since a mass on a bound could hide the change of
            # sign.
            below = np.select([fraction == 0, fraction == 1], [0, 1], below.reshape(low.shape))
            return below - probability

        arguments = low, width, probabilities, np.arange(low.shape[1])
        found = find_root(excess, (0, 1), args=arguments, tolerances={"xatol": _QUANTILE_DIGITS})
        return low + found.x * width


def nearest_rows(region: Region, design: np.ndarray, x: np.ndarray, count: int = 1) -> np.ndarray:
    """Return the row of `design` that is nearest to each point of `x`, or the `count` nearest."""
    features = region.as_spaced().features
    return scipy.spatial.KDTree(features(design)).query(features(x), count)[1]
