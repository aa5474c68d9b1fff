"""Choosing the workers that make the runs, and checking that their results match local ones."""

import sys
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol

from metalib.core import Failure, Job, Outcome, Run, borrowed_generators
from metalib.errors import SimulationError, warn
from metalib.toolkit.workers.external import Command
from metalib.toolkit.workers.outcomes import differences, outcome_in_words

_CHECKS, _CHECK_SECONDS = 3, 1.0  # once checks have taken so long, no further one is begun
_JOBLIB_OWN = "joblib._parallel_backends"


class Workers(Protocol):
    def run(self, runs: Mapping[int, Run]) -> Iterator[tuple[int, Outcome]]:
        """Yield each run's number and outcome, in the order of finishing."""

    def close(self) -> None: ...


def workers_for(job: Job, n_jobs: int, timeout: float | None) -> Workers:
    """The workers to use: this process, a pool of processes, or joblib's active back end."""
    if isinstance(job.model, Command):  # it stops its own program, and can then show its output
        job, timeout = replace(job, model=replace(job.model, timeout=timeout)), None
    backend = _foreign_backend()
    if backend is None and n_jobs == 1 and timeout is None:
        return _InProcess(job)
    from joblib import cpu_count

    from metalib.toolkit.workers.cluster import Cluster
    from metalib.toolkit.workers.pool import Pool

    workers: Any
    if backend is None:
        size = n_jobs if n_jobs > 0 else max(1, cpu_count() + 1 + n_jobs)
        workers = Pool(job, size, timeout)
    elif type(backend).__name__ == "DaskDistributedBackend":
        workers = Cluster(backend.client, job, timeout)
    else:
        workers = _Joblib(job, n_jobs, timeout)
    return (
        workers if workers.is_forked or isinstance(job.model, Command) else _Checked(workers, job)
    )


def _foreign_backend() -> Any:
    """The third-party back end of a surrounding `joblib.parallel_config`, or None."""
    if "joblib" not in sys.modules:
        return None
    import joblib  # as a whole, which waits if another thread is still importing it

    backend = joblib.parallel.get_active_backend()[0]
    return None if type(backend).__module__ == _JOBLIB_OWN else backend


class _InProcess:
    def __init__(self, job: Job) -> None:
        self._job = job

    def run(self, runs: Mapping[int, Run]) -> Iterator[tuple[int, Outcome]]:
        return ((number, self._job.attempt(run)) for number, run in runs.items())

    def close(self) -> None:
        pass


class _Joblib:
    """Another library's back end for joblib, such as Ray's."""

    is_forked = False

    def __init__(self, job: Job, n_jobs: int, timeout: float | None) -> None:
        if timeout is not None:
            raise SimulationError(
                "timeout= works on this machine and on Dask, not on this back end"
            )
        from metalib.toolkit.workers.pickling import packed

        self._job, self._n_jobs = packed(job), n_jobs

    def run(self, runs: Mapping[int, Run]) -> Iterator[tuple[int, Outcome]]:
        from joblib import Parallel, delayed

        calls = (delayed(_remotely)(self._job, run) for run in runs.values())
        return zip(runs, Parallel(self._n_jobs)(calls), strict=True)

    def repeat(self, run: Run) -> Outcome:
        return dict(self.run({0: run}))[0]

    def close(self) -> None:
        pass


def _remotely(job: bytes, run: Run) -> Outcome:
    from metalib.toolkit.workers.pickling import unpacked

    with borrowed_generators():
        outcome = unpacked(job).attempt(run)
    return outcome.portable() if isinstance(outcome, Failure) else outcome


class OtherModel(SimulationError):
    """The workers ran a different model from this process, so their runs must be discarded."""


class _Checked:
    """Wraps workers that were not forked, and so may lack state that `sending` cannot send.

    One run at each of the first, middle and last points is made early, and is repeated in this
    process for comparison.
    """

    def __init__(self, workers: Any, job: Job) -> None:
        self._workers, self._job = workers, job
        self._checks_left, self._seconds_left = _CHECKS, _CHECK_SECONDS

    def run(self, runs: Mapping[int, Run]) -> Iterator[tuple[int, Outcome]]:
        points = list({run.label: number for number, run in runs.items()}.values())
        probes = {points[i]: runs[points[i]] for i in (-1, 0, len(points) // 2) if points}
        for number, outcome in self._workers.run(probes | dict(runs)):
            yield number, outcome  # first, so that Ctrl-C during the check keeps it
            is_due = self._checks_left and self._seconds_left > 0
            if is_due and number in probes and not isinstance(outcome, Failure):
                self._compare(runs[number], outcome)

    def _compare(self, run: Run, theirs: Outcome) -> None:
        start = time.monotonic()
        ours = self._job.attempt(run)
        self._checks_left -= 1
        self._seconds_left -= time.monotonic() - start
        if differing := differences(ours, theirs):
            self._checks_left = 0
            self._explain(run, ours, theirs, differing)

    def _explain(self, run: Run, ours: Outcome, theirs: Outcome, differing: set[str]) -> None:
        if isinstance(ours, Failure):
            return warn(f"the workers' runs could not be checked: here the model {ours.problem}")
        unrepeatable = differences(theirs, self._workers.repeat(run))
        unrepeatable |= differences(ours, self._job.attempt(run))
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
        self._workers.close()
