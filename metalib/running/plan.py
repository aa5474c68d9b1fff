"""From a design to the list of its runs."""

import hashlib
import inspect
import json
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metalib.errors import MetalibError, SimulationError, check_whole
from metalib.experiment.columns import input_column
from metalib.files import as_meant

Model = Callable[..., Any]

_MOST_RUNS = 10_000_000
_USUAL_REPLICATIONS = 10
_STREAM_BYTES = 12  # of the point's digest, as three words of a SeedSequence's key


class Run(NamedTuple):
    point: dict[str, Any]
    label: str  # the point as canonical JSON
    stream: tuple[int, ...]  # what the point adds to the seed
    replication: int

    @classmethod
    def at(cls, point: Mapping[str, Any], replication: int, common: bool) -> "Run":
        """With `common` random numbers, the point adds nothing to the seed."""
        label = _label(point)
        digest = hashlib.sha256(label.encode()).digest()[:_STREAM_BYTES]
        stream = () if common else tuple(np.frombuffer(digest, "<u4").tolist())
        return cls(dict(point), label, stream, replication)

    def __str__(self) -> str:
        return f"{self.point}, replication {self.replication}"


def _label(point: Mapping[str, Any]) -> str:
    """The point as canonical JSON: the inputs are sorted, and 2.0 is written as 2."""
    plain = {name: v.item() if isinstance(v, np.generic) else v for name, v in point.items()}
    whole = {name: int(v) for name, v in plain.items() if isinstance(v, float) and v.is_integer()}
    return json.dumps(plain | whole, sort_keys=True)


def plan(
    model: Model, design: Any, replications: int | None, common: bool
) -> tuple[pd.DataFrame, list[Run]]:
    """The design's inputs, and its runs in order."""
    table = _table(model, design)
    if replications is not None and "replications" in table:
        raise MetalibError("replications are given twice: as an argument and in the design")
    usual = _USUAL_REPLICATIONS if replications is None else replications
    counts = table.get("replications", [usual] * len(table))
    counts = [check_whole("replications", count, 1) for count in counts]
    firsts = table.get("first_replication", [0] * len(table))
    if sum(counts) > _MOST_RUNS:
        raise MetalibError(f"an experiment has at most {_MOST_RUNS:,} runs, not {sum(counts):,}")
    inputs = [name for name in table if name not in ("replications", "first_replication")]
    _check_signature(model, inputs)
    points = pd.DataFrame({name: _levels_as_meant(input_column(table[name])) for name in inputs})
    runs: list[Run] = []
    used: Counter[str] = Counter()  # a point that occurs again goes on with further replications
    for point, count, first in zip(points.to_dict("records"), counts, firsts, strict=True):
        _, label, stream, _ = Run.at(point, 0, common)
        start = max(check_whole("first_replication", first, 0), used[label])
        used[label] = start + count
        runs += [Run(point, label, stream, number) for number in range(start, start + count)]
    return points, runs


def _levels_as_meant(column: pd.Series) -> pd.Series:
    """Undo the escaping of text for spreadsheets, as in the "'+1 nurse" of next_runs.csv."""
    return column if column.dtype.kind in "biuf" else column.map(as_meant)


def _table(model: Model, design: Any) -> pd.DataFrame:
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


def _check_signature(model: Model, inputs: list[str]) -> None:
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
