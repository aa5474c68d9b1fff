"""Predicting runs that the fit has not seen."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from metalib.core.data import Data
from metalib.core.metamodel import Metamodel
from metalib.core.regression import Regression
from metalib.core.surface import one_thread
from metalib.errors import FitError
from metalib.experiment import Experiment
from metalib.experiment.columns import beside
from metalib.jupyter import PLAIN
from metalib.validation.adequacy import data_for


def cross_validate(model: Metamodel, experiment: Experiment) -> pd.DataFrame:
    """A row a point: its `mean`, the `predicted` value of a fit without it, and their `error`.

    Curves leave out a twentieth of the points at a time, and networks a fifth.
    """
    data = data_for(model, experiment)
    predicted = _held_out(model, data)
    return beside(
        data.groups.points, mean=data.mean, predicted=predicted, error=predicted - data.mean
    )


def _held_out(model: Metamodel, data: Data) -> np.ndarray:
    with one_thread(), np.errstate(all="ignore"):
        return model.coded.surface.held_out(data.x, data.mean, model.coded.weights(data))


def held_out_within(model: Metamodel, data: Data) -> np.ndarray:
    """Held-out predictions, but the two ends of a single input are not judged by extrapolation.

    There the error is the geometric mean of the held-out and the fitted one, which for a
    regression is the studentized residual.
    """
    predicted = _held_out(model, data)
    # What was tuned on all the points flatters the errors, by Akaike's final prediction error.
    size, tuned = len(data.x), min(model.coded.surface.tuned, len(data.x) / 2)
    predicted = data.mean + (predicted - data.mean) * np.sqrt((size + tuned) / (size - tuned))
    if data.x.shape[1] == 1 and len(data.x) > 4 and data.region.numeric[0]:
        ends = [data.x.argmin(), data.x.argmax()]
        y = data.mean[ends]
        far, near = predicted[ends] - y, model.coded.surface.mean(data.x[ends]) - y
        predicted[ends] = y + np.sign(near) * np.sqrt(np.abs(far * near))
    return predicted


def _regression(model: Metamodel, what: str) -> Regression:
    if not isinstance(model.coded.surface, Regression):
        raise FitError(f"{what} is for polynomials and curves; for {model.name} use cross_validate")
    return model.coded.surface


def error_sums(model: Metamodel, experiment: Experiment) -> pd.Series:
    """SSE, MSE and PRESS over all runs, each run weighted as in the fit.

    PRESS predicts each replication from a fit without that replication at any point.
    """
    data, surface = data_for(model, experiment), _regression(model, "PRESS")
    data.groups.need_runs("PRESS")
    weights = (
        1 / model.coded.std(data.x) ** 2 if model.weighting != "equal" else np.ones(len(data.x))
    )
    point, y, number = (
        data.groups.point,
        data.groups.y,
        data.groups.replications(),
    )
    sse = weights[point] @ (y - surface.mean(data.x)[point]) ** 2
    press = 0.0 if number.any() else np.nan
    for out in (number == each for each in np.unique(number) if number.any()):
        n, total = data.n.copy(), data.n * data.mean
        n[point[out]] -= 1
        total[point[out]] -= y[out]
        left = n > 0
        refitted = surface.refit(data.x[left], total[left] / n[left], (n * weights)[left])
        press += weights[point[out]] @ (y[out] - refitted.mean(data.x[point[out]])) ** 2
    spare = len(y) - len(surface.theta)
    mse, ratio = sse / spare if spare else np.nan, sse / press if press else np.nan
    return pd.Series({"SSE": sse, "MSE": mse, "PRESS": press, "SSE/PRESS": ratio})


@dataclass(frozen=True, eq=False)
class DoubleCrossValidation:
    """Two fits, each to half of the replications.

    `scores` has R² of the points' means in the half that built each fit and in the other half,
    and the same as explained over total sum of squares, which can exceed 1.
    """

    parameters: pd.DataFrame  # subset 1, subset 2, all, relative difference
    scores: pd.DataFrame

    @property
    def mean_relative_difference(self) -> float:
        return float(self.parameters["relative difference"].mean())

    def _repr_html_(self) -> str:
        table = pd.concat([self.parameters, self.scores])
        return table.to_html(classes=PLAIN, float_format="{:.5g}".format, na_rep="")


def double_cross_validation(
    model: Metamodel, experiment: Experiment, seed: int | None = None
) -> DoubleCrossValidation:
    """Split each point's replications into earlier and later halves, or at random by `seed`."""
    surface = _regression(model, "double cross-validation")
    data = data_for(model, experiment)
    data.groups.need_runs("double cross-validation")
    if data.n.min() < 2:
        raise FitError("double cross-validation needs two or more runs at every point")
    number = data.groups.replications()
    if seed is not None:
        number = np.random.default_rng(seed).permutation(number.max() + 1)[number]
    first = pd.Series(number).groupby(data.groups.point).rank(pct=True).to_numpy() <= 0.5
    halves = [data.of_runs(half) for half in (first, ~first)]
    parameters = {}
    scores: dict[str, dict[str, float]] = {}
    for name, own, other in zip(("subset 1", "subset 2"), halves, halves[::-1], strict=True):
        variances = own.run_variances(model.weighting)
        fit = surface.refit(own.x, own.mean, own.n / (1 if variances is None else variances))
        names, parameters[name], _ = fit.reported()
        fitted, scores[name] = fit.mean(own.x), {}
        for use, y in (("build", own.mean), ("validate", other.mean)):
            total = len(y) * y.var()
            scores[name][f"R2 {use}"] = 1 - ((y - fitted) ** 2).sum() / total
            scores[name][f"explained {use}"] = ((fitted - y.mean()) ** 2).sum() / total
    table = pd.DataFrame({**parameters, "all": surface.reported()[1]}, names)
    table["relative difference"] = ((table["subset 1"] - table["subset 2"]) / table["all"]).abs()
    return DoubleCrossValidation(table, pd.DataFrame(scores).sort_index())
