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

pytestmark = pytest.mark.slow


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
    for path in workspace.notebooks()[1:]:
        notebook = nbformat.read(path, 4)
        notebook.cells = needed([cell for cell in notebook.cells if cell.cell_type == "code"])
        for cell in notebook.cells:
            cell.outputs, cell.execution_count = [], None
            cell.source = re.sub(r"(?m)^(experiments|trials) = \d+", r"\1 = 2", cell.source)
        nbformat.write(notebook, home / "notebooks" / path.name)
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


@pytest.mark.parametrize("path", workspace.notebooks()[1:], ids=lambda path: path.stem)
def test_moving_a_control_changes_the_plot(browser, lab, path):
    page = browser.new_page()
    page.set_default_timeout(300_000)
    page.goto(f"{lab}/doc/tree/notebooks/{path.name}?token=test&reset")
    current = "window.jupyterapp?.shell.currentWidget"
    page.wait_for_function(f"{current}?.sessionContext?.session?.kernel?.status == 'idle'")
    page.evaluate("window.jupyterapp.commands.execute('notebook:run-all-cells')")
    assert page.locator("[data-mime-type='application/vnd.jupyter.stderr']").count() == 0
    picture = page.locator(".widget-output img")
    before = picture.get_attribute("src")
    page.locator(".noUi-handle").first.press("ArrowRight")
    expect(picture).not_to_have_attribute("src", before, timeout=60_000)
    page.evaluate(f"{current}.sessionContext.shutdown()")
    page.close()
