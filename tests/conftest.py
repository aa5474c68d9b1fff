import os
import shutil
from collections import Counter, defaultdict
from itertools import groupby
from pathlib import Path

import matplotlib
import nbformat
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

import metalib as ml

matplotlib.use("agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=150, database=None
)
settings.load_profile("seeded")


AUDIT = """
import sys
sys.path += ["../tests", "audit"]
from short_audit import audit
audit({name!r}, globals())
"""


def with_audit(cells):
    """nbval's items for a lesson, and one more that runs its audit in the same kernel."""
    last = cells[-1]
    cell = nbformat.v4.new_code_cell(AUDIT.format(name=last.path.stem))
    place = {"name": "audit", "cell_num": len(cells), "cell": cell}
    return [*cells, type(last).from_parent(last.parent, **place, options=defaultdict(bool))]


def pytest_collection_modifyitems(items):
    """Notebooks come first, and then the files with most slow tests, so that no core waits long."""
    slow = Counter(item.path for item in items if item.get_closest_marker("slow"))
    items.sort(key=lambda item: (item.path.suffix == ".py", -slow[item.path]))
    ordered = []
    for path, group in groupby(items, lambda item: item.path):
        own = list(group)
        ordered += with_audit(own) if path.parent.name == "notebooks" else own
    items[:] = ordered


@pytest.fixture(scope="session")
def root():
    return Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def reference():
    folder = os.environ.get("METALIB_REFERENCE_DATA")
    if not folder:
        pytest.skip("METALIB_REFERENCE_DATA does not name the folder of outside data")
    return Path(folder)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    found = filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"]))
    path = next(found, None) or pytest.skip("no Chromium or Chrome on PATH")
    quiet = "--disable-background-networking --disable-component-update --disable-sync"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=quiet.split())


@pytest.fixture(scope="session")
def noisy():
    """Makes an experiment of y = f(x) + std * normal noise."""

    def make(f, x, replications=5, std=1.0, seed=0, **options):
        std = np.repeat(np.broadcast_to(std, len(x)), replications)
        x = np.repeat(x, replications)
        y = np.random.default_rng(seed).normal(f(x), std)
        return ml.Experiment({"x": x, "y": y}, ["x"], "y", **options)

    return make


@pytest.fixture
def write(tmp_path):
    def written(text, name="runs.csv"):
        text = text if isinstance(text, str) else pd.DataFrame(text).to_csv(index=False)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return written
