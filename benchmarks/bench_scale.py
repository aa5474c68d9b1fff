"""Time and memory as the runs grow, the time to import, and the time of the whole workspace."""

import shutil
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import side_by_side, timed

import metalib as ml

ROOT = Path(__file__).resolve().parent.parent


def _cost(function: Any) -> tuple[float, float]:
    seconds = min(timed(function)[0] for _ in range(2))
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def _fit(frame: pd.DataFrame) -> ml.Metamodel:
    return ml.fit(ml.Experiment(frame, ["x"], "y"))


def scale() -> pd.DataFrame:
    rows: dict[tuple[str, int], tuple[float, float]] = {}
    with tempfile.TemporaryDirectory() as folder:
        for size in (10_000, 100_000, 1_000_000):
            x = np.arange(1, 51)
            simulate = partial(ml.simulate, lambda rng, x: rng.normal(x**0.5), x, size // 50)
            frame, path = simulate().runs, Path(folder, "runs.csv")
            frame.to_csv(path, index=False)
            steps = {
                "simulate": simulate,
                "read": partial(ml.read, path, ["x"], "y"),
                "pandas.read_csv": partial(pd.read_csv, path),
                "fit": partial(_fit, frame),
            }
            if size > 100_000:
                del steps["simulate"]  # tracing a million generators takes minutes
            rows |= {(name, size): _cost(step) for name, step in steps.items()}
    return pd.DataFrame(rows, ["seconds", "peak MB"]).T.sort_index()


def start() -> pd.Series:
    imports = ["metalib", "pandas, scipy.stats"]
    calls = {
        name: partial(subprocess.check_call, [sys.executable, "-c", f"import {name}"])
        for name in imports
    }
    return pd.Series(side_by_side(calls), name="seconds to start Python and import")


def workspace() -> pd.Series:
    """Run in a copy, so that the reference outputs stay as they are."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("notebooks", "data", "tables", "docs", "scripts"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "README.md", folder)
        command = [sys.executable, str(Path(folder, "scripts", "workspace.py"))]
        forms = {"python run_all.py papers": [*command, "papers"], "python run_all.py": command}
        seconds = {
            name: timed(subprocess.check_call, form, stdout=subprocess.DEVNULL)[0]
            for name, form in forms.items()
        }
    return pd.Series(seconds, name="seconds")
