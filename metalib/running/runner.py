"""Replications of a model over a design."""

import contextlib
import math
import numbers
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from metalib.errors import MetalibError, check_choice, check_whole, warn
from metalib.experiment import Experiment, box
from metalib.experiment.experiment import constrain
from metalib.files import Location
from metalib.jupyter import is_live
from metalib.linear.parsing import Texts, listed
from metalib.running.checkpoint import Checkpoint
from metalib.running.command import Command
from metalib.running.executing import OtherModel, workers_for
from metalib.running.plan import Model, Run, plan
from metalib.running.results import ResultCollector
from metalib.running.resuming import check_model
from metalib.running.run import Job, borrowed_generators

_QUIET_SECONDS = 2  # before a progress bar appears unasked


def simulate(
    model: Model,
    design: Any,
    replications: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    *,
    response: str | Sequence[str] | None = None,
    common_random_numbers: bool = False,
    checkpoint: Location | None = None,
    model_id: str | None = None,
    progress: bool | None = None,
    on_error: str = "raise",
    timeout: float | None = None,
    constraints: Texts = None,
) -> Experiment:
    """Run `model(rng, **point)` at each point of a design.

    A run's random numbers depend only on the seed, the point's values and the replication number.
    That holds for `rng`, and for the global generators of `random` and `np.random`.

    Args:
        model: A function that makes one run, and returns a number or a mapping of several
            responses. See also `command`.
        design: A DataFrame, a mapping of each input to its values, or with one input a list. It
            may carry the columns `replications` and `first_replication`, as those of `suggest` do.
        replications: Runs at each point; by default 10.
        seed: The random seed, a whole number of 0 or more.
        n_jobs: Worker processes, or -1 for all cores. The runs do not depend on it.
        response: The name of the response. If the model returns a mapping, the response to fit,
            which by default is the first.
        common_random_numbers: Whether each replication gets the same random numbers at all points.
        checkpoint: A SQLite file that keeps each finished run. The same call resumes from it, after
            repeating stored runs for about two seconds to see that the model is unchanged. The
            result's `notes` say how many were reused and checked.
        model_id: A name for this version of the model. If the checkpoint has the same name, its
            runs are reused without that check.
        progress: Whether to show a bar. By default one appears in Jupyter and in a terminal.
        on_error: "raise" stops at a run that raises an error, returns NaN, times out or kills its
            worker. "record" continues, and lists such runs in the result's `failures`.
        timeout: Seconds that a run may take. The runs are then made in worker processes.
        constraints: As for `Experiment`. Those that the design was made with need not be given.

    Returns:
        The runs. After Ctrl-C, the finished runs are in the KeyboardInterrupt's `finished`.

    Raises:
        SimulationError: A run failed, or the workers do not run the same model.
        DataError: The checkpoint is of another model or seed, or cannot be written.

    Example:
        >>> import metalib as ml
        >>> def queue(rng, load):
        ...     return rng.exponential(1 / (1 - load))
        >>> ml.simulate(queue, {"load": [0.5, 0.8]}, replications=5, seed=1, response="wait")
        Experiment(wait by load: 2 points, 10 runs)
    """
    options = Options(
        seed, n_jobs, response, common_random_numbers, checkpoint, model_id, on_error, timeout
    )
    points, runs = plan(model, design, replications, common_random_numbers)
    constraints = box.constraints_of(design, list(points)) + listed(constraints)
    if constraints:  # raise any error in the constraints before runs are spent
        box.polytope_of(points, constraints)
    collector = execute(model, points, runs, options, partial(progress_bar, progress))
    experiment = collector.experiment(box.declared(design))
    for note in experiment.notes:
        warn(note)
    experiment.notes += filter(None, [collector.reuse()])
    constrain(experiment, constraints)
    return experiment


@dataclass(frozen=True)
class Options:
    """The options of `simulate`, which are validated on construction."""

    seed: int
    n_jobs: int
    response: str | Sequence[str] | None
    common: bool
    checkpoint: Location | None
    model_id: str | None
    on_error: str
    timeout: float | None

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", check_whole("seed", self.seed, 0))
        n_jobs, timeout = self.n_jobs, self.timeout
        if not isinstance(n_jobs, int | np.integer) or n_jobs == 0:
            raise MetalibError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}")
        check_choice("on_error", self.on_error, ("raise", "record"))
        if timeout is not None and not (
            isinstance(timeout, numbers.Real) and 0 < float(timeout) < math.inf
        ):
            raise MetalibError(f"timeout must be a number of seconds above 0, not {timeout!r}")


def execute(
    model: Model,
    points: pd.DataFrame,
    runs: list[Run],
    options: Options,
    progress: Callable[[int, int], Any],
) -> ResultCollector:
    """Make the runs that the checkpoint does not hold, and collect all the outcomes.

    `progress(total, stored)` returns a context manager, as `progress_bar` does.
    """
    if isinstance(model, Command):
        model.check(list(points))
    seed, common = options.seed, options.common
    job = Job(model, seed)
    records = options.on_error == "record"
    collector = ResultCollector(points, runs, options.response, seed, common, records)
    with collector.keeping(), borrowed_generators(), contextlib.ExitStack() as stack:
        workers = workers_for(job, int(options.n_jobs), options.timeout)
        stack.enter_context(contextlib.closing(workers))
        store = None
        if options.checkpoint is not None:
            store = Checkpoint(options.checkpoint, model, options.model_id, seed, common, points)
            stored = stack.enter_context(contextlib.closing(store)).load()
            if not store.has_matching_id:
                collector.checked = check_model(store, stored, runs, job, workers)
            collector.restore(stored)
            collector.model_id = store.model_id
        todo = {i: run for i, run in enumerate(runs) if i not in collector.results}
        bar = stack.enter_context(progress(len(runs), len(collector.results)))
        if bar is not None and collector.checked:
            bar.write(collector.reuse(), file=sys.stderr)
        try:
            for i, outcome in workers.run(todo):
                if collector.enter(i, outcome) and store:
                    store.add(runs[i].label, runs[i].replication, outcome)
                if bar is not None:
                    bar.update()
        except OtherModel:
            collector.results = {i: y for i, y in collector.results.items() if i not in todo}
            if store:
                store.remove_added()
            raise
    return collector


def replay(
    model: Model,
    point: Mapping[str, Any],
    replication: int,
    seed: int,
    *,
    common_random_numbers: bool = False,
) -> Any:
    """Repeat one run of `simulate` for debugging, in this process and without catching errors.

    Args:
        model: As for `simulate`.
        point: The value of each input.
        replication: The run's number at that point, from 0.
        seed: The seed that `simulate` was given.
        common_random_numbers: The value that `simulate` was given.

    Returns:
        What the model returns.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> again = ml.replay(ml.systems.paint_shop, {"interarrival": 9}, replication=3, seed=1)
        >>> again == float(runs.runs["y"][3])
        True
    """
    with borrowed_generators():
        return Job(model, int(seed)).call(Run.at(point, replication, common_random_numbers))


def progress_bar(wanted: bool | None, total: int, done: int, unit: str = "run") -> Any:
    """A context that gives a tqdm bar, or None."""
    automatic = wanted is None and (is_live() or (sys.stderr is not None and sys.stderr.isatty()))
    if not (wanted or automatic):
        return contextlib.nullcontext()
    from tqdm import auto, std

    bar = auto.tqdm if is_live() else std.tqdm
    delay = _QUIET_SECONDS if automatic else 0
    return bar(total=total, initial=done, unit=unit, delay=delay, leave=not automatic)
