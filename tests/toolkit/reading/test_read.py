import csv
import datetime
import gzip
import io
import subprocess
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import metalib as ml

pytestmark = pytest.mark.filterwarnings("ignore::metalib.MetalibWarning")
NEWS = ["public-groups?", "perc-public-groups"], "count posts"


@pytest.fixture
def read(tmp_path):
    def from_text(text, inputs="x", response="y", **options):
        (tmp_path / "runs.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return ml.read(tmp_path / "runs.csv", inputs, response, **options)

    return from_text


def pairs(runs):
    return runs.runs[[*runs.inputs, runs.response]].values.tolist()


@pytest.mark.parametrize(
    "name, inputs, response, points, runs, mean",
    [
        (
            "netlogo-6.2.0-table-fire.csv",
            "density",
            "(burned-trees / initial-trees) * 100",
            10,
            300,
            46.79096,
        ),
        ("netlogo-6.1.1-table-everystep-fakenews.csv", *NEWS, 4, 40, 445704.425),
        ("netlogo-6.1.1-spreadsheet-fakenews.csv", *NEWS, 4, 40, 445704.425),
        (
            "simpy-pandas-nurses.csv",
            ["patient_inter", "number_of_nurses"],
            "mean_q_time_nurse",
            4,
            12,
            0.210622,
        ),
        ("arena/BatchSize*.csv", "batch size", "Entity 1.NumberOut", 5, 50, 9998.26),
        ("omnetpp-ide-throughput.xlsx", ["$0", "$1", "$2", "$3"], "Value", 81, 4050, None),
        (
            "simio-experiment-grid-bakery.csv",
            "PropNumHornos_ExperimentControl",
            "VentasTotalesKg_ExperimentResponse",
            5,
            13,
            None,
        ),
        (
            "jaamsim-drivethrough.dat",
            "Scenario",
            "[drivethrough1kitchen].Utilisation",
            1,
            30,
            0.497103,
        ),
    ],
)
def test_real_exports(reference, name, inputs, response, points, runs, mean):
    found = ml.read(reference / "exports" / name, inputs, response)
    assert (len(found.points), len(found.runs)) == (points, runs)
    assert mean is None or found.runs[response].mean() == pytest.approx(mean, rel=1e-6)
    if points == 1:
        with pytest.raises(ml.FitError, match="only one design point"):
            ml.fit(found)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1,2.5\n2,1234.5\n3,-4",
        "\ufeffx;y\r\n1;2,5\r\n2;1.234,5\r\n3;\u22124\r\n",
        'x,y\r1,"2.5"\r2,"1,234.5"\r3,(4)\r',
        '"x","y"\n"1,0","2,5"\n"2,0","1234,5"\n"3,0","-4"\n',
        "sep=|\nx|y\n1|2.5\n2|1 234.5\n3|-4e0\n",
        "Results, of x and y\n\n X \t Y\n\n1\t2.5\n\t\n2\t1234.5\n3\t-4\n",
        ",x,y\n0,1,2.5\n1,2,1234.5\n2,3,-4\n",
        '"x","y"\n"1",1,2.5\n"2",2,1234.5\n"3",3,-4\n',
        "# x y\n1   2.5\n# a remark\n2 1234.5\n3 -4\n",
        '"x,""y""";;\n"1,2.5";;\n"2,1234.5";;\n"3,-4";;\n',
        "x,y\n1,2.5\nx,y\n2,1234.5\n3,-4\nTotal,1233\nMean,411\n",
        "x,y\n[m],[s]\n1,2.5\n2,1234.5\n3,-4\n,411\nSource: a model of ours\n",
        "```\nx,y\n1,2.5\n2,1234.5\n3,-4\n```\n",
        "RunId,Step,x,y\n0,0,1,0\n0,1,1,2.5\n1,0,2,0\n1,1,2,1234.5\n2,0,3,0\n2,1,3,-4\n",
        '"BehaviorSpace results (NetLogo 5.3)"\n"y","[step]","x","[run number]"\n'
        '"0","0","1","1"\n"2.5","1","1","1"\n"1234.5","9","2","2"\n"7","8","2","2"\n"-4","0","3","3"\n',
        '"BehaviorSpace results (NetLogo 6.4.0)","Spreadsheet version 2.0"\n'
        '"[run number]","1","1","2","2","3","3"\n'
        '"x","1",,"2",,"3",\n"[total steps]","5","5","5","5","5","5"\n\n'
        '"[final value]","[step]","y","[step]","y","[step]","y"\n'
        ',"5","2.5","5","1234.5","5","-4"\n',
        '"[run number]","1","2","3"\n"x","1","2","3"\n"[steps]","1","2","1"\n\n'
        '"[all run data]","y","y","y"\n,"0","0","0"\n,"2.5","1","-4"\n,,"1234.5",\n',
    ],
)
def test_one_table_in_many_forms(read, text):
    assert pairs(read(text)) == [[1, 2.5], [2, 1234.5], [3, -4]]


@given(
    rows=st.lists(
        st.tuples(st.sampled_from(["früh", "a,b", "c;d", 'say "e"', "None"]), st.floats(-1e9, 1e9)),
        min_size=3,
        max_size=12,
    ),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "mac_roman"]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    comma=st.booleans(),
    title=st.booleans(),
    wrapped=st.booleans(),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
@pytest.mark.slow
def test_written_tables_read_back(
    tmp_path_factory, rows, separator, encoding, newline, comma, title, wrapped, quoting
):
    rows = [(i + 0.5, label, y) for i, (label, y) in enumerate(rows)]
    cells = [
        [repr(v).replace(".", ".,"[comma]) if isinstance(v, float) else v for v in row]
        for row in rows
    ]
    table = io.StringIO()
    writer = csv.writer(table, delimiter=separator, quoting=quoting, lineterminator="\n")
    writer.writerows([["A study"], []] * title + [["X", "größe ", "y"], *cells])
    lines = table.getvalue().splitlines()
    lines = ['"' + line.replace('"', '""') + '"' if wrapped and line else line for line in lines]
    path = tmp_path_factory.mktemp("table") / "runs.csv"
    path.write_bytes(newline.join(lines).encode(encoding))
    found = ml.read(path, ["x", "Größe"], "y").runs
    assert list(found.itertuples(index=False, name=None)) == rows


def test_a_stray_byte_leaves_the_other_text_whole(read):
    text = "x,note,y\nfrüh,{},1\nspät,,2\nfrüh,,3\n".encode().replace(b"{}", b"\xb5")
    assert pairs(read(text)) == [["früh", 1], ["spät", 2], ["früh", 3]]


def test_names_match_however_their_words_are_joined(read):
    runs = read("Batch Size,WaitTime\n1,2\n2,3\n", "batch_size", "wait-time")
    assert pairs(runs) == [[1, 2], [2, 3]]


def test_replications_in_columns(read):
    assert pairs(read("x,rep1,Rep 2,mean\n1,1,2,1.5\n2,3,4,3.5\n")) == [
        [1, 1],
        [1, 2],
        [2, 3],
        [2, 4],
    ]
    assert pairs(read("x,y_1,y_2,z_rep1\n1,1,2,9\n2,3,4,9\n")) == [[1, 1], [1, 2], [2, 3], [2, 4]]
    with pytest.raises(ml.DataError, match="did you mean 'wait'"):
        read("x,name,Rep 1,Rep 2\n1,wait,1,2\n1,cost,3,4\n", response="wiat")


@pytest.mark.parametrize("pattern", ["load={}.csv", "run3_Load{}_final.csv", "load_{}/out.csv"])
def test_an_input_in_the_files_names(tmp_path, pattern):
    paths = [tmp_path / pattern.format(value) for value in (0.5, 12)]
    for path in paths:
        path.parent.mkdir(exist_ok=True)
        path.write_text("y\n1\n2\n")
    assert pairs(ml.read(paths, "load", "y")) == [[0.5, 1], [0.5, 2], [12, 1], [12, 2]]


def test_numbered_parts_are_not_taken_for_an_input(tmp_path):
    for number in (1, 2):
        (tmp_path / f"run{number}.csv").write_text("speed,y\n1,1\n")
    with pytest.raises(ml.DataError, match="no column 'load'"):
        ml.read(tmp_path / "run*.csv", "load", "y")


def test_rows_that_are_means_fit_like_their_runs(read, noisy):
    runs = noisy(np.sqrt, np.arange(1, 9), 6)
    means = read(runs.summary().to_csv(index=False), response="mean")
    pd.testing.assert_frame_equal(ml.fit(means, 2).parameters, ml.fit(runs, 2).parameters)


def test_a_workbook_with_a_cover_sheet_and_merged_cells(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "runs.xlsx"
    book.active.append(["About this study"])
    sheet = book.create_sheet("runs")
    for row in [["Title"], [], ["on", "x", "y"], [True, 1, 1.234], [None, 2, "2,5"], [False, 1, 3]]:
        sheet.append(row)
    sheet.merge_cells("A4:A5")
    book.save(path)
    assert pairs(ml.read(path, ["on", "x"], "y")) == [
        [True, 1, 1.234],
        [True, 2, 2.5],
        [False, 1, 3],
    ]
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ml.DataError, match="sheet="):
        ml.read(path, ["on", "x"], "y")


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "is empty"),
        ("x,y\n", "no runs"),
        ("x,y\n1,2\n\n2,oops\n3,4\n", "row 4, column 'y': 'oops'"),
        ("x,y\n1,2\n2,3\n3,\n", "row 4, column 'y': the value is missing"),
        ("x,y\na,2\nb,3\nc c,\n", "row 4, column 'y'"),
        ("x,y\nNA,NA\n1,2\n2,3\n3,4\n", "row 2, column 'x'"),
        ("x,y\n1,2\n2,3\n3,4\n,7\n", "row 5, column 'x'"),
        ("x,y\n1,2\n2,inf\n", "row 3, column 'y'"),
        ("x,rep1,rep2\n1,1,\n2,4,5\n", "row 2, column 'rep2'"),
        ('x,y\n1,"1,234"\n2,"2,500"\n', "decimal or a thousands mark"),
        ("x;y\n1;1.234\n2;987\n", "decimal or a thousands mark"),
        ("x,y\n1,2,5\n2,3,5\n", "3 cells under a header of 2"),
        ('x,y,c\n1,2,"a\n2,3,b\n3,4,c\n', "quote"),
        ("x,y,y\n1,2,3\n", "2, 3 are all named"),
        ("x,yy\n1,2\n", "did you mean 'yy'"),
        (b"\x89PNG\x00\x01\x02", "not a text table"),
        (b"PK\x03\x04broken", "damaged"),
    ],
)
def test_refusals_name_cause_and_place(read, text, message):
    with pytest.raises(ml.DataError, match=message):
        read(text)


@pytest.mark.parametrize(
    "text, inputs, options, message",
    [
        ("x,y\n1,2\n2,\n3,4\n", "x", {"missing": "drop"}, "left out 1 of 3 runs.*rows 3"),
        ("x,c,y\n1,7,2\n2,7,3\n", ["x", "c"], {}, "'c' is always 7"),
        ("x,c,y\n" + "1,5,2\n1,6,3\n2,5,4\n2,6,1\n" * 2, "x", {}, "'c' looks like a swept input"),
        ("x,y\n1,2\n2,3\n3,4\nSum,9\n", "x", {}, "set aside row 5"),
    ],
)
def test_nothing_is_left_out_silently(read, text, inputs, options, message):
    with pytest.warns(ml.MetalibWarning, match=message):
        assert read(text, inputs, **options).inputs == ["x"]


def test_a_replication_number_is_no_swept_input(read):
    with warnings.catch_warnings(action="error"):
        assert read("x,Replication,y\n1,1,2\n1,2,3\n2,1,4\n2,2,1\n").notes == []


STEPS = "run,x,{},y\n" + "".join(f"{r},{r // 2},{t},{r * t}\n" for r in range(4) for t in range(3))
ENDS = [[0, 0], [0, 2], [1, 4], [1, 6]]


@pytest.mark.parametrize("clock", ["Step", "time", "cycle", "sim_time (s)"])
def test_a_run_of_steps_is_its_last_step(read, clock):
    runs = read(STEPS.format(clock))
    assert pairs(runs) == ENDS and "last step" in runs.notes[0]


@pytest.mark.parametrize("name", ["customer", "AgentID", "whatever"])
def test_other_rows_of_a_run_are_combined_only_as_asked(read, name):
    with pytest.raises(ml.DataError, match="row 6.*per_run="):
        read(STEPS.format(name))
    expected = {
        "mean": [0, 1, 2, 3],
        "sum": [0, 3, 6, 9],
        "max": [0, 2, 4, 6],
        "last": [0, 2, 4, 6],
    }
    for how, values in expected.items():
        assert list(read(STEPS.format(name), per_run=how).runs["y"]) == values
    assert len(read(STEPS.format(name), per_run="each").runs) == 12


@pytest.mark.parametrize(
    "text",
    [
        "rep,x,time,y\n1,1,0,5\n1,1,1.3,6\n2,1,0,7\n2,1,0.4,8\n",  # arrivals, and no clock
        "rep,x,time,customer,y\n1,1,0,a,5\n1,1,1,b,6\n2,1,0,a,7\n2,1,1,b,8\n",
        "x,day,y\n" + "".join(f"{x},{day},{x * day}\n" for x in (1, 2) for day in range(9)),
        "x,patient_id,y\n" + "".join(f"{i // 9},{i},{i % 4}\n" for i in range(18)),
    ],
)
def test_rows_that_are_not_runs_are_refused(read, text):
    with pytest.raises(ml.DataError, match="per_run="):
        read(text)


@pytest.mark.parametrize("slip", ["", "#DIV/0!", "0.3"])
def test_a_slip_in_the_first_row_of_a_run_is_shown(read, slip):
    text = f"run,x,AgentID,y\n1,1,1,{slip}\n1,1,2,0.28\n2,2,1,0.5\n2,2,2,0.5\n"
    with pytest.raises(ml.DataError, match=f"row 3.*'0.28' here, '{slip}' in row 2"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        "x,rep,y\n1,1,1\n2,1,2\n1,2,3\n2,2,4\n1,1,5\n2,1,6\n",  # a second batch
        "x,seed,y\n1,7,1\n1,7,2\n1,7,3\n2,7,4\n2,7,5\n2,7,6\n",
        "x,time,y\n1,0.3,1\n1,0.1,2\n1,0.9,3\n2,0.5,4\n2,0.6,5\n2,0.2,6\n",
        "RunId,x,seed,y\n0,1,,1\n1,1,,2\n2,1,,3\n3,2,,6\n4,2,,3\n5,2,,3\n",  # sums and means
        "RunId,x,seed,y\n0,1,1,1\n1,1,2,2\n2,1,,3\n3,2,4,4\n4,2,5,5\n5,2,6,6\n",
        "x,y,trace\n" + f'1,2,"{"0.25 " * 30_000}"\n' * 6,
    ],
    ids=range(6),
)
def test_rows_that_are_runs_all_stay(read, text):
    assert len(read(text).runs) == 6


def test_a_frame_gets_the_same_care_as_a_file():
    import mesa
    from mesa.examples.basic.boltzmann_wealth_model.model import BoltzmannWealth

    with warnings.catch_warnings(action="ignore"):
        rows = mesa.batch_run(
            BoltzmannWealth,
            {"n": [5, 8], "seed": [1, 2]},
            max_steps=4,
            data_collection_period=1,
            display_progress=False,
        )
    frame = pd.DataFrame(rows)
    last = frame[frame["Step"] == frame["Step"].max()].groupby("RunId")[["n", "Gini"]].first()
    for table in (rows, frame, frame.set_index(["RunId", "Step"])):
        assert pairs(ml.read(table, "n", "Gini")) == last.values.tolist()
    with pytest.warns(ml.MetalibWarning, match="rows are not runs"):
        ml.Experiment(frame, "n", "Gini")


def test_polars_parquet_and_compressed_files(tmp_path):
    frame = pd.DataFrame({"x": [1, 2, 2], "k": ["a", "b", "a"], "y": [0.1, 0.2, 0.3]})
    frame.to_parquet(tmp_path / "a")
    frame.to_csv(tmp_path / "b", compression="gzip")
    for name in "ab":
        assert (
            ml.read(tmp_path / name, ["x", "k"], "y").runs.values.tolist() == frame.values.tolist()
        )
    (tmp_path / "b").write_bytes((tmp_path / "b").read_bytes()[:-9])
    with pytest.raises(ml.DataError, match="cut short"):
        ml.read(tmp_path / "b", "x", "y")
    # Apart, because a process with polars in it no longer copies itself for workers.
    code = "import metalib, polars; print(metalib.read(polars.read_parquet('a'), 'x', 'y'))"
    assert b"2 points, 3 runs" in subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path
    )


@pytest.mark.parametrize(
    "text",
    [
        "x,rep,a,b\n1,1,5,6\n2,1,,8\n3,1,9,1\n",
        "x,rep,metric,unit,value\n1,1,a,s,5\n1,1,b,m,6\n2,1,b,m,8\n3,1,b,m,1\n3,1,a,s,9\n",
        "x,a_1,a_2,b_1,b_2\n1,5,,6,\n2,,,8,\n3,9,,1,\n",
        "run,type,module,name,attrname,attrvalue,value\n"
        + "".join(
            f"r{x},itervar,,,x,{x},\nr{x},scalar,N.q,a,,,{a}\nr{x},scalar,N.q,b,,,{b}\n"
            for x, a, b in [(1, 5, 6), (2, "", 8), (3, 9, 1)]
        ),
        '"[reporter]","[run number]","x","[step]","[0]"\n'
        "a,1,1,9,5\nb,1,1,9,6\nb,2,2,9,8\na,3,3,9,9\nb,3,3,9,1\n",
    ],
    ids=["plain", "long", "side by side", "scavetool", "lists"],
)
def test_several_responses_each_with_its_own_gaps(read, text):
    runs = read(text, response=["a", "b"], missing="drop")
    assert runs.responses == ["a", "b"] and pairs(runs) == [[1, 5], [3, 9]]
    assert sorted(pairs(runs.of("b"))) == [[1, 6], [2, 8], [3, 1]]
    assert 2 in runs.failures["x"].values and "left out" in str(ml.assess(ml.fit(runs, 0), runs))


def test_metrics_are_not_mixed(read):
    with pytest.raises(ml.DataError, match="several metrics.*wait"):
        read("x,metric,value\n1,wait,1\n1,cost,2\n2,wait,3\n2,cost,4\n", response="value")


@pytest.mark.parametrize(
    "cells, values, unit",
    [
        (["1.5[min]", "2[min]", "30[s]"], [1.5, 2, 0.5], "min"),
        (["100ms", "0.1 s", "250ms", "0"], [100, 100, 250, 0], "ms"),
        (["1:30:00", "1 day, 0:00:01.5", "PT2M", "1h 5min"], [5400, 86401.5, 120, 3900], "seconds"),
    ],
)
def test_units_and_durations(read, cells, values, unit):
    text = "x;y\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells))
    for runs, name in ((read(text), "y"), (read(text, "y", "x"), "y")):
        assert list(runs.runs[name]) == values and f"is in {unit}" in runs.notes[0]


def test_what_only_looks_like_a_unit(read):
    assert pairs(read("x,y\n4G,1\n5G,2\n")) == [["4G", 1], ["5G", 2]]
    with pytest.raises(ml.DataError, match="row 4.*'kg' cannot be converted"):
        read("x,y\n1,1s\n2,2s\n3,3kg\n")
    with pytest.raises(ml.DataError, match="hours or minutes"):
        read("x,y\n1,1:30\n2,2:10\n")


def test_duration_cells_beside_an_empty_sheet_with_merged_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.merge_cells("A1:A3")
    sheet = book.create_sheet("runs")
    for row in [["x", "y"], [1, datetime.time(1, 2, 3)], [2, datetime.timedelta(hours=30)]]:
        sheet.append(row)
    book.save(tmp_path / "runs.xlsx")
    assert pairs(ml.read(tmp_path / "runs.xlsx", "x", "y")) == [[1, 3723], [2, 108_000]]


def test_netlogo_outputs(read):
    steps = "".join(f"{x},{x},7,{t},{x * t}\n" for x in (1, 2) for t in range(3))
    assert pairs(read(f"[run number],x,ticks,[step],y\n{steps}")) == [[1, 2], [2, 4]]
    assert pairs(read("[run number],1,2\nx,1,2\n[steps],5,9\n", response="[steps]")) == [
        [1, 5],
        [2, 9],
    ]
    with pytest.raises(ml.DataError, match="means of unknown numbers"):
        read("x,[step],(mean) y\n1,20,1\n1,25,2\n2,20,3\n", response="(mean) y")
    with pytest.raises(ml.DataError, match=r"response 'a\[0\]'"):
        read("[reporter],[run number],x,[step],[0]\na,1,1,9,5\nb,1,1,9,6\n", response="[0]")


def test_a_table_in_many_chunks_reads_as_in_one(read, monkeypatch):
    rows = "".join(f"{i % 3},{i},{i / 4},note {i}\n" for i in range(900))
    text = f"x,rep,y,note\n{rows}# a remark\n\n1,900,0.5,\nTotal,,9,\n"
    whole = read(text)
    monkeypatch.setattr("metalib.toolkit.reading.delimited._LARGE", 700)
    monkeypatch.setattr("metalib.toolkit.reading.delimited._CHUNK", 700)
    assert read(text).runs.equals(whole.runs) and len(whole.runs) == 901
    with pytest.raises(ml.DataError, match="row 904, column 'y'"):
        read(text.replace("900,0.5", "900,?"))


def test_limits_hold_however_a_file_is_written(read, monkeypatch):
    monkeypatch.setattr("metalib.toolkit.reading.opening.MOST_BYTES", 1000)
    with pytest.raises(ml.DataError, match="once unpacked"):
        read(gzip.compress(b"x,y\n" + b"1,2\n" * 1000))
    monkeypatch.setattr("metalib.toolkit.reading.delimited.MOST_CELLS", 100)
    with pytest.raises(ml.DataError, match="cells; the limit"):
        read("x y\n" + "1   2\n" * 60)


def test_limits_of_size(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(600_000_000)
    with pytest.raises(ml.DataError, match="limit is 500,000,000"):
        ml.read(path, "x", "y")
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(path := tmp_path / "sparse.xlsx")
    with pytest.raises(ml.DataError, match="used range"):
        ml.read(path, "x", "y")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name in ["xl/workbook.xml", *map(str, range(100))]:
            archive.writestr(name, bytes(10_000_000))
    with pytest.raises(ml.DataError, match="once unpacked"):
        ml.read(path, "x", "y")


def test_too_many_terms_are_refused():
    frame = pd.DataFrame(np.random.default_rng(0).random((50, 31))).rename(columns=str)
    with pytest.raises(ml.FitError, match="too large"):
        ml.fit(ml.Experiment(frame, list(frame)[1:], "0"), ml.Polynomial(30))


@pytest.mark.parametrize("column", ["AgentID", "customer_id", "Patient name"])
def test_a_few_agents_without_run_numbers_are_not_replications(column):
    table = pd.DataFrame({"x": np.repeat([1, 2], 4), column: [0, 1, 2, 3] * 2, "y": range(8)})
    with pytest.raises(ml.DataError, match="per_run"):
        ml.read(table, "x", "y")
    assert ml.read(table, "x", "y", per_run="mean").runs["y"].tolist() == [1.5, 5.5]
