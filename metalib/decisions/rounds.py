"""Spending a budget of runs in rounds, each planned from the runs so far."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from metalib.errors import SimulationError, warn
from metalib.experiment import Experiment, box
from metalib.experiment.columns import describe
from metalib.experiment.experiment import ERROR
from metalib.running.plan import Model, plan
from metalib.running.runner import Options, execute, progress_bar


@dataclass
class Rounds:
    model: Model
    options: Options
    budget: int
    earlier: Experiment | None
    spent: int = 0
    _failed: list[pd.DataFrame] = field(default_factory=list)
    _model_ids: dict[bool, str | None] = field(default_factory=dict)  # of the checked checkpoints
    _bar: Any = None

    @property
    def runs(self) -> Experiment:
        """All the runs so far."""
        assert self.earlier is not None
        return self.earlier

    @property
    def left(self) -> int:
        return self.budget - self.spent

    @contextlib.contextmanager
    def running(self, progress: bool | None) -> Iterator[None]:
        """Show one progress bar for all rounds, and attach the completed runs to an early error."""
        with progress_bar(progress, self.budget, 0) as self._bar:
            try:
                yield
            except (KeyboardInterrupt, SimulationError) as error:
                vars(error)["runs"] = self.earlier
                raise
        if self._failed:
            self.runs.notes.append(self._failures())
            warn(self.runs.notes[-1])

    def run(self, design: pd.DataFrame, common: bool | None = None) -> pd.DataFrame:
        """Add the runs of a design, and return those that succeeded."""
        options = self._options(self.options.common if common is None else common)
        points, runs = plan(self.model, design, None, options.common)
        collector = execute(self.model, points, runs, options, self._progress)
        self._model_ids[options.common] = collector.model_id
        self.spent += len(runs)
        if len(failed := collector.left_out()):
            self._failed.append(failed)
        if self.earlier is not None and not collector.results:
            self.earlier = copy.copy(self.earlier)
            self.earlier.left_out = pd.concat([self.earlier.left_out, failed])
            self.earlier.notes = list(self.earlier.notes)
            return failed[:0]
        new = collector.experiment(box.declared(design))
        new.notes, new.common_random_numbers = [], self.options.common
        new.constraints = box.constraints_of(design, new.inputs)
        self.earlier = new if self.earlier is None else self.earlier + new
        return new.runs

    def _options(self, common: bool) -> Options:
        """The options of a round. Common and independent runs need separate checkpoint files."""
        checkpoint = self.options.checkpoint
        if checkpoint is not None and common != self.options.common:
            path = Path(checkpoint)
            checkpoint = path.with_stem(f"{path.stem}-common")
        model_id = self._model_ids.get(common, self.options.model_id)
        return replace(self.options, common=common, checkpoint=checkpoint, model_id=model_id)

    def _progress(self, _: int, stored: int) -> Any:
        if self._bar is not None:
            self._bar.update(stored)
        return contextlib.nullcontext(self._bar)

    def _failures(self) -> str:
        failed = pd.concat(self._failed)
        first = failed[self.runs.inputs].head(1).to_dict("records")[0]
        return (
            f"{len(failed):,} of {self.spent:,} runs failed and are left out; see .failures. "
            f"The first was at {describe(first)}: {failed[ERROR].iloc[0]}"
        )
