"""Running a notebook's study: finding its modules, repeating it, and saving the results."""

import importlib
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from metalib.errors import MetalibError, check_whole
from metalib.files import Location, to_csv, write_atomically

# By item ("Table 2"): values by quantity. A DataFrame's cells are named "row: column".
Values = Mapping[str, Mapping[Any, float] | pd.Series | pd.DataFrame]

_INSTALLED_FROM = Path(__file__).resolve().parents[2]  # the project, if it was installed in place
_MARK = "notebooks/course.py"  # by which the project's folder is recognised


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
    cells = values.index.str.split(": ", expand=True)
    rows, columns = cells.unique(0), cells.unique(1)
    return values.set_axis(cells).unstack().loc[rows, columns]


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
    return pd.DataFrame(Parallel(n_jobs)(map(run, [seed, *others.tolist()])))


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


def helper(name: str) -> ModuleType:
    """Import a module of the project's `notebooks` folder, whatever the working folder is.

    Args:
        name: The module's name. A file of that name in the working folder comes first.

    Returns:
        The module.

    Raises:
        MetalibError: The working folder is outside the project, and metalib was not installed from
            the project in editable mode.

    Example:
        >>> import metalib as ml
        >>> ml.claims.helper("diagrams").__name__
        'diagrams'
    """
    here = Path.cwd()
    roots = [root for root in (here, *here.parents, _INSTALLED_FROM) if (root / _MARK).exists()]
    files = [file for root in roots for file in root.glob(f"notebooks/**/{name}.py")]
    file = next(filter(Path.exists, [here / f"{name}.py", *files]), None)
    if file is None:
        raise MetalibError(
            f"cannot find {name}.py; run the notebook within the project's folder, or install "
            "metalib from there with: pip install --editable ."
        )
    if str(file.parent) not in sys.path:
        sys.path.insert(0, str(file.parent))
    return importlib.import_module(name)
