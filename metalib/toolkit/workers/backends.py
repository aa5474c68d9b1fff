"""Choosing the workers that make the runs, and checking that their results match local ones."""

import contextlib
import functools
import math
import multiprocessing
import pickle
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from queue import Empty, SimpleQueue
from typing import Any

from metalib.core import Failure, Job, Outcome, Run, borrowed_generators
from metalib.errors import SimulationError, warn
from metalib.toolkit.workers.external import Command
from metalib.toolkit.workers.pool import Crash, Finished, Pool, Runs, Workers
from metalib.toolkit.workers.user_code import packed, unpacked

_CHECKS, _CHECK_SECONDS = 3, 1.0  # once checks have taken so long, no further one is begun
_JOBLIB_OWN = "joblib._parallel_backends"
_PATIENCE = 20  # seconds that a Dask cluster may be without any worker
_TASKS_A_THREAD = 10  # fewer would leave threads idle at the end, and store results late
_LARGEST_TASK = 2000  # runs
_SAME = 1e-9  # relative difference; another processor or BLAS changes the last digits


class OtherModel(SimulationError):
    """The workers ran a different model from this process, so their runs must be discarded."""


def workers_for(job: Job, n_jobs: int, timeout: float | None) -> Workers:
    """The workers to use: this process, a pool of processes, or joblib's active back end."""
    if isinstance(job.model, Command):  # it stops its own program, and can then show its output
        job, timeout = replace(job, model=replace(job.model, timeout=timeout)), None
    backend = _foreign_backend()
    if backend is None and n_jobs == 1 and timeout is None:
        return _InProcess(job)
    from joblib import cpu_count

    workers: Workers
    if backend is None:
        size = n_jobs if n_jobs > 0 else max(1, cpu_count() + 1 + n_jobs)
        workers = Pool(job, size, timeout)
    elif type(backend).__name__ == "DaskDistributedBackend":
        workers = _Cluster(backend.client, job, timeout)
    elif timeout is None:
        workers = _Joblib(packed(job), n_jobs)
    else:
        raise SimulationError("timeout= works on this machine and on Dask, not on this back end")
    if workers.is_forked or isinstance(job.model, Command):
        return workers
    return _Checked(workers, job)


def _foreign_backend() -> Any:
    """The third-party back end of a surrounding `joblib.parallel_config`, or None."""
    if "joblib" not in sys.modules:
        return None
    import joblib  # as a whole, which waits if another thread is still importing it

    backend = joblib.parallel.get_active_backend()[0]
    return None if type(backend).__module__ == _JOBLIB_OWN else backend


@dataclass
class _InProcess(Workers):
    job: Job

    def run(self, runs: Runs) -> Iterator[Finished]:
        return ((number, self.job.attempt(run)) for number, run in runs.items())


@dataclass
class _Joblib(Workers):
    """Another library's back end for joblib, such as Ray's."""

    job: bytes
    n_jobs: int

    def run(self, runs: Runs) -> Iterator[Finished]:
        from joblib import Parallel, delayed

        calls = (delayed(_remotely)(self.job, run) for run in runs.values())
        return zip(runs, Parallel(self.n_jobs)(calls), strict=True)


def _remotely(job: bytes, run: Run) -> Outcome:
    with borrowed_generators():
        outcome = unpacked(job).attempt(run)
    return outcome.portable() if isinstance(outcome, Failure) else outcome


class _Cluster(Workers):
    """The workers of a Dask client. Close it to cancel what they have not done.

    It uses Dask's futures, because joblib's never report a lost task.
    """

    def __init__(self, client: Any, job: Job, timeout: float | None) -> None:
        self._client, self._job, self._timeout = client, packed(job), timeout
        self._pending: set[Any] = set()

    def run(self, runs: Runs) -> Iterator[Finished]:
        from distributed import KilledWorker

        done: SimpleQueue[Any] = SimpleQueue()
        batches = {}
        threads = max(1, sum(self._client.nthreads().values()))
        size = min(max(1, len(runs) // (_TASKS_A_THREAD * threads)), _LARGEST_TASK)
        items = list(runs.items())
        for start in range(0, len(items), size):
            batch = dict(items[start : start + size])
            # Dask would look into plain arguments, and take the tuples in them for its own tasks.
            task = functools.partial(_work, self._job, batch, self._timeout)
            future = self._client.submit(task, pure=False)
            batches[future] = batch
            self._pending.add(future)
            future.add_done_callback(done.put)
        while batches:
            future = self._next(done)
            self._pending.discard(future)
            batch = batches.pop(future)
            try:
                yield from future.result()
            except KilledWorker:
                yield from ((number, Failure("killed its Dask worker")) for number in batch)

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the cluster may be gone, which was reported
            self._client.cancel(list(self._pending))

    def _next(self, done: SimpleQueue[Any]) -> Any:
        last_had_workers = time.monotonic()
        while time.monotonic() < last_had_workers + _PATIENCE:
            with contextlib.suppress(Empty):
                future = done.get(timeout=1)
                if future.status == "cancelled":
                    raise SimulationError("the Dask cluster cancelled the runs, or was closed")
                return future
            if self._client.nthreads():
                last_had_workers = time.monotonic()
        raise SimulationError(
            f"the Dask cluster has had no workers for {_PATIENCE} s; start some, or wait for "
            "them with client.wait_for_workers(1)"
        )


def _work(data: bytes, batch: Runs, timeout: float | None) -> list[Finished]:
    """A Dask task. Its runs are made in a child process, which may crash or be stopped.

    In the worker itself, Dask's own threads and other tasks would draw from the global generators.
    """
    multiprocessing.current_process().daemon = False  # a daemon process cannot have children
    with contextlib.suppress(Exception):  # the child will say what is wrong
        pickle.loads(data)  # imports the model once, and not again in the child of every task
    with contextlib.closing(Pool(data, 1, timeout)) as pool:
        outcomes = dict(pool.run(batch))
        crashed = {i: batch[i] for i in outcomes if isinstance(outcomes[i], Crash)}
        outcomes.update(pool.run(crashed))  # once more, as Dask would
    return list(outcomes.items())


@dataclass
class _Checked(Workers):
    """Wraps workers that were not forked, and so may lack state that cannot be pickled.

    One run at each of the first, middle and last points is made early, and is repeated in this
    process for comparison.
    """

    workers: Workers
    job: Job
    checks_left: int = _CHECKS
    seconds_left: float = _CHECK_SECONDS

    def run(self, runs: Runs) -> Iterator[Finished]:
        points = list({run.label: number for number, run in runs.items()}.values())
        probes = {points[i]: runs[points[i]] for i in (-1, 0, len(points) // 2) if points}
        for number, outcome in self.workers.run(probes | runs):
            yield number, outcome  # first, so that Ctrl-C during the check keeps it
            is_due = self.checks_left and self.seconds_left > 0
            if is_due and number in probes and not isinstance(outcome, Failure):
                self._compare(runs[number], outcome)

    def _compare(self, run: Run, theirs: Outcome) -> None:
        start = time.monotonic()
        ours = self.job.attempt(run)
        self.checks_left -= 1
        self.seconds_left -= time.monotonic() - start
        if not (differing := differences(ours, theirs)):
            return
        self.checks_left = 0
        if isinstance(ours, Failure):
            return warn(f"the workers' runs could not be checked: here the model {ours.problem}")
        unrepeatable = differences(theirs, self.workers.repeat(run))
        unrepeatable |= differences(ours, self.job.attempt(run))
        if differing - unrepeatable:
            raise OtherModel(
                f"the workers do not run the same model as this process: at {run} it "
                f"{outcome_in_words(ours)} here, and "
                f"{outcome_in_words(theirs)} there. They are new processes, and so miss what was "
                "changed within an installed library, or in an object that cannot be pickled. Set "
                "such values inside the model, or use n_jobs=1"
            )
        if not isinstance(ours, dict) or differing >= ours.keys():
            warn(f"the workers' runs could not be checked: the model does not repeat {run}")

    def close(self) -> None:
        self.workers.close()


def differences(first: Outcome, second: Outcome) -> set[str]:
    """The names of the responses in which two outcomes differ.

    The name "" means that they differ as a whole: as single numbers, in their keys, or by a
    failure.
    """
    if isinstance(first, dict) and isinstance(second, dict) and first.keys() == second.keys():
        return {name for name in first if differences(first[name], second[name])}
    if not (isinstance(first, int | float) and isinstance(second, int | float)):
        return {""}
    both_missing = math.isnan(first) and math.isnan(second)
    return set() if both_missing or math.isclose(first, second, rel_tol=_SAME) else {""}


def outcome_in_words(outcome: Outcome) -> str:
    """The outcome as text that completes the sentence "the model ..."."""
    return outcome.problem if isinstance(outcome, Failure) else f"returned {outcome!r:.200}"
