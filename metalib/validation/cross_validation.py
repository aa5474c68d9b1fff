"""Cross-validation: predicting runs that were left out of the fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from metalib.core import Data, Experiment, Metamodel, beside, data_for, one_thread
from metalib.errors import FitError
from metalib.families import Regression
from metalib.jupyter import PLAIN
from metalib.noise import run_variances

_FEWEST_FOR_ENDS = 5  # points on a single input; with fewer, the ends get no special treatment


def cross_validate(model: Metamodel, experiment: Experiment) -> pd.DataFrame:
    """Predict the mean at each design point from a fit that leaves the point out.

    Curves leave out a twentieth of the points at a time, and networks a fifth. Kriging keeps the
    hyperparameters that were estimated from all the points.

    Args:
        model: A fitted metamodel.
        experiment: The runs that the model was fitted to.

    Returns:
        A table with one row for each point: its inputs, its observed `mean`, the `predicted` mean,
        and the `error`, which is `predicted - mean`.

    Raises:
        MetalibError: The runs have other inputs than the model.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> ml.validation.cross_validate(model, runs)["error"].round(1).tolist()
        [2.2, -0.8, 0.1, 0.2, -0.1, 0.1]
    """
    data = data_for(model, experiment)
    predicted = _cv_predict(model, data)
    return beside(
        data.groups.points, mean=data.mean, predicted=predicted, error=predicted - data.mean
    )


def _cv_predict(model: Metamodel, data: Data) -> np.ndarray:
    with one_thread(), np.errstate(all="ignore"):
        return model.coded.surface.cv_predict(data.x, data.mean, model.coded.weights(data))


def cv_predict_within(model: Metamodel, data: Data) -> np.ndarray:
    """Return cross-validated predictions that do not penalise extrapolation.

    With a single input, leaving out an end point forces the fit to extrapolate. The error there is
    therefore the geometric mean of the cross-validated and the ordinary residual. For a linear
    regression that is e / sqrt(1 - h), where h is the leverage.
    """
    surface = model.coded.surface
    errors = _cv_predict(model, data) - data.mean
    # The hyperparameters were estimated from all the points, so the errors are too small. The
    # factor of Akaike's final prediction error (FPE) corrects that.
    size = len(data.x)
    fitted_on_all = min(surface.n_hyperparameters, size / 2)
    predicted = data.mean + errors * np.sqrt((size + fitted_on_all) / (size - fitted_on_all))
    if data.region.is_one_line and size >= _FEWEST_FOR_ENDS:
        ends = [data.x.argmin(), data.x.argmax()]
        y = data.mean[ends]
        far = predicted[ends] - y
        near = surface.mean(data.x[ends]) - y
        predicted[ends] = y + np.sign(near) * np.sqrt(np.abs(far * near))
    return predicted


def _regression(model: Metamodel, what: str) -> Regression:
    if not isinstance(model.coded.surface, Regression):
        raise FitError(f"{what} is for polynomials and curves; for {model.name} use cross_validate")
    return model.coded.surface


def error_sums(model: Metamodel, experiment: Experiment) -> pd.Series:
    """Compute the residual and the prediction sums of squares over all runs.

    Each squared error is divided by the model's variance of a run at that point, unless the model
    was fitted with `weighting="equal"`.

    Args:
        model: A fitted polynomial or curve.
        experiment: The runs that the model was fitted to.

    Returns:
        `SSE`, the residual sum of squares; `MSE`, which is SSE over its degrees of freedom;
        `PRESS`, the prediction sum of squares; and `SSE/PRESS`. For PRESS, replication j is left
        out at all points together and predicted from the rest, for each j in turn.

    Raises:
        FitError: The model is not a polynomial or a curve.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> ml.validation.error_sums(model, runs).round(1).to_dict()
        {'SSE': 46.8, 'MSE': 0.8, 'PRESS': 52.5, 'SSE/PRESS': 0.9}
    """
    data = data_for(model, experiment)
    surface = _regression(model, "PRESS")
    groups = data.groups
    groups.need_runs("PRESS")
    weights = np.ones(len(data.x))
    if model.weighting != "equal":
        weights = 1 / model.coded.std(data.x) ** 2
    residuals = groups.y - surface.mean(data.x)[groups.point]
    sse = weights[groups.point] @ residuals**2
    press = _press(surface, data, weights)
    df_resid = len(groups.y) - len(surface.theta)
    mse = sse / df_resid if df_resid else np.nan
    ratio = sse / press if press else np.nan
    return pd.Series({"SSE": sse, "MSE": mse, "PRESS": press, "SSE/PRESS": ratio})


def _press(surface: Regression, data: Data, weights: np.ndarray) -> float:
    numbers = data.groups.replications()
    if not numbers.any():
        return np.nan
    press = 0.0
    for number in np.unique(numbers):
        point = data.groups.point[numbers == number]
        y = data.groups.y[numbers == number]
        n = data.n.copy()
        total = data.n * data.mean
        n[point] -= 1
        total[point] -= y
        left = n > 0
        without = surface.refit(data.x[left], total[left] / n[left], (n * weights)[left])
        press += weights[point] @ (y - without.mean(data.x[point])) ** 2
    return press


@dataclass(frozen=True, eq=False)
class DoubleCrossValidation:
    """The result of `double_cross_validation`: two fits, each to half of the replications.

    Attributes:
        parameters: The estimates from "subset 1", "subset 2" and "all" the runs. Their "relative
            difference" is abs(subset 1 - subset 2) / abs(all).
        scores: For each fit, R² for the points' means in the half that it was fitted to ("R2
            build") and in the other half ("R2 validate"). The "explained" rows are the explained
            sum of squares over the total, which can exceed 1.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> both = ml.validation.double_cross_validation(model, runs)
        >>> round(both.mean_relative_difference, 1)
        0.2
    """

    parameters: pd.DataFrame
    scores: pd.DataFrame

    @property
    def mean_relative_difference(self) -> float:
        """The "relative difference" between the two fits, averaged over the parameters."""
        return float(self.parameters["relative difference"].mean())

    def _repr_html_(self) -> str:
        table = pd.concat([self.parameters, self.scores])
        return table.to_html(classes=PLAIN, float_format="{:.5g}".format, na_rep="")


def double_cross_validation(
    model: Metamodel, experiment: Experiment, seed: int | None = None
) -> DoubleCrossValidation:
    """Fit the model to each half of the replications, and validate it on the other half.

    Args:
        model: A fitted polynomial or curve.
        experiment: The runs that the model was fitted to.
        seed: The seed for a random split. By default, the earlier runs at each point form one half
            and the later runs the other.

    Returns:
        The parameter estimates and the R² of both fits.

    Raises:
        FitError: The model is not a polynomial or a curve, or a point has a single run.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> both = ml.validation.double_cross_validation(model, runs)
        >>> both.scores.loc["R2 validate"].round(2).to_dict()
        {'subset 1': 0.97, 'subset 2': 0.99}
    """
    surface = _regression(model, "double cross-validation")
    data = data_for(model, experiment)
    data.groups.need_runs("double cross-validation")
    if data.n.min() < 2:
        raise FitError("double cross-validation needs two or more runs at every point")
    halves = _halves(data, seed)
    parameters = {}
    scores = {}
    for name, own, other in zip(("subset 1", "subset 2"), halves, halves[::-1], strict=True):
        variances = run_variances(own, model.weighting)
        weights = own.n / (1 if variances is None else variances)
        fit = surface.refit(own.x, own.mean, weights)
        fitted = fit.mean(own.x)
        parameters[name] = fit.reported()[1]
        scores[name] = _scores("build", own.mean, fitted) | _scores("validate", other.mean, fitted)
    names, parameters["all"], _ = surface.reported()
    table = pd.DataFrame(parameters, names)
    difference = table["subset 1"] - table["subset 2"]
    table["relative difference"] = (difference / table["all"]).abs()
    return DoubleCrossValidation(table, pd.DataFrame(scores).sort_index())


def _halves(data: Data, seed: int | None) -> list[Data]:
    numbers = data.groups.replications()
    if seed is not None:
        shuffled = np.random.default_rng(seed).permutation(numbers.max() + 1)
        numbers = shuffled[numbers]
    places = pd.Series(numbers).groupby(data.groups.point).rank(pct=True)
    first = places.to_numpy() <= 1 / 2
    return [data.of_runs(first), data.of_runs(~first)]


def _scores(use: str, y: np.ndarray, fitted: np.ndarray) -> dict[str, float]:
    total = len(y) * y.var()
    residual = ((y - fitted) ** 2).sum()
    explained = ((fitted - y.mean()) ** 2).sum()
    return {f"R2 {use}": 1 - residual / total, f"explained {use}": explained / total}
