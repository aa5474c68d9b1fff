import re

import bench_verdict
import numpy as np
import pandas as pd
import pytest
from problems import TUNING

import metalib as ml
from metalib import designs

X = np.linspace(1, 10, 14)


def test_detectably_wrong_is_not_wrong_enough_to_matter(noisy):
    runs = noisy(lambda x: x + 0.2 * np.sin(x), X, 200, 0.2)
    line = ml.fit(runs, 1)
    verdicts = {tolerance: ml.assess(line, runs, tolerance) for tolerance in (None, 1.0, 0.05)}
    assert [v.status for v in verdicts.values()] == ["adequate", "adequate", "not adequate"]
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


def test_the_default_tolerance_is_printed_and_is_the_same_for_any_family_and_origin(noisy):
    found = []
    for origin, family in [(0, None), (0, 2), (0, "kriging"), (-1000, None), (1000, 2)]:
        runs = noisy(lambda x, origin=origin: origin + (x - 4) ** 2, X, 5, 0.5)
        found.append(ml.assess(ml.fit(runs, family), runs))
    expected = 0.05 * np.ptp(runs.summary()["mean"])
    assert [verdict.tolerance for verdict in found] == pytest.approx([expected] * 5)
    assert {verdict.status for verdict in found} == {"adequate"}
    assert f"tolerance of {expected:.2g} (5% of" in repr(found[0]) and "MAS" not in repr(found[0])


@pytest.mark.parametrize("family", [None, 1, "kriging"])
def test_the_status_and_the_sentences_agree_with_the_figures(noisy, family):
    runs = noisy(lambda x: x + np.sin(x), X, 5, 0.3)
    model = ml.fit(runs, family)
    bound = ml.assess(model, runs).largest_error
    for factor in (0.1, 0.999, 1.001):
        verdict = ml.assess(model, runs, factor * bound)
        assert verdict.error <= verdict.worst_error <= verdict.largest_error == bound
        assert (verdict.status == "adequate") == (factor > 1)
        assert (verdict.runs_needed > 0) == (verdict.status == "cannot tell")
        error, tolerance = map(
            float, re.findall(r"\d[\d.]*\d(?!%)|\d(?![\d%])", verdict.reason)[:2]
        )
        assert (error <= tolerance) == (factor > 1)


def test_a_miss_at_one_exact_run_is_not_taken_for_noise():
    design = designs.lattice(dict.fromkeys("abc", (0, 4)), 5)
    y = design.sum(axis=1) + 4 * (design == 4).all(axis=1)
    runs = ml.Experiment(design.assign(y=y), list("abc"), "y")
    for family in (None, 1):
        model = ml.fit(runs, family)
        verdict = ml.assess(model, runs)
        assert verdict.status != "adequate" and verdict.worst_point == dict.fromkeys("abc", 4)
        assert verdict.largest_error >= np.abs(model.predict(design) - y).max()


def test_without_replications_noise_is_told_from_error(noisy):
    x = np.linspace(0, 10, 120)
    runs = noisy(lambda x: 2 * x - 10, x, 1, 1.0)
    verdict = ml.assess(ml.fit(runs), runs, tolerance=1)
    assert verdict.status == "adequate" and verdict.error < 0.3
    assert re.search(r"standard deviation of about (0\.9\d?|1|1\.1), which", repr(verdict))
    exact = noisy(lambda x: 2 * x - 10 + np.sin(3 * x) * 1.4, x, 1, 0)
    verdict = ml.assess(ml.fit(exact, 1), exact, tolerance=1)
    assert verdict.status == "not adequate" and verdict.error == pytest.approx(1, rel=0.1)


@pytest.mark.long
def test_a_lone_event_where_events_are_rare_is_no_miss():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 200)
    y = (rng.random(200) < 0.02) * 1.0
    runs = ml.Experiment({"x": x, "y": y}, "x", "y")
    assert y.any() and ml.assess(ml.fit(runs), runs).largest_error < 0.3


def test_three_levels_cannot_show_what_lies_between_and_suggest_goes_there():
    def truth(a, b, c):
        return 5 + 2 / (1.2 - a) + 3 * b + 2 * b * c

    design = designs.lattice(dict.fromkeys("abc", (0, 1)), 3)
    runs = ml.simulate(lambda rng, **x: rng.normal(truth(**x), 0.1), design, 5)
    model, between = ml.fit(runs), designs.midpoints(design)
    verdict = ml.assess(model, runs)
    assert verdict.status == "cannot tell" and "between the levels of a, b and c" in repr(verdict)
    assert verdict.largest_error > np.abs(model.predict(between) - truth(**between)).max()
    assert not ml.suggest(model, runs, 12)["a"].isin([0, 0.5, 1]).any()


@pytest.mark.long
def test_the_runs_that_it_asks_for_about_settle_it():
    def system(rng, x):
        return rng.normal(np.sin(x / 2), 0.3)

    shares = []
    for seed in range(4):
        runs = ml.simulate(system, X, 4, seed)
        model = ml.fit(runs)
        tolerance = ml.assess(model, runs).largest_error / 2
        needed = ml.assess(model, runs, tolerance).runs_needed
        runs += ml.simulate(system, ml.suggest(model, runs, needed), seed=seed)
        shares.append(ml.assess(ml.fit(runs), runs).largest_error / tolerance)
    assert 0.6 < np.median(shares) < 1.3


@pytest.mark.parametrize("levels", [2, 4])
def test_few_precise_levels_need_few_runs_between_them(levels):
    def system(rng, x):
        return rng.normal(5 + np.exp(2 * x), 0.05)

    runs = ml.simulate(system, np.linspace(0, 1, levels), 10, seed=1)
    verdict = ml.assess(model := ml.fit(runs), runs)
    assert verdict.status == "cannot tell" and verdict.runs_needed <= 40
    runs += ml.simulate(system, ml.suggest(model, runs, verdict.runs_needed), seed=1)
    assert ml.assess(ml.fit(runs), runs).status == "adequate"


@pytest.mark.parametrize("usual_noise", [0.1, 0])
def test_rare_long_runs_are_part_of_the_mean(usual_noise):
    x = np.repeat(np.linspace(0, 1, 10), 10)
    y = np.random.default_rng(0).normal(2 + x, usual_noise)
    y[[7, 43, 58, 81]] += 25  # one run in 25, which adds 1 to the mean everywhere
    runs = ml.Experiment({"x": x, "y": y}, "x", "y")
    model = ml.fit(runs)
    assert model.predict(x).mean() == pytest.approx(3.5, abs=0.3)
    assert ml.validation.coverage(model.interval(x), 3 + x)["inside"] == 100
    verdict = ml.assess(model, runs, tolerance=0.5)
    assert verdict.status == "cannot tell" and "Rare runs that are outliers" in repr(verdict)


def test_neither_uneven_noise_nor_rounding_passes_for_rare_runs(noisy):
    uneven, exact = noisy(np.sqrt, X, 5, 0.01 * X**2), noisy(np.sqrt, X, 5, 0)
    exact.runs.loc[::5, "y"] = np.nextafter(exact.runs["y"][::5], np.inf)
    for runs in uneven, exact:
        assert "Rare runs" not in repr(ml.assess(ml.fit(runs, 2), runs))


def test_runs_that_are_all_zero_do_not_rule_out_a_rare_event(noisy):
    runs = noisy(np.zeros_like, X[:10], 30, 0)
    assert "up to 0.99% of runs" in repr(ml.assess(ml.fit(runs), runs))  # the rule of three


@pytest.mark.parametrize("family", [None, 2])
def test_fresh_runs_count_together_with_the_first(noisy, family):
    def f(x):
        return (x - 4) ** 2

    model = ml.fit(runs := noisy(f, X, 5, 0.5), family)
    alone = ml.assess(model, runs)
    confirmed = ml.assess(model, noisy(f, X[:3] + 0.1, 5, 0.5, seed=1))
    assert confirmed.status == "adequate" and confirmed.largest_error < 1.5 * alone.largest_error
    changed = ml.assess(model, noisy(lambda x: f(x) + 6, X[:3] + 0.1, 5, 0.5, seed=1))
    assert changed.status == "not adequate" and changed.worst_error > 4


def test_your_own_curve_is_among_the_hypotheses(noisy):
    def wave(x, size, speed):
        return x + size * np.sin(speed * x)

    runs = noisy(lambda x: wave(x, 2, 2.5), X, 5, 0.1)
    assert ml.assess(ml.fit(runs, ml.Curve(wave, [2, 2.5])), runs, 0.5).status == "adequate"


def test_a_curve_that_is_undefined_in_places_is_not_adequate(noisy):
    def gap(x, a):
        return np.where(np.abs(x - 4.8) < 0.2, np.nan, a * x)

    runs = noisy(lambda x: x, X, 5, 0.1)
    verdict = ml.assess(ml.fit(runs, ml.Curve(gap, [1])), runs, tolerance=1)
    assert verdict.status == "not adequate" and "not finite" in verdict.reason


@pytest.mark.long
def test_it_holds_where_the_truth_is_known():
    """A small part of `python run_all.py bench verdict`, with limits that suit so few trials."""
    rows = []
    for name in "exponential waits", "finite queue", "rare counts", "two queues", "step", "kink":
        truth = TUNING[name].truth()
        rows += [bench_verdict.trial(TUNING[name], seed, *truth) for seed in range(100, 104)]
    found = pd.DataFrame(rows).mean()
    assert found["false adequate"] < 15 and found["adequate at 4x"] > 60
    assert 90 < found["cover mean"] < 99.5 and 90 < found["cover run"] < 99
    assert found["impossible"] == 0


def test_the_typical_error_is_judged_beside_the_largest(noisy):
    runs = noisy(lambda x: x**2, np.linspace(0, 1, 9), 20, 0.01)
    line = ml.fit(runs, 1)
    x = np.linspace(0, 1, 1001)
    errors = line.predict(x) - x**2  # about 0.08 typically, and 0.15 at the ends
    typical = np.sqrt(np.mean(errors**2))
    verdicts = [ml.assess(line, runs, share * typical) for share in (0.8, 1.3, 2.5)]
    assert [(each.typical_status, each.status) for each in verdicts] == [
        ("not adequate", "not adequate"),
        ("adequate", "not adequate"),
        ("adequate", "adequate"),
    ]
    assert typical * 0.98 < verdicts[0].typical_bound < typical * 1.1
    first, second, third, *_ = repr(verdicts[1]).splitlines()
    assert first.startswith("The typical error in y is about 0.07") and "% of its range" in first
    assert second.startswith("Adequate on average") and third.startswith("Not adequate near x =")


def test_a_part_of_the_region_can_be_judged_and_refined_alone():
    def queue(rng, load):
        return rng.gamma(20, load / (1 - load) / 20)

    runs = ml.simulate(queue, np.linspace(0.1, 0.95, 10), 5, seed=1)
    model, light = ml.fit(runs), {"load": (0.1, 0.6)}
    assert ml.assess(model, runs, 0.3).status == "cannot tell"
    verdict = ml.assess(model, runs, 0.3, within=light)
    assert verdict.status == "adequate" and verdict.worst_point["load"] <= 0.6
    assert repr(verdict).startswith("Where load is 0.1 to 0.6, the typical error")
    assert ml.suggest(model, runs, 30, within=light)["load"].max() <= 0.6
    with pytest.raises(ml.RegionError, match="not fitted at any value"):
        ml.assess(model, runs, within={"load": (2, 3)})
    done = ml.refine(queue, runs, 0.3, 500, error="typical")
    assert (done.verdict.typical_status, done.verdict.status) == ("adequate", "cannot tell")
    assert 0 < done.spent < 500


def test_a_hopeless_number_of_runs_is_not_advised(noisy):
    runs = noisy(np.sin, np.linspace(0, 6, 10))
    verdict = ml.assess(ml.fit(runs), runs, 0.005)
    assert verdict.runs_needed > 10_000
    assert "It is cheaper" in verdict.advice and "000" not in verdict.advice


def test_jupyter_shows_a_models_ranges_and_accuracy(noisy):
    html = ml.fit(noisy(np.sin, np.linspace(0, 6, 10), std=0.1), "kriging")._repr_html_()
    assert "0 to 6" in html and "Typical error" in html and "length" not in html


def test_the_place_not_to_trust_is_the_corner_that_is_noisy():
    def model(rng, servers, load):
        return rng.gamma(10, np.exp(3 * load - 1.5 * (servers - 1)) / 10)

    design = designs.latin_hypercube({"servers": range(1, 4), "load": (0, 1)}, 30, seed=1)
    runs = ml.simulate(model, design, 3, seed=1)
    fitted = ml.fit(runs)
    verdict = ml.assess(fitted, runs, tolerance=1.5)
    assert (verdict.typical_status, verdict.status) == ("adequate", "cannot tell")
    cut = float(re.search(r"where servers is 1 and load is ([\d.]+) or more:", repr(verdict))[1])
    assert ml.assess(fitted, runs, 1.5, within={"load": (0, 0.9 * cut)}).status == "adequate"
    assert ml.assess(fitted, runs, 1.5, within={"servers": (2, 3)}).status == "adequate"
