"""Runs on workers, or with a checkpoint."""

import contextlib
import sys

import pandas as pd

from metalib.core import Job, Options, ResultCollector, Run
from metalib.jupyter import NewBar
from metalib.toolkit.workers.backends import OtherModel, workers_for
from metalib.toolkit.workers.checkpoint import Checkpoint, check_model


def execute_on_workers(
    job: Job,
    points: pd.DataFrame,
    runs: list[Run],
    options: Options,
    collector: ResultCollector,
    progress: NewBar,
) -> None:
    """Make the runs that the checkpoint does not hold, and give all outcomes to the collector."""
    with contextlib.ExitStack() as stack:
        workers = workers_for(job, int(options.n_jobs), options.timeout)
        stack.enter_context(contextlib.closing(workers))
        store, checked = None, 0
        if options.checkpoint is not None:
            store = Checkpoint(options.checkpoint, job.model, points, options)
            stored = stack.enter_context(contextlib.closing(store)).load()
            if not store.has_matching_id:
                checked = check_model(store, stored, runs, job, workers)
            for i, run in enumerate(runs):
                if (run.label, run.replication) in stored:
                    collector.enter(i, stored[run.label, run.replication])
            collector.model_id = store.model_id
        if reused := len(collector.results):
            collector.reuse = (
                f"{reused:,} of the {len(runs):,} runs were reused from the checkpoint, "
                f"and {checked:,} were repeated to check that the model is the same"
            )
        todo = {i: run for i, run in enumerate(runs) if i not in collector.results}
        bar = stack.enter_context(progress(len(runs), reused))
        if bar is not None and checked:
            bar.write(collector.reuse, file=sys.stderr)
        try:
            for i, outcome in workers.run(todo):
                if collector.enter(i, outcome) and store:
                    store.add(runs[i], outcome)
                if bar is not None:
                    bar.update()
        except OtherModel:
            collector.results = {i: y for i, y in collector.results.items() if i not in todo}
            if store:
                store.remove_added()
            raise
