import os
import shutil
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import metalib as ml

matplotlib.use("agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=150, database=None
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The notebooks and the files with slow tests come first, so that no core waits at the end."""
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: item.path.suffix == ".py" and item.path not in slow)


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
