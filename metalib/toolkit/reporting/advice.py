"""An answer on the page: its sentences and its tables, for a reader who has had no statistics."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from metalib.core import Metamodel
from metalib.text import as_typed, in_words, shown, span
from metalib.toolkit.decisions import (
    CHEAPER,
    NO_COST,
    ONE_STEP,
    RUNNER_UP,
    Labels,
    ModelLimit,
    advice,
    average_or_value,
    capitalised,
    cost_column,
    cost_in_words,
    decision_evidence,
    decision_headline,
    label_of,
    limit_in_words,
    neighbours,
    objective_column,
    on_boundary,
    predictions,
    setting_in_words,
)
from metalib.toolkit.reporting.answer import Answer
from metalib.toolkit.verdict import Verdict

_DIGITS = 3
_KINDS = {RUNNER_UP: "Next best", CHEAPER: "Better, if it meets the limits"}
_BREAKS = 0.5  # a setting whose limits hold with less probability is marked


def headline(answer: Answer, labels: Labels) -> str:
    problem = answer.problem
    if answer.decision is not None:
        return decision_headline(answer.decision, labels)
    if answer.best is None:
        return f"{capitalised(answer.obstacle)}."
    setting = setting_in_words(problem, answer.point, labels)
    ending = cost_in_words(problem, answer.value, labels)
    ending += "".join(f" But {note}." for note in answer.best.notes)
    return f"{capitalised(_aim(answer, labels))} is {setting}.{ending}"


def _aim(answer: Answer, labels: Labels) -> str:
    problem = answer.problem
    kept = " and ".join(_limit_in_words(limit, labels) for limit in problem.limits)
    if problem.objective is NO_COST:
        return f"the safest setting to keep {kept}"
    best = f"the {'lowest' if problem.sign > 0 else 'highest'} {objective_label(answer, labels)}"
    return f"the setting with {best}{f' that keeps {kept}' * bool(kept)}"


def objective_label(answer: Answer, labels: Labels) -> str:
    name = objective_column(answer.problem)
    return label_of(name, labels) if cost_column(answer.problem) else labels.get(name, name)


def _limit_in_words(limit: ModelLimit, labels: Labels) -> str:
    side = "under" if limit.sign > 0 else "over"
    return f"{labels.get(limit.response, limit.response)} {side} {as_typed(limit.value)}"


def evidence(
    answer: Answer, verdicts: dict[Metamodel, Verdict], labels: Labels, has_plan: bool = True
) -> list[str]:
    """The fresh runs if there are any, and otherwise the probability that each limit holds."""
    if answer.decision is not None:
        sentences = [f"We looked for {_aim(answer, labels)}."]
        sentences += decision_evidence(answer.decision, labels)
        sentences += [f"{capitalised(advice(note))}." for note in answer.decision.notes]
    elif answer.best is None:
        return []
    else:
        sentences = [_predicted(answer, model, labels) for model in answer.problem.models]
        sentences += [_reliance(model, verdicts[model], labels) for model in answer.problem.models]
        plan = "; next_runs.csv lists runs that would" * has_plan
        sentences.append(
            f"These are predictions, with 95% intervals. No fresh runs have tested them{plan}."
        )
    if answer.problem.limits:
        what = average_or_value(limit.model for limit in answer.problem.limits)
        of_many = "the average of many runs" if what == "average" else "many runs taken together"
        sentences.append(f"Each limit applies to {of_many}. Single runs may break it.")
    if names := on_boundary(answer.problem.space, answer.x):
        ends = in_words([labels.get(name, name) for name in names])
        sentences.append(
            f"This setting lies at an end of the range of {ends}; a better one may lie beyond."
        )
    return list(filter(None, sentences))


def _predicted(answer: Answer, model: Metamodel, labels: Labels) -> str:
    assert answer.best is not None
    point, parts = answer.point, []
    figures = shown(mean := model.predict(point, "allow")[0], least=_DIGITS)
    if model.coded.knows_noise:
        low, high = model.interval(point, outside="allow").to_numpy()[0]
        if model is answer.problem.objective:  # this one allows for the point having been picked
            low, high = answer.best.low, answer.best.high
        figures = f"{shown(mean, high - low, _DIGITS)} ({span(low, high, _DIGITS)})"
    for limit in answer.problem.limits:
        if limit.model is model:
            (probability,) = limit.probability(pd.DataFrame([point]))
            kept = limit_in_words(limit)
            parts.append(f"the probability that it keeps {kept} is {percent(probability)}")
    return f"{labels.get(model.response, model.response)}: {'; '.join([figures, *parts])}."


def _reliance(model: Metamodel, verdict: Verdict, labels: Labels) -> str:
    """A chosen model's probabilities allow for its error; a named family's take it as right."""
    name = labels.get(model.response, model.response)
    if "not adequate" in (verdict.status, verdict.typical_status):
        return f"Caution: the model of {name} is known to be off by more than its tolerance."
    if model.coded.mean_posterior is None and verdict.status != "adequate":
        return f"This assumes that {name} has the shape that was named for it ({model.name})."
    return ""


def percent(probability: float) -> str:
    """Rounded down, and never quite sure."""
    whole = math.floor(100 * round(probability, 4))
    return "over 99%" if whole >= 99 else "under 1%" if whole < 1 else f"{whole}%"


def tables(answer: Answer, labels: Labels) -> dict[str, Any]:
    """The alternatives and the single steps. Each table starts with the setting itself."""
    problem, point, others = answer.problem, answer.point, answer.alternatives
    kinds, settings = others.iloc[:, 0], others.iloc[:, 1 : 1 + len(point)]
    x = np.vstack([answer.x, problem.space.encode(settings.set_axis(list(point), axis=1))])
    columns = {}
    for name, values in predictions(problem, x).iloc[:, len(point) :].items():
        is_cost = name == cost_column(problem)
        head = capitalised(label_of(name, labels)) if is_cost else labels.get(name, name)
        columns[head] = _column(values.to_numpy(), is_cost)
    probabilities = problem.joint_probability(x)
    if problem.limits:
        hold = "limit holds" if len(problem.limits) == 1 else "limits hold"
        columns[f"Probability that the {hold}"] = list(map(percent, probabilities))

    def row(number: int, change: str) -> dict[str, Any]:
        cells = [column[number] for column in columns.values()]
        return {"change": change, "cells": cells, "breaks": probabilities[number] < _BREAKS}

    alternatives, steps = [row(0, "This setting")], [row(0, "This setting")]
    for number, (kind, other) in enumerate(zip(kinds, settings.itertuples(), strict=True), 1):
        change = _change(point, other[1:], labels)
        if kind == ONE_STEP:
            steps.append(row(number, change))
        else:
            alternatives.append(row(number, f"{_KINDS[kind]}: {change}"))
    return {"heads": list(columns), "alternatives": alternatives, "steps": steps}


def most_effective(answer: Answer, model: Metamodel) -> str:
    """The input in which one step from the setting changes this response most, if any can step."""
    space = answer.problem.space
    if not set(model.inputs) <= set(space.inputs):
        return ""
    here = model.predict(answer.point, "allow")
    effects = {}
    for name in model.inputs:
        i = space.inputs.index(name)
        if space.high[i] > space.low[i] and len(x := neighbours(space, answer.x, i)):
            effects[name] = np.abs(model.predict(space.decode(x), "allow") - here).max()
    return max(effects, key=lambda name: effects[name], default="")


def _column(values: np.ndarray, is_exact: bool) -> list[str]:
    """With the digits that tell the rows apart."""
    gap = np.median(np.abs(values[1:] - values[0])) if len(values) > 1 else np.inf
    return [
        as_typed(each) if is_exact else shown(each, 10 * gap, _DIGITS) for each in values.tolist()
    ]


def _change(point: dict[str, Any], other: Sequence[Any], labels: Labels) -> str:
    def text(value: Any) -> str:
        return as_typed(value) if isinstance(value, float) else str(value)

    pairs = zip(point.items(), other, strict=True)
    return "; ".join(
        f"{labels.get(name, name)} from {text(old)} to {text(new)}"
        for (name, old), new in pairs
        if new != old
    )
