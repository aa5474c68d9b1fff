"""The page's sentences and tables, for a reader who knows the system and not the statistics."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from metalib.core import Experiment, Metamodel, Region, finite
from metalib.text import Labels, as_text, as_typed, capitalised, in_words, shown, span
from metalib.toolkit.decisions import CHEAPER, ONE_STEP, RUNNER_UP, Answer, percent
from metalib.toolkit.settings import range_in_words
from metalib.toolkit.verdict import Judgement, Verdict

_DIGITS = 3  # of a number in a sentence, at least
_ROUGHLY = 10  # times its error: an average is given to the error's first digit
_KINDS = {RUNNER_UP: "Next best: ", CHEAPER: "Better, if it meets the limits: ", ONE_STEP: ""}
_BREAKS = 0.5  # a setting whose limits hold with less probability is marked
_MOST_NAMED = 3  # inputs in the title
_PROBES = 500  # points at which the response's range is found
_STEPS = 91  # along an input, to see which way the response goes
_ONE_WAY = 0.9  # of all the ups and downs; with so much in one direction, it rises or falls
_MOST_CHANGE, _SHORT = 0.75, 0.3  # shares of the change, and of the range in which it comes


def title(models: Sequence[Metamodel], inputs: list[str], labels: Labels) -> str:
    responses = in_words([labels[model.response] for model in models])
    inputs = [labels[name] for name in inputs]
    causes = in_words(inputs) if len(inputs) <= _MOST_NAMED else f"{len(inputs)} inputs"
    return f"How {responses} depend{'s' * (len(models) == 1)} on {causes}"


def behaviour(
    judged: Judgement, leader: str, is_first: bool, point: dict[str, Any], labels: Labels
) -> str:
    """The response's range, and what one input does to it, which may be the most important."""
    model, error = judged.model, judged.errors.typical
    region, i = model.coded.region, model.inputs.index(leader)
    leader = labels[leader]
    means = finite(model.coded.mean(region.everywhere(_PROBES)))
    subject = "It" if model.coded.statistic else "Its average"
    if np.ptp(means) <= error:
        average = shown(means.mean(), _ROUGHLY * error, _DIGITS)
        return f"{subject} is about {average}, and no input changes that detectably."
    line = region.settable(region.along(i, region.encode(point)[0], _STEPS))
    steps = np.diff(finite(model.coded.mean(line)))
    net = steps.sum() / (np.abs(steps).sum() or 1)
    if not region.numeric[i]:
        way = f"The choice of {leader} changes it"
    elif abs(net) < _ONE_WAY:
        way = f"It both rises and falls along {leader}"
    else:
        effect = "raises" if net > 0 else "lowers"
        way = f"Raising {leader} {effect} it{_steepest(line[:, i], steps)}"
    lead = "; no input matters more" if is_first and len(model.inputs) > 1 else ""
    return f"{subject} ranges from {span(means.min(), means.max(), _DIGITS)}. {way}{lead}."


def _steepest(values: np.ndarray, steps: np.ndarray) -> str:
    """Where most of the change comes, if that is a short stretch, as at a threshold."""
    done = np.r_[0, np.abs(steps).cumsum()] / np.abs(steps).sum()
    ends = np.searchsorted(done, done + _MOST_CHANGE)
    lengths = np.where(ends < len(done), ends - np.arange(len(done)), len(done))
    start = lengths.argmin()
    if lengths[start] > _SHORT * len(steps):
        return ""
    return f", mostly between {span(values[start], values[ends[start]], _DIGITS, 'and')}"


def assumed(region: Region, verdicts: Sequence[Verdict], labels: Labels) -> list[str]:
    sentences = [f"Assumed: {each}" for verdict in verdicts for each in verdict.assumptions]
    ranges = [f"{labels[name]} {range_in_words(region, i)}" for i, name in enumerate(region.inputs)]
    valid = f"The model is valid only for {'; '.join(ranges + region.constraints)}."
    return [*dict.fromkeys(sentences), valid]


def left_out(runs: Experiment, verdicts: Sequence[Verdict]) -> list[str]:
    """What was set aside, and what the design cannot show, each once."""
    sentences = [f"In the data: {note.rstrip('.')}." for note in runs.notes]
    sentences += [each for verdict in verdicts for each in verdict.limits]
    return list(dict.fromkeys(sentences))


def fraction(row: pd.Series) -> str:
    """An input's share of the variation, with its interval."""
    uncertainty = (
        f" ({row['total_low']:.0%} to {row['total_high']:.0%})" if "total_low" in row else ""
    )
    return f"{row['total']:.0%}{uncertainty}"


def tables(answer: Answer, labels: Labels) -> dict[str, Any]:
    """The alternatives and the single steps. Each table starts with the setting itself."""
    problem, point = answer.problem, answer.point
    kinds = answer.alternatives.iloc[:, 0]
    settings = answer.alternatives.iloc[:, 1 : 1 + len(point)].set_axis(list(point), axis=1)
    x = np.vstack([answer.x, problem.space.encode(settings)])
    columns = {}
    for name, values in problem.predictions(x).iloc[:, len(point) :].items():
        if name == problem.cost_column:
            columns[capitalised(answer.objective_label(labels))] = list(map(as_typed, values))
        else:  # with the digits that tell the rows apart
            gap = (values[1:] - values[0]).abs().median()
            columns[labels[name]] = [shown(each, _ROUGHLY * gap, _DIGITS) for each in values]
    probabilities = problem.joint_probability(x)
    if problem.limits:
        hold = "limit holds" if len(problem.limits) == 1 else "limits hold"
        columns[f"Probability that the {hold}"] = list(map(percent, probabilities))

    changes = [_change(point, other, labels) for other in settings.to_dict("records")]
    titles = [
        "This setting",
        *(_KINDS[kind] + change for kind, change in zip(kinds, changes, strict=True)),
    ]
    own, *rows = (
        {"change": title, "cells": cells, "breaks": probability < _BREAKS}
        for title, probability, *cells in zip(titles, probabilities, *columns.values(), strict=True)
    )
    return {
        "heads": list(columns),
        "alternatives": [own, *compress(rows, kinds != ONE_STEP)],
        "steps": [own, *compress(rows, kinds == ONE_STEP)],
    }


def _change(point: dict[str, Any], other: dict[str, Any], labels: Labels) -> str:
    return "; ".join(
        f"{labels[name]} from {as_text(old)} to {as_text(other[name])}"
        for name, old in point.items()
        if other[name] != old
    )
