"""Makes data/examples/forest_fire.csv: how much of a random forest a fire from one edge burns."""

from pathlib import Path

import numpy as np
from scipy import ndimage

import metalib as ml


def forest(rng: np.random.Generator, density: float) -> dict[str, float]:
    trees = rng.random((120, 120)) < density / 100
    stands = ndimage.label(trees)[0]
    burned = trees & np.isin(stands, stands[:, 0])
    return {"burned": round(100 * burned.sum() / trees.sum(), 4)}


if __name__ == "__main__":
    runs = ml.simulate(forest, [10, 20, 30, 40, 50, 55, 60, 65, 70, 80, 90, 100], 20, seed=1).runs
    runs.to_csv(Path(__file__).parents[1] / "data" / "examples" / "forest_fire.csv", index=False)
