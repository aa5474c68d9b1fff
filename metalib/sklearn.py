"""metalib as a regressor for scikit-learn, which only this module needs."""

from typing import Any, Self

import numpy as np
import pandas as pd

from metalib.core import Experiment
from metalib.fitting import fit

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("metalib.sklearn needs scikit-learn 1.6 or later; install that") from error

__all__ = ["MetamodelRegressor"]


class MetamodelRegressor(RegressorMixin, BaseEstimator):
    """`metalib.fit` for use in `Pipeline`, `cross_val_score` and `GridSearchCV`.

    Equal rows of X are replications of one design point. Keep them in one fold, as `GroupKFold`
    does, or cross-validation will only test points that the model has seen.

    Args:
        family: As for `fit`: None for the automatic choice, a degree, a name or a family.
        weighting: As for `fit`.
        bounds: As for `fit`.
        scale: As for `fit`.
        outside: What `predict` does outside the fitted region: "allow", "warn" or "raise".

    Attributes:
        model_: The fitted `Metamodel`, which has the intervals and the exports.
        runs_: The training data as an `Experiment`, which `assess` takes.

    Example:
        >>> from metalib.sklearn import MetamodelRegressor
        >>> MetamodelRegressor(1).fit([[1], [2], [3]], [3, 5, 7]).predict([[2.5]]).round(6)
        array([6.])
    """

    def __init__(
        self,
        family: Any = None,
        *,
        weighting: str = "auto",
        bounds: Any = None,
        scale: str = "auto",
        outside: str = "allow",
    ) -> None:
        self.family = family
        self.weighting = weighting
        self.bounds = bounds
        self.scale = scale
        self.outside = outside

    def fit(self, X: Any, y: Any) -> Self:
        """Fit a metamodel.

        Args:
            X: The inputs, with a row for each run. A DataFrame may have categorical columns.
            y: The responses.

        Returns:
            This regressor.

        Example:
            >>> from metalib.sklearn import MetamodelRegressor
            >>> MetamodelRegressor(1).fit([[1], [2], [3]], [3, 5, 7]).model_
            Metamodel(polynomial of degree 1 for y by x0)
        """
        values, y = validate_data(
            self, X, y, dtype=_type_of(X), y_numeric=True, ensure_min_samples=2
        )
        points = self._points(X, values)
        response = "y" if "y" not in points else "response"
        self.runs_ = Experiment(points.assign(**{response: y}), list(points), response)
        self.model_ = fit(
            self.runs_, self.family, self.weighting, bounds=self.bounds, scale=self.scale
        )
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict the mean response.

        Args:
            X: The inputs, with the same columns as in `fit`.

        Returns:
            An array with a value for each row.

        Example:
            >>> from metalib.sklearn import MetamodelRegressor
            >>> MetamodelRegressor(1).fit([[1], [2], [3]], [3, 5, 7]).predict([[4]]).round(6)
            array([9.])
        """
        check_is_fitted(self)
        values = validate_data(self, X, dtype=_type_of(X), reset=False)
        return self.model_.predict(self._points(X, values), self.outside)

    def _points(self, X: Any, values: np.ndarray) -> pd.DataFrame:
        numbered = [f"x{i}" for i in range(values.shape[1])]
        table = X if isinstance(X, pd.DataFrame) else pd.DataFrame(values)
        return table.set_axis(list(getattr(self, "feature_names_in_", numbered)), axis=1)


def _type_of(X: Any) -> Any:
    return None if isinstance(X, pd.DataFrame) else float
