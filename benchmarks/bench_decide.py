"""`decide` beside three optimisers, on problems made of SimOpt's simulators (MIT licence).

Optuna takes limits on responses. SimOpt's solvers do not, and get a penalty in their place.
"""

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from bench_simopt import STANDARD, Simulator
from joblib import Parallel, delayed

import metalib as ml

BUDGET, SEEDS = 600, 8
TRUTH_RUNS, TRUTH_SEED = 4000, 99  # every answer is run so often, on the same random numbers
PENALTY = 5  # times the best known value, for each limit's worth by which a run breaks it
OPTUNA_RUNS = 10  # a trial

Point = dict[str, Any]


@dataclass(frozen=True)
class Task:
    simulator: Simulator
    objective: str  # a response, or the inputs whose sum is the cost
    best_known: Point
    limits: list[tuple[str, str, float]] = field(default_factory=list)
    sign: int = 1  # -1 for a maximum

    def value(self, point: Point, responses: Any) -> float:
        if self.objective in self.simulator.responses:
            return responses[self.objective]
        return sum(point[name] for name in self.objective.split(" + "))

    def excesses(self, responses: Any) -> list[float]:
        """By how much each limit is broken, as a fraction of it."""
        signs = {"<=": 1, ">=": -1}
        return [signs[how] * (responses[name] / limit - 1) for name, how, limit in self.limits]

    @cached_property
    def best_value(self) -> float:
        return self.value(self.best_known, self.truth(self.best_known))

    def truth(self, point: Point) -> pd.Series:
        runs = ml.simulate(
            self.simulator, point, TRUTH_RUNS, TRUTH_SEED, common_random_numbers=True
        )
        return runs.runs[list(self.simulator.responses)].mean()


def _revenue_factors(units: int, second: int, third: int) -> dict[str, Any]:
    return {"initial_inventory": units, "reservation_qtys": [second, third]}


TASKS = {
    "stock": Task(STANDARD["stock"], "cost", {"s": 1041, "quantity": 50}, [("on time", ">=", 0.9)]),
    "plants": Task(
        STANDARD["plants"], "a + b + c", dict.fromkeys("abc", 178.4), [("short", "<=", 0.1)]
    ),
    "chess": Task(
        Simulator(
            "CHESS",
            {"allowable_diff": range(10, 601)},
            {"mismatch": ["avg_diff"], "wait": ["avg_wait_time"]},
            partial(dict, num_players=300),
        ),
        "mismatch",
        {"allowable_diff": 94},
        [("wait", "<=", 5)],
    ),
    "queue": Task(
        Simulator(
            "MM1",
            {"mu": (2.5, 5)},
            {"sojourn": ["avg_sojourn_time"]},
            partial(dict, **{"lambda": 2}),
        ),
        "mu",
        {"mu": 2.985},
        [("sojourn", "<=", 1)],
    ),
    "sourcing": Task(STANDARD["sourcing"], "cost", {"order_level_reg": 113, "order_level_exp": 49}),
    "newsvendor": Task(
        Simulator("CNTNEWS", {"order_quantity": (0.02, 0.5)}, {"profit": ["profit"]}),
        "profit",
        {"order_quantity": 0.1878},
        sign=-1,
    ),
    "iron ore": Task(
        Simulator(
            "IRONORE",
            {"price_prod": (50, 130), "price_stop": (10, 50), "price_sell": (70, 190)},
            {"profit": ["total_profit"]},
        ),
        "profit",
        {"price_prod": 112, "price_stop": 50, "price_sell": 100.3},
        sign=-1,
    ),
    "revenue": Task(
        Simulator(
            "RMITD",
            {"units": range(60, 161), "second": range(31, 60), "third": range(1, 31)},
            {"revenue": ["revenue"]},
            _revenue_factors,
        ),
        "revenue",
        {"units": 62, "second": 58, "third": 11},
        sign=-1,
    ),
}


def with_decide(task: Task, seed: int) -> dict[str, Any]:
    simulating = 0.0

    def timed_run(rng: np.random.Generator, **point: Any) -> dict[str, float]:
        nonlocal simulating
        start = time.perf_counter()
        responses = task.simulator(rng, **point)
        simulating += time.perf_counter() - start
        return responses

    aim: dict[str, Any] = {"minimize" if task.sign > 0 else "maximize": task.objective}
    start = time.perf_counter()
    choice = ml.decide(
        timed_run, task.simulator.ranges, BUDGET, subject_to=task.limits, seed=seed, **aim
    )
    seconds = time.perf_counter() - start - simulating
    return {"point": choice.point, "confirmed": choice.confirmed, "seconds": seconds}


def _point(task: Task, fractions: Any) -> Point:
    """The setting at these fractions of the ranges."""
    point: Point = {}
    for (name, given), fraction in zip(task.simulator.ranges.items(), fractions, strict=True):
        value = given[0] + np.clip(fraction, 0, 1) * (given[-1] - given[0])
        point[name] = round(value) if isinstance(given, range) else float(value)
    return point


def with_optuna(task: Task, seed: int) -> dict[str, Any]:
    import optuna

    rng = np.random.default_rng(seed)

    def objective(trial: Any) -> float:
        point = _point(task, [trial.suggest_float(name, 0, 1) for name in task.simulator.ranges])
        means = pd.DataFrame([task.simulator(rng, **point) for _ in range(OPTUNA_RUNS)]).mean()
        trial.set_user_attr("excesses", task.excesses(means) or [0])
        return task.sign * task.value(point, means)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(
        seed=seed, constraints_func=lambda trial: trial.user_attrs["excesses"]
    )
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, BUDGET // OPTUNA_RUNS)
    best = min(study.trials, key=lambda t: (max(0, *t.user_attrs["excesses"]), t.value))
    return {"point": _point(task, best.params.values())}


def with_simopt(solver_name: str, task: Task, seed: int) -> dict[str, Any]:
    """From the middle of the ranges, with the solver's defaults and its common random numbers."""
    from mrg32k3a.mrg32k3a import MRG32k3a
    from simopt.directory import solver_directory

    solver = solver_directory[solver_name]()
    solver.solution_progenitor_rngs = [MRG32k3a(s_ss_sss_index=[seed, 0, 0])]
    solver.rng_list = [MRG32k3a(s_ss_sss_index=[seed, 1 + i, 0]) for i in range(3)]
    solutions, _ = solver.run(_as_simopt_problem(task))
    return {"point": _point(task, solutions[-1].x)}


def _as_simopt_problem(task: Task) -> Any:
    """On the unit cube, with the objective over its best known size, plus the penalty."""
    from simopt.models.cntnv import CntNVMaxProfit
    from simopt.problem import Objective, RepResult

    count = len(task.simulator.ranges)
    size = abs(task.best_value)

    class Problem(CntNVMaxProfit):  # for its settings, and its one stream of random numbers
        minmax = (-1,)
        gradient_available = False
        dim, lower_bounds, upper_bounds = count, (0,) * count, (1,) * count

        def vector_to_factor_dict(self, vector: Any) -> dict[str, Any]:
            return {}

        def check_deterministic_constraints(self, x: Any) -> bool:
            return True

        def get_random_solution(self, stream: Any) -> tuple[float, ...]:
            return tuple(stream.random() for _ in range(count))

        def simulate(self, solution: Any, num_macroreps: int = 1) -> None:
            point, (stream,) = _point(task, solution.x), solution.rng_list
            rngs = [
                np.random.default_rng(int(stream.random() * 2**32)) for _ in range(num_macroreps)
            ]
            runs = pd.DataFrame([task.simulator(rng, **point) for rng in rngs])
            is_broken = np.array(task.excesses(runs.mean())) > 0
            for _, run in runs.iterrows():
                cost = task.sign * task.value(point, run) / size
                cost += PENALTY * np.dot(is_broken, task.excesses(run))
                solution.add_replicate_result(RepResult([Objective(stochastic=cost)]))

    return Problem(fixed_factors={"initial_solution": (0.5,) * count, "budget": BUDGET})


METHODS: dict[str, Callable[[Task, int], dict[str, Any]]] = {
    "decide": with_decide,
    "ASTRO-DF": partial(with_simopt, "ASTRODF"),
    "Nelder-Mead": partial(with_simopt, "NELDMD"),
    "Optuna": with_optuna,
}


def _trials(name: str, method: str) -> list[dict[str, Any]]:
    task, rows = TASKS[name], []
    best = task.best_value
    for seed in range(1, SEEDS + 1):
        with warnings.catch_warnings(action="ignore"):
            found = METHODS[method](task, seed)
        truth = task.truth(point := found.pop("point"))
        gap = 100 * abs(task.value(point, truth) - best) / abs(best)
        broken = float(max(task.excesses(truth)) > 0) if task.limits else np.nan
        rows.append({"task": name, "method": method, "gap": gap, "broken": broken} | found)
    return rows


def measure() -> str:
    """The gap is the distance from the best known value, also where a broken limit beats that."""
    os.environ["MRG32K3A_BACKEND"] = "rust"  # the same random numbers, in half the time
    parts = Parallel(-1)(delayed(_trials)(name, method) for name in TASKS for method in METHODS)
    table = pd.DataFrame([row for part in parts for row in part])
    gaps = table.pivot_table("gap", "task", "method", margins=True, sort=False)
    worst = table.pivot_table("gap", "task", "method", aggfunc="max", margins=True, sort=False)
    limited = table.dropna(subset="broken")
    broken = limited.groupby("method", sort=False)["broken"].agg(["sum", "count"])
    ours = limited[limited["method"] == "decide"]
    confirmed = ours[ours["confirmed"].astype(bool)]
    return (
        f"Gap, %:\n{gaps.round(1)}\nWorst gap, %:\n{worst.round(1)}\nLimits broken:\n{broken}\n"
        f"Confirmed: {len(confirmed)} of {len(ours)}, of which {confirmed['broken'].sum():.0f} "
        f"break their limit.\ndecide's own seconds: mean {table['seconds'].mean():.1f}, "
        f"most {table['seconds'].max():.1f}"
    )
