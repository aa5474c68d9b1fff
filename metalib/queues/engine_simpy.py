"""The SimPy engine of `Network`. Each entity is a process, and each station is a resource."""

from collections.abc import Generator
from typing import Any

import numpy as np
import simpy

from metalib.queues.engine_jit import (
    ARRIVALS,
    BUSY,
    LOSSES,
    LOST,
    MAX_PRESENT,
    MAX_STALLED_EVENTS,
    Tables,
    draw,
    new_streams,
    python_time,
    uniform,
)
from metalib.times import PYTHON

Process = Generator[simpy.Event, Any, Any]


class Simulation:
    def __init__(
        self,
        network: Any,
        tables: Tables,
        rng: np.random.Generator,
        entities: int,
        warmup: int,
    ) -> None:
        self.network = network
        self.rng = rng
        self.entities = entities
        self.warmup = warmup
        self.env = simpy.Environment()
        self.streams = new_streams(tables, rng)
        self.distributions = tables.times.tolist()
        self.routing = tables.routing.tolist()
        self.sources = [*(station.time for station in network.stations), network.arrivals]
        self.servers = [simpy.Resource(self.env, station.servers) for station in network.stations]
        self.times: list[float] = []
        self.counts = [[0.0, 0.0, 0.0] for _ in self.servers]
        self.began = 0.0
        self.events = self.last_finish = self.present = 0
        self.done = self.env.event()

    def draw_time(self, i: int) -> float:
        """A time of station i (or of the arrivals, after the last); negative for a loss."""
        code, a, b, c, loss = self.distributions[i]
        if loss and uniform(self.streams, 2 * i) < loss:
            return LOST
        if code == PYTHON:
            return python_time(self.sources[i], self.env, self.rng)
        return draw(self.streams, 2 * i, code, a, b, c)

    def arrivals(self) -> Process:
        while True:
            gap = self.draw_time(len(self.servers))
            self.env.process(self.entity())
            yield self.env.timeout(gap)

    def entity(self) -> Process:
        born, at = self.env.now, 0
        self.present += 1
        while at < len(self.servers) and (yield from self.visit(at)):
            probability = uniform(self.streams, 2 * at + 1)
            at = sum(limit <= probability for limit in self.routing[at])
        self.present -= 1
        if at == len(self.servers):
            self.finish(self.env.now - born)

    def is_full(self, i: int) -> bool:
        station, servers = self.network.stations[i], self.servers[i]
        return servers.count + len(servers.queue) >= station.servers + station.waiting

    def visit(self, i: int) -> Process:
        """Queue and be served at station i. Returns False if the entity is lost."""
        self.events += 1
        self.counts[i][ARRIVALS] += 1
        if self.events - self.last_finish >= MAX_STALLED_EVENTS or self.present >= MAX_PRESENT:
            self.stop()
        if self.is_full(i) and self.env.peek() == self.env.now:
            yield self.env.timeout(0)  # whoever leaves at this very moment makes room first
        service = LOST if self.is_full(i) else self.draw_time(i)
        if service < 0:
            self.counts[i][LOSSES] += 1
            return False
        request = self.servers[i].request()
        yield request
        start = self.env.now
        yield self.env.timeout(service)
        self.servers[i].release(request)
        self.counts[i][BUSY] += self.env.now - max(start, self.began)
        return True

    def finish(self, time: float) -> None:
        self.times.append(time)
        self.last_finish = self.events
        if len(self.times) == self.warmup:
            self.began = self.env.now
            self.counts = [[0.0, 0.0, 0.0] for _ in self.servers]
        if len(self.times) == self.entities:
            self.stop()

    def stop(self) -> None:
        if self.done.triggered:
            return
        counts, now = np.array(self.counts), self.env.now
        for row, servers in zip(counts, self.servers, strict=True):
            starts = [max(user.usage_since or 0, self.began) for user in servers.users]
            row[BUSY] += sum(now - start for start in starts)
        self.done.succeed(
            (np.array(self.times), now - self.began, self.events, counts, len(self.times))
        )


def run(
    network: Any, tables: Tables, rng: np.random.Generator, entities: int, warmup: int
) -> tuple[Any, ...]:
    simulation = Simulation(network, tables, rng, entities, warmup)
    simulation.env.process(simulation.arrivals())
    result: Any = simulation.env.run(until=simulation.done)
    return result
