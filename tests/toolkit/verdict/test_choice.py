import numpy as np
import pandas as pd
import pytest

import metalib as ml
from metalib import designs
from metalib.core.data import Data
from metalib.validation.design import curvature

X = np.linspace(1, 10, 14)


@pytest.mark.parametrize(
    "truth, name",
    [
        (lambda x: 0 * x + 5, "polynomial of degree 0"),
        (lambda x: 2 + 3 * x, "polynomial of degree 1"),
        (lambda x: (x - 4) ** 2, "polynomial of degree 2"),
        (lambda x: 5 + 10 / (10.5 - x), "pole"),
        (lambda x: 20 * np.abs(x - 4.2), "kriging"),
    ],
)
@pytest.mark.long
def test_usually_chooses_the_simplest_true_family(noisy, truth, name):
    chosen = [ml.fit(noisy(truth, X, 5, 0.3, seed)).name for seed in range(5)]
    assert chosen.count(name) >= 4


def test_the_table_gives_reasons(noisy):
    def own(x, a, c):
        return a * x / (x - c)

    runs = noisy(lambda x: own(x, 1, 0.45), np.linspace(-3, 4, 8), 5, 0.01)
    table = ml.compare(runs, [ml.Curve(own), "michaelis_menten", "logarithmic", 1])
    assert table.index[table["chosen"]].tolist() == ["polynomial of degree 1"]
    assert table.loc["polynomial of degree 1", "note"] == "is rejected, but nothing does better"
    assert table.loc["own", "note"] == "swings between the points"
    assert table.loc["michaelis_menten", "note"] == "has a pole inside the region"
    assert table.loc["logarithmic", "note"] == "failed: logarithmic needs x > 0"


def test_a_swinging_polynomial_does_not_win(noisy):
    runs = noisy(lambda x: 1 / (1 + 25 * x**2), np.linspace(-1, 1, 13), 4, 0.001)
    table = ml.compare(runs, [ml.Polynomial(10), ml.Kriging()])
    assert table.loc["polynomial of degree 10", "note"] == "swings between the points"


@pytest.mark.long
def test_many_noisy_points_show_a_weak_trend(noisy):
    x = np.random.default_rng(1).random(20_000)
    assert ml.fit(noisy(lambda x: x**2, x, 1)).predict([0.1, 0.9]) == pytest.approx(
        [0.01, 0.81], abs=0.1
    )


def test_netlogos_fire_is_followed_without_swings_and_not_called_adequate(reference):
    file = reference / "exports" / "netlogo-6.2.0-table-fire.csv"
    runs = ml.read(file, ["density"], "(burned-trees / initial-trees) * 100")
    for model in (ml.fit(runs), ml.fit(runs, ml.Curve("logistic"))):
        assert np.abs(model.predict(runs.points) - runs.summary()["mean"]).max() < 3
        assert np.abs(model.predict(np.linspace(10, 100, 200)) - 50).max() < 52
        assert ml.assess(model, runs).status != "adequate"


def test_one_category_gets_the_means_of_its_levels():
    runs = ml.simulate(lambda rng, kind: rng.normal(len(kind), 0.01), ["a", "bb", "dddd"], 5)
    model = ml.fit(runs)
    assert model.name == "polynomial of degree 1"
    assert model.predict(["dddd", "a"]) == pytest.approx([4, 1], abs=0.02)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_an_exact_polynomial_is_found(degree):
    x = np.linspace(-1, 2, 9)
    model = ml.fit(ml.Experiment({"x": x, "y": x**degree - 3}, "x", "y"))
    assert model.name == f"polynomial of degree {degree}"


def test_a_chosen_formula_has_wider_intervals_than_the_same_one_named(noisy):
    runs = noisy(lambda x: 2 - 3 * x, X, 5, 0.5)
    chosen, named = ml.fit(runs), ml.fit(runs, 1)
    widths = [np.ptp(model.interval(X), axis=1).mean() for model in (chosen, named)]
    assert chosen.name == named.name and 1.05 < widths[0] / widths[1] < 2


def test_an_input_over_decades_is_taken_in_logs_and_its_name_fits_again():
    def truth(mu, n):
        return 50 + 8 * np.log10(mu) + 0.3 * n

    design = designs.factorial({"mu": [1e-4, 1e-3, 1e-2, 0.1, 1], "n": [10, 20, 30, 40]})
    runs = ml.simulate(lambda rng, mu, n: rng.normal(truth(mu, n), 0.5), design, 6)
    model, between = ml.fit(runs), {"mu": np.array([3e-4, 3e-3, 0.03, 0.3]), "n": 25}
    assert model.name == "polynomial of degree 1 in log(mu)"
    assert model.predict(between) == pytest.approx(truth(**between), abs=0.3)
    assert model.parameters.loc["log(mu)", "estimate"] == pytest.approx(8 / np.log(10), rel=0.02)
    assert ml.fit(runs, model.name).predict(between) == pytest.approx(model.predict(between))
    assert np.isfinite(model.interval({"mu": 0, "n": 25}, outside="allow")).all(axis=None)


def test_compare_marks_what_fit_returns_and_every_name_in_it_fits(noisy):
    runs = noisy(lambda x: np.exp(x / 3), X[::2], 5, np.exp(X[::2] / 3) / 20)
    table = ml.compare(runs)
    assert table.index[table["chosen"]].tolist() == [ml.fit(runs).name]
    assert table["error"].dropna().round(4).is_monotonic_increasing
    for name in table.index[table.index.str.contains("log")]:
        assert ml.fit(runs, name).name == name


def factorial_with_centre(bend, seed=0):
    corners = designs.factorial(dict.fromkeys("abc", [-1.0, 1.0]))
    design = pd.concat([corners, pd.DataFrame(0.0, [0], list("abc"))])

    def system(rng, a, b, c):
        return rng.normal(3 * a - 2 * b + c + 1.5 * a * b + bend * c**2, 0.3)

    return ml.simulate(system, design, 4, seed)


def test_a_two_level_factorial_gets_effects_interactions_and_a_test_for_curvature():
    runs = factorial_with_centre(2)
    model = ml.fit(runs)
    assert model.name == "main effects, interactions and curvature"
    found = model.parameters["estimate"][["a", "b", "a*b", "a*c", "curvature"]]
    assert found.tolist() == pytest.approx([3, -2, 1.5, 0, 2], abs=0.4)
    assert "shows curvature" in repr(ml.assess(model, runs))
    low, high = model.interval({"a": [0, 1], "b": 0, "c": [1, 0]}).to_numpy().T
    assert (low < [3, 3]).all() and (high > [3, 3]).all()  # whichever input is the curved one
    flat = factorial_with_centre(0)
    assert ml.fit(flat).name == "main effects and interactions"
    assert "shows no curvature" in repr(ml.assess(ml.fit(flat), flat))


@pytest.mark.long
def test_the_test_for_curvature_holds_its_level():
    found = [curvature(Data.of(factorial_with_centre(0, seed))).rejected for seed in range(400)]
    assert 0.025 < np.mean(found) < 0.075


@pytest.mark.parametrize(
    "columns, named",
    [
        ({"a": [1, 2, 3, 4], "b": [1, 2, 3, 4]}, "a and b"),
        ({"a": [1, 2, 3, 4, 5], "b": [1, 10, 100, 1e3, 1e4], "c": [0, 1, 0, 1, 0]}, "a and b"),
        ({"a": [1, 1, 2, 2], "b": list("uuvv"), "c": [0, 1, 0, 1]}, "a and b"),
        (
            {"a": [1, 0, 0, 0.5, 0.2], "b": [0, 1, 0, 0.5, 0.3], "c": [0, 0, 1, 0, 0.5]},
            "a, b and c",
        ),
    ],
)
def test_inputs_that_move_together_are_named(columns, named):
    runs = ml.simulate(lambda rng, a, **others: rng.normal(10 * a, 0.1), pd.DataFrame(columns), 4)
    sentence = f"inputs {named} move together"
    with pytest.warns(ml.MetalibWarning, match=sentence):
        model = ml.fit(runs)
    with pytest.warns(ml.MetalibWarning, match=sentence):
        ml.sensitivity(model)
    verdict = ml.assess(model, runs)
    assert sentence in repr(verdict) and verdict.status == "cannot tell"


def test_common_random_numbers_widen_the_intervals_that_they_should():
    """All points share one error, so that 14 of them know the level no better than one does."""
    runs = ml.simulate(lambda rng, x: x - 5 + rng.normal(), X, 10, common_random_numbers=True)
    error = runs.summary()["std"].mean() / np.sqrt(10)
    half_widths = np.ptp(ml.fit(runs).interval(X), axis=1) / 2
    assert (1.9 * error < half_widths).all() and (half_widths < 3 * error).all()


def test_a_curve_that_is_not_finite_says_where_and_why():
    def log(x, a, b):
        return a + b * np.log(x)

    def root(x, a, c):
        return a * np.sqrt(x - c)

    runs = ml.Experiment({"x": np.arange(8.0), "y": 2 * np.sqrt(np.arange(8) + 0.5)}, "x", "y")
    with pytest.raises(ml.FitError, match="log is not finite at x = 0, for any"):
        ml.fit(runs, ml.Curve(log))
    with pytest.raises(ml.FitError, match=r"start \(a = 1, c = 3\), root is nan at x = 0"):
        ml.fit(runs, ml.Curve(root, start=[1, 3]))
