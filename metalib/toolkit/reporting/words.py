"""The report's sentences, for a reader who knows the system and not the statistics."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from metalib.core import Experiment, Metamodel, Region, finite, range_in_words
from metalib.text import in_words, shown, span
from metalib.toolkit.decisions import Labels
from metalib.toolkit.verdict import Judgement, Verdict

_DIGITS = 3  # of a number in a sentence, at least
_ROUGHLY = 10  # times its error: an average is given to the error's first digit
_MOST_NAMED = 3  # inputs in the title
_PROBES = 500  # points at which the response's range is found
_STEPS = 91  # along an input, to see which way the response goes
_ONE_WAY = 0.9  # of all the ups and downs; with so much in one direction, it rises or falls
_MOST_CHANGE, _SHORT = 0.75, 0.3  # shares of the change, and of the range in which it comes
_FOR_THE_ANALYST = r"; to (change that|allow fractions), [^.]*| \(`?(suggest|decide|within=)`?\)"


def title(models: Sequence[Metamodel], inputs: list[str], labels: Labels) -> str:
    responses = in_words([labels.get(model.response, model.response) for model in models])
    inputs = [labels.get(name, name) for name in inputs]
    causes = in_words(inputs) if len(inputs) <= _MOST_NAMED else f"{len(inputs)} inputs"
    return f"How {responses} depend{'s' * (len(models) == 1)} on {causes}"


def behaviour(
    model: Metamodel,
    leader: str,
    is_first: bool,
    base: np.ndarray,
    verdict: Verdict,
    labels: Labels,
) -> str:
    """The response's range, and what one input does to it, which may be the most important."""
    region, i = model.coded.region, model.inputs.index(leader)
    leader = labels.get(leader, leader)
    means = finite(model.coded.mean(region.everywhere(_PROBES)))
    subject = "It" if model.coded.statistic else "Its average"
    if np.ptp(means) <= verdict.error:
        average = shown(means.mean(), _ROUGHLY * verdict.error, _DIGITS)
        return f"{subject} is about {average}, and no input changes that detectably."
    line = region.settable(region.along(i, base, _STEPS))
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


def for_anyone(text: str) -> str:
    """A verdict's sentence, without the names of functions and arguments."""
    return re.sub(_FOR_THE_ANALYST, "", text)


def left_out(runs: Experiment, verdicts: Sequence[Verdict]) -> list[str]:
    """What was set aside, and what the design cannot show, each once."""
    sentences = [f"In the data: {note.rstrip('.')}." for note in runs.notes]
    return list(
        dict.fromkeys(sentences + [each for verdict in verdicts for each in verdict.limits])
    )


def assumed(region: Region, judgements: Sequence[Judgement], labels: Labels) -> list[str]:
    found = [each for judgement in judgements for each in judgement.assumptions(labels)]
    sentences = [f"Assumed: {for_anyone(each)}" for each in found]
    ranges = [
        f"{labels.get(name, name)} {range_in_words(region, i)}"
        for i, name in enumerate(region.inputs)
    ]
    return [
        *dict.fromkeys(sentences),
        f"The model is valid only for {'; '.join(ranges + region.constraints)}.",
    ]


def fraction(row: pd.Series) -> str:
    """An input's share of the variation, with its interval."""
    uncertainty = (
        f" ({row['total_low']:.0%} to {row['total_high']:.0%})" if "total_low" in row else ""
    )
    return f"{row['total']:.0%}{uncertainty}"
