"""What `decide` ends with, and that in words."""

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

_DIGITS = 3  # of an estimate, at least


@singledispatch
def to_report(decision: Any, folder: Location, **options: Any) -> Path:
    """`reporting` stands above this file, and registers it."""
    raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Basis:
    """What a decision's report needs beside its public parts."""

    problem: Problem
    runs: Experiment  # those that the models were fitted to


@dataclass(frozen=True, eq=False, repr=False)
class Decision:
    """A setting, and what fresh runs showed of it. Printing it says both in words.

    Attributes:
        point: The value of each input.
        confirmed: Whether the fresh runs show every limit to hold with the `confidence`, allowing
            for the settings that were tested. If not, the point is only the best guess.
        value: The objective there; for a response, the mean of the fresh runs.
        estimates: A row a response, from the fresh runs alone: the `mean`, and `low` and `high` of
            an interval with the `confidence`. A limit is confirmed if that lies within it. A
            quantile or a probability has a row of its own, with its estimate under `mean`.
        alternatives: Other settings, with the metamodels' predictions and the `probability` that
            all limits hold. A row's `kind` is "runner-up", "cheaper" (it might pass) or "one step".
        fresh: The runs behind the estimates: a row a replication, and a column a response.
        runs: All the runs, also any that it went on from.
        models: A metamodel for each response that the decision depends on, by name. They leave
            out any runs on common random numbers.
        confidence: As it was asked for.
        spent: The number of new runs.
        notes: What was warned of.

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
            title: Likewise.
            labels: Likewise.
            tolerance: Likewise. It bears on the verdicts, and not on the decision.
            progress: Likewise.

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
    """The inputs that were chosen, and then those that were given."""
    is_given = dict(zip(problem.space.inputs, problem.space.high == problem.space.low, strict=True))
    point = {name: point[name] for name in point if name not in problem.space.inactive_at(point)}
    chosen = {name: value for name, value in point.items() if not is_given[name]}
    given = {name: value for name, value in point.items() if is_given[name]}
    return describe(chosen, labels) + (f", given {describe(given, labels)}" if given else "")


def cost_in_words(problem: Problem, value: float, labels: Labels) -> str:
    """Nothing for an objective that is a response or an input, since those are given anyway."""
    if not (name := cost_column(problem)):
        return ""
    return f" {capitalised(label_of(name, labels))}: {as_typed(value)}."


def evidence(decision: Decision, labels: Labels) -> list[str]:
    """What the fresh runs showed of each response that the decision depends on."""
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
    """What these models predict, in a word."""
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
    """Of a cost, which may have a function's name."""
    return labels.get(name, name.replace("_", " "))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
