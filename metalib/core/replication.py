"""One run: its random numbers, its result, and how a failure is reported."""

import contextlib
import hashlib
import json
import math
import numbers
import random
import sys
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metalib.errors import MetalibError, SimulationError, check_choice, check_whole
from metalib.files import Location

Model = Callable[..., Any]
_STREAM_BYTES = 12  # of the point's digest, as three words of a SeedSequence's key
_POOL_WORDS, _WORD_BITS = 4, 32  # of a SeedSequence
_FOR_RANDOM, _FOR_NUMPY = slice(16), slice(16, 20)  # bytes of a digest; see docs/formats.md


class ExternalModel(ABC):
    """A model that takes any inputs by its signature, and so checks them itself."""

    @property
    @abstractmethod
    def placeholders(self) -> set[str]: ...

    @abstractmethod
    def check(self, inputs: list[str]) -> None: ...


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


@dataclass(frozen=True)
class Failure:
    """A run without a result. Failures are passed on as values, so that no other run is lost."""

    text: str
    cause: BaseException | None = None
    is_raised: bool = False  # whether `text` is that of an exception

    @property
    def problem(self) -> str:
        """The text that completes "the model ..."."""
        return f"raised {self.text}" if self.is_raised else self.text

    def portable(self) -> "Failure":
        """With its traceback as text, since not every error can be sent between processes."""
        if self.cause is None:
            return self
        stand_in = SimulationError("in a worker")
        stand_in.add_note("".join(traceback.format_exception(self.cause)))
        return replace(self, cause=stand_in)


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

    def call(self, run: Run) -> object:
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
            return Failure(f"{kind}{error}", error, is_raised=True)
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

    @property
    def is_serial(self) -> bool:
        """Whether the runs are made one by one in this process. joblib may have set a back end."""
        is_plain = self.n_jobs == 1 and self.timeout is None and self.checkpoint is None
        return is_plain and "joblib" not in sys.modules
