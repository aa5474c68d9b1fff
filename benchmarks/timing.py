"""Timing for the benchmarks."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def side_by_side(calls: Mapping[str, Callable[[], Any]], rounds: int = 7) -> dict[str, float]:
    """Median seconds of each call. They take turns, so that a busy machine slows all alike."""
    times = [{name: timed(call)[0] for name, call in calls.items()} for _ in range(rounds + 1)]
    return {name: statistics.median(each[name] for each in times[1:]) for name in calls}
