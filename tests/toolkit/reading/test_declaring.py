"""What the reader tells from a table's structure, and what users can declare."""

import io
import json
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metalib as ml
from metalib.cli import main
from metalib.toolkit.decisions.goal import shared_region

FILES = Path(__file__).parents[2] / "data" / "reading"
pytestmark = pytest.mark.filterwarnings("error::metalib.MetalibWarning")


def ignore_warnings():
    warnings.simplefilter("ignore", ml.MetalibWarning)  # until the test ends


def size_and_mean(runs):
    return len(runs.points), len(runs.runs), round(runs.runs[runs.response].mean(), 2)


def pairs(runs):
    return runs.runs[[*runs.inputs, runs.response]].values.tolist()


# Clocks

CLOCKS = {
    "steps of five": 5.0 * np.arange(1, 13),
    "counted": np.arange(12),
    "events": np.cumsum(np.random.default_rng(0).exponential(size=12)),
    "dates": [f"2024-01-{day} 08:00:00" for day in range(10, 22)],
    "with a unit": [f"{second}s" for second in range(12)],
}


def test_steps_in_files_of_their_own():
    with pytest.raises(ml.DataError, match="'step_time'.*per_run="):
        ml.read(FILES / "clock_step_time/*.csv", "rate", "queue")
    runs = ml.read(FILES / "clock_step_time/*.csv", "rate", "queue", per_run="last")
    assert size_and_mean(runs) == (3, 6, 68.17)


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("number", ["rep", "Versuch", None])
def test_a_column_that_climbs_is_a_clock_in_any_language(write, clock, number):
    parts = [
        pd.DataFrame(
            {"x": x, number or "": rep, "時刻": CLOCKS[clock], "y": np.arange(12) * x + rep}
        )
        for x in (1, 2, 3)
        for rep in (1, 2)
    ]
    path = write(pd.concat(parts).drop(columns="", errors="ignore"))
    with pytest.raises(ml.DataError, match="時刻.*per_run="):
        ml.read(path, "x", "y")
    last = [[x, 11 * x + rep] for x in (1, 2, 3) for rep in (1, 2)]
    ignore_warnings()
    assert pairs(ml.read(path, "x", "y", per_run="last")) == last


def test_a_clock_is_found_in_a_large_table(write, monkeypatch):
    monkeypatch.setattr("metalib.toolkit.reading.delimited._LARGE", 5000)
    table = {"x": np.repeat([1, 2], 3000), "Zeit": np.tile(np.arange(3000) / 2, 2), "y": 1.0}
    with pytest.raises(ml.DataError, match="Zeit"):
        ml.read(write(pd.DataFrame(table).assign(y=np.arange(6000) % 7)), "x", "y")


@pytest.mark.parametrize(
    "column, values",
    [
        ("%eval_id", np.arange(1, 61)),
        ("finished", pd.date_range("2024-01-01", periods=60, freq="37s")),
        ("Versuch", np.tile(np.arange(1, 21), 3)),
        ("index", np.tile(np.arange(20), 3)),
        ("load", np.tile(np.repeat([0.3, 0.5, 0.7, 0.9], 5), 3)),
    ],
)
def test_other_columns_that_rise_are_no_clocks(write, column, values):
    ignore_warnings()
    y = np.random.default_rng(1).normal(size=60)
    assert (
        len(ml.read(write({column: values, "x": np.repeat([1, 2, 3], 20), "y": y}), "x", "y").runs)
        == 60
    )


def test_the_length_of_a_run_as_its_response():
    assert size_and_mean(ml.read(FILES / "steps_as_response.csv", "p", "[step]")) == (2, 4, 3.5)


# Totals and averages

RUNS = (FILES / "total_row_summed.csv").read_text().removesuffix("Total,24,18,2478\n")


@pytest.mark.parametrize(
    "rows",
    [
        "Total,24,18,2478",
        "Average,2,1.5,206.5",
        "合計,24,18,2478",
        "Keskiarvo,2,2,207",
        "Razem,,,2478",
        ",,,206.5",
        "Yhteensä,24,18,2478\nKeskiarvo,2,1.5,206.5",
    ],
)
def test_a_sum_or_mean_is_a_summary_whatever_its_label(write, rows):
    with pytest.warns(ml.MetalibWarning, match="set aside row 14"):
        runs = ml.read(write(RUNS + rows), ["policy", "staff"], "cost")
    assert size_and_mean(runs) == (6, 12, 206.5)


@pytest.mark.parametrize(
    "text, count",
    [
        ("x,y\n1,3\n2,5\n3,11\n6,19\n", 3),
        ("x,y\n1,3\n2,5\n3,11\nSomme,19\n", 3),
        ("x,y\na,3\nb,5\nc,11\nSomme,19\n", 3),
        ("x,y\na,3\na,5\na Ergebnis,8\nb,11\nb,2\nb Ergebnis,13\nEndergebnis,21\n", 4),
        ("x,y\na,3\na,5\na,1\nSuma,9\nb,11\nb,2\nb,4\nSuma,17\n", 6),
    ],
)
def test_totals_of_other_shapes(write, text, count):
    with pytest.warns(ml.MetalibWarning, match="set aside"):
        assert len(ml.read(write(text), "x", "y").runs) == count
    assert len(ml.read(write(text.replace("Somme", "4")), "x", "y", per_run="each").runs) > count


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1,2\n3,6\n1,2\n3,6\n2,4\n",  # the centre of a design, on a straight line
        "x,y\na,1\na,1\nb,3\nb,3\nc,2\nc,2\n",
        "x,y\na,0\nb,0\nc,0\nd,0\n",
        "x,y\n1,4\n1,6\n1,5\n1,5\n",
        "x,y\nmin,4\nmean,6\nmax,9\n",
    ],
)
def test_a_run_that_happens_to_equal_a_mean_stays(write, text):
    assert len(ml.read(write(text), "x", "y").runs) == text.count("\n") - 1


# Failure codes


def test_failure_codes_are_warned_of_and_then_left_out():
    path, names = FILES / "failure_code_region.csv", (["a", "b"], ["share", "flow"])
    with pytest.warns(ml.MetalibWarning, match="18 of the 60 .* -1 in every response.*failed=-1"):
        ml.read(path, *names)
    runs = ml.read(path, *names, failed=-1)
    for each in (runs, runs.of("flow")):
        assert (len(each.runs), len(each.failures)) == (42, 18)
    assert "row 4: the run failed" in runs.failures["error"][0]
    assert len(ml.read(FILES / "failure_code_-999.csv", "x", "y", failed=-999).failures) == 4


@pytest.mark.parametrize(
    "value, others, is_code",
    [
        (-1, (0.5, 400), True),
        (-999, (-50, 300), True),
        (9999, (0, 8000), True),
        (100_000, (0, 2000), True),
        (1e30, (0, 2000), True),
        (0, (500, 600), False),
        (1, (0.2, 0.4), False),
        (50, (1, 6), False),
        (100, (20, 100), False),
        (-20, (-19, 30), False),
    ],
)
def test_honest_zeros_and_ceilings_are_no_failure_codes(value, others, is_code):
    y = np.r_[np.random.default_rng(0).uniform(*others, 30), [value] * 10]
    for make in (ml.read, ml.Experiment):
        with warnings.catch_warnings(record=True, action="always") as caught:
            make({"x": np.arange(40) % 8, "y": y}, "x", "y")
        assert len(caught) == is_code


def test_words_as_codes_and_a_failure_in_one_row_of_a_run(write):
    path = write("run,x,Kunde,y\n1,1,1,4\n1,1,2,TIMEOUT\n2,1,1,-1\n2,1,2,6\n3,2,1,2\n3,2,2,4\n")
    with pytest.warns(ml.MetalibWarning, match="2 of the 3 runs .* only some rows"):
        runs = ml.read(path, "x", "y", failed=[-1, "timeout"], per_run="mean")
    assert pairs(runs) == [[2, 3]] and len(runs.failures) == 2
    with pytest.raises(ml.DataError, match="every run .* failed"):
        ml.read(write("x,y\n1,-1\n2,-1\n"), "x", "y", failed=-1)


# Categories and levels


@pytest.mark.parametrize("how", ["argument", "category", "str", "parquet"])
def test_coded_categories_are_not_interpolated(how, tmp_path):
    table, options = pd.read_csv(FILES / "coded_levels.csv"), {}
    if how == "argument":
        table, options = FILES / "coded_levels.csv", {"categorical": ["rule"]}
    elif how == "parquet":
        table.astype({"rule": "category"}).to_parquet(table := tmp_path / "runs.parquet")
    else:
        table = table.astype({"rule": how})
    runs = ml.read(table, ["rule", "load"], "wait", **options)
    more = ml.Experiment(
        runs.runs.astype({"rule": type(runs.runs["rule"].tolist()[0])}), runs.inputs, "wait"
    )
    for each in (runs, more + runs):
        assert str(ml.optimize(ml.fit(each, 1)).point["rule"]) == "5"


def test_an_optimum_between_codes_is_warned_of():
    model = ml.fit(ml.read(FILES / "coded_levels.csv", ["rule", "load"], "wait"), 2)
    with pytest.warns(ml.MetalibWarning, match="between the values 1, 2, 5 and 9.*categorical="):
        ml.optimize(model)
    staff = np.repeat([2, 4, 6, 8], 2)
    table = {"staff": staff, "cost": (staff - 5.0) ** 2 + np.tile([0, 0.1], 4)}
    assert ml.optimize(ml.fit(ml.read(table, "staff", "cost"), 2)).point == {"staff": 5}


@pytest.mark.parametrize(
    "name, inputs, response, points, levels",
    [
        ("level_like_unit", ["standard", "nodes"], "throughput", 6, "802.11g"),
        ("level_unlimited", ["buffer"], "lost", 3, "unlimited"),
        ("level_NA", ["region"], "cost", 3, "NA"),
    ],
)
def test_levels_that_look_like_numbers_or_gaps(name, inputs, response, points, levels):
    runs = ml.read(FILES / f"{name}.csv", inputs, response)
    assert (len(runs.points), len(runs.runs)) == (points, 2 * points)
    assert levels in runs.runs[inputs[0]].tolist()
    assert len(runs.notes) == 1 and levels in runs.notes[0]


@pytest.mark.parametrize("word", ["inf", "all", "none", "20+"])
def test_a_word_that_is_run_like_the_numbers_is_a_level(write, word):
    runs = ml.read(write({"x": ["5", "10", word] * 2, "y": [9, 4, 1, 8, 5, 3]}), "x", "y")
    assert runs.runs["x"].tolist() == ["5", "10", word] * 2


@pytest.mark.parametrize(
    "column", [[5] * 4 + ["ten"] + [10] * 3, [5] * 4 + ["1O"] * 4, ["a"] * 4 + ["NA"] + ["b"] * 3]
)
def test_a_typing_slip_is_no_level(write, column):
    with pytest.raises(ml.DataError, match="row 6, column 'x'"):
        ml.read(write({"x": column, "y": np.arange(8) % 3}), "x", "y")


def test_declared_levels_stay_as_they_are_written(write):
    runs = ml.read(write("v,c,y\n1.1,1kB,3\n1.10,2MB,4\n"), ["V", "c"], "y", categorical=["V", "c"])
    assert pairs(runs) == [["1.1", "1kB", 3], ["1.10", "2MB", 4]]
    with pytest.raises(ml.MetalibError, match="no input 'rlue'; did you mean 'rule'"):
        ml.read(FILES / "coded_levels.csv", "rule", "wait", categorical="rlue")


@pytest.mark.parametrize("word, others", [("NA", [5, 10]), ("-", ["a", "b"]), ("none", range(30))])
def test_a_recurring_word_that_is_refused_can_be_declared(write, word, others):
    x = [*others, word] * 3
    path = write({"x": x, "y": np.arange(len(x)) % 7})
    with pytest.raises(ml.DataError, match=f"If '{word}' is a level, pass categorical='x'$"):
        ml.read(path, "x", "y")
    assert ml.read(path, "x", "y", categorical="x").runs["x"].tolist() == list(map(str, x))


def test_an_average_that_pandas_appended():
    table = pd.DataFrame({"x": [1.0, 2.0, 3.0, 7.0], "y": [4.0, 9.0, 3.0, 1.0]})
    table.loc["Ø"] = table.mean()
    with pytest.warns(ml.MetalibWarning, match="set aside row 4"):
        assert len(ml.read(table, "x", "y").runs) == 4


def test_a_conversion_states_its_factor():
    notes = ml.read(FILES / "cache_sizes.csv", "cache", "cpi").notes
    assert notes == ["'cache' is in kB; 1 MB is converted to 1000 kB"]


def test_no_message_advises_dropping_a_whole_level(write):
    path = write("policy,y\na,1\na,2\nb,\nb,\nc,4\nc,7\n")
    with pytest.raises(ml.DataError, match="No run with policy = 'b' is complete$"):
        ml.read(path, "policy", "y")
    with pytest.warns(ml.MetalibWarning, match="No run with policy = 'b'"):
        ml.read(path, "policy", "y", missing="drop")


# Inputs that do not apply


@pytest.mark.parametrize("family", [1, 2, None])
@pytest.mark.parametrize("kind", ["number", "text", "by a number"])
def test_an_input_has_no_effect_where_it_is_empty(family, kind, write, tmp_path):
    table = pd.read_csv(FILES / "inactive_input.csv")
    sizes, off = [2, 4, 8], "fifo"
    if kind == "text":
        table["batch"] = table["batch"].map(dict(zip(sizes, sizes := ["s", "m", "l"], strict=True)))
    if kind == "by a number":
        table["policy"], off = (table["policy"] == "batch").astype(int), 0
    runs = ml.read(write(table), ["policy", "batch", "load"], "wait")
    assert (len(runs.points), len(runs.runs)) == (16, 48) and "no effect" in runs.notes[0]
    ml.fit(runs, family).save(tmp_path / "model.json")
    model = ml.load(tmp_path / "model.json")
    waits = model.predict({"policy": off, "batch": [*sizes, None], "load": 0.5})
    assert np.ptp(waits) == 0
    exec(model.source("python", "wait"), names := {})
    assert [names["wait"](off, size, 0.5) for size in sizes] == pytest.approx(waits[:3])
    if family is None:
        assert waits[0] == pytest.approx(table["wait"][3:6].mean(), abs=0.1)


@pytest.mark.slow
def test_an_answer_has_no_alternatives_that_differ_in_an_inactive_input_alone():
    def delay(rng, policy, batch, load):
        return {"wait": rng.normal(5 * load + 0.3 * batch * (policy == "batch"), 0.1)}

    runs = ml.read(FILES / "inactive_input.csv", ["policy", "batch", "load"], "wait")
    choice = ml.decide(delay, runs, 60, minimize="wait", seed=1)
    assert choice.point["policy"] == "fifo" and "batch" not in repr(choice)
    others = choice.alternatives
    assert ((others["policy"] != "fifo") | (others["load"] != choice.point["load"])).all()


def test_a_gap_in_a_space_filling_design_is_a_gap(write):
    table = pd.DataFrame(np.random.default_rng(0).random((6, 3)).repeat(2, 0), columns=[*"aby"])
    table.loc[[2, 3], "a"] = np.nan
    with pytest.raises(ml.DataError, match="row 4, column 'a'"):
        ml.read(write(table), ["a", "b"], "y")


# Columns that are split over files


def test_files_are_joined_on_their_run_column():
    runs = ml.read(FILES / "split_files/*.csv", "staff", "wait")
    assert size_and_mean(runs) == (3, 6, 5.18) and "joined on 'run'" in runs.notes[0]


@pytest.mark.parametrize(
    "inputs, outputs, how",
    [
        ("run,x\n1,5\n2,6\n3,7\n", "run,y\n3,70\n1,50\n2,60\n", "on 'run'"),
        ("RunId,x\n1,5\n2,6\n3,7\n", "sim;y\n3;70,0\n1;50,0\n2;60,0\n", "on 'sim'"),
        ("Fall,x\na,5\nb,6\nc,7\n", "Fall,y\nc,70\na,50\nb,60\n", "on 'Fall'"),
        ("x\n5\n6\n7\n", "y,z\n50,1\n60,1\n70,1\n", "row by row"),
        ("x,cpu\n5,0.1\n6,0.2\n7,0.3\n", "y,cpu\n50,1.1\n60,1.2\n70,1.3\n", "row by row"),
        (
            '"run","randomSeed","x"\n1,11,5\n2,17,6\n3,4,7\n',
            '"run","tick","y"\n'
            + "".join(f"{r},{t}.0,{(r + 4) * 5 * t}\n" for r in (2, 1, 3) for t in (1, 2)),
            "on 'run'",
        ),
        ("run,x\n1,5\n2,6\n3,7\n", "run,metric,value\n1,y,50\n2,y,60\n3,y,70\n1,z,0\n", "on 'run'"),
    ],
)
def test_split_files_of_many_kinds(write, inputs, outputs, how):
    paths = [write(inputs, "a.csv"), write(outputs, "b.csv")]
    for ordered in (paths, paths[::-1]):
        runs = ml.read(ordered, "x", "y")
        assert sorted(pairs(runs)) == [[5, 50], [6, 60], [7, 70]] and how in runs.notes[0]


@pytest.mark.parametrize(
    "texts, message",
    [
        (["x\n5\n6\n7\n", "y\n1\n2\n"], "have 2 and 3 rows"),
        (["run,x\n1,5\n2,6\n3,7\n", "run,y\n1,1\n3,2\n"], "1.csv, row for run 2, column 'y'"),
        (["run,x\n1,5\n2,5?\n3,7\n", "run,y\n2,1\n3,2\n1,4\n"], "0.csv, row 3, column 'x'"),
        (["rep,x\n1,5\n2,5\n1,6\n2,6\n", "rep,y\n1,1\n1,2\n2,4\n2,9\n"], "differ in 'rep'"),
        (["x\n5\n6\n", "y\n1\n2\n", "y\n3\n4\n"], "1.csv and .*2.csv hold the same"),
        (["x,y\n5,1\n6,2\n", "x,yy\n7,1\n8,2\n"], "1.csv has no column 'y'"),
    ],
)
def test_files_that_do_not_match_are_refused(write, texts, message):
    with pytest.raises(ml.DataError, match=message):
        ml.read([write(text, f"{i}.csv") for i, text in enumerate(texts)], "x", "y")


def test_responses_in_several_files(write):
    texts = {"p": '"","x"\n"1",5\n"2",6\n', "c": "cost\n7\n8\n", "e": "effect\n1\n2\n"}
    paths = [write(text, name) for name, text in texts.items()]
    assert ml.read(paths, "x", ["cost", "effect"]).runs.values.tolist() == [[5, 7, 1], [6, 8, 2]]
    assert "is not used" in ml.read(paths, "x", "cost").notes[0]
    with pytest.raises(ml.DataError, match="has no column"):
        ml.read(paths, "x", "price")


def archive(path, files):
    with tarfile.open(path, "w:gz") as tar:
        for name, text in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(text)
            tar.addfile(entry, io.BytesIO(text.encode()))
    return path


def test_the_archive_of_the_ema_workbench(tmp_path):
    files = {
        "experiments.csv": "b,rule,scenario,policy\n0.1,1,0,None\n0.2,3,1,None\n0.4,1,2,None\n",
        "max_P.cls": '5.5\n""\n7.5\n',
        "stock.csv": "0,1\n1.0,2.0\n3.0,4.0\n5.0,8.0\n",
        "metadata.json": json.dumps({"experiments": {"b": "float64", "rule": "category"}}),
    }
    path = archive(tmp_path / "results.tar.gz", files)
    with pytest.warns(ml.MetalibWarning, match="left out 1 of 3"):
        assert pairs(ml.read(path, "b", "max_P", missing="drop")) == [[0.1, 5.5], [0.4, 7.5]]
    with pytest.raises(ml.DataError, match="per_run="):
        ml.read(path, "b", "stock")
    runs = ml.read(path, ["b", "rule"], "stock", per_run="last")
    assert runs.runs["stock"].tolist() == [2, 4, 8] and runs.runs["rule"].dtype == "category"
    with pytest.raises(ml.DataError, match="did you mean 'max_P'"):
        ml.read(path, "b", "maxP")


def test_any_other_archive_counts_as_its_files(tmp_path):
    files = {"out/x=1.csv": "y\n2\n", "out/x=3.csv": "y\n4\n", "out/._x=1.csv": "\0\5"}
    assert pairs(ml.read(archive(tmp_path / "a.tgz", files), "x", "y")) == [[1, 2], [3, 4]]


# Reports, and files that are no tables


def test_one_row_of_a_report():
    path = FILES / "report_per_object/*.csv"
    with pytest.warns(ml.MetalibWarning, match="rows="):
        ml.read(path, "trucks", "stay")
    assert pairs(ml.read(path, "trucks", "stay", rows={"Object": "Queue 1"})) == [
        [1, 5.5],
        [2, 3.5],
    ]
    assert len(ml.read(path, "trucks", "stay", rows={"input": [10, 14]}).runs) == 2
    with pytest.raises(ml.DataError, match="did you mean 'Queue 1'"):
        ml.read(path, "trucks", "stay", rows={"Object": "Queue"})


@pytest.mark.parametrize(
    "text",
    [
        (FILES / "name_value/policy=lru/stats.txt").read_text(),
        "seconds = 0.5\nmisses = 100\nhits = 7\n",
        "policy: lru\nmisses: 100\nhits: 7\n",
        '<?xml version="1.0"?>\n<stats>\n  <cache policy="lru" misses="100"/>\n</stats>\n',
        '{\n  "policy": "lru",\n  "misses": 100\n}\n',
        "1,100\n2,200\n3,300\n",
        "Starting, please wait\nDone in 3 s, with 100 misses, 7 hits, and no errors\nBye\n",
    ],
)
def test_a_file_that_is_no_table_is_told_so(write, text):
    with pytest.raises(ml.DataError, match="is no table of runs"):
        ml.read(write(text), "policy", "misses")


@pytest.mark.slow
def test_the_command_and_the_notebook_take_the_declarations(write, tmp_path, monkeypatch):
    ignore_warnings()
    table = pd.read_csv(FILES / "inactive_input.csv").assign(part="a")
    table["rule"] = np.tile([1, 7, 3], 16)
    table.loc[[5, 20], "wait"] = -1
    path = write(pd.concat([table, table.assign(part="b", wait=99)]))
    flags = (
        "-x policy -x batch -x load -x rule -y wait --categorical rule --failed -1 --rows part=a"
    )
    assert not main(
        ["fit", str(path), *flags.split(), "--minimize", "wait", "-o", str(tmp_path / "a")]
    )
    runs = ml.read(
        path,
        [*table.columns[:3], "rule"],
        "wait",
        categorical="rule",
        failed=-1,
        rows={"part": "a"},
    )
    ml.report(ml.load(tmp_path / "a/model.json"), runs, tmp_path / "b")
    for folder in "ab":
        monkeypatch.chdir(tmp_path / folder)
        exec(
            "".join(json.loads(Path("study.ipynb").read_text())["cells"][1]["source"]), given := {}
        )
        again = ml.read(given["files"], given["inputs"], given["response"], **given["options"])
        pd.testing.assert_frame_equal(again.summary(), runs.summary())
        assert (len(again.failures), again.inactive) == (2, runs.inactive)
    points = write("policy,batch,load,rule\nfifo,,0.5,7\nfifo,8,0.5,7\n", "points.csv")
    assert not main(["predict", "model.json", str(points), "-o", "out.csv"])
    assert pd.read_csv("out.csv")["prediction"].nunique() == 1


def test_an_input_is_inactive_for_several_models_only_if_it_is_so_for_each():
    table = pd.read_csv(FILES / "inactive_input.csv")
    inputs = ["policy", "batch", "load"]
    everywhere = pd.concat([table.fillna({"batch": size}) for size in (2, 8)]).drop_duplicates()
    models = [
        ml.fit(ml.read(each, inputs, "wait"), ml.Polynomial(1)) for each in (table, everywhere)
    ]
    assert [rule.input for rule in shared_region(models[:1]).inactive] == ["batch"]
    assert shared_region(models).inactive == []
