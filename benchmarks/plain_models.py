"""The message-routing system as a user would write it by hand, in SimPy and in Ciw."""

import math
import random
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import simpy

Process = Generator[simpy.Event, Any, Any]


def messages_in_simpy(rng: np.random.Generator, interarrival: float) -> float:
    env, draw = simpy.Environment(), random.Random(int(rng.integers(2**32)))
    a, b, c, sorting, rework = (simpy.Resource(env, servers) for servers in (3, 1, 3, 2, 1))
    times: list[float] = []
    done = env.event()

    def serve(station: simpy.Resource, time: Callable[[], float], places: float) -> Process:
        if len(station.queue) >= places:
            return False
        with station.request() as turn:
            yield turn
            yield env.timeout(time())
        return True

    def message() -> Process:
        born = env.now
        if not (yield from serve(a, lambda: draw.expovariate(1 / 3), 20)):
            return
        route = draw.random()
        if route < 0.4 and not (yield from serve(b, lambda: draw.expovariate(1), 16)):
            return
        to_c = draw.random() < 0.8 if route < 0.4 else route < 0.8
        if to_c and not (yield from serve(c, lambda: draw.expovariate(1 / 2), 13)):
            return
        yield env.timeout(6)
        yield from serve(sorting, lambda: draw.uniform(1, 2), math.inf)
        while draw.random() < 0.15:
            yield from serve(rework, lambda: draw.uniform(3, 6), math.inf)
            yield from serve(sorting, lambda: draw.uniform(1, 2), math.inf)
        times.append(env.now - born)
        if len(times) == 2000:
            done.succeed()

    def source() -> Process:
        while True:
            env.process(message())
            yield env.timeout(draw.expovariate(1 / interarrival))

    env.process(source())
    env.run(until=done)
    return float(np.mean(times[300:2000]))


def messages_in_ciw(rng: np.random.Generator, interarrival: float) -> float:
    import ciw

    dists, inf = ciw.dists, math.inf
    services = [dists.Exponential(1 / mean) for mean in (3, 1, 2)]
    routing = np.zeros((6, 6))
    routing[0, 1:4], routing[1, 2:4], routing[4, 5] = (0.4, 0.4, 0.2), (0.8, 0.2), 0.15
    routing[2, 3] = routing[3, 4] = routing[5, 4] = 1
    network = ciw.create_network(
        arrival_distributions=[dists.Exponential(1 / interarrival)] + [None] * 5,
        service_distributions=[
            *services,
            dists.Deterministic(6),
            dists.Uniform(1, 2),
            dists.Uniform(3, 6),
        ],
        number_of_servers=[3, 1, 3, inf, 2, 1],
        # Ciw blocks at a full inner queue, where this system loses. Those of B and C rarely fill.
        queue_capacities=[20, inf, inf, inf, inf, inf],
        routing=routing.tolist(),
    )
    ciw.seed(int(rng.integers(2**32)))
    run = ciw.Simulation(network)
    run.simulate_until_max_customers(2000, method="Complete")
    records = [each.data_records for each in run.nodes[-1].all_individuals]
    served = [each for each in records if each[-1].record_type == "service"]
    return float(np.mean([each[-1].exit_date - each[0].arrival_date for each in served[300:]]))
