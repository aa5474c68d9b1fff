import functools
import json
import math
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import joblib
import numpy as np
import pandas as pd
import pytest

import metalib as ml

DESIGN = {"x": [1, 2, 3]}
CALLS = []


def model(rng, x, shift=0):
    CALLS.append(x)
    return x + shift + rng.normal()


@pytest.fixture(autouse=True)
def forget_calls():
    CALLS.clear()


def same(first, second):
    pd.testing.assert_frame_equal(first.runs, second.runs, check_exact=True)


def test_streams_are_independent_or_common():
    def noise(**options):
        return ml.simulate(lambda rng, x: rng.random(), DESIGN, 50, 1, **options).runs["y"]

    assert noise().nunique() == 150
    assert noise(common_random_numbers=True).nunique() == 50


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
        return {"a": x, "b": math.nan}

    assert list(ml.simulate(both, DESIGN, 1, response="a").runs) == ["x", "replication", "a", "b"]
    with pytest.raises(ml.SimulationError, match="response= must choose"):
        ml.simulate(both, DESIGN, 1)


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


def test_workers_do_not_change_the_result():
    def local(rng, x):
        return rng.normal(x)

    same(ml.simulate(local, DESIGN, 40, 1), ml.simulate(local, DESIGN, 40, 1, n_jobs=-1))


def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed", reason="the cluster extra is not installed")
    marker, parent = str(tmp_path / "died"), os.getpid()

    def fatal(rng, x):
        if x == 2 and os.getpid() != parent and not os.path.exists(marker):
            open(marker, "w").close()
            os._exit(1)
        return rng.normal(x)

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        found = ml.simulate(fatal, DESIGN, 20, 1, n_jobs=-1)
    assert os.path.exists(marker)
    same(found, ml.simulate(fatal, DESIGN, 20, 1))


def test_progress_is_silent_unless_asked_for(capsys):
    ml.simulate(model, DESIGN, 2)
    assert capsys.readouterr() == ("", "")
    ml.simulate(model, DESIGN, 2, progress=True)
    assert "6/6" in capsys.readouterr().err


def test_a_larger_design_reuses_the_checkpoint(tmp_path):
    ml.simulate(model, DESIGN, 2, 1, checkpoint=tmp_path / "c")
    larger = ml.simulate(model, [4, 3, 2, 1], 3, 1, checkpoint=tmp_path / "c")
    assert len(CALLS) == 12
    same(larger, ml.simulate(model, [4, 3, 2, 1], 3, 1))


def closure(rate):
    return lambda rng, x: rng.exponential(rate)


@pytest.mark.parametrize(
    "first, second, message",
    [
        ({}, {"seed": 2}, "seed 1, not 2"),
        ({}, {"common_random_numbers": True}, "common_random_numbers"),
        ({}, {"model": functools.partial(model, shift=1)}, "model 'model-"),
        ({"model": closure(1)}, {"model": closure(2)}, "model"),
        ({"model": lambda rng, x: x + 1}, {"model": lambda rng, x: x + 2}, "model"),
    ],
)
def test_another_experiment_is_refused(tmp_path, first, second, message):
    call = {"model": model, "design": DESIGN, "seed": 1, "checkpoint": tmp_path / "c"}
    ml.simulate(**call | first)
    with pytest.raises(ml.DataError, match=message):
        ml.simulate(**call | second)


def test_a_foreign_or_later_file_is_left_alone(tmp_path):
    (text := tmp_path / "notes.txt").write_text("precious " * 50)
    with pytest.raises(ml.DataError, match="not a checkpoint"):
        ml.simulate(model, DESIGN, checkpoint=text)
    assert text.read_text() == "precious " * 50
    ml.simulate(model, DESIGN, checkpoint=tmp_path / "c")
    with closing(sqlite3.connect(tmp_path / "c")) as db:
        db.execute("PRAGMA user_version = 2")
    with pytest.raises(ml.DataError, match="later metalib"):
        ml.simulate(model, DESIGN, checkpoint=tmp_path / "c")


def test_a_checkpoint_of_format_1_resumes(tmp_path, root):
    path = shutil.copy(root / "tests" / "data" / "checkpoint_v1.sqlite", tmp_path)
    resumed = ml.simulate(model, DESIGN, 3, 1, checkpoint=path)
    assert len(CALLS) == 3  # it holds two replications
    same(resumed, ml.simulate(model, DESIGN, 3, 1))


CHILD = """
import resource, signal, sys, time
import metalib as ml

def slow(rng, x):
    with open("calls", "a") as log:
        log.write(".")
    time.sleep(0.01)
    return rng.normal(x)

signal.signal(signal.SIGINT, signal.default_int_handler)
if "full" in sys.argv:
    resource.setrlimit(resource.RLIMIT_FSIZE, (24576, 24576))
jobs = 2 if "parallel" in sys.argv else 1
print(ml.simulate(slow, [1, 2, 3], 80, 1, jobs, checkpoint="c.sqlite").runs["y"].tolist())
"""


def child(folder, *arguments):
    (folder / "child.py").write_text(CHILD)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "child.py", *arguments]
    return subprocess.Popen(command, cwd=folder, start_new_session=True, **pipes)


def unbroken():
    return ml.simulate(lambda rng, x: rng.normal(x), [1, 2, 3], 80, 1).runs["y"].tolist()


@pytest.mark.parametrize("how", ["kill", "kill parallel", "interrupt", "full"])
def test_resumes_after(tmp_path, how):
    process, calls = child(tmp_path, *how.split()), tmp_path / "calls"
    if how != "full":
        while process.poll() is None and not (calls.exists() and calls.stat().st_size > 60):
            time.sleep(0.005)
        os.killpg(process.pid, signal.SIGINT if how == "interrupt" else signal.SIGKILL)
    _, errors = process.communicate(timeout=120)
    assert process.returncode != 0 and (how != "full" or "the same call resumes" in errors)
    with closing(sqlite3.connect(tmp_path / "c.sqlite")) as db:
        (stored,) = db.execute("SELECT count(*) FROM runs").fetchone()
    assert 0 < stored < 240
    calls.unlink()
    assert json.loads(child(tmp_path).communicate(timeout=120)[0]) == unbroken()
    assert calls.stat().st_size == 240 - stored


def test_two_processes_share_a_checkpoint(tmp_path):
    for process in [child(tmp_path), child(tmp_path)]:
        assert np.array_equal(json.loads(process.communicate(timeout=120)[0]), unbroken())
