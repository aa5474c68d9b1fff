"""The compiled engine of `Network`, and the random streams that both engines draw from.

Queues are first-come-first-served, so an entity's departure is known when it arrives: it takes
the server that is free first. A visit to a station therefore costs one event, not three.
Everything compiled is in this file, because numba's cache only notices changes to one file.
"""

import math
import threading
from collections.abc import Sequence
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
from numba import objmode

from metalib.compiling import compiled
from metalib.errors import SimulationError
from metalib.queues.block import Block, constant_delay, next_delay
from metalib.queues.network import Duration, Station, routing_matrix
from metalib.times import (
    CONSTANT,
    EXPONENTIAL,
    LOGNORMAL,
    NORMAL,
    PYTHON,
    TRIANGULAR,
    UNIFORM,
    Time,
    kernel_row,
)

BATCH = 64  # values drawn ahead for each stream, which keeps the event loop short
FEW = 4  # at least this many servers are scanned, which helps branch prediction
MAX_STALLED_EVENTS = 500_000  # arrivals at stations that may pass without any entity finishing
MAX_PRESENT = 2_000_000  # entities that may be in the network at once
LOST = -1.0  # in place of a time
UNLIMITED = -1  # in place of a size
ARRIVALS, LOSSES, BUSY = range(3)  # the columns of `counts`
ENTITY = np.dtype([("due", "f8"), ("born", "f8"), ("start", "f8"), ("station", "i8")])

# SplitMix64 (Steele, Lea and Flood, 2014), with Stafford's shifts and multipliers.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SHIFT_1, _MULTIPLIER_1 = np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)
_SHIFT_2, _MULTIPLIER_2 = np.uint64(27), np.uint64(0x94D049BB133111EB)
_SHIFT_3 = np.uint64(31)
_SPARE_BITS, _LAST_PLACE = np.uint64(12), 2.0**-52  # a float holds 52 of the 64 bits
_DIGITS = 12  # cumulative probabilities are rounded to this, so that they can reach 1
_running = threading.local()

# A run's times in the network, duration, events, `counts`, and number of entities finished.
Measures = tuple[np.ndarray, float, int, np.ndarray, int]


class Tables(NamedTuple):
    """A network as the engines read it: arrays with a row for each station."""

    offsets: np.ndarray  # added to a run's seed to start each random stream
    times: np.ndarray  # a `kernel_row` and the probability of loss; the last row is the arrivals'
    sizes: np.ndarray  # servers, and places in the queue
    routing: np.ndarray  # cumulative probabilities
    stations: Sequence[Station]
    sources: list[Duration]  # the time that each row of `times` describes


@compiled(inline="always")
def uniform(streams: np.ndarray, i: int) -> float:
    """The next number in (0, 1) of stream i, by SplitMix64."""
    z = streams[i] + _GOLDEN
    streams[i] = z
    z = (z ^ (z >> _SHIFT_1)) * _MULTIPLIER_1
    z = (z ^ (z >> _SHIFT_2)) * _MULTIPLIER_2
    z = z ^ (z >> _SHIFT_3)
    return (np.int64(z >> _SPARE_BITS) + 0.5) * _LAST_PLACE


@compiled(inline="always")
def _normal(streams: np.ndarray, i: int) -> float:
    """By Box and Muller's method (1958)."""
    radius = math.sqrt(-2 * math.log(uniform(streams, i)))
    return radius * math.cos(2 * math.pi * uniform(streams, i))


@compiled(error_model="numpy", _nrt=False)
def _gamma(streams: np.ndarray, i: int, shape: float) -> float:
    """By Marsaglia and Tsang's method (2000), in their notation."""
    boost = uniform(streams, i) ** (1 / shape) if shape < 1 else 1.0
    d = (shape + 1 if shape < 1 else shape) - 1 / 3
    while True:
        z = _normal(streams, i)
        v = (1 + z / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(uniform(streams, i)) < z * z / 2 + d * (1 - v + math.log(v)):
            return d * v * boost


@compiled(error_model="numpy", _nrt=False, forceinline=True)
def draw(streams: np.ndarray, i: int, code: float, a: float, b: float, c: float) -> float:
    """One time from stream i. The codes and arguments are those of `times`."""
    if code == EXPONENTIAL:
        return -a * math.log(uniform(streams, i))
    if code == CONSTANT:
        return a
    if code == UNIFORM:
        return a + (b - a) * uniform(streams, i)
    if code == TRIANGULAR:
        spot = uniform(streams, i) * (c - a)
        if spot < b - a:
            return a + math.sqrt(spot * (b - a))
        return c - math.sqrt((c - a - spot) * (c - b))
    if code == NORMAL:
        return max(0.0, a + b * _normal(streams, i))
    if code == LOGNORMAL:
        return math.exp(a + b * _normal(streams, i))
    return b * _gamma(streams, i, a)


def new_streams(tables: Tables, rng: np.random.Generator) -> np.ndarray:
    """The initial state of each random stream.

    Stream 2i draws the service times of station i, stream 2i + 1 its routing, and the last stream
    the arrivals. A stream depends on its station's name, so two networks that share a station use
    common random numbers there.
    """
    return tables.offsets + np.uint64(rng.bit_generator.random_raw())


def python_time(time: Any, env: Any, rng: np.random.Generator) -> float:
    """A time from a block or a user's function; LOST if the block lost the entity."""
    if isinstance(time, Block):
        delay = next_delay(time, env, rng)
        return LOST if delay is None else delay
    value = float(time(rng))
    if not 0 <= value < math.inf:
        raise SimulationError(f"{getattr(time, '__name__', time)} gave a time of {value}")
    return value


def tables(stations: Sequence[Station], arrivals: Duration) -> Tables:
    """Convert a network to the arrays that both engines read."""
    labels = [f"{use}:{station.name}" for station in stations for use in ("time", "route")]
    digests = [blake2b(label.encode(), digest_size=8).digest() for label in [*labels, "arrivals"]]
    sources = [station.time for station in stations] + [arrivals]
    sizes = np.array([[station.servers, station.waiting] for station in stations])
    return Tables(
        np.frombuffer(b"".join(digests), "<u8"),
        np.array([_time_row(time) for time in sources], float),
        np.where(sizes < MAX_PRESENT, sizes, UNLIMITED).astype(np.int64),
        routing_matrix(stations).cumsum(axis=1).round(_DIGITS),
        stations,
        sources,
    )


def _time_row(time: Duration) -> tuple[float, ...]:
    if isinstance(time, Time):
        return *kernel_row(time), 0
    if isinstance(time, Block) and (constant := constant_delay(time)):
        delay, loss = constant
        return CONSTANT, delay, 0, 0, loss
    return PYTHON, 0, 0, 0, 0


def _answer(source: int, now: float) -> float:
    sources, clock, rng = _running.context
    clock.now = now
    return python_time(sources[source], clock, rng)


@compiled()
def _ask_python(source: int, now: float) -> float:
    """Call back from compiled code, for a time that a block or a user's function gives."""
    with objmode(time="float64"):
        time = _answer(source, now)
    return time


@compiled(_nrt=False, forceinline=True)
def _put(heap: np.ndarray, i: int, due: float, born: float, start: float, station: int) -> None:
    slot = heap[i]
    slot.due, slot.born, slot.start, slot.station = due, born, start, station


@compiled(_nrt=False, forceinline=True)
def _sink(heap: np.ndarray, size: int, due: float) -> int:
    """Sift down from the heap's root, and return the vacant index at which `due` belongs."""
    hole, child = 1, 2
    while child <= size:
        left, right = heap[np.uint64(child)].due, heap[np.uint64(min(child + 1, size))].due
        child += right < left
        if min(left, right) >= due:
            break
        heap[np.uint64(hole)] = heap[np.uint64(child)]
        hole, child = child, 2 * child
    return hole


@compiled(error_model="numpy", _nrt=False)
def _refill(
    streams: np.ndarray, times: np.ndarray, routing: np.ndarray, ready: np.ndarray, stream: int
) -> None:
    """Draw a stream's next BATCH values: stations to go to, or times, which may be LOST."""
    i = stream // 2
    code, a, b, c, loss = times[i]
    for k in range(BATCH):
        if stream % 2:
            probability, to = uniform(streams, stream), 0
            for j in range(len(routing)):
                to += routing[i, j] <= probability
            ready[stream, k] = to
        elif code == PYTHON:
            ready[stream, k] = np.nan
        elif loss > 0 and uniform(streams, stream) < loss:
            ready[stream, k] = LOST
        else:
            ready[stream, k] = draw(streams, stream, code, a, b, c)


@compiled(error_model="numpy", _nrt=False)
def _simulate(
    streams: np.ndarray,
    times: np.ndarray,
    sizes: np.ndarray,
    routing: np.ndarray,
    ready: np.ndarray,
    taken: np.ndarray,
    heap: np.ndarray,
    free: np.ndarray,
    starts: np.ndarray,
    admitted: np.ndarray,
    counts: np.ndarray,
    results: np.ndarray,
    warmup: int,
) -> tuple[float, int, int]:
    """Fill `results` and `counts`; return the duration, the events and the entities finished.

    `heap` is a binary heap of the entities by departure time, from index 1; the next arrival is an
    entity too. `free` has the time at which each server becomes free. `starts` is a circular buffer
    of each station's latest service start times. A queue with `waiting` places is full if the
    entity admitted `waiting` admissions ago has not started service. Arithmetic replaces some
    branches, which the processor would mispredict.
    """

    def take(stream: int, now: float) -> float:
        k = taken[stream] & (BATCH - 1)
        if k == 0:
            _refill(streams, times, routing, ready, stream)
        taken[stream] += 1
        return _ask_python(stream // 2, now) if np.isnan(ready[stream, k]) else ready[stream, k]

    outside = len(sizes)
    _put(heap, 1, 0.0, 0.0, 0.0, outside)
    size, finished, events, last_finish, began = 1, 0, 0, 0, 0.0
    now = 0.0
    while (
        finished < len(results)
        and events - last_finish < MAX_STALLED_EVENTS
        and size + 2 < len(heap)
    ):
        now, born, at = heap[1].due, heap[1].born, heap[1].station
        on_top = at != outside  # whether the current entity is still at the heap's root
        if on_top:
            to = int(take(2 * at + 1, now))
        else:
            gap = take(2 * at, now)
            _put(heap, _sink(heap, size, now + gap), now + gap, 0.0, 0.0, outside)
            born, to = now, 0

        service, start, server = LOST, now, 0
        if to < outside:
            events += 1
            counts[to, ARRIVALS] += 1
            servers, waiting = sizes[to, 0], sizes[to, 1]
            first = free[to, 0]
            for j in range(1, max(servers, FEW)):
                server = j if free[to, j] < first else server
                first = min(first, free[to, j])
            start = max(now, first)
            if min(start, starts[to, admitted[to]]) <= now:  # a server or a place is free
                service = take(2 * to, now)
            if service < 0:
                counts[to, LOSSES] += 1
            else:
                counts[to, BUSY] += service
                free[to, server] = (start + service) * (servers > 0)
                starts[to, admitted[to] + (waiting <= 0)] = start
                admitted[to] = (admitted[to] + 1) * (admitted[to] + 1 < waiting)

        if service >= 0:
            due = start + service
            if on_top:
                hole = _sink(heap, size, due)
            else:
                size += 1
                hole = size
                while hole > 1 and heap[hole >> 1].due > due:
                    heap[hole] = heap[hole >> 1]
                    hole >>= 1
            _put(heap, hole, due, born, start, to)
        elif on_top:
            size -= 1
            heap[_sink(heap, size, heap[size + 1].due)] = heap[size + 1]

        if to == outside:
            results[finished] = now - born
            finished, last_finish = finished + 1, events
            if finished == warmup or finished == len(results):
                # Busy time is counted in full on arrival. Add the part still to come at the end of
                # the warm-up, and subtract it at the end of the run.
                if finished == warmup:
                    began = now
                    counts[:] = 0
                for entity in heap[1 : size + 1]:
                    if entity.station != outside:
                        ahead = entity.due - max(entity.start, now)
                        counts[entity.station, BUSY] += ahead if finished == warmup else -ahead
    return now - began, events, finished


@compiled()
def _start(
    streams: np.ndarray,
    times: np.ndarray,
    sizes: np.ndarray,
    routing: np.ndarray,
    memory: np.ndarray,
    entities: int,
    warmup: int,
) -> Measures:
    """Allocate the working arrays, and run `_simulate`."""
    n = len(sizes)
    heap = memory.view(ENTITY)
    ready, taken = np.empty((len(streams), BATCH)), np.zeros(len(streams), np.int64)
    free = np.full((n, max(FEW, sizes[:, 0].max())), np.inf)
    starts = np.zeros((n, max(2, sizes[:, 1].max())))
    for i in range(n):
        free[i, : max(1, sizes[i, 0])] = 0
        starts[i, 0] = np.inf if sizes[i, 1] == 0 else 0
    admitted, counts, results = np.zeros(n, np.int64), np.zeros((n, 3)), np.empty(entities)
    duration, events, finished = _simulate(
        streams,
        times,
        sizes,
        routing,
        ready,
        taken,
        heap,
        free,
        starts,
        admitted,
        counts,
        results,
        warmup,
    )
    return results, duration, events, counts, finished


class _Clock:
    """Stands in for a SimPy environment in the input functions of blocks."""

    now = 0.0


def run(tables: Tables, rng: np.random.Generator, entities: int, warmup: int) -> Measures:
    """Simulate until this many entities have finished, or until it is clear that they cannot."""
    outer = getattr(_running, "context", None)  # a user's function may itself run a network
    _running.context = tables.sources, _Clock(), rng
    # Allocating the heap costs as much as a short run, so it is reused. Unused pages take no
    # memory.
    memory = vars(_running).pop("memory", None)
    memory = np.empty(MAX_PRESENT, ENTITY).view(float) if memory is None else memory
    try:
        streams = new_streams(tables, rng)
        return _start(streams, tables.times, tables.sizes, tables.routing, memory, entities, warmup)
    finally:
        _running.memory = memory
        _running.context = outer
