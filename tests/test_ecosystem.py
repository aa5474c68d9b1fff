"""Use from SciPy and scikit-learn, in their own ways."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import metalib as ml
from metalib.sklearn import MetamodelRegressor

X = np.random.default_rng(0).uniform(-1, 1, (60, 2))
BOWL = (X[:, 0] - 0.3) ** 2 + 2 * (X[:, 1] + 0.2) ** 2
Y = BOWL + np.random.default_rng(1).normal(0, 0.01, 60)


def test_scipy_minimises_a_prediction():
    model = ml.fit(ml.Experiment({"a": X[:, 0], "b": X[:, 1], "y": BOWL}, ["a", "b"], "y"), 2)
    best = optimize.minimize(model.predict, [0, 0], bounds=list(model.region.values()))
    assert best.x == pytest.approx([0.3, -0.2], abs=1e-5)
    assert model.interval([0.3, -0.2]).shape == (1, 2)
    with pytest.raises(ml.DataError, match=r"shape \(3,\)"):
        model.predict([1, 2, 3])


def test_a_pipeline_is_cross_validated_and_a_search_finds_the_true_degree():
    pipeline = make_pipeline(StandardScaler(), MetamodelRegressor())
    assert cross_val_score(pipeline, X, Y, cv=3).min() > 0.99
    families = [1, ml.Polynomial(2), 6]
    search = GridSearchCV(pipeline, {"metamodelregressor__family": families}, cv=3).fit(X, Y)
    assert search.best_index_ == 1


def test_a_frame_keeps_its_names_and_its_categories():
    table = pd.DataFrame({"y": X[:, 0], "rule": ["a", "b", "c"] * 20})
    y = table["y"] + (table["rule"] == "b")
    regressor = MetamodelRegressor(1).fit(table, y)
    assert regressor.model_.inputs == ["y", "rule"]
    assert regressor.predict(table) == pytest.approx(y)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "family", [pytest.param(1, marks=pytest.mark.slow), pytest.param(None, marks=pytest.mark.long)]
)
def test_the_estimator_checks(family):
    results = check_estimator(MetamodelRegressor(family), on_fail=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert not failed and len(results) > 40
