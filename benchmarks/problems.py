"""The problems on which the choice, the intervals and the verdict are measured.

The priors were set with `TUNING` in view. `HELD_BACK` played no part in that.
"""

from typing import Any

import numpy as np
import pandas as pd
import small_simulators as real
from problem import (
    ANY,
    SHARE,
    Problem,
    binomial,
    breakdowns,
    claims,
    clumped,
    cube,
    even,
    exact,
    gamma,
    grid,
    hypercube,
    lognormal,
    normal,
    poisson,
    rounded,
    student,
)
from scipy import special, stats

import metalib as ml


def finite_queue_loss(load: Any, places: Any) -> Any:
    """M/M/1/K: the share of customers turned away."""
    load = np.where(np.isclose(load, 1), 1 + 1e-7, load)
    return (1 - load) * load**places / (1 - load ** (places + 1))


def piston(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any, g: Any) -> Any:
    """Kenett and Zacks' piston: the time of a cycle, with its inputs on the unit cube."""
    mass, area, volume = 30 + 30 * a, 0.005 + 0.015 * b, 0.002 + 0.008 * c
    spring, pressure, outside, gas = 1000 + 4000 * d, 9e4 + 2e4 * e, 290 + 6 * f, 340 + 20 * g
    force = pressure * area + 19.62 * mass - spring * volume / area
    work = pressure * volume * outside / gas
    filled = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * work) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * work / filled**2))


def friedman(a: Any, b: Any, c: Any, d: Any, e: Any, **idle: Any) -> Any:
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def corners_and_centre(rng: np.random.Generator) -> pd.DataFrame:
    return ml.designs.central_composite(dict.fromkeys("abc", (0, 1)), axial=0).drop_duplicates()


def composite(rng: np.random.Generator) -> pd.DataFrame:
    return ml.designs.central_composite(dict.fromkeys("abc", (0, 1)))


CARS = [1.0, 5, 10, 15, 20, 23, 26, 29, 32, 35, 40, 50, 60, 90]

# fmt: off
TUNING = {
    "line": Problem(even(8, x=(0, 10)), 4, "raw 1", ANY, lambda x: 2 * x - 5, normal(1)),
    "bowl": Problem(
        even(5, a=(-1, 1), b=(-1, 1)), 3, "raw 2", ANY,
        lambda a, b: 3 * a**2 + 2 * b**2 - a * b + a - 1, normal(0.3)),
    "flat": Problem(even(10, x=(0, 1)), 5, "raw 1", mean=lambda x: 7 + 0 * x, noise=gamma(0.2)),
    "queue length": Problem(
        even(7, load=(0.3, 0.92)), 6, "log gp",
        mean=lambda load: load + 1.5 * load**2 / (1 - load), noise=gamma(0.25)),
    "exponential waits": Problem(
        even(6, gap=(1.15, 3)), 20, "log gp", mean=lambda gap: 1 / (gap - 1), noise=gamma(1)),
    "two queues": Problem(
        hypercube(30, a=(0.2, 0.9), b=(0.2, 0.85)), 4, "log gp",
        mean=lambda a, b: a / (1 - a) + 2 * b / (1 - b), noise=lognormal(0.2)),
    "finite queue": Problem(
        grid(load=np.linspace(0.5, 1.3, 6), places=[2, 4, 6, 9, 12]), 5, "logit 2", SHARE,
        finite_queue_loss, binomial(300)),
    "rare counts": Problem(
        even(10, x=(0, 1)), 8, "log 2", mean=lambda x: 0.05 + 6 * x**3, noise=poisson),
    "clumped counts": Problem(
        cube(60, 3), 1, "log 2",
        mean=lambda a, b, c: np.exp(1 + 2 * a + np.sin(3 * b) - c * a), noise=clumped(6)),
    "single outcomes": Problem(
        cube(300, 2), 1, "logit 2", SHARE,
        lambda a, b: stats.norm.cdf(4 * a - 3 * b**2 - 1), binomial(1)),
    "availability": Problem(
        even(9, x=(1, 9)), 6, "logit 2", SHARE,
        lambda x: 1 - 0.4 * np.exp(-0.6 * x), binomial(500)),
    "claims": Problem(
        even(8, x=(0, 1)), 15, "log 2", mean=lambda x: 0.3 + 8 * x**2 / (0.4 + x), noise=claims(2)),
    "breakdowns": Problem(
        even(10, x=(0, 1)), 10, "log 2", mean=lambda x: 2 + 3 * x**2, noise=breakdowns(0.03, 10)),
    "breakdowns in a square": Problem(
        cube(40, 2), 3, "log 2", mean=lambda a, b: 2 + 3 * a**2 + b, noise=breakdowns(0.05, 8)),
    "kink": Problem(
        even(12, x=(0, 2)), 5, "raw gp", mean=lambda x: 1 + 9 * np.minimum(x, 1.15),
        noise=normal(0.2)),
    "step": Problem(
        even(15, x=(0, 1)), 5, "raw gp", ANY, lambda x: np.tanh(14 * (x - 0.42)) + x / 2,
        normal(0.08)),
    "damped wave": Problem(
        even(25, x=(0, 10)), 1, "raw gp", ANY, lambda x: np.exp(-x / 5) * np.sin(1.5 * x),
        normal(0.06)),
    "outliers": Problem(
        even(12, x=(0, 3)), 6, "raw gp", ANY, lambda x: 4 * np.sin(x) - x, student(0.5, 3)),
    "batch size": Problem(
        grid(size=2.0 ** np.arange(9)), 4, "log gp",
        mean=lambda size: 40 / size**0.8 + 0.9 * size**0.6, noise=lognormal(0.08),
        log_inputs=("size",)),
    "mutation": Problem(
        grid(rate=np.geomspace(1e-5, 0.1, 5), size=np.linspace(50, 200, 4)), 5, "raw gp",
        mean=lambda rate, size: 20 + size / 20 + 12 * special.expit(np.log10(rate) + 2.5),
        noise=normal(0.8), log_inputs=("rate",)),
    "rules": Problem(
        grid(load=np.linspace(0.4, 0.85, 6), rule=["fifo", "spt", "lpt"]), 5, "log gp",
        mean=lambda load, rule: (1 - load) ** -(1 - 0.4 * (rule == "spt") + 0.2 * (rule == "lpt")),
        noise=gamma(0.12)),
    "exact curve": Problem(
        even(9, x=(0, 4)), 1, "raw gp", mean=lambda x: 2 + np.sqrt(1 + x) * np.cos(x) ** 2,
        noise=exact),
    "exact kink": Problem(
        cube(40, 2), 1, "raw gp", mean=lambda a, b: np.maximum(1 + 2 * a, 3 * b + a * b),
        noise=exact),
    "piston": Problem(cube(70, 7), 1, "log gp", mean=piston, noise=exact),
    "friedman": Problem(cube(100, 6), 1, "raw gp", ANY, friedman, normal(1)),
    "composite": Problem(
        composite, 4, "raw 2",
        mean=lambda a, b, c: 8 + np.exp(2 * a) + 3 * b * c - 2 * np.sqrt(c + 0.1),
        noise=normal(0.3), coarse=True),
    "centre point": Problem(
        corners_and_centre, 5, "raw 1", mean=lambda a, b, c: 20 + 5 * a - 3 * b**2 + c + 2 * a * c,
        noise=normal(0.4), coarse=True),
    "paint shop": Problem(
        grid(interarrival=[8, 8.5, 9, 10, 11, 12, 14, 16]), 10, "log gp",
        simulator=real.one_by_one(ml.systems.paint_shop)),
    "inventory": Problem(
        hypercube(30, reorder_point=(5, 60), reorder_quantity=(10, 80)), 5, "log gp",
        simulator=real.one_by_one(ml.systems.inventory)),
    "short day": Problem(
        hypercube(25, load=(0.4, 1.05), spread=(0.3, 1.5)), 5, "log gp", simulator=real.short_day),
    "epidemic": Problem(even(11, r0=(0.5, 3)), 20, "logit 3", SHARE, simulator=real.epidemic),
    "overflow": Problem(even(10, inflow=(0.5, 1.4)), 10, "log 2", simulator=real.overflow),
}

HELD_BACK = {
    "saturating": Problem(
        even(8, x=(0.5, 20)), 3, "log gp", mean=lambda x: 30 * np.tanh(x / 6),
        noise=normal(0.2, 0.03)),
    "heavy tail": Problem(
        even(8, x=(0, 1)), 15, "log 2", mean=lambda x: 2 + 10 * x**1.5, noise=lognormal(0.9)),
    "peak": Problem(
        even(20, x=(0, 1)), 4, "raw gp", mean=lambda x: 2 + x + 3 / (1 + ((x - 0.6) / 0.08) ** 2),
        noise=normal(0.15)),
    "ridge": Problem(
        cube(50, 2), 3, "raw gp", ANY, lambda a, b: np.tanh(6 * (a - b)) + a * b, normal(0.1)),
    "five stations": Problem(
        cube(60, 5), 3, "log gp",
        mean=lambda **x: sum(1 / (1.15 + 0.2 * i - v) for i, v in enumerate(x.values())),
        noise=gamma(0.08)),
    "spares": Problem(
        grid(spares=np.arange(0, 9), rate=np.linspace(1, 4, 4)), 4, "logit 2", SHARE,
        lambda spares, rate: stats.poisson.sf(spares, rate), binomial(100)),
    "failures": Problem(
        even(5, a=(0, 1), b=(0, 1)), 6, "log 2",
        mean=lambda a, b: 0.2 + 9 * a**2 * (1.2 - b), noise=poisson),
    "rounded": Problem(
        cube(30, 3), 1, "raw gp",
        mean=lambda a, b, c: 5 + 3 * np.log(1 + 4 * a) + np.sin(2 * b + c),
        noise=rounded(2)),
    "learning rate": Problem(
        grid(rate=np.geomspace(1e-4, 1, 9)), 6, "raw gp",
        mean=lambda rate: 3 + np.hypot(1, 2 * (np.log10(rate) + 2.3)), noise=normal(0, 0.05),
        log_inputs=("rate",)),
    "four levels": Problem(
        even(4, a=(0, 1), b=(0, 1), c=(0, 1)), 3, "log 2",
        mean=lambda a, b, c: (2 + b) / (1.3 - a) + 2 * np.sqrt(0.2 + c), noise=gamma(0.06),
        coarse=True),
    "inspection": Problem(
        grid(interarrival=CARS), 30, "log gp",
        simulator=real.one_by_one(ml.systems.inspection_centre)),
    "project": Problem(
        hypercube(40, design=(5, 20), build=(10, 30), permit=(5, 35)), 10, "raw 2",
        simulator=real.project),
    "newsvendor": Problem(
        even(6, order=(20, 120), price=(4, 8)), 4, "raw gp", ANY, simulator=real.newsvendor),
    "ruin": Problem(even(9, capital=(0, 16)), 40, "logit 2", SHARE, simulator=real.ruin),
    "two machines": Problem(
        grid(buffer=[1, 2, 4, 7, 12], speed=np.linspace(0.6, 1.6, 5)), 5, "raw gp",
        simulator=real.two_machines),
}
# fmt: on
