"""Small real simulators for the test problems. Each takes arrays, and makes one run an element."""

from collections.abc import Callable
from typing import Any

import numpy as np

Array = np.ndarray


def one_by_one(model: Callable[..., float]) -> Callable[..., Array]:
    """A model that `simulate` takes, as a simulator of arrays."""

    def simulator(rng: np.random.Generator, **columns: Any) -> Array:
        rows = zip(*columns.values(), strict=True)
        return np.array([model(rng, **dict(zip(columns, row, strict=True))) for row in rows])

    return simulator


def short_day(rng: np.random.Generator, load: Array, spread: Any = 1.0) -> Array:
    """The mean wait of 300 customers at one server, whose gamma times have this CV."""
    wait, total = np.zeros(len(load)), np.zeros(len(load))
    for _ in range(300):
        service = rng.gamma(spread**-2, spread**2, len(load))
        wait = np.maximum(wait + service - rng.exponential(1 / load), 0)
        total += wait
    return total / 300


def epidemic(rng: np.random.Generator, r0: Array, people: int = 300) -> Array:
    """The share of people that a Reed-Frost epidemic reaches from two cases. It may die out."""
    well, ill = np.full(len(r0), people - 2), np.full(len(r0), 2)
    while ill.any():
        ill = rng.binomial(well, -np.expm1(-r0 * ill / people))
        well = well - ill
    return 1 - well / people


def project(rng: np.random.Generator, design: Array, build: Array, permit: Array) -> Array:
    """The length of a project with three competing paths of uncertain tasks."""
    first, second, third = (rng.gamma(9, mean / 9) for mean in (design, build, permit))
    return np.maximum(np.maximum(first + second, third + 0.5 * second), 1.6 * first)


def newsvendor(rng: np.random.Generator, order: Array, price: Array) -> Array:
    """The mean daily profit of 30 days, which may be a loss."""
    sold = np.minimum(rng.gamma(6, 300 / price / 6, (30, len(order))), order)
    return price * sold.mean(axis=0) - 3 * order


def ruin(rng: np.random.Generator, capital: Array) -> Array:
    """Whether an insurer goes broke within 100 claims."""
    income = rng.exponential(1.15, (100, len(capital))) - rng.exponential(1, (100, len(capital)))
    return (capital + income.cumsum(axis=0)).min(axis=0) < 0


def overflow(rng: np.random.Generator, inflow: Array) -> Array:
    """What spills from a tank of 8 units in 100 days, when 1 unit a day is drawn off."""
    level, spilt = np.zeros(len(inflow)), np.zeros(len(inflow))
    for _ in range(100):
        level = np.maximum(level + rng.exponential(inflow) - 1, 0)
        spilt += np.maximum(level - 8, 0)
        level = np.minimum(level, 8)
    return spilt


def two_machines(rng: np.random.Generator, buffer: Array, speed: Array) -> Array:
    """The throughput of 200 parts through two machines with a buffer between them."""
    runs, done = np.arange(len(buffer)), np.zeros((201, len(buffer)))
    first = np.zeros(len(buffer))
    for part in range(1, 201):
        room = done[np.maximum(part - buffer - 1, 0), runs]
        first = np.maximum(first + rng.exponential(1, len(buffer)), room)
        done[part] = np.maximum(first, done[part - 1]) + rng.exponential(1 / speed)
    return 200 / done[-1]
