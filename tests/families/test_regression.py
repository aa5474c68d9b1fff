from dataclasses import dataclass

import nist
import numpy as np
import pytest

import metalib as ml
from metalib import designs
from metalib.core.family import Family, assemble
from metalib.core.surface import NoiseSD, Surface

NONLINEAR = "MGH09 Gauss1 Misra1a Kirby2 Thurber Nelson Lanczos3 BoxBOD DanWood Rat43".split()
NONLINEAR += ["Misra1c", "MGH17", "Chwirut2"]


@pytest.mark.parametrize(
    "name, degree, digits",
    [
        ("Filip", 10, 12),
        ("Pontius", 2, 11),
        ("Norris", 1, 11),
        ("Wampler1", 5, 9),
        ("Wampler3", 5, 9),
    ],
)
def test_nist_polynomials(reference, name, degree, digits):
    problem = nist.load(reference / "nist" / f"{name}.dat")
    found = ml.fit(problem.experiment, ml.Polynomial(degree), "equal").parameters
    np.testing.assert_allclose(found["estimate"], problem.certified, rtol=10.0**-digits)
    if problem.deviations.any():
        np.testing.assert_allclose(found["std_error"], problem.deviations, rtol=1e-9)


@pytest.mark.parametrize("name", NONLINEAR)
def test_nist_curves_from_the_first_start_and_from_none(reference, name):
    problem = nist.load(reference / "nist" / f"{name}.dat")
    found = ml.fit(
        problem.experiment, ml.Curve(problem.function, problem.start), "equal"
    ).parameters
    np.testing.assert_allclose(found["estimate"], problem.certified, rtol=1e-5)
    np.testing.assert_allclose(found["std_error"], problem.deviations, rtol=1e-4)
    blind = ml.fit(problem.experiment, ml.Curve(problem.function), "equal")
    assert problem.solved_by(blind.parameters["estimate"])


def test_weighted_least_squares_by_the_textbook_formula(noisy):
    runs = noisy(lambda x: x**2, np.arange(1.0, 8), [3, 4, 5, 6, 7, 8, 9], std=np.arange(1, 8))
    s = runs.summary()
    terms, weights = np.vander(s["x"], 3, increasing=True), (s["n"] / s["std"] ** 2).to_numpy()
    covariance = np.linalg.inv(terms.T * weights @ terms)
    model = ml.fit(runs, ml.Polynomial(2), "sample_variance")
    np.testing.assert_allclose(model.covariance, covariance)
    np.testing.assert_allclose(
        model.parameters["estimate"], covariance @ terms.T @ (weights * s["mean"])
    )


def test_a_polynomial_in_numbers_text_and_truth():
    frame = designs.factorial(
        {"a": [1, 2, 5], "b": [10, 20], "c": ["u", "v", "w"], "d": [False, True]}
    )
    a, b, c, d = (frame[name] for name in "abcd")
    frame["y"] = 3 + a**2 - 0.5 * a * b + 4 * (c == "w") + 2 * a * d
    found = ml.fit(ml.Experiment(frame, list("abcd"), "y"), ml.Polynomial(2)).parameters["estimate"]
    assert "b^2" not in found  # two levels cannot show it
    expected = {"intercept": 3, "a^2": 1, "a*b": -0.5, "c[w]": 4, "a*d[True]": 2}
    assert found[found.abs() > 1e-9].to_dict() == pytest.approx(expected)


TRUTHS = {
    "logarithmic": lambda u: 2 + 3 * np.log(u),
    "reciprocal": lambda u: 2 + 3 / u,
    "michaelis_menten": lambda u: 5 * u / (2 + u),
    "saturation": lambda u: 5 * (1 - np.exp(-0.4 * u)),
    "queue_wait": lambda u: u / (10.3 - u),
    "queue_length": lambda u: u**2 / (11 - u),
    "pole": lambda u: 4 + 2 / (u - 0.8),
    "exponential": lambda u: 1 - 2 * np.exp(0.5 * u),
    "power": lambda u: 1 + 2 * u**-1.7,
    "order_cost": lambda u: 1 + 9 / u + u,
    "pole_with_slope": lambda u: 1 + 2 / (10.5 - u) - u,
    "power_pole": lambda u: 1 + 5 * (11 - u) ** -1.5,
    "logistic": lambda u: 9 - 7 / (1 + 300 * np.exp(-1.4 * u)),
    "arctan": lambda u: 1 + 2 * np.arctan(3 * u - 20),
    "mmf": lambda u: 3 + 9 / (1 + (0.2 * u) ** 7),
    "weibull": lambda u: 3 - 9 * np.exp(-((0.2 * u) ** 3)),
    "gompertz": lambda u: 1 + 5 * np.exp(-20 * np.exp(-0.8 * u)),
    "softplus": lambda u: 1 + np.log1p(np.exp(2 * (u - 6))),
    "peak": lambda u: 1 - 4 * np.exp(-((u - 4) ** 2)),
    "rational": lambda u: (1 + u**2) / (1 - 0.3 * u + 0.04 * u**2),
}


@pytest.mark.parametrize("name", ml.Curve.catalogue().index)
@pytest.mark.parametrize("x_unit, y_unit", [(1, 1), (1e-7, 1e9), (1e8, -1e-6)])
def test_every_curve_finds_itself_in_any_units(name, x_unit, y_unit):
    u, between = np.linspace(1, 10, 15), np.linspace(1, 10, 41)
    model = ml.fit(ml.Experiment({"x": u * x_unit, "y": TRUTHS[name](u) * y_unit}, "x", "y"), name)
    assert model.converged
    np.testing.assert_allclose(
        model.predict(between * x_unit) / y_unit, TRUTHS[name](between), atol=1e-5
    )


def test_the_papers_form_is_reported_and_far_origins_still_fit(noisy):
    u = np.linspace(1, 10, 15)
    model = ml.fit(noisy(TRUTHS["logistic"], u, 1, 0), "logistic")
    assert model.parameters["estimate"].to_dict() == pytest.approx(
        {"t1": -7, "t2": 300, "t3": 1.4, "t4": 9}
    )
    years = ml.fit(noisy(lambda x: TRUTHS["logistic"](x - 2000), u + 2000, 1, 0), "logistic")
    np.testing.assert_allclose(years.predict(u + 2000), TRUTHS["logistic"](u), atol=1e-6)
    assert np.isfinite(years.parameters).all(axis=None)


def test_a_fit_that_runs_away_says_so(noisy):
    runs = noisy(lambda x: np.exp(x), np.linspace(0, 3, 12), 1, 0)
    with pytest.warns(ml.MetalibWarning, match="did not converge"):
        model = ml.fit(runs, "power_pole")  # the exponential is only its limit
    assert not model.converged and "did not converge" in repr(model)


def test_runs_that_happen_to_agree_do_not_take_over(noisy):
    frame = noisy(lambda x: x, np.arange(10.0), 3).runs
    frame.loc[frame["x"] == 9, "y"] = 10.5 + np.array([0, 1e-9, -1e-9])
    runs = ml.Experiment(frame, "x", "y")
    assert ml.fit(runs, 1, "sample_variance").predict(9) == pytest.approx(10.5)
    assert ml.fit(runs, 1).predict(9) == pytest.approx(ml.fit(runs, 1, "equal").predict(9), abs=0.4)


def test_points_outside_the_region(noisy):
    model = ml.fit(noisy(lambda x: x, [1, 2, 3]), 1)
    with pytest.warns(ml.MetalibWarning, match=r"x = 4 is outside the fitted range \[1, 3\]"):
        assert model.predict({"x": [4]}) == model.predict(4, outside="allow")
    with pytest.raises(ml.RegionError):
        model.predict([0], outside="raise")
    with pytest.raises(ml.DataError, match="not a finite number"):
        model.predict([np.nan])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda runs: ml.fit(runs, 5), "6 terms, but there are only 4 points"),
        (lambda runs: ml.fit(runs, 10**9), "too large"),
        (lambda runs: ml.fit(runs, "logistik"), "did you mean 'logistic'"),
        (lambda runs: ml.fit(runs, "logarithmic"), "needs x > 0"),
        (lambda runs: ml.fit(runs, 1, "sample_variance"), "x = 0 has no replications"),
        (lambda runs: ml.fit(runs, ml.Curve(lambda x, a: a, [1, 2])), "start needs"),
        (lambda runs: ml.fit(runs, 3).interval([1]), "noise is unknown"),
        (lambda runs: ml.fit(runs.runs), "expected an Experiment"),
    ],
)
def test_impossible_fits(noisy, call, message):
    with pytest.raises(ml.MetalibError, match=message):
        call(noisy(lambda x: x, [0, 1, 2, 3], 1))


def test_a_new_family_needs_only_a_fit_and_a_surface():
    @dataclass(frozen=True, eq=False)
    class Flat(Surface):
        value: float

        def mean(self, x):
            return np.full(len(x), self.value)

        def expression(self):
            return repr(self.value)

    class Median(Family):
        name = "median"

        def _fit(self, data, weighting):
            flat = Flat(data.region, float(np.median(data.mean)))
            return assemble(self, data, weighting, flat, NoiseSD.of(data.region, data.x, 1), 1)

    model = ml.fit(ml.Experiment({"x": [1, 2, 3], "y": [1.0, 7.0, 9.0]}, "x", "y"), Median())
    assert model.formula("c") == "7.0" and "y = 7.0" in model.source("javascript")
