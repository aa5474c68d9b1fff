"""Runs a lesson inside its audit, so that the audit repeats the lesson's own code."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock

import nbformat
import numpy as np
import pandas as pd
from IPython.utils.capture import capture_output

from metalib import claims

course = claims.helper("course")
LESSONS = course.ROOT / "notebooks"
RESULTS = course.ROOT / "data" / "results"

_CONFIDENCE = 0.9  # of the interval for a rate, so that each end is a test at the 5% level


def cells(path: Path, kind: str) -> list[Any]:
    return [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == kind]


def execute(path: Path, parameters: dict[str, Any]) -> dict[str, Any]:
    """Run a notebook in this process, and return its variables.

    Nothing is shown, figures are not rendered, and cells tagged `not-audited` are left out.
    """
    variables: dict[str, Any] = {"__name__": path.stem}
    with (
        tempfile.TemporaryDirectory() as folder,
        capture_output(stderr=False),
        mock.patch("matplotlib.pyplot.Figure.savefig"),
    ):
        for number, cell in enumerate(cells(path, "code"), 1):
            tags = cell.metadata.get("tags", [])
            if "not-audited" not in tags:
                exec(compile(cell.source, f"{path.name}, In [{number}]", "exec"), variables)
            if "parameters" in tags:
                variables.update(parameters, output=folder)
    return variables


def run_lesson(name: str, settings: dict[str, Any]) -> tuple[SimpleNamespace, Callable[..., None]]:
    """Run a lesson, with `settings` in place of the defaults of those parameters.

    Returns:
        The lesson's variables and functions, as attributes; and a function
        `says(quotation, *conditions)` that checks a statement of its text.
    """
    path = LESSONS / f"{name}.ipynb"
    settings = course.converted("settings", settings, {})
    defaults: dict[str, Any] = {}
    exec(cells(path, "code")[0].source, defaults)
    if unknown := settings.keys() - defaults.keys():
        raise ValueError(f"{name} has no parameter {min(unknown)!r}")
    lesson = SimpleNamespace(**execute(path, settings))
    if changed := lesson.notebook.changed:
        print("This audit repeats a study with other parameters:", *changed.values(), sep="\n    ")
    return lesson, checker(path, as_written=not changed)


def judges(name: str, lesson: SimpleNamespace) -> tuple[claims.Scorecard, claims.Findings]:
    """The scorecard and the findings of a paper, with no verdicts yet."""
    card = claims.Scorecard(name, course.PUBLISHED)
    if not lesson.notebook.follows_paper:
        print("This is not the paper's study, so a verdict against the paper shows no fault in it.")
        for item in pd.read_csv(course.PUBLISHED / f"{name}.csv")["item"].unique():
            card.unavailable(item, "These parameters give no such number.")
    return card, claims.Findings(name, _CONFIDENCE)


def checker(path: Path, as_written: bool) -> Callable[..., None]:
    """A function that holds a statement of a lesson to the conditions on which it rests.

    The statement must stand in a passage about the default parameters. With those, a false
    statement stops the audit. With others, it is pointed out to the reader.
    """
    passages = [cell for cell in cells(path, "markdown") if course.is_about_defaults(cell)]
    text = " ".join(cell.source for cell in passages)

    def says(quotation: str, *conditions: Any) -> None:
        if quotation not in text:
            raise AssertionError(
                f"the lesson no longer says {quotation!r} of the default parameters"
            )
        failed = [number for number, each in enumerate(conditions, 1) if not np.all(each)]
        if failed and as_written:
            raise AssertionError(f"{quotation!r} rests on condition {failed[0]}, which is false")
        if failed:
            print(f"With these parameters, this is not true: {quotation}")

    return says


def verdicts(name: str, findings: claims.Findings | None = None) -> Callable[[str], str]:
    """A function that gives the verdict on the one finding of a paper that contains a phrase.

    Without `findings`, the verdicts are the stored ones, which come from the complete audit.
    """
    if findings is None:
        table = pd.read_csv(RESULTS / f"{name}_findings.csv", index_col="finding")
    else:
        table = findings.table()
    return lambda phrase: table["verdict"].filter(like=phrase).item()
