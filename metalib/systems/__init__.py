"""The systems that the five papers study, as models that `simulate` takes and as networks.

- The two deterministic examples of Hamad (2006). They ignore `rng`, and also take arrays.
- Three queueing systems, with the papers' times and probabilities. Each is a `Network`, and a
  function of `rng` that returns one run's mean time in the system.
- Law and Kelton's (s, S) inventory system, as Kilmer, Smith and Shuman (1999) use it.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import simpy
from simpy.events import ProcessGenerator

from metalib.errors import MetalibError, check_choice, check_whole
from metalib.queues.network import Network, Station
from metalib.times import Exponential, Normal, Triangular, Uniform

__all__ = [
    "circuit",
    "inspection_centre",
    "inspection_network",
    "inventory",
    "message_network",
    "message_routing",
    "paint_network",
    "paint_shop",
    "steep_exponential",
]

# Hamad's values.
_SIZE, _STEEPNESS, _BASE = 1e-5, 20, 1000
_SOURCE = 10  # the circuit's fixed resistance

_CACHED = 256  # networks, so that a design point builds its tables once

# Table 1 of the 2006 paper: (upper limit of the interarrival time, warm-up cars, total cars).
_INSPECTION_LENGTHS = [
    (12.5, 100, 700),
    (17.5, 150, 1000),
    (37.5, 200, 1400),
    (75, 100, 700),
    (math.inf, 50, 350),
]
_PARTS = 2000  # in a run of the paint shop, after the warm-up
_PAINT_WARMUPS = (7, 11), (300, 100)  # interarrival times, and warm-ups to interpolate between
_MESSAGES, _MESSAGE_WARMUP = 2000, 300

_LAGS = 0.5, 1.0  # the shortest and the longest lag of a delivery, in periods
_NUMBERS = 2700  # uniforms drawn at a time, two per demand; too few in one run in 100,000


def steep_exponential(rng: np.random.Generator | None, x: Any) -> Any:
    """Hamad's first example: nearly constant on most of [-1, 1], and six times as high at its end.

    Args:
        rng: Ignored, since it has no noise.
        x: A number or an array.

    Returns:
        The response, of the same shape.

    Example:
        >>> import metalib as ml
        >>> float(ml.systems.steep_exponential(None, 1).round())
        5852.0
    """
    return _SIZE * np.expm1(_STEEPNESS * x) + _BASE


def circuit(rng: np.random.Generator | None, r1: Any, r2: Any, r3: Any) -> Any:
    """Hamad's second example: a circuit of three resistors.

    Args:
        rng: Ignored, since it has no noise.
        r1: A resistance from 1 to 100, or an array of them.
        r2: The second resistance, in the same form.
        r3: The third resistance, in the same form.

    Returns:
        The fraction of a signal that passes.

    Example:
        >>> import metalib as ml
        >>> ml.systems.circuit(None, 10, 10, 10)
        0.4
    """
    return r1 * (r2 + r3) / ((r1 + _SOURCE) * (r2 + r3) + r2 * r3)


@lru_cache(_CACHED)
def inspection_network(interarrival: float, arrival_std: float = 15) -> Network:
    """The car inspection and repair centre of Reis dos Santos and Porta Nova (2006).

    Args:
        interarrival: The mean minutes between cars.
        arrival_std: The standard deviation of that time. The paper calls 15 the variance, but its
            results agree only with a standard deviation of 15.

    Returns:
        The network.

    Example:
        >>> import metalib as ml
        >>> [station.name for station in ml.systems.inspection_network(30).stations]
        ['inspection', 'repair']
    """
    return Network(
        Normal(interarrival, arrival_std),
        [
            Station("inspection", Uniform(15, 25), waiting=6, then={"repair": 0.15}),
            Station("repair", Exponential(60), servers=2, then="inspection"),
        ],
    )


def inspection_centre(
    rng: np.random.Generator,
    interarrival: float,
    *,
    arrival_std: float = 15,
    engine: str = "kernel",
) -> float:
    """One run of `inspection_network`, with the warm-up and the length of the paper's Table 1.

    Args:
        rng: The source of its random numbers.
        interarrival: The mean minutes between cars.
        arrival_std: The standard deviation of that time.
        engine: "kernel" or "simpy".

    Returns:
        The mean minutes in the centre.

    Example:
        >>> import numpy as np
        >>> import metalib as ml
        >>> round(ml.systems.inspection_centre(np.random.default_rng(1), 30))
        53
    """
    network = inspection_network(interarrival, arrival_std)
    _, warmup, cars = next(row for row in _INSPECTION_LENGTHS if interarrival < row[0])
    return network.run(rng, cars, warmup=warmup, engine=engine).mean_time


@lru_cache(_CACHED)
def paint_network(interarrival: float) -> Network:
    """The painting unit of Santos and Santos (2007).

    Args:
        interarrival: The mean minutes between parts. Below 7.083 the queue grows without end.

    Returns:
        The network.

    Example:
        >>> import metalib as ml
        >>> ml.systems.paint_network(10).stations[0].then
        {'painter': 0.2}
    """
    return Network(
        Exponential(interarrival), [Station("painter", Triangular(2, 5, 10), then={"painter": 0.2})]
    )


def paint_shop(rng: np.random.Generator, interarrival: float, *, engine: str = "kernel") -> float:
    """One run of `paint_network`: 2,000 parts, after a warm-up of 100 to 300.

    Args:
        rng: The source of its random numbers.
        interarrival: The mean minutes between parts.
        engine: "kernel" or "simpy".

    Returns:
        The mean minutes in the shop.

    Example:
        >>> import numpy as np
        >>> import metalib as ml
        >>> round(ml.systems.paint_shop(np.random.default_rng(1), 10))
        18
    """
    network = paint_network(interarrival)
    warmup = round(float(np.interp(interarrival, *_PAINT_WARMUPS)))
    return network.run(rng, _PARTS + warmup, warmup=warmup, engine=engine).mean_time


@lru_cache(_CACHED)
def message_network(interarrival: float, routing_only: bool = False) -> Network:
    """The message system of Reis dos Santos and Reis dos Santos (2009).

    Args:
        interarrival: The mean time between messages.
        routing_only: Whether to leave out all but the stations A, B and C.

    Returns:
        The network.

    Example:
        >>> import metalib as ml
        >>> len(ml.systems.message_network(2).stations)
        6
    """
    onward = {} if routing_only else {"processing": 0.2}
    routing = [
        Station("A", Exponential(3), servers=3, waiting=20, then={"B": 0.4, "C": 0.4, **onward}),
        Station("B", Exponential(1), waiting=16, then={"C": 0.8, **onward}),
        Station("C", Exponential(2), servers=3, waiting=13, then=dict.fromkeys(onward, 1.0)),
    ]
    rest = [
        Station("processing", 6, servers=math.inf, then="sorting"),
        Station("sorting", Uniform(1, 2), servers=2, then={"rework": 0.15}),
        Station("rework", Uniform(3, 6), then="sorting"),
    ]
    return Network(Exponential(interarrival), routing if routing_only else routing + rest)


def message_routing(
    rng: np.random.Generator,
    interarrival: float,
    *,
    routing_only: bool = False,
    engine: str = "kernel",
) -> float:
    """One run of `message_network`: 2,000 messages, of which the first 300 are dropped.

    Args:
        rng: The source of its random numbers.
        interarrival: The mean time between messages.
        routing_only: Whether to leave out all but the stations A, B and C.
        engine: "kernel" or "simpy".

    Returns:
        The mean time in the system.

    Example:
        >>> import numpy as np
        >>> import metalib as ml
        >>> round(ml.systems.message_routing(np.random.default_rng(1), 2))
        15
    """
    network = message_network(interarrival, routing_only)
    return network.run(rng, _MESSAGES, warmup=_MESSAGE_WARMUP, engine=engine).mean_time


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
    lags = rng.uniform(*_LAGS, check_whole("periods", periods, 1))
    if engine == "simpy":
        return _total_cost_in_simpy(rng, lags, sizes, *figures) / periods
    from metalib.systems.warehouse_jit import total_cost

    numbers = rng.random(_NUMBERS)
    while math.isnan(cost := total_cost(numbers, lags, *figures, sizes)):
        numbers = np.r_[numbers, rng.random(len(numbers))]
    return cost / periods


def _total_cost_in_simpy(
    rng: np.random.Generator,
    lags: np.ndarray,
    sizes: np.ndarray,
    reorder_point: float,
    quantity: float,
    setup_cost: float,
    shortage_cost: float,
    stock: float,
    item_cost: float,
    holding_cost: float,
    demand_gap: float,
) -> float:
    """The cost of all periods of the inventory system. `lags` has each period's delivery lag."""
    env = simpy.Environment()
    cost = 0.0
    changed = 0.0  # the time at which the stock last changed

    def change_stock(amount: float) -> None:
        nonlocal cost, stock, changed
        rate = max(holding_cost * stock, -shortage_cost * stock)
        cost += rate * (env.now - changed)
        stock += amount
        changed = env.now

    def demands() -> ProcessGenerator:
        while True:
            yield env.timeout(-demand_gap * math.log(1 - rng.random()))
            change_stock(-sizes[int(rng.random() * len(sizes))])

    def reviews() -> ProcessGenerator:
        nonlocal cost
        for lag in lags:
            if stock < reorder_point:
                amount = reorder_point + quantity - stock
                cost += setup_cost + item_cost * amount
                env.process(delivery(amount, lag))
            yield env.timeout(1)

    def delivery(amount: float, lag: float) -> ProcessGenerator:
        yield env.timeout(lag)
        change_stock(amount)

    env.process(demands())
    env.process(reviews())
    env.run(until=len(lags))
    change_stock(0)
    return float(cost)
