"""The folder that `metalib fit` leaves: the model, and the study notebook with its report."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

from metalib.core.metamodel import Metamodel
from metalib.errors import DataError

FIGURES = ("fit", "comparison", "diagnostics", "sensitivity")
FILES = ["model.json", "study.ipynb", "report.html", "next_runs.csv"]
FILES += [f"figures/{name}.png" for name in FIGURES]


def write_study(folder: Path, model: Metamodel, settings: dict[str, Any] | None) -> list[Path]:
    """Write the model and, given the study's `settings`, everything else. Returns the files.

    All is made in a draft folder first, so that a failure leaves an earlier study whole.
    """
    folder = folder.expanduser().resolve()
    new = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder) as name:
            draft = Path(name)
            model.save(draft / "model.json")
            if settings is not None:
                _run_notebook(draft, folder, settings, model.response)
            return _publish(draft, folder)
    except OSError as error:
        raise DataError(f"cannot write the study in {folder}: {error.strerror or error}") from error
    finally:
        if new:
            with contextlib.suppress(OSError):
                folder.rmdir()  # only if nothing came of it


def _run_notebook(draft: Path, folder: Path, settings: dict[str, Any], response: str) -> None:
    import nbformat
    from papermill.translators import translate_parameters

    from metalib import _notebooks

    def near(path: str) -> str:
        try:
            return os.path.relpath(Path(path).expanduser().resolve(), folder)
        except ValueError:  # on another drive
            return str(Path(path).resolve())

    settings = settings | {"files": [near(path) for path in settings["files"]]}
    source = Path(__file__).with_name("study.ipynb")
    notebook = _notebooks.execute(source, folder, settings | {"output": draft.name})
    # The user gets one parameters cell, holding this study's values.
    _notebooks.drop_injected(notebook)
    (defaults,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", []))
    defaults.source = translate_parameters("python3", "python", settings | {"output": "."}).strip()
    nbformat.write(notebook, draft / "study.ipynb")
    report = _notebooks.page(notebook, f"Metamodel of {response}", code=False)
    (draft / "report.html").write_text(report, encoding="utf-8")


def _publish(draft: Path, folder: Path) -> list[Path]:
    """Move the draft into place. An earlier study's files go to `previous`, edits and all."""
    earlier, stamp = folder / "previous", 1
    while earlier.exists():
        stamp += 1
        earlier = folder / f"previous-{stamp}"
    old = [name for name in FILES if (folder / name).is_file()]
    made = [name for name in FILES if (draft / name).exists()]
    moves = [(folder / n, earlier / n) for n in old] + [(draft / n, folder / n) for n in made]
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        shutil.rmtree(earlier, ignore_errors=True)
        raise
    return [folder / name for name in made]
