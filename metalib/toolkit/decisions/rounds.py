"""Spending a budget of runs in rounds, each planned from the runs so far; and `refine`."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from metalib.core import ERROR, Bounds, Experiment, Metamodel, Model, Options, execute, plan
from metalib.errors import (
    MetalibError,
    MetalibWarning,
    SimulationError,
    check_choice,
    check_whole,
    warn,
)
from metalib.files import Location
from metalib.fitting import fit
from metalib.jupyter import progress_bar
from metalib.text import describe
from metalib.toolkit.verdict import Judgement, Verdict, suggest, verdict_of

# The verdict is checked after every round (repeated testing), so stopping needs more than 95%.
_STOPPING_CONFIDENCE = 0.99
_LEAST_GROWTH, _MOST_GROWTH = 0.3, 1.0  # a round's size, as a fraction of the runs so far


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
        points, runs, declared = plan(self.model, design, None, options.common)
        collector = execute(self.model, points, runs, options, self._progress)
        self._model_ids[options.common] = collector.model_id
        self.spent += len(runs)
        if len(failed := collector.left_out()):
            self._failed.append(failed)
        if self.earlier is not None and not collector.results:
            self.earlier = self.earlier.of(self.earlier.response)
            self.earlier.left_out = pd.concat([self.earlier.left_out, failed])
            return failed[:0]
        new = collector.experiment(declared)
        new.notes = []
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


@dataclass(frozen=True, repr=False)
class Refinement:
    """The result of `refine`.

    Attributes:
        model: The metamodel, fitted to all the runs.
        runs: The first runs and the new ones.
        verdict: The verdict on that model. If the error that was asked for is not "adequate", the
            budget ran out or no new point was found.
        spent: The number of new runs.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> done = ml.refine(ml.systems.paint_shop, runs, tolerance=5, budget=100)
        >>> done.spent
        0
    """

    model: Metamodel
    runs: Experiment
    verdict: Verdict
    spent: int

    def __repr__(self) -> str:
        return f"After {self.spent:,} more runs: {self.verdict!r}"


def refine(
    model: Model,
    runs: Experiment,
    tolerance: float,
    budget: int,
    seed: int = 0,
    n_jobs: int = 1,
    *,
    bounds: Bounds | None = None,
    scale: str = "auto",
    checkpoint: Location | None = None,
    model_id: str | None = None,
    progress: bool | None = None,
    on_error: str = "raise",
    timeout: float | None = None,
    error: str = "largest",
    within: Mapping[str, Any] | None = None,
    quantile: float | None = None,
    above: float | None = None,
) -> Refinement:
    """Add the runs that `suggest` proposes, until the verdict is adequate or the budget is spent.

    The metamodel is refitted and assessed after each round. Repeated checks make a lucky verdict
    more likely, so it stops early only when the error is within the tolerance with 99% confidence.

    Args:
        model: The simulation, as `simulate` takes it.
        runs: The runs so far. They are not modified.
        tolerance: The largest error in the mean response that would not matter.
        budget: The most new runs that may be made.
        seed: As for `simulate`.
        n_jobs: As for `simulate`.
        bounds: As for `fit`.
        scale: As for `fit`.
        checkpoint: As for `simulate`. The same call then resumes.
        model_id: As for `simulate`.
        progress: As for `simulate`. The bar counts towards the budget.
        on_error: As for `simulate`.
        timeout: As for `simulate`.
        error: Which error must be within the tolerance: the "largest", or the "typical" (root mean
            square) one, which takes far fewer runs.
        within: The part of the region that matters, as for `assess`.
        quantile: As for `fit`.
        above: As for `fit`.

    Returns:
        The model, the runs and the verdict. There is a warning if the verdict is not "adequate".

    Raises:
        SimulationError: A run failed. The error's `runs` attribute holds the completed rounds, as
            does that of the KeyboardInterrupt after Ctrl-C.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> done = ml.refine(ml.systems.paint_shop, runs, tolerance=1.8, budget=200, seed=1)
        >>> done.verdict.status, done.spent > 0
        ('adequate', True)
    """
    if isinstance(model, Metamodel):
        raise MetalibError(
            "refine takes the simulation, as simulate does, and fits the metamodel itself"
        )
    check_choice("error", error, ("largest", "typical"))
    common = runs.common_random_numbers
    options = Options(seed, n_jobs, runs.response, common, checkpoint, model_id, on_error, timeout)
    rounds = Rounds(model, options, check_whole("budget", budget, 0), runs)
    is_typical = error == "typical"
    with rounds.running(progress):
        while True:
            fitted = fit(rounds.runs, bounds=bounds, scale=scale, quantile=quantile, above=above)
            judged = Judgement(fitted, rounds.runs, tolerance, within)
            plan = _next_round(judged, rounds.left, is_typical)
            if plan.empty:
                break
            rounds.run(plan)
    verdict = verdict_of(judged)
    status = verdict.typical_status if is_typical else verdict.status
    if status != "adequate":
        reason = " ".join(verdict.summary[:2]) if is_typical else verdict.reason
        warn(f"after {rounds.spent:,} more runs the verdict is still {status!r}. {reason}")
    return Refinement(fitted, rounds.runs, verdict, rounds.spent)


def _next_round(judged: Judgement, left: int, is_typical: bool) -> pd.DataFrame:
    """The design of the next round, which is empty if it is time to stop.

    Its size is the estimated number of runs needed, clipped to between 30% and 100% of the runs so
    far, and to the `left` of the budget.
    """
    bound = judged.errors.typical_bound if is_typical else judged.errors.bound
    if not left or (judged.model.converged and bound(_STOPPING_CONFIDENCE) <= judged.tolerance):
        return pd.DataFrame()
    needed = judged.runs_for_typical if is_typical else judged.runs_for_largest
    wanted = math.ceil(min(max(needed, _LEAST_GROWTH * judged.made), _MOST_GROWTH * judged.made))
    with warnings.catch_warnings(action="ignore", category=MetalibWarning):  # the plan may be short
        return suggest(
            judged.model, judged.fit.data.experiment, min(wanted, left), within=judged.within
        )
