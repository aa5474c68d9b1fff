"""No wild fit: generated problems, and kinds of runs that are known to mislead a fit."""

import re

import numpy as np
import pandas as pd
import pytest
from bench_sweep import trial

import metalib as ml


def rmse(model, points, truth):
    return np.sqrt(np.mean((model.predict(points, "allow") - truth) ** 2))


@pytest.mark.long
def test_generated_problems_are_fitted_better_than_by_interpolation():
    counts = {"means": 12, "shares": 4, "quantiles": 3, "single runs": 3}
    trials = pd.DataFrame([trial(kind, i) for kind, count in counts.items() for i in range(count)])
    assert not trials["wild"].any()
    assert trials["ratio"].median() < 0.8
    assert trials["coverage"].mean() > 0.85


def outbreak(rng, r0):
    """The mean is 3 up to r0 = 1, and then rises from that kink. Runs have two peaks."""
    is_major = rng.random() < 1 - 1 / r0
    return rng.poisson(1000 * (1 - 1 / r0**2)) if is_major else rng.geometric(1 / 3)


@pytest.mark.parametrize("seed", range(6))
def test_a_kink_near_zero_gives_no_spike(seed):
    runs = ml.simulate(outbreak, np.linspace(0.5, 3, 11), 10, seed)
    model, grid = ml.fit(runs), np.linspace(0.5, 3, 1000)
    assert model.predict(grid).max() < runs.runs["y"].max()
    assert model.interval(grid, outside="allow")["high"].max() < 3 * runs.runs["y"].max()


@pytest.mark.parametrize("seed", range(8))
def test_a_gap_beside_the_lowest_point_gives_no_spike(seed):
    """In logs the gap is most of the range, and a polynomial trend is free to swing in it."""
    x = np.repeat([0.002, 0.33, 0.45, 0.5, 0.55, 0.62, 0.64, 0.76, 0.85, 0.9, 0.94, 0.96], 5)
    mean = 0.05 + 30 * np.exp(-30 * (x - 0.6) ** 2)
    y = mean * np.random.default_rng(seed).gamma(4, 0.25, len(x))
    runs = ml.Experiment({"x": x, "y": y}, "x", "y")
    model = ml.fit(runs)
    assert model.predict(np.geomspace(0.002, 0.33, 200)).max() < y.max()
    assert ml.assess(model, runs).typical_bound < y.max()


@pytest.mark.parametrize("seed", range(6))
def test_single_runs_that_are_often_zero_are_not_taken_for_the_mean(seed):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.random((150, 5)), columns=list("abcde"))
    mean = 5 + 4 * x["a"] + 2 * x["b"] * x["c"]
    y = mean * rng.exponential(2, len(x)) * (rng.random(len(x)) < 0.5)
    runs = ml.Experiment(x.assign(y=y), list(x), "y")
    model, test = ml.fit(runs), pd.DataFrame(rng.random((500, 5)), columns=list(x))
    assert rmse(model, test, 5 + 4 * test["a"] + 2 * test["b"] * test["c"]) < y.std() / 2
    assert model.std(test, "allow").mean() > y.std() / 2  # the scatter is known to be noise


def test_a_negative_response_is_fitted_as_its_mirror_image_is():
    x = np.repeat(np.linspace(0, 1, 15), 5)
    y = 10 ** (12 * x) * np.random.default_rng(0).gamma(20, 0.05, len(x))
    grid = np.linspace(0, 1, 40)
    up, down = (ml.fit(ml.Experiment({"x": x, "y": sign * y}, "x", "y")) for sign in (1, -1))
    np.testing.assert_allclose(down.predict(grid), -(10 ** (12 * grid)), rtol=0.15)
    np.testing.assert_allclose(down.predict(grid), -up.predict(grid), rtol=0.01)


@pytest.mark.parametrize("rows", [2000, pytest.param(5000, marks=pytest.mark.long)])
@pytest.mark.long
def test_a_narrow_peak_in_a_large_table_is_found(rows):
    def mean(x):
        return 1 + x["a"] + 100 * np.exp(-((x - 0.6) ** 2).sum(axis=1) / 0.03**2)

    rng = np.random.default_rng(0)
    x, test = (pd.DataFrame(rng.random((n, 2)), columns=["a", "b"]) for n in (rows, 20_000))
    runs = ml.Experiment(x.assign(y=rng.normal(mean(x), 0.2)), ["a", "b"], "y")
    model = ml.fit(runs)
    error = rmse(model, test, mean(test))
    assert error < mean(test).std() / 4
    assert ml.assess(model, runs).typical_bound > error / 3


@pytest.mark.parametrize("rows", [2900, 3100, 3860])
@pytest.mark.long
def test_the_clinic_is_as_accurate_on_either_side_of_3000_points(reference, rows):
    files = [reference / "studies" / f"{name}.csv.gz" for name in ("clinic", "clinic_test")]
    table, test = map(pd.read_csv, files)
    inputs = list(table.drop(columns="mean_wait_i"))
    model = ml.fit(ml.Experiment(table[:rows], inputs, "mean_wait_i"))
    assert rmse(model, test[inputs], test["mean_wait_i"]) < 0.3


@pytest.mark.long
def test_close_pairs_of_runs_near_an_assumed_bound_are_not_trusted_too_much():
    n = np.repeat(
        [20, 21, 22, 25, 26, 27, 28, 30, 32, 35, 36, 37], [2, 2, 2, 2, 40, 30, 4, 4, 2, 2, 2, 2]
    )
    covered = []
    for seed in range(40):
        level = np.random.default_rng(seed).normal(0.5 + 0.012 * n, 0.02)
        ((low, high),) = ml.fit(ml.Experiment({"n": n, "y": level}, "n", "y")).interval([37]).values
        covered.append(low < 0.944 < high)
    assert sum(covered) >= 35  # the 1% quantile, for a coverage of 95%, is 34


@pytest.mark.parametrize("seed", [0, 1, 6])
def test_quantiles_keep_their_order(seed):
    design = ml.designs.latin_hypercube({"a": (0.0, 1.0), "b": (0.0, 1.0)}, 60, seed=seed)
    runs = ml.simulate(lambda rng, a, b: a + rng.normal(0, 0.2), design, 4, seed=seed)
    line = pd.DataFrame({"a": np.linspace(0, 1, 50), "b": 0.5})
    upper, lower = (ml.fit(runs, quantile=p).predict(line) for p in (0.95, 0.9))
    np.testing.assert_allclose(upper - lower, 0.2 * (1.645 - 1.282), atol=0.04)


@pytest.mark.slow
def test_only_the_weak_part_is_named_and_the_runs_asked_for_are_listed(root, tmp_path):
    runs = ml.read(root / "data" / "examples" / "forest_fire.csv", "density", "burned")
    model = ml.fit(runs)
    verdict = ml.assess(model, runs)
    low, high = map(int, re.search(r"where density is (\d+) to (\d+):", repr(verdict)).groups())
    assert 55 <= low <= 59 < high <= 65  # fire first crosses a square lattice at 59.3%
    ml.report(model, runs, tmp_path)
    listed = pd.read_csv(tmp_path / "next_runs.csv")["replications"].sum()
    assert f"About {listed} more runs" in verdict.advice


def wards(table):
    return 0.5 + 0.3 * table["size"] * np.exp((table["size"] * table["bays"] - 45) / 3)


def test_an_empty_corner_is_named_and_not_judged():
    points = ml.designs.factorial({"size": range(3, 23), "bays": range(2, 16)}).query(
        "size * bays <= 45"
    )
    table = points.loc[points.index.repeat(30)]
    table = table.assign(wait=wards(table) * np.random.default_rng(1).gamma(4, 0.25, len(table)))
    runs = ml.Experiment(table, ["size", "bays"], "wait")
    model = ml.fit(runs)
    verdict = ml.assess(model, runs)
    assert 0.5 < verdict.error / rmse(model, points, wards(points)) < 2
    size, bays = re.search(
        r"size is (\d+) or more and bays is (\d+) or more", repr(verdict)
    ).groups()
    assert int(size) * int(bays) > 45
    assert ml.suggest(model, runs, 60).eval("size * bays <= 45").all()
    with pytest.warns(ml.MetalibWarning, match="size = 20, bays = 10 is a guess"):
        model.interval({"size": [5, 20], "bays": [5, 10]})
    corner = ml.assess(model, runs, within={"size": (15, 22), "bays": (10, 15)})
    assert corner.status == "cannot tell" and "more than its whole range" in corner.summary[0]


def test_an_interval_beyond_every_run_is_marked_as_a_guess(recwarn):
    def wait(rng, a, b):
        return rng.gamma(50, 1 / (1.02 - a * b) / 50)

    design = ml.designs.factorial(dict.fromkeys("ab", np.linspace(0, 1, 6))).query("a + b < 1.7")
    model = ml.fit(ml.simulate(wait, design, 5, seed=1))
    model.interval(design)
    model.interval({"a": 1.0, "b": 1.0}, outside="allow")
    assert not recwarn
    with pytest.warns(ml.MetalibWarning, match="a = 1, b = 1 is a guess"):
        model.interval({"a": 1.0, "b": 1.0})
