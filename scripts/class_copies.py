"""Copies of an assignment, one for each student of a class."""

import re
import shutil
from collections import Counter
from pathlib import Path

import execution
import nbformat
from joblib import Parallel, delayed

from metalib.errors import MetalibError
from metalib.files import draft_folder
from metalib.toolkit.reading.delimited import as_utf8

_LONGEST_NAME = 60  # of a file
_HELPER = "student_systems.py"


def students_in(file: Path) -> list[str]:
    """One on each line."""
    try:
        content, _ = as_utf8(str(file), file.read_bytes(), [], None)
    except OSError as error:
        raise MetalibError(f"cannot read {file}: {error.strerror}") from error
    lines = content.decode("utf-8-sig").splitlines()
    students = [" ".join(line.split()) for line in lines if line.strip()]
    if not students:
        raise MetalibError(f"{file} must have a student's name or number on each line")
    for student, count in Counter(each.casefold() for each in students).items():
        if count > 1:
            raise MetalibError(f"{file} has {student!r} {count} times; they would share a system")
    return students


def _copy(source: Path, student: str, target: Path) -> str:
    """Write one student's copy. Returns the reason if that failed, and otherwise nothing."""
    try:
        notebook = execution.execute(source, source.parent, {"student": student})
    except MetalibError as error:
        return f"{student!r}: {error}"
    execution.drop_injected(notebook)
    (cell,) = (c for c in notebook.cells if "parameters" in c.metadata.get("tags", []))
    cell.source = f"student = {student!r}"
    nbformat.write(notebook, target)
    return ""


def write_copies(source: Path, students: list[str], folder: Path, jobs: int) -> None:
    """Run an assignment, or its solution, for each student.

    Earlier copies are replaced only at the end, and only if some new copy could be made. A copy
    that fails does not stop the others.
    """
    folder.parent.mkdir(parents=True, exist_ok=True)
    with draft_folder(folder.parent) as draft:
        copies = draft / "new"
        copies.mkdir()
        shutil.copy(source.parents[1] / "assignments" / _HELPER, copies)
        names = (re.sub(r"\W+", "_", student)[:_LONGEST_NAME] for student in students)
        targets = [copies / f"{number:03}_{name}.ipynb" for number, name in enumerate(names, 1)]
        calls = (delayed(_copy)(source, *pair) for pair in zip(students, targets, strict=True))
        failures = list(filter(None, Parallel(jobs)(calls)))
        if len(failures) == len(students):
            raise MetalibError(f"no copy could be made. For {failures[0]}")
        if folder.exists():
            folder.rename(draft / "old")
        copies.rename(folder)
    if failures:
        heading = f"{len(failures)} of {len(students)} copies failed; the others are in {folder}"
        raise MetalibError("\n".join([heading, *failures]))
