"""The fits that a competent analyst would make with scikit-learn, knowing the kind of response.

A recipe is a scale and a model: "log 2" is a quadratic GLM with a log link, and "log gp" a Gaussian
process on logarithms. Log-spaced inputs are taken in logs.
"""

import numpy as np
import pandas as pd
from problem import Problem
from sklearn import linear_model
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.preprocessing import PolynomialFeatures

import metalib as ml


def predict(problem: Problem, runs: ml.Experiment, points: pd.DataFrame) -> np.ndarray:
    scale, model = problem.by_hand.split()
    both = pd.concat([runs.runs[runs.inputs], points], ignore_index=True)
    both = both.assign(**{name: np.log(both[name]) for name in problem.log_inputs})
    coded = pd.get_dummies(both).to_numpy(float)
    coded = (coded - coded.min(axis=0)) / np.ptp(coded, axis=0)
    x, new = np.split(coded, [len(runs.runs)])
    y = runs.runs[runs.response].to_numpy()
    if model == "gp":
        return _process(x, y, new, logs=scale == "log")
    terms = PolynomialFeatures(int(model), include_bias=False)
    return _glm(terms.fit_transform(2 * x - 1), y, terms.transform(2 * new - 1), scale)


def _glm(x: np.ndarray, y: np.ndarray, new: np.ndarray, scale: str) -> np.ndarray:
    if scale == "raw":
        return linear_model.LinearRegression().fit(x, y).predict(new)
    if scale == "log":
        kind = linear_model.GammaRegressor if y.min() > 0 else linear_model.PoissonRegressor
        return kind(alpha=0, max_iter=1000).fit(x, y).predict(new)
    outcomes, weights = np.repeat([1, 0], len(y)), np.r_[y, 1 - y]
    fit = linear_model.LogisticRegression(C=1e8, max_iter=1000, tol=1e-8)
    return fit.fit(np.vstack([x, x]), outcomes, weights).predict_proba(new)[:, 1]


def _process(x: np.ndarray, y: np.ndarray, new: np.ndarray, logs: bool) -> np.ndarray:
    points, point = np.unique(x, axis=0, return_inverse=True)
    groups = pd.Series(y).groupby(point)
    means, noise = groups.mean().to_numpy(), (groups.var() / groups.size()).to_numpy()
    if logs:
        means, noise = np.log(means), noise / means**2
    shape = kernels.Matern(np.ones(x.shape[1]), (0.02, 100), nu=2.5)
    kernel = kernels.ConstantKernel(1, (1e-3, 1e5)) * shape
    if np.isnan(noise).any():
        kernel, noise = kernel + kernels.WhiteKernel(0.01, (1e-10, 2)), np.zeros(len(means))
    noise = (noise + noise.mean()) / 2 / means.var() + 1e-10  # each borrows from the others
    process = GaussianProcessRegressor(
        kernel, alpha=noise, normalize_y=True, n_restarts_optimizer=2, random_state=0
    )
    fitted = process.fit(points, means).predict(new)
    return np.exp(fitted) if logs else fitted
