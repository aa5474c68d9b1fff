"""Small tables in the shapes that SUMO, Repast, Dakota, ns-3 and SAVI write; the two parsers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from test_declaring import FILES, ignore_warnings, pairs

import metalib as ml
from metalib.cli import main

pytestmark = pytest.mark.filterwarnings("error::metalib.MetalibWarning")


@pytest.mark.parametrize("response, results", [("Sheep Count", [90, 70]), ("Wolf Count", [8, 12])])
def test_repast_names_an_output_nearly_as_an_input(write, response, results):
    files = [
        write('"run","sheep_count","wolf_count"\n1,100,5\n2,100,9\n', "batch_param_map.txt"),
        write(
            '"run","tick","Sheep Count","Wolf Count"\n'
            "1,0.0,100,5\n1,1.0,90,8\n2,0.0,100,9\n2,1.0,70,12\n",
            "output.txt",
        ),
    ]
    assert pairs(ml.read(files, "wolf_count", response)) == [[5, results[0]], [9, results[1]]]


def test_files_that_spell_a_name_differently_are_still_stacked(write):
    files = [write("x,wait_time\n1,5\n", "a.csv"), write("x,Wait time\n2,7\n", "b.csv")]
    assert pairs(ml.read(files, "x", "wait_time")) == [[1, 5], [2, 7]]


@pytest.fixture
def summaries(write):
    """SUMO writes -1 at a step at which no vehicle is on the road."""
    speeds = {1: [-1, 10, 11, 13, 14, -1], 2: [-1, 6, 7, 9, 10, -1]}
    return [
        write({"step_time": np.arange(6.0), "speed": each}, f"scale{scale}_seed1.csv")
        for scale, each in speeds.items()
    ]


def test_a_code_for_a_step_without_a_value(summaries, tmp_path):
    with pytest.warns(ml.MetalibWarning, match="missing=-1"):
        ml.read(summaries, "scale", "speed", per_run="mean")
    with pytest.raises(ml.DataError, match="every run failed.*missing="):
        ml.read(summaries, "scale", "speed", per_run="mean", failed=-1)
    with pytest.warns(ml.MetalibWarning, match="left out 4 of 12 rows"):
        runs = ml.read(summaries, "scale", "speed", per_run="mean", missing=-1)
    assert pairs(runs) == [[1, 12], [2, 8]] and runs.failures.empty
    assert sum("rows hold" in note for note in runs.notes) == 1


def test_a_response_that_is_always_a_code_is_warned_of(summaries):
    with pytest.warns(ml.MetalibWarning, match="2 of the 2 rows are exactly -1"):
        ml.read(summaries, "scale", "speed", per_run="last")


def test_the_command_takes_a_missing_code_of_zero(write, tmp_path):
    ignore_warnings()
    path = write({"x": np.repeat(range(6), 3), "y": [0, *np.linspace(5, 9, 17)]})
    assert not main(
        ["fit", str(path), "-x", "x", "-y", "y", "--missing", "0", "-o", str(tmp_path / "a")]
    )
    assert ml.load(tmp_path / "a/model.json").predict([0])[0] > 4.5
    assert "'missing': 0.0" in (tmp_path / "a/study.ipynb").read_text(encoding="utf-8")


def test_detectors_share_the_steps_of_a_short_clock(write):
    table = {"begin": np.repeat(60.0 * np.arange(6), 2), "detector": ["a", "b"] * 6}
    files = [
        write(table | {"flow": scale * np.arange(12) % 7}, f"scale{scale}_seed1.csv")
        for scale in (1, 2)
    ]
    with pytest.raises(ml.DataError, match="each 'begin'.*per_run"):
        ml.read(files, "scale", "flow")
    with pytest.warns(ml.MetalibWarning, match="several rows for its last 'begin'"):
        ml.read(files, "scale", "flow", per_run="last")
    runs = ml.read(files, "scale", "flow", per_run="last", rows={"detector": "a"})
    assert pairs(runs) == [[1, 3], [2, 6]]


def test_one_run_in_staggered_rows(write):
    files = [write(f"loaded;loss;jams\n50;;\n;{x}.5;\n;;0\n", f"scale{x}.csv") for x in (1, 2)]
    assert pairs(ml.read(files, "scale", "loss")) == [[1, 1.5], [2, 2.5]]


@pytest.mark.parametrize("mark", ["%", "%   ", "# "])
def test_dakota_starts_its_header_with_a_comment_mark(write, mark):
    path = write(f"{mark}x1   x2   f\n 1.5  2  7.5\n 2.5  3  9.5\n", "tabular.dat")
    assert pairs(ml.read(path, ["x1", "x2"], "f")) == [[1.5, 2, 7.5], [2.5, 3, 9.5]]


def test_the_flows_of_a_run_are_not_its_replications(write):
    table = {"seed": [1, 1, 2, 2] * 2, "metres": [10] * 4 + [20] * 4, "flowId": [1, 2] * 4}
    path = write(table | {"rate": [1, 2, 3, 5, 8, 13, 21, 34]})
    with pytest.raises(ml.DataError, match="each 'flowId'"):
        ml.read(path, "metres", "rate")
    runs = ml.read(path, "metres", "rate", per_run="sum")
    assert pairs(runs) == [[10, 3], [10, 8], [20, 21], [20, 55]]


def test_outputs_with_a_numbered_column_for_each_strategy(write):
    inputs = write("p,q\n0.1,5\n0.2,6\n", "parameters.csv")
    costs = write("1,2,3\n10.5,20.5,30.5\n11.5,21.5,31.5\n", "costs.csv")
    effects = write("1,2,3\n1.5,2.5,3.5\n1.6,2.6,3.6\n", "effects.csv")
    assert pairs(ml.read([inputs, costs], "p", "2")) == [[0.1, 20.5], [0.2, 21.5]]
    with pytest.raises(ml.DataError, match="Give only one of them"):
        ml.read([inputs, costs, effects], "p", "2")
    for files in ([inputs, costs], [inputs, costs, effects]):
        with pytest.raises(ml.DataError, match="no column 'cost'.*'3'"):
            ml.read(files, "p", "cost")


@pytest.mark.parametrize(
    "text", ['x,y\na,803\nb,905\nc,770\nSuma,"2,478"\n', "x;y\na;803\nb;905\nc;770\nSuma;2.478\n"]
)
def test_only_the_total_has_a_thousands_mark(write, text):
    with pytest.warns(ml.MetalibWarning, match="set aside row 5"):
        assert pairs(ml.read(write(text), "x", "y")) == [["a", 803], ["b", 905], ["c", 770]]


def test_a_row_of_dashes_in_one_of_two_files(write):
    files = [write("run,x\n-,-\n1,5\n2,6\n", "a.csv"), write("run,y\n1,50\n2,60\n", "b.csv")]
    with pytest.warns(ml.MetalibWarning, match="dashes"):
        assert pairs(ml.read(files, "x", "y")) == [[5, 50], [6, 60]]


def test_a_dash_as_the_only_unit(write):
    with pytest.warns(ml.MetalibWarning, match="set aside row 2"):
        assert pairs(ml.read(write("x,y\n,-\n1,5\n2,7\n"), "x", "y")) == [[1, 5], [2, 7]]


def test_a_level_that_looks_misspelt(write):
    table = {
        "policy": ["priority"] * 3 + ["priorjty"] + ["fifo"] * 4,
        "y": [1, 3, 2, 5, 9, 7, 8, 6],
    }
    with pytest.warns(ml.MetalibWarning, match="'priorjty' in only one row.*'priority'"):
        assert len(ml.read(write(table), "policy", "y").points) == 3


def test_a_stray_space_in_a_level_does_not_split_a_run(write):
    path = write("run,rule,Kunde,y\n1,a ,1,4\n1,a,2,6\n2,b,1,1\n2,b,2,3\n")
    assert pairs(ml.read(path, "rule", "y", per_run="mean")) == [["a", 5], ["b", 2]]


def test_subtotals_that_are_labelled_in_the_last_column(write):
    rows = "1,3.1,flow\n1,5.3,flow\n1,9.2,flow\n1,17.6,net\n2,1.2,flow\n2,4.1,flow\n2,2.4,flow\n"
    with pytest.warns(ml.MetalibWarning, match="set aside row 5, 9"):
        runs = ml.read(write(f"x,y,kind\n{rows}2,7.7,net\n"), "x", "y")
    assert len(runs.runs) == 6


def test_a_total_that_counts_another_total(write):
    text = (FILES / "total_row_summed.csv").read_text() + "Total,48,36,4956\n"
    with pytest.warns(ml.MetalibWarning, match="set aside row 14, 15"):
        runs = ml.read(write(text), ["policy", "staff"], "cost")
    assert len(runs.runs) == 12


def outcome(path, inputs, response, **options):
    with warnings.catch_warnings(action="ignore"):
        try:
            runs = ml.read(path, inputs, response, **options)
        except ml.DataError as error:
            return str(error)
    return runs.runs.to_dict("list"), runs.runs.dtypes.tolist(), runs.notes, len(runs.failures)


@pytest.mark.slow
def test_both_parsers_read_alike(write, monkeypatch):
    columns = [
        ["1", "2", "+3"], ["1.0", "2", "1e3"], ["a", "b", ""], ["True", "False", "true"],
        ["NaN", "1", "2"], ["inf", "1", "2"], ["2024-01-01", "2024-01-02", "2024-01-03"],
        ["0:01:00", "0:02:00", "0:03:00"], [" 1", "2 ", " "], ['"a,b"', '"c"', "d"],
        ["0x1", "0x2", "0x3"], ["007", "008", "009"], ["0.1", "0.30000000000000004", "1e-320"],
    ]  # fmt: skip
    calls = []
    for number, cells in enumerate(columns):
        rows = [f"{cell},{i % 5}.5" for i, cell in enumerate(cells * 3)]
        path = write("\n".join(["a,b", *rows]), f"{number}.csv")
        calls += [(path, "a", "b"), (path, "b", "a")]
    for path in sorted(FILES.glob("*.csv")):
        *inputs, response = pd.read_csv(path, nrows=0).columns
        calls.append((path, inputs, response))
    options = [{}, {"missing": "drop"}, {"failed": "nan"}]
    fast = [outcome(*call, **each) for call in calls for each in options]
    monkeypatch.setattr("metalib.toolkit.reading.delimited._MOST_AT_ONCE", 0)
    assert [outcome(*call, **each) for call in calls for each in options] == fast


def test_wide_files_are_stacked_if_only_some_have_the_input_in_their_name(write):
    files = [write(f"rep1,rep2\n{x}.5,{x}.7\n", f"load{x}.csv") for x in (1, 2)]
    files.append(write("load,rep1,rep2\n3,3.5,3.7\n", "more.csv"))
    runs = ml.read(files, "load", "wait")
    assert pairs(runs) == [[1, 1.5], [1, 1.7], [2, 2.5], [2, 2.7], [3, 3.5], [3, 3.7]]
