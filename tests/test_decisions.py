import numpy as np
import pytest

import metalib as ml
from metalib import designs

X = np.linspace(1, 10, 14)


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
    design = designs.factorial({"a": [0.0, 2, 5], "b": [0.0, 1, 3], "c": ["u", "v"]})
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


@pytest.mark.parametrize("family", [None, 2])
def test_whole_number_inputs_stay_whole_also_after_saving(tmp_path, family):
    def cost(rng, servers, load):
        return rng.normal((servers - 5.3) ** 2 + (load - 0.62) ** 2 * 50, 0.05)

    design = designs.factorial({"servers": [2, 4, 6, 8], "load": [0.4, 0.55, 0.7, 0.85]})
    runs = ml.simulate(cost, design, 3)
    ml.fit(runs, family).save(tmp_path / "model.json")
    model = ml.load(tmp_path / "model.json")
    best = ml.optimize(model).point
    assert best == {"servers": 5, "load": pytest.approx(0.62, abs=0.01)}
    assert isinstance(best["servers"], int)
    assert ml.optimize(model, integer=[]).point["servers"] == pytest.approx(5.3, abs=0.05)
    assert ml.suggest(model, runs, 20)["servers"].dtype.kind == "i"
    assert "servers takes whole numbers" in repr(ml.assess(model, runs))


def test_suggest_and_optimize_follow_a_log_spaced_input():
    def cost(rng, rate):
        return rng.normal(10 - 5 * np.exp(-((np.log10(rate) + 3.5) ** 2)), 0.1)

    runs = ml.simulate(cost, np.geomspace(1e-5, 1000, 9), 5)
    model = ml.fit(runs)
    plan = ml.suggest(model, runs, 30)
    new = plan.loc[plan["first_replication"] == 0, "rate"]
    assert (new < 0.01).sum() >= 2 and all(float(f"{rate:.3g}") == rate for rate in new)
    assert np.log10(ml.optimize(model).point["rate"]) == pytest.approx(-3.5, abs=0.15)


@pytest.mark.parametrize(
    "f", [np.sin, lambda x: np.abs(x - 4.2), lambda x: np.round(np.sqrt(x), 2)]
)
def test_suggest_does_not_replicate_single_runs_that_show_no_noise(f):
    runs = ml.Experiment({"x": X, "y": f(X)}, "x", "y")
    plan = ml.suggest(ml.fit(runs), runs, 8)
    assert plan["replications"].tolist() == [1] * 8 and not plan["x"].isin(X).any()


def test_suggest_says_when_a_deterministic_model_has_no_points_left():
    runs = ml.simulate(lambda rng, servers: 1 / servers, [1, 2, 3, 5, 6], 2)
    with pytest.warns(ml.MetalibWarning, match="only 1 new point"):
        assert ml.suggest(ml.fit(runs), runs, 10)["servers"].tolist() == [4]
