"""Open queueing networks: the description that both engines run."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from metalib.errors import MetalibError, SimulationError, _check_choice, _check_whole, _unknown
from metalib.simulation.block import Block
from metalib.simulation.diagram import lay_out, to_svg
from metalib.times import Constant, _Time

__all__ = ["Network", "NetworkRun", "Station"]

_Duration = _Time | float | Block | Callable[[np.random.Generator], float]


@dataclass(frozen=True)
class Station:
    """Servers behind one first-come-first-served queue.

    `time` is a distribution, a number, a `Block` or a function of a Generator. `waiting` counts
    places in the queue; an entity that finds them full is lost. `then` names the next station,
    or several with their probabilities; what is left of 1 leaves the network.
    """

    name: str
    time: _Duration
    _: KW_ONLY
    servers: float = 1
    waiting: float = math.inf
    then: str | Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        place = f"station {self.name!r}"
        object.__setattr__(self, "time", _duration(self.time, place))
        for what, least in (("servers", 1), ("waiting", 0)):
            if getattr(self, what) != math.inf:
                _check_whole(f"{place}: {what}", getattr(self, what), least)
        chances = list(self._routes.values())
        if not all(isinstance(p, int | float) and p >= 0 for p in chances) or self._exit < -1e-9:
            raise MetalibError(f"{place}: {self.then} are not probabilities that sum to 1 or less")

    @property
    def _routes(self) -> dict[str, float]:
        return {self.then: 1.0} if isinstance(self.then, str) else dict(self.then)

    @property
    def _exit(self) -> float:
        return 1 - sum(self._routes.values())


@dataclass(frozen=True, eq=False)
class NetworkRun:
    """What one run measured after its warm-up."""

    times: np.ndarray  # each finished entity's time in the network, in order of leaving
    duration: float
    events: int  # arrivals at stations, warm-up included: the work that the run took
    _network: "Network"
    _counts: np.ndarray  # (stations, 3): arrivals, losses and busy time

    @property
    def mean_time(self) -> float:
        return float(self.times.sum() / len(self.times))

    @property
    def lost(self) -> int:
        return int(self._counts[:, 1].sum())

    @property
    def loss_share(self) -> float:
        """The share of the entities that left the network by being lost."""
        return self.lost / (self.lost + len(self.times))

    @property
    def stations(self) -> pd.DataFrame:
        """A row a station: arrivals, lost, mean number of busy servers, and utilisation."""
        stations = self._network.stations
        table = pd.DataFrame(
            self._counts[:, :2].astype(int), [s.name for s in stations], ["arrivals", "lost"]
        )
        table["busy"] = self._counts[:, 2] / (self.duration or np.nan)
        table["utilisation"] = table["busy"] / [s.servers for s in stations]
        return table

    def __repr__(self) -> str:
        return (
            f"NetworkRun({len(self.times)} done, mean time {self.mean_time:.5g}, {self.lost} lost)"
        )


@dataclass(frozen=True)
class Network:
    """Entities arrive, `arrivals` apart, at the first station and are routed until they leave."""

    arrivals: _Duration
    stations: Sequence[Station]

    def __post_init__(self) -> None:
        object.__setattr__(self, "arrivals", _duration(self.arrivals, "arrivals"))
        object.__setattr__(self, "stations", tuple(self.stations))
        if not self.stations or not all(isinstance(s, Station) for s in self.stations):
            raise MetalibError(f"a network needs a list of stations, not {self.stations!r}")
        idle = isinstance(self.arrivals, _Time) and not any(self.arrivals._values())
        if idle or isinstance(self.arrivals, Block):
            raise MetalibError(f"arrivals must be a time above 0, not {self.arrivals!r}")
        names = self._names
        for station in self.stations:
            if names.count(station.name) > 1:
                raise MetalibError(f"two stations are named {station.name!r}")
            for target in station._routes.keys() - set(names):
                raise MetalibError(
                    f"{station.name!r} routes to {_unknown('station', target, names)}"
                )
        can_leave = {s.name for s in self.stations if s._exit > 1e-12}
        for name in self._reach(names[0]):
            if can_leave.isdisjoint(self._reach(name)):
                raise MetalibError(f"entities at {name!r} can never leave: no route leads out")

    @cached_property
    def _names(self) -> list[str]:
        return [station.name for station in self.stations]

    @cached_property
    def _routing(self) -> np.ndarray:
        return np.array([[s._routes.get(to, 0.0) for to in self._names] for s in self.stations])

    @cached_property
    def _tables(self) -> Any:
        from metalib.simulation import _kernel

        return _kernel.tables(self)

    def _reach(self, name: str) -> list[str]:
        found = [name]
        for each in found:
            routes = self.stations[self._names.index(each)]._routes
            found += [to for to, chance in routes.items() if chance and to not in found]
        return found

    def run(
        self, rng: np.random.Generator, entities: int, *, warmup: int = 0, engine: str = "kernel"
    ) -> NetworkRun:
        """Run from empty until `entities` have finished, and drop the first `warmup` of them.

        The engines, "kernel" and "simpy", draw the same numbers and give the same run.
        """
        from metalib.simulation import _kernel

        _check_choice("engine", engine, ("kernel", "simpy"))
        warmup = _check_whole("warmup", warmup, 0)
        entities = _check_whole("entities, which include the warm-up,", entities, warmup + 1)
        if entities > 100_000_000:
            raise MetalibError(f"a run has at most 100,000,000 entities, not {entities:,}")
        if not isinstance(rng, np.random.Generator):
            raise MetalibError(f"rng must be a Generator, such as default_rng(1), not {rng!r}")
        if engine == "kernel":
            run = _kernel.run
        else:
            from metalib.simulation._simpy_engine import run
        times, duration, events, counts, finished = run(self, rng, entities, warmup)
        if finished < entities:
            raise SimulationError(
                f"the run cannot finish: {finished} of {entities} entities were through after "
                f"{events:,} arrivals at stations; the others are lost, circle or pile up"
            )
        return NetworkRun(times[warmup:], duration, events, self, counts)

    def replace(self, stations: Sequence[str], block: Block, name: str = "block") -> "Network":
        """The network with `block` in place of a set of stations that has a single entrance."""
        for each in set(stations) - set(self._names):
            raise MetalibError(_unknown("station", each, self._names))
        names, inside = np.array(self._names, object), np.isin(self._names, list(stations))
        fed = self._routing[~inside].any(axis=0) | (names == names[0])
        entrances = names[inside & fed].tolist()
        if len(entrances) != 1:
            raise MetalibError(f"a block has one entrance, but {stations} have {entrances}")
        within = self._routing[np.ix_(inside, inside)]
        visits = np.linalg.solve(np.eye(len(within)) - within.T, 1.0 * (names[inside] == entrances))
        onward = visits @ self._routing[inside]
        then = {n: float(p) for n, p in zip(names[~inside], onward[~inside], strict=True) if p}

        def rewired(station: Station) -> Station:
            if station.name in entrances:
                return Station(name, block, servers=math.inf, then=then)
            routes = {name if to in entrances else to: p for to, p in station._routes.items() if p}
            return replace(station, then=routes)

        kept = [s for s in self.stations if s.name in entrances or s.name not in stations]
        return Network(self.arrivals, [rewired(station) for station in kept])

    def _repr_svg_(self) -> str:
        return to_svg(lay_out(self))


def _duration(time: Any, place: str) -> _Duration:
    if isinstance(time, numbers.Real):
        return Constant(float(time))
    if isinstance(time, _Time | Block) or (callable(time) and not isinstance(time, type)):
        return time
    raise MetalibError(f"{place}: {time!r} is not a time; try Exponential(3) or a number")
