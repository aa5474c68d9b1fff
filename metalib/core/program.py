"""A prediction as a small program, in a subset of Python that translates to C and JavaScript.

It has assignments, loops over ranges, arithmetic, min, max, int and a few functions of floats. The
encoded point is x, and the result is y. Names that begin with i are integers; all arrays are flat.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from metalib.core.region import Region


@dataclass
class Program:
    lines: list[str] = field(default_factory=list)
    tables: dict[str, list[float]] = field(default_factory=dict)  # constant arrays
    scratch: dict[str, int] = field(default_factory=dict)  # arrays that it writes, and their sizes

    def add(self, *lines: str) -> None:
        self.lines += lines

    def table(self, values: Any) -> str:
        """Add a constant array, unless an equal one exists, and return its name."""
        values = np.ravel(values).astype(float).tolist()
        equal = (name for name, each in self.tables.items() if each == values)
        name = next(equal, f"t{len(self.tables)}")
        self.tables[name] = values
        return name

    def _reserve(self, name: str, size: int) -> None:
        self.scratch[name] = max(size, self.scratch.get(name, 0))

    def features(self, region: Region, numeric: str = "{}", indicator: str = "{}") -> int:
        """Add statements that put `Region.features` in the array u, and return its length.

        `numeric` and `indicator` are format strings that transform each kind of feature.
        """
        features = []
        for i, levels in enumerate(region.levels):
            if levels:
                features += [indicator.format(region.indicator(i, k)) for k in range(len(levels))]
            else:
                features.append(numeric.format(region.scaled_term(i)))
        self._reserve("u", len(features))
        self.add(*(f"u[{k}] = {feature}" for k, feature in enumerate(features)))
        return len(features)

    def layer(self, weights: np.ndarray, activation: str) -> None:
        """Pass u through a dense layer. `weights` has one row per unit, with the bias last."""
        units, width = weights.shape
        table = self.table(weights)
        self._reserve("u", units)
        self._reserve("v", units)
        self.add(
            f"for i in range({units}):",
            f"    s = {table}[i * {width} + {width - 1}]",
            f"    for i2 in range({width - 1}):",
            f"        s = s + {table}[i * {width} + i2] * u[i2]",
            f"    v[i] = {activation}",
            f"for i in range({units}):",
            "    u[i] = v[i]",
        )
