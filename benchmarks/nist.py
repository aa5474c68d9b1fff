"""NIST's Statistical Reference Datasets: a reader for the files, and the nonlinear models."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy import arctan, cos, exp, pi, sin

import metalib as ml


def _wave(x: Any, period: float, a: float, b: float) -> Any:
    return a * cos(2 * pi * x / period) + b * sin(2 * pi * x / period)


# A name stands for all the files that begin with it.
MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda x, a, b, c: a * (b + x) ** (-1 / c),
    "BoxBOD": lambda x, a, b: a * (1 - exp(-b * x)),
    "Chwirut": lambda x, a, b, c: exp(-a * x) / (b + c * x),
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": lambda x, a, b, c, d, e, f, g, h, i: (
        a + _wave(x, 12, b, c) + _wave(x, d, e, f) + _wave(x, g, h, i)
    ),
    "Eckerle4": lambda x, a, b, c: a / b * exp(-0.5 * ((x - c) / b) ** 2),
    "Gauss": lambda x, a, b, c, d, e, f, g, h: (
        a * exp(-b * x) + c * exp(-((x - d) ** 2) / e**2) + f * exp(-((x - g) ** 2) / h**2)
    ),
    "Hahn1": lambda x, a, b, c, d, e, f, g: (
        (a + b * x + c * x**2 + d * x**3) / (1 + e * x + f * x**2 + g * x**3)
    ),
    "Kirby2": lambda x, a, b, c, d, e: (a + b * x + c * x**2) / (1 + d * x + e * x**2),
    "Lanczos": lambda x, a, b, c, d, e, f: a * exp(-b * x) + c * exp(-d * x) + e * exp(-f * x),
    "MGH09": lambda x, a, b, c, d: a * (x**2 + x * b) / (x**2 + x * c + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, d, e: a + b * exp(-x * d) + c * exp(-x * e),
    "Misra1b": lambda x, a, b: a * (1 - (1 + b * x / 2) ** -2),
    "Misra1c": lambda x, a, b: a * (1 - (1 + 2 * b * x) ** -0.5),
    "Misra1d": lambda x, a, b: a * b * x / (1 + b * x),
    "Nelson": lambda x, a, b, c: a - b * x[0] * exp(-c * x[1]),
    "Rat42": lambda x, a, b, c: a / (1 + exp(b - c * x)),
    "Rat43": lambda x, a, b, c, d: a / (1 + exp(b - c * x)) ** (1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - arctan(c / (x - d)) / pi,
}
MODELS |= {"Misra1a": MODELS["BoxBOD"], "Thurber": MODELS["Hahn1"]}


@dataclass(frozen=True)
class Problem:
    function: Callable[..., Any] | None  # None for a linear problem
    experiment: ml.Experiment
    start: np.ndarray  # NIST's first, the far one
    certified: np.ndarray
    deviations: np.ndarray

    @property
    def x(self) -> np.ndarray:
        return self.experiment.runs[self.experiment.inputs].to_numpy().T.squeeze()

    @property
    def y(self) -> np.ndarray:
        return self.experiment.runs["y"].to_numpy()

    def solved_by(self, theta: Any) -> bool:
        """By the sum of squares, since terms that can swap give the same fit in another order."""
        assert self.function is not None
        with np.errstate(all="ignore"):
            ours, best = (
                np.sum((self.function(self.x, *t) - self.y) ** 2) for t in (theta, self.certified)
            )
        return bool(ours <= best * (1 + 1e-6) + 1e-20)


def load(path: Path) -> Problem:
    header, data = re.split(r"(?m)^Data: +y +x.*$", path.read_text())
    table = np.loadtxt(data.splitlines())
    rows = re.findall(r"(?m)^ +[bB]\d+ +=? *([-\d].*)$", header)
    values = np.array([row.split() for row in rows], float)
    inputs = [f"x{i}" for i in range(1, table.shape[1])]
    frame = pd.DataFrame(table, columns=["y", *inputs])
    if path.stem == "Nelson":
        frame["y"] = np.log(frame["y"])
    function = next((f for name, f in MODELS.items() if path.stem.startswith(name)), None)
    experiment = ml.Experiment(frame, inputs, "y")
    return Problem(function, experiment, values[:, 0], values[:, -2], values[:, -1])
