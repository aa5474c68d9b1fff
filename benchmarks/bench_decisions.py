"""Do `optimize`, `solve`, `sensitivity` and `refine` keep their promises, by queueing theory?"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize, stats

import metalib as ml

SEEDS = 40
NOISE = 0.25  # a run's deviation, as a share of its mean
LOADS = np.linspace(0.3, 0.92, 9)
ROOMS = {"rooms": range(5, 11), "load": (2.5, 4.5)}


def noisy(mean: Callable[..., Any]) -> Callable[..., float]:
    return lambda rng, **point: rng.gamma(NOISE**-2, mean(**point) * NOISE**2)


def single(load: Any) -> Any:
    """M/M/1: the wait, in service times."""
    return load / (1 - load)


def blocked(rooms: Any, load: Any) -> Any:
    """Erlang B: the share that is turned away."""
    return stats.poisson.pmf(rooms, load) / stats.poisson.cdf(rooms, load)


def waiting(rooms: Any, load: Any) -> Any:
    """Erlang C: the wait."""
    share = blocked(rooms, load)
    return share / (1 - load / rooms * (1 - share)) / (rooms - load)


def running_cost(load: Any) -> Any:
    """Of waiting and of capacity. It is nearly flat around its least value, which flatters most."""
    return single(load) + 4 / load


def thresholds(seed: int) -> dict[str, Any]:
    wait = ml.fit(ml.simulate(noisy(single), {"load": LOADS}, 8, seed))
    found = {load: ml.solve(wait, single(load)) for load in (0.42, 0.6, 0.75, 0.88)}
    observed = ml.solve(wait, np.random.default_rng(seed).normal(2, 0.3), error=0.3)
    busiest = ml.optimize(lambda load: -load, subject_to=[(wait, "<=", 3)])
    covers = {
        f"solve covers, load {load}": each.low <= load <= each.high for load, each in found.items()
    }
    return covers | {
        "solve covers": np.mean(list(covers.values())),
        "solve covers, target with an error": observed.low <= 2 / 3 <= observed.high,
        "one limit is met, at 90%": single(busiest.point["load"]) <= 3,
    }


def one_input(seed: int) -> dict[str, bool]:
    runs = ml.simulate(noisy(running_cost), {"load": LOADS}, 8, seed)
    least = optimize.minimize_scalar(running_cost, bounds=(0.3, 0.92)).fun
    results = {}
    for name, family in (("chosen", None), ("degree 5", 5)):
        best = ml.optimize(ml.fit(runs, family))
        results[f"optimum covers its point, {name}"] = (
            best.low <= running_cost(**best.point) <= best.high
        )
        results[f"optimum covers the true best, {name}"] = best.low <= least <= best.high
    return results


def two_inputs(seed: int) -> dict[str, bool]:
    design = ml.designs.lattice(ROOMS, [6, 4])
    wait, lost = (
        ml.fit(ml.simulate(noisy(f), design, 5, seed + 1000 * k))
        for k, f in enumerate((waiting, blocked))
    )
    limits = [(wait, "<=", 0.1), (lost, "<=", 0.06)]
    point = ml.optimize(lambda rooms, load: rooms - 2.5 * load, subject_to=limits).point
    return {"two limits are met, at 90%": waiting(**point) <= 0.1 and blocked(**point) <= 0.06}


def sobol(seed: int) -> dict[str, float]:
    """Two queues in a row, whose waits add up, so that each one's share is known."""
    ranges = {"a": (0.3, 0.85), "b": (0.3, 0.8)}
    runs = ml.simulate(
        noisy(lambda a, b: single(a) + single(b)),
        ml.designs.latin_hypercube(ranges, 25, seed=seed),
        4,
        seed,
    )
    variances = np.array([single(np.linspace(*ends, 10_001)).var() for ends in ranges.values()])
    truth, found = variances / variances.sum(), ml.sensitivity(ml.fit(runs), level=0.95)
    inside = [
        (found[f"{n}_low"] <= truth) & (truth <= found[f"{n}_high"])
        for n in ("first_order", "total")
    ]
    return {"sensitivity covers": float(np.mean(inside))}


def refined(seed: int, tolerance: float = 0.8) -> dict[str, float]:
    system, loads = noisy(single), np.linspace(0.3, 0.92, 300)
    done = ml.refine(system, ml.simulate(system, {"load": LOADS}, 4, seed), tolerance, 5000, seed)
    error = np.abs(done.model.predict(loads) - single(loads)).max()
    # An even design of three times as many runs; its bound falls with the root of the runs.
    even = ml.simulate(system, {"load": LOADS}, 3 * len(done.runs.runs) // len(LOADS), seed)
    needed = (
        len(even.runs)
        * (ml.assess(ml.fit(even), even).largest_error / done.verdict.largest_error) ** 2
    )
    return {
        "refine is falsely adequate": done.verdict.status == "adequate" and error > tolerance,
        "refine's error, of the tolerance": error / tolerance,
        "refine ends adequate": done.verdict.status == "adequate",
        "refine's runs, of an even design's": len(done.runs.runs) / needed,
    }


def _quietly(trial: Callable[[int], dict[str, Any]], seed: int) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore", category=ml.MetalibWarning):
        return trial(seed)


def measure() -> pd.DataFrame:
    trials: dict[Any, int] = {
        thresholds: 3 * SEEDS,
        one_input: SEEDS,
        two_inputs: SEEDS,
        sobol: SEEDS // 2,
        refined: SEEDS,
    }
    jobs = (
        delayed(_quietly)(trial, seed) for trial, seeds in trials.items() for seed in range(seeds)
    )
    percent = 100 * pd.DataFrame(Parallel(-1)(jobs), dtype=float)
    return percent.agg(["mean", "min", "max"]).T.round(1)
