"""The three queueing systems. Each function of `rng` returns one run's mean time in the system."""

import math
from functools import lru_cache

import numpy as np

from metalib.queues.network import Network, Station
from metalib.times import Exponential, Normal, Triangular, Uniform

# The times and probabilities in the networks below are those of the papers.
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
