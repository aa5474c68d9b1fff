import numpy as np
import pandas as pd
import pytest
from bench_decisions import ROOMS, blocked, single, waiting
from bench_decisions import noisy as gamma
from scipy import stats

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
    runs = ml.simulate(lambda rng, servers: 1 / servers, [1, 2, 3, 5, 6], 1)
    runs = ml.Experiment(runs.runs.loc[[*range(5)] * 2, ["servers", "y"]], "servers", "y")
    with pytest.warns(ml.MetalibWarning, match="only 1 new point"):
        assert ml.suggest(ml.fit(runs), runs, 10)["servers"].tolist() == [4]


def test_an_optimum_in_a_corner_of_many_inputs_is_at_the_ends():
    design = designs.latin_hypercube(dict.fromkeys("abcdefgh", (0, 1)), 40, seed=1)
    runs = ml.Experiment(design.assign(y=design @ 0.3 ** np.arange(8)), list(design), "y")
    assert ml.optimize(ml.fit(runs, 1)).on_boundary == list(design)


@pytest.fixture(scope="module")
def queue():
    """Erlang's wait and loss, with noise."""
    design = designs.lattice(ROOMS, [6, 4])
    return [
        ml.fit(ml.simulate(gamma(f), design, 8, response=f.__name__)) for f in (waiting, blocked)
    ]


@pytest.mark.parametrize("low, ending", [(0.9, "is predicted)"), (0.299, "may settle it")])
def test_limits_that_conflict_are_not_said_to_fail_by_rounding(noisy, low, ending):
    x = np.linspace(0, 1, 8)
    first, second = (ml.fit(noisy(lambda x: x, x, 5, 0.05), 1) for _ in range(2))
    limits = [(first, "<=", 0.3), (second, ">=", low)]
    with pytest.raises(ml.MetalibError) as error:
        ml.optimize(first, subject_to=limits)
    assert str(error.value).endswith(ending) and "e-0" not in str(error.value)


def test_the_fewest_rooms_are_those_of_queueing_theory(queue):
    wait, lost = queue
    limits = [(wait, "<=", 0.1), (lost, "<=", 0.02)]
    best = ml.optimize(lambda rooms: rooms, fixed={"load": 4}, subject_to=limits)
    feasible = [n for n in ROOMS["rooms"] if waiting(n, 4) <= 0.1 and blocked(n, 4) <= 0.02]
    assert best.point == {"rooms": min(feasible), "load": 4}
    assert best.low == best.value == best.high == min(feasible) and 0.9 <= best.chance <= 1
    with pytest.raises(ml.MetalibError, match=r"rooms = 10.*blocked <= 0.001 fails by 0.00[34]"):
        ml.optimize(wait, fixed={"load": 4}, subject_to=[(lost, "<=", 0.001)])


def test_a_limit_is_kept_by_the_margin_that_the_confidence_needs(noisy):
    line = ml.fit(noisy(lambda x: x, X), 1)
    for confidence in (0.6, 0.975):
        limits = [(line, "<=", 5)]
        best = ml.optimize(lambda x: x, maximize=True, subject_to=limits, confidence=confidence)
        upper = line.interval(best.point, 2 * confidence - 1)["high"][0]
        assert (upper, best.chance) == pytest.approx((5, confidence), abs=1e-3)


def test_the_interval_of_an_optimum_allows_for_its_having_been_picked(noisy):
    covered = []
    for seed in range(30):  # the truth is flat, so whatever is picked flatters
        best = ml.optimize(ml.fit(noisy(np.zeros_like, np.arange(12), 3, seed=seed), 7))
        covered.append(best.low <= 0 <= best.high)
    assert np.mean(covered) >= 0.9


def test_solve_gives_fiellers_interval(noisy):
    line = ml.fit(noisy(lambda x: 2 + x, X), 1, "equal")
    found = ml.solve(line, 6)
    (a, b), v = (
        line.parameters["estimate"],
        line.covariance.to_numpy() * stats.t.ppf(0.975, 68) ** 2,
    )
    ends = np.roots([b**2 - v[1, 1], 2 * ((a - 6) * b - v[0, 1]), (a - 6) ** 2 - v[0, 0]])
    assert found.value == pytest.approx((6 - a) / b)
    assert [found.low, found.high] == pytest.approx(sorted(ends), rel=2e-3)
    observed = ml.solve(line, 6, error=1)
    assert observed.high - observed.low == pytest.approx(2 * 1.96 / b, rel=0.05)


def test_solve_says_when_there_are_several_crossings_or_none(noisy, queue):
    wave = ml.fit(noisy(np.sin, X, 3, 0.05), "kriging")
    with pytest.warns(ml.MetalibWarning, match="several crossings"):
        crossings = np.array(ml.solve(wave, 0).crossings)
    np.testing.assert_allclose(crossings[:, 0], np.pi * np.arange(1, 4), atol=0.1)
    with pytest.raises(ml.MetalibError, match="no crossing"):
        ml.solve(wave, 2)
    with pytest.raises(ml.MetalibError, match="must hold every input but"):
        ml.solve(queue[0], 0.2, "load")
    found = ml.solve(queue[0], waiting(6, 4), "load", {"rooms": 6})
    assert found.value == pytest.approx(4, abs=0.1) and found.low < found.value < found.high


@pytest.mark.slow
def test_refine_runs_where_it_is_steep_and_resumes(tmp_path):
    calls = []

    def system(rng, load):
        calls.append(load)
        return gamma(single)(rng, load=load)

    runs = ml.simulate(system, {"load": np.linspace(0.3, 0.9, 7)}, 4)
    options = {"checkpoint": tmp_path / "runs.sqlite", "model_id": "one"}
    done = ml.refine(system, runs, 1.2, 2000, **options)
    loads = np.linspace(0.3, 0.9, 50)
    assert done.verdict.status == "adequate" and len(done.runs.runs) == 28 + done.spent == len(
        calls
    )
    assert np.abs(done.model.predict(loads) - single(loads)).max() < 1.2
    assert np.median(calls[28:]) > 0.8 and len(runs.runs) == 28
    again = ml.refine(system, runs, 1.2, 2000, **options)
    assert again.runs.runs.equals(done.runs.runs) and len(calls) == 28 + done.spent
    with pytest.warns(ml.MetalibWarning, match="after 10 more runs the verdict is still"):
        assert ml.refine(system, runs, 0.01, 10).spent == 10


def test_the_intervals_of_sensitivity_hold_the_truth_and_grow_with_the_noise():
    design, widths = designs.lattice({"a": (0, 1), "b": (0, 1)}, 4), []
    for std in (0.05, 0.5):
        runs = ml.simulate(lambda rng, a, b, std=std: rng.normal(2 * a + b, std), design, 4)
        low, high = ml.sensitivity(ml.fit(runs, 1), level=0.99).loc[
            "a", ["total_low", "total_high"]
        ]
        assert low < 0.8 < high
        widths.append(high - low)
    assert widths[1] > 3 * widths[0]


def test_a_faulty_cost_function_is_named_as_the_cause(bowl):
    for cost, message in ((lambda beds: 1, "must take some of"), (lambda a: np.nan, "is NaN at a")):
        with pytest.raises(ml.MetalibError, match=message):
            ml.optimize(cost, subject_to=[(bowl, "<=", 3)])


def test_a_switch_is_on_or_off_and_never_between():
    design = designs.factorial({"switch": [0, 1], "x": [0.0, 0.5, 1]})
    runs = ml.Experiment(design.assign(y=design.sum(axis=1)), list(design), "y")
    shares = ml.sensitivity(ml.fit(runs, 1))["total"]
    np.testing.assert_allclose(shares, [3 / 4, 1 / 4], atol=0.01)  # variances of 1/4 and 1/12


def test_predict_takes_an_array_with_a_row_a_point(queue):
    array = np.array([[5, 3.0], [8, 4.2]])
    assert (queue[0].predict(array) == queue[0].predict({"rooms": [5, 8], "load": [3, 4.2]})).all()
    with pytest.raises(ml.DataError, match=r"\['rooms', 'load'\]"):
        queue[0].predict(np.ones((2, 3)))


def test_a_contours_limit_lies_where_the_prediction_meets_it(queue):
    wait, lost = queue
    ax = ml.plots.contour(wait, "rooms", "load", subject_to=[(lost, "<=", 0.05)])
    np.testing.assert_allclose(lost.predict(ax.collections[-1].allsegs[0][0]), 0.05, 0.01)
    assert len(ax.lines[-1].get_xdata()) == 24


def test_profiles_slice_through_the_given_point(bowl):
    design = designs.factorial({"a": [0.0, 5], "b": [0.0, 3], "c": ["u", "v"]})
    runs = ml.Experiment(design.assign(y=bowl.predict(design)), list("abc"), "y")
    a, y = ml.plots.profiles(bowl, runs, at={"b": 3, "c": "v"})[0].lines[1].get_data()
    np.testing.assert_allclose(y, (a - 2.3) ** 2 + (3 - a / 2) ** 2 - 1)


def test_an_answer_near_a_point_that_always_fails_says_so(tmp_path):
    def fragile(rng, a, b):
        return rng.normal(a + b, 0.02) if a + b < 1.6 else np.nan

    design = designs.lattice({"a": (0, 1), "b": (0, 1)}, 5)
    with pytest.warns(ml.MetalibWarning, match="runs failed"):
        runs = ml.simulate(fragile, design, 3, seed=1, on_error="record")
    ml.fit(runs, 1).save(tmp_path / "model.json")
    model = ml.load(tmp_path / "model.json")
    with pytest.warns(ml.MetalibWarning, match="every run failed at a = 1, b = 1,"):
        assert "every run failed" in repr(ml.optimize(model, maximize=True))
    with pytest.warns(ml.MetalibWarning, match="every run failed at a = 0.75, b = 1,"):
        assert ml.solve(model, 1.8, fixed={"b": 1}).notes
    assert not ml.optimize(model).notes and not ml.solve(model, 1.1, fixed={"b": 1}).notes


def test_the_interval_of_an_optimum_does_not_depend_on_the_seed():
    design = ml.designs.latin_hypercube({"a": range(1, 30), "b": range(1, 30)}, 25, seed=1)
    runs = ml.simulate(lambda rng, a, b: rng.gamma(20, (900 / (a * b) + a + b) / 20), design, 3)
    model = ml.fit(runs)
    found = [ml.optimize(model, seed=seed) for seed in range(3)]
    assert len({(best.low, best.high) for best in found}) == 1
    a, b = found[0].point.values()
    assert found[0].low < 900 / (a * b) + a + b < found[0].high < 1.25 * found[0].value


def test_sensitivity_takes_the_distributions_of_sampled_inputs():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"a": rng.random(400), "b": rng.exponential(0.15, 400)})
    model = ml.fit(ml.Experiment(table.eval("y = a + b"), ["a", "b"], "y"), 1)
    with pytest.warns(ml.MetalibWarning, match="sampled"):
        uniform = ml.sensitivity(model)
    widths = np.ptp(table, axis=0)
    np.testing.assert_allclose(uniform["total"], widths**2 / sum(widths**2), atol=0.02)
    sampled = ml.sensitivity(model, inputs="sampled")
    np.testing.assert_allclose(sampled["total"], table.var() / table.var().sum(), atol=0.02)
    named = ml.sensitivity(model, inputs={"b": stats.norm(0.4, 0.1)})
    assert named.loc["b", "total"] == pytest.approx(0.01 / (0.01 + 1 / 12), abs=0.02)
