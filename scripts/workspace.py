"""Runs the lessons and their audits: all, one with other parameters, or one over a list of them."""

import argparse
import ast
import glob
import hashlib
import json
import os
import re
import shutil
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import class_copies
import execution
import nbformat
import unchanged
from joblib import Parallel, cpu_count, delayed
from summaries import publish

import batches
from metalib import claims
from metalib.errors import MetalibError, no_such
from metalib.files import draft_folder, write_atomically

course = claims.helper("course")

ROOT = Path(__file__).resolve().parent.parent
COMPARISON = ROOT / "notebooks" / "reruns" / "compare.ipynb"
# So that no core is left waiting at the end.
SLOWEST_FIRST = "audit/04 audit/05 audit/02 audit/03 audit/06 08 audit/08 06 07 audit/07".split()
STORED = "notebooks", "figures", "tables", "data"  # the outputs that are kept under version control
THIS_RUN = "# This run."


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


def has_paper(lesson: Path) -> bool:
    return (ROOT / "data" / "published" / f"{lesson.stem}.csv").exists()


def with_scorecard(lesson: Path) -> list[Path]:
    """A lesson, followed by its audit if that judges a paper."""
    return [lesson, audit_of(lesson)] if has_paper(lesson) else [lesson]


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


def store_defaults() -> None:
    stored = {path.stem: defaults(path) for path in notebooks()}
    lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in stored.items()]
    write_atomically(ROOT / "data" / "defaults.json", "{\n" + ",\n".join(lines) + "\n}\n")


def settable(paths: list[Path]) -> dict[str, Any]:
    """The parameters that a user may set, with their defaults."""
    known = {name: value for path in paths for name, value in defaults(path).items()}
    return {name: value for name, value in known.items() if name not in ("output", "settings")}


def checked(paths: list[Path], parameters: dict[str, Any]) -> dict[str, Any]:
    """Papermill only warns of a misspelt parameter, and takes a value of any type."""
    known = settable(paths)
    for name in parameters:
        if name not in known:
            raise MetalibError(f"{paths[0].name} has {no_such('parameter', name, known)}")
    return {name: course.converted(name, value, known[name]) for name, value in parameters.items()}


def parameters_for(path: Path, parameters: dict[str, Any]) -> dict[str, Any]:
    """Those that a notebook has. An audit also gets its lesson's, as `settings`."""
    known = defaults(path)
    own = {name: value for name, value in parameters.items() if name in known}
    if is_audit(path) and (settings := parameters_for(path.parents[1] / path.name, parameters)):
        own["settings"] = settings
    return own


def with_whole_paths(parameters: dict[str, Any]) -> dict[str, Any]:
    """A notebook runs in its own folder, so a file in the user's folder needs its whole path."""
    files = {name: value for name, value in parameters.items() if name.endswith("file") and value}
    found = {name: os.path.abspath(value) for name, value in files.items() if glob.glob(value)}
    return parameters | found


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
        injected = parameters_for(path, cores | with_whole_paths(parameters))
        injected |= {"output": str(draft)} if "output" in defaults(path) else {}
        notebook = execution.execute(path, path.parent, injected, bar)
        execution.drop_injected(notebook)
        as_rerun(notebook, path, parameters)
        is_reference = folder == ROOT
        if is_reference:
            unchanged.keep_pictures(path, notebook)
        place = draft / "notebooks" / Path(label(path)).parent
        place.mkdir(parents=True)
        nbformat.write(notebook, place / path.name)
        files = [file.relative_to(draft) for file in draft.rglob("*") if file.is_file()]
        for old in [] if is_audit(path) else folder.glob(f"figures/{path.stem}/*"):
            if old.relative_to(folder) not in files:
                old.unlink()
        for file in files:
            home = ROOT / "runs" if is_reference and file.parts[0] not in STORED else folder
            if not (is_reference and unchanged.same_file(home / file, draft / file)):
                (home / file).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(draft / file, home / file)


def as_rerun(notebook: Any, path: Path, parameters: dict[str, Any]) -> None:
    """Show the parameters, and leave out what is said of the default ones if they differ."""
    if shown := parameters_for(path, parameters):
        (cell,) = (c for c in notebook.cells if "parameters" in c.metadata.get("tags", []))
        lines = [f"{key} = {value!r}" for key, value in shown.items()]
        cell.source += "\n".join(["", "", THIS_RUN, *lines])
    known = settable([path.parents[1] / path.name, path] if is_audit(path) else [path])
    own = {name: value for name, value in parameters.items() if name in known}
    if not (changed := course.differences(own, known)):
        return
    notebook.cells = [cell for cell in notebook.cells if not course.is_about_defaults(cell)]
    if notebook.cells[0].cell_type == "markdown":
        title, _, introduction = notebook.cells[0].source.partition("\n\n")
        listed = "\n".join(f"    {line}" for line in changed.values())
        opening = "**This is a rerun.** Passages about the default parameters are left out. It has:"
        notebook.cells[0].source = "\n\n".join([title, opening, listed, introduction])


def run_each(
    paths: list[Path], parameters: dict[str, Any], folder: Path, alone: bool = False
) -> None:
    """Run a lesson, and then any audit, unless the parameters leave that undefined."""
    parameters = checked(paths, parameters)
    for path in paths:
        try:
            run(path, parameters, folder, progress=alone, one_core=not alone)
        except course.Undefined as error:
            if not is_audit(path):
                raise
            print(f"{folder.name}: the audit is left out, because {error}.", flush=True)


def regenerate(path: Path, alone: bool, folder: Path) -> None:
    """Run a notebook with its defaults. The slowest spreads over the cores, even among others."""
    print(f"{label(path)} ...", flush=True)
    start = time.perf_counter()
    spreads = alone or label(path).startswith(SLOWEST_FIRST[0])
    run(path, {}, folder, progress=alone, one_core=not spreads)
    print(f"{label(path)} done in {time.perf_counter() - start:.0f} s", flush=True)


def regenerate_all(paths: list[Path], folder: Path | None = None) -> None:
    """Run notebooks with their defaults, into `folder` or else over their stored outputs."""
    if folder is None:
        store_defaults()
    rank = {number: place for place, number in enumerate(SLOWEST_FIRST)}
    paths = sorted(paths, key=lambda path: rank.get(label(path).partition("_")[0], len(rank)))
    jobs = max(1, min(len(paths), cpu_count()))
    calls = (delayed(regenerate)(path, jobs == 1, folder or ROOT) for path in paths)
    Parallel(jobs, batch_size=1)(calls)


def reproduce_papers() -> None:
    """Run the papers' lessons into runs/, and compare their tables with the stored ones."""
    lessons, folder = list(filter(has_paper, notebooks())), ROOT / "runs" / "papers"
    regenerate_all(lessons[::-1], folder)
    print()
    for lesson in lessons:
        file = Path("tables", f"{lesson.stem}.csv")
        figures = len(list(folder.glob(f"figures/{lesson.stem}/*")))
        numbers = len((folder / file).read_text(encoding="utf-8").splitlines()) - 1
        agree = "agree with" if unchanged.same_file(ROOT / file, folder / file) else "differ from"
        print(f"{lesson.stem}: {figures} figures; its {numbers} numbers {agree} {file.as_posix()}")
    print(f"The notebooks, figures and tables are in {folder.relative_to(ROOT)}.")


def run_all(only: list[str]) -> None:
    tour, *others = notebooks()
    chosen = [path for path in map(find, only) if path != tour] if only else others
    regenerate_all([*audits(chosen), *chosen, *([] if only else [*homework(), COMPARISON])])
    summary = publish(ROOT)
    regenerate_all([tour, *audits([tour])])  # they read the joint findings, so they come last
    print(f"\n{summary}\nThe rows are in data/results/findings.csv and scorecard.csv.")


def run_apart(paths: list[Path], parameters: dict[str, Any]) -> None:
    """Run a lesson, and perhaps its audit, into a folder that is named after the parameters."""
    name = folder_name(checked(paths, parameters))
    folder = ROOT / "runs" / f"{paths[0].stem[:2]}_{name}"
    run_each(paths, parameters, folder, alone=True)
    print(f"The notebooks, figures and tables are in {folder.relative_to(ROOT)}.")


def batch(path: Path, file: Path, jobs: int, audits: bool) -> None:
    """Run a lesson over a file's sets of parameters, collect its numbers, and plot them."""
    asked = batches.read_batch(file)
    paths = with_scorecard(path) if audits and asked.audits else [path]
    known = settable(with_scorecard(path))
    given = [checked(with_scorecard(path), each) for each in asked.sets]
    # Every set lists every parameter that any set names, so that each column is complete.
    base = {name: known[name] for each in given for name in each if name in settable(paths)}
    used = [{name: value for name, value in each.items() if name in base} for each in given]
    sets = {folder_name(each): base | each for each in used}
    number = path.stem[:3]
    home = ROOT / "runs" / (number + file.stem.removeprefix(number))
    home.mkdir(parents=True, exist_ok=True)
    errors = batches.run_sets(partial(run_each, paths), paths, sets, home, jobs)
    files = batches.collect(path.stem, sets, errors, home)
    if files[0].name == "tables.csv":
        shown = asked.shown | {"file": files[0].name, "output": "."}
        notebook = execution.execute(COMPARISON, home, shown)
        notebook.cells = [c for c in notebook.cells if not course.is_about_defaults(c)]
        nbformat.write(notebook, home / COMPARISON.name)
        files.append(home / COMPARISON.name)
    print("Written:", *(file.relative_to(ROOT) for file in files), sep="\n    ")
    if errors:
        raise MetalibError(f"{len(errors)} of {len(sets)} runs failed")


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
    forms = "papers | NOTEBOOK | lessons [NOTEBOOK] | batch NOTEBOOK FILE | update NOTEBOOK..."
    forms += " | assign NUMBER STUDENTS | solve NUMBER STUDENTS | assignments"
    parser.add_argument("words", nargs="*", metavar=forms)
    parser.add_argument("-p", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"))
    parser.add_argument("-j", type=int, default=-1, help="runs of a batch at a time")
    parser.add_argument("--no-audits", action="store_true", help="run only the lessons of a batch")
    given = parser.parse_args(arguments)
    parameters = dict(given.p)
    try:
        match given.words:
            case [] | ["update", *_] if not given.p:
                run_all(given.words[1:])
            case ["batch", name, file] if not given.p:
                batch(find(name), Path(file), given.j, audits=not given.no_audits)
            case ["papers"] if not given.p:
                reproduce_papers()
            case ["assign" | "solve" as action, number, file] if not given.p:
                for_class(action, number, Path(file), given.j)
            case ["assignments"] if not given.p:
                regenerate_all(homework())
            case ["lessons"] if not given.p:
                regenerate_all(notebooks())
            case ["lessons", name]:
                run_apart([find(name)], parameters)
            case [name] if name not in ("lessons", "update", "papers"):
                run_apart(with_scorecard(find(name)), parameters)
            case _:
                parser.error("name one notebook, as in: 02 -p replications 50")
    except MetalibError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
