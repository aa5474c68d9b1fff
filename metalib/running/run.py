"""One run: its random numbers, its result, and how a failure is reported."""

import contextlib
import hashlib
import math
import random
import traceback
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from metalib.errors import SimulationError
from metalib.running.plan import Model, Run

_POOL_WORDS, _WORD_BITS = 4, 32  # of a SeedSequence
_FOR_RANDOM, _FOR_NUMPY = slice(16), slice(16, 20)  # bytes of a digest; see docs/formats.md
_SAME = 1e-9  # relative difference; another processor or BLAS changes the last digits


@dataclass(frozen=True)
class Failure:
    """A run without a result. Failures are passed on as values, so that no other run is lost."""

    problem: str  # completes "the model ..."
    cause: BaseException | None = None

    def portable(self) -> "Failure":
        """With its traceback as text, since not every error can be sent between processes."""
        if self.cause is None:
            return self
        stand_in = SimulationError("in a worker")
        stand_in.add_note("".join(traceback.format_exception(self.cause)))
        return Failure(self.problem, stand_in)


Result = float | dict[str, float]
Outcome = Result | Failure


@dataclass(frozen=True)
class Job:
    """What all runs of an experiment share."""

    model: Model
    seed: int

    @cached_property
    def _words(self) -> list[int]:
        """The seed in 32-bit words, as SeedSequence pads it before a key."""
        count = max(_POOL_WORDS, math.ceil(self.seed.bit_length() / _WORD_BITS))
        return np.frombuffer(self.seed.to_bytes(4 * count, "little"), "<u4").tolist()

    def call(self, run: Run) -> Any:
        """The model's own return value. Call this within `borrowed_generators`."""
        # The same as SeedSequence(seed, spawn_key=(*stream, replication)), in a third of the time.
        words = np.array((*self._words, *run.stream, run.replication), np.uint32)
        sequence = np.random.SeedSequence(words)
        name = f"{self.seed} {run.stream} {run.replication}"
        digest = hashlib.sha256(name.encode()).digest()
        random.seed(int.from_bytes(digest[_FOR_RANDOM]))
        np.random.seed(int.from_bytes(digest[_FOR_NUMPY]))  # noqa: NPY002
        return self.model(np.random.Generator(np.random.PCG64(sequence)), **run.point)

    def attempt(self, run: Run) -> Outcome:
        """Make the run, and return its result, or a `Failure` in place of an exception."""
        try:
            value = self.call(run)
        except (Exception, SystemExit) as error:
            kind = "" if isinstance(error, SimulationError) else f"{type(error).__name__}: "
            return Failure(f"raised {kind}{error}", error)
        try:
            return _result(value)
        except SimulationError as error:
            return Failure(str(error))

    def uses_global_generators(self, run: Run) -> bool:
        """Whether the run draws from `random` or `np.random`."""
        with borrowed_generators():
            Job(lambda *_, **__: 0.0, self.seed).attempt(run)
            untouched = _next_draws()
            self.attempt(run)
            return _next_draws() != untouched


def _next_draws() -> tuple[float, float]:
    return random.random(), np.random.random()  # noqa: NPY002


def _result(value: Any) -> Result:
    if isinstance(value, float):
        return float(value)
    is_named = isinstance(value, pd.Series) and value.index.inferred_type == "string"
    if is_named or isinstance(value, Mapping):
        return {str(name): _number(each, f" for {name!r}") for name, each in value.items()}
    return _number(value, "")


def _number(value: Any, place: str) -> float:
    what = f"{value!r:.60}" if value is None or isinstance(value, str | bytes) else ""
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.size == 1:
        value = np.asarray(value).item()
    elif isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        what = f"{len(value):,} values in one {type(value).__name__}"
    if not what:
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            return float(value)
    raise SimulationError(
        f"returned {what or f'{value!r:.60}'}{place}, but a response must be a number. Return one "
        "such as a mean, or several by name: {'mean': ..., 'longest': ...}"
    )


@contextlib.contextmanager
def borrowed_generators() -> Iterator[None]:
    """Restore the states of `random` and `np.random` on leaving the block."""
    python, numpy = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002


def differences(first: Outcome, second: Outcome) -> set[str]:
    """The names of the responses in which two outcomes differ.

    The name "" means that they differ as a whole: as single numbers, in their keys, or by a
    failure.
    """
    if isinstance(first, dict) and isinstance(second, dict):
        if first.keys() != second.keys():
            return {""}
        return {name for name in first if differences(first[name], second[name])}
    if not (isinstance(first, int | float) and isinstance(second, int | float)):
        return {""}
    both_missing = math.isnan(first) and math.isnan(second)
    return set() if both_missing or math.isclose(first, second, rel_tol=_SAME) else {""}


def shown(outcome: Outcome) -> str:
    """The outcome as text that completes the sentence "the model ..."."""
    return outcome.problem if isinstance(outcome, Failure) else f"returned {outcome!r:.200}"
