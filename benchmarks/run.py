"""Runs the benchmarks that are named, or all of them. docs/benchmarks.md has the figures."""

import os
import platform
import sys
from collections.abc import Callable
from typing import Any

import bench_calibration
import bench_decide
import bench_decisions
import bench_distribution
import bench_fitting
import bench_kriging
import bench_large
import bench_reading
import bench_scale
import bench_simopt
import bench_simulation
import bench_sweep
import bench_verdict
import pandas as pd

BENCHMARKS: dict[str, Callable[[], Any]] = {
    "network": bench_simulation.network,
    "inventory": bench_simulation.inventory,
    "block": bench_simulation.block,
    "runner": bench_simulation.runner,
    "curves": bench_fitting.curves,
    "choice": bench_fitting.choice,
    "verdict": bench_verdict.measure,
    "sweep": bench_sweep.measure,
    "calibration": bench_calibration.measure,
    "decisions": bench_decisions.measure,
    "decide": bench_decide.measure,
    "kriging": bench_kriging.measure,
    "simopt": bench_simopt.accuracy,
    "draws": bench_distribution.draws,
    "tails": bench_distribution.tails,
    "draw": bench_distribution.one_draw,
    "speed": bench_simopt.speed,
    "large": bench_large.measure,
    "scale": bench_scale.scale,
    "reading": bench_reading.reading,
    "import": bench_scale.start,
    "workspace": bench_scale.workspace,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"error: no benchmark {min(unknown)!r}; there are: {', '.join(BENCHMARKS)}")
    pd.set_option("display.float_format", "{:.4g}".format, "display.width", 120)
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"\n## {name}\n{BENCHMARKS[name]()}", flush=True)
