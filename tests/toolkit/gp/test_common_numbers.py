"""Common random numbers, declared or not, and exact copies of runs."""

import numpy as np
import pandas as pd
import pytest

import metalib as ml


def replicated(points, replications):
    return pd.DataFrame(points).merge(pd.DataFrame({"rep": range(replications)}), how="cross")


def line(seed, common_sd, points=12, replications=5):
    rng = np.random.default_rng(seed)
    table = replicated({"x": np.linspace(0, 1, points)}, replications)
    common = rng.normal(0, common_sd, replications)[table["rep"]]
    return table.assign(y=rng.normal(100 - 30 * table["x"] + common, 1))


@pytest.mark.parametrize("family", [None, 3])
def test_declaring_a_shared_factor_does_not_bias_the_fit(family):
    rng = np.random.default_rng(2)
    points = ml.designs.factorial({"a": range(10), "b": range(12)})
    truth = 5 * np.maximum(0, points["b"] - points["a"] / 2) ** 1.5
    factors = rng.lognormal(-0.125, 0.5, 50)
    table = replicated(points, 50).assign(y=rng.poisson(np.outer(truth, factors)).ravel())
    errors = []
    for is_declared in (False, True):
        runs = ml.Experiment(table, ["a", "b"], "y", common_random_numbers=is_declared)
        errors.append(np.sqrt(np.mean((ml.fit(runs, family).predict(points) - truth) ** 2)))
    assert errors[1] < 1.2 * errors[0]


def test_differences_between_scenarios_get_their_paired_errors():
    rng = np.random.default_rng(1)
    common = rng.normal(0, 50, 30)
    scenarios = {"A": (280, 0.7), "B": (260, 0.7), "C": (250, 0.7), "D": (230, 10)}
    wide = pd.DataFrame({name: rng.normal(m + common, sd) for name, (m, sd) in scenarios.items()})
    runs = ml.Experiment(wide.melt(var_name="s"), "s", "value", common_random_numbers=True)
    errors = ml.fit(runs).parameters["std_error"][["s[B]", "s[C]", "s[D]"]]
    np.testing.assert_allclose(errors, wide.sub(wide["A"], axis=0).sem()[1:], rtol=0.05)


@pytest.mark.parametrize("points", [12, pytest.param(3200, marks=pytest.mark.long)])
def test_a_shared_shift_gives_the_t_interval_of_the_replications(points):
    table = line(0, 20, points, 6)
    model = ml.fit(ml.Experiment(table, "x", "y", common_random_numbers=True))
    half_width = 2.571 * table.groupby("rep")["y"].mean().sem()  # t with 5 degrees of freedom
    assert np.ptp(model.interval([0.5]).to_numpy()) / 2 == pytest.approx(half_width, rel=0.1)


def test_read_detects_them_by_the_run_numbers_and_the_fit_allows_for_them():
    table = line(0, 8).sample(frac=1, random_state=0)
    with pytest.warns(ml.MetalibWarning, match="share their random numbers"):
        runs = ml.read(table, "x", "y")
    declared = ml.read(table, "x", "y", common_random_numbers=True)
    pd.testing.assert_frame_equal(ml.fit(runs).interval([0.5]), ml.fit(declared).interval([0.5]))
    both = ml.read(line(1, 0), "x", "y") + runs
    assert (both.runs["common_stream"] > 0).tolist() == [False] * 60 + [True] * 60


def test_two_scenarios_are_enough_even_with_a_failed_run():
    table = line(0, 8, points=3, replications=20).drop(index=45)
    with pytest.warns(ml.MetalibWarning, match="share their random numbers"):
        assert ml.read(table, "x", "y").common_random_numbers


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("points, replications", [(2, 3), (4, 2), (12, 5), (3, 50)])
def test_independent_runs_are_not_mistaken_for_them(points, replications):
    for seed in range(10):
        table = line(seed, 0, points, replications)
        in_order = table.sort_values(["x", "y"]).drop(columns="rep")
        for each in (table, in_order):
            assert not ml.read(each, "x", "y").common_random_numbers


@pytest.mark.parametrize("columns", [["x", "rep", "y"], ["x", "y"]])
def test_exact_copies_are_left_out_with_a_warning(columns):
    table = line(0, 0)[columns]
    with pytest.warns(ml.MetalibWarning, match="120 rows are exact copies"):
        runs = ml.read(pd.concat([table] * 3), "x", "y")
    assert runs.runs["y"].tolist() == table["y"].tolist()


def test_a_longer_batch_on_the_same_seeds_adds_only_its_new_runs():
    table = line(0, 0)
    with pytest.warns(ml.MetalibWarning, match="24 rows are exact copies"):
        assert len(ml.read(pd.concat([table.query("rep < 2"), table]), "x", "y").runs) == 60


@pytest.mark.parametrize("columns", [["x", "rep", "y"], ["x", "y"]])
@pytest.mark.parametrize("probability", [0, 0.02, 0.5])
def test_runs_that_agree_by_chance_are_kept(columns, probability):
    table = pd.concat([replicated({"x": range(12)}, 2)] * 2)
    for seed in range(10):
        table["y"] = table["x"] + (np.random.default_rng(seed).random(48) < probability)
        assert len(ml.read(table[columns], "x", "y").runs) == 48
