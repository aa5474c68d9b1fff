"""Runs on a Dask cluster. It uses Dask's futures, because joblib's never report a lost task."""

import contextlib
import multiprocessing
import pickle
import time
from collections.abc import Iterator, Mapping
from queue import Empty, SimpleQueue
from typing import Any

from metalib.core import Failure, Job, Outcome, Run
from metalib.errors import SimulationError
from metalib.toolkit.workers.pickling import packed
from metalib.toolkit.workers.pool import KILLED, Pool

_PATIENCE = 20  # seconds without any worker
_TASKS_A_THREAD = 10  # fewer would leave threads idle at the end, and store results late
_LARGEST_TASK = 2000  # runs

_Batch = dict[int, Run]


class Cluster:
    """The workers of a Dask client. Close it to cancel what they have not done."""

    is_forked = False  # whether the workers are copies of this process

    def __init__(self, client: Any, job: Job, timeout: float | None) -> None:
        self._client, self._job, self._timeout = client, packed(job), timeout
        self._pending: set[Any] = set()

    def run(self, runs: Mapping[int, Run]) -> Iterator[tuple[int, Outcome]]:
        """Yield each run's number and outcome, in the order of finishing."""
        from distributed import KilledWorker

        done: SimpleQueue[Any] = SimpleQueue()
        batches: dict[Any, _Batch] = {}
        threads = max(1, sum(self._client.nthreads().values()))
        size = min(max(1, len(runs) // (_TASKS_A_THREAD * threads)), _LARGEST_TASK)
        items = list(runs.items())
        for start in range(0, len(items), size):
            batch = dict(items[start : start + size])
            future = self._client.submit(
                _work, self._job, _Opaque(batch), self._timeout, pure=False
            )
            batches[future.key] = batch
            self._pending.add(future)
            future.add_done_callback(done.put)
        while batches:
            future = self._next(done)
            self._pending.discard(future)
            batch = batches.pop(future.key)
            try:
                yield from future.result()
            except KilledWorker:
                yield from ((number, Failure("killed its Dask worker")) for number in batch)

    def repeat(self, run: Run) -> Outcome:
        """The run's outcome in a new process, on the cluster."""
        return dict(self.run({0: run}))[0]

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


class _Opaque:
    """Keeps Dask from looking into the runs, where it would take tuples for tasks of its own."""

    def __init__(self, runs: _Batch) -> None:
        self.runs = runs


def _work(data: bytes, batch: _Opaque, timeout: float | None) -> list[tuple[int, Outcome]]:
    """A Dask task. Its runs are made in a child process, which may crash or be stopped.

    In the worker itself, Dask's own threads and other tasks would draw from the global generators.
    """
    multiprocessing.current_process().daemon = False  # a daemon process cannot have children
    with contextlib.suppress(Exception):  # the child will say what is wrong
        pickle.loads(data)  # imports the model once, and not again in the child of every task
    with contextlib.closing(Pool(data, 1, timeout)) as pool:
        outcomes = dict(pool.run(batch.runs))
        killed = [i for i, each in outcomes.items() if KILLED in getattr(each, "problem", "")]
        outcomes.update(pool.run({i: batch.runs[i] for i in killed}))  # once more, as Dask would
    return list(outcomes.items())
