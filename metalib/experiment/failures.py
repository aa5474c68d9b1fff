"""Where an experiment's runs failed, or were left out."""

import numpy as np
import pandas as pd

from metalib.experiment.columns import first_rows, group_numbers
from metalib.experiment.experiment import Experiment

FAILED, TRIED = "metalib failed", "metalib tried"  # names that no input has


def failed_points(experiment: Experiment) -> pd.DataFrame:
    """One row per point with a failed run: its inputs, and the counts FAILED and TRIED."""
    groups = experiment.groups
    failed = experiment.left_out.reindex(columns=experiment.inputs).dropna()
    if failed.empty:
        return groups.points[:0].assign(**{FAILED: 0, TRIED: 0})
    both = pd.concat([groups.points, failed], ignore_index=True)
    point, known = group_numbers(both), len(groups.points)
    failures = np.bincount(point[known:], minlength=point.max() + 1)
    successes = np.bincount(point[:known], groups.n, len(failures)).astype(int)
    table = both.iloc[first_rows(point)].assign(**{FAILED: failures, TRIED: failures + successes})
    return table[failures > 0]
