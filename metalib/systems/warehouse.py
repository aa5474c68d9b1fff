"""Law and Kelton's (s, S) inventory system, as Kilmer, Smith and Shuman (1999) use it."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import simpy

from metalib.errors import MetalibError, check_choice

PERIODS, INITIAL_STOCK, ITEM_COST, HOLDING_COST = 120, 60.0, 3.0, 1.0
DEMAND_GAP, SHORTEST_LAG, LONGEST_LAG = 0.1, 0.5, 1.0
DEMAND_SIZES = np.array([1.0, 2, 2, 3, 3, 4])  # equally likely
_NUMBERS = 2700  # uniforms drawn at a time, two per demand; too few in one run in 100,000


def inventory(
    rng: np.random.Generator,
    reorder_point: float,
    reorder_quantity: float,
    setup_cost: float = 32,
    shortage_cost: float = 5,
    *,
    engine: str = "kernel",
) -> float:
    """One run of Law and Kelton's (s, S) inventory system, over 120 periods.

    Args:
        rng: The source of its random numbers.
        reorder_point: s, the stock below which an order is placed.
        reorder_quantity: S - s.
        setup_cost: The fixed cost of placing an order.
        shortage_cost: The cost of being one item short for one period.
        engine: "kernel" or "simpy". They give the same cost.

    Returns:
        The mean cost per period.

    Raises:
        MetalibError: The quantity or a cost is negative.

    Example:
        >>> import numpy as np
        >>> import metalib as ml
        >>> round(ml.systems.inventory(np.random.default_rng(1), 20, 40))
        121
    """
    check_choice("engine", engine, ("kernel", "simpy"))
    policy = float(reorder_point), float(reorder_quantity), float(setup_cost), float(shortage_cost)
    if not math.isfinite(sum(policy)) or min(policy[1:]) < 0:
        raise MetalibError(f"the quantity and the costs must be finite and 0 or more: {policy}")
    # Drawn first, so that policies on common random numbers meet the same demands.
    lags = SHORTEST_LAG + (LONGEST_LAG - SHORTEST_LAG) * rng.random(PERIODS)
    if engine == "simpy":
        return _Warehouse(rng, lags, *policy).run()
    from metalib.systems.warehouse_kernel import total_cost

    constants: Any = INITIAL_STOCK, ITEM_COST, HOLDING_COST, DEMAND_GAP, DEMAND_SIZES
    numbers = rng.random(_NUMBERS)
    while math.isnan(cost := total_cost(numbers, lags, *policy, *constants)):
        numbers = np.r_[numbers, rng.random(_NUMBERS)]
    return cost / PERIODS


class _Warehouse:
    def __init__(self, rng: np.random.Generator, lags: np.ndarray, *policy: float) -> None:
        self.env, self.rng, self.lags = simpy.Environment(), rng, lags
        self.reorder_point, self.quantity, self.setup_cost, self.shortage_cost = policy
        self.stock, self.cost, self.changed = INITIAL_STOCK, 0.0, 0.0

    def change_stock(self, amount: float) -> None:
        rate = HOLDING_COST * self.stock if self.stock > 0 else -self.shortage_cost * self.stock
        self.cost += rate * (self.env.now - self.changed)
        self.stock, self.changed = self.stock + amount, self.env.now

    def demands(self) -> Generator[simpy.Event, Any, None]:
        while True:
            yield self.env.timeout(-DEMAND_GAP * math.log(1 - self.rng.random()))
            self.change_stock(-DEMAND_SIZES[int(self.rng.random() * len(DEMAND_SIZES))])

    def reviews(self) -> Generator[simpy.Event, Any, None]:
        for lag in self.lags:
            if self.stock < self.reorder_point:
                amount = self.reorder_point + self.quantity - self.stock
                self.cost += self.setup_cost + ITEM_COST * amount
                self.env.process(self.delivery(amount, lag))
            yield self.env.timeout(1)

    def delivery(self, amount: float, lag: float) -> Generator[simpy.Event, Any, None]:
        yield self.env.timeout(lag)
        self.change_stock(amount)

    def run(self) -> float:
        self.env.process(self.demands())
        self.env.process(self.reviews())
        self.env.run(until=PERIODS)
        self.change_stock(0)
        return float(self.cost / PERIODS)
