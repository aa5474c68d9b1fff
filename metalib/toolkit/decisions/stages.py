"""The stages of `decide`: a search, a comparison of the best settings, and tests on fresh runs.

See section 9 of docs/methods.md.
"""

import math
import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from metalib.core import (
    FAILED,
    TRIED,
    Data,
    Experiment,
    Metamodel,
    Region,
    Statistic,
    failed_points,
    one_thread,
)
from metalib.errors import MetalibError, MetalibWarning
from metalib.toolkit.decisions import thompson
from metalib.toolkit.decisions.confirmation import estimates_of, is_shown, pass_probability
from metalib.toolkit.decisions.goal import Goal, is_noisy, name_of
from metalib.toolkit.decisions.rounds import Rounds
from metalib.toolkit.decisions.search import candidates, for_search, random_search, spread_over
from metalib.toolkit.decisions.thompson import Comparison
from metalib.toolkit.gp import FitOptions, fit_kriging
from metalib.toolkit.verdict import going_on, next_replications

_TESTED, _COMPARED = 0.55, 0.1  # fractions of the budget for the tests and for the comparison
_TESTED_WITHOUT_LIMITS, _COMPARED_WITHOUT_LIMITS = 0.1, 0.45
_ROUNDS, _COMPARISONS = 6, 3
_POINTS, _POINTS_AN_INPUT = 6, 2  # in one round
_LEAST_RUNS = 2  # at a point, if there is noise
_FINALISTS, _FINALIST_RUNS = 8, 6  # the most finalists, and the fewest runs of each in a round
_TESTS = 2  # the most settings that are tested; each gets an equal part of the error rate
_FIRST_TEST = 0.4  # the fraction of the test runs that the first test gets
# The probability of passing that a setting needs: for the first test, for the second after a
# failure, and for the second after a pass.
_FIRST, _SAFER, _BETTER = 0.45, 0.75, 0.35
_BATCH, _KEPT = 200, 5  # settings that each step of a random search tries, and that it keeps
_OF_SAFEST = 0.9  # if no setting has that, this fraction of the highest probability is enough


@dataclass(frozen=True, eq=False)
class Test:
    """The test of one setting on fresh runs."""

    x: np.ndarray
    fresh: pd.DataFrame  # a row for each run that was tried, and a column for each response
    estimates: pd.DataFrame
    passed: bool


class Stages:
    def __init__(
        self, goal: Goal, space: Region, rounds: Rounds, confidence: float, rng: np.random.Generator
    ) -> None:
        self._goal, self._rounds, self._rng = goal, rounds, rng
        self._space = self._trust_region = for_search(space)
        self._risk = (1 - confidence) / _TESTS
        self.refit()

    def refit(self) -> None:
        """Fit a Gaussian process to each response's runs, and rebuild `problem`."""
        models, runs = {}, self._rounds.runs
        for name, (response, statistic) in sources(self._goal).items():
            with warnings.catch_warnings(action="ignore", category=MetalibWarning):
                data = Data.of(runs.of(response))
            if statistic:
                data = statistic.observe(data)
            # On the raw scale, rare events would look as uncertain as common ones.
            scale = "logit" if data.support_within().is_binary else "auto"
            models[name] = fit_kriging(data, FitOptions.of(data, "auto", None, scale))
        self.problem = self._goal.by(models).over(self._space)
        self._is_noisy = any(map(is_noisy, models.values()))
        self._failure_rate = _failure_rate(runs)

    def run(self, common: bool) -> list[Test]:
        """Run all the stages, and return the one or two tests that were made.

        `common` says whether the comparison on common random numbers is allowed.
        """
        rounds, goal, is_unlimited = self._rounds, self._goal, not self._goal.limits
        tested, compared = (math.ceil(share * rounds.budget) for share in _shares(goal))
        tested = max(tested, _TESTS * _LEAST_RUNS) if self._is_noisy else _TESTS * _LEAST_RUNS
        objective = self.problem.objective
        is_of_mean = isinstance(objective, Metamodel) and objective.coded.statistic is None
        compares = common and self._is_noisy and is_of_mean
        self._search(tested, tested + compared * compares)

        tested = min(tested, rounds.left)
        runs = tested if is_unlimited else math.ceil(_FIRST_TEST * tested)
        winner = self._best_to_pass(runs, _FIRST)
        if compares:
            winner = self._compare(winner, runs, tested)
        first = self._test(winner, runs + rounds.left - tested)
        if rounds.left < _LEAST_RUNS or (first.passed and is_unlimited):
            return [first]

        self.refit()
        second = self._best_to_pass(rounds.left, _BETTER if first.passed else _SAFER)
        rival_cost, cost = self.problem.costs(np.array([second, winner]))
        may_be_better = rival_cost < cost and self._passing(second[None], rounds.left) >= _BETTER
        if first.passed and not may_be_better:
            return [first]
        return [first, self._test(second, rounds.left)]

    def _search(self, tested: int, kept_back: int) -> None:
        """Run rounds of Thompson sampling, and leave at least `kept_back` runs of the budget.

        `tested` is the number of runs that the tests will have.
        """
        size = _POINTS + _POINTS_AN_INPUT * int(self._space.polytope.free.sum())
        for rounds_left in range(_ROUNDS, 0, -1):
            runs = (self._rounds.left - kept_back) // rounds_left
            if runs < 2 * _LEAST_RUNS and (rounds_left > 1 or runs < _LEAST_RUNS):
                continue
            leader = self._best_to_pass(tested, _FIRST)
            x = candidates(self._space, self._trust_region, leader, self._rng)
            bests = thompson.plausible_bests(self.problem, x, self._rng)
            self._trust_region = thompson.trust_region(self._space, self._trust_region, bests)
            points = min(size, runs // _LEAST_RUNS) if self._is_noisy else min(2 * size, runs)
            x = thompson.next_points(self.problem, self._trust_region, bests, points, self._rng)
            x, counts = thompson.shared_out(x, runs)
            design = going_on(self._rounds.runs, self._space.settings(x), counts)
            if not self._is_noisy:
                design = design[design["first_replication"] == 0].assign(replications=1)
            if len(design):
                self._rounds.run(design)
                self.refit()

    def _passing(self, x: np.ndarray, runs: int) -> np.ndarray:
        """The probability that a test on `runs` fresh runs would pass; zero near failed points."""
        probability = pass_probability(self.problem, x, runs, self._risk, self._failure_rate)
        return np.where(self.problem.near_failed_runs(x), 0, probability)

    def _best_to_pass(self, runs: int, wanted: float) -> np.ndarray:
        """The setting of lowest cost among those that would pass with probability `wanted`.

        If there is none, the requirement falls to 90% of the highest probability found. If that
        highest probability is below `_BETTER`, its setting is returned.
        """

        def cheapest(x: np.ndarray) -> np.ndarray:
            costs = self.problem.penalised_costs(x, self._passing(x, runs), wanted)
            return x[np.argsort(costs, kind="stable")[:_KEPT]]

        starts = spread_over(self._trust_region, self._rng)
        best = random_search(self._space, cheapest, starts, _BATCH, self._rng)[:1]
        (most,) = self._passing(best, runs)
        if _BETTER <= most < wanted:
            wanted, starts = _OF_SAFEST * most, np.vstack([starts, best])
            best = random_search(self._space, cheapest, starts, _BATCH, self._rng)
        return best[0]

    def _compare(self, winner: np.ndarray, test_runs: int, kept_back: int) -> np.ndarray:
        """Compare the winner with rivals that may also pass their test, and return the best."""
        model = self.problem.objective
        assert isinstance(model, Metamodel)
        x = candidates(self._space, self._trust_region, winner, self._rng)
        passing = partial(self._passing, runs=test_runs)
        is_rival = passing(x) >= np.clip(passing(winner[None]), _BETTER, _FIRST)
        x = np.vstack([winner, x[is_rival & (x != winner).any(axis=1)]])
        with one_thread():
            covariance = model.coded.surface.joint_covariance(self.problem.encoded(model, x))
            comparison = Comparison(self.problem.costs(x), covariance)
        most = min(_POINTS_AN_INPUT * (1 + int(self._space.polytope.free.sum())), _FINALISTS)
        for rounds_left in range(_COMPARISONS, 0, -1):
            runs = (self._rounds.left - kept_back) // rounds_left
            with one_thread():
                finalists = comparison.finalists(min(most, runs // _FINALIST_RUNS), self._rng)
            if len(finalists) > 1:
                tables = self._run_afresh(x[finalists], runs // len(finalists), common=True)
                costs = self.problem.sign * np.array([table[model.response] for table in tables])
                with one_thread():
                    comparison.update(finalists, costs)
        return x[comparison.winner]

    def _run_afresh(self, x: np.ndarray, runs: int, common: bool = False) -> list[pd.DataFrame]:
        """Run the points on unused random numbers, and return a table for each point.

        A table has a row for each replication, which is NaN if the run failed.
        """
        earlier = self._rounds.runs
        first = int(max(next_replications(earlier).max(), earlier.groups.n.max() + 1))
        points = self._space.settings(x)
        design = going_on(earlier, points, np.full(len(x), runs)).assign(first_replication=first)
        new = self._rounds.run(design, common)
        tables = []
        for point in points.to_dict("records"):
            own = new[(new[list(point)] == pd.Series(point)).all(axis=1)].set_index("replication")
            own = own.reindex(range(first, first + runs), columns=self._rounds.runs.responses)
            tables.append(own.astype(float))
        return tables

    def _test(self, x: np.ndarray, runs: int) -> Test:
        (fresh,) = self._run_afresh(x[None], runs if self._is_noisy else _LEAST_RUNS)
        models = {model.response: model for model in self.problem.models}
        estimates = estimates_of(fresh, self._risk, models, self._space.point(x))
        has_results = bool(estimates.loc[list(models), "mean"].notna().all())
        passed = has_results and all(is_shown(limit, estimates) for limit in self._goal.limits)
        return Test(x, fresh, estimates, passed)


def sources(goal: Goal) -> dict[str, tuple[str, Statistic | None]]:
    """For each subject by name, the simulation's response and any statistic of it that is meant."""
    found: dict[str, tuple[str, Statistic | None]] = {}
    for subject in goal.subjects:
        own = subject.coded.statistic if isinstance(subject, Metamodel) else subject
        name = name_of(subject)
        found[name] = (own.response, own) if isinstance(own, Statistic) else (name, None)
    return found


def _shares(goal: Goal) -> tuple[float, float]:
    """The fractions of the budget for the tests and for the comparison."""
    if goal.limits:
        return _TESTED, _COMPARED
    return _TESTED_WITHOUT_LIMITS, _COMPARED_WITHOUT_LIMITS


def check_budget(goal: Goal, budget: int, confidence: float) -> None:
    """Raise an error if the first test would have too few runs to bound each quantile."""
    share = _shares(goal)[0] * (_FIRST_TEST if goal.limits else 1)
    for statistic in filter(None, (statistic for _, statistic in sources(goal).values())):
        needed = math.ceil(statistic.fewest_runs((1 - confidence) / _TESTS) / share)
        if budget < needed:
            raise MetalibError(
                f"to bound the {statistic} with {100 * confidence:g}% confidence needs a budget "
                f"of {needed:,} runs or more, not {budget}"
            )


def _failure_rate(runs: Experiment) -> float:
    """The fraction of runs that failed, leaving out points at which every run failed."""
    failed = failed_points(runs)
    count = failed.loc[failed[FAILED] < failed[TRIED], FAILED].sum()
    return float(count / (count + runs.groups.n.sum()))
