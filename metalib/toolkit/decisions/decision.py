"""`decide`: search a simulation for its best setting, and confirm that setting on fresh runs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metalib.constraints import Texts, listed
from metalib.core import (
    Declaration,
    Experiment,
    Inputs,
    Metamodel,
    Model,
    Options,
    Point,
    Region,
    holding,
    listing,
    region_of,
)
from metalib.errors import MetalibError, check_probability, check_whole, no_such, warn
from metalib.files import Location
from metalib.jupyter import as_html
from metalib.toolkit.decisions.answer import Answer
from metalib.toolkit.decisions.goal import Goal, Limits, LinearCost, Objective, Problem
from metalib.toolkit.decisions.rounds import Rounds
from metalib.toolkit.decisions.search import ROUND_STEPS, for_search
from metalib.toolkit.decisions.stages import Stages, Test, check_budget, sources
from metalib.toolkit.decisions.thompson import shared_out
from metalib.toolkit.settings import (
    allowed,
    constants_of,
    draw,
    leaving_free,
    limited,
    rounded,
    to_unit,
)
from metalib.toolkit.verdict import going_on

_POINTS_AN_INPUT, _FEWEST_POINTS = 10, 12  # of the first design
_FIRST_DESIGN, _AT_MOST = 0.15, 0.4  # the first design's usual and largest fractions of the budget
_LEAST_RUNS = 2  # at each point, so that the noise can be estimated
_COVERED = 0.6  # earlier runs that span less of a range are joined by a first design
_PROBES = 100  # that are drawn to see whether there is more than one setting
_LEAST_BUDGET = 10  # runs, in addition to those of the first design


@dataclass(frozen=True, eq=False, repr=False)
class Decision:
    """The setting that `decide` chose, and its test on fresh runs. Print it for a summary.

    Attributes:
        point: The value of each input.
        confirmed: Whether the fresh runs show that every limit holds at the `confidence` level,
            allowing for the testing of up to two settings. If not, the point is only a best guess.
        value: The objective at the point. For a response it is estimated from the fresh runs.
        estimates: One row for each response, from the fresh runs alone: the `mean`, and the ends
            `low` and `high` of its confidence interval. A limit is confirmed if the whole interval
            satisfies it. A quantile or a probability has its own row, with its estimate under
            `mean`.
        alternatives: Other settings, with the metamodels' predictions and the `probability` that
            all limits hold. A row's `kind` is "runner-up", "cheaper" (it might pass) or "one step".
        fresh: The runs of the test, with a row for each replication and a column for each response.
        runs: All the runs, including those of an `Experiment` that `decide` was given. They keep
            the declared inputs, and record which of them shared their random numbers.
        models: A metamodel for each response that the decision depends on, by name.
        confidence: The confidence level that was requested.
        spent: The number of new runs.
        notes: The text of the warnings about the decision.

    Example:
        >>> import metalib as ml
        >>> def stall(rng, price):
        ...     return price * rng.poisson(100 - 10 * price)
        >>> choice = ml.decide(stall, {"price": range(1, 10)}, 200, maximize="takings")
        >>> choice.point, list(choice.estimates)
        ({'price': 5}, ['mean', 'low', 'high'])
    """

    point: dict[str, Any]
    confirmed: bool
    value: float
    estimates: pd.DataFrame
    alternatives: pd.DataFrame
    fresh: pd.DataFrame
    runs: Experiment
    models: dict[str, Metamodel]
    confidence: float
    spent: int
    notes: tuple[str, ...]
    _answer: Answer

    @property
    def basis(self) -> Answer:
        """For the package's own use."""
        return self._answer

    def report(
        self,
        folder: Location,
        *,
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
        tolerance: float | Mapping[str, float] | None = None,
        progress: bool | None = None,
    ) -> Path:
        """Write the page for the person who decides, and the other files of `metalib.report`.

        Args:
            folder: As for `metalib.report`.
            title: As for `metalib.report`.
            labels: As for `metalib.report`.
            tolerance: As for `metalib.report`. It affects the verdicts on the metamodels, and not
                the decision.
            progress: As for `metalib.report`.

        Returns:
            The path of the page, `report.html`.

        Raises:
            MetalibError: The folder cannot be written.

        Example:
            >>> import metalib as ml
            >>> def stall(rng, price):
            ...     return price * rng.poisson(100 - 10 * price)
            >>> choice = ml.decide(stall, {"price": range(1, 10)}, 200, maximize="takings")
            >>> choice.report("study", labels={"price": "Price (euros)"}).name
            'report.html'
        """
        from metalib.toolkit.reporting import report_answer

        return report_answer(self._answer, self.runs, folder, tolerance, title, labels, progress)

    def __repr__(self) -> str:
        return "\n".join(self._answer.summary())

    def _repr_html_(self) -> str:
        return as_html(self._answer.summary())


def decide(
    model: Model,
    inputs: Inputs | Experiment,
    budget: int,
    *,
    minimize: Objective | None = None,
    maximize: Objective | None = None,
    subject_to: Limits = None,
    confidence: float = 0.9,
    seed: int = 0,
    fixed: Point | None = None,
    constraints: Texts = None,
    n_jobs: int = 1,
    response: str | None = None,
    common_random_numbers: bool = True,
    checkpoint: Location | None = None,
    model_id: str | None = None,
    progress: bool | None = None,
    on_error: str = "raise",
    timeout: float | None = None,
) -> Decision:
    """Find the best setting of a simulation that meets its limits, and confirm it on fresh runs.

    The simulation is run in rounds, each at the settings that could plausibly be the best (Thompson
    sampling). Part of the budget is reserved to test the winner on fresh runs, which played no part
    in choosing it. If the winner fails that test, a safer setting is tested. If it passes, a
    setting with a better objective may be tested.

    Args:
        model: The simulation, as `simulate` takes it.
        inputs: For each input a (low, high), a `Range`, a `range` of whole numbers, or a list or a
            set of its values. Or an `Experiment` to continue from, with all that was declared of
            it; it is not modified, and its `with_ranges` widens the study.
        budget: The most new runs that may be made.
        minimize: The objective to minimise: a response's name, a function that takes any of the
            inputs by name, or a sum such as "40*nurses + 70*doctors".
        maximize: The objective to maximise, in the same forms. Give only one of the two.
        subject_to: Limits on the true means of responses, such as `[("wait", "<=", 30)]`. Here and
            in the objective, a name may be replaced by `quantile("wait", 0.9)`, by `above("wait",
            30)`, or by a metamodel that was fitted to such a quantity.
        confidence: The confidence level at which the fresh runs must show that all the limits hold.
        seed: The random seed of the runs and of the search.
        fixed: Inputs that are held constant, with their values.
        constraints: Linear constraints between the inputs, such as "s < S". No run violates them.
        n_jobs: As for `simulate`. The answer does not depend on it.
        response: The main response of the result's `runs`. By default it is the first response in
            the objective or the limits.
        common_random_numbers: Whether the leading settings are compared on the same random
            numbers, when the objective is a response. All other runs are independent.
        checkpoint: As for `simulate`. The same call then resumes. The runs of that comparison go
            into a second file, whose name ends in "-common".
        model_id: As for `simulate`.
        progress: As for `simulate`. The bar counts towards the budget.
        on_error: As for `simulate`. The search keeps away from settings at which all runs fail,
            and a fresh run that fails counts against its setting.
        timeout: As for `simulate`.

    Returns:
        The decision. There is a warning if no setting was confirmed.

    Raises:
        MetalibError: The budget is too small, or no setting satisfies the constraints.
        SimulationError: A run failed. The error's `runs` attribute holds the completed rounds, as
            does that of the KeyboardInterrupt after Ctrl-C.

    Example:
        >>> import metalib as ml
        >>> def ward(rng, beds):
        ...     return {"wait": rng.gamma(20, 8 / (beds - 3) / 20)}
        >>> ranges, limits = {"beds": range(4, 13)}, [("wait", "<=", 2.5)]
        >>> choice = ml.decide(ward, ranges, 100, minimize="beds", subject_to=limits)
        >>> choice.point, choice.confirmed
        ({'beds': 7}, True)
    """
    if isinstance(model, Metamodel):
        raise MetalibError("decide takes the simulation itself; for a metamodel, use optimize")
    check_probability("confidence", confidence)
    budget, seed = check_whole("budget", budget, _LEAST_BUDGET), check_whole("seed", seed, 0)
    rng = np.random.default_rng(seed)
    fixed, constraints = dict(fixed if fixed is not None else {}), listed(constraints)
    earlier = _going_on_from(inputs, fixed, constraints) if isinstance(inputs, Experiment) else None
    region = _region(earlier) if earlier else _region_of_ranges(inputs, fixed, constraints)
    space = allowed(leaving_free(region, fixed))
    if len(x := np.unique(space.sample(_PROBES), axis=0)) == 1:
        raise MetalibError(
            f"there is nothing to choose: the only setting is {space.describe(x[0])}"
        )
    goal = _with_cost_parsed(Goal.of(minimize, maximize, subject_to), space)
    if not goal.subjects:
        raise MetalibError(
            "the objective does not depend on the simulation; give limits in subject_to="
        )
    check_budget(goal, budget, confidence)
    responses = [name for name, _ in sources(goal).values()]
    responses = list(dict.fromkeys(filter(None, [response, *responses])))
    if earlier is not None:
        _check_responses(earlier, responses, goal)
        earlier = earlier.of(responses[0])

    options = Options(seed, n_jobs, responses, False, checkpoint, model_id, on_error, timeout)
    rounds = Rounds(model, options, budget, earlier)
    with rounds.running(progress):
        if earlier is None:
            points, counts = _first_design(for_search(space), budget, rng)
            rounds.run(region.declared.attached_to(points.assign(replications=counts)))
        elif _is_mostly_new(space, earlier):
            rounds.run(going_on(earlier, *_first_design(for_search(space), budget, rng)))
        _check_responses(rounds.runs, responses, goal)
        stages = Stages(goal, _with_levels_run(space, rounds.runs), rounds, confidence, rng)
        tests = stages.run(common_random_numbers)
        stages.refit()
    decision = _decision(stages, tests, rounds, confidence)
    for note in decision.notes:
        warn(note)
    return decision


def _decision(stages: Stages, tests: list[Test], rounds: Rounds, confidence: float) -> Decision:
    problem = stages.problem
    test = _chosen(problem, tests)
    answer = Answer(problem, confidence, test.x, test=test)
    is_estimated = isinstance(problem.objective, Metamodel)
    value = test.estimates.loc[problem.objective_column, "mean"] if is_estimated else answer.value
    return Decision(
        answer.point | problem.space.declared.fixed,
        test.passed,
        float(value),
        test.estimates,
        answer.alternatives,
        test.fresh,
        rounds.runs,
        {model.response: model for model in problem.models},
        confidence,
        rounds.spent,
        tuple(answer.warnings()),
        answer,
    )


def _chosen(problem: Problem, tests: list[Test]) -> Test:
    """The last test that passed (it has the better objective), or else the likeliest feasible."""
    if passed := [test for test in tests if test.passed]:
        return passed[-1]
    x = np.array([test.x for test in tests])
    has_failed = [test.fresh.isna().all(axis=None) for test in tests]
    keys = problem.violation(x), -problem.joint_probability(x), has_failed
    return tests[np.lexsort(keys)[0]]


def _region_of_ranges(ranges: object, fixed: dict[str, Any], constraints: list[str]) -> Region:
    """The region of the ranges, in which each input that is `fixed` has that one value."""
    if not isinstance(ranges, Mapping):
        raise MetalibError(
            f"inputs must be ranges, such as {{'beds': range(4, 9)}}, or an Experiment; not "
            f"{ranges!r:.60}"
        )
    ranges = {**ranges, **{name: [value] for name, value in fixed.items() if name not in ranges}}
    part = holding(Region.of_declared(Declaration.of_ranges(ranges, constraints)), fixed)
    held = {name: [value] for name, value in part.point(part.low).items() if name in fixed}
    return Region.of_declared(replace(part.declared, domains=part.declared.domains | held))


def _going_on_from(
    earlier: Experiment, fixed: dict[str, Any], constraints: list[str]
) -> Experiment:
    """A copy of the runs with this decision's constraints. A held input may get a new value."""
    earlier.groups.need_runs("decide")
    held = constants_of(earlier)
    moved = {
        name: {held[name], value} for name, value in fixed.items() if held.get(name, value) != value
    }
    own = earlier.with_ranges(moved)
    own.declared = own.declared.constrained(constraints, own.inputs)
    return own


def _region(runs: Experiment) -> Region:
    """The region of the runs, with any declared levels that have not been run yet."""
    region, points = region_of(runs), dict(runs.points)
    for name, levels in zip(region.inputs, region.levels, strict=True):
        if levels and name in region.declared.domains:
            points[name] = pd.Series(levels + listing(region.declared.domains[name]), dtype=object)
    wider = Region.of(points, region.declared)
    return replace(wider, constraints=region.constraints, inactive=region.inactive)


def _is_mostly_new(space: Region, runs: Experiment) -> bool:
    """Whether the runs lack one of the space's levels, or span too little of one of its ranges."""
    x = space.encode(runs.points)
    is_spanned = (x.min(axis=0) <= space.low) & (space.high <= x.max(axis=0))
    x = np.where(space.numeric & ~space.varies & is_spanned, space.low, x)  # the held inputs
    x = x[~space.is_outside(x)]
    if not len(x):
        return True
    spans = np.ptp(to_unit(space, x), axis=0) + 1 / space.polytope.counts
    lacks_level = [len(np.unique(column)) for column in x.T] < space.polytope.counts
    return bool(np.where(space.numeric, spans < _COVERED, lacks_level).any())


def _with_cost_parsed(goal: Goal, space: Region) -> Goal:
    """The goal with an objective that is a sum of inputs parsed. Other text names a response."""
    text = goal.objective
    if callable(text):  # raise any error in it before runs are spent
        goal.over(space).values(space.sample(_FEWEST_POINTS))
    if not isinstance(text, str):
        return goal
    try:
        cost = LinearCost.of(text, space)
    except MetalibError:
        if "*" in text and any(name in text for name in space.inputs):
            raise
        return goal
    return replace(goal, objective=cost) if cost.slopes else goal


def _check_responses(runs: Experiment, responses: list[str], goal: Goal) -> None:
    for name in responses:
        if name not in runs.responses:
            raise MetalibError(f"the runs have {no_such('response', name, runs.responses)}")
    if isinstance(goal.objective, LinearCost) and goal.objective.text in runs.responses:
        raise MetalibError(
            f"the objective {goal.objective.text!r} could be the response of that name, or a sum "
            "of inputs; rename the response"
        )


def _first_design(
    space: Region, budget: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray]:
    """Space-filling points that include every level, and the number of runs at each."""
    free = int(space.polytope.free.sum())
    most_levels = max(len(levels or []) for levels in space.levels)
    fewest = max(free + 2, most_levels)
    size = min(max(_POINTS_AN_INPUT * free, _FEWEST_POINTS), int(_AT_MOST * budget / _LEAST_RUNS))
    size = max(size, fewest)
    if size * _LEAST_RUNS + _LEAST_BUDGET > budget:
        least = fewest * _LEAST_RUNS + _LEAST_BUDGET
        raise MetalibError(f"these inputs need a budget of {least} runs or more, not {budget}")
    x = rounded(space, draw(space, size, rng), ROUND_STEPS)
    for i in np.flatnonzero(~space.numeric):
        dealt = x.copy()
        codes = space.values.get(int(i), np.arange(space.low[i], space.high[i] + 1))
        dealt[:, i] = rng.permutation(np.resize(codes, size))
        x = np.where(space.polytope.holds(dealt)[:, None], dealt, x)
    x, counts = shared_out(x, max(int(_FIRST_DESIGN * budget), size * _LEAST_RUNS))
    return space.settings(x), counts


def _with_levels_run(space: Region, runs: Experiment) -> Region:
    """The space without the categorical levels at which no run succeeded."""
    is_chosen = space.varies & ~space.numeric
    return limited(
        space, {name: runs.points[name].unique().tolist() for name in space.names(is_chosen)}
    )
