"""Installs metalib into .venv, and runs its notebooks and its tests.

python run_all.py papers                 reproduce the five papers' tables and figures, into runs/
python run_all.py                        run every lesson and audit; regenerate figures and results
python run_all.py lessons                run the lessons alone
python run_all.py 02 -p replications 50  run one lesson and its paper's audit, into runs/
python run_all.py lessons 02 -p seed 2   run that lesson alone, into runs/
python run_all.py batch 02 sets.yaml     run one over a grid or a list of parameter sets, into runs/
python run_all.py update 02              regenerate the stored outputs of one lesson and its audit
python run_all.py assign 1 students.txt  write each student's copy of an assignment, into runs/
python run_all.py solve 1 students.txt   write its worked solution for each student, into runs/
python run_all.py assignments            regenerate the stored assignments and their solutions
python run_all.py test                   ruff, mypy, pytest, nbval on the lessons, and short audits
python run_all.py quick                  the same without the notebooks and the slow tests
python run_all.py full                   all of it, with the long tests and the whole audits
python run_all.py setup | lab | html     install only | open JupyterLab | build site/
python run_all.py bench [NAME...]        measure against other libraries

The variable PYTHON chooses the interpreter for a new .venv.
"""

# This file uses the standard library alone, and must also start on a Python that is too old.
from __future__ import annotations

import hashlib
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
IS_WINDOWS = os.name == "nt"
PYTHON = VENV / "Scripts" / "python.exe" if IS_WINDOWS else VENV / "bin" / "python"
OLDEST, NEWEST = (3, 11), (3, 14)
# Without a wheel these would compile for minutes, and then most likely fail.
COMPILED = "llvmlite,matplotlib,numba,numpy,pandas,pyarrow,scipy"
NBVAL = ["--nbval", "--nbval-current-env"]
LESSONS = [*NBVAL, "--ignore", "notebooks/audit", "notebooks"]
TESTS = {
    "quick": ["-m", "not slow and not long", "tests"],
    "test": [*LESSONS, "-m", "not long", "tests"],
    "full": [*NBVAL, "notebooks", "tests"],
}
ONE_CORE = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "LOKY_MAX_CPU_COUNT"], "1")
INTERRUPTED = 130  # the exit status after Ctrl-C


def dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def advice() -> str:
    newest = dotted(NEWEST)
    start = f"py -{newest}" if IS_WINDOWS else f"python{newest}"
    return (
        f"Install Python {newest} from https://www.python.org/downloads/ (any from "
        f"{dotted(OLDEST)} to {newest} will do), and then run: {start} run_all.py"
    )


def version_of(command: list[str]) -> tuple[int, ...]:
    """Empty if that is no Python."""
    question = [*command, "-c", "import sys; print(*sys.version_info[:2])"]
    try:
        answer = subprocess.run(question, input=b"", capture_output=True, check=True).stdout
        return tuple(map(int, answer.split()))
    except (OSError, ValueError, subprocess.CalledProcessError):
        return ()


def find_python() -> list[str]:
    """One that is supported; failing that, one that is newer."""
    versions = [f"3.{minor}" for minor in range(NEWEST[1], OLDEST[1] - 1, -1)]
    others = [["py", f"-{each}"] if IS_WINDOWS else [f"python{each}"] for each in versions]
    chosen = os.environ.get("PYTHON")
    newer = None
    for command in [[chosen]] if chosen else [[sys.executable], *others]:
        version = version_of(command)
        if OLDEST <= version <= NEWEST:
            return command
        if version > NEWEST:
            newer = newer or command
    if newer is None:
        sys.exit(f"error: metalib needs Python {dotted(OLDEST)} or newer. {advice()}")
    print(f"This Python is newer than {dotted(NEWEST)}, and was not tested. Trying it.", flush=True)
    return newer


def make_venv() -> None:
    command = find_python()
    print(f"Making .venv with Python {dotted(version_of(command))}", flush=True)
    if subprocess.call([*command, "-m", "venv", "--clear", str(VENV)]):
        shutil.rmtree(VENV, ignore_errors=True)
        sys.exit("error: .venv could not be made. On Debian or Ubuntu, install python3-venv")


def install(extras: str) -> None:
    """The package with these extras, unless the pins are as they were last time."""
    if version_of([str(PYTHON)]) < OLDEST:
        make_venv()
    pins = [(ROOT / name).read_bytes() for name in ("pyproject.toml", "requirements.lock")]
    state = hashlib.sha256(b"".join([os.fsencode(ROOT), *pins])).hexdigest()
    stamp = VENV / f"installed-{extras}"
    if stamp.exists() and stamp.read_text() == state:
        return
    print("Installing the pinned packages", flush=True)
    pip = [str(PYTHON), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    pip += ["--only-binary", COMPILED, "--constraint", "requirements.lock"]
    if subprocess.call([*pip, "--editable", f".[{extras}]" if extras else "."], cwd=ROOT):
        sys.exit(f"error: {why_not_installed(extras)}")
    stamp.write_text(state)


def why_not_installed(extras: str) -> str:
    version = version_of([str(PYTHON)])
    if extras == "bench":
        return "the benchmarks' peers could not be installed. hetGPy needs Python 3.13 or older"
    if version <= NEWEST:
        return "the packages could not be installed; pip says why above. Is the network up?"
    shutil.rmtree(VENV, ignore_errors=True)  # so that the next attempt chooses its Python anew
    return f"the packages could not be installed for Python {dotted(version)}. {advice()}"


def environment(variables: dict[str, str]) -> dict[str, str]:
    path = os.pathsep.join([str(PYTHON.parent), os.environ.get("PATH", "")])
    return {**os.environ, "PATH": path, **variables}


def run(*arguments: str | Path, folder: Path | None = ROOT, **variables: str) -> None:
    """Run the environment's Python, and stop if that fails."""
    process = subprocess.Popen([PYTHON, *arguments], cwd=folder, env=environment(variables))
    while process.poll() is None:
        try:
            process.wait()
        except KeyboardInterrupt:  # it gets Ctrl-C too, and may first ask or tidy up
            continue
    if process.returncode:
        sys.exit(process.returncode)


def hand_over(*arguments: str | Path, folder: Path | None = ROOT, **variables: str) -> None:
    """The same as the last step. Where it can, that takes this process's place, and its signals."""
    if IS_WINDOWS:
        return run(*arguments, folder=folder, **variables)
    os.chdir(folder or ".")
    os.execve(PYTHON, (PYTHON, *arguments), environment(variables))


def plainest_instructions() -> dict[str, str]:
    """Variables that keep NumPy and OpenBLAS to their plainest vector instructions."""
    question = (
        "import numpy; print(*numpy.show_config('dicts')['SIMD Extensions'].get('found', []))"
    )
    found = subprocess.check_output([PYTHON, "-c", question], text=True).strip()
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return {
        "NPY_DISABLE_CPU_FEATURES": found,
        "OPENBLAS_CORETYPE": "Nehalem" if is_x86 else "ARMV8",
    }


def check(arguments: list[str], on_other_instructions: bool) -> None:
    """A notebook, or a file of tests, stays on one worker. Each worker keeps to one core."""
    run("-m", "ruff", "check", ".")
    run("-m", "ruff", "format", "--check", ".")
    run("-m", "mypy")
    run("-m", "compileall", "-q", "metalib")  # once, and not in each kernel
    workers = ["-n", "logical", "--dist", "loadfile", "--no-loadscope-reorder"]
    if on_other_instructions:  # the lessons' results must not depend on the processor
        run("-m", "pytest", *workers, *LESSONS, folder=ROOT, **ONE_CORE, **plainest_instructions())
    hand_over("-m", "pytest", *workers, *arguments, folder=ROOT, **ONE_CORE)


def build_site() -> None:
    draft, site = ROOT / "build" / "site", ROOT / "site"
    shutil.rmtree(draft, ignore_errors=True)
    run("-m", "sphinx", "-qWE", "-c", ROOT / "docs", "-d", ROOT / "build" / "doctrees", ROOT, draft)
    shutil.rmtree(site, ignore_errors=True)
    draft.rename(site)
    print("Open site/index.html.")


def main(arguments: list[str]) -> None:
    action, *rest = arguments or [""]
    if action in ("-h", "--help", "help"):
        return print(__doc__)
    install("" if action == "papers" else "lab,test,cluster,docs")  # the papers need no extras
    if action == "setup":
        activate = r".venv\Scripts\activate" if IS_WINDOWS else "source .venv/bin/activate"
        print(f"Ready. To use the metalib command: {activate}")
    elif action == "lab":
        tour = "notebooks/00_start_here.ipynb"
        hand_over("-m", "jupyterlab", tour, "--ServerApp.root_dir=.", *rest)
    elif action == "html":
        build_site()
    elif action == "bench":
        install("bench")
        hand_over(ROOT / "benchmarks" / "run.py", *rest, folder=None)
    elif action in TESTS:
        check([*TESTS[action], *rest], on_other_instructions=action == "full" and not rest)
    else:
        hand_over(ROOT / "scripts" / "workspace.py", *arguments, folder=None)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
