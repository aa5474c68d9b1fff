"""The entry point's choice of a Python, and what it says when none will do."""

import importlib.util
import subprocess
import sys

import pytest


@pytest.fixture
def run_all(root, tmp_path, monkeypatch):
    spec = importlib.util.spec_from_file_location("run_all", root / "run_all.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    monkeypatch.setattr(module, "VENV", tmp_path / ".venv")
    monkeypatch.delenv("PYTHON", raising=False)
    return module


def test_it_needs_only_the_standard_library(root):
    command = [sys.executable, "-IS", root / "run_all.py", "--help"]
    assert "python run_all.py quick" in subprocess.check_output(command, text=True)


def test_it_reads_a_version(run_all):
    assert run_all.version_of([sys.executable]) == sys.version_info[:2]
    assert run_all.version_of(["no such python"]) == ()


@pytest.mark.parametrize(
    "own, other, chosen",
    [((3, 14), (3, 12), "own"), ((3, 9), (3, 12), "other"), ((3, 15), (3, 12), "other")]
    + [((3, 15), (), "own")],
)
def test_a_supported_python_comes_first_and_then_a_newer_one(run_all, own, other, chosen):
    run_all.version_of = lambda command: own if command == [sys.executable] else other
    assert (run_all.find_python() == [sys.executable]) == (chosen == "own")


def test_it_says_what_to_install(run_all, monkeypatch):
    run_all.version_of = lambda _: (3, 9)
    with pytest.raises(SystemExit, match="3.11 or newer. Install Python 3.14"):
        run_all.find_python()
    run_all.VENV.mkdir()
    run_all.version_of = lambda _: (3, 15)
    monkeypatch.setattr(subprocess, "call", lambda *_, **__: 1)
    with pytest.raises(SystemExit, match="installed for Python 3.15. Install Python 3.14"):
        run_all.install("test")
    assert not run_all.VENV.exists()
