"""Repeating a paper's study under many seeds, and saving the results."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metalib.errors import check_whole
from metalib.files import Location, to_csv, write_atomically

# By item ("Table 2"): values by quantity. A DataFrame's cells are named "row: column".
Values = Mapping[str, Mapping[Any, float] | pd.Series | pd.DataFrame]


def flatten(values: Values) -> pd.Series:
    """One value for each (item, quantity)."""
    flat: dict[tuple[str, str], float] = {}
    for item, part in values.items():
        if isinstance(part, pd.DataFrame):
            names = [f"{row}: {column}" for row in part.index for column in part.columns]
            part = dict(zip(names, part.to_numpy(float).ravel(), strict=True))
        flat |= {(item, str(quantity)): float(value) for quantity, value in part.items()}
    return pd.Series(flat)


def unflatten(values: pd.Series) -> pd.Series | pd.DataFrame:
    """One item's values as a table, if all its quantities are named "row: column"."""
    if not values.index.str.contains(": ").all():
        return values
    columns: dict[str, dict[str, Any]] = {}
    for quantity, value in values.items():
        row, column = quantity.split(": ")
        columns.setdefault(column, {})[row] = value
    rows = dict.fromkeys(quantity.split(": ")[0] for quantity in values.index)
    return pd.DataFrame(columns, list(rows))


def repeat(
    protocol: Callable[[int], Values], repeats: int, seed: int, n_jobs: int = 1
) -> pd.DataFrame:
    """Run a study under many seeds.

    Args:
        protocol: Takes a seed, and returns for each item ("Table 2") its values: a mapping, a
            Series or a DataFrame.
        repeats: The number of seeds.
        seed: The seed of the first repeat. The other seeds are derived from it.
        n_jobs: Worker processes, or -1 for all cores. The result does not depend on it.

    Returns:
        A table with a row for each repeat, and a column for each (item, quantity).

    Raises:
        MetalibError: `repeats` is not 1 or more.

    Example:
        >>> import numpy as np
        >>> import metalib as ml
        >>> def study(seed):
        ...     return {"Table 1": {"mean": np.random.default_rng(seed).normal(10)}}
        >>> ml.claims.repeat(study, repeats=20, seed=1).shape
        (20, 1)
    """
    from joblib import Parallel, delayed

    others = np.random.SeedSequence(seed).generate_state(check_whole("repeats", repeats, 1) - 1)
    run = delayed(lambda each: flatten(protocol(each)))
    return pd.DataFrame(Parallel(n_jobs)(run(each) for each in [seed, *others.tolist()]))


def write_csv(table: pd.DataFrame, path: Location) -> None:
    """Write a CSV file atomically, escaping any text that a spreadsheet would run as a formula.

    Args:
        table: The table to write. Its index is left out.
        path: The file.

    Raises:
        DataError: The file cannot be written.

    Example:
        >>> import pandas as pd
        >>> import metalib as ml
        >>> ml.claims.write_csv(pd.DataFrame({"beds": [4, 6]}), "design.csv")
    """
    write_atomically(path, to_csv(table))


def save_results(table: pd.DataFrame, output: Location, name: str) -> None:
    """Write a notebook's results to data/results/<name>.csv, to five significant digits.

    Args:
        table: The table to write. Its index is left out.
        output: The folder under which data/results lies.
        name: The notebook's name.

    Raises:
        DataError: The file cannot be written.

    Example:
        >>> import pandas as pd
        >>> import metalib as ml
        >>> ml.claims.save_results(pd.DataFrame({"error": [0.25]}), ".", "09_my_paper")
    """
    folder = Path(output, "data", "results")
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / f"{name}.csv", to_csv(table, float_format="%.5g"))
