import numpy as np
import pytest

import metalib as ml
from metalib import designs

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


def test_detectably_wrong_is_not_wrong_enough_to_matter(noisy):
    runs = noisy(lambda x: x + 0.2 * np.sin(x), X, 200, 0.2)
    line = ml.fit(runs, 1)
    verdicts = {tolerance: ml.assess(line, runs, tolerance) for tolerance in (None, 1.0, 0.05)}
    assert [v.status for v in verdicts.values()] == ["not adequate", "adequate", "not adequate"]
    assert "detectably wrong" in repr(verdicts[1.0])
    assert verdicts[None].error == pytest.approx(0.2 / np.sqrt(2), rel=0.25)


def test_noise_leaves_the_verdict_open(noisy):
    runs = noisy(lambda x: x, X, 3, 5)
    assert ml.assess(ml.fit(runs, 1), runs, tolerance=0.5).status == "cannot tell"


def test_the_verdict_finds_the_worst_place(noisy):
    runs = noisy(lambda x: x + 3 * np.isclose(x, X[5]), X, 10, 0.2)
    assert ml.assess(ml.fit(runs, 1), runs).worst_point == {"x": X[5]}


def test_undeclared_common_random_numbers_are_noticed():
    runs = ml.simulate(lambda rng, x: x + rng.normal(), X, 6, common_random_numbers=True)
    plain = ml.Experiment(runs.runs, "x", "y")
    assert "share their random numbers" in ml.assess(ml.fit(plain, 1), plain).advice
    assert ml.lack_of_fit(ml.fit(runs, 1), runs).rejected is False


def test_suggest_spends_its_budget_on_new_runs_where_the_noise_is():
    def system(rng, x):
        return rng.normal(x, x**2 / 10)

    runs = ml.simulate(system, np.arange(1, 11), 6, seed=1)
    plan = ml.suggest(ml.fit(runs, 2), runs, 50)
    both = runs + ml.simulate(system, plan, seed=1)
    assert len(both.runs) == 110 and both.runs["y"].is_unique and plan["x"].dtype.kind == "i"
    assert np.average(plan["x"], weights=plan["replications"]) > 6


def test_suggest_never_repeats_a_deterministic_run(noisy):
    runs = noisy(np.sin, X, 2, 0)
    plan = ml.suggest(ml.fit(runs, "kriging"), runs, 5)
    assert plan["replications"].tolist() == [1] * 5 and not plan["x"].isin(X).any()


@pytest.fixture(scope="module")
def bowl():
    design = designs.factorial({"a": [0, 2, 5], "b": [0, 1, 3], "c": ["u", "v"]})
    y = (design["a"] - 2.3) ** 2 + (design["b"] - design["a"] / 2) ** 2 - (design["c"] == "v")
    return ml.fit(ml.Experiment(design.assign(y=y), list("abc"), "y"), 2)


def test_optimize(bowl):
    assert ml.optimize(bowl).point == pytest.approx({"a": 2.3, "b": 1.15, "c": "v"}, abs=1e-4)
    whole = ml.optimize(bowl, integer=["a"], fixed={"b": 3, "c": "u"})
    assert (whole.point, whole.value) == ({"a": 3, "b": 3, "c": "u"}, pytest.approx(2.74))
    assert ml.optimize(bowl, maximize=True).on_boundary == ["a", "b"]
    with pytest.raises(ml.RegionError):
        ml.optimize(bowl, fixed={"b": 9})


def test_sobol_indices_of_ishigamis_function():
    def ishigami(x, a, b):
        return np.sin(x[0]) * (1 + b * x[2] ** 4) + a * np.sin(x[1]) ** 2

    design = designs.lattice(dict.fromkeys("uvw", (-np.pi, np.pi)), 4)
    runs = ml.Experiment(design.assign(y=ishigami(design.T.values, 7, 0.1)), list("uvw"), "y")
    found = ml.sensitivity(ml.fit(runs, ml.Curve(ishigami)))
    np.testing.assert_allclose(found.T, [[0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]], atol=0.02)


def test_one_category_gets_the_means_of_its_levels():
    runs = ml.simulate(lambda rng, kind: rng.normal(len(kind), 0.01), ["a", "bb", "dddd"], 5)
    model = ml.fit(runs)
    assert model.name == "polynomial of degree 1"
    assert model.predict(["dddd", "a"]) == pytest.approx([4, 1], abs=0.02)
