"""Makes data/examples/inventory_lattices.csv: test lattices that fit what the 1999 paper prints.

Its text gives a uniform lattice of 5 x 5 x 6 x 6 policies, with mean costs from 88 to 512 and a
largest variance of 48.93 for a mean of ten runs. This tries every lattice of round numbers.
"""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd

import metalib as ml

LOWEST_COST, HIGHEST_COST, HIGHEST_VARIANCE = 88, 512, 48.93
COST_SLACK, VARIANCE_SLACK = 0.015, 0.3  # about two standard errors of the paper's hundred runs
RUNS, REPLICATIONS = 400, 10
CHOICES = {  # the first levels that are tried, the steps, and the number of levels
    "X1": ([0, 5, 10, 20], [5, 10, 15, 20], 5),
    "X3": ([5, 10, 20], [5, 10, 15, 20], 5),
    "X4": ([4, 5, 8, 10, 12, 16, 20], [4, 5, 8, 10, 12, 15, 16, 20], 6),
    "X6": ([1, 2, 3, 4, 5], [1, 2, 3, 4], 6),
}


def components(reorder_point: int, quantity: int) -> np.ndarray:
    """A row a run: its cost with free setups and shortages, its orders, and its backlog."""
    design = pd.DataFrame({"setup_cost": [0, 1, 0], "shortage_cost": [0, 0, 1]})
    design = design.assign(reorder_point=reorder_point, reorder_quantity=quantity)
    runs = ml.simulate(ml.systems.inventory, design, RUNS, seed=1, common_random_numbers=True)
    free, with_setups, with_shortages = runs.runs["y"].to_numpy().reshape(3, RUNS)
    return np.column_stack([free, with_setups - free, with_shortages - free])


def matching() -> pd.DataFrame:
    levels = {
        name: [first + step * np.arange(count) for first in firsts for step in steps]
        for name, (firsts, steps, count) in CHOICES.items()
    }
    pairs = itertools.product(np.unique(levels["X1"]), np.unique(levels["X3"]))
    parts = {pair: components(*pair) for pair in pairs}
    means = {pair: each.mean(axis=0) for pair, each in parts.items()}
    covariances = {pair: np.cov(each.T) / REPLICATIONS for pair, each in parts.items()}
    rows = []
    for lattice in itertools.product(*levels.values()):
        policies = list(itertools.product(lattice[0], lattice[1]))
        setup, ratio = (each.ravel() for each in np.meshgrid(*lattice[2:]))
        prices = np.array([np.ones(len(setup)), setup, setup / ratio])
        costs = np.array([means[pair] for pair in policies]) @ prices
        if not np.allclose([costs.min(), costs.max()], [LOWEST_COST, HIGHEST_COST], COST_SLACK):
            continue
        variance = max((covariances[pair] @ prices * prices).sum(axis=0).max() for pair in policies)
        if np.isclose(variance, HIGHEST_VARIANCE, VARIANCE_SLACK):
            rows.append([value for axis in lattice for value in (axis[0], axis[-1])])
    return pd.DataFrame(rows, columns=[f"{n} {end}" for n in CHOICES for end in ("first", "last")])


if __name__ == "__main__":
    path = Path(__file__).resolve().parent.parent / "data" / "examples" / "inventory_lattices.csv"
    ml.claims.write_csv(matching(), path)
