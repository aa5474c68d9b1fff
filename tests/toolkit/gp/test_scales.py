import math

import numpy as np
import pytest
from scipy import optimize, special, stats

import metalib as ml
from metalib import designs


def erlang_b(servers, load):
    blocked = 1.0
    for k in range(1, servers + 1):
        blocked = load * blocked / (k + load * blocked)
    return blocked


def everything(model, points):
    draws = [model.sample(points, np.random.default_rng(seed)) for seed in range(20)]
    ends = [model.interval(points, 0.999, kind) for kind in ("mean", "run")]
    return np.column_stack([model.predict(points), *ends, *draws])


def lost_calls(seed):
    design = designs.factorial({"c": [4, 8, 12, 16, 20], "a": [2, 4, 6, 8, 10]})
    return ml.simulate(lambda rng, c, a: rng.binomial(2000, erlang_b(c, a)) / 2000, design, 8, seed)


@pytest.fixture(scope="module")
def losses():
    return lost_calls(0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": 2, "bounds": (0, 1)},
        {"family": "kriging", "bounds": (0, 1)},
        {"family": 2, "scale": "logit"},
        {"family": "kriging", "scale": "log"},
    ],
)
def test_shares_get_nothing_impossible(losses, options):
    model = ml.fit(losses, **options)
    points = designs.factorial({"c": range(4, 21), "a": range(2, 11)})
    found = everything(model, points)
    assert found.min() >= 0 and found.max() <= 1 and 0 <= ml.optimize(model).value < 0.001
    assert "stays between 0 and 1" in repr(ml.assess(model, losses))


def test_small_shares_are_right_in_proportion():
    """One experiment's prediction here varies by a quarter, so the median of five is judged."""
    models = [ml.fit(lost_calls(seed)) for seed in range(5)]
    ratios = np.array([model.predict({"c": 10, "a": 3}) for model in models]) / erlang_b(10, 3)
    assert np.median(np.abs(ratios - 1)) < 0.3


def test_a_named_family_is_left_unbounded_and_the_verdict_says_so(losses):
    model = ml.fit(losses, 2)
    assert ml.optimize(model).value < 0
    assert "predictions go beyond that" in repr(ml.assess(model, losses))


def test_bounds_can_be_lifted_or_moved():
    runs = ml.simulate(lambda rng, x: 0.5 + x / 20 + rng.normal(0, 0.01), np.arange(8.0), 4)
    assert ml.fit(runs).predict([12], "allow") == 1
    assert ml.fit(runs, bounds=(None, None)).predict([12], "allow") == pytest.approx(1.1, abs=0.03)
    assert everything(ml.fit(runs, bounds=(None, 0.87)), np.arange(8.0)).max() <= 0.87


def test_predict_is_the_mean_and_not_the_median():
    runs = ml.simulate(lambda rng, x: rng.lognormal(x, 1), np.linspace(0, 3, 10), 200)
    for model in (ml.fit(runs), ml.fit(runs, 1, scale="log")):
        assert model.predict([1.5]) == pytest.approx(np.exp(1.5 + 0.5), rel=0.08)


def test_the_interval_for_an_exponential_run():
    runs = ml.simulate(lambda rng, x: rng.exponential(x / (1 - x)), [0.5, 0.6, 0.7, 0.8, 0.9], 400)
    low, high = ml.fit(runs).interval([0.9], kind="run").to_numpy()[0]
    assert 0.1 < low < 0.4 and high == pytest.approx(stats.expon.ppf(0.975, scale=9), rel=0.15)


def test_single_outcomes_give_logistic_regression_and_draws_of_0_or_1():
    rng, x = np.random.default_rng(0), np.linspace(-3, 3, 150)
    y = (rng.random(150) < special.expit(1.5 * x - 0.5)) * 1.0
    model = ml.fit(ml.Experiment({"x": x, "y": y}, "x", "y"), 1, scale="logit")

    def cost(b):
        return -stats.bernoulli.logpmf(y, special.expit(b[0] + b[1] * x)).sum()

    likeliest = optimize.minimize(cost, [0, 1]).x
    assert model.parameters["estimate"].tolist() == pytest.approx(likeliest, abs=0.01)
    draws = model.sample(np.ones(20_000), rng)
    assert set(draws) == {0, 1} and draws.mean() == pytest.approx(model.predict([1])[0], abs=0.01)


def test_counts_with_zeros_get_whole_draws_and_intervals_that_hold_zero():
    runs = ml.simulate(lambda rng, x: rng.poisson(np.exp(x)), np.linspace(-5, 2, 10), 20)
    model = ml.fit(runs)
    x = np.array([-4, -1, 2])
    low, high = model.interval(x).to_numpy().T
    assert (low < np.exp(x)).all() and (np.exp(x) < high).all() and high[2] < 1.5 * low[2]
    assert (model.sample(np.zeros(100), np.random.default_rng(0)) % 1 == 0).all()
    assert model.interval([0], kind="run").to_numpy()[0].tolist() in ([0, 3], [0, 4])
    assert model.interval([-5])["high"][0] < 3 / 20  # the rule of three, for 20 zeros alone


def test_percentages_that_reach_100_stay_below_it(root):
    runs = ml.read(root / "data" / "examples" / "forest_fire.csv", "density", "burned")
    model = ml.fit(runs)
    found = everything(model, np.arange(10, 101))
    assert found.min() >= 0 and found.max() == 100
    assert model.interval([95, 100])["low"].min() > 99.5  # all 20 runs at 100 burned everything


@pytest.mark.parametrize(
    "options",
    [
        {"family": 2, "scale": "log"},
        {"family": "logarithmic", "scale": "logit", "bounds": (-1, 500)},
        {"family": "polynomial of degree 2 in log(max) on the log scale"},
        {"family": 1, "scale": "log", "bounds": (None, 500)},
        {"family": 1, "bounds": (0, 400), "weighting": "equal"},
    ],
)
def test_the_formula_gives_what_predict_does(options):
    runs = ml.simulate(lambda rng, max: rng.gamma(99, max**2 / 99), [1, 2, 4, 8, 16], 4)
    model = ml.fit(runs, **options)
    values = [eval(model.formula(variables={"max": "x"}), {"math": math, "x": x}) for x in (1, 7)]
    assert values == pytest.approx(model.predict([1, 7]), rel=1e-10)


def test_a_formula_on_the_log_scale_keeps_below_an_upper_bound():
    def share(rng, x):
        return rng.binomial(50, min(0.97, 0.02 * np.exp(0.7 * x))) / 50

    model = ml.fit(ml.simulate(share, np.arange(8.0), 5), 1, "equal", scale="log")
    values = [eval(model.formula(), {"math": math, "x": x}) for x in (3, 7)]
    assert values == pytest.approx(model.predict([3, 7]), rel=1e-10) and values[1] == 1


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"bounds": (0, None)}, ml.DataError, r"row 0, column 'y': -1.0 is not within 0 to inf"),
        ({"bounds": (1, 0)}, ml.MetalibError, r"must be \(low, high\)"),
        ({"bounds": 0}, ml.MetalibError, r"must be \(low, high\)"),
        ({"bounds": (np.nan, 1)}, ml.MetalibError, r"must be \(low, high\)"),
        ({"scale": "log"}, ml.FitError, "needs a bound.* from -1 to 4"),
        ({"scale": "logit", "bounds": (-2, None)}, ml.FitError, "needs two bounds"),
        ({"scale": "sqrt", "family": 1}, ml.MetalibError, "scale must be one of"),
        ({"scale": "log", "bounds": (-2, 9), "family": "network"}, ml.FitError, "not network"),
        ({"scale": "raw", "family": "1 on the log scale"}, ml.MetalibError, "contradicts"),
    ],
)
def test_bad_bounds_and_scales(options, error, message):
    runs = ml.Experiment({"x": np.arange(6.0), "y": np.arange(6.0) - 1}, "x", "y")
    with pytest.raises(error, match=message):
        ml.fit(runs, **options)
