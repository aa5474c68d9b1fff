"""The SimPy engine of `Network`. Each entity is a process, and each station is a resource."""

from bisect import bisect

import numpy as np
import simpy
from simpy.events import ProcessGenerator

from metalib.queues.engine_jit import (
    ARRIVALS,
    BUSY,
    LOSSES,
    LOST,
    MAX_PRESENT,
    MAX_STALLED_EVENTS,
    Measures,
    Tables,
    draw,
    new_streams,
    python_time,
    uniform,
)
from metalib.times import PYTHON


def run(tables: Tables, rng: np.random.Generator, entities: int, warmup: int) -> Measures:
    """Simulate until this many entities have finished, or until it is clear that they cannot."""
    env = simpy.Environment()
    done = env.event()
    streams = new_streams(tables, rng)
    distributions = tables.times.tolist()
    routing = tables.routing.tolist()
    stations = tables.stations
    outside = len(stations)  # the number that stands for the arrivals, and for the exit
    # SimPy takes an infinite capacity, although its annotation is int.
    servers = [simpy.Resource(env, each.servers) for each in stations]  # type: ignore[arg-type]
    times: list[float] = []
    counts = np.zeros((outside, 3))
    began = 0.0  # the end of the warm-up
    events = last_finish = present = 0

    def draw_time(i: int) -> float:
        """A time of station i, or of the arrivals; negative for a loss."""
        code, a, b, c, loss = distributions[i]
        if loss and uniform(streams, 2 * i) < loss:
            return LOST
        if code == PYTHON:
            return python_time(tables.sources[i], env, rng)
        return draw(streams, 2 * i, code, a, b, c)

    def arrivals() -> ProcessGenerator:
        while True:
            gap = draw_time(outside)
            env.process(entity())
            yield env.timeout(gap)

    def entity() -> ProcessGenerator:
        nonlocal present
        born, at = env.now, 0
        present += 1
        while at < outside and (yield from visit(at)):
            at = bisect(routing[at], uniform(streams, 2 * at + 1))
        present -= 1
        if at == outside:
            finish(env.now - born)

    def is_full(i: int) -> bool:
        return servers[i].count + len(servers[i].queue) >= stations[i].servers + stations[i].waiting

    def visit(i: int) -> ProcessGenerator:
        """Queue and be served at station i. Returns False if the entity is lost."""
        nonlocal events
        events += 1
        counts[i, ARRIVALS] += 1
        if events - last_finish >= MAX_STALLED_EVENTS or present >= MAX_PRESENT:
            stop()
        if is_full(i) and env.peek() == env.now:
            yield env.timeout(0)  # whoever leaves at this very moment makes room first
        service = LOST if is_full(i) else draw_time(i)
        if service < 0:
            counts[i, LOSSES] += 1
            return False
        request = servers[i].request()
        yield request
        start = env.now
        yield env.timeout(service)
        servers[i].release(request)
        counts[i, BUSY] += env.now - max(start, began)
        return True

    def finish(time: float) -> None:
        nonlocal last_finish, began
        times.append(time)
        last_finish = events
        if len(times) == warmup:
            began = env.now
            counts[:] = 0
        if len(times) == entities:
            stop()

    def stop() -> None:
        """End the run, and count the busy time of the services that are under way."""
        if done.triggered:
            return
        for i, resource in enumerate(servers):
            for user in resource.users:
                counts[i, BUSY] += env.now - max(user.usage_since or 0, began)
        done.succeed((np.array(times), env.now - began, events, counts.copy(), len(times)))

    env.process(arrivals())
    return env.run(until=done)  # type: ignore[return-value]
