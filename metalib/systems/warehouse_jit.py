"""The inventory system, compiled. An order always arrives within the period that placed it."""

import numpy as np

from metalib.compiling import compiled


@compiled()
def total_cost(
    numbers: np.ndarray,
    lags: np.ndarray,
    reorder_point: float,
    quantity: float,
    setup_cost: float,
    shortage_cost: float,
    stock: float,
    item_cost: float,
    holding_cost: float,
    demand_gap: float,
    sizes: np.ndarray,
) -> float:
    """The cost of all periods, from uniform `numbers`; NaN if they run out."""
    cost, now, demand, used = 0.0, 0.0, -demand_gap * np.log(1 - numbers[0]), 1
    for period, lag in enumerate(lags):
        ordered = 0.0
        if stock < reorder_point:
            ordered = reorder_point + quantity - stock
            cost += setup_cost + item_cost * ordered
        for until, delivered in ((period + lag, ordered), (period + 1.0, 0.0)):
            while demand < until:
                cost += max(holding_cost * stock, -shortage_cost * stock) * (demand - now)
                if used + 2 > len(numbers):
                    return np.nan
                stock -= sizes[int(numbers[used] * len(sizes))]
                now, demand = demand, demand - demand_gap * np.log(1 - numbers[used + 1])
                used += 2
            cost += max(holding_cost * stock, -shortage_cost * stock) * (until - now)
            stock, now = stock + delivered, until
    return cost
