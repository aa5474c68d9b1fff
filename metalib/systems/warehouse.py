"""Law and Kelton's (s, S) inventory system, as Kilmer, Smith and Shuman (1999) use it."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import simpy

from metalib.errors import MetalibError, check_choice, check_whole

_SHORTEST_LAG, _LONGEST_LAG = 0.5, 1.0  # of a delivery, in periods
_NUMBERS = 2700  # uniforms drawn at a time, two per demand; too few in one run in 100,000


def inventory(
    rng: np.random.Generator,
    reorder_point: float,
    reorder_quantity: float,
    setup_cost: float = 32,
    shortage_cost: float = 5,
    *,
    periods: int = 120,
    initial_stock: float = 60,
    item_cost: float = 3,
    holding_cost: float = 1,
    demand_gap: float = 0.1,
    demand_sizes: Sequence[float] = (1, 2, 2, 3, 3, 4),
    engine: str = "kernel",
) -> float:
    """One run of Law and Kelton's (s, S) inventory system.

    Args:
        rng: The source of its random numbers.
        reorder_point: s, the stock below which an order is placed.
        reorder_quantity: S - s.
        setup_cost: The fixed cost of placing an order.
        shortage_cost: The cost of being one item short for one period.
        periods: The length of the run.
        initial_stock: The stock at its start.
        item_cost: The cost of each item ordered.
        holding_cost: The cost of holding one item for one period.
        demand_gap: The mean time between demands, in periods.
        demand_sizes: The sizes of a demand, which are equally likely.
        engine: "kernel" or "simpy". They give the same cost.

    Returns:
        The mean cost per period.

    Raises:
        MetalibError: The quantity or a cost is negative, or there are no demands.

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
    if not (demand_gap > 0 and len(demand_sizes)):
        raise MetalibError("demand_gap must be above 0, and demand_sizes must not be empty")
    figures: Any = *policy, *map(float, (initial_stock, item_cost, holding_cost, demand_gap))
    sizes = np.array(demand_sizes, float)
    # Drawn first, so that policies on common random numbers meet the same demands.
    fractions = rng.random(check_whole("periods", periods, 1))
    lags = _SHORTEST_LAG + (_LONGEST_LAG - _SHORTEST_LAG) * fractions
    if engine == "simpy":
        return _Warehouse(rng, lags, sizes, *figures).run()
    from metalib.systems.warehouse_jit import total_cost

    numbers = rng.random(_NUMBERS)
    while math.isnan(cost := total_cost(numbers, lags, *figures, sizes)):
        numbers = np.r_[numbers, rng.random(len(numbers))]
    return cost / periods


@dataclass
class _Warehouse:
    rng: np.random.Generator
    lags: np.ndarray
    sizes: np.ndarray
    reorder_point: float
    quantity: float
    setup_cost: float
    shortage_cost: float
    stock: float
    item_cost: float
    holding_cost: float
    demand_gap: float
    cost: float = 0.0
    changed: float = 0.0  # the time at which the stock last changed
    env: simpy.Environment = field(default_factory=simpy.Environment)

    def change_stock(self, amount: float) -> None:
        rate = max(self.holding_cost * self.stock, -self.shortage_cost * self.stock)
        self.cost += rate * (self.env.now - self.changed)
        self.stock, self.changed = self.stock + amount, self.env.now

    def demands(self) -> Generator[simpy.Event, Any, None]:
        while True:
            yield self.env.timeout(-self.demand_gap * math.log(1 - self.rng.random()))
            self.change_stock(-self.sizes[int(self.rng.random() * len(self.sizes))])

    def reviews(self) -> Generator[simpy.Event, Any, None]:
        for lag in self.lags:
            if self.stock < self.reorder_point:
                amount = self.reorder_point + self.quantity - self.stock
                self.cost += self.setup_cost + self.item_cost * amount
                self.env.process(self.delivery(amount, lag))
            yield self.env.timeout(1)

    def delivery(self, amount: float, lag: float) -> Generator[simpy.Event, Any, None]:
        yield self.env.timeout(lag)
        self.change_stock(amount)

    def run(self) -> float:
        self.env.process(self.demands())
        self.env.process(self.reviews())
        self.env.run(until=len(self.lags))
        self.change_stock(0)
        return float(self.cost / len(self.lags))
