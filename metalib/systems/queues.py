"""The three queueing systems. Each function of `rng` returns one run's mean time in the system."""

import math
from functools import lru_cache

import numpy as np

from metalib.simulation.network import Network, Station
from metalib.times import Exponential, Normal, Triangular, Uniform

# The times and chances in the networks are the papers' own, and stand where they apply.
_REMEMBERED = 256  # networks, so that a design point builds its tables once

# Table 1 of the 2006 paper: below each interarrival time, the warm-up and all the cars of a run.
_INSPECTION_LENGTHS = [
    (12.5, 100, 700),
    (17.5, 150, 1000),
    (37.5, 200, 1400),
    (75, 100, 700),
    (math.inf, 50, 350),
]
_PARTS = 2000  # of a run of the paint shop, after ...
_PAINT_WARMUPS = (7, 11), (300, 100)  # ... a warm-up that falls evenly between these two loads
_MESSAGES, _MESSAGE_WARMUP = 2000, 300


@lru_cache(_REMEMBERED)
def inspection_network(interarrival: float, arrival_std: float = 15) -> Network:
    """The car inspection and repair centre of Reis dos Santos and Porta Nova (2006), in minutes.

    The paper calls 15 the variance of the interarrival time; its results need a deviation of 15.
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
    """With the warm-up and run length of the paper's Table 1, taken from the nearest load."""
    network = inspection_network(interarrival, arrival_std)
    _, warmup, cars = next(row for row in _INSPECTION_LENGTHS if interarrival < row[0])
    return network.run(rng, cars, warmup=warmup, engine=engine).mean_time


@lru_cache(_REMEMBERED)
def paint_network(interarrival: float) -> Network:
    """The painting unit of Santos and Santos (2007), in minutes. Unstable below 7.083."""
    return Network(
        Exponential(interarrival), [Station("painter", Triangular(2, 5, 10), then={"painter": 0.2})]
    )


def paint_shop(rng: np.random.Generator, interarrival: float, *, engine: str = "kernel") -> float:
    """2,000 parts, after a warm-up that falls evenly from 300 parts at 7 to 100 at 11."""
    network = paint_network(interarrival)
    warmup = round(float(np.interp(interarrival, *_PAINT_WARMUPS)))
    return network.run(rng, _PARTS + warmup, warmup=warmup, engine=engine).mean_time


@lru_cache(_REMEMBERED)
def message_network(interarrival: float, routing_only: bool = False) -> Network:
    """The message system of Reis dos Santos and Reis dos Santos (2009), or its part A, B, C."""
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
    """The whole system, or its routing part: 2,000 messages, the first 300 dropped."""
    network = message_network(interarrival, routing_only)
    return network.run(rng, _MESSAGES, warmup=_MESSAGE_WARMUP, engine=engine).mean_time
