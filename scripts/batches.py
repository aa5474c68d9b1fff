"""Running a notebook over many sets of parameters, and collecting the numbers that it saves."""

import hashlib
import itertools
import json
import platform
import shutil
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from joblib import Parallel, delayed

from metalib import claims
from metalib.errors import MetalibError
from metalib.files import write_atomically
from metalib.toolkit.reading.delimited import as_utf8

course = claims.helper("course")
Parameters = dict[str, Any]

_MOST_SETS = 10_000
_PLOT_KEYS = {"table", "row", "column", "against"}
_FINISHED = "finished.json"  # the last file that a set writes


@dataclass(frozen=True)
class BatchFile:
    sets: list[Parameters]
    audits: bool
    shown: Parameters  # for the notebook that plots the results


def read_batch(file: Path) -> BatchFile:
    """Read a list of sets, or a mapping of a grid and options. See docs/reruns.md."""
    try:
        content = yaml.safe_load(as_utf8(str(file), file.read_bytes(), [], None)[0])
    except (OSError, yaml.YAMLError) as error:
        raise MetalibError(f"cannot read {file}: {' '.join(str(error).split())}") from error
    options = dict(content) if isinstance(content, dict) and content else {"sets": content}
    sets, plot, grid = options.pop("sets", [{}]), options.pop("plot", {}), options.pop("grid", {})
    audits, question = options.pop("audits", True), options.pop("question", "")
    if not (isinstance(sets, list) and sets and all(isinstance(e, dict) for e in [*sets, grid])):
        raise MetalibError(
            f"{file} must hold a list of parameter sets, such as '- {{seed: 2}}', or a grid, such "
            "as 'grid: {seed: [1, 2]}'"
        )
    if not isinstance(plot, dict) or plot.keys() - _PLOT_KEYS:
        raise MetalibError(f"{file}: plot takes only {', '.join(sorted(_PLOT_KEYS))}")
    if not isinstance(audits, bool):
        raise MetalibError(f"{file}: audits must be true or false, not {audits!r}")
    shown = {key: str(value) for key, value in (plot | {"question": question}).items()}
    return BatchFile(_crossed(file, sets, options | grid), audits, shown)


def _crossed(file: Path, sets: list[Parameters], grid: Parameters) -> list[Parameters]:
    """Each set with each combination of the grid's values."""
    if both := [name for each in sets for name in each if name in grid]:
        raise MetalibError(f"{file} gives {both[0]} both in the grid and in a set")
    axes = [values if isinstance(values, list) else [values] for values in grid.values()]
    combinations = list(itertools.islice(itertools.product(sets, *axes), _MOST_SETS + 1))
    if not 0 < len(combinations) <= _MOST_SETS:
        raise MetalibError(f"{file} must give from 1 to {_MOST_SETS:,} sets of parameters")
    return [own | dict(zip(grid, values, strict=True)) for own, *values in combinations]


def provenance() -> dict[str, Any]:
    """The commit, and the versions of Python and of all installed packages."""

    def git(*arguments: str) -> str | None:
        try:
            command = ["git", "-C", str(course.ROOT), *arguments]
            return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()
        except (OSError, subprocess.CalledProcessError):  # as in a downloaded archive
            return None

    changes = git("status", "--porcelain", "--untracked-files=no")
    return {
        "commit": git("rev-parse", "HEAD"),
        "uncommitted changes": changes if changes is None else bool(changes),
        "python": platform.python_version(),
        "packages": dict(sorted((each.name, each.version) for each in metadata.distributions())),
    }


def fingerprint(notebooks: list[Path], parameters: Parameters) -> str:
    """A digest of the code that a set runs, and of any file that its parameters name."""
    code = [*course.ROOT.glob("metalib/**/*.py"), *course.ROOT.glob("notebooks/**/*.py")]
    named = [course.path_of(value) for value in parameters.values() if isinstance(value, str)]
    digest = hashlib.sha256(json.dumps(parameters, default=str).encode())
    for file in [*notebooks, *sorted(code), *filter(Path.is_file, named)]:
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _attempt(
    run: Callable[[Parameters, Path], None], parameters: Parameters, folder: Path, record: Any
) -> tuple[str, str, float]:
    """Run one set. Return its name, its error or "", and the seconds that it took."""
    start = time.perf_counter()
    shutil.rmtree(folder, ignore_errors=True)
    try:
        run(parameters, folder)
    except MetalibError as failure:
        return folder.name, str(failure), time.perf_counter() - start
    write_atomically(folder / _FINISHED, json.dumps(record, indent=1, default=str))
    return folder.name, "", time.perf_counter() - start


def run_sets(
    run: Callable[[Parameters, Path], None],
    notebooks: list[Path],
    sets: dict[str, Parameters],
    home: Path,
    jobs: int,
) -> dict[str, str]:
    """Run the sets that have not finished with the present code. Return the errors by set."""
    made_with = provenance()
    waiting = []
    for name, parameters in sets.items():
        record = {"parameters": parameters, "fingerprint": fingerprint(notebooks, parameters)}
        file = home / name / _FINISHED
        earlier = json.loads(file.read_bytes()) if file.exists() else {}
        if any(
            earlier.get(key) != (record | made_with)[key] for key in ("fingerprint", "packages")
        ):
            waiting.append(delayed(_attempt)(run, parameters, home / name, record | made_with))
    finished = len(sets) - len(waiting)
    print(f"{len(waiting)} of {len(sets)} sets to run; {finished} finished earlier.", flush=True)
    record = {"notebook": notebooks[0].name, "sets": sets, **made_with}
    write_atomically(home / "batch.json", json.dumps(record, indent=1, default=str))
    errors: dict[str, str] = {}
    outcomes = Parallel(jobs, batch_size=1, return_as="generator_unordered")(waiting)
    for count, (name, error, seconds) in enumerate(outcomes, finished + 1):
        outcome = error or f"done in {seconds:.0f} s{_undefined(home / name)}"
        print(f"[{count}/{len(sets)}] {name}: {outcome}", flush=True)
        errors |= {name: error} if error else {}
    return errors


def _read(file: Path) -> pd.DataFrame:
    return pd.read_csv(file, dtype=str, keep_default_na=False)


def _undefined(folder: Path) -> str:
    tables = [_read(file) for file in folder.glob("tables/*.csv")]
    methods = [name for each in tables for name in each["row"][each["table"] == course.UNDEFINED]]
    return f"; undefined: {', '.join(methods)}" if methods else ""


def collect(
    name: str, sets: dict[str, Parameters], errors: dict[str, str], home: Path
) -> list[Path]:
    """Join the sets' tables, and their results, under their parameters. Return the files."""
    tables, results = [], []
    for run, parameters in sets.items():
        head = {"run": run, **{key: str(value) for key, value in parameters.items()}}
        if (file := home / run / "tables" / f"{name}.csv").exists() and run not in errors:
            tables.append(_under(head, _read(file).astype({"value": float})))
        file = home / run / "data" / "results" / f"{name}.csv"
        own = _read(file) if file.exists() and run not in errors else pd.DataFrame(index=[0])
        results.append(_under(head | {"error": errors.get(run, "")}, own))
    files = []
    for file, parts in (home / "tables.csv", tables), (home / "results.csv", results):
        file.unlink(missing_ok=True)
        if parts:
            claims.write_csv(pd.concat(parts, ignore_index=True), file)
            files.append(file)
    return files


def _under(head: dict[str, str], table: pd.DataFrame) -> pd.DataFrame:
    renamed = table.rename(columns={name: f"{name} (result)" for name in head})
    return pd.concat([pd.DataFrame(head, table.index), renamed], axis=1)
