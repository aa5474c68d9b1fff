"""Runs the lessons and their audits: all, one with other parameters, or one over a list of them."""

import argparse
import ast
import hashlib
import re
import shutil
import sys
import time
from pathlib import Path
from typing import Any

import class_copies
import execution
import nbformat
import pandas as pd
import yaml
from joblib import Parallel, cpu_count, delayed
from summaries import publish

from metalib.claims import write_csv
from metalib.errors import MetalibError, no_such
from metalib.files import draft_folder

ROOT = Path(__file__).resolve().parent.parent
# So that no core is left waiting at the end.
SLOWEST_FIRST = "audit/04 audit/05 audit/02 audit/03 audit/06 08 audit/08 06 07 audit/07".split()
THIS_RUN = "# This run. The text still describes the results for the values above."


def notebooks() -> list[Path]:
    return sorted((ROOT / "notebooks").glob("[0-9][0-9]_*.ipynb"))


def assignments(folder: str = "assignments") -> list[Path]:
    """Or, from the folder "solutions", their solutions."""
    return sorted((ROOT / "notebooks" / folder).glob("[0-9]_*.ipynb"))


def homework() -> list[Path]:
    return [*assignments("solutions"), *assignments()]


def audit_of(lesson: Path) -> Path:
    return lesson.parent / "audit" / lesson.name


def audits(lessons: list[Path]) -> list[Path]:
    return [audit_of(lesson) for lesson in lessons if audit_of(lesson).exists()]


def is_audit(path: Path) -> bool:
    return path.parent.name == "audit"


def label(path: Path) -> str:
    """Such as "02_nonlinear_metamodels" or "audit/02_nonlinear_metamodels"."""
    return path.stem if path.parent.name == "notebooks" else f"{path.parent.name}/{path.stem}"


def with_scorecard(lesson: Path) -> list[Path]:
    """A lesson, followed by its audit if that judges a paper."""
    has_paper = (ROOT / "data" / "published" / f"{lesson.stem}.csv").exists()
    return [lesson, audit_of(lesson)] if has_paper else [lesson]


def find(name: str) -> Path:
    stem = Path(name).stem.zfill(2)
    for path in notebooks():
        if stem in (path.stem, path.stem[:2]):
            return path
    raise MetalibError(no_such("notebook or command", name, [path.stem for path in notebooks()]))


def defaults(path: Path) -> dict[str, Any]:
    """The parameters cell, which may hold literals only."""
    cells = nbformat.read(path, 4).cells
    (cell,) = (cell for cell in cells if "parameters" in cell.metadata.get("tags", []))
    lines: list[Any] = ast.parse(cell.source).body
    return {line.targets[0].id: ast.literal_eval(line.value) for line in lines}


def checked(paths: list[Path], parameters: dict[str, Any]) -> dict[str, Any]:
    """Papermill only warns of a misspelt parameter, and takes a value of any type."""
    known = {name: value for path in paths for name, value in defaults(path).items()}
    known = {name: value for name, value in known.items() if name not in ("output", "settings")}
    for name, value in parameters.items():
        if name not in known:
            raise MetalibError(f"{paths[0].name} has {no_such('parameter', name, known)}")
        kinds = {type(value), type(known[name])}
        if len(kinds) > 1 and kinds != {int, float}:
            raise MetalibError(f"{name} must be a value like {known[name]!r}, not {value!r}")
    return parameters


def parameters_for(path: Path, parameters: dict[str, Any]) -> dict[str, Any]:
    """Those that a notebook has. An audit also gets its lesson's, as `settings`."""
    known = defaults(path)
    own = {name: value for name, value in parameters.items() if name in known}
    if is_audit(path) and (settings := parameters_for(path.parents[1] / path.name, parameters)):
        own["settings"] = settings
    return own


def parse(text: str) -> Any:
    for reader in (ast.literal_eval, yaml.safe_load):
        try:
            return reader(text)
        except (ValueError, SyntaxError, yaml.YAMLError):
            continue
    return text


def folder_name(parameters: dict[str, Any]) -> str:
    words = "_".join(f"{name}-{value}" for name, value in parameters.items()) or "defaults"
    safe = re.sub(r"[^\w.-]+", "-", words)[:80]
    return safe if safe == words else f"{safe}-{hashlib.sha256(words.encode()).hexdigest()[:6]}"


def run(
    path: Path,
    parameters: dict[str, Any],
    folder: Path,
    progress: bool = False,
    one_core: bool = False,
) -> None:
    """Execute a notebook. Only if it succeeds do its outputs replace those in `folder`."""
    (ROOT / "runs").mkdir(exist_ok=True)
    with draft_folder(ROOT / "runs") as draft:
        bar = progress and sys.stderr.isatty() and {"desc": path.stem, "leave": False}
        cores = {"n_jobs": 1} if one_core else {}
        injected = parameters_for(path, cores | parameters)
        injected |= {"output": str(draft)} if "output" in defaults(path) else {}
        notebook = execution.execute(path, path.parent, injected, bar)
        execution.drop_injected(notebook)
        if shown := parameters_for(path, parameters):
            (cell,) = (c for c in notebook.cells if "parameters" in c.metadata.get("tags", []))
            lines = [f"{key} = {value!r}" for key, value in shown.items()]
            cell.source += "\n".join(["", "", THIS_RUN, *lines])
        place = draft / "notebooks" / Path(label(path)).parent
        place.mkdir(parents=True)
        nbformat.write(notebook, place / path.name)
        if not is_audit(path):
            shutil.rmtree(folder / "figures" / path.stem, ignore_errors=True)
        for file in [file for file in draft.rglob("*") if file.is_file()]:
            target = folder / file.relative_to(draft)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(file, target)


def regenerate(path: Path, alone: bool) -> None:
    """Run a reference notebook, on every core if it runs `alone`."""
    print(f"{label(path)} ...", flush=True)
    start = time.perf_counter()
    run(path, {}, ROOT, progress=alone, one_core=not alone)
    print(f"{label(path)} done in {time.perf_counter() - start:.0f} s", flush=True)


def regenerate_all(paths: list[Path]) -> None:
    rank = {number: place for place, number in enumerate(SLOWEST_FIRST)}
    paths = sorted(paths, key=lambda path: rank.get(label(path).partition("_")[0], len(rank)))
    jobs = max(1, min(len(paths), cpu_count()))
    Parallel(jobs, batch_size=1)(delayed(regenerate)(path, jobs == 1) for path in paths)


def run_all(only: list[str]) -> None:
    tour, *others = notebooks()
    chosen = [path for path in map(find, only) if path != tour] if only else others
    regenerate_all([*audits(chosen), *chosen, *([] if only else homework())])
    summary = publish(ROOT)
    regenerate_all([tour, *audits([tour])])  # they read the joint findings, so they come last
    print(f"\n{summary}\nThe rows are in data/results/findings.csv and scorecard.csv.")


def run_apart(paths: list[Path], parameters: dict[str, Any]) -> None:
    """Run a lesson, and perhaps its audit, into a folder that is named after the parameters."""
    checked(paths, parameters)
    folder = ROOT / "runs" / f"{paths[0].stem[:2]}_{folder_name(parameters)}"
    for path in paths:
        run(path, parameters, folder, progress=True)
    print(f"The notebooks, figures and results are in {folder.relative_to(ROOT)}.")


def attempt(path: Path, parameters: dict[str, Any], folder: Path) -> pd.DataFrame:
    """One run of a batch: its results or its error, under its parameters."""
    try:
        shutil.rmtree(folder, ignore_errors=True)
        paths = with_scorecard(path)
        checked(paths, parameters)
        for each in paths:
            run(each, parameters, folder, one_core=True)
        file, error = folder / "data" / "results" / f"{path.stem}.csv", ""
    except MetalibError as failure:
        file, error = folder / "nothing", str(failure)
    print(f"{folder.name}: {error or 'done'}", flush=True)
    results = pd.read_csv(file, dtype=str) if file.exists() else pd.DataFrame(index=[0])
    labels = {name: str(value) for name, value in parameters.items()}
    head = pd.DataFrame({"run": folder.name, **labels, "error": error}, results.index)
    renamed = results.rename(columns={name: f"{name} (result)" for name in head})
    return pd.concat([head, renamed], axis=1)


def batch(path: Path, file: Path, jobs: int) -> None:
    try:
        sets = yaml.safe_load(file.read_bytes())
    except (OSError, yaml.YAMLError) as error:
        raise MetalibError(f"cannot read {file}: {' '.join(str(error).split())}") from error
    if not (isinstance(sets, list) and sets and all(isinstance(each, dict) for each in sets)):
        raise MetalibError(f"{file} must hold a list of parameter sets, such as '- {{seed: 2}}'")
    # YAML reads 1e-3 as text.
    sets = [{k: parse(v) if isinstance(v, str) else v for k, v in each.items()} for each in sets]
    home = ROOT / "runs" / f"{path.stem[:2]}_{file.stem}"
    home.mkdir(parents=True, exist_ok=True)
    folders = [home / f"{i:02}_{folder_name(each)}" for i, each in enumerate(sets, 1)]
    parts = Parallel(jobs)(
        delayed(attempt)(path, *pair) for pair in zip(sets, folders, strict=True)
    )
    table = pd.concat(parts, ignore_index=True)
    first = list(dict.fromkeys(["run", *(name for each in sets for name in each), "error"]))
    write_csv(table[first + [c for c in table if c not in first]], home / "results.csv")
    print(f"The results are in {(home / 'results.csv').relative_to(ROOT)}.")
    if failed := sum(bool(part["error"].iloc[0]) for part in parts):
        raise MetalibError(f"{failed} of {len(sets)} runs failed")


def for_class(action: str, number: str, file: Path, jobs: int) -> None:
    """Write each student's copy of an assignment, or of its solution."""
    paths = assignments("assignments" if action == "assign" else "solutions")
    found = [path for path in paths if Path(number).stem in (path.stem, path.stem[0])]
    if not found:
        raise MetalibError(no_such("assignment", number, [path.stem for path in paths]))
    folder = ROOT / "runs" / found[0].parent.name / found[0].stem
    class_copies.write_copies(found[0], class_copies.students_in(file), folder, jobs)
    print(f"The notebooks are in {folder.relative_to(ROOT)}.")


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="python run_all.py")
    forms = "NOTEBOOK | lessons [NOTEBOOK] | batch NOTEBOOK FILE | update NOTEBOOK..."
    forms += " | assign NUMBER STUDENTS | solve NUMBER STUDENTS | assignments"
    parser.add_argument("words", nargs="*", metavar=forms)
    parser.add_argument("-p", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"))
    parser.add_argument("-j", type=int, default=-1, help="runs of a batch at a time")
    given = parser.parse_args(arguments)
    parameters = {key: parse(value) for key, value in given.p}
    try:
        match given.words:
            case [] | ["update", *_] if not given.p:
                run_all(given.words[1:])
            case ["batch", name, file] if not given.p:
                batch(find(name), Path(file), given.j)
            case ["assign" | "solve" as action, number, file] if not given.p:
                for_class(action, number, Path(file), given.j)
            case ["assignments"] if not given.p:
                regenerate_all(homework())
            case ["lessons"] if not given.p:
                regenerate_all(notebooks())
            case ["lessons", name]:
                run_apart([find(name)], parameters)
            case [name] if name not in ("lessons", "update"):
                run_apart(with_scorecard(find(name)), parameters)
            case _:
                parser.error("name one notebook, as in: 02 -p replications 50")
    except MetalibError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
