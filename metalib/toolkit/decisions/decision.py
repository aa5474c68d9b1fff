"""`decide`: search a simulation for its best setting, and confirm that setting on fresh runs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metalib import designs
from metalib.constraints import Texts, listed
from metalib.core import (
    CONSTRAINTS,
    Experiment,
    Inputs,
    Metamodel,
    Model,
    Options,
    Region,
    declare,
    leaving_free,
    listed_values,
    region_of,
    source_of,
)
from metalib.errors import MetalibError, check_probability, check_whole, no_such, warn
from metalib.files import Location
from metalib.jupyter import PLAIN
from metalib.text import as_typed, describe, shown, span
from metalib.toolkit.decisions.alternatives import alternatives_to
from metalib.toolkit.decisions.confirmation import is_noisy, is_shown
from metalib.toolkit.decisions.goal import (
    Goal,
    Limit,
    Problem,
    Subject,
    Wanted,
    cost_column,
    evaluate,
)
from metalib.toolkit.decisions.rounds import Rounds
from metalib.toolkit.decisions.search import ROUND_STEPS
from metalib.toolkit.decisions.stages import Stages, Test, check_budget
from metalib.toolkit.decisions.thompson import shared_out

Labels = Mapping[str, str]

UNCONFIRMED = "no setting was confirmed"

_DIGITS = 3  # the fewest significant digits shown of an estimate
_POINTS_AN_INPUT, _FEWEST_POINTS = 10, 12  # of the first design
_FIRST_DESIGN, _AT_MOST = 0.15, 0.4  # the first design's usual and largest fractions of the budget
_LEAST_RUNS = 2  # at each point, so that the noise can be estimated
_LEAST_BUDGET = 10  # runs, in addition to those of the first design


@dataclass(frozen=True, eq=False)
class Basis:
    """What a decision's report needs in addition to the public attributes."""

    problem: Problem
    runs: Experiment  # those that the models were fitted to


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
        runs: All the runs, including those of an `Experiment` that `decide` was given.
        models: A metamodel for each response that the decision depends on, by name. They leave
            out any runs on common random numbers.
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
    _basis: Basis

    @property
    def basis(self) -> Basis:
        """For the package's own use."""
        return self._basis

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
        from metalib.toolkit.reporting import report_decision

        return report_decision(self, folder, tolerance, title, labels, progress)

    def _sentences(self) -> list[str]:
        notes = [f"{capitalised(advice(note))}." for note in self.notes]
        return [decision_headline(self, {}), *decision_evidence(self, {}), *notes]

    def __repr__(self) -> str:
        return "\n".join(self._sentences())

    def _repr_html_(self) -> str:
        first, *others = map(escape, self._sentences())
        items = "".join(f"<li>{each}</li>" for each in others)
        return f"<div class={PLAIN!r}><p><strong>{first}</strong></p><ul>{items}</ul></div>"


def decision_headline(decision: Decision, labels: Labels) -> str:
    problem = decision.basis.problem
    start = "Confirmed" if problem.limits else "Best setting found"
    start = start if decision.confirmed else "Not confirmed. The best guess"
    sentence = f"{start}: {setting_in_words(problem, decision.point, labels)}."
    return sentence + cost_in_words(problem, decision.value, labels)


def setting_in_words(problem: Problem, point: Mapping[str, Any], labels: Labels) -> str:
    """The setting as text: first the inputs that were chosen, then those that were fixed."""
    is_given = dict(zip(problem.space.inputs, problem.space.high == problem.space.low, strict=True))
    point = {name: point[name] for name in point if name not in problem.space.inactive_at(point)}
    chosen = {name: value for name, value in point.items() if not is_given[name]}
    given = {name: value for name, value in point.items() if is_given[name]}
    return describe(chosen, labels) + (f", given {describe(given, labels)}" if given else "")


def cost_in_words(problem: Problem, value: float, labels: Labels) -> str:
    """A sentence with the cost. It is empty if the objective is a response or an input."""
    if not (name := cost_column(problem)):
        return ""
    return f" {capitalised(label_of(name, labels))}: {as_typed(value)}."


def decision_evidence(decision: Decision, labels: Labels) -> list[str]:
    """Sentences that give each response's estimate from the fresh runs, and each limit's result."""
    limits, count = decision.basis.problem.limits, len(decision.fresh)
    sentences = [
        f"It was tested on {count:,} fresh runs, which played no part in choosing it. Each "
        "interval below contains the long-run"
        f" {average_or_value(decision.models.values())} with "
        f"{100 * decision.confidence:g}% confidence."
    ]
    for name in decision.models:
        mean, low, high = decision.estimates.loc[name]
        figures = f"{shown(mean, high - low, _DIGITS)} ({span(low, high, _DIGITS)})"
        outcomes = [_outcome(each, decision.estimates) for each in limits if each.response == name]
        sentences.append(f"{labels.get(name, name)}: {'; '.join([figures, *outcomes])}.")
    return sentences


def average_or_value(models: Iterable[Metamodel]) -> str:
    """The word "value" if any model predicts a quantile or a probability, or else "average"."""
    return "value" if any(model.coded.statistic for model in models) else "average"


def limit_in_words(limit: Limit) -> str:
    return f"the limit of {'at most' if limit.sign > 0 else 'at least'} {as_typed(limit.value)}"


def advice(note: str) -> str:
    """A note, without what the headline has already said."""
    return note.rpartition(". ")[2] if note.startswith(UNCONFIRMED) else note


def _outcome(limit: Limit, estimates: pd.DataFrame) -> str:
    words = limit_in_words(limit)
    if is_shown(limit, estimates):
        return f"it keeps {words}"
    near_end = estimates.loc[limit.response, "low" if limit.sign > 0 else "high"]
    if limit.sign * (near_end - limit.value) > 0:
        return f"it breaks {words}"
    return f"these runs cannot tell whether it keeps {words}"


def label_of(name: str, labels: Labels) -> str:
    """The label given for `name`, or else the name with spaces in place of underscores."""
    return labels.get(name, name.replace("_", " "))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def decide(
    model: Model,
    inputs: Inputs | Experiment,
    budget: int,
    *,
    minimize: Wanted | Subject | None = None,
    maximize: Wanted | Subject | None = None,
    subject_to: Sequence[tuple[Subject, str, float]] | None = None,
    confidence: float = 0.9,
    seed: int = 0,
    fixed: Mapping[str, Any] | None = None,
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
        inputs: For each input a (low, high), a `range` of whole numbers, or a list of its levels.
            Or an `Experiment` to continue from, within its ranges; it is not modified.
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
    earlier = inputs if isinstance(inputs, Experiment) else None
    if isinstance(inputs, Experiment):
        inputs.groups.need_runs("decide")
        region = region_of(inputs).constrained(constraints)
    else:
        region = _region_of_ranges(inputs, fixed).constrained(constraints)
    space = leaving_free(region, fixed)
    goal = Goal.of(minimize, maximize, subject_to, space)
    if callable(goal.objective):  # raise any error in the objective before runs are spent
        evaluate(goal.objective, space.settings(space.sample(_FEWEST_POINTS)))
    responses = list(dict.fromkeys(filter(None, [response, *map(goal.source, goal.responses)])))
    if not goal.responses:
        raise MetalibError(
            "the objective does not depend on the simulation; give limits in subject_to="
        )
    check_budget(goal, budget, confidence)
    if earlier is not None:
        earlier = _going_on_from(earlier, responses, constraints)
    options = Options(seed, n_jobs, responses, False, checkpoint, model_id, on_error, timeout)
    rounds = Rounds(model, options, budget, earlier)
    with rounds.running(progress):
        if earlier is None:
            rounds.run(_first_design(space, budget, rng))
            _check_responses(rounds.runs, responses)
        space = _with_levels_run(space, rounds.runs)
        stages = Stages(goal, space, rounds, confidence, rng)
        tests = stages.run(common_random_numbers)
        stages.refit()
    decision = _decision(stages, tests, rounds, confidence)
    for note in decision.notes:
        warn(note)
    return decision


def _decision(stages: Stages, tests: list[Test], rounds: Rounds, confidence: float) -> Decision:
    problem = stages.problem
    test = _chosen(problem, tests)
    point = problem.space.point(test.x)
    if isinstance(problem.objective, Metamodel):
        value = test.estimates.loc[problem.objective.response, "mean"]
    else:
        (value,) = evaluate(problem.objective, problem.space.settings(test.x[None]))
    return Decision(
        point,
        test.passed,
        float(value),
        test.estimates,
        alternatives_to(problem, test.x, confidence),
        test.fresh,
        rounds.runs,
        {model.response: model for model in problem.models},
        confidence,
        rounds.spent,
        tuple(_notes(problem, test, confidence)),
        Basis(problem, stages.independent_runs),
    )


def _chosen(problem: Problem, tests: list[Test]) -> Test:
    """The last test that passed (it has the better objective), or else the likeliest feasible."""
    if passed := [test for test in tests if test.passed]:
        return passed[-1]
    x = np.array([test.x for test in tests])
    has_failed = [test.fresh.isna().all(axis=None) for test in tests]
    keys = problem.violation(x), -problem.joint_probability(x), has_failed
    return tests[np.lexsort(keys)[0]]


def _notes(problem: Problem, test: Test, confidence: float) -> list[str]:
    notes = []
    if not test.passed:
        hope = "More runs may confirm it, or a setting near it"
        if problem.violation(test.x[None]).any():
            hope = "It is predicted to break a limit too; try wider ranges or looser limits"
        place = problem.space.describe(test.x)
        notes.append(
            f"{UNCONFIRMED} with {100 * confidence:g}% confidence; {place} is the best guess. "
            f"{hope}"
        )
    if failed := int(test.fresh[list(map(source_of, problem.models))].isna().any(axis=1).sum()):
        notes.append(
            f"{failed} of the {len(test.fresh)} fresh runs failed. The estimates leave them out, "
            "and the intervals count them as extreme runs"
        )
    if not any(map(is_noisy, problem.models)):
        notes.append(
            "the runs show no noise, so the model is taken as deterministic. If it is not meant to "
            "be, the likely cause is a fixed seed, which makes these results invalid"
        )
    return notes


def _region_of_ranges(ranges: Any, fixed: dict[str, Any]) -> Region:
    """The region that the ranges span. An input named only in `fixed` gets that single value."""
    if not isinstance(ranges, Mapping):
        raise MetalibError(
            f"inputs must be ranges, such as {{'beds': range(4, 9)}}, or an Experiment; not "
            f"{ranges!r:.60}"
        )
    ranges = dict(ranges) | {name: [value] for name, value in fixed.items() if name not in ranges}
    axes = {name: designs.lattice({name: given}, 2)[name] for name, given in ranges.items()}
    size = max(map(len, axes.values()))
    points = pd.DataFrame({name: np.resize(axis, size) for name, axis in axes.items()})
    region = Region.of(points, {})
    numeric = [(i, name) for i, name in enumerate(region.inputs) if region.numeric[i]]
    values = {i: listed_values(name, ranges[name]) for i, name in numeric}
    return replace(region, values={i: own for i, own in values.items() if own is not None})


def _going_on_from(earlier: Experiment, responses: list[str], constraints: list[str]) -> Experiment:
    """The earlier runs, with the main response and the constraints of this decision."""
    _check_responses(earlier, responses)
    own = earlier.of(responses[0])
    own.common_random_numbers = False  # the new runs are independent, and soon outnumber these
    own.constraints = listed(own.constraints + constraints)
    return own


def _check_responses(runs: Experiment, responses: list[str]) -> None:
    for name in responses:
        if name not in runs.responses:
            raise MetalibError(f"the runs have {no_such('response', name, runs.responses)}")


def _first_design(space: Region, budget: int, rng: np.random.Generator) -> pd.DataFrame:
    """A space-filling design that includes every level, and records the inputs' ranges."""
    free = int(space.polytope.free.sum())
    most_levels = max(len(levels or []) for levels in space.levels)
    fewest = max(free + 2, most_levels)
    size = min(max(_POINTS_AN_INPUT * free, _FEWEST_POINTS), int(_AT_MOST * budget / _LEAST_RUNS))
    size = max(size, fewest)
    if size * _LEAST_RUNS + _LEAST_BUDGET > budget:
        least = fewest * _LEAST_RUNS + _LEAST_BUDGET
        raise MetalibError(f"these inputs need a budget of {least} runs or more, not {budget}")
    x = space.rounded(space.draw(size, rng), ROUND_STEPS)
    for i in np.flatnonzero(~space.numeric):
        x[:, i] = rng.permutation(np.resize(np.arange(space.low[i], space.high[i] + 1), size))
    x, counts = shared_out(x, max(int(_FIRST_DESIGN * budget), size * _LEAST_RUNS))
    design = space.settings(x).assign(replications=counts)
    design.attrs[CONSTRAINTS] = space.constraints
    ends = zip(space.inputs, space.low, space.high, space.numeric, strict=True)
    return declare(design, {name: (low, high) for name, low, high, is_number in ends if is_number})


def _with_levels_run(space: Region, runs: Experiment) -> Region:
    """The space without the categorical levels at which no run succeeded."""
    values = dict(space.values)
    for i, levels in enumerate(space.levels):
        if levels and space.high[i] > space.low[i]:
            values[i] = np.flatnonzero(np.isin(levels, runs.points[space.inputs[i]])).astype(float)
    low, high = space.low.copy(), space.high.copy()
    for i, own in values.items():
        low[i], high[i] = own[0], own[-1]
    return replace(space, low=low, high=high, values=values)
