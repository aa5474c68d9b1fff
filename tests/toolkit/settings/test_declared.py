"""What the user declares travels with the runs, and nothing further on guesses it again."""

import json
import pickle
import warnings

import execution
import numpy as np
import pandas as pd
import pytest

import metalib as ml
from metalib.cli import main
from metalib.designs import factorial, latin_hypercube, lattice

pytestmark = pytest.mark.filterwarnings("error::metalib.MetalibWarning")


def bowl(rng, n):
    return {"y": (n - 370) ** 2 / 1000 + rng.normal(0, 0.3)}


def loaded(rng, x, load=1.0):
    return {"w": rng.normal(x * load, 0.1)}


def digits(value):
    return len(f"{value:.12e}".partition("e")[0].replace(".", "").strip("-0"))


def test_a_range_has_steps_or_a_log_scale():
    ranges = {"hours": ml.Range(0.1, 0.75, step=0.1), "rate": ml.Range(1e-5, 10, log=True)}
    design = latin_hypercube(ranges | {"beds": ml.Range(2, 9, step=3), "on": {1, 0}}, 42, seed=1)
    assert sorted(set(design["hours"])) == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
    assert np.histogram(np.log10(design["rate"]), range(-5, 2))[0].tolist() == [7] * 6
    assert max(map(digits, design["rate"])) <= 4
    assert (sorted(set(design["beds"])), design["beds"].dtype.kind) == ([2, 5, 8], "i")
    assert sorted(set(design["on"])) == [0, 1]
    assert ml.designs.central_composite({"rate": ml.Range(1, 100, log=True)})["rate"].iloc[-1] == 10


@pytest.mark.parametrize("given", [(2, 1), (0, 1, 0), (0, 1, None, True), ("a", 1), (0, np.inf)])
def test_a_range_that_makes_no_sense_is_refused(given):
    with pytest.raises(ml.MetalibError, match="Range"):
        ml.Range(*given)


def test_a_list_of_two_integers_is_a_range_with_a_warning():
    with pytest.warns(ml.MetalibWarning, match=r"tuple \(0, 1\).*set \{0, 1\}"):
        design = latin_hypercube({"site": [0, 1]}, 5, seed=1)
    assert design.equals(latin_hypercube({"site": (0, 1)}, 5, seed=1))
    assert factorial({"site": [0, 1]})["site"].tolist() == [0, 1]


def test_a_design_can_be_stored_and_its_levels_leave_the_model_free(tmp_path):
    design = lattice({"n": range(100, 801, 100)}, 8)
    design.to_parquet(tmp_path / "design.parquet")
    for each, best in [
        (pd.read_parquet(tmp_path / "design.parquet"), 400),
        (factorial({"n": list(design["n"])}), 370),
        (factorial({"n": set(design["n"])}), 400),
    ]:
        runs = pickle.loads(pickle.dumps(ml.simulate(bowl, each, 20, seed=1)))
        assert ml.optimize(ml.fit(runs, 2)).point == {"n": best}


def test_a_model_still_predicts_between_the_steps():
    model = ml.fit(ml.simulate(bowl, lattice({"n": range(100, 801, 100)}, 8), seed=1), 2)
    assert model.predict([370], "raise") == pytest.approx(0, abs=0.2)
    assert ml.solve(model, 100).value == pytest.approx(370 + 1e5**0.5, abs=1)


def test_an_edited_design_loses_what_no_longer_holds():
    design = lattice({"n": range(100, 801, 100)}, 8)
    shorter = ml.fit(ml.simulate(bowl, design[design["n"] > 400], seed=1), 2)
    assert (shorter.region, ml.optimize(shorter).point) == ({"n": (500, 800)}, {"n": 500})
    shifted = ml.fit(ml.simulate(bowl, design + 15, 20, seed=1), 2)
    assert ml.optimize(shifted).point == {"n": 370}


@pytest.mark.parametrize("values", [range(100, 801, 100), [50, 100, 200, 400, 800]])
@pytest.mark.slow
def test_steps_and_lists_hold_when_a_study_goes_on(values):
    first = ml.decide(bowl, {"n": values}, 80, minimize="y", seed=1)
    second = ml.decide(bowl, first.runs, 60, minimize="y", seed=2)
    done = ml.refine(bowl, second.runs, 0.6, 200)
    assert first.point == second.point == ml.optimize(done.model).point == {"n": 400}
    assert set(done.runs.runs["n"]) <= set(values)


def test_a_study_can_be_widened():
    def model(rng, n, rule):
        return bowl(rng, n)["y"] - 5 * (rule == "c")

    first = ml.decide(model, {"n": range(500, 801, 100), "rule": ["a", "b"]}, 60, minimize="y")
    wider = first.runs.with_ranges({"n": range(100, 801, 100), "rule": ["a", "b", "c"]})
    assert first.point["n"] == 500
    assert ml.decide(model, wider, 100, minimize="y").point == {"n": 400, "rule": "c"}


def test_runs_on_both_sides_of_a_held_value_need_no_new_first_design():
    def model(rng, x, load):
        return {"y": 100 * (x - 0.3) ** 2 + load + rng.normal(0, 0.1)}

    runs = ml.simulate(model, latin_hypercube({"x": (0, 1), "load": (1, 2)}, 30, seed=1), 2, seed=1)
    choice = ml.decide(model, runs, 100, minimize="y", fixed={"load": 1.5})
    assert choice.runs.runs.tail(choice.spent)["x"].max() < 0.65


@pytest.mark.filterwarnings("error")
def test_runs_at_whole_numbers_pool_with_runs_between_them():
    both = ml.simulate(loaded, {"x": [1, 2]}, 2, seed=1) + ml.simulate(loaded, {"x": [1.5]}, 2)
    assert sorted(both.points["x"]) == [1, 1.5, 2]


def test_pooled_runs_allow_what_either_declared():
    def runs_at(design, seed):
        return ml.simulate(bowl, design, 20, seed=seed)

    coarse = runs_at(lattice({"n": range(100, 801, 100)}, 8), 1)
    for other, best in [
        (lattice({"n": range(300, 451, 25)}, 3), 375),
        (lattice({"n": [120, 360, 650]}, 3), 360),
        (lattice({"n": (300, 500)}, 3), 370),
        ({"n": [365]}, 400),
    ]:
        found = ml.optimize(ml.fit(coarse + runs_at(other, 2), 2)).point["n"]
        assert found == pytest.approx(best, abs=0.3)


@pytest.fixture
def held():
    table = ml.simulate(loaded, lattice({"x": (0.0, 1.0)}, 4).assign(load=2.0), 3, seed=1).runs
    with pytest.warns(ml.MetalibWarning, match="'load' is always 2.0"):
        return ml.read(table, ["x", "load"], "w")


@pytest.mark.slow
def test_further_runs_are_made_at_the_value_that_was_held(held):
    assert ml.refine(loaded, held, 0.15, 600, seed=1).model.predict([1]) == pytest.approx(
        2, abs=0.15
    )
    goal = {"maximize": "x", "subject_to": [("w", "<=", 0.9)], "seed": 1}
    for fixed, load in [(None, 2), ({"load": 2.0}, 2), ({"load": 3.0}, 3)]:
        with warnings.catch_warnings(action="ignore"):  # a budget this small may not confirm it
            point = ml.decide(loaded, held, 150, fixed=fixed, **goal).point
        assert point["load"] == load and 0.7 < point["x"] * load < 0.9


def test_a_held_input_passes_through_a_plan_in_a_file(held, tmp_path):
    model = ml.fit(held, 1)
    ml.claims.write_csv(ml.suggest(model, held, 9), tmp_path / "plan.csv")
    new = ml.simulate(loaded, pd.read_csv(tmp_path / "plan.csv"), seed=2)
    assert (held + new).inputs == ["x"] and ml.assess(model, new, 1).status == "adequate"

    other = ml.simulate(loaded, new.points.assign(load=3.0), 3)
    assert (held + other).inputs == ["x", "load"]
    with pytest.raises(ml.MetalibError, match="for load = 2.0, the runs for 3.0"):
        ml.assess(model, other)
    with pytest.warns(ml.MetalibWarning, match="all the runs had load = 2"):
        model.predict(other.points)


def test_a_held_input_counts_in_constraints_and_costs_and_need_not_be_an_argument(held):
    model = ml.fit(held, 1)
    assert ml.optimize(model, maximize=True, constraints="4*x + load <= 3").point == {"x": 0.25}
    best = ml.optimize(lambda x, load: load + x, subject_to=[(model, "<=", 9)])
    assert best.value == 2
    new = ml.simulate(lambda rng, x: {"w": rng.normal(2 * x, 0.1)}, ml.suggest(model, held, 9))
    assert (held + new).inputs == ["x"]


def test_a_range_survives_a_file_if_it_is_declared_and_is_noted_if_not(tmp_path):
    design = latin_hypercube({"z": (0, 5)}, 12, seed=1)
    runs = ml.simulate(lambda rng, z: rng.normal(z, 0.1), design, 3)
    runs.runs.to_csv(path := tmp_path / "runs.csv", index=False)
    declared, inferred = ml.read(path, {"z": (0, 5)}, "y"), ml.read(path, "z", "y")
    assert not declared.notes and ml.optimize(ml.fit(declared, 1), maximize=True).point == {"z": 5}
    assert "the range of 'z' is taken to be that of the runs" in inferred.notes[0]

    model = ml.fit(inferred, 1)
    proposed = [*ml.suggest(model, inferred, 30)["z"], ml.optimize(model).point["z"]]
    assert max(map(digits, proposed)) <= 6
    assert design["z"].min() <= min(proposed) and max(proposed) <= design["z"].max()


def test_runs_outside_what_was_declared_are_kept_with_a_warning():
    table = {"n": [1, 2, 3, 4, 5] * 2, "y": [5, 4, 3, 2, 1, 5.1, 3.9, 3, 2.1, 0.9]}
    with pytest.warns(ml.MetalibWarning, match="6 of the 10 rows lie outside n = 1 to 3 in steps"):
        runs = ml.Experiment(table, {"n": range(1, 4, 2)}, "y")
    assert len(runs.runs) == 10 and ml.optimize(ml.fit(runs, 1)).point == {"n": 3}
    with pytest.raises(ml.DataError, match="declared with values such as 'a', but holds 1"):
        ml.Experiment(table, {"n": ["a", "b"]}, "y")


@pytest.mark.parametrize(
    "levels",
    [
        ["+", "-"],
        ["+ve", "=1+1"],
        ["NA", "None", "n/a"],
        ["'+a", "+a", "'b"],
        ["a,b", 'c"d', "é\nf"],
    ],
)
def test_a_csv_file_reads_back_as_it_was(levels, tmp_path):
    def model(rng, rule, x):
        return rng.normal(levels.index(rule) + x, 0.3)

    runs = ml.simulate(model, latin_hypercube({"rule": levels, "x": (-1, 1)}, 9, seed=1), 2)
    ml.claims.write_csv(runs.runs, path := tmp_path / "runs.csv")
    columns = ["rule", "x", "y"]
    assert ml.read(path, ["rule", "x"], "y").runs[columns].equals(runs.runs[columns])
    design = pd.read_csv(path)[["rule"]].assign(x=runs.runs["x"])
    assert ml.simulate(model, design, 1).runs[columns].equals(runs.runs[columns])

    ml.fit(runs, 1).save(tmp_path / "model.json")
    assert main(["predict", str(tmp_path), str(path), "-o", str(tmp_path / "out.csv")]) == 0
    assert (
        ml.read(tmp_path / "out.csv", ["rule", "x"], "y").runs[columns].equals(runs.runs[columns])
    )


@pytest.mark.parametrize(
    "levels", [["1", "02"], ["1.50", "2"], ["1", "01"], ["true", "false"], [" a", "b "]]
)
def test_text_that_looks_like_something_else_reads_back_if_it_is_declared(levels, tmp_path):
    table = pd.DataFrame({"rule": levels * 2, "y": [1.0, 2.0, 1.5, 2.5]})
    ml.claims.write_csv(table, tmp_path / "runs.csv")
    assert ml.read(tmp_path / "runs.csv", {"rule": levels}, "y").runs["rule"].tolist() == levels * 2


@pytest.mark.slow
def test_the_command_and_its_notebook_take_the_declaration(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    design = factorial({"n": [100, 300, 500, 800], "h": [1.5, 2.5], "load": [2]})
    runs = ml.simulate(lambda rng, n, h, load: bowl(rng, n)["y"] + h, design, 3)
    runs.runs.to_csv("runs.csv", index=False)
    flags = "--input n=100:800:100 --input h=1:3:0.5 --input load=2 -y y --family 2 --minimize y"
    assert main(["fit", "runs.csv", *flags.split(), "--at", "load=2", "-o", "study", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["best"]["point"] == {"n": 400, "h": 1}
    plan = pd.read_csv("study/next_runs.csv")
    assert not (plan["n"] % 100).any() and not (plan["h"] % 0.5).any() and set(plan["load"]) == {2}

    stored = json.loads((tmp_path / "study/study.ipynb").read_text())
    again = execution.execute(tmp_path / "study/study.ipynb", tmp_path / "study", {})
    texts = [
        [
            each.get("data", {}).get("text/plain")
            for cell in book["cells"]
            for each in cell.get("outputs", [])
        ]
        for book in (stored, again)
    ]
    assert texts[0] == texts[1]


@pytest.mark.parametrize("text", ["n", "n=1:", "n=5:1", "n=0:1:log", "=1:2", "n=1:2:3:4"])
def test_the_command_refuses_what_is_no_range(text, capsys):
    with pytest.raises(SystemExit):
        main(["fit", "runs.csv", "--input", text, "-y", "y", "-o", "study"])
    assert repr(text) in capsys.readouterr().err


def test_a_switch_counts_as_0_or_1():
    ranges = {"on": [False, True], "n": range(6)}
    design = latin_hypercube(ranges, 20, seed=1, constraints="n <= 2 + 3*on")
    assert design.groupby("on")["n"].max().tolist() == [2, 5]
    runs = ml.simulate(lambda rng, on, n: rng.normal(9 - n + on, 0.01), design)
    assert ml.optimize("10*on - n", subject_to=[(ml.fit(runs, 1), "<", 8.5)]).point == {
        "on": False,
        "n": 2,
    }
    assert factorial({"on": [True], "n": range(9)}, constraints="n <= 3*on")["n"].max() == 3


@pytest.mark.parametrize(
    "names, text",
    [("a b", "a <= 9\n-b <= 3"), ("1 x", "x <= 1"), ("a b a-b", "a-b <= 3"), ("a 2*a", "2*a <= 3")],
)
def test_text_with_two_readings_is_refused(names, text):
    with pytest.raises(ml.MetalibError, match="could be"):
        latin_hypercube(dict.fromkeys(names.split(), (0, 10)), 5, seed=1, constraints=text)


def test_text_with_one_reading_is_not():
    ranges = dict.fromkeys(["a", "b", "a-b"], (0, 10))
    design = latin_hypercube(ranges, 9, seed=1, constraints=["`a-b` <= 3", "a +\n b <= 4"])
    assert design["a-b"].max() <= 3 and (design["a"] + design["b"]).max() <= 4


def test_midpoints_keep_to_the_declared_steps():
    design = lattice({"n": range(0, 41, 5), "k": [1, 2, 4], "x": (0, 1)}, [4, 3, 2])
    halfway = ml.designs.midpoints(design)
    assert {name: sorted(set(own)) for name, own in halfway.items()} == {
        "n": [5, 20, 30],
        "k": [1, 2, 4],
        "x": [0.5],
    }


def test_the_end_of_a_filtered_design_is_rounded():
    design = latin_hypercube({"z": (0, 5)}, 12, seed=1)
    runs = ml.simulate(lambda rng, z: rng.normal(z, 0.1), design[design["z"] < 4], 3)
    assert digits(ml.optimize(ml.fit(runs, 1), maximize=True).point["z"]) <= 4
