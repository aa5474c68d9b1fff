"""Recognising a time column (a clock) by its values, which increase within each run."""

import numpy as np
import pandas as pd

from metalib.core import FIRST_ROWS

# Increases per run that identify a clock, with equal and with unequal steps.
_FEWEST_EVEN, _FEWEST_UNEVEN = 4, 8
_SIGNIFICANT = 3  # standard errors of a serial correlation


def clock_values(column: pd.Series) -> pd.Series:
    """As floats, by position, with NaN where a cell is not a number."""
    if column.dtype.kind in "mM":
        column = (column - column.min()).dt.total_seconds()
    elif column.dtype.kind not in "iuf":
        column = pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce")
    return pd.Series(column.to_numpy(float, na_value=np.nan))


def _in_order(column: pd.Series) -> pd.Series:
    """Numbers in the same order as the cells, which may be dates, or times with a unit."""
    if column.dtype.kind == "O":
        column = column.astype(str).str.replace(r"(\d)(?:[-:T ]|[a-z]+$)", r"\1", regex=True)
    return clock_values(column)


def mostly_increases(column: pd.Series) -> bool:
    """Whether increases are over twice as common as decreases in the first rows: a quick screen."""
    steps = _in_order(column.head(FIRST_ROWS)).diff()
    return bool((steps > 0).sum() > 2 * (steps < 0).sum())


def restarts(column: pd.Series, group: np.ndarray) -> np.ndarray:
    """For each row, how often the column has fallen in its group so far."""
    falls = _in_order(column).groupby(group).diff() < 0
    return falls.groupby(group).cumsum().to_numpy()


def increases_evenly(column: pd.Series, group: np.ndarray, fewest: int = 2) -> bool:
    """Whether a column rises by equal steps in each group, always from the same first value.

    It may restart within a group, but must rise at least `fewest` times per start on average.
    """
    values = _in_order(column)
    steps = values.groupby(group).diff()
    rises = steps[steps > 0]
    is_start = ~(steps >= 0)
    if values.isna().any() or len(rises) < fewest * is_start.sum():
        return False
    return bool(np.allclose(rises, rises.iloc[0]) and values[is_start].nunique() == 1)


def increases_within(column: pd.Series, group: np.ndarray, may_repeat: bool) -> bool:
    """Whether a column increases in each group. One that numbers all the rows does not count.

    With `may_repeat`, a short clock may have several rows for each step, as for several detectors.
    """
    if not mostly_increases(column):
        return False
    values = _in_order(column)
    numbers_the_rows = values.is_monotonic_increasing or (
        column.dtype.kind in "iu" and values.is_unique
    )
    if group.any() and numbers_the_rows:
        return False
    steps = values.groupby(group).diff()
    starts = (~(steps >= 0)).sum()
    if (steps > 0).sum() >= _FEWEST_UNEVEN * starts:
        return True
    return (may_repeat or not (steps == 0).any()) and increases_evenly(column, group, _FEWEST_EVEN)


def is_serially_correlated(response: pd.Series, group: np.ndarray) -> bool:
    """Von Neumann's ratio of successive differences to the variance, on ranks within the groups.

    Replications are independent, whereas successive time steps of a run are positively correlated.
    """
    ranks = clock_values(response).groupby(group).rank()
    by_group = ranks.groupby(group)
    successive = (by_group.diff() ** 2).sum()
    total = 2 * ((ranks - by_group.transform("mean")) ** 2).sum()
    return bool((total - successive) * np.sqrt(len(ranks)) > _SIGNIFICANT * total)
