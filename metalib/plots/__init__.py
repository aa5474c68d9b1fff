"""Plots in one style. Our results are blue and solid; a paper's are orange and dashed.

A function that takes `ax` draws into those axes, or into a new figure, and returns the axes.
"""

from metalib.plots.charts import bars, network, sketch, tradeoff
from metalib.plots.checks import diagnostics, normal_probability, welch
from metalib.plots.models import band, contour, fan, fit, intervals, profiles, runs
from metalib.plots.style import PUBLISHED, explore, notebook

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
