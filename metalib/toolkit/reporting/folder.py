"""Filling a study's folder, so that a failure leaves an earlier study whole."""

import contextlib
import re
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

from metalib.core import Metamodel
from metalib.errors import DataError
from metalib.files import Location, draft_folder

RUNS = "study_runs.parquet"

_LONGEST_SLUG = 40
_FURTHER = r"(-\d\d?-\w*)?"  # see `endings`
_OURS = [  # in the order in which they are listed
    rf"model{_FURTHER}\.json",
    r"study\.ipynb",
    r"report\.html",
    r"next_runs\.csv",
    re.escape(RUNS),
    *(rf"figures/{name}{_FURTHER}\.png" for name in ("fit", "comparison", "diagnostics")),
    rf"figures/sensitivity{_FURTHER}\.png",
]


def endings(models: Sequence[Metamodel]) -> list[str]:
    """What each response adds to the names of its files: nothing, and then such as "-2-lost"."""
    slugs = [re.sub(r"\W+", "_", m.response, flags=re.ASCII).strip("_") for m in models]
    further = (f"-{n}-{slug[:_LONGEST_SLUG]}" for n, slug in enumerate(slugs[1:], 2))
    return ["", *further]


def save_models(models: Sequence[Metamodel], folder: Path) -> list[str]:
    names = [f"model{ending}.json" for ending in endings(models)]
    for model, name in zip(models, names, strict=True):
        model.save(folder / name)
    return names


def fill(folder: Location, write: Callable[[Path], object]) -> list[Path]:
    """Let `write` fill a draft folder, and then move its files into place. Returns them."""
    home = Path(folder).expanduser().resolve()
    new = not home.exists()
    try:
        home.mkdir(parents=True, exist_ok=True)
        with draft_folder(home) as draft:
            write(draft)
            return _publish(draft, home)
    except OSError as error:
        raise DataError(f"cannot write the study in {home}: {error.strerror or error}") from error
    finally:
        if new:
            with contextlib.suppress(OSError):
                home.rmdir()  # only if nothing came of it


def _study_files(folder: Path) -> list[str]:
    paths = [*folder.glob("*"), *folder.glob("figures/*")]
    names = [path.relative_to(folder).as_posix() for path in paths if path.is_file()]
    names.sort(key=lambda name: Path(name).stem)
    return [name for pattern in _OURS for name in names if re.fullmatch(pattern, name)]


def _publish(draft: Path, folder: Path) -> list[Path]:
    """Move the draft into place. An earlier study's files go to `previous`, edits and all."""
    earlier, stamp = folder / "previous", 1
    while earlier.exists():
        stamp += 1
        earlier = folder / f"previous-{stamp}"
    made = _study_files(draft)
    moves = [(folder / name, earlier / name) for name in _study_files(folder)]
    moves += [(draft / name, folder / name) for name in made]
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
