import io
import json
import os
import re
from pathlib import Path

import execution
import nbformat
import numpy as np
import pandas as pd
import pytest

import metalib as ml
from metalib.cli import main
from metalib.toolkit.gp import kriging
from metalib.toolkit.reporting import page

X, KIND, Y = "$x^$ {a} <script>alert(1)</script>", '=cmd|"k"\\', "y'\"\nnext line"


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    design = ml.designs.factorial({X: range(1, 7), KIND: ["=1+1", "$b^$"]})
    runs = ml.simulate(lambda rng, **p: rng.normal(2 * p[X], 0.1), design, 3, response=Y).runs
    runs.to_csv("runs {1}.csv", index=False)
    return ["fit", "runs {1}.csv", "-x", X, "-x", KIND, "-y", Y, "-o", "study"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def outputs(notebook):
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    return [[o.get("text") or o.data["text/plain"] for o in cell.outputs] for cell in cells]


@pytest.mark.slow
def test_a_whole_study_keeps_names_as_text_and_gives_the_same_when_run_again(fit, tmp_path):
    study = tmp_path / "study"
    study.mkdir()
    (study / "metalib.py").write_text("raise SystemExit('imported from the output folder')")
    assert main(fit) == 0
    (study / "metalib.py").unlink()
    report = (study / "report.html").read_text(encoding="utf-8")
    assert "&lt;script&gt;" in report and report.count("<script") == report.count("</script") == 1
    assert str(tmp_path) not in report
    assert all(source.startswith("data:") for source in re.findall(r'src="(.*?)"', report))
    assert len(list(study.glob("figures/*.png"))) == 4
    assert list(pd.read_csv(study / "next_runs.csv"))[1] == f"'{KIND}"
    stored = nbformat.read(study / "study.ipynb", 4)
    nbformat.validate(stored)
    assert "Adequate" in json.dumps(stored)
    assert outputs(execution.execute(study / "study.ipynb", study, {})) == outputs(stored)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no /dev/fd")
@pytest.mark.slow
def test_piped_runs_are_read_and_fitted_once_and_kept(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng, rooms = np.random.default_rng(1), np.repeat(np.arange(2, 9), 4)
    table = pd.DataFrame({"n": rooms, "wait": rng.normal(20 - 2 * rooms, 0.2)})
    table["lost"] = np.where(table.index == 5, np.nan, rng.normal(9 - rooms, 0.1))
    source, sink = os.pipe()
    os.write(sink, table.to_csv(index=False).encode())
    os.close(sink)
    searches = []
    monkeypatch.setattr(kriging, "infer_at_any_size", counting(kriging.infer_at_any_size, searches))
    flags = "-x n -y wait -y lost -o study --drop-missing --json --tolerance 2 --tolerance 1"
    goal = ["--minimize", "n", "--limit", "wait<=11", "--limit", "lost <= 3.5"]
    assert main(["fit", f"/dev/fd/{source}", *flags.split(), *goal]) == 0
    os.close(source)
    result = json.loads(capsys.readouterr().out)
    assert result["best"]["point"] == {"n": 6} and len(searches) == 2
    assert [each["verdict"]["tolerance"] for each in result["models"]] == [2, 1]
    assert ml.load("study/model-2-lost.json").response == "lost"
    report = Path("study/report.html").read_text(encoding="utf-8")
    assert "1 of 28 runs failed or were left out" in report.split("<figure>")[0]
    assert "Which inputs matter" not in report
    assert "1 of 28 runs failed" in json.dumps(execution.execute("study/study.ipynb", "study", {}))


def counting(function, calls):
    return lambda *arguments: calls.append(1) or function(*arguments)


def test_json_and_predict(fit, capsys, tmp_path):
    assert main([*fit, "--no-report", "--json", "--maximize", Y, "--at", f"{KIND}==1+1"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["best"]["point"] == {X: 6, KIND: "=1+1"}
    assert (result["family"], result["runs"]) == ("polynomial of degree 1", 36)
    assert [path.name for path in (tmp_path / "study").iterdir()] == ["model.json"]
    points = pd.DataFrame({"note": ["@a", "b"], KIND: ["=1+1", "$b^$"], X: [2.5, 9]})
    points.to_csv("points.csv", index=False, sep=";", decimal=",")
    assert main(["predict", "study/model.json", "points.csv"]) == 0
    out, err = capsys.readouterr()
    table = pd.read_csv(io.StringIO(out))
    np.testing.assert_allclose(table["prediction"], [5, 18], atol=0.2)
    assert (table["run_low"] < table["low"]).all() and (table["low"] < table["high"]).all()
    assert table["outside"].tolist() == [False, True] and "outside the fitted range" in err
    assert (table[f"'{KIND}"][0], table["note"][0]) == ("'=1+1", "'@a")


def test_predictions_are_utf8_and_may_go_to_a_pipe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = ml.Experiment({"k": ["Łódź", "früh"] * 2, "y": [1, 2, 3, 5]}, "k", "y")
    ml.fit(runs, 1).save("model.json")
    (tmp_path / "points.csv").write_text("k\nŁódź\n", encoding="utf-8")
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(out := io.BytesIO(), "cp1252"))
    assert main(["predict", "model.json", "points.csv"]) == 0
    assert "Łódź,2" in out.getvalue().decode().replace("1.9999", "2")
    if os.name == "nt":  # which has no such pipes
        return
    os.mkfifo("pipe")
    end = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    assert main(["predict", "model.json", "points.csv", "-o", "pipe"]) == 0
    assert os.read(end, 10_000) == out.getvalue() and (tmp_path / "pipe").is_fifo()
    os.close(end)


def test_bounds_and_scale_reach_the_model_and_the_verdict(fit, capsys):
    assert (
        main([*fit, "--no-report", "--bounds", "-1", "none", "--scale", "log", "--family", "2"])
        == 0
    )
    out = capsys.readouterr().out
    assert "degree 2 on the log scale" in out and "never below -1, as you said" in out


def test_a_cost_a_constraint_a_part_and_labels_from_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    design = ml.designs.lattice({"a": range(1, 7), "b": range(1, 7)}, 6, constraints="b <= a")
    runs = ml.simulate(lambda rng, a, b: rng.normal(12 / a + 12 / b, 0.02), design, 3)
    runs.runs.rename(columns={runs.response: "wait"}).to_csv("runs.csv", index=False)
    flags = "fit runs.csv -x a -x b -y wait -o study --json --constraint b<=a --within a=3:6"
    flags += " --minimize 7*a+4*b --limit wait<=6.4 --title Ward --label a=Nurses"
    assert main(flags.split()) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["best"]["point"] == {"a": 4, "b": 4} and result["best"]["value"] == 44
    assert "Nurses = 4" in result["decision"]
    assert result["verdict"]["summary"][0].startswith("Where a is 3 to 6")
    assert "<h1>Ward</h1>" in Path("study/report.html").read_text(encoding="utf-8")
    assert pd.read_csv("study/next_runs.csv").eval("b <= a").all()


@pytest.mark.parametrize(
    "extra, message",
    [
        (["-y", "nothing"], "no column 'nothing'"),
        (["--family", "logistic"], "needs numeric inputs"),
        (["--scale", "logit"], "give --bounds that"),
        (["--tolerance", "-1"], "above 0"),
        (["--limit", "z<1"], "--limit: no -y 'z'"),
        (["--minimize", Y, "--at", f"{X}=much"], "--at takes one of"),
        (["--minimize", X], "needs a --limit"),
        (["--constraint", "z<1"], "no input 'z'"),
        (["--within", "z=1:2"], "--within takes one of"),
        (["--label", "z=Zed"], "--label takes one of"),
        (["-o", "runs {1}.csv"], "cannot write"),
    ],
)
def test_errors_are_one_line(fit, capsys, tmp_path, extra, message):
    assert main(fit + extra) == 1
    out, err = capsys.readouterr()
    assert out == "" and message in err and err.count("\n") == 1
    assert not (tmp_path / "study").exists()


@pytest.mark.slow
def test_a_failure_leaves_the_earlier_study_and_a_success_keeps_it_aside(
    fit, tmp_path, monkeypatch
):
    def fail(*_):
        raise ml.MetalibError("the page failed")

    main([*fit, "--no-report"])
    (tmp_path / "study" / "study.ipynb").write_text("my edits")
    before = contents(tmp_path / "study")
    monkeypatch.setattr(page, "render", fail)
    assert main([*fit, "--family", "2"]) == 1
    assert contents(tmp_path / "study") == before
    assert main([*fit, "--family", "2", "--no-report"]) == 0
    assert (tmp_path / "study" / "previous" / "study.ipynb").read_text() == "my edits"
