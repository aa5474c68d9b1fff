"""The time that `read` takes for a million rows, as a multiple of `pandas.read_csv`."""

import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import side_by_side

import metalib as ml

ROWS = 1_000_000


def cases() -> dict[str, tuple[dict[str, Any], dict[str, Any]]]:
    """For each kind of table, its columns and the arguments that `read` needs for it."""
    rng = np.random.default_rng(1)
    load = rng.integers(1, 50, ROWS) / 50
    wait = rng.lognormal(size=ROWS).round(6)
    policy = rng.choice(["fifo", "batch", "priority"], ROWS)
    rule = rng.choice([1, 2, 5, 9], ROWS)
    buffer = rng.choice(["5", "10", "unlimited"], ROWS)
    batch = pd.Series(rule, dtype="Int64").mask(policy == "fifo")
    coded = np.where(load > 0.9, -1, wait)
    plain = {"load": load, "wait": wait}
    return {
        "numbers": ({"rule": rule, **plain}, {}),
        "text input": ({"policy": policy, **plain}, {}),
        "numbers and words as levels": ({"buffer": buffer, **plain}, {}),
        "inactive input": ({"policy": policy, "batch": batch, **plain}, {}),
        "categorical=": ({"rule": rule, **plain}, {"categorical": "rule"}),
        "failed=": ({"rule": rule, "load": load, "wait": coded}, {"failed": -1}),
    }


def reading() -> pd.DataFrame:
    rows = {}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        path = Path(folder, "runs.csv")
        for name, (columns, arguments) in cases().items():
            pd.DataFrame(columns).to_csv(path, index=False)
            inputs = [each for each in columns if each != "wait"]
            calls = {
                "read": partial(ml.read, path, inputs, "wait", **arguments),
                "pandas": partial(pd.read_csv, path),
            }
            rows[name] = side_by_side(calls)
    seconds = pd.DataFrame(rows).T
    return seconds.assign(ratio=seconds["read"] / seconds["pandas"])
