import re
import shlex
import shutil
import subprocess
import sys
import tomllib

import class_copies
import execution
import nbformat
import pandas as pd
import pytest
import workspace
import yaml
from packaging.requirements import Requirement
from playwright.sync_api import expect

from metalib.errors import MetalibError

NOTEBOOKS = pytest.mark.parametrize("path", workspace.notebooks(), ids=lambda path: path.stem)
EVERY = [*workspace.notebooks(), *workspace.audits(workspace.notebooks())]
TOY = """
import pandas as pd
from metalib import claims
assert size > 0, "too small"
claims.save_results(pd.DataFrame({"total": [size * sum(values)]}), output, "09_toy")
"""


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A workspace with one small notebook."""
    cells = [
        nbformat.v4.new_code_cell(s) for s in ("size = 1\nvalues = [1]\noutput = ''", TOY.strip())
    ]
    cells[0].metadata.tags = ["parameters"]
    kernel = {"name": "python3", "display_name": "Python", "language": "python"}
    (tmp_path / "notebooks").mkdir()
    notebook = nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})
    nbformat.write(notebook, tmp_path / "notebooks" / "09_toy.ipynb")
    monkeypatch.setattr(workspace, "ROOT", tmp_path)
    return tmp_path


def test_other_parameters_go_to_a_folder_of_their_own(toy):
    assert workspace.main(["9", "-p", "size", "2", "-p", "values", "[3, 4]"]) == 0
    (result,) = toy.rglob("09_toy.csv")
    assert result.is_relative_to(toy / "runs") and result.read_text() == "total\n14\n"


@pytest.mark.parametrize(
    "name, value, message",
    [
        ("sise", "2", "did you mean 'size'"),
        ("size", "big", "like 1"),
        ("size", "0", r"09_toy.ipynb, cell In \[2\].*too small"),
    ],
)
def test_failures_name_their_cause(toy, capsys, name, value, message):
    assert workspace.main(["09", "-p", name, value]) == 1
    assert re.search(message, capsys.readouterr().err)


@pytest.mark.long
def test_a_batch_goes_on_after_a_failure(toy):
    (toy / "sets.yaml").write_text("- {size: 2}\n- {size: 0}\n- {size: 1e1, values: [5]}\n")
    assert workspace.main(["batch", "09", str(toy / "sets.yaml"), "-j", "1"]) == 1
    table = pd.read_csv(toy / "runs" / "09_sets" / "results.csv")
    assert table["total"].fillna(-1).tolist() == [2, -1, 50]
    assert table["error"].notna().tolist() == [False, True, False]


@pytest.mark.slow
def test_a_papers_audit_follows_its_lesson_and_gets_its_settings(toy):
    audit = nbformat.read(toy / "notebooks" / "09_toy.ipynb", 4)
    audit.cells[0].source = "repeats = 9\nsettings = {}\noutput = ''"
    audit.cells[1].source = "print(repeats, settings)"
    for folder in ("notebooks/audit", "data/published"):
        (toy / folder).mkdir(parents=True)
    nbformat.write(audit, toy / "notebooks" / "audit" / "09_toy.ipynb")
    (toy / "data" / "published" / "09_toy.csv").touch()
    assert workspace.main(["lessons", "09", "-p", "repeats", "3"]) == 1
    assert workspace.main(["09", "-p", "size", "2", "-p", "repeats", "3"]) == 0
    (ran,) = (toy / "runs").glob("*/notebooks/audit/09_toy.ipynb")
    assert nbformat.read(ran, 4).cells[1].outputs[0].text == "3 {'size': 2}\n"


@NOTEBOOKS
def test_a_lesson_holds_no_checks_and_its_audit_does(path):
    cells = nbformat.read(path, 4).cells
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    assert not re.search(r"\b(assert|expect|Scorecard|Findings)\b", code)
    assert "says(" in workspace.audit_of(path).read_text(encoding="utf-8")
    if len(workspace.with_scorecard(path)) > 1:
        words = sum(len(cell.source.split()) for cell in cells if cell.cell_type == "markdown")
        assert words >= 7 * len([line for line in code.splitlines() if line.strip()])
        assert cells[-2].source.startswith("## What held")
    if not path.stem.startswith("00"):
        assert (
            cells[-1].source.startswith("## Summary") and "## Further reading" in cells[-1].source
        )
    drawing = [cell for cell in cells if cell.cell_type == "code" and "diagrams." in cell.source]
    assert all(cell.metadata.jupyter.source_hidden for cell in drawing)


def agreements(cells):
    printed = [output.get("text", "") for cell in cells for output in cell.get("outputs", [])]
    return set(re.findall(r"Agrees with theory: (\w+)", "".join(printed)))


@pytest.mark.parametrize("path", workspace.assignments(), ids=lambda path: path.stem)
def test_an_assignment_has_no_answers_and_its_solution_is_stored_executed(path):
    cells = nbformat.read(path, 4).cells
    code = [cell.source for cell in cells if cell.cell_type == "code"]
    assert all(source.startswith("# Your code") for source in code[2:])
    solution = nbformat.read(path.parents[1] / "solutions" / path.name, 4).cells
    tasks = [sum(c.source.startswith("## Task") for c in each) for each in (cells, solution)]
    assert tasks[0] == tasks[1] == len(code) - 2
    assert all(cell.execution_count for cell in solution if cell.cell_type == "code")
    assert agreements(solution) == {"True"}


@pytest.mark.slow
def test_each_student_gets_a_copy_with_a_system_of_their_own(root, tmp_path, monkeypatch):
    shutil.copytree(root / "notebooks" / "assignments", tmp_path / "notebooks" / "assignments")
    monkeypatch.setattr(workspace, "ROOT", tmp_path)
    students = ["0042", '../Zoë "O\'x"']
    (file := tmp_path / "class.txt").write_text("\r\n".join([*students, ""]), encoding="utf-16")
    assert workspace.main(["assign", "1", str(file), "-j", "1"]) == 0
    paths = sorted((tmp_path / "runs" / "assignments").glob("*/*.ipynb"))
    assert [workspace.defaults(path)["student"] for path in paths] == students
    assert len({str(nbformat.read(path, 4).cells[2].outputs) for path in paths}) == 2
    assert (paths[0].parent / "student_systems.py").exists()
    file.write_text("a b\nA  B\n")
    assert workspace.main(["assign", "1", str(file)]) == 1


def test_a_failed_copy_stops_no_other_and_destroys_no_earlier_one(tmp_path, monkeypatch):
    source, folder = workspace.assignments()[0], tmp_path / "copies"

    def execute(path, _, parameters):
        if parameters["student"] == "bad":
            raise MetalibError("the kernel died")
        return nbformat.read(path, 4)

    monkeypatch.setattr(execution, "execute", execute)
    with pytest.raises(MetalibError, match=r"(?s)1 of 2 copies failed.*'bad': the kernel died"):
        class_copies.write_copies(source, ["bad", "good"], folder, jobs=1)
    with pytest.raises(MetalibError, match="no copy could be made"):
        class_copies.write_copies(source, ["bad"], folder, jobs=1)
    assert [path.name for path in tmp_path.rglob("*.ipynb")] == ["002_good.ipynb"]


@pytest.mark.long
@pytest.mark.parametrize("path", workspace.assignments("solutions"), ids=lambda path: path.stem)
@pytest.mark.parametrize("student", ["student 1", "student 2"])
def test_the_solutions_hold_for_other_students(path, student):
    notebook = execution.execute(path, path.parent, {"student": student})
    assert agreements(notebook.cells) == {"True"}


@pytest.mark.parametrize("path", EVERY, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_notebooks_are_stored_executed_and_follow_the_template(path):
    cells = nbformat.read(path, 4).cells
    code = [cell for cell in cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert workspace.defaults(path)["output"] == "runs/latest"  # never over the reference
    outputs = [output for cell in code for output in cell.outputs]
    assert not [o for o in outputs if o.output_type == "error" or o.get("name") == "stderr"]
    kinds = {kind for output in outputs for kind in output.get("data", {})}
    assert "image/svg+xml" not in kinds  # JupyterLab hides it until the notebook is trusted
    if not path.stem.startswith("00") and not workspace.is_audit(path):
        solutions = [cell for cell in code if "solution" in cell.metadata.get("tags", [])]
        assert len(solutions) >= 3 and all(c.metadata.jupyter.source_hidden for c in solutions)
        after = [cells[cells.index(cell) + 1] for cell in solutions]
        assert all(cell.metadata.tags == ["answer"] for cell in after)
        assert sum("plots.explore(" in cell.source for cell in code) == 1


def build_site(root, site, *options):
    command = [sys.executable, "-m", "sphinx", "-qW", "-c", root / "docs", *options, root, site]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.slow
def test_the_site_searches_and_draws_formulas_offline(root, browser, tmp_path):
    site = tmp_path / "site"
    built = build_site(root, site)
    assert built.returncode == 0, built.stderr
    page, requests = browser.new_page(), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((site / "notebooks" / "02_nonlinear_metamodels.html").as_uri())
    assert page.locator("mfrac").first.bounding_box()["height"] > 20
    assert page.locator("details.hide:not([open])").count() >= 3  # the solutions
    page.goto((site / "index.html").as_uri())
    page.locator("[name=q]").fill("hartley_critical")
    page.keyboard.press("Enter")
    page.locator("#search-results a", has_text="validation.hartley_critical").first.click()
    expect(page.locator("article")).to_contain_text("degrees of freedom of each", timeout=30_000)
    assert all(url.startswith(("file:", "data:")) for url in requests)


@pytest.mark.long
def test_a_broken_link_fails_the_build(root, tmp_path):
    (tmp_path / "docs" / "static").mkdir(parents=True)
    shutil.copy(root / "docs" / "conf.py", tmp_path / "docs")
    (tmp_path / "docs" / "contents.txt").touch()
    (tmp_path / "README.md").write_text("# Title\n\n[a page](gone.md), [a part](README.md#lost)\n")
    built = build_site(tmp_path, tmp_path / "site")
    assert built.returncode and "gone.md" in built.stderr and "lost" in built.stderr


def test_environment_and_lock_are_in_step_with_pyproject(root):
    project = tomllib.loads((root / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    listed = yaml.safe_load((root / "environment.yml").read_text())["dependencies"]
    conda = {each for each in listed if isinstance(each, str)} - {"pip", "python>=3.11,<3.15"}
    assert conda == {*project["dependencies"], *extras["cluster"], *extras["lab"]}
    pins = dict(re.findall(r"(?m)^([\w.-]+)==(\S+)", (root / "requirements.lock").read_text()))
    for each in map(Requirement, project["dependencies"] + sum(extras.values(), [])):
        assert pins[each.name] in each.specifier


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/choosing.md",
        "docs/decisions.md",
        "docs/distributions.md",
        "docs/report.md",
        "docs/families.md",
        "docs/networks.md",
        "docs/batch.md",
        "docs/your-model.md",
        "docs/your-data.md",
        "docs/designs.md",
        "docs/other-tools.md",
        "docs/methods.md",
        "docs/formats.md",
    ],
)
@pytest.mark.slow
def test_the_manuals_examples_run(root, tmp_path, monkeypatch, capsys, page):
    from metalib.cli import main

    shutil.copytree(root / "data" / "examples", tmp_path / "data" / "examples")
    monkeypatch.chdir(tmp_path)
    text, names = (root / page).read_text(encoding="utf-8"), {"__name__": "manual"}
    blocks = re.findall(r"(?s)```python\n(.*?)```", text)
    assert blocks
    for block in blocks:
        exec(block, names)
    printed = capsys.readouterr().out
    assert all(output in printed for output in re.findall(r"(?s)```text\n(.*?)```", text))
    for command in re.findall(r"(?m)^metalib ((?:fit|predict) .*)", text):
        assert main(shlex.split(command)) == 0
