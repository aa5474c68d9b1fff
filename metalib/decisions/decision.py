"""The result of `decide`, and the sentences that describe it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import singledispatch
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd

from metalib.core.metamodel import Metamodel
from metalib.decisions.confirming import is_shown
from metalib.decisions.problem import Limit, Problem, cost_column
from metalib.digits import as_typed, shown, span
from metalib.experiment import Experiment
from metalib.experiment.columns import describe
from metalib.files import Location
from metalib.jupyter import PLAIN

Labels = Mapping[str, str]

UNCONFIRMED = "no setting was confirmed"

_DIGITS = 3  # the fewest significant digits shown of an estimate


@singledispatch
def to_report(decision: Any, folder: Location, **options: Any) -> Path:
    """Write a decision's report. `reporting` imports this module, and registers the function."""
    raise NotImplementedError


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
        options = {"title": title, "labels": labels, "tolerance": tolerance, "progress": progress}
        return to_report(self, folder, **options)

    def _sentences(self) -> list[str]:
        notes = [f"{capitalised(advice(note))}." for note in self.notes]
        return [headline(self, {}), *evidence(self, {}), *notes]

    def __repr__(self) -> str:
        return "\n".join(self._sentences())

    def _repr_html_(self) -> str:
        first, *others = map(escape, self._sentences())
        items = "".join(f"<li>{each}</li>" for each in others)
        return f"<div class={PLAIN!r}><p><strong>{first}</strong></p><ul>{items}</ul></div>"


def headline(decision: Decision, labels: Labels) -> str:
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


def evidence(decision: Decision, labels: Labels) -> list[str]:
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
