"""Finished runs in a SQLite file, whose transactions survive a kill or a full disk."""

import contextlib
import json
import math
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from metalib._files import Location
from metalib.errors import DataError, _warn
from metalib.simulation._fingerprint import fingerprint

APPLICATION_ID = 0x4D4C4350  # "MLCP"
VERSION = 1
SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE runs (point TEXT, replication INTEGER, result TEXT NOT NULL,"
    " PRIMARY KEY (point, replication))",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)


class Checkpoint:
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
        identity, dictionaries = fingerprint(model)
        settings = {
            "seed": seed,
            "common_random_numbers": bool(common),
            "inputs": sorted(inputs),
            "model": model_id or identity,
            "dictionaries": dictionaries,
        }
        with self._explained():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.db = sqlite3.connect(self.path, timeout=60, isolation_level=None)
        try:
            with self._explained():
                self._compare(self._open(settings), settings)
        except BaseException:
            self.close()
            raise

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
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
        run("BEGIN IMMEDIATE")
        if not run("SELECT name FROM sqlite_master").fetchall():
            for statement in SCHEMA:
                run(statement)
            for name, value in settings.items():
                run("INSERT INTO settings VALUES (?, ?)", (name, json.dumps(value)))
        run("COMMIT")
        if run("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise DataError(f"{self.path} is a database, but not a metalib checkpoint")
        if (version := run("PRAGMA user_version").fetchone()[0]) > VERSION:
            raise DataError(f"{self.path} has format {version}, from a later metalib; upgrade")
        return {name: json.loads(value) for name, value in run("SELECT * FROM settings")}

    def _compare(self, stored: dict[str, Any], settings: dict[str, Any]) -> None:
        for name in ("seed", "common_random_numbers", "inputs", "model"):
            was = stored.get(name)
            if was != settings[name]:
                advice = f", or pass model_id={was!r} if the model gives the same results"
                raise DataError(
                    f"checkpoint {self.path} was made with {name} {was!r}, not "
                    f"{settings[name]!r}; use another file{advice if name == 'model' else ''}"
                )
        for name, digest in settings["dictionaries"].items():
            if stored.get("dictionaries", {}).get(name, digest) != digest:
                _warn(f"{name!r}, which the model reads, has changed since {self.path} was begun")

    def load(self) -> dict[tuple[str, int], Any]:
        with self._explained():
            rows = self.db.execute("SELECT point, replication, result FROM runs").fetchall()
            results = {(point, number): json.loads(text) for point, number, text in rows}
        for result in results.values():
            if isinstance(result, dict):
                result.update({k: float(v) for k, v in result.items() if isinstance(v, str)})
        return results

    def add(self, point: str, replication: int, result: Any) -> None:
        if isinstance(result, dict):  # JSON has no NaN, which a side response may be
            result = {name: v if math.isfinite(v) else str(v) for name, v in result.items()}
        with self._explained():
            row = (point, replication, json.dumps(result))
            self.db.execute("INSERT OR IGNORE INTO runs VALUES (?, ?, ?)", row)

    def close(self) -> None:
        self.db.close()
