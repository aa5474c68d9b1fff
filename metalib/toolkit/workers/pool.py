"""Worker processes on this machine, each of which can crash or be stopped without the others.

joblib's pool cannot say which run killed a worker, nor stop one run, and its workers outlive the
model that they first imported. These workers are made for one experiment.
"""

import contextlib
import copy
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from multiprocessing.connection import Connection, wait
from typing import Any

from threadpoolctl import threadpool_info, threadpool_limits

from metalib.core import Failure, Job, Outcome, Run
from metalib.errors import SimulationError
from metalib.toolkit.workers.processes import ProcessTree
from metalib.toolkit.workers.user_code import packed, unpacked

# These keep threads of their own, which a fork would leave behind: their next call would hang.
_THREADED = {"polars", "jax", "torch", "tensorflow", "duckdb", "grpc", "jpype", "juliacall", "cupy"}
_QUICK = 0.05  # seconds; after a faster batch, the next is larger
_GRACE = 1.0  # seconds that a worker gets to tidy up
_MOST_HANDLES = 60  # Windows cannot wait on more than 63
_READY = "ready"
# Listing the loaded libraries holds the loader's lock. A fork made by another thread just then, as
# in a Dask worker, would inherit that lock and wait for it for ever.
_FORKING = threading.RLock()
_LONGEST_FORK = 60  # seconds; a fork that is not ready by then is taken to be deadlocked


Runs = dict[int, Run]  # by their numbers
Finished = tuple[int, Outcome]  # a run's number and outcome


class Workers(ABC):
    """Whatever makes runs: this process, a pool, or a cluster. Close it to end them."""

    is_forked = False  # whether the workers are copies of this process

    @abstractmethod
    def run(self, runs: Runs) -> Iterator[Finished]:
        """Yield each run's number and outcome, in the order of finishing."""

    def run_one(self, run: Run) -> Outcome:
        return dict(self.run({0: run}))[0]

    def repeat(self, run: Run) -> Outcome:
        """The run's outcome in a new process, where these workers can start one."""
        return self.run_one(run)

    def close(self) -> None:  # noqa: B027  (not all have anything to end)
        pass


class Crash(Failure):
    """The failure of a run that killed its worker."""


def can_fork() -> bool:
    """Whether workers can be exact copies of this process. Otherwise they import the model anew."""
    parallel_numba = getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False)
    if sys.platform != "linux" or parallel_numba or _THREADED & sys.modules.keys():
        return False
    with _FORKING:
        return all(library["user_api"] != "openmp" for library in threadpool_info())


class Pool(Workers):
    """Workers that are started when needed. Close it to end them."""

    def __init__(self, job: Job | bytes, size: int, timeout: float | None) -> None:
        """`job` is a `Job`, or the bytes that `packed` made of one."""
        self.is_forked = can_fork()
        self.job = job if self.is_forked or isinstance(job, bytes) else packed(job)
        self.size, self.timeout = size, timeout
        self._workers: list[_Worker] = []

    def run(self, runs: Runs) -> Iterator[Finished]:
        self._waiting = deque(runs.items())
        self._hand_out()
        while busy := [worker for worker in self._workers if worker.batch]:
            left = min(worker.deadline for worker in busy) - time.monotonic()
            signs = [worker.pipe for worker in busy] + [worker.process.sentinel for worker in busy]
            longest = _GRACE if len(busy) <= _MOST_HANDLES else _QUICK  # the others are polled
            wait(signs[:_MOST_HANDLES], min(max(left, 0), longest))
            outcomes = [each for worker in busy for each in self._collect(worker)]
            self._hand_out()
            yield from outcomes

    def repeat(self, run: Run) -> Outcome:
        other = copy.copy(self)
        other._workers = []
        with contextlib.closing(other):
            return other.run_one(run)

    def close(self) -> None:
        for worker in self._workers:
            worker.dismiss()
        while self._workers:
            self._workers.pop().stop()

    def _hand_out(self) -> None:
        waiting = self._waiting
        idle = [worker for worker in self._workers if not worker.batch]
        while waiting and (idle or len(self._workers) < self.size):
            if not idle:
                self._workers.append(_Worker(self))
            worker = idle.pop() if idle else self._workers[-1]
            fair = math.ceil(len(waiting) / (2 * self.size))
            worker.give([waiting.popleft() for _ in range(min(worker.batch_size, fair))])

    def _collect(self, worker: "_Worker") -> list[Finished]:
        """The outcomes that a worker has sent, and a failure if its run crashed or timed out."""
        alive = worker.process.is_alive()  # checked first, so that no final message is missed
        outcomes = worker.finished()
        if not worker.batch or (alive and time.monotonic() < worker.deadline):
            return outcomes
        self._workers.remove(worker)
        worker.stop()
        ending = f"exit code {worker.process.exitcode}"
        if alive and not worker.is_ready:
            raise SimulationError(f"a worker was not ready after {_LONGEST_FORK} s; try again")
        if not worker.is_ready:
            raise SimulationError(f"a worker ended as it loaded the model ({ending})")
        if alive:
            failure = Failure(f"took more than {self.timeout:g} s")
        else:
            failure = Crash(f"killed its worker ({ending})")
        number, _ = worker.batch.popleft()
        self._waiting.extendleft(reversed(worker.batch))
        return [*outcomes, (number, failure)]


class _Worker:
    """The parent's handle on a worker, which receives runs in batches and replies to each run."""

    def __init__(self, pool: Pool) -> None:
        from joblib import cpu_count
        from joblib.externals.loky.backend import get_context

        # loky starts a new Python without running the user's script again.
        context: Any = (
            multiprocessing.get_context("fork") if pool.is_forked else get_context("loky")
        )
        threads = max(1, cpu_count() // pool.size)
        with _FORKING, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)  # see `can_fork`
            self.pipe, theirs = multiprocessing.Pipe()
            self.process = context.Process(target=_serve, args=(theirs, pool.job, threads))
            self.process.start()
            theirs.close()
            self._tree = ProcessTree(self.process.pid)
        self._longest_start = _LONGEST_FORK if pool.is_forked else None
        self.batch: deque[tuple[int, Run]] = deque()
        self.batch_size = 1
        self.is_ready = False
        self._timeout = pool.timeout
        self._given = self._heard = time.monotonic()

    @property
    def deadline(self) -> float:
        """The time by which the current run must finish, or by which the worker must be ready."""
        allowed = self._timeout if self.is_ready else self._longest_start
        return self._heard + allowed if allowed else math.inf

    def give(self, batch: list[tuple[int, Run]]) -> None:
        self.batch.extend(batch)
        self._given = self._heard = time.monotonic()
        with contextlib.suppress(OSError):  # it has died, which `_collect` will find
            self.pipe.send([run for _, run in batch])

    def finished(self) -> list[Finished]:
        outcomes = []
        with contextlib.suppress(EOFError, OSError):
            while self.batch and self.pipe.poll():
                message = self.pipe.recv()
                self._heard = time.monotonic()
                if isinstance(message, SimulationError):
                    raise message
                if self.is_ready:
                    outcomes.append((self.batch.popleft()[0], message))
                self.is_ready = True
        if not self.batch:
            quick = self._heard - self._given < _QUICK
            size = self.batch_size
            self.batch_size = 2 * len(outcomes) + size if quick else max(1, size // 2)
        return outcomes

    def dismiss(self) -> None:
        """Let an idle worker end by itself, so that what the model printed is not lost."""
        if not self.batch:
            with contextlib.suppress(OSError):
                self.pipe.send(None)

    def stop(self) -> None:
        """End the worker, and all programs that its model has started."""
        if not self.batch:
            self.process.join(_GRACE)
        members = self._tree.members() if self.process.is_alive() else []
        if members:
            self.process.terminate()
            self.process.join(_GRACE)
        self._tree.end(members)
        self.process.join()
        self.pipe.close()


class _Stopped(BaseException):
    """Unwinds a run that is being stopped, so that its `finally` clauses tidy up."""


def _serve(pipe: Connection, job: Job | bytes, threads: int) -> None:
    """The main loop of a worker process: load the job, then run batches until dismissed."""
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is the caller's to handle
    signal.signal(signal.SIGTERM, _stop)
    if sys.platform != "win32":
        os.setsid()  # see ProcessTree
    try:
        job = unpacked(job) if isinstance(job, bytes) else job
        crowded = any(library["num_threads"] > threads for library in threadpool_info())
        threadpool_limits(threads if crowded else None)
        pipe.send(_READY)
        while batch := pipe.recv():
            for run in batch:
                outcome = job.attempt(run)
                pipe.send(outcome.portable() if isinstance(outcome, Failure) else outcome)
    except SimulationError as error:
        pipe.send(error)
    except (_Stopped, EOFError, OSError):
        return


def _stop(*_: object) -> None:
    raise _Stopped
