import hashlib
import math
import os
import random
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from counted import CALLS, DESIGN, model, same

import metalib as ml


@pytest.fixture(autouse=True)
def forget_calls():
    CALLS.clear()


def test_streams_are_independent_or_common():
    def noise(**options):
        return ml.simulate(lambda rng, x: rng.random(), DESIGN, 50, 1, **options).runs["y"]

    assert noise().nunique() == 150
    assert noise(common_random_numbers=True).nunique() == 50


@pytest.mark.parametrize("seed", [0, 7, 2**40, 2**200])
def test_the_generator_is_the_documented_one(seed):
    def draws(rng, x=None):
        return rng.random(), rng.spawn(2)[1].random()

    key = np.frombuffer(hashlib.sha256(b'{"x": 1}').digest()[:12], "<u4").tolist()
    documented = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(*key, 3)))
    assert ml.replay(draws, {"x": 1}, 3, seed) == draws(documented)


def test_earlier_runs_keep_their_values():
    def two(rng, a, b):
        return rng.random()

    small = ml.simulate(two, {"a": [1, 2], "b": ["u", "v"]}, 3, seed=5).runs
    large = ml.simulate(two, {"b": ["w", "v", "u"], "a": [0.5, 2.0, 1.0]}, 6, seed=5).runs
    assert len(small.astype({"a": float}).merge(large)) == len(small)


def test_a_repeated_point_gets_further_replications():
    same(ml.simulate(model, [1, 1], 2, seed=1), ml.simulate(model, [1], 4, seed=1))


def test_inputs_keep_their_types():
    seen = []
    ml.simulate(
        lambda rng, **point: seen.append(point) or 0, {"n": [2], "p": [0.5], "on": [True]}, 1
    )
    assert [type(value) for value in seen[0].values()] == [int, float, bool]


def test_several_responses():
    def both(rng, x):
        return {"a": x + rng.random(), "b": math.nan if x == 1 else -rng.random()}

    runs = ml.simulate(both, DESIGN, 2)
    assert (runs.response, runs.responses) == ("a", ["a", "b"])
    with pytest.warns(ml.MetalibWarning, match="2 runs have no value of 'b'"):
        other = runs.of("b")
    assert list(other.points["x"]) == [2, 3] and list(other.failures["x"]) == [1, 1]
    assert sorted(other.of("a").runs["a"]) == sorted(runs.runs["a"])
    with pytest.raises(ml.SimulationError, match="no response 'c'"):
        ml.simulate(both, DESIGN, 1, response="c", on_error="record")


def drawing(rng, x):
    return random.random() + np.random.random()  # noqa: NPY002


def test_the_global_generators_are_seeded_for_each_run_and_given_back():
    random.seed(5)
    before = random.getstate(), str(np.random.get_state())  # noqa: NPY002
    runs = ml.simulate(drawing, DESIGN, 20, 1)
    assert (random.getstate(), str(np.random.get_state())) == before  # noqa: NPY002
    assert runs.runs["y"].nunique() == 60
    assert ml.replay(drawing, {"x": 1}, 1, seed=1) == runs.runs["y"][1]
    same(runs, ml.simulate(drawing, DESIGN, 20, 1, n_jobs=2))
    assert not runs.runs.equals(ml.simulate(drawing, DESIGN, 20, 2).runs)
    assert ml.simulate(drawing, DESIGN, 20, common_random_numbers=True).runs["y"].nunique() == 20


def test_a_fixed_seed_is_named():
    with pytest.warns(ml.MetalibWarning, match="fixed seed") as caught:
        runs = ml.simulate(lambda rng, x: x + np.random.default_rng(42).random(), [1, 2, 3, 4], 3)
    assert caught[0].filename == __file__
    assert "fixed seed" in str(ml.assess(ml.fit(runs, 1), runs))


@pytest.mark.parametrize("design", [DESIGN, [1, 2]])
def test_a_wrong_signature_gets_the_right_one(design):
    def clinic(x):
        return x

    with pytest.raises(ml.SimulationError, match=r"def clinic\(rng, x\)"):
        ml.simulate(clinic, design, on_error="record")


def test_finished_runs_survive_an_interrupt():
    def interrupted(rng, x):
        if x == 3:
            raise KeyboardInterrupt
        return rng.random()

    with pytest.raises(KeyboardInterrupt) as caught:
        ml.simulate(interrupted, DESIGN, 4)
    assert list(caught.value.finished["x"]) == [1] * 4 + [2] * 4


def test_failures_are_recorded_named_in_the_verdict_and_avoided():
    def fragile(rng, x):
        if x > 7 or (x == 2 and rng.random() < 0.5):
            raise ValueError("unstable")
        return rng.normal(x, 0.1 * x)

    with pytest.warns(ml.MetalibWarning, match="runs failed"):
        runs = ml.simulate(fragile, [1.0, 2, 4, 6, 7.5], 8, seed=1, on_error="record")
    runs += ml.simulate(lambda rng, x: rng.normal(x, 1), [9.0], 8, seed=1)
    failures = runs.failures
    assert list(failures) == ["x", "replication", "error"] and len(failures) + len(runs.runs) == 48
    assert set(failures["error"]) == {"ValueError: unstable"}
    model = ml.fit(runs, 1)
    assert "8 of 8 at x = 7.5" in str(ml.assess(model, runs))
    plan = ml.suggest(model, runs, 300)
    assert not plan["x"].between(6.7, 8.3).any()
    assert plan.query("x == 2")["first_replication"].tolist() in ([], [8])
    with pytest.raises(ml.SimulationError, match="no run succeeded"):
        ml.simulate(fragile, [8, 9], 2, on_error="record")


@pytest.mark.slow
def test_the_kernels_run_where_nothing_can_be_written(root, tmp_path):
    shutil.copytree(root / "metalib", tmp_path / "metalib", ignore=shutil.ignore_patterns("__py*"))
    for folder in [path.parent for path in tmp_path.rglob("__init__.py")]:
        (folder / "__pycache__").touch()  # a file in the way stops even root
    (tmp_path / "home").touch()
    places = {name: str(tmp_path / "home" / "x") for name in ("HOME", "XDG_CACHE_HOME")}
    policy = {"reorder_point": 20, "reorder_quantity": 40}
    code = (
        "import metalib.queues.engine_jit, metalib.families.backpropagation_jit, metalib as ml;"
        f"print(ml.__file__, ml.replay(ml.systems.inventory, {policy}, 0, 1))"
    )
    environment = os.environ | places | {"NUMBA_CACHE_DIR": ""}
    said = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert said.decode().split() == [
        str(tmp_path / "metalib" / "__init__.py"),
        str(ml.replay(ml.systems.inventory, policy, 0, 1)),
    ]


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("fault", ["raise", "nan"])
def test_a_failed_run_can_be_found_and_replayed(n_jobs, fault):
    def fragile(rng, x):
        if (value := rng.random()) > 0.8 and x == 3:
            return math.nan if fault == "nan" else 1 / 0
        return value

    with pytest.raises(ml.SimulationError, match=r"'x': 3}, replication \d+.*\n.*replay") as caught:
        ml.simulate(fragile, DESIGN, 20, 1, n_jobs)
    error = caught.value
    assert len(error.finished) >= 20
    assert ml.replay(lambda rng, x: rng.random(), error.point, error.replication, 1) > 0.8


def test_progress_is_silent_unless_asked_for(capsys):
    ml.simulate(model, DESIGN, 2)
    assert capsys.readouterr() == ("", "")
    ml.simulate(model, DESIGN, 2, progress=True)
    assert "6/6" in capsys.readouterr().err


@pytest.mark.filterwarnings("error")
def test_repeated_centres_of_a_deterministic_model_are_no_sign_of_a_fixed_seed():
    design = ml.designs.central_composite({"a": (0, 1), "b": (0, 1)}, centres=3)
    assert not ml.simulate(lambda rng, a, b: a + b, design, replications=1).notes


@pytest.mark.parametrize(
    "value, words",
    [
        (np.arange(5.0), "returned 5 values in one ndarray, but a response must be a number"),
        ({"wait": np.ones(3)}, "returned 3 values in one ndarray for 'wait'"),
        (pd.Series([1.0, 2.0]), "returned 2 values in one Series"),
        (object, "must be a number"),
    ],
)
def test_what_is_no_number_is_named(value, words):
    with pytest.raises(ml.SimulationError, match=words):
        ml.simulate(lambda rng, x: value, [1])


def test_an_array_of_one_value_is_a_number():
    assert ml.simulate(lambda rng, x: np.array([x]), [1, 2], 1).runs["y"].tolist() == [1, 2]


def test_levels_come_back_from_a_file_of_next_runs(tmp_path):
    levels = ["+1 nurse", "-1 nurse", "=base", "'quoted'"]
    ml.claims.write_csv(pd.DataFrame({"staff": levels}), tmp_path / "next.csv")
    design = pd.read_csv(tmp_path / "next.csv")
    assert design["staff"][0] == "'+1 nurse"
    runs = ml.simulate(lambda rng, staff: levels.index(staff), design, 1)
    assert runs.runs["staff"].tolist() == levels
