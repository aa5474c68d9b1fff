"""Stores finished runs in a SQLite file, so that they survive a killed process or a full disk."""

import contextlib
import hashlib
import json
import math
import re
import socket
import sqlite3
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import psutil

from metalib.errors import DataError
from metalib.files import Location
from metalib.toolkit.workers.fingerprint import fingerprint
from metalib.toolkit.workers.outcomes import differences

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
_DEFAULT_ID = re.compile(rf".*-[0-9a-f]{{{_ID_DIGITS}}}")  # matches the result of `_default_id`
_USER = "in use by "  # the prefix of the `settings` rows that record who has the file open
_AT_RUN = "WHERE point = ? AND replication = ?"
_LOCK_TIMEOUT = 60  # seconds to wait for another process that is writing


def _default_id(model: Any, settings: dict[str, Any]) -> str:
    name = getattr(model, "__name__", "model")
    digest = hashlib.sha256(json.dumps(settings).encode()).hexdigest()
    return f"{name}-{digest[:_ID_DIGITS]}"


def _is_running(user: dict[str, Any]) -> bool:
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
        self,
        path: Location,
        model: Any,
        model_id: str | None,
        seed: int,
        common: bool,
        inputs: Iterable[str],
    ) -> None:
        self.path = Path(path).expanduser()
        self.common = bool(common)
        settings: dict[str, Any] = {
            "seed": seed,
            "common_random_numbers": self.common,
            "inputs": sorted(inputs),
            "seeds_globals": True,
        }
        settings["model"] = model_id or _default_id(model, settings)
        self._source = settings["source"] = fingerprint(model)
        self._key = f"{_USER}{uuid.uuid4().hex}"
        self._added: list[tuple[str, int]] = []
        with self._explained():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.db = sqlite3.connect(self.path, timeout=_LOCK_TIMEOUT, isolation_level=None)
        try:
            with self._explained():
                self.db.execute("BEGIN IMMEDIATE")
                stored = self._open(settings)
                self._compare(stored, settings, model_id)
                self.model_id = stored.get("model")
                self.has_matching_id = model_id == self.model_id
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

    def _open(self, settings: dict[str, Any]) -> dict[str, Any]:
        """Create the tables if the file is new, and return its settings."""
        run = self.db.execute
        if not run("SELECT name FROM sqlite_master").fetchall():
            for statement in SCHEMA:
                run(statement)
            for name, value in settings.items():
                run("INSERT INTO settings VALUES (?, ?)", (name, json.dumps(value)))
        if run("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise DataError(f"{self.path} is a database, but not a metalib checkpoint")
        if (version := run("PRAGMA user_version").fetchone()[0]) > VERSION:
            raise DataError(f"{self.path} has format {version}, from a later metalib; upgrade")
        return {name: json.loads(value) for name, value in run("SELECT * FROM settings")}

    def _compare(self, stored: dict[str, Any], settings: dict[str, Any], model_id: Any) -> None:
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

    def _register_process(self, stored: dict[str, Any]) -> None:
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

    def _set(self, name: str, value: Any) -> None:
        self.db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, json.dumps(value)))

    def accept_source(self) -> None:
        """Store the model's current fingerprint, once it has reproduced the stored runs."""
        with self._explained():
            self._set("source", self._source)

    def load(self) -> dict[tuple[str, int], Any]:
        with self._explained():
            rows = self.db.execute("SELECT point, replication, result FROM runs").fetchall()
            results = {(point, number): json.loads(text) for point, number, text in rows}
        for result in results.values():
            if isinstance(result, dict):
                result.update({k: float(v) for k, v in result.items() if isinstance(v, str)})
        return results

    def add(self, point: str, replication: int, result: Any) -> None:
        """Store a run. If another process has stored it meanwhile, the two must agree."""
        if isinstance(result, dict):  # JSON has no NaN, which a secondary response may be
            result = {name: v if math.isfinite(v) else str(v) for name, v in result.items()}
        with self._explained():
            row = (point, replication, json.dumps(result))
            if self.db.execute("INSERT OR IGNORE INTO runs VALUES (?, ?, ?)", row).rowcount:
                return self._added.append((point, replication))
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
