"""The lessons' figures that show no results. Each function draws into matplotlib axes."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from metalib import plots


def circuit(ax: Any, source_resistance: float) -> None:
    """The voltage divider of notebook 01."""
    loop = [(2, 1.5, 2, 2.5), (2, 2.5, 4, 2.5), (2, 1.5, 4, 1.5), (4, 1.5, 4, 2.5)]
    leads = [(0, 2, 2, 2), (4, 2, 6, 2), (5, 2, 5, 0), (0, 0, 6, 0)]
    for x0, y0, x1, y1 in [*loop, *leads]:
        ax.plot([x0, x1], [y0, y1], color="0.3", lw=1)
    ax.plot([0, 0, 6, 6], [0, 2, 0, 2], "o", color="0.3", mfc="white")
    resistors = {f"{source_resistance:g} Ω": (1, 2), "R₂": (3, 2.5), "R₃": (3, 1.5), "R₁": (5, 1)}
    plots.sketch({**resistors, "[input]": (0, 1), "[H × input]": (6, 1)}, [], ax)
    ax.set(ylim=(-0.2, 2.9))


def model_of_a_model(ax: Any) -> None:
    """A simulation and its metamodel, for notebook 02."""
    boxes = {
        "[inputs Z]": (0, 2),
        "[random numbers]": (0, 1.2),
        "simulation model": (1.5, 1.6),
        "[response W]": (3, 1.6),
        "[inputs X, made from Z]": (0, 0),
        "metamodel f(X, θ)": (1.5, 0),
        "[Y = f(X, θ) + error]": (3, 0),
    }
    simulation = [("inputs Z", "simulation"), ("random", "simulation"), ("simulation", "response")]
    metamodel = [("inputs X", "meta"), ("meta", "Y"), ("simulation", "meta", "runs, to fit θ")]
    plots.sketch(boxes, [*simulation, *metamodel], ax)


def lattice_levels(axes: Any, lattices: dict[str, Any], region: dict[str, Any]) -> None:
    """The levels of each input in notebook 04's lattices, over the training region in grey."""
    meanings = ["reorder point", "reorder quantity", "setup cost", "setup / shortage cost"]
    for ax, name, meaning in zip(axes, region, meanings, strict=True):
        ax.axvspan(*region[name], color="0.9")
        for label, lattice in lattices.items():
            levels = lattice[name].unique()
            ax.plot(levels, [f"{label}: {len(lattice)} policies"] * len(levels), "o", color="C0")
        margins = np.ptp(region[name]) * np.array([-0.2, 0.2])
        ax.set(xlabel=f"{name}: {meaning}", ymargin=0.3, xlim=region[name] + margins)


def parallel_networks(axes: Any, inputs: Sequence[str]) -> None:
    """The two neural networks of notebook 04."""
    layers = [(units - 1) / 2 - np.arange(units) for units in (len(inputs), 5, 5, 1)]
    for ax, target in zip(axes, ["mean cost", "variance of the mean"], strict=True):
        for k, (lower, upper) in enumerate(pairwise(layers)):
            for height in lower:
                ax.plot([k, k + 1], [np.full(len(upper), height), upper], c="0.75", lw=0.6)
        for k, heights in enumerate(layers):
            ax.plot([k] * len(heights), heights, "o", color="C0", ms=11, zorder=3)
        for name, height in zip(inputs, layers[0], strict=True):
            ax.text(-0.15, height, name, ha="right", va="center")
        ax.set(title=f"network for the {target}", xlim=(-0.5, 3.2))
        ax.axis("off")


def blocks(ax: Any) -> None:
    """Metamodels as parts of a simulation, for notebook 05."""
    boxes = {
        "[inputs Z]": (0, 0.5),
        "metamodel 1": (1.2, 1),
        "simulated part": (1.2, 0),
        "metamodel 2": (2.6, 0.5),
        "[response R]": (3.8, 0.5),
    }
    arrows = [
        ("inputs", "metamodel 1", "X₁"),
        ("inputs", "simulated"),
        ("simulated", "metamodel 2", "X₂"),
        ("metamodel 1", "metamodel 2", "Y₁"),
        ("metamodel 2", "response", "Y₂"),
    ]
    plots.sketch(boxes, arrows, ax)


def five_steps(ax: Any) -> None:
    """The procedure of notebook 05."""
    steps = [
        "1. Set the\npurpose",
        "2. Find the\nsubsystems",
        "3. Build and test\neach metamodel",
        "4. Put the\nblocks in",
        "5. Validate\nthe whole",
    ]
    plots.sketch({step: (k, 0) for k, step in enumerate(steps)}, list(pairwise(steps)), ax)


def subsystem(ax: Any) -> None:
    """The part of the message system that a metamodel replaces."""
    boxes = {
        "[simulation model]": (0, 1),
        "routing: A, B, C": (1.3, 1),
        "processing": (2.6, 1),
        "sorting and rework": (3.8, 1),
        "[candidate]": (0, 0),
        "metamodel of the\nrouting time": (1.3, 0),
    }
    flow = pairwise(["routing", "processing", "sorting"])
    plots.sketch(boxes, [*flow, ("metamodel", "routing", "replaces")], ax)


def building_a_metamodel(ax: Any) -> None:
    """The loop of choosing, fitting and testing."""
    boxes = {
        "choose a formula": (0, 1),
        "choose a design": (1, 1),
        "simulate the subsystem": (2.1, 1),
        "fit": (3, 1),
        "test it": (1.5, 0),
        "[a block]": (3.4, 0),
    }
    steps = pairwise(["choose a formula", "choose a design", "simulate", "fit", "test"])
    outcomes = [("test", "choose a formula", "rejected"), ("test", "a block", "not rejected")]
    plots.sketch(boxes, [*steps, *outcomes], ax)


def validating_the_whole(ax: Any) -> None:
    """The comparison of a simulation with and without its block."""
    boxes = {
        "[new points,\nsame arrivals]": (0, 0.5),
        "original model": (1.2, 1),
        "with the block": (1.2, 0),
        "regress S − R\non S + R": (2.5, 0.5),
        "[rejected, or not]": (3.7, 0.5),
    }
    arrows = [
        ("new", "original"),
        ("new", "with"),
        ("original", "regress", "S"),
        ("with", "regress", "R"),
        ("regress", "rejected"),
    ]
    plots.sketch(boxes, arrows, ax)
