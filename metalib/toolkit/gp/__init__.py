"""The Gaussian-process engine: from the runs to the posterior of the true mean."""

from metalib.toolkit.gp.candidate import CandidateGP, LinearisedMean, ParametricCandidate
from metalib.toolkit.gp.inference import FitOptions
from metalib.toolkit.gp.kriging import Kriging, fit_kriging, inference_for
from metalib.toolkit.gp.large import MOST_POINTS
from metalib.toolkit.gp.posterior import Candidate, Posterior
from metalib.toolkit.gp.process import Process
from metalib.toolkit.gp.run_shape import EmpiricalShape, Smoothing
from metalib.toolkit.gp.trends import flaw_of
from metalib.toolkit.gp.warping import SLICES

__all__ = [
    "Candidate",
    "CandidateGP",
    "EmpiricalShape",
    "FitOptions",
    "Kriging",
    "LinearisedMean",
    "MOST_POINTS",
    "ParametricCandidate",
    "Posterior",
    "Process",
    "SLICES",
    "Smoothing",
    "fit_kriging",
    "flaw_of",
    "inference_for",
]
