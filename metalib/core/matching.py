"""Matching a model with runs: its own, or validation data."""

import numpy as np

from metalib.core.data import Data
from metalib.core.metamodel import Metamodel, check_model
from metalib.errors import MetalibError
from metalib.experiment import Experiment

_SAME = 1e-9  # relative tolerance for totals of the same runs, reordered or read from a file


def data_for(model: Metamodel, experiment: Experiment) -> Data:
    """The runs of the model's response, encoded as the model encodes them."""
    data = Data.of(runs_of(model, experiment), model.coded.region)
    if sorted(experiment.inputs) != sorted(model.inputs):
        raise MetalibError(f"the model has inputs {model.inputs}, the runs {experiment.inputs}")
    if (statistic := model.coded.statistic) is None:
        return data
    observed = statistic.observe(data)
    if not statistic.is_mean_of_runs and is_validation_data(model, observed):
        statistic.check(data)
    return observed


def runs_of(model: Metamodel, experiment: Experiment) -> Experiment:
    """The experiment with the model's response selected, if it has several responses."""
    check_model(model)
    others = getattr(experiment, "responses", [])[1:]
    return experiment.of(source_of(model)) if source_of(model) in others else experiment


def source_of(model: Metamodel) -> str:
    """The response whose runs the model was fitted to."""
    return model.coded.statistic.response if model.coded.statistic else model.response


def is_validation_data(model: Metamodel, data: Data) -> bool:
    """Whether these runs differ from those that the model was fitted to."""
    return not np.allclose(data.signature(), model.coded.signature, rtol=_SAME, atol=0)
