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
import warnings
from contextlib import closing

import numpy as np
import pytest
from counted import CALLS, DESIGN, model, same
from sampling import first_only

import metalib as ml
from metalib.toolkit.workers import checkpoint as checkpoints


@pytest.fixture(autouse=True)
def forget_calls():
    CALLS.clear()


def test_a_larger_design_reuses_the_checkpoint(tmp_path):
    ml.simulate(model, DESIGN, 2, 1, checkpoint=tmp_path / "c")
    larger = ml.simulate(model, [4, 3, 2, 1], 3, 1, checkpoint=tmp_path / "c")
    assert len(CALLS) == 12 + 6  # the stored ones were repeated, as a check
    assert larger.notes[0].startswith(
        "6 of the 12 runs were reused from the checkpoint, and 6 were"
    )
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


@pytest.mark.slow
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
    assert len(CALLS) == 3 + 6  # it holds two replications, which are checked
    same(resumed, ml.simulate(model, DESIGN, 3, 1))


CHILD = """
import signal, sys, time
import metalib as ml

def slow(rng, x):
    with open("calls", "a") as log:
        log.write(".")
    time.sleep(0.01)
    return rng.normal(x)

signal.signal(signal.SIGINT, signal.default_int_handler)
if "full" in sys.argv:
    import resource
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


@pytest.mark.parametrize("how", first_only(["kill parallel", "kill", "interrupt", "full"]))
@pytest.mark.slow
def test_resumes_after(tmp_path, how):
    if os.name == "nt" and not how.startswith("kill"):
        pytest.skip("Windows has no such signal or limit")
    process, calls = child(tmp_path, *how.split()), tmp_path / "calls"
    if how != "full":
        while process.poll() is None and not (calls.exists() and calls.stat().st_size > 60):
            time.sleep(0.005)
        os.killpg(process.pid, signal.SIGINT) if how == "interrupt" else process.kill()
    _, errors = process.communicate(timeout=120)
    assert process.returncode != 0 and (how != "full" or "the same call resumes" in errors)
    with closing(sqlite3.connect(tmp_path / "c.sqlite")) as db:
        (stored,) = db.execute("SELECT count(*) FROM runs").fetchone()
    assert 0 < stored < 240
    calls.unlink()
    assert json.loads(child(tmp_path).communicate(timeout=120)[0]) == unbroken()
    assert calls.stat().st_size in range(240 - stored + 1, 241)


@pytest.mark.long
def test_two_processes_share_a_checkpoint(tmp_path):
    for process in [child(tmp_path), child(tmp_path)]:
        assert np.array_equal(json.loads(process.communicate(timeout=120)[0]), unbroken())


def wait(rng, nurses, doctors):
    return rng.exponential(30 / nurses + 5 / doctors)


def breakdowns(cost):
    return lambda rng, x: 100 * x + rng.normal() - cost * (rng.random() < 0.02)


def losses(cost):
    return lambda rng, x: {"wait": x + rng.normal(), "lost": cost * (rng.random() < 0.02)}


def ruled(effect):
    return lambda rng, rule: rng.normal() + effect * (rule == "d")


SQUARE = ml.designs.factorial({"nurses": range(1, 6), "doctors": range(1, 6)})
EDITS = {
    "swapped arguments": (wait, lambda rng, nurses, doctors: wait(rng, doctors, nurses), SQUARE, 3),
    "a rare cost": (breakdowns(20), breakdowns(80), DESIGN, 3),
    "a rare second response": (losses(1), losses(10), DESIGN, 6),
    "one level": (ruled(0), ruled(0.1), {"rule": list("abcdef")}, 12),
    "a new response": (losses(1), lambda rng, x: losses(1)(rng, x) | {"cost": x}, DESIGN, 3),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_shows_in_the_first_only_runs_that_are_repeated(tmp_path, monkeypatch, name):
    old, new, design, repeats = EDITS[name]
    monkeypatch.setattr(checkpoints, "_CHECK_SECONDS", 0)
    monkeypatch.setattr(checkpoints, "_FEWEST_CHECKED", repeats)
    ml.simulate(old, design, 50, seed=1, checkpoint=tmp_path / "c")
    with pytest.raises(ml.DataError, match="has changed"):
        ml.simulate(new, design, 50, seed=1, checkpoint=tmp_path / "c")


def test_a_changed_source_is_warned_of_until_it_has_been_checked_well(tmp_path, monkeypatch):
    call = functools.partial(ml.simulate, design=DESIGN, replications=20, checkpoint=tmp_path / "c")
    call(model)
    edited = functools.partial(model, shift=0)
    monkeypatch.setattr(checkpoints, "_CHECK_SECONDS", 0)
    with warnings.catch_warnings(action="error"):
        assert "and 3 were repeated" in call(model).notes[0]
    with pytest.warns(ml.MetalibWarning, match="source has changed .* only 3 of 60"):
        call(edited)
    monkeypatch.setattr(checkpoints, "_CHECK_SECONDS", 60)
    assert "and 60 were repeated" in call(edited).notes[0]
    monkeypatch.setattr(checkpoints, "_CHECK_SECONDS", 0)
    with warnings.catch_warnings(action="error"):
        call(edited)


@pytest.mark.parametrize("differs_in", ["its source", "a value that it reads"])
def test_of_two_models_that_start_together_the_second_is_refused(tmp_path, differs_in):
    call = functools.partial(ml.simulate, design=DESIGN, replications=5, checkpoint=tmp_path / "c")
    state, refusals = {"shift": 0, "starts": 0}, []

    def run(rng, x):
        shift = state["shift"]
        state["starts"] += 1
        if state["starts"] == 1:  # the file is open, and still has no runs
            state["shift"] = 1
            try:
                call(run if differs_in != "its source" else closure(2))
            except ml.DataError as error:
                refusals.append(str(error))
            state["shift"] = 0
        return rng.normal(x + shift)

    try:
        call(run)
    except ml.DataError as error:  # it was overtaken, and so was the second to store a run
        refusals.append(str(error))
        state["shift"] = 1
    assert len(refusals) == 1 and "in use by another model" in refusals[0]
    same(call(run), ml.simulate(run, DESIGN, 5))
