"""Draws in the runs' own shape, and metamodels of quantiles and of probabilities."""

import json
import pickle
import warnings

import bench_distribution
import nbformat
import numpy as np
import pandas as pd
import pytest
import simpy
from known_distributions import QUANTILES, Known
from scipy import stats

import metalib as ml
from metalib.cli import main

POINTS = pd.DataFrame({"a": [0.2, 0.5, 0.8], "b": [0.15, 0.5, 0.85]})


def draws_at(model, points, size=8000):
    repeated = points.loc[points.index.repeat(size)]
    return model.sample(repeated, np.random.default_rng(1)).reshape(len(points), size).T


def waits(rng, load):
    return {"wait": rng.exponential(1 / (1 - load))}


@pytest.fixture(scope="module")
def queue_runs():
    return ml.simulate(waits, np.linspace(0.2, 0.8, 16), 25, seed=1)


@pytest.mark.parametrize("name", QUANTILES)
def test_draws_have_the_true_shape_and_the_predicted_mean(name):
    known = Known(name)
    model = ml.fit(known.runs(25, 60, seed=1))
    drawn = draws_at(model, POINTS)
    truth = known.quantile((np.arange(8000)[:, None] + 0.5) / 8000, POINTS)
    centred = (drawn - drawn.mean(axis=0)).T, (truth - truth.mean(axis=0)).T
    distances = list(map(stats.wasserstein_distance, *centred))
    assert (distances < 0.25 * truth.std(axis=0)).all()
    assert (abs(drawn.mean(axis=0) - model.predict(POINTS)) < 0.05 * truth.std(axis=0)).all()


def test_masses_at_zero_and_at_a_ceiling_stay_exact():
    zeros = draws_at(ml.fit(Known("many zeros").runs(25, 40, seed=1)), POINTS)
    idle = 0.8 - 0.6 * POINTS["a"] - 0.1 * POINTS["b"]
    np.testing.assert_allclose((zeros == 0).mean(axis=0), idle, atol=0.1)
    capped = draws_at(ml.fit(Known("a ceiling").runs(25, 40, seed=1)), POINTS)
    assert capped.max() == 60 and capped.min() > 0
    assert (capped[:, 2] == 60).mean() == pytest.approx(stats.gamma.sf(60, 6, scale=8.85), abs=0.1)


def test_two_peaks_keep_their_gap_and_counts_stay_whole():
    drawn = draws_at(ml.fit(Known("two peaks").runs(25, 40, seed=1)), POINTS)
    assert ((drawn > 20) & (drawn < 35)).mean() < 0.01 and drawn.max() < 110
    counts = draws_at(ml.fit(Known("counts").runs(25, 10, seed=1)), POINTS)
    assert (counts % 1 == 0).all() and counts.min() >= 0


def test_the_skew_may_turn_over_the_region_and_differ_between_levels():
    skews = stats.skew(draws_at(ml.fit(Known("skew that turns").runs(30, 80, seed=1)), POINTS))
    assert skews[0] < -0.3 < 0.3 < skews[2]

    def model(rng, rule):
        return {"left": -1, "right": 1}[rule] * (rng.exponential() - 1)

    rules = pd.DataFrame({"rule": ["left", "right"]})
    skews = stats.skew(draws_at(ml.fit(ml.simulate(model, rules, 300, seed=1)), rules))
    assert skews[0] < -1 and skews[1] > 1


def test_a_draw_does_not_depend_on_the_other_points_and_survives_saving(tmp_path):
    model = ml.fit(Known("two peaks").runs(20, 10, seed=1))
    model.save(tmp_path / "model.json")
    together = model.interval(POINTS, 0.8, "run")
    alone = pd.concat([model.interval(POINTS.loc[[i]], 0.8, "run") for i in POINTS.index])
    np.testing.assert_allclose(alone, together, rtol=1e-6)
    for copy in (ml.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(draws_at(copy, POINTS, 50), draws_at(model, POINTS, 50))


def test_a_block_draws_in_that_shape_and_keeps_to_the_region():
    model, env = ml.fit(Known("many zeros").runs(20, 20, seed=1)), simpy.Environment()
    block, rng = (
        ml.Block(model, {"a": lambda _: 0.3, "b": 0.5}, draw=True),
        np.random.default_rng(1),
    )
    times = []
    for _ in range(300):
        start = env.now
        env.run(block.delay(env, rng))
        times.append(env.now - start)
    assert np.mean(np.equal(times, 0)) == pytest.approx(0.57, abs=0.15)
    with pytest.raises(ml.RegionError):
        ml.Block(model, {"a": lambda _: 2, "b": 0.5}, draw=True).delay(env, rng)


@pytest.mark.parametrize("shape", ["normal", "gamma", "lognormal"])
@pytest.mark.parametrize("truth", ["normal", "gamma", "lognormal"])
def test_a_named_shape_stays_with_a_warning_only_if_it_is_wrong(shape, truth):
    draw = {
        "normal": lambda rng, x: rng.normal(10 + x, 2.5),
        "gamma": lambda rng, x: rng.gamma(1.5, 1 + x),
        "lognormal": lambda rng, x: rng.lognormal(x, 1),
    }[truth]
    runs = ml.simulate(draw, np.linspace(0, 1, 8), 100, seed=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = ml.fit(runs, ml.Distribution(ml.Polynomial(1), ml.Polynomial(1), shape))
    assert len(caught) == (shape != truth) and model.name.startswith(shape)


def test_a_named_family_warns_when_its_normal_draws_are_used(queue_runs):
    model = ml.fit(queue_runs, 2)
    with pytest.warns(ml.MetalibWarning, match="are normal, but .* skewed further to the right"):
        model.sample([0.5], np.random.default_rng(1))


def test_a_percentile_and_a_probability_of_exponential_waits(queue_runs, tmp_path):
    loads = np.array([0.3, 0.5, 0.7])
    for asked, truth, target in [
        ({"quantile": 0.9}, np.log(10) / (1 - loads), np.log(10) / 0.5),
        ({"above": 3}, np.exp(-3 * (1 - loads)), np.exp(-1.5)),
    ]:
        model = ml.fit(queue_runs, **asked)
        low, high = model.interval(loads).to_numpy().T
        assert (low < truth).all() and (truth < high).all() and (high - low < truth).all()
        found = ml.solve(model, target)
        assert found.low < 0.5 < found.high
        assert (
            0.35
            < ml.optimize("load", maximize=True, subject_to=[(model, "<=", target)]).value
            < 0.52
        )
        verdict = ml.assess(model, queue_runs, tolerance=target)
        assert verdict.typical_status == "adequate" and model.response in repr(verdict)
        more = ml.simulate(waits, ml.suggest(model, queue_runs, 30), seed=1)
        assert len((queue_runs + more).runs) == 430

        model.save(tmp_path / "model.json")
        loaded = ml.load(tmp_path / "model.json")
        assert ml.assess(loaded, queue_runs, target).largest_error == verdict.largest_error
        exec(loaded.source("python", "exported"), names := {})
        assert names["exported"](0.5) == pytest.approx(model.predict([0.5])[0])


def test_fresh_runs_judge_a_percentile_as_one(queue_runs):
    model = ml.fit(queue_runs, quantile=0.9)
    same = ml.simulate(waits, queue_runs.points, 300, seed=2)
    assert ml.assess(model, same, tolerance=4).typical_status == "adequate"
    # These have the same mean, and hardly any spread.
    steady = ml.simulate(
        lambda rng, load: {"wait": rng.normal(1 / (1 - load), 0.1)}, same.points, 9
    )
    assert ml.assess(model, steady, tolerance=1).typical_status == "not adequate"


@pytest.mark.parametrize("replications", [1, 5])
@pytest.mark.slow
def test_few_runs_a_point_do_not_bias_a_percentile(replications):
    """The largest of five normal runs lies below the 95th percentile more often than not."""
    design = np.linspace(0, 1, 1500 // replications)
    runs = ml.simulate(lambda rng, x: rng.normal(3 * x), design, replications, seed=1)
    low, high = ml.fit(runs, 1, quantile=0.95).interval([0.5], 0.99).iloc[0]
    assert low < 1.5 + stats.norm.ppf(0.95) < high < low + 0.4


def test_names():
    names = [repr(ml.quantile("y", p)) for p in (0.01, 0.11, 0.22, 0.5, 0.975, 0.93)]
    assert [name.split()[0] for name in names] == "1st 11th 22nd 50th 97.5th 93rd".split()


@pytest.mark.parametrize(
    "asked, why",
    [
        ({"quantile": 0.995}, "400 runs cannot show the 99.5th percentile .* needs 1,000 runs"),
        ({"quantile": 0.001}, "needs 5,000 runs"),
        ({"quantile": 90}, "quantile must"),
        ({"above": 60}, "none of the 400 runs has wait above 60.* would take about [\\d,]+ runs"),
        ({"above": -1}, "at or below -1"),
        ({"above": np.nan}, "finite number"),
        ({"above": 1, "quantile": 0.5}, "not both"),
    ],
)
def test_what_the_runs_cannot_show_is_refused(queue_runs, asked, why):
    with pytest.raises(ml.MetalibError, match=why):
        ml.fit(queue_runs, **asked)


def test_means_have_no_quantile_and_a_quantile_has_no_runs(queue_runs):
    means = ml.Experiment(queue_runs.summary(), "load", "mean", count="n", std="std")
    with pytest.raises(ml.DataError, match="already means"):
        ml.fit(means, quantile=0.5)
    model = ml.fit(queue_runs, quantile=0.5)
    for use in (model.std, lambda x: model.interval(x, kind="run")):
        with pytest.raises(ml.MetalibError, match="says nothing of single runs"):
            use([0.5])
    with pytest.raises(ml.MetalibError, match="a model of the mean"):
        ml.validation.interval_test(model, queue_runs)


def test_the_bounds_of_a_quantile_are_the_textbook_order_statistics():
    y = np.arange(1.0, 101)
    assert ml.quantile("y", 0.5).estimate(y, 0.025) == (50.5, 40, 61)
    assert ml.quantile("y", 0.9).estimate(y[:29], 0.05)[2] == 29  # Wilks's 29 runs
    assert ml.quantile("y", 0.9).estimate(y[:28], 0.05)[2] == np.inf
    exact = stats.binomtest(20, 100).proportion_ci(0.9)
    assert ml.above("y", 80).estimate(y, 0.05) == pytest.approx((0.2, *exact))


@pytest.mark.slow
def test_decide_confirms_limits_on_a_percentile_and_a_risk(tmp_path):
    def ward(rng, beds):
        return {"wait": rng.exponential(64 / 2**beds)}

    # With 4 beds the mean is 4 and the 90th percentile 9.2; with 5 they are 2 and 4.6.
    limits = [(ml.quantile("wait", 0.9), "<=", 7), (ml.above("wait", 500), "<=", 0.1)]
    choice = ml.decide(ward, {"beds": range(3, 9)}, 400, minimize="beds", subject_to=limits, seed=1)
    assert choice.confirmed and choice.point == {"beds": 5}
    _, low, high = choice.estimates.loc["90th percentile of wait"]
    assert low < 2 * np.log(10) < high <= 7 and high in set(choice.fresh["wait"])
    assert choice.estimates.loc["probability of wait above 500", "high"] > 0
    page = choice.report(tmp_path, labels={"wait": "Wait (min)"}).read_text(encoding="utf-8")
    assert "90th percentile of Wait (min)" in page and "long-run average" not in page

    fitted = [(choice.models["90th percentile of wait"], "<=", 7)]
    with pytest.raises(ml.MetalibError, match="needs a budget of 132 runs"):
        ml.decide(ward, {"beds": range(3, 9)}, 100, minimize="beds", subject_to=fitted)


@pytest.mark.long
def test_the_command_fits_reports_and_predicts_a_percentile(
    queue_runs, tmp_path, monkeypatch, capsys
):

    monkeypatch.chdir(tmp_path)
    queue_runs.runs.assign(cost=lambda t: t["wait"] + 1).to_csv("runs.csv", index=False)
    flags = "fit runs.csv -x load -y wait -y cost --quantile wait=0.9 --tolerance 2 -o study --json"
    assert main([*flags.split(), "--maximize", "load", "--limit", "wait<=5"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert [m["response"] for m in result["models"]] == ["90th percentile of wait", "cost"]
    assert result["verdict"]["tolerance"] == 2 and 0.4 < result["best"]["point"]["load"] < 0.55
    assert main(["predict", "study", "runs.csv"]) == 0
    assert "run_low" not in capsys.readouterr().out
    notebook = nbformat.read("study/study.ipynb", 4)
    names = {"display": lambda _: None}
    monkeypatch.chdir("study")
    for cell in notebook.cells:
        exec(cell.source if cell.cell_type == "code" else "", names)
    assert names["verdicts"][0].largest_error == pytest.approx(result["verdict"]["largest_error"])


def test_the_fan_and_the_rank_histogram(queue_runs):
    chosen, normal = ml.fit(queue_runs), ml.fit(queue_runs, 2)
    x, median = ml.plots.fan(chosen, queue_runs).lines[0].get_data()
    np.testing.assert_allclose(median, np.log(2) / (1 - x), rtol=0.3)
    pvalues = []
    for model in (chosen, normal):
        bars = ml.plots.diagnostics(model, queue_runs)[2].containers[0]
        pvalues.append(stats.chisquare([4 * bar.get_height() for bar in bars]).pvalue)
    assert pvalues[0] > 0.01 and pvalues[1] < 0.001


@pytest.mark.long
@pytest.mark.parametrize("name", ["exponential", "many zeros", "two peaks"])
def test_the_intervals_of_tails_cover(name):
    trials = [bench_distribution.tail_trial(Known(name), 10, seed) for seed in range(12)]
    shares = pd.DataFrame(trials).mean()
    assert shares["90th covered"] > 90 and shares["probability covered"] > 90
    assert shares["runs above"] < 7 and shares["runs below"] < 7


def test_common_random_numbers_do_not_pass_for_more_runs():
    def model(rng, x):
        return x + rng.exponential()

    design = np.linspace(0, 1, 12)
    with pytest.raises(ml.FitError, match="needs 50 replications on common random numbers"):
        ml.fit(ml.simulate(model, design, 10, common_random_numbers=True), quantile=0.9)
    widths = []
    for common in (True, False):
        runs = ml.simulate(model, design, 100, seed=1, common_random_numbers=common)
        widths.append(np.ptp(ml.fit(runs, quantile=0.9).interval([0.5]).to_numpy()))
    # The standard error of this quantile of n exponential runs is 3 over the root of n.
    assert widths[0] == pytest.approx(2 * 1.96 * 3 / np.sqrt(100), rel=0.5)
    assert widths[1] < 0.6 * widths[0]


def test_rare_events_are_drawn_also_where_none_was_seen():
    def model(rng, x):
        return rng.exponential(100) * (rng.random() < 0.02)

    design = np.linspace(0, 1, 12)
    fitted = ml.fit(ml.simulate(model, design, 30, seed=1))
    drawn = draws_at(fitted, pd.DataFrame({"x": design}), 20_000)
    np.testing.assert_allclose(drawn.mean(axis=0), fitted.predict(design), rtol=0.5)
    assert (drawn == 0).mean() > 0.95


@pytest.mark.parametrize("seed", range(3))
def test_a_percentile_that_lies_on_a_ceiling(seed):
    model = ml.fit(Known("a ceiling").runs(20, 5, seed), quantile=0.9)
    assert model.interval(POINTS)["high"].iloc[2] == 60 >= model.predict(POINTS)[2] > 57


def test_the_source_of_a_quantile_model_says_what_it_predicts():
    runs = ml.simulate(lambda rng, x: rng.gamma(4, x), [1, 2, 3, 4], 30, seed=1)
    assert "The 90th percentile of y, by" in ml.fit(runs, 1, quantile=0.9).source()
