import functools
import json
import os
import random
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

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


def test_a_larger_design_reuses_the_checkpoint(tmp_path):
    ml.simulate(model, DESIGN, 2, 1, checkpoint=tmp_path / "c")
    larger = ml.simulate(model, [4, 3, 2, 1], 3, 1, checkpoint=tmp_path / "c")
    assert len(CALLS) == 12 + 3  # three were repeated, as a check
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


class Settings:
    nurses = [2, 1]
    current = 0


def staffed(rng, x):
    Settings.current = x  # as scripts with global settings do
    return {
        "y": Settings.current * Settings.nurses[0] + rng.normal(),
        "seconds": time.time_ns() % 10**9,
    }


def test_behaviour_decides_whether_the_model_is_the_same(tmp_path, monkeypatch):
    call = functools.partial(ml.simulate, staffed, DESIGN, 2, checkpoint=tmp_path / "c")
    same(call(), call())
    monkeypatch.setattr(Settings, "nurses", [5, 1])
    for options in ({}, {"n_jobs": 2}, {"model_id": "new"}):
        with pytest.raises(ml.DataError, match="has changed") as caught:
            call(**options)
    name = str(caught.value).split("model_id=")[1].split("'")[1]
    assert len(call(model_id=name).runs) == 6


def test_a_model_id_is_the_users_word(tmp_path):
    call = functools.partial(ml.simulate, design=DESIGN, replications=2, checkpoint=tmp_path / "c")
    same(call(model, model_id="one"), call(functools.partial(model, shift=9), model_id="one"))
    assert len(CALLS) == 6
    with pytest.raises(ml.DataError, match="model 'one', not 'two'"):
        call(model, model_id="two")


def test_a_failed_run_does_not_block_and_is_tried_again(tmp_path):
    def fragile(rng, x):
        return model(rng, x) / (x - 2)

    def mended(rng, x):
        return model(rng, x) / ((x - 2) or 1)

    call = functools.partial(ml.simulate, design=DESIGN, replications=2, checkpoint=tmp_path / "c")
    with pytest.raises(ml.SimulationError, match="on_error='record'"):
        call(fragile)
    with pytest.warns(ml.MetalibWarning):
        assert len(call(fragile, on_error="record").failures) == 2
    same(call(mended), ml.simulate(mended, DESIGN, 2))


def test_an_older_file_of_unseeded_runs_resumes_whole(tmp_path, root):
    path = shutil.copy(root / "tests" / "data" / "checkpoint_v1.sqlite", tmp_path)
    with pytest.raises(ml.DataError, match="has changed"):
        ml.simulate(functools.partial(model, shift=1), DESIGN, 2, 1, checkpoint=path)
    with pytest.warns(ml.MetalibWarning, match="no seed fixed"):
        resumed = ml.simulate(lambda rng, x: random.gauss(x), DESIGN, 2, 1, checkpoint=path)
    same(resumed, ml.simulate(model, DESIGN, 2, 1))


def test_a_model_with_its_own_unseeded_generator_is_told_so(tmp_path):
    def own(rng, x):
        return np.random.default_rng().normal()

    ml.simulate(own, DESIGN, 2, checkpoint=tmp_path / "c")
    with pytest.raises(ml.DataError, match="does not repeat its own runs"):
        ml.simulate(own, DESIGN, 2, checkpoint=tmp_path / "c")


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
    assert len(CALLS) == 3 + 3  # it holds two replications, and three runs are checked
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
@pytest.mark.slow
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
    assert calls.stat().st_size in range(240 - stored + 1, 240 - stored + 4)


@pytest.mark.slow
def test_two_processes_share_a_checkpoint(tmp_path):
    for process in [child(tmp_path), child(tmp_path)]:
        assert np.array_equal(json.loads(process.communicate(timeout=120)[0]), unbroken())
