"""Notebooks with other parameters: through plain papermill, the runner, and batches."""

import io
import json
import re
import subprocess
import sys

import course
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pytest
import unchanged
import workspace
from sampling import first_only

import batches
import metalib as ml

LESSONS = workspace.notebooks()
EVERY = [*LESSONS, *workspace.audits(LESSONS), *workspace.homework(), workspace.COMPARISON]
TOY = """
import pandas as pd
from pathlib import Path
assert size > 0, "too small"
Path(output, "tables").mkdir()
row = {"table": "T", "row": "total", "column": "value", "value": size * sum(values)}
pd.DataFrame([row]).to_csv(Path(output, "tables", "09_toy.csv"), index=False)
"""


def printed(cells):
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    return "\n".join(o.get("text") or o.data.get("text/plain", "") for o in outputs)


def papermill(root, path, folder, output, *parameters):
    """Run plain papermill in `folder`, and check that it writes only under `output`."""

    def files():
        found = [*root.glob("*"), *root.glob("runs/*"), *folder.glob("*")]
        for name in workspace.STORED:
            found += (root / name).rglob("*")
        # Other tests write to runs/ and to the caches at the same time.
        ours = [each for each in found if not re.search(r"runs|/\.|__pycache__", each.as_posix())]
        return {each: each.stat().st_mtime for each in ours if each.is_file()}

    before, result = files(), output.parent / "result.ipynb"
    command = [sys.executable, "-m", "papermill", path, result, "--no-progress-bar", *parameters]
    if "output" in workspace.defaults(path):
        command += ["-p", "output", output]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    assert files() == before
    assert folder == root or not list(folder.iterdir())
    return nbformat.read(result, 4)


@pytest.fixture
def elsewhere(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    return tmp_path / "elsewhere"


@pytest.mark.parametrize("path", EVERY, ids=workspace.label)
def test_no_notebook_relies_on_its_own_folder(path):
    code = "\n".join(c.source for c in nbformat.read(path, 4).cells if c.cell_type == "code")
    assert not re.search(r"\.\./|(import|from) (diagrams|course|lesson|student_systems)\b", code)


@pytest.mark.long
@pytest.mark.parametrize("path", EVERY, ids=workspace.label)
def test_every_notebook_runs_under_plain_papermill(root, tmp_path, elsewhere, path):
    few = {"repeats": "2", "lattices": "1", "n_jobs": "2", "seed": "2", "student": "another"}
    known = workspace.defaults(path)
    words = [word for name in few if name in known for word in ("-p", name, few[name])]
    folder = root if EVERY.index(path) % 2 else elsewhere
    papermill(root, path, folder, tmp_path / "output", *words)


@pytest.mark.parametrize("in_root", first_only([False, True]))
@pytest.mark.slow
def test_plain_papermill_takes_a_list_and_saves_the_numbers(root, tmp_path, elsewhere, in_root):
    words = "-p", "degrees", "[1, 3, 2]", "-p", "design_sizes", "2,10,17"
    folder = root if in_root else elsewhere
    cells = papermill(root, workspace.find("01"), folder, tmp_path / "output", *words).cells
    assert "degrees = [1, 3, 2] (the default is [2, 5, 2])" in printed(cells)
    numbers = pd.read_csv(tmp_path / "output" / "tables" / "01_acceptability_score.csv")
    assert list(numbers) == ["table", "row", "column", "value"]
    # The line is nearly the constant 1000, which is within 20% wherever the rise is under 250.
    share = (1 + np.log(250e5) / 20) / 2
    score = numbers.query("table == 'Example 1' and row == 'low degree' and column == 'MAS'")
    assert score["value"].item() == pytest.approx(100 * share, abs=0.5)


@pytest.mark.long
def test_a_rerun_says_what_is_undefined_and_leaves_out_the_default_results(tmp_path):
    asked = {"replications": 10, "failure_probability": 0, "design": [5, 10, 20, 30, 60, 500]}
    workspace.run(workspace.find("02"), asked, tmp_path)
    cells = nbformat.read(tmp_path / "notebooks" / workspace.find("02").name, 4).cells
    assert "replications = 10 (the default is 30)" in cells[0].source
    text = " ".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert "**With the default" not in text and "What held" not in text
    assert not re.search(r"\bnan\b|  paper\b", printed(cells))
    numbers = pd.read_csv(tmp_path / "tables" / "02_nonlinear_metamodels.csv")
    alone = numbers.query("table == 'Figure 2' and row == '500.0' and column == 'mean'")
    assert alone["value"].item() == pytest.approx(20, abs=0.2)  # one inspection, and no wait

    workspace.run(workspace.find("02"), {"replications": 10}, tmp_path)
    cells = nbformat.read(tmp_path / "notebooks" / workspace.find("02").name, 4).cells
    assert "Rao's test is undefined here: it needs more than n - m = 10" in printed(cells)
    numbers = pd.read_csv(tmp_path / "tables" / "02_nonlinear_metamodels.csv")
    assert "Table 3" not in set(numbers["table"]) and "Table 4" in set(numbers["table"])


@pytest.mark.long
def test_every_method_is_scored_on_a_file_in_the_users_folder(tmp_path, monkeypatch, noisy):
    runs = noisy(lambda x: 10 + x**2, np.linspace(1, 5, 12), replications=12, std=0.5)
    runs.runs.rename(columns={"x": "beds, open"}).to_csv(tmp_path / "mine.csv", index=False)
    monkeypatch.chdir(tmp_path)
    asked = {"file": "mine.csv", "inputs": ["beds, open"], "response": "y", "folds": 2}
    workspace.run(workspace.find("11"), asked, tmp_path / "out")
    numbers = pd.read_csv(tmp_path / "out" / "tables" / "11_your_own_runs.csv")
    rmse = numbers.query("table == 'Scores' and column == 'RMSE'").set_index("row")["value"]
    assert len(rmse) == 6
    assert 0.5 < rmse["01 quadratic"] / (0.5 / np.sqrt(12)) < 2  # the noise of an unseen mean


@pytest.mark.long
def test_an_audit_spreads_its_repeats_over_workers(tmp_path):
    asked = {"repeats": 2, "n_jobs": 2, "studies": 0, "mechanics": 3}
    workspace.run(workspace.audit_of(workspace.find("02")), asked, tmp_path)
    findings = pd.read_csv(tmp_path / "data" / "results" / "02_nonlinear_metamodels_findings.csv")
    assert findings["evidence"].str.contains("of 2 repeats").all()


def test_the_stored_defaults_are_those_of_the_lessons():
    now = json.loads(json.dumps({path.stem: workspace.defaults(path) for path in LESSONS}))
    assert json.loads(course.DEFAULTS.read_bytes()) == now


@pytest.mark.parametrize(
    "value, default, expected",
    [
        ("[1, 2.5]", [1.0], [1, 2.5]),
        ("1,2e-3", [1.0], [1, 0.002]),
        (np.array([1.0, 2.0]), [1.0], [1, 2]),
        (5, [1], [5]),
        ("[[3, 3], [4, 4]]", [[1, 1]], [[3, 3], [4, 4]]),
        ("beds, 2024", ["x"], ["beds", "2024"]),
        ("no", ["x"], ["no"]),
        (2024, "y", "2024"),
        ("1e-3", 1.0, 0.001),
        ("{1: 5}", {1: 700}, {1: 5}),
        (500, {"1": 700}, {0: 500}),
    ],
)
def test_a_parameter_gets_the_type_of_its_default(value, default, expected):
    assert course.converted("p", value, default) == expected


@pytest.mark.parametrize("value, default", [("many", 1), (True, 1), ("a,b", [1]), (5, {"a": 1})])
def test_a_value_of_another_type_is_refused(value, default):
    with pytest.raises(ml.MetalibError, match="p must be a value like"):
        course.converted("p", value, default)


@pytest.mark.long
def test_a_grid_is_collected_plotted_and_resumed(tmp_path, monkeypatch, capsys):
    sources = "size = 1\nvalues = [1]\noutput = ''", TOY.strip()
    notebook = nbformat.read(workspace.COMPARISON, 4)
    notebook.cells = [nbformat.v4.new_code_cell(source) for source in sources]
    notebook.cells[0].metadata.tags = ["parameters"]
    (tmp_path / "notebooks").mkdir()
    nbformat.write(notebook, path := tmp_path / "notebooks" / "09_toy.ipynb")
    monkeypatch.setattr(workspace, "ROOT", tmp_path)
    home = tmp_path / "runs" / "09_grid"

    def batch(sizes):
        text = f"grid: {{size: {sizes}}}\nsets: [{{}}, {{values: [2, 3]}}]"
        (tmp_path / "grid.yaml").write_text(text, encoding="utf-16")
        status = workspace.main(["batch", "09", str(tmp_path / "grid.yaml"), "-j", "1"])
        return status, capsys.readouterr().out

    assert batch([1])[0] == 0
    status, said = batch([3, 1])
    assert status == 0 and "2 of 4 sets to run" in said and "[4/4]" in said
    table = pd.read_csv(home / "tables.csv")
    assert table[["values", "size", "value"]].to_numpy().tolist() == [
        ["[1]", 3, 3],
        ["[1]", 1, 1],
        ["[2, 3]", 3, 15],
        ["[2, 3]", 1, 5],
    ]
    assert "which differ in: size, values" in printed(
        nbformat.read(home / "compare.ipynb", 4).cells
    )
    assert json.loads((home / "batch.json").read_bytes())["packages"]["numpy"] == np.__version__
    path.write_text(path.read_text().replace("size * sum", "2 * size * sum"))
    assert "2 of 2 sets to run" in batch([1])[1]
    assert pd.read_csv(home / "tables.csv")["value"].tolist() == [2, 10]


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "must hold a list"),
        ("- 3", "must hold a list"),
        ("grid: {seed: []}", "from 1 to"),
        ("{a: %s, b: %s, c: %s}".replace("%s", str(list(range(999)))), "from 1 to 10,000"),
        ("grid: {seed: [1]}\nsets: [{seed: 2}]", "seed both in the grid and in a set"),
        ("audits: never", "true or false"),
        ("plot: {tabel: T}", "plot takes only"),
    ],
    ids=range(7),
)
def test_a_wrong_batch_file_is_refused(write, text, message):
    with pytest.raises(ml.MetalibError, match=message):
        batches.read_batch(write(text, "batch.yaml"))


def test_each_paper_has_a_batch_that_plots_a_saved_number(root):
    files = sorted((root / "batches").glob("*.yaml"))
    assert [file.name[:2] for file in files] == ["01", "02", "03", "04", "05", "11"]
    for file in files:
        lesson, batch = workspace.find(file.name[:2]), batches.read_batch(file)
        assert len([workspace.checked([lesson], each) for each in batch.sets]) > 2
        numbers = pd.read_csv(root / "tables" / f"{lesson.stem}.csv", dtype=str)
        wanted = {key: batch.shown[key] for key in numbers if key in batch.shown}
        assert (numbers[list(wanted)] == pd.Series(wanted)).all(axis=1).any()


def test_only_a_visible_difference_changes_a_stored_file():
    def picture(height, title):
        page, stream = plt.Figure(), io.BytesIO()
        page.subplots(subplot_kw={"title": title, "ylim": (0, 2)}).plot([0, height])
        page.savefig(stream)
        return stream.getvalue()

    stored = picture(1, "p = 0.12")
    assert unchanged.same_picture(stored, picture(1.0001, "p = 0.12"))
    assert not unchanged.same_picture(stored, picture(1.02, "p = 0.12"))
    assert not unchanged.same_picture(stored, picture(1, "p = 0.13"))
    assert unchanged.same_text("a,450.72,1e-05\n", "a,450.73,1.0001e-05\n")
    assert not unchanged.same_text("a,450.72\n", "a,451.72\n")
    assert not unchanged.same_text("holds,1\n", "differs,1\n")
