"""The runs of a simulation experiment, as `simulate` and `read` return them."""

from metalib.experiment.experiment import Experiment

__all__ = ["Experiment"]
