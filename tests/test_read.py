import csv
import io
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
