"""Warnings about a setting between category codes, near failed runs, or far from every run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from metalib.core.failed_points import near_failure
from metalib.core.metamodel import Metamodel
from metalib.experiment.columns import in_words

_FAR = 2.0  # times the usual distance from a design point to its nearest neighbour
_USUAL = 0.75  # the quantile of those distances that is taken as usual
_FEW_VALUES = 12  # with more values, noise alone would often make the mean rise and fall


def cautions(models: Sequence[Metamodel], point: Mapping[str, Any]) -> list[str]:
    of_codes = dict.fromkeys(note for model in models for note in _code_notes(model, point))
    of_position = failure_notes(models, point) or distance_notes(models, point)
    return [*of_codes, *of_position]


def _code_notes(model: Metamodel, point: Mapping[str, Any]) -> list[str]:
    """A note for each integer input that may hold category codes, and whose value was never run.

    An input is suspected if it has few values and the mean changes direction along them at least
    twice, or at least once if the values are neither evenly nor geometrically spaced.
    """
    region, runs = model.coded.region, model.coded.runs
    if runs is None:
        return []
    notes = []
    for i in np.flatnonzero(region.is_integer):
        name, means = region.inputs[i], pd.Series(runs.mean).groupby(runs.x[:, i]).mean()
        values = means.index.to_numpy(int)
        if point[name] in values or len(values) > _FEW_VALUES:
            continue
        turns = np.count_nonzero(np.diff(np.diff(means) > 0))
        is_geometric = np.array_equal(values[1:-1] ** 2, values[:-2] * values[2:])
        is_even = bool(is_geometric or not np.diff(values, 2).any())
        if turns > is_even:
            notes.append(
                f"{name} = {point[name]} was never run, and lies between the values "
                f"{in_words(list(map(str, values)))}. If those are codes for categories, read the "
                f"runs with categorical={name!r}"
            )
    return notes


def failure_notes(models: Sequence[Metamodel], point: Mapping[str, Any]) -> list[str]:
    """One note, if the point lies near one at which all the runs of some model failed."""
    for model in models:
        region, runs = model.coded.region, model.coded.runs
        if runs is None or runs.failed_x is None:
            continue
        x = region.encode(point)
        if near_failure(region, runs.failed_x, runs.x, x).any():
            spaced = region.as_spaced()
            distances = np.linalg.norm(spaced.features(runs.failed_x) - spaced.features(x), axis=1)
            place = region.describe(runs.failed_x[distances.argmin()])
            return [
                f"every run failed at {place}, which is near this setting; simulate the setting "
                "before you rely on it"
            ]
    return []


def distance_notes(models: Sequence[Metamodel], point: Mapping[str, Any]) -> list[str]:
    """One note, if the point is much further from a model's runs than they are from each other."""
    for model in models:
        region, runs = model.coded.region.as_spaced(), model.coded.runs
        if runs is None:
            continue
        tree = scipy.spatial.KDTree(region.features(runs.x))
        usual = np.quantile(tree.query(tree.data, 2)[0][:, 1], _USUAL)
        (distance,), (nearest,) = tree.query(region.features(region.encode(point)))
        if distance > _FAR * usual:
            place = region.describe(runs.x[nearest])
            return [
                f"this setting is far from every run (the nearest is at {place}); simulate it "
                "before you rely on it"
            ]
    return []
