"""The runs of a simulation experiment, as both `simulate` and `read` hand them over."""

from metalib.experiment.experiment import Experiment

__all__ = ["Experiment"]
