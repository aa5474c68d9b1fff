"""Each notebook's exploration, in real JupyterLab in headless Chromium."""

import dis
import inspect
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time

import nbformat
import pytest
import workspace
from playwright.sync_api import expect
from sampling import first_only

NOTEBOOKS = workspace.notebooks()[1:]
PANEL = "(window.jupyterapp?.shell.currentWidget)"
LESS_WORK = {"budget": 12, "epochs": 2, "extra_runs": 12}  # values for these parameters
START = """%reset -f
import warnings
warnings.filterwarnings("ignore", "no setting was confirmed")  # with so small a budget"""


def exploration(path):
    """As one cell, which starts from an empty namespace. So all can share a page and a kernel."""
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    source = "\n".join([START, *(cell.source for cell in needed(cells))])
    for name, value in LESS_WORK.items():
        source = re.sub(rf"(?m)^{name} = \d+", f"{name} = {value}", source)
    return source


def needed(cells):
    """The exploration, and the cells that define what it uses. nbval runs the others."""
    last = next(i for i, cell in enumerate(cells) if "plots.explore(" in cell.source)
    kept, wanted = [], None
    for cell in cells[last::-1]:
        code = compile(cell.source, "cell", "exec")
        steps = list(dis.get_instructions(code))
        defined = {step.argval for step in steps if step.opname == "STORE_NAME"}
        if wanted is None or defined & wanted:
            kept.insert(0, cell)
            wanted = (wanted or set()) - defined | used(code)
    return kept


def used(code):
    """The global names that code reads before it has set them."""
    names, own = set(), set()
    for step in dis.get_instructions(code):
        if step.opname == "STORE_NAME":
            own.add(step.argval)
        elif step.opname in ("LOAD_NAME", "LOAD_GLOBAL"):
            names |= {step.argval} - own
        elif inspect.iscode(step.argval):
            names |= used(step.argval) - own
    return names


@pytest.fixture(scope="module")
def lab(tmp_path_factory, root):
    home = tmp_path_factory.mktemp("lab")
    shutil.copytree(root / "data", home / "data")
    (home / "notebooks").mkdir()
    shutil.copy(root / "notebooks" / "diagrams.py", home / "notebooks")
    notebook = nbformat.read(NOTEBOOKS[0], 4)
    notebook.cells = [nbformat.v4.new_code_cell(exploration(path)) for path in NOTEBOOKS]
    nbformat.write(notebook, home / "notebooks" / "explorations.ipynb")
    settings = home / "settings" / "@jupyterlab" / "notebook-extension"
    settings.mkdir(parents=True)
    (settings / "tracker.jupyterlab-settings").write_text(json.dumps({"windowingMode": "none"}))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    places = ["JUPYTERLAB_WORKSPACES_DIR", "JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "IPYTHONDIR"]
    environment = {name: str(home / name) for name in places} | {
        "JUPYTERLAB_SETTINGS_DIR": str(home / "settings")
    }
    options = f"--no-browser --ip=127.0.0.1 --port={port} --IdentityProvider.token=test".split()
    options += ["--expose-app-in-browser", "--LabApp.extension_manager=readonly"]
    options += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    options += ["--allow-root"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    with (home / "log").open("w") as log:
        command = [sys.executable, "-m", "jupyterlab", *options]
        server = subprocess.Popen(
            command, cwd=home, env=os.environ | environment, stdout=log, stderr=log
        )
    try:
        for _ in range(600):
            with socket.socket() as client:
                if client.connect_ex(("127.0.0.1", port)) == 0:
                    break
            assert server.poll() is None, (home / "log").read_text()
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}"
    finally:
        server.terminate()
        server.wait(60)


@pytest.fixture(scope="module")
def page(browser, lab):
    page = browser.new_page()
    page.set_default_timeout(300_000)
    page.goto(f"{lab}/doc/tree/notebooks/explorations.ipynb?token=test&reset")
    page.wait_for_function(f"{PANEL}?.sessionContext?.session?.kernel?.status == 'idle'")
    yield page
    page.evaluate(f"{PANEL}.sessionContext.shutdown()")
    page.close()


@pytest.mark.parametrize("path", first_only(NOTEBOOKS), ids=lambda path: path.stem)
@pytest.mark.slow
def test_moving_a_control_changes_the_plot(page, path):
    index = NOTEBOOKS.index(path)
    page.evaluate(f"{PANEL}.content.activeCellIndex = {index}")
    page.evaluate("window.jupyterapp.commands.execute('notebook:run-cell')")
    cell = page.locator(".jp-CodeCell").nth(index)
    assert cell.locator("[data-mime-type='application/vnd.jupyter.stderr']").all_inner_texts() == []
    picture = cell.locator(".widget-output img")
    before = picture.get_attribute("src")
    cell.locator(".noUi-handle").first.press("ArrowRight")
    expect(picture).not_to_have_attribute("src", before, timeout=60_000)
