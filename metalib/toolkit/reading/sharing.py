"""Runs that are not independent: common random numbers that were not declared, and exact copies."""

import math

import numpy as np
import pandas as pd
import scipy

from metalib.core import Experiment, Groups, group_numbers
from metalib.errors import option

_TESTED_RESPONSES, _TESTED_ROWS = 10, 100_000  # the most that are tested for common random numbers
_BY_CHANCE = 1e-4  # the significance level of both tests
_LEAST_COPIED = 10  # values that must be repeated alike, if the runs have no numbers
_UNSEEN = 0.03  # a pseudo-count, since runs can agree by chance although no others did


def shares_random_numbers(groups: Groups) -> bool:
    """Whether the replications rank alike at all points.

    This is Friedman's test, with the F approximation of Iman and Davenport (1980).
    """
    if groups.are_means or not groups.variance.any():
        return False
    number = groups.replications()
    tested = number < np.median(groups.n)
    table = np.full((len(groups.n), number[tested].max() + 1), np.nan)
    table[groups.point[tested], number[tested]] = groups.y[tested]
    table = table[np.ptp(table, axis=1) > 0]  # this also leaves out points that lack a run
    points, replications = table.shape
    is_sorted = (np.diff(table) >= 0).all() or (np.diff(table) <= 0).all()
    if points < 2 or (is_sorted and "replication" not in groups.source):
        return False
    ranks = scipy.stats.rankdata(table, axis=1)
    concordance = ranks.mean(axis=0).var() / ranks.var()  # Kendall's W
    df = (replications - 1) / 2
    pvalue = scipy.stats.beta.sf(concordance, df, df * (points - 1))
    log_least = -(points - 1) * math.lgamma(replications + 1)  # of the same order at every point
    return bool(max(pvalue, math.exp(log_least)) < _BY_CHANCE)


def copies(settings: pd.DataFrame, results: pd.DataFrame, numbers: np.ndarray | None) -> np.ndarray:
    """Mark the rows that repeat an earlier run, if more of them do than chance can explain.

    `numbers` are the runs' replication numbers, if they have any.
    """
    none = np.zeros(len(results), bool)
    if np.diff(np.sort(results.iloc[:, 0])).all():
        return none
    rows = pd.DataFrame({"point": group_numbers(settings), "result": group_numbers(results)})
    usable = settings.notna().all(axis=1) & results.notna().any(axis=1)
    rows = rows.assign(number=0 if numbers is None else numbers)[usable.to_numpy()]
    is_copy = rows.duplicated()
    if not is_copy.any():
        return none
    if numbers is None:  # the results of a point must all be repeated equally often
        counts = (
            rows.groupby(["point", "result"]).size().groupby("point").agg(["min", "max", "size"])
        )
        tied = counts[counts["max"] > 1]
        is_plain = tied["min"].equals(tied["max"]) and (tied["size"] - 1).sum() >= _LEAST_COPIED
    else:  # a number must repeat its result, far more often than other numbers do
        runs = rows[~is_copy]
        equal = runs.groupby(["point", "result"]).transform("size") - 1
        others = runs.groupby("point")["result"].transform("size") - 1
        chances = (equal + _UNSEEN) / (others + _UNSEEN)
        is_copied = rows.duplicated(keep=False)[~is_copy]
        is_plain = (
            not runs.duplicated(["point", "number"]).any()
            and chances[is_copied].prod() < _BY_CHANCE
        )
    return is_copy.reindex(results.index, fill_value=False).to_numpy() if is_plain else none


def detect_sharing(experiment: Experiment, numbers: np.ndarray | None) -> list[str]:
    """Declare common random numbers if a response plainly shows them, and then return a warning."""
    runs = experiment.runs if numbers is None else experiment.runs.assign(replication=numbers)
    for name in experiment.responses[:_TESTED_RESPONSES]:
        known = runs[:_TESTED_ROWS].dropna(subset=name)
        roles = experiment.groups.roles._replace(response=name)
        if len(known) and shares_random_numbers(Groups.of(known, roles)):
            experiment.runs = runs
            experiment.common_random_numbers = True
            return [
                f"runs with the same replication number give a high or a low {name!r} at all "
                "points alike, so they are taken to share their random numbers, as with "
                f"{option('common_random_numbers', 'True')}"
            ]
    return []
