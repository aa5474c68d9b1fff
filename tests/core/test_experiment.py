import pickle

import numpy as np
import pandas as pd
import pytest

import metalib as ml
from metalib import designs


def test_summary_with_unequal_replications_single_runs_and_no_variance():
    frame = {"x": [2, 1, 1, 1, 3, 3, 3], "y": [7, 1, 2, 6, 0.1, 0.1, 0.1]}
    summary = ml.Experiment(frame, ["x"], "y").summary()
    assert list(summary) == ["x", "n", "mean", "std"]
    np.testing.assert_array_equal(summary, [[1, 3, 3, 7**0.5], [2, 1, 7, np.nan], [3, 3, 0.1, 0]])


def test_rows_of_means_pool_as_their_runs_would():
    a, b = np.array([1.0, 2, 6]), np.array([4.0, 9])
    rows = {
        "x": [1, 1],
        "y": [a.mean(), b.mean()],
        "n": [3, 2],
        "s": [a.std(ddof=1), b.std(ddof=1)],
    }
    summary = ml.Experiment(rows, "x", "y", count="n", std="s").summary()
    np.testing.assert_allclose(summary, [[1, 5, 4.4, np.r_[a, b].std(ddof=1)]])


def test_an_input_may_be_called_n():
    summary = ml.Experiment({"n": [5, 5], "y": [1, 3]}, "n", "y").summary()
    assert summary.loc[0, ["n (input)", "n", "mean"]].tolist() == [5, 2, 2]


@pytest.mark.parametrize(
    "frame, message",
    [
        ({"x": [1, 2], "y": [1, np.nan]}, "row 1, column 'y'"),
        ({"x": [1, np.inf], "y": [1, 2]}, "row 1, column 'x'"),
        ({"x": [1, "a"], "y": [1, 2]}, "row 1, column 'x': 'a'"),
        ({"x": [1], "yy": [1]}, "did you mean 'yy'"),
        ({"x": [], "y": []}, "no runs"),
    ],
)
def test_bad_frames_are_refused_by_place(frame, message):
    with pytest.raises(ml.DataError, match=message):
        ml.Experiment(frame, ["x"], "y")


def test_experiments_add_up_but_not_twice():
    first, second = (ml.simulate(lambda rng, x: rng.random(), [1, 2], 3, seed) for seed in (1, 2))
    assert (first + second).summary()["n"].tolist() == [6, 6]
    with pytest.raises(ml.DataError, match="same runs"):
        first + first


def test_edits_to_the_runs_count():
    runs = ml.simulate(lambda rng, x: x + rng.normal(0, 0.01), [1, 2, 3, 4], 5, seed=1)
    assert ml.fit(runs, 1).region == {"x": (1, 4)}
    runs.runs = runs.runs[runs.runs["x"] < 4].copy()
    assert ml.fit(runs, 1).region == {"x": (1, 3)} and "15 runs" in repr(runs)
    runs.runs["y"] *= 60
    assert ml.fit(runs, 1).predict([2]) == pytest.approx(120, abs=1)
    runs.runs.loc[0, "y"] = 1e6
    assert runs.summary()["mean"][0] > 1e5
    runs.runs.loc[0, "y"] = np.nan
    with pytest.raises(ml.DataError, match="row 0, column 'y'"):
        ml.fit(runs, 1)


@pytest.mark.parametrize("size", [9, 13, 40])
def test_designs_with_whole_numbers_and_levels(size):
    inputs = {"beds": range(4, 13), "load": (0.5, 0.9), "rule": ["a", "b"]}
    design = designs.latin_hypercube(inputs, size, seed=1)
    assert design["beds"].dtype.kind == "i" and set(design["beds"]) == set(range(4, 13))
    assert all(np.ptp(design[name].value_counts().values) <= 1 for name in ("beds", "rule"))
    lattice = designs.lattice(inputs | {"beds": range(4, 8)}, [size, 2, 5])
    assert len(lattice) == 4 * 2 * 2 and lattice["beds"].dtype.kind == "i"
    assert list(designs.lattice({"beds": range(4, 13)}, 3)["beds"]) == [4, 8, 12]


def test_a_designs_box_is_the_region_unless_the_design_was_cut():
    def fitted(design):
        return ml.fit(ml.simulate(lambda rng, a, n: rng.normal(a + n), design, 2), 1).region

    design = designs.latin_hypercube({"a": (0, 1), "n": range(100, 201)}, 10, seed=1)
    assert fitted(design) == {"a": (0, 1), "n": (100, 200)}
    low, high = fitted(design[design["a"] < 0.5])["a"]
    assert low == 0 and high < 0.5
    assert fitted(design.assign(a=design["a"] + 5))["a"][0] > 5


def test_latin_hypercube_has_one_point_a_slice():
    design = designs.latin_hypercube({"a": (0, 20), "b": (-20, 0)}, 20, seed=1)
    assert sorted(np.floor(design["a"])) == list(range(20))
    assert sorted(np.floor(design["b"])) == list(range(-20, 0))


def test_minimum_bias_designs_match_known_ones():
    chebyshev = [-0.794654, -0.187592, 0.187592, 0.794654]  # nodes of equal-weight quadrature
    np.testing.assert_allclose(
        designs.minimum_bias({"x": (-1, 1)}, 2, 4)["x"], chebyshev, atol=1e-6
    )
    assert designs.minimum_bias({"x": (-1, 1)}, 5, 10).attrs["mismatch"] > 1e-5
    composite = designs.minimum_bias(dict.fromkeys("abc", (-1, 1)), 2, 17)
    np.testing.assert_allclose(np.unique(composite.abs()), [0, 0.697, 0.943], atol=2e-3)


def test_lattice_composite_and_midpoints():
    lattice = designs.lattice({"a": (0, 4), "b": (1, 2)}, [3, 2])
    assert lattice.values.tolist() == [[0, 1], [0, 2], [2, 1], [2, 2], [4, 1], [4, 2]]
    assert designs.midpoints(lattice).values.tolist() == [[1, 1.5], [3, 1.5]]
    composite = designs.central_composite({"a": (0, 2), "b": (0, 2)}, corner=0.5, centres=2)
    assert len(composite) == 10 and composite.iloc[0].tolist() == [0.5, 0.5]
    assert designs.midpoints(pd.DataFrame({"c": ["u", "v"]}))["c"].tolist() == ["u", "v"]
    with pytest.raises(ml.MetalibError, match="low, high"):
        designs.lattice({"a": (2, 1)}, 3)


def test_fitting_and_judging_leave_the_experiment_as_it_was():
    runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
    size, table = len(pickle.dumps(runs)), runs.runs.copy()
    for model in (ml.fit(runs), ml.fit(runs, "pole"), ml.fit(runs, quantile=0.8)):
        ml.assess(model, runs)
    assert len(pickle.dumps(runs)) == size and runs.runs.equals(table)
    copied = pickle.loads(pickle.dumps(runs))
    assert ml.fit(copied).predict([11]) == ml.fit(runs).predict([11])
