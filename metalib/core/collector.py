"""Collecting the outcomes of an experiment's runs, and making tables of them."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import pandas as pd

from metalib.core.experiment import ERROR, Experiment, of_runs
from metalib.core.groups import Roles
from metalib.core.inputs import Declaration
from metalib.core.replication import Failure, Options, Outcome, Result, Run
from metalib.errors import SimulationError, no_such

IDENTICAL = (
    "all replications of each point gave the same result. The likely cause is a fixed seed in "
    "the model, and then the replications are copies of one run: seed the model from rng instead. "
    "If the model has no randomness in it, use replications=1"
)


class ResultCollector:
    def __init__(self, points: pd.DataFrame, runs: list[Run], options: Options) -> None:
        self._points, self._runs, self._options = points, runs, options
        self._records = options.on_error == "record"  # otherwise a failed run raises an error
        response = options.response
        self._asked = [response] if isinstance(response, str) else list(response or [])
        self.results: dict[int, Result] = {}
        self.model_id: str | None = None  # that of the checkpoint, once it has been checked
        self.reuse = ""  # a sentence on the runs that came from a checkpoint
        self._failures: dict[int, Failure] = {}
        self._partial: dict[int, Result] = {}  # failed runs that have other responses

    def enter(self, i: int, outcome: Outcome) -> bool:
        """Record the outcome of run `i`, and return whether it succeeded."""
        if isinstance(outcome, Failure):
            failure = outcome
        elif math.isfinite(value := self._main(i, outcome)):
            self.results[i] = outcome
            return True
        else:
            failure, self._partial[i] = Failure(f"returned {value}"), outcome
        if not self._records:
            raise self._error(i, failure.problem) from failure.cause
        self._failures[i] = replace(failure, cause=None)  # its traceback would hold the model
        return False

    def _main(self, i: int, result: Result) -> float:
        """The value of the response that is to be fitted."""
        if not isinstance(result, dict):
            return result
        names = self._asked or list(result)
        if absent := [name for name in names if name not in result]:
            raise self._error(i, f"returned {no_such('response', absent[0], result)}")
        return result[names[0]] if names else math.nan

    @contextlib.contextmanager
    def keeping(self) -> Iterator[None]:
        """Attach the finished runs, as `finished`, to a SimulationError or KeyboardInterrupt."""
        try:
            yield
        except (KeyboardInterrupt, SimulationError) as error:
            if getattr(error, "finished", None) is None:
                vars(error)["finished"] = self._table(self.results)
                error.add_note(
                    f"The {len(self.results)} finished runs are in this error's .finished; at a "
                    "prompt, in sys.last_value.finished."
                )
            raise

    def _error(self, i: int, problem: str) -> SimulationError:
        run, option = self._runs[i], ", common_random_numbers=True" * self._options.common
        advice = "" if self._records else " To go on past such runs, pass on_error='record'."
        error = SimulationError(
            f"at {run}, the model {problem}\nRepeat that run with "
            f"metalib.replay(model, {run.point}, {run.replication}, "
            f"seed={self._options.seed}{option}). "
            f"The {len(self.results)} finished runs are in this error's .finished.{advice}"
        )
        error.point = run.point
        error.replication = run.replication
        error.finished = self._table(self.results)
        return error

    def _table(self, results: Mapping[int, Result]) -> pd.DataFrame:
        """A row for each of these runs, in the design's order."""
        order = sorted(results)
        runs, values = [self._runs[i] for i in order], [results[i] for i in order]
        columns = {name: [run.point[name] for run in runs] for name in self._points}
        columns["replication"] = [run.replication for run in runs]
        single = self._asked[0] if self._asked else "response" if "y" in columns else "y"
        if any(isinstance(value, dict) for value in values):
            responses = pd.DataFrame([v if isinstance(v, dict) else {single: v} for v in values])
        else:
            responses = pd.DataFrame({single: values}, dtype=float)
        clashes = {name: f"{name} (returned)" for name in responses if name in columns}
        table = pd.concat([pd.DataFrame(columns), responses.rename(columns=clashes)], axis=1)
        return table.astype(self._points.dtypes.to_dict())

    def left_out(self) -> pd.DataFrame:
        """The runs that failed, each with its `ERROR`."""
        failed = sorted(self._failures)
        table = self._table({i: self._partial.get(i, {}) for i in failed})
        table[ERROR] = [self._failures[i].text for i in failed]
        return table

    def experiment(self, declared: Declaration) -> Experiment:
        if not self.results:
            first = min(self._failures)
            raise self._error(first, f"{self._failures[first].problem}; and no run succeeded")
        table, inputs = self._table(self.results), list(self._points)
        returned = list(table.columns[len(inputs) + 1 :])
        asked = [name if name in returned else f"{name} (returned)" for name in self._asked[:1]]
        inputs = [name for name in inputs if name not in declared.fixed]
        roles = Roles(tuple(inputs), (asked or returned)[0], None, None, self._options.common)
        experiment = of_runs(table, roles, returned)
        experiment.declared = declared
        experiment.seed = self._options.seed if self._options.common else None
        if self._failures:
            failed = sorted(self._failures)
            experiment.left_out = self.left_out()
            experiment.notes.append(
                f"{len(failed)} of {len(self._runs)} runs failed and are left out; see .failures. "
                f"At {self._runs[failed[0]]}, the model {self._failures[failed[0]].problem}"
            )
        groups = experiment.groups
        # A design may list its centre several times, though one run a point was asked for.
        replicated = groups.df.any() if len(self._runs) > len(self._points) else groups.df.all()
        if replicated and not groups.variance.any() and not _any_varies(experiment):
            experiment.notes.append(IDENTICAL)
        return experiment


def _any_varies(experiment: Experiment) -> bool:
    """Whether the main response is always zero while another varies, as with a rare event."""
    values = experiment.runs[experiment.responses].groupby(experiment.groups.point)
    return bool((values.nunique() > 1).any(axis=None)) and not experiment.groups.y.any()
