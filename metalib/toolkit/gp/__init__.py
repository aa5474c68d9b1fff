"""The Gaussian-process engine: from the runs to the posterior of the true mean."""

from metalib.toolkit.gp.glm import GLMFit, Linked, fit_glm, replication_errors
from metalib.toolkit.gp.inference import FitOptions
from metalib.toolkit.gp.kriging import Kriging, fit_kriging, inference_for
from metalib.toolkit.gp.large_tables import MOST_POINTS
from metalib.toolkit.gp.posterior import Candidate, CandidateGP, ParametricCandidate, Posterior
from metalib.toolkit.gp.process import SLICES, Process
from metalib.toolkit.gp.run_shape import EmpiricalShape, Smoothing
from metalib.toolkit.gp.trends import LinearisedMean, flaw_of
