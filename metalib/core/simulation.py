"""`simulate`: from a design to the list of its runs, and from those to an `Experiment`."""

import inspect
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from metalib.constraints import Texts, parse_constraints
from metalib.core.collector import ResultCollector
from metalib.core.experiment import Experiment, declare
from metalib.core.groups import input_column
from metalib.core.inputs import PLANNED, Declaration
from metalib.core.region import Region
from metalib.core.replication import ExternalModel, Job, Model, Options, Run, borrowed_generators
from metalib.errors import MetalibError, SimulationError, check_whole, warn
from metalib.files import Location, as_meant
from metalib.jupyter import NewBar, progress_bar

Design: TypeAlias = pd.DataFrame | Mapping[str, Any] | Sequence[Any] | np.ndarray
_MOST_RUNS = 10_000_000
_USUAL_REPLICATIONS = 10


def simulate(
    model: Model,
    design: Design,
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
    points, runs, declared = plan(model, design, replications, common_random_numbers)
    declared = declared.constrained(constraints, list(points))
    parse_constraints(declared.constraints, *Region.of(points, declared).terms)  # before any run
    collector = execute(model, points, runs, options, partial(progress_bar, progress))
    experiment = collector.experiment(declared)
    for note in experiment.notes:
        warn(note)
    experiment.notes += filter(None, [collector.reuse])
    declare(experiment, declared, Declaration(), None)
    return experiment


def execute(
    model: Model, points: pd.DataFrame, runs: list[Run], options: Options, progress: NewBar
) -> ResultCollector:
    """Make the runs, and collect their outcomes."""
    job = Job(model, options.seed)
    collector = ResultCollector(points, runs, options)
    with collector.keeping(), borrowed_generators():
        if options.is_serial:
            with progress(len(runs), 0) as bar:
                for i, run in enumerate(runs):
                    collector.enter(i, job.attempt(run))
                    if bar is not None:
                        bar.update()
        else:
            from metalib.toolkit.workers import execute_on_workers

            execute_on_workers(job, points, runs, options, collector, progress)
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


def plan(
    model: Model, design: Design, replications: int | None, common: bool
) -> tuple[pd.DataFrame, list[Run], Declaration]:
    """The design's inputs, its runs in order, and what was declared of them."""
    table = _table(model, design)
    if replications is not None and "replications" in table:
        raise MetalibError("replications are given twice: as an argument and in the design")
    usual = _USUAL_REPLICATIONS if replications is None else replications
    counts = table.get("replications", [usual] * len(table))
    counts = [check_whole("replications", count, 1) for count in counts]
    firsts = table.get("first_replication", [0] * len(table))
    if sum(counts) > _MOST_RUNS:
        raise MetalibError(f"an experiment has at most {_MOST_RUNS:,} runs, not {sum(counts):,}")
    points = table.drop(columns=list(PLANNED), errors="ignore")
    points = pd.DataFrame(
        {name: _levels_as_meant(input_column(column)) for name, column in points.items()}
    )
    declared = Declaration.carried_by(design).for_table(points)
    declared = declared.for_inputs([name for name in points if name not in declared.fixed])
    # A constant of a file need not be an argument of the model.
    points = points.assign(**declared.fixed).drop(
        columns=[name for name in declared.fixed if not _takes(model, name)]
    )
    _check_signature(model, list(points))
    runs: list[Run] = []
    used: Counter[str] = Counter()  # a point that occurs again goes on with further replications
    for point, count, first in zip(points.to_dict("records"), counts, firsts, strict=True):
        _, label, stream, _ = Run.at(point, 0, common)
        start = max(check_whole("first_replication", first, 0), used[label])
        used[label] = start + count
        runs += [Run(point, label, stream, number) for number in range(start, start + count)]
    return points, runs, declared


def _levels_as_meant(column: pd.Series) -> pd.Series:
    """Undo the escaping of text for spreadsheets, as in the "'+1 nurse" of next_runs.csv."""
    return column if column.dtype.kind in "biuf" else column.map(as_meant)


def _table(model: Model, design: Design) -> pd.DataFrame:
    if not callable(model):
        raise MetalibError(f"the model must be a function model(rng, **point), not {model!r}")
    if not isinstance(design, pd.DataFrame | Mapping):
        design = {_only_input(model, design): list(design)}
    try:
        scalar = isinstance(design, Mapping) and not any(map(np.ndim, design.values()))
        points = pd.DataFrame([design] if scalar else design).reset_index(drop=True)
    except ValueError as error:
        raise MetalibError(f"the design is not a table ({error}); try designs.factorial") from error
    if points.empty or points.columns.has_duplicates or "replication" in points:
        raise MetalibError("a design needs points, and distinct inputs not named 'replication'")
    return points


def _only_input(model: Model, design: Any) -> str:
    """The input that a plain list of values is meant for: the model's argument after `rng`."""
    names = list(inspect.signature(model).parameters)
    if np.ndim(design) == 1 and len(names) == 1 and names != ["rng"]:
        _check_signature(model, names)
    if np.ndim(design) != 1 or len(names) < 2:
        raise MetalibError("the design must be a DataFrame or map each input to its values")
    return names[1]


def _takes(model: Model, name: str) -> bool:
    if isinstance(model, ExternalModel):
        return name in model.placeholders
    try:
        inspect.signature(model, follow_wrapped=False).bind_partial(None, **{name: None})
    except (TypeError, ValueError):
        return False
    return True


def _check_signature(model: Model, inputs: list[str]) -> None:
    if isinstance(model, ExternalModel):
        return model.check(inputs)
    try:
        signature = inspect.signature(model, follow_wrapped=False)
    except (ValueError, TypeError):  # compiled code may have no signature
        return
    try:
        signature.bind(None, **dict.fromkeys(inputs))
    except TypeError as error:
        name = getattr(model, "__name__", "model").replace("<lambda>", "model")
        plain = all(isinstance(each, str) and each.isidentifier() for each in inputs)
        right = f"def {name}(rng, {', '.join(inputs) if plain else '**point'})"
        raise SimulationError(
            f"the model is {name}({', '.join(signature.parameters)}): {error}. It gets a random "
            f"generator first and then the design's inputs by name, so write {right}. "
            "It need not use rng"
        ) from None
