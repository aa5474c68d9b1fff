"""The five papers' systems over the papers' regions, so that one budget can be spent on each."""

from functools import partial
from typing import Any

import numpy as np

import metalib as ml
from metalib import designs, systems
from metalib.errors import check_choice

TEST_POINTS, TEST_REPLICATIONS = 60, 40
_REPLICATIONS = 20  # more than Rao's test needs at up to 23 points
_INVENTORY_REPLICATIONS = 5  # four inputs need more points


def _inventory(rng: np.random.Generator, X1: float, X3: float, X4: float, X6: float) -> float:
    return systems.inventory(rng, X1, X3, setup_cost=X4, shortage_cost=X4 / X6)


SYSTEMS: dict[str, tuple[Any, dict[str, Any], int]] = {  # the model, its region, runs at a point
    "circuit": (systems.circuit, dict.fromkeys(["r1", "r2", "r3"], (1, 100)), 1),
    "inspection": (systems.inspection_centre, {"interarrival": (1, 90)}, _REPLICATIONS),
    "painting": (systems.paint_shop, {"interarrival": (7, 11)}, _REPLICATIONS),
    "inventory": (
        _inventory,
        {"X1": (13, 77), "X3": (9, 41), "X4": (16, 79), "X6": (6.2, 18.8)},
        _INVENTORY_REPLICATIONS,
    ),
    "routing": (
        partial(systems.message_routing, routing_only=True),
        {"interarrival": (1, 2)},
        _REPLICATIONS,
    ),
}


def experiments(name: str, budget: int, seed: int) -> tuple[ml.Experiment, ml.Experiment]:
    """Return at most `budget` runs for fitting, and further runs at other points for testing.

    One input gets evenly spaced points, and several get a Latin hypercube.
    """
    check_choice("system", name, list(SYSTEMS))
    model, region, replications = SYSTEMS[name]
    points = budget // replications
    design = designs.latin_hypercube(region, points, seed=seed)
    if len(region) == 1:
        design = designs.lattice(region, points)
    unseen = designs.latin_hypercube(region, TEST_POINTS, seed=seed + 1)
    test_replications = TEST_REPLICATIONS if replications > 1 else 1
    runs = ml.simulate(model, design.round(3), replications, seed)
    return runs, ml.simulate(model, unseen.round(3), test_replications, seed)
