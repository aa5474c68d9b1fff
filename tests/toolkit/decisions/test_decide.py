"""`decide` and `tradeoff`, on simulations whose true means are known."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import metalib as ml
from metalib.core.support import Support
from metalib.toolkit.decisions.confirmation import mean_bounds

BEDS, UNDER = {"beds": range(4, 13)}, [("wait", "<=", 2.5)]
POSTS = {"nurses": range(1, 7), "doctors": range(1, 7)}


def ward(rng, beds):
    """Seven beds are the fewest with a mean wait under 2.5."""
    return {"wait": rng.gamma(20, 8 / (beds - 3) / 20), "idle": beds - rng.random()}


def clinic_wait(nurses, doctors):
    return 12 / nurses + 30 / doctors


def clinic(rng, nurses, doctors):
    return {"wait": rng.gamma(100, clinic_wait(nurses, doctors) / 100)}


def wages(nurses, doctors):
    return 40 * nurses + 70 * doctors


def fewest_beds(model=ward, inputs=BEDS, budget=100, **options):
    return ml.decide(model, inputs, budget, minimize="beds", **{"subject_to": UNDER} | options)


def counting(model, calls):
    return lambda rng, **point: calls.append(point) or model(rng, **point)


@pytest.fixture(scope="module")
def staffing():
    calls, limits = [], [("wait", "<=", 12)]
    choice = ml.decide(counting(clinic, calls), POSTS, 200, minimize=wages, subject_to=limits)
    return choice, calls


def test_it_finds_the_cheapest_setting_that_keeps_the_limit(staffing):
    choice, calls = staffing
    assert choice.point == {"nurses": 3, "doctors": 4} and choice.confirmed and choice.value == 400
    assert choice.spent == len(calls) == len(choice.runs.runs) <= 200
    assert repr(choice).startswith("Confirmed: nurses = 3, doctors = 4. Wages: 400.")


def test_the_estimates_come_from_runs_that_played_no_part_in_the_choice(staffing):
    choice, _ = staffing
    runs = choice.runs.runs
    fresh = runs[runs["replication"].isin(choice.fresh.index)]
    assert len(fresh) == len(choice.fresh) >= 20
    assert fresh[list(POSTS)].drop_duplicates().to_dict("records") == [choice.point]
    mean, low, high = choice.estimates.loc["wait"]
    assert mean == pytest.approx(fresh["wait"].mean()) and low < mean < high <= 12
    half_width = stats.t.ppf(0.95, len(fresh) - 1) * fresh["wait"].sem()
    assert half_width < (high - low) / 2 < 1.5 * half_width  # it allows for a run not yet seen


def test_the_alternatives_have_the_runners_up_and_each_single_step(staffing):
    table = staffing[0].alternatives
    steps = table[table["kind"] == "one step"]
    assert set(zip(steps["nurses"], steps["doctors"], strict=True)) == {
        (2, 4),
        (4, 4),
        (3, 3),
        (3, 5),
    }
    np.testing.assert_allclose(steps["wait"], clinic_wait(steps["nurses"], steps["doctors"]), 0.05)
    assert ((steps["probability"] > 0.5) == (steps["wages"] > 400)).all()
    assert table[table["kind"] == "runner-up"]["wages"].tolist()[0] == 440


def test_the_tradeoff_is_the_true_front(staffing):
    runs = ml.simulate(lambda rng, **point: clinic_wait(**point), ml.designs.factorial(POSTS), 1)
    table = ml.tradeoff(wages, wait := ml.fit(runs, "kriging"))
    every = runs.points.assign(cost=wages(**runs.points), wait=wait.predict(runs.points))
    every = every.sort_values(["cost", "wait"])
    front = every[every["wait"] < every["wait"].cummin().shift(fill_value=np.inf)]
    assert table[list(POSTS)].to_numpy().tolist() == front[list(POSTS)].to_numpy().tolist()
    drawn = ml.plots.tradeoff(table).lines[0].get_xydata()
    assert set(drawn.ravel()) >= set(table["wages"])


@pytest.mark.parametrize("events, runs", [(0, 30), (3, 50), (20, 40), (10, 10)])
def test_the_bounds_of_a_probability_are_clopper_and_pearsons(events, runs):
    y = (np.arange(runs) < events).astype(float)
    support = Support.of(ml.Experiment({"x": 1, "y": [0, 1]}, "x", "y").groups)
    exact = stats.binomtest(events, runs).proportion_ci(0.9)
    assert mean_bounds(y, 0.05, support, 0.5) == pytest.approx(tuple(exact))


@pytest.mark.parametrize(
    "distribution, most", [(stats.norm(), 0.05), (stats.expon(), 0.07), (stats.lognorm(1), 0.1)]
)
def test_an_upper_bound_of_the_mean_holds_for_skewed_runs_too(distribution, most):
    """A test has half the risk of a decision, so the bound may miss by twice its level."""
    samples = distribution.rvs((2000, 100), random_state=1)
    highs = [mean_bounds(y, 0.05, Support(), 0)[1] for y in samples]
    assert 0.02 < np.mean(highs < distribution.mean()) < most


@pytest.mark.long
@pytest.mark.parametrize("shape", [1, 50])
def test_a_limit_that_nothing_quite_keeps_is_seldom_confirmed(shape):
    def flat(rng, beds):
        return {"wait": rng.gamma(shape, 2.501 / shape)}

    with warnings.catch_warnings(action="ignore"):
        confirmed = sum(fewest_beds(flat, seed=seed).confirmed for seed in range(50))
    assert confirmed <= stats.binom.ppf(0.95, 50, 0.1)


def test_a_winner_that_fails_its_test_gives_way_to_a_safer_one():
    calls = []

    def lucky_at_first(rng, beds):
        return {"wait": rng.normal(1 if beds > 4 or len(calls) <= 45 else 4, 0.1)}

    choice = fewest_beds(counting(lucky_at_first, calls))
    assert calls[45:].count({"beds": 4}) > 10
    assert choice.confirmed and choice.point["beds"] > 4


def test_without_any_setting_that_keeps_the_limit_it_gives_the_nearest_and_says_so():
    with pytest.warns(ml.MetalibWarning, match="no setting was confirmed.*wider ranges"):
        choice = fewest_beds(subject_to=[("wait", "<=", 0.5)])
    assert not choice.confirmed and choice.point["beds"] >= 11
    assert "it breaks the limit of at most 0.5" in repr(choice)


def test_common_random_numbers_find_a_peak_that_noise_hides():
    def hill(rng, x):
        return {"gain": rng.normal(-((x - 0.3) ** 2), 1)}

    choice = ml.decide(hill, {"x": (0, 1)}, 300, maximize="gain", seed=1)
    assert choice.point["x"] == pytest.approx(0.3, abs=0.1)
    assert choice.value == choice.fresh["gain"].mean()


def test_levels_listed_values_fixed_inputs_and_constraints_are_kept():
    def depot(rng, s, S, rule, size, demand):
        assert s < S and size in (1, 2, 8) and demand == 3.5
        return {"cost": rng.normal(S - s + abs(s - 4) + (rule == "fifo") + 8 / size, 0.05)}

    ranges = {"s": range(1, 8), "S": range(1, 8), "rule": ["fifo", "edd"], "size": [1, 2, 8]}
    options = {"fixed": {"demand": 3.5}, "constraints": "s < S"}
    choice = ml.decide(depot, ranges, 250, minimize="cost", **options)
    assert choice.point == {"s": 4, "S": 5, "rule": "edd", "size": 8, "demand": 3.5}
    assert choice.alternatives.eval("s < S").all()


def test_it_goes_on_from_an_experiment_and_leaves_that_as_it_was():
    earlier = ml.simulate(ward, {"beds": [4, 6, 9, 12]}, 3, seed=0)
    choice = fewest_beds(inputs=earlier, budget=60)
    assert choice.point == {"beds": 7} and len(earlier.runs) == 12
    assert len(choice.runs.runs) == 12 + choice.spent == choice.runs.runs["wait"].nunique()
    assert list(choice.estimates.index) == ["wait", "idle"]


def test_a_deterministic_model_is_not_replicated_and_is_said_to_be_one():
    with pytest.warns(ml.MetalibWarning, match="deterministic"):
        choice = fewest_beds(lambda rng, beds: {"wait": 8 / (beds - 3)})
    assert choice.point == {"beds": 7} and choice.confirmed and choice.spent < 30


def test_it_keeps_away_from_settings_that_fail():
    def fragile(rng, beds):
        return ward(rng, beds) if beds > 8 else 1 / 0

    with pytest.warns(ml.MetalibWarning, match="runs failed"):
        choice = fewest_beds(fragile, on_error="record")
    assert choice.point == {"beds": 9} and choice.confirmed
    assert len(choice.runs.failures) + len(choice.runs.runs) == choice.spent
    with pytest.raises(ml.SimulationError, match="ZeroDivisionError"):
        fewest_beds(fragile)


@pytest.mark.long
def test_workers_and_an_interruption_do_not_change_the_answer(tmp_path):
    calls = []

    def interrupted(rng, beds):
        if len(calls) == 50:
            raise KeyboardInterrupt
        return ward(rng, beds)

    call = {"minimize": "idle", "subject_to": UNDER, "budget": 120, "seed": 3}
    plain = ml.decide(ward, BEDS, **call)
    parallel = ml.decide(ward, BEDS, n_jobs=2, **call)
    call |= {"checkpoint": tmp_path / "runs.sqlite", "model_id": "ward"}
    with pytest.raises(KeyboardInterrupt):
        ml.decide(counting(interrupted, calls), BEDS, **call)
    resumed = ml.decide(counting(ward, calls), BEDS, **call)
    for other in (parallel, resumed):
        pd.testing.assert_frame_equal(other.runs.runs, plain.runs.runs)
        assert repr(other) == repr(plain)
    assert len(calls) < plain.spent + 15  # a few stored runs are repeated, to check the model


@pytest.mark.parametrize(
    "arguments, why",
    [
        ({"budget": 12}, "budget of 16 runs or more"),
        ({"subject_to": [("wiat", "<=", 1)]}, "no response 'wiat'"),
        ({"subject_to": ("wait", "<=", 1)}, "a list of limits"),
        ({"subject_to": None}, "does not depend on the simulation"),
        ({"maximize": "idle"}, "not both"),
        ({"confidence": 90}, "confidence"),
        ({"fixed": {"beds": 5}}, "leave an input free"),
        ({"inputs": [4, 5, 6]}, "inputs must be ranges"),
    ],
)
def test_a_mistake_is_named(arguments, why):
    with pytest.raises(ml.MetalibError, match=why):
        fewest_beds(**arguments)


@pytest.mark.filterwarnings("ignore:no setting was confirmed")
@pytest.mark.parametrize("budget", [16, 28, 60])
def test_a_small_budget_is_kept(budget):
    def model(rng, x):
        return {"y": rng.normal(-x, 0.1)}

    choice = ml.decide(model, {"x": (-3, 3)}, budget, minimize="x", subject_to=[("y", "<=", -1)])
    assert choice.spent <= budget and 0.95 < choice.point["x"] < 1.5


def test_a_sum_is_shown_even_if_an_input_is_named_cost():
    def model(rng, cost, n):
        return {"y": rng.normal(5 - n - cost, 0.1)}

    ranges, limits = {"cost": range(3), "n": range(4)}, [("y", "<=", 1.5)]
    choice = ml.decide(model, ranges, 60, minimize="cost + 2*n", subject_to=limits)
    assert "Objective: 6." in repr(choice)
