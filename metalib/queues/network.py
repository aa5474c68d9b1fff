"""Open queueing networks: the description that both engines run."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from metalib.errors import (
    MetalibError,
    SimulationError,
    check_choice,
    check_generator,
    check_known,
    check_whole,
    no_such,
)
from metalib.queues.block import Block
from metalib.times import Constant, Time

Duration = Time | float | Block | Callable[[np.random.Generator], float]
_MOST_ENTITIES = 100_000_000  # whose times take 800 MB
_LEAST_EXIT = 1e-12  # a smaller probability of leaving is rounding
ROUNDING = 1e-9  # by which probabilities that are meant to sum to 1 may miss it


@dataclass(frozen=True)
class Station:
    """Servers behind one first-come-first-served queue.

    Args:
        name: The name by which other stations route to it.
        time: The service time: a distribution from `times`, a number, a `Block`, or a function that
            takes a NumPy Generator.
        servers: The number of servers, which may be `math.inf`.
        waiting: The number of places in the queue. An entity that finds them all taken is lost.
        then: The next station, or a mapping of stations to probabilities. With the remaining
            probability, an entity leaves the network.

    Raises:
        MetalibError: The time is none of these, or the probabilities sum to more than 1.

    Example:
        >>> import metalib as ml
        >>> desk = ml.Station("desk", ml.times.Exponential(3), servers=2, then={"desk": 0.1})
    """

    name: str
    time: Duration
    _: KW_ONLY
    servers: float = 1
    waiting: float = math.inf
    then: str | Mapping[str, float] | None = field(default_factory=dict)

    def __post_init__(self) -> None:
        place = f"station {self.name!r}"
        object.__setattr__(self, "time", _duration(self.time, place))
        if self.servers != math.inf:
            check_whole(f"{place}: servers", self.servers, 1)
        if self.waiting != math.inf:
            check_whole(f"{place}: waiting", self.waiting, 0)
        probabilities = routes(self).values()
        usable = all(isinstance(p, int | float) and p >= 0 for p in probabilities)
        if not usable or exit_probability(self) < -ROUNDING:
            raise MetalibError(f"{place}: {self.then} are not probabilities that sum to 1 or less")


@dataclass(frozen=True, eq=False)
class NetworkRun:
    """What one run of a `Network` measured after its warm-up.

    Attributes:
        times: Each finished entity's time in the network, in order of leaving.
        duration: The simulated time from the end of the warm-up to the end of the run.
        events: The number of arrivals at stations, including the warm-up. It measures the computing
            effort.

    Example:
        >>> import numpy as np
        >>> import metalib as ml
        >>> desk = ml.Station("desk", ml.times.Exponential(1))
        >>> shop = ml.Network(ml.times.Exponential(2), [desk])
        >>> shop.run(np.random.default_rng(1), 10_000).stations["utilisation"].round(1).to_dict()
        {'desk': 0.5}
    """

    times: np.ndarray
    duration: float
    events: int
    _stations: Sequence[Station]
    _counts: np.ndarray  # (stations, 3): arrivals, losses and busy time

    @property
    def mean_time(self) -> float:
        """The mean of `times`."""
        return float(self.times.sum() / len(self.times))

    @property
    def lost(self) -> int:
        """The number of entities that found a station full, or that a block lost."""
        return int(self._counts[:, 1].sum())

    @property
    def loss_share(self) -> float:
        """The fraction of entities lost: lost / (lost + finished)."""
        return self.lost / (self.lost + len(self.times))

    @property
    def stations(self) -> pd.DataFrame:
        """For each station: arrivals, losses, mean number of busy servers, and utilisation."""
        names = [station.name for station in self._stations]
        table = pd.DataFrame(self._counts[:, :2].astype(int), names, ["arrivals", "lost"])
        table["busy"] = self._counts[:, 2] / (self.duration or np.nan)
        table["utilisation"] = table["busy"] / [station.servers for station in self._stations]
        return table

    def __repr__(self) -> str:
        return (
            f"NetworkRun({len(self.times)} done, mean time {self.mean_time:.5g}, {self.lost} lost)"
        )


@dataclass(frozen=True)
class Network:
    """An open queueing network. Entities enter at its first station, and go on until they leave.

    Args:
        arrivals: The time between arrivals: a distribution from `times`, a number, or a function
            that takes a NumPy Generator.
        stations: The stations. Entities enter at the first; the order of the others does not
            matter.

    Raises:
        MetalibError: A name is unknown or repeated, or entities can never leave.

    Example:
        >>> import numpy as np
        >>> import metalib as ml
        >>> desk = ml.Station("desk", ml.times.Exponential(1))
        >>> shop = ml.Network(ml.times.Exponential(2), [desk])
        >>> round(shop.run(np.random.default_rng(1), 200_000).mean_time, 1)  # theory says 2
        2.0
    """

    arrivals: Duration
    stations: Sequence[Station]

    def __post_init__(self) -> None:
        object.__setattr__(self, "arrivals", _duration(self.arrivals, "arrivals"))
        object.__setattr__(self, "stations", tuple(self.stations))
        if not self.stations or not all(isinstance(s, Station) for s in self.stations):
            raise MetalibError(f"a network needs a list of stations, not {self.stations!r}")
        is_always_zero = isinstance(self.arrivals, Time) and not any(vars(self.arrivals).values())
        if is_always_zero or isinstance(self.arrivals, Block):
            raise MetalibError(f"arrivals must be a time above 0, not {self.arrivals!r}")
        self._check_routes()

    def _check_routes(self) -> None:
        names = self._names
        for station in self.stations:
            if names.count(station.name) > 1:
                raise MetalibError(f"two stations are named {station.name!r}")
            for target in routes(station):
                if target not in names:
                    unknown = no_such("station", target, names)
                    raise MetalibError(f"{station.name!r} routes to {unknown}")
        exits = {s.name for s in self.stations if exit_probability(s) > _LEAST_EXIT}
        for name in self._reachable(names[0]):
            if exits.isdisjoint(self._reachable(name)):
                raise MetalibError(f"entities at {name!r} can never leave: no route leads out")

    def _reachable(self, name: str) -> list[str]:
        """The station of this name, and all that its entities can come to."""
        found = [name]
        for each in found:
            onward = routes(self.stations[self._names.index(each)])
            found += [to for to, probability in onward.items() if probability and to not in found]
        return found

    @cached_property
    def _names(self) -> list[str]:
        return [station.name for station in self.stations]

    @cached_property
    def _tables(self) -> Any:
        from metalib.queues import engine_jit

        return engine_jit.tables(self.stations, self.arrivals)

    def run(
        self, rng: np.random.Generator, entities: int, *, warmup: int = 0, engine: str = "kernel"
    ) -> NetworkRun:
        """Simulate the network once, starting empty.

        Args:
            rng: The source of all its random numbers.
            entities: The number of entities that must finish, including those of the warm-up.
            warmup: The number of entities, the first to finish, that are left out of the results.
            engine: "kernel" (compiled) or "simpy". They use the same random numbers and give the
                same run.

        Returns:
            What the run measured.

        Raises:
            SimulationError: The run cannot finish, because entities are lost, loop or pile up.

        Example:
            >>> import numpy as np
            >>> import metalib as ml
            >>> desk = ml.Station("desk", ml.times.Exponential(1))
            >>> shop = ml.Network(ml.times.Exponential(2), [desk])
            >>> shop.run(np.random.default_rng(1), 1000, warmup=100)
            NetworkRun(900 done, mean time 2.0315, 0 lost)
        """
        from metalib.queues import engine_jit, engine_simpy  # these load numba

        check_choice("engine", engine, ("kernel", "simpy"))
        warmup = check_whole("warmup", warmup, 0)
        entities = check_whole("entities, which include the warm-up,", entities, warmup + 1)
        if entities > _MOST_ENTITIES:
            raise MetalibError(f"a run has at most {_MOST_ENTITIES:,} entities, not {entities:,}")
        check_generator(rng)
        run = engine_jit.run if engine == "kernel" else engine_simpy.run
        times, duration, events, counts, finished = run(self._tables, rng, entities, warmup)
        if finished < entities:
            raise SimulationError(
                f"the run cannot finish: {finished} of {entities} entities had finished after "
                f"{events:,} arrivals at stations; the others are lost, go round in a loop, or "
                "pile up in a queue"
            )
        return NetworkRun(times[warmup:], duration, events, self.stations, counts)

    def replace(self, stations: Sequence[str], block: Block, name: str = "block") -> "Network":
        """Put a block in place of some stations.

        Args:
            stations: The names of the stations to replace. Entities must enter them at only one.
            block: The delay that stands in for them.
            name: The name of the new station.

        Returns:
            A new network, in which entities leave the block as they left those stations.

        Raises:
            MetalibError: A name is unknown, or there are several entrances.

        Example:
            >>> import numpy as np
            >>> import metalib as ml
            >>> line = ml.fit(ml.Experiment({"x": [1, 2, 3], "y": [3, 5, 7]}, "x", "y"), 1)
            >>> desk = ml.Station("desk", ml.times.Exponential(1))
            >>> shop = ml.Network(ml.times.Exponential(2), [desk])
            >>> simpler = shop.replace(["desk"], ml.Block(line, {"x": 2}))
            >>> round(simpler.run(np.random.default_rng(1), 100).mean_time, 6)
            5.0
        """
        check_known("station", stations, self._names)
        names = np.array(self._names, object)
        inside = np.isin(self._names, list(stations))
        routing = routing_matrix(self.stations)
        fed = routing[~inside].any(axis=0) | (names == names[0])
        entrances = names[inside & fed].tolist()
        if len(entrances) != 1:
            raise MetalibError(f"a block has one entrance, but {stations} have {entrances}")

        # The traffic equations give each inner station's visits, and so each exit's probability.
        within = routing[np.ix_(inside, inside)]
        entering = 1.0 * (names[inside] == entrances)
        visits = np.linalg.solve(np.eye(len(within)) - within.T, entering)
        onward = visits @ routing[inside]
        exits = zip(names[~inside], onward[~inside], strict=True)
        then = {to: float(probability) for to, probability in exits if probability}

        def rewired(station: Station) -> Station:
            if station.name in entrances:
                return Station(name, block, servers=math.inf, then=then)
            renamed = {name if to in entrances else to: p for to, p in routes(station).items() if p}
            return replace(station, then=renamed)

        kept = [s for s in self.stations if s.name in entrances or s.name not in stations]
        return Network(self.arrivals, [rewired(station) for station in kept])

    def _repr_svg_(self) -> str:
        from metalib.queues.diagram import Diagram

        return Diagram(self).to_svg()


def _duration(time: Any, place: str) -> Duration:
    if isinstance(time, numbers.Real):
        return Constant(float(time))
    if isinstance(time, Time | Block) or (callable(time) and not isinstance(time, type)):
        return time
    raise MetalibError(f"{place}: {time!r} is not a time; try Exponential(3) or a number")


def routes(station: Station) -> dict[str, float]:
    """The probability of each next station, by its name."""
    if isinstance(station.then, str):
        return {station.then: 1.0}
    return dict(station.then or {})


def exit_probability(station: Station) -> float:
    return 1 - sum(routes(station).values())


def routing_matrix(stations: Sequence[Station]) -> np.ndarray:
    """The probability of going from each station (row) to each other (column)."""
    rows = []
    for station in stations:
        onward = routes(station)
        rows.append([onward.get(to.name, 0.0) for to in stations])
    return np.array(rows)
