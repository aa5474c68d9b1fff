"""The kernels beside SimPy and Ciw, the runner's overhead and scaling, and a block's saving."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from plain_models import messages_in_ciw, messages_in_simpy
from timing import side_by_side

import metalib as ml
from metalib import systems

LOADS = [1.0, 1.2, 1.5, 2.0]


def _ratios(seconds: dict[str, float], runs: list[int]) -> pd.DataFrame:
    each = 1000 * pd.Series(seconds) / runs
    return pd.DataFrame({"ms a run": each, "ratio to the first": each / each.iloc[0]})


def network() -> pd.DataFrame:
    models: dict[str, tuple[Any, int]] = {
        "kernel": (systems.message_routing, 100),
        "plain SimPy": (messages_in_simpy, 2),
        "our SimPy engine": (partial(systems.message_routing, engine="simpy"), 2),
        "Ciw": (messages_in_ciw, 1),
    }
    calls = {name: partial(ml.simulate, model, LOADS, r) for name, (model, r) in models.items()}
    table = _ratios(side_by_side(calls), [r * len(LOADS) for _, r in models.values()])
    return table.assign(mean=[call().runs["y"].mean() for call in calls.values()])


def inventory() -> pd.DataFrame:
    rng = np.random.default_rng(1)

    def runs(engine: str, count: int) -> list[float]:
        return [systems.inventory(rng, 20, 40, engine=engine) for _ in range(count)]

    calls = {"kernel": partial(runs, "kernel", 5000), "SimPy": partial(runs, "simpy", 50)}
    return _ratios(side_by_side(calls), [5000, 50])


def block() -> pd.DataFrame:
    routing = partial(systems.message_routing, routing_only=True)
    model = ml.fit(ml.simulate(routing, np.linspace(1, 2, 11), 15), ml.Polynomial(4))
    rows = {}
    for x in (1.06, 1.5, 1.91):
        whole = systems.message_network(x)
        pair = {
            "original": whole,
            "with the block": whole.replace(list("ABC"), ml.Block(model, {"interarrival": x})),
        }
        rng = np.random.default_rng(1)
        rows[x] = side_by_side(
            {k: partial(n.run, rng, 2000, engine="simpy") for k, n in pair.items()}, 31
        )
    table = 1000 * pd.DataFrame(rows).T.add_suffix(", ms")
    return table.assign(**{"% saved": 100 * (1 - table.iloc[:, 1] / table.iloc[:, 0])})


def runner() -> pd.Series:
    def busy(rng: np.random.Generator, x: int) -> float:
        return sum(i * i for i in range(900_000)) + rng.random()

    seconds = side_by_side(
        {str(j): partial(ml.simulate, busy, range(20), 5, 1, j) for j in (1, 2)}, 3
    )
    idle = side_by_side({"": partial(ml.simulate, lambda rng, x: rng.random(), range(100), 200)})[
        ""
    ]
    return pd.Series(
        {
            "ms a busy run": 10 * seconds["1"],
            "speed-up on two cores": seconds["1"] / seconds["2"],
            "µs of overhead a run": idle / 20_000 * 1e6,
        }
    )
