"""Plots in one style. Our results are blue and solid; a paper's are orange and dashed.

A function that takes `ax` draws into those axes, or into a new figure, and returns the axes.
"""

from metalib.plots.checks import bars, diagnostics, normal_probability, welch
from metalib.plots.contours import contour
from metalib.plots.costs import tradeoff
from metalib.plots.diagrams import network, sketch
from metalib.plots.lessons import explore, notebook
from metalib.plots.models import band, fan, fit, intervals, profiles, runs
from metalib.plots.style import PUBLISHED

__all__ = [
    "PUBLISHED",
    "band",
    "bars",
    "contour",
    "diagnostics",
    "explore",
    "fan",
    "fit",
    "intervals",
    "network",
    "normal_probability",
    "notebook",
    "profiles",
    "runs",
    "sketch",
    "tradeoff",
    "welch",
]
