"""Finished runs in a SQLite file, so that they survive a killed process or a full disk.

That a model is the one that made a checkpoint is checked by repeating some stored runs. Comparing
source code is not enough, because a model may depend on files and other state.
"""

import contextlib
import hashlib
import json
import math
import re
import socket
import sqlite3
import time
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

from metalib.core import Failure, Job, Model, Options, Outcome, Result, Run
from metalib.errors import DataError, warn
from metalib.files import Location
from metalib.toolkit.workers.backends import differences, outcome_in_words
from metalib.toolkit.workers.pool import Workers
from metalib.toolkit.workers.user_code import fingerprint

APPLICATION_ID = 0x4D4C4350  # "MLCP"
VERSION = 1
SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE runs (point TEXT, replication INTEGER, result TEXT NOT NULL,"
    " PRIMARY KEY (point, replication))",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)
_ID_DIGITS = 12
_DEFAULT_ID = re.compile(rf".*-[0-9a-f]{{{_ID_DIGITS}}}")  # the model's name and a digest
_USER = "in use by "  # the prefix of the `settings` rows that record who has the file open
_AT_RUN = "WHERE point = ? AND replication = ?"
_LOCK_TIMEOUT = 60  # seconds to wait for another process that is writing

_CHECK_SECONDS = 2.0  # the time limit for checking that the model is the same
_FEWEST_CHECKED = 3  # runs that are repeated regardless
_ENOUGH = 30  # this many runs detect, with probability 0.95, an edit that changes 10% of runs
_MOST_CANDIDATES = 20_000
_MOST_LEVELS = 12  # a numeric input with more values is checked only at its two ends
_UNREPEATABLE = "The model does not repeat its own runs: it has a generator that rng does not seed"
_CHANGED = "The model, or a setting or file that it reads, has changed"

_Settings = dict[str, Any]  # values that JSON can hold
_Stored = dict[tuple[str, int], Result]  # by a point's label and the replication


def _is_running(user: _Settings) -> bool:
    """Whether the recorded process is still running. One on another machine counts as ended."""
    try:
        process = psutil.Process(user["pid"])
        is_alive = process.status() != psutil.STATUS_ZOMBIE
        is_same = abs(process.create_time() - user["started"]) < 1
    except psutil.Error:
        return False
    return is_alive and is_same and user["host"] == socket.gethostname()


class Checkpoint:
    """An open checkpoint file.

    `has_matching_id` is true if the caller's `model_id` equals the stored one. The stored runs are
    then accepted without being repeated.
    """

    def __init__(
        self, path: Location, model: Model, inputs: Iterable[str], options: Options
    ) -> None:
        self.path = Path(path).expanduser()
        self.common = bool(options.common)
        settings: _Settings = {
            "seed": options.seed,
            "common_random_numbers": self.common,
            "inputs": sorted(inputs),
            "seeds_globals": True,
        }
        digest = hashlib.sha256(json.dumps(settings).encode()).hexdigest()[:_ID_DIGITS]
        settings["model"] = options.model_id or f"{getattr(model, '__name__', 'model')}-{digest}"
        self._source = settings["source"] = fingerprint(model)
        self._key = f"{_USER}{uuid.uuid4().hex}"
        self._added: list[tuple[str, int]] = []
        with self._explained():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.db = sqlite3.connect(self.path, timeout=_LOCK_TIMEOUT, isolation_level=None)
            try:
                self.db.execute("BEGIN IMMEDIATE")
                stored = self._open(settings)
                self.model_id = stored.get("model")
                self.has_matching_id = options.model_id == self.model_id
                self._compare(stored, settings, options.model_id)
                self._register_process(stored)
                self.db.execute("COMMIT")
            except BaseException:
                self.db.close()
                raise
        self.has_other_source = stored.get("source", self._source) != self._source
        self.seeds_globals = bool(stored.get("seeds_globals"))

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn errors of SQLite and of the file system into a DataError that says what to do."""
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            message = (
                f"checkpoint {self.path}: {error}. Stored runs are safe; the same call resumes"
            )
            raise DataError(message) from error
        except (sqlite3.Error, json.JSONDecodeError) as error:
            raise DataError(f"{self.path} is damaged or is not a checkpoint: {error}") from error

    def _open(self, settings: _Settings) -> _Settings:
        """Create the tables if the file is new, and return its settings."""
        run = self.db.execute
        if not run("SELECT name FROM sqlite_master").fetchall():
            for statement in SCHEMA:
                run(statement)
            for name, value in settings.items():
                self._set(name, value)
        if run("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise DataError(f"{self.path} is a database, but not a metalib checkpoint")
        if (version := run("PRAGMA user_version").fetchone()[0]) > VERSION:
            raise DataError(f"{self.path} has format {version}, from a later metalib; upgrade")
        return {name: json.loads(value) for name, value in run("SELECT * FROM settings")}

    def _compare(self, stored: _Settings, settings: _Settings, model_id: str | None) -> None:
        """Raise an error if the file was made with other options than those of this call."""
        names = ["seed", "common_random_numbers", "inputs"]
        if model_id and not _DEFAULT_ID.fullmatch(str(stored.get("model"))):
            names.append("model")  # the user has named both, and they are not to be mixed
        for name in names:
            if stored.get(name) != settings[name]:
                raise DataError(
                    f"checkpoint {self.path} was made with {name} {stored.get(name)!r}, not "
                    f"{settings[name]!r}; use another file"
                )

    def _register_process(self, stored: _Settings) -> None:
        """Record that this process uses the file, and refuse if a different model is using it.

        Until the file holds runs to compare with, nothing else can detect a second model.
        """
        for key, user in stored.items():
            if not key.startswith(_USER):
                continue
            if not _is_running(user):
                self.db.execute("DELETE FROM settings WHERE name = ?", [key])
            elif user["source"] != self._source and not self.has_matching_id:
                raise DataError(self._in_use())
        process = psutil.Process()
        place = {"host": socket.gethostname(), "pid": process.pid, "started": process.create_time()}
        self._set(self._key, place | {"source": self._source})

    def _in_use(self) -> str:
        return (
            f"checkpoint {self.path} is in use by another model just now. Use another file, or "
            f"pass model_id={self.model_id!r} if the two give the same runs"
        )

    def _set(self, name: str, value: object) -> None:
        self.db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, json.dumps(value)))

    def accept_source(self) -> None:
        """Store the model's current fingerprint, once it has reproduced the stored runs."""
        with self._explained():
            self._set("source", self._source)

    def load(self) -> _Stored:
        with self._explained():
            rows = self.db.execute("SELECT point, replication, result FROM runs").fetchall()
            results = {(point, number): json.loads(text) for point, number, text in rows}
        for result in results.values():
            if isinstance(result, dict):
                result |= {k: float(v) for k, v in result.items() if isinstance(v, str)}
        return results

    def add(self, run: Run, result: Any) -> None:
        """Store a run. If another process has stored it meanwhile, the two must agree."""
        if isinstance(result, dict):  # JSON has no NaN, which a secondary response may be
            result = {name: v if math.isfinite(v) else str(v) for name, v in result.items()}
        with self._explained():
            row = run.label, run.replication, json.dumps(result)
            if self.db.execute("INSERT OR IGNORE INTO runs VALUES (?, ?, ?)", row).rowcount:
                return self._added.append(row[:2])
            (text,) = self.db.execute(f"SELECT result FROM runs {_AT_RUN}", row[:2]).fetchone()
        first = {"", *list(result)[:1]} if isinstance(result, dict) else {""}
        # Only the first response must agree. Another, such as the run's duration, may differ.
        if differences(json.loads(text), result) & first and not self.has_matching_id:
            self.remove_added()
            raise DataError(self._in_use())

    def remove_added(self) -> None:
        """Remove the runs that were added since the file was opened."""
        with self._explained():
            self.db.execute("BEGIN IMMEDIATE")
            self.db.executemany(f"DELETE FROM runs {_AT_RUN}", self._added)
            self.db.execute("COMMIT")

    def close(self) -> None:
        with contextlib.suppress(sqlite3.Error):  # a leftover row is ignored once its process ends
            self.db.execute("DELETE FROM settings WHERE name = ?", [self._key])
        self.db.close()


def check_model(
    store: Checkpoint, stored: _Stored, planned: list[Run], job: Job, workers: Workers
) -> int:
    """Repeat stored runs for a few seconds, raise if one differs, and return how many were run."""
    probes = _probes(stored, planned, store.common)
    excused: set[str] = set()
    checked = 0
    for run, outcome in _repeated(probes, workers):
        was = stored[run.label, run.replication]
        checked += 1
        if not (differing := differences(was, outcome) - excused):
            continue
        again = workers.run_one(run)
        is_result = not isinstance(outcome, Failure)
        is_random = is_result and differences(outcome, again) >= differing
        # A secondary response may never repeat, such as the run's duration.
        is_secondary = is_random and isinstance(outcome, dict) and differing < outcome.keys()
        was_unseeded = is_result and not store.seeds_globals
        if not (is_secondary or (was_unseeded and (is_random or job.uses_global_generators(run)))):
            raise DataError(
                f"checkpoint {store.path} was made with model {store.model_id!r}, which at {run} "
                f"{outcome_in_words(was)}; this one {outcome_in_words(outcome)}. "
                f"{_UNREPEATABLE if is_random else _CHANGED}. Use another file, "
                f"or pass model_id={store.model_id!r} if the stored runs are right for it"
            )
        excused |= differing
        if not isinstance(outcome, dict) or excused >= outcome.keys():
            warn(
                f"the runs in {store.path} drew random numbers that no seed fixed, so they "
                "cannot be checked against this model; they are used as they are"
            )
            return 0
    if checked >= min(_ENOUGH, len(probes)):
        store.accept_source()
    elif store.has_other_source:
        warn(
            f"the model's source has changed since {store.path} was begun, and its runs are so "
            f"slow that only {checked} of {len(probes):,} were repeated. Those came out the same, "
            "but the others may be out of date; if the edit affects them, use another file"
        )
    return checked


def _repeated(probes: list[Run], workers: Workers) -> Iterator[tuple[Run, Outcome]]:
    """Yield each run and its new outcome, in growing batches, until the time limit."""
    start, done, size = time.monotonic(), 0, _FEWEST_CHECKED
    while batch := dict(enumerate(probes[done : done + size])):
        yield from [(batch[i], outcome) for i, outcome in workers.run(batch)]
        done += len(batch)
        spent = time.monotonic() - start
        size = (
            done if 2 * spent < _CHECK_SECONDS else max(int(done * (_CHECK_SECONDS / spent - 1)), 0)
        )


def _probes(stored: _Stored, planned: list[Run], common: bool) -> list[Run]:
    """The stored runs, ordered so that those most likely to reveal an edit come first."""
    runs = [run for run in planned if (run.label, run.replication) in stored]
    runs = runs or [Run.at(json.loads(label), number, common) for label, number in stored]
    if not runs:
        return []
    np.random.default_rng(0).shuffle(runs)
    runs = runs[:_MOST_CANDIDATES]
    results = [stored[run.label, run.replication] for run in runs]
    responses = pd.DataFrame([each if isinstance(each, dict) else {"": each} for each in results])
    points = pd.DataFrame([run.point for run in runs])
    unequal = points.nunique(axis=1).to_numpy()  # swapped arguments show only where they differ
    points = points.iloc[np.argsort(-unequal, kind="stable")]

    # A rare event, such as a breakdown, shows as a run far from the others at its point.
    responses = responses.dropna(axis=1, how="all")
    residuals = responses - responses.groupby([run.label for run in runs]).transform("median")
    first = [*residuals.idxmax()[:1], *residuals.idxmin()[:1], points.index[0]]
    extremes = [*residuals.idxmax(), *residuals.idxmin(), *responses.idxmax(), *responses.idxmin()]
    levels = [row for _, column in points.items() for row in _each_level(column)]
    return [runs[i] for i in dict.fromkeys([*first, *extremes, *levels, *range(len(runs))])]


def _each_level(column: pd.Series) -> list[int]:
    if column.dtype.kind in "if" and column.nunique() > _MOST_LEVELS:
        return [column.idxmin(), column.idxmax()]
    return list(column.drop_duplicates().index)
