"""Runs in other processes: our own workers, a Dask cluster, and external programs."""

import importlib
import os
import pickle
import signal
import string
import subprocess
import sys
import threading
import time

import distributed
import joblib
import pandas as pd
import psutil
import pytest

import metalib as ml
from metalib.core.replication import Job
from metalib.toolkit.workers import backends, pool, user_code

pytestmark = pytest.mark.filterwarnings("ignore:.*runs failed:metalib.MetalibWarning")
DESIGN = {"x": [1, 2, 3]}
LOOPBACK = "127.0.0.1:0"  # a free port; even with no dashboard, Dask would listen on 8787


def same(first, second):
    pd.testing.assert_frame_equal(first.runs, second.runs, check_exact=True)


@pytest.fixture(params=["copied", "imported anew"])
def workers(request, monkeypatch):
    if request.param == "copied" and sys.platform != "linux":
        pytest.skip("workers are copies only on Linux")
    monkeypatch.setattr(pool, "can_fork", lambda: request.param == "copied")
    return request.param


@pytest.fixture
def ward(tmp_path, monkeypatch):
    """Writes a module with a model, and imports or reloads it."""
    monkeypatch.syspath_prepend(tmp_path)

    def written(factor, reload=True):
        source = f"class g: n = {factor}\ndef model(rng, x): return g.n * x + rng.random()\n"
        (tmp_path / "ward.py").write_text(source)
        importlib.invalidate_caches()
        module = importlib.import_module("ward")
        return importlib.reload(module) if reload else module

    yield written
    sys.modules.pop("ward", None)


@pytest.mark.slow
def test_an_edited_model_is_the_one_that_runs(workers, ward):
    for factor in (1, 100):
        model = ward(factor).model
        same(ml.simulate(model, DESIGN, 40, 1, n_jobs=2), ml.simulate(model, DESIGN, 40, 1))


PLANT = """
import functools, random, threading
from dataclasses import dataclass
from numpy.random import exponential
from scipy import stats

REPAIR, PRICES, frozen = 20, {"part": 1}, stats.expon()
SHARED = {"lock": threading.Lock(), "fee": 0}

@dataclass
class Shift:
    hours = 8
    @classmethod
    def pay(cls): return cls.hours
    @property
    def rate(self): return 1

@functools.cache
def tax(rate=1): return rate

def bonus(prices=PRICES): return prices["part"]

def model(rng, x):
    import plant_settings
    global current
    current = x
    rare = REPAIR + Shift.pay() + Shift().rate + tax() + bonus() + SHARED["fee"] + plant_settings.N
    draws = random.random() + exponential() + frozen.rvs()
    return current + draws + rare * (rng.random() < 0.1)
"""


@pytest.fixture
def plant(tmp_path, monkeypatch):
    """A module whose every value bears on a tenth of the runs, and has changed since its import."""
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "plant.py").write_text(PLANT)
    (tmp_path / "plant_settings.py").write_text("N = 0")
    module, settings = map(importlib.import_module, ["plant", "plant_settings"])
    module.REPAIR, module.Shift.hours, settings.N = 200, 80, 5
    module.PRICES["part"], module.SHARED["fee"] = 10, 7
    module.tax.__wrapped__.__defaults__ = (3,)
    edited = PLANT.replace("return prices", "return 2 * prices").replace("return 1", "return 4")
    (tmp_path / "plant.py").write_text(edited.replace("return cls", "return 3 * cls"))
    yield module
    del sys.modules["plant"], sys.modules["plant_settings"]


@pytest.mark.slow
def test_workers_have_this_processs_settings_code_and_generators(workers, plant):
    same(ml.simulate(plant.model, DESIGN, 40, 1, n_jobs=2), ml.simulate(plant.model, DESIGN, 40, 1))


@pytest.mark.slow
def test_the_global_generators_are_not_copied(workers):
    from random import expovariate, random

    from numpy.random import exponential
    from scipy.stats import expon

    frozen = expon(scale=2)

    def model(rng, x):
        return {"a": random(), "b": expovariate(1), "c": exponential(), "d": frozen.rvs()}  # noqa: NPY002

    same(ml.simulate(model, DESIGN, 5, 1, n_jobs=2), ml.simulate(model, DESIGN, 5, 1))


@pytest.mark.slow
def test_what_cannot_be_sent_stops_the_runs_and_none_is_kept(monkeypatch, tmp_path):
    monkeypatch.setattr(pool, "can_fork", lambda: False)
    monkeypatch.setattr(string, "digits", "1")  # within a library

    def model(rng, x):
        return len(string.digits) + rng.random()

    with pytest.raises(ml.SimulationError, match="workers do not run the same model") as caught:
        ml.simulate(model, DESIGN, 20, n_jobs=2, checkpoint=tmp_path / "c")
    assert caught.value.finished.empty
    same(ml.simulate(model, DESIGN, 20, checkpoint=tmp_path / "c"), ml.simulate(model, DESIGN, 20))


def test_runs_are_kept_while_the_check_is_still_under_way(monkeypatch, tmp_path):
    monkeypatch.setattr(pool, "can_fork", lambda: False)
    here = os.getpid()

    def model(rng, x):
        if os.getpid() == here:
            raise KeyboardInterrupt
        return rng.random()

    with pytest.raises(KeyboardInterrupt) as caught:
        ml.simulate(model, DESIGN, 20, n_jobs=2, checkpoint=tmp_path / "c")
    resumed = ml.simulate(lambda rng, x: rng.random(), DESIGN, 20, checkpoint=tmp_path / "c")
    assert len(caught.value.finished) and resumed.notes[0].startswith(
        f"{len(caught.value.finished)} "
    )


@pytest.mark.long
def test_more_workers_than_can_be_waited_on(workers, monkeypatch):
    def wait(signs, timeout, real=pool.wait):
        assert len(signs) == 1
        return real(signs, timeout)

    monkeypatch.setattr(pool, "_MOST_HANDLES", 1)
    monkeypatch.setattr(pool, "wait", wait)
    model, plain, failed = mishaps()
    check_mishaps(ml.simulate(model, DESIGN, 5, 1, 3, on_error="record", timeout=1), plain, failed)


def mishaps():
    def model(rng, x):
        value = rng.random()
        if x == 2 and value < 0.3:
            os._exit(3)
        if x == 3 and value < 0.3:
            time.sleep(600)
        return value

    plain = ml.simulate(lambda rng, x: rng.random(), DESIGN, 5, 1).runs
    return model, plain, (plain["x"] > 1) & (plain["y"] < 0.3)


def check_mishaps(runs, plain, failed):
    assert runs.runs.equals(plain[~failed].reset_index(drop=True))
    assert runs.failures.iloc[:, :2].equals(plain[failed].iloc[:, :2].reset_index(drop=True))
    assert {error[:6] for error in runs.failures["error"]} == {"killed", "took m"}


@pytest.mark.slow
def test_a_crash_and_a_timeout_cost_only_their_own_runs(workers):
    model, plain, failed = mishaps()
    check_mishaps(ml.simulate(model, DESIGN, 5, 1, 2, on_error="record", timeout=1), plain, failed)
    with pytest.raises(ml.SimulationError, match=r"'x': 2.*killed its worker \(exit code 3\)"):
        ml.simulate(model, {"x": [2]}, 5, 1, 2)


def test_a_model_that_cannot_be_pickled(workers):
    lock = threading.Lock()

    def locked(rng, x):
        with lock:
            return rng.random()

    if workers == "copied":
        same(ml.simulate(locked, DESIGN, n_jobs=2), ml.simulate(locked, DESIGN))
    else:
        with pytest.raises(ml.SimulationError, match="cannot be pickled"):
            ml.simulate(locked, DESIGN, n_jobs=2)


@pytest.fixture(scope="module")
def local_cluster():
    options = {"threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": LOOPBACK}
    with distributed.LocalCluster(n_workers=1, **options) as started:
        yield started


@pytest.fixture
def dask(local_cluster):
    with distributed.Client(local_cluster), joblib.parallel_config(backend="dask"):
        yield


@pytest.mark.slow
def test_dask_makes_the_runs_whatever_n_jobs_is(dask):
    def drawing(rng, x):
        import random

        first = random.random()
        time.sleep(0.001)  # another thread would now seed the generator
        return {"y": first + random.random(), "process": os.getpid()}

    found = ml.simulate(drawing, DESIGN, 20, 1).runs
    assert os.getpid() not in found["process"].values
    assert list(found["y"][:20]) == [ml.replay(drawing, {"x": 1}, k, 1)["y"] for k in range(20)]
    with pytest.raises(ml.SimulationError, match="cannot be pickled"):
        ml.simulate(lambda rng, x, lock=threading.Lock(): x, DESIGN)  # noqa: B008


def test_dask_has_this_processs_settings_code_and_generators(local_cluster, plant, tmp_path):
    expected = ml.simulate(plant.model, DESIGN, 20, 1)
    with distributed.Client(local_cluster) as client, joblib.parallel_config(backend="dask"):
        client.run(lambda folder=str(tmp_path): sys.path.append(folder))
        same(ml.simulate(plant.model, DESIGN, 20, 1), expected)


@pytest.mark.slow
def test_dask_with_crashes_and_timeouts(dask):
    model, plain, failed = mishaps()
    check_mishaps(ml.simulate(model, DESIGN, 5, 1, on_error="record", timeout=1), plain, failed)


def test_dask_with_a_point_that_always_kills_its_process(dask):
    def fatal(rng, x):
        return os._exit(1) if x == 2 else rng.random()

    runs = ml.simulate(fatal, DESIGN, 1, on_error="record")
    assert list(runs.runs["x"]) == [1, 3] and "killed its worker" in runs.failures["error"][0]


def test_dask_without_workers(monkeypatch):
    monkeypatch.setattr(backends, "_PATIENCE", 1)
    with (
        distributed.LocalCluster(
            n_workers=0, host="127.0.0.1", dashboard_address=LOOPBACK
        ) as empty,
        distributed.Client(empty),
        joblib.parallel_config(backend="dask"),
        pytest.raises(ml.SimulationError, match="no workers"),
    ):
        ml.simulate(lambda rng, x: x, DESIGN)


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def make(source, *arguments, **options):
        (tmp_path / "sim.py").write_text(f"import json, os, subprocess, sys, time\n{source}")
        return ml.command([sys.executable, "-S", "sim.py", *arguments], **options)

    return make


def test_a_program_gets_text_a_seed_and_a_folder_of_its_own(program):
    label = "a b; $(touch hacked) {seed} '"
    model = program(
        f"assert sys.argv[1:3] == [{label!r}, '{{seed}}'] and not os.listdir()\n"
        "open('scratch', 'w'); print('starting')\n"
        "print(json.dumps({'seed': int(sys.argv[3]), 'status': 'ok'}, indent=1))",
        *("{rule}", "{{seed}}", "{seed}"),
    )
    runs = ml.simulate(model, {"rule": [label]}, 4, 1)
    assert runs.responses == ["seed"] and runs.runs["seed"].nunique() == 4
    same(runs, ml.simulate(model, {"rule": [label]}, 4, 1, n_jobs=2))


def test_a_programs_own_file_can_be_parsed(program):
    source = "open('out', 'w').write(sys.argv[1])"
    model = program(source, "{x}", parse=lambda _, folder: float((folder / "out").read_text()))
    assert list(ml.simulate(model, DESIGN, 1).runs["y"]) == [1, 2, 3]


@pytest.mark.parametrize(
    "source, arguments, message",
    [
        ("sys.exit('no licence')", ["{x}"], "exit code 1; it ended with: no licence"),
        ("print('mean: 3')", ["{x}"], "printed no number.*mean: 3"),
        ("", ["{y}"], "no input 'y'"),
        ("", [], "would do nothing"),
    ],
)
def test_what_is_wrong_with_a_program_is_said(program, source, arguments, message):
    with pytest.raises(ml.MetalibError, match=message):
        ml.simulate(program(source, *arguments), DESIGN)


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.slow
def test_a_timeout_ends_the_programs_children(program, tmp_path, wrapped):
    model = program(
        "child = subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(600)'])\n"
        "open(sys.argv[1], 'w').write(str(child.pid)); print('stuck', flush=True); time.sleep(600)",
        "{file}",
    )
    with pytest.raises(ml.SimulationError, match="more than 1.5 s" + ".*stuck" * (not wrapped)):
        own = (lambda rng, file: model(rng, file=file)) if wrapped else model
        ml.simulate(own, {"file": [str(tmp_path / "pid")]}, 1, timeout=1.5)
    check_ended(int((tmp_path / "pid").read_text()))


def check_ended(pid):
    for _ in range(200):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return
        except psutil.NoSuchProcess:
            return
        time.sleep(0.05)
    psutil.Process(pid).kill()
    pytest.fail("the program is still running")


# A launcher that starts the real program and exits, and then whatever is to end the run.
LAUNCHER = """
import subprocess, sys
child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"])
open(sys.argv[1] + ".part", "w").write(str(child.pid))
import os; os.rename(sys.argv[1] + ".part", sys.argv[1])
if len(sys.argv) > 2: child.wait()
"""


@pytest.mark.parametrize("ending", ["timeout", "crash"])
@pytest.mark.long
def test_a_program_ends_with_its_run_though_its_launcher_has_exited(workers, tmp_path, ending):
    launch = [sys.executable, "-S", "-c", LAUNCHER, str(tmp_path / "pid")]

    def model(rng, x):
        subprocess.run(launch, check=True)
        return os._exit(1) if ending == "crash" else time.sleep(600)

    with pytest.raises(ml.SimulationError, match="took more than|killed its worker"):
        ml.simulate(model, {"x": [1]}, 1, timeout=3)
    check_ended(int((tmp_path / "pid").read_text()))


@pytest.mark.parametrize("how, n_jobs", [("SIGHUP", 1), ("SIGTERM", 2), ("kill", 1), ("kill", 2)])
def test_a_program_ends_with_the_process_that_asked_for_it(tmp_path, how, n_jobs):
    if how != "kill" and os.name == "nt":
        pytest.skip("Windows has no such signal")
    file = tmp_path / "pid"
    launch = [sys.executable, "-S", "-c", LAUNCHER, str(file), "{x}"]
    code = f"import metalib as ml; ml.simulate(ml.command({launch}), dict(x=1), 1, 0, {n_jobs})"
    caller = subprocess.Popen([sys.executable, "-c", code])
    while not file.exists() and caller.poll() is None:
        time.sleep(0.05)
    caller.kill() if how == "kill" else caller.send_signal(getattr(signal, how))
    caller.wait()
    check_ended(int(file.read_text()))


@pytest.mark.skipif(os.name != "nt", reason="batch files are for Windows")
def test_a_level_stays_text_in_a_batch_file(tmp_path):
    (tmp_path / "size.py").write_text("import sys; print(len(sys.argv[1]))")
    (tmp_path / "my model.bat").write_text(f'@"{sys.executable}" "{tmp_path / "size.py"}" %1\n')
    model, levels = (
        ml.command([tmp_path / "my model.bat", "{rule}"]),
        ["R&D", "a|b>c", "x y", "a,b"],
    )
    assert list(ml.simulate(model, {"rule": levels}, 1).runs["y"]) == list(map(len, levels))
    with pytest.raises(ml.SimulationError, match="cannot be given to a batch file"):
        ml.simulate(model, {"rule": ["%PATH%"]}, 1)


@pytest.mark.skipif(sys.platform != "linux", reason="it is about forks")
def test_threads_may_start_workers_at_the_same_time():
    """As the tasks of a Dask worker do. It runs apart, since other tests rule out forking here."""
    code = """
import threading, time
from concurrent.futures import ThreadPoolExecutor
import metalib as ml
from metalib.toolkit.workers import pool

loader = threading.Lock()
def libraries():  # holds the loader's lock for longer than the real listing does
    with loader:
        time.sleep(0.02)
    return []
def run(seed):
    return len(ml.simulate(lambda rng, x: rng.random(), [1, 2], 1, seed, timeout=60).runs)
pool.threadpool_info = libraries
print(sum(ThreadPoolExecutor(4).map(run, range(12))))
"""
    assert subprocess.check_output([sys.executable, "-c", code], timeout=50).strip() == b"24"


def test_metalib_itself_is_not_sent_as_the_users_code():
    job = Job(ml.systems.paint_shop, seed=1)
    _, values = pickle.loads(user_code.packed(job))
    assert values == []
