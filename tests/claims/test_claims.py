import shutil

import lesson
import numpy as np
import pandas as pd
import pytest
import summaries
import workspace

import metalib as ml
from metalib import claims


@pytest.fixture
def scorecard(tmp_path):
    """Makes a card of one item, T, from its printed numbers."""

    def make(**printed):
        rows = [f"T,{quantity},{text}" for quantity, text in printed.items()]
        (tmp_path / "p.csv").write_text("\n".join(["item,quantity,published", *rows]))
        return claims.Scorecard("p", tmp_path)

    return make


def saved(card, folder):
    card.save(folder)
    path = folder / "data" / "results" / "p.csv"
    return pd.read_csv(path, index_col="quantity", keep_default_na=False)


def spread(low, high, name="a"):
    return pd.DataFrame({("T", name): np.linspace(low, high, 199)})


@pytest.mark.parametrize(
    "printed, low, high, verdict",
    [
        ("2.50", 2, 3, "consistent"),
        ("-2.50", -3, -2, "consistent"),
        ("221.57", 10, 411, "weak"),
        ("0.10", -0.2, 0.3, "weak"),
        ("0.0001", 0.00011, 0.00016, "weak"),  # one digit cannot tell
        ("3.1", 2, 3, "differs"),
        ("<10", 2, 9, "consistent"),
        ("<10", 8, 18, "weak"),
        (">10", 2, 9, "differs"),
    ],
)
def test_verdicts_from_repeats(scorecard, tmp_path, printed, low, high, verdict):
    card = scorecard(a=printed)
    card.repeated(spread(low, high))
    assert saved(card, tmp_path).loc["a", "verdict"] == verdict


def test_a_bound_gets_the_share_that_meets_it(scorecard, tmp_path):
    card = scorecard(a="<10")
    card.repeated(spread(8, 18))
    assert "20%" in saved(card, tmp_path).loc["a", "reason"]
    assert card.table("T").loc["a", "ours"] == "met in 20% ~"


def test_exact_means_rounded_or_cut_off(scorecard):
    card = scorecard(a="2.50", b="2.50", c="2.50", d="-2.50", e="2.50")
    card.computed({"T": {"a": 2.496, "b": 2.509, "c": 2.511, "d": -2.509, "e": 2.494}})
    assert list(card.table("T")["verdict"] == "exact") == [True, True, False, True, False]


def test_a_slip_is_charged_only_where_it_gives_the_printed_number(scorecard, tmp_path):
    card = scorecard(a="2.50", right="5.00", slipped="7.50", mistyped="7.05")
    with pytest.raises(ml.DataError, match="no verdict"):
        card.save(tmp_path)

    def times(factor):
        return lambda t: {"T": dict.fromkeys(["right", "slipped", "mistyped"], factor * t["a"])}

    card.computed({"T": {"a": 2.5}})
    card.derived(times(2), "T")
    card.slip("thrice", "Three times a.").derived(times(3), "T")
    rows = saved(card, tmp_path)
    assert list(rows["verdict"]) == ["exact", "exact", "erratum", "differs"]
    assert list(rows["cause"]) == ["", "", "thrice", ""]
    assert rows.loc["mistyped", "reason"].startswith("No cause is known")


def test_a_cause_with_a_wide_range_is_not_charged(scorecard, tmp_path):
    card = scorecard(a="5.0")
    card.repeated(spread(6, 7))
    card.slip("anything", "It gives anything.").repeated(spread(0, 100))
    row = saved(card, tmp_path).loc["a"]
    assert (row["verdict"], row["cause"]) == ("differs", "")


def test_a_correction_is_counted_both_ways(scorecard, tmp_path):
    card = scorecard(a="2.50")
    card.repeated(spread(2, 3))
    card.as_stated(spread(5, 6), "a correction")
    assert card.counts()[["consistent ✓", "differs ✗"]].values.tolist() == [[1, 0], [0, 1]]
    assert "As stated, our range is 5 to 6" in saved(card, tmp_path).loc["a", "reason"]


def test_a_remark_without_a_computation_blames_nobody(scorecard, tmp_path):
    card = scorecard(a="2.50")
    card.derived(lambda: {"T": {"a": 3}})
    card.explain("T", "because")
    assert list(saved(card, tmp_path).loc["a", ["verdict", "reason"]]) == ["differs", "because"]


def test_findings():
    findings, draws = claims.Findings("p"), np.arange(10)
    findings.test("a", {"Often": draws < 8})
    findings.test("b", {"Often": draws < 8, "Seldom": draws < 2})
    findings.test("c", {"Seldom": draws < 2, "Once": False}, "A note.")
    findings.untestable("d", "Why.")
    table = findings.table()
    assert list(table["verdict"]) == ["holds", "holds in part", "does not hold", "cannot be tested"]
    assert list(table) == ["evidence", "verdict"]
    assert table.loc["c", "evidence"] == "Seldom: 2 of 10 repeats. Once: no. A note."
    with pytest.raises(ml.DataError, match="true or false"):
        findings.test("e", {"A share": [0.5]})


def test_an_observation_is_reproduced_if_it_is_an_ordinary_outcome(tmp_path):
    findings, draws = claims.Findings("p"), np.arange(100)
    findings.test("ordinary", {"a": draws < 5}, section="3.1", kind="observation")
    findings.test("rare", {"a": draws < 99, "b": draws < 4}, section="4", kind="observation")
    findings.save(tmp_path)
    rows = pd.read_csv(tmp_path / "data" / "results" / "p_findings.csv", dtype=str)
    assert rows[["verdict", "section", "kind"]].values.tolist() == [
        ["reproduced", "3.1", "observation"],
        ["not reproduced", "4", "observation"],
    ]
    with pytest.raises(ml.MetalibError, match="kind"):
        findings.test("other", {"a": True}, kind="remark")


def test_a_test_counts_only_if_the_truth_passes_it():
    findings, draws = claims.Findings("p"), np.arange(10)
    parts = {"strict": draws < 1, "fair": draws < 9}
    findings.test("counted", parts, truth={"strict": draws < 8})
    findings.test("left out", parts, truth={"strict": draws < 7})
    findings.test("none left", parts, truth=dict.fromkeys(parts, draws < 7))
    table = findings.table()
    assert list(table["verdict"]) == ["holds in part", "holds", "cannot be tested"]
    assert "7 of 10 repeats, so this test does not count" in table.loc["left out", "evidence"]
    with pytest.raises(ml.DataError, match="no part 'strickt'"):
        findings.test("misspelt", parts, truth={"strickt": True})


def test_a_verdict_that_depends_on_the_reading_says_so():
    findings = claims.Findings("p")
    for reading, outcome in [("stated", True), ("other", True), ("stated", False)]:
        findings.test("differs", {"a": outcome}, "A note.", reading=reading)
        findings.test("agrees", {"a": True}, reading=reading)
    table = findings.table()
    assert list(table["verdict"]) == ["depends on the reading", "holds"]
    evidence = "[stated: does not hold] a: no. [other: holds] a: yes. A note."
    assert table.loc["differs", "evidence"] == evidence


def test_an_audit_holds_a_lesson_to_its_words_and_its_results(root, capsys):
    path, words = workspace.find("01"), "MAS prefers the quadratic"
    says = lesson.checker(path, as_written=True)
    says(words, True)
    with pytest.raises(AssertionError, match="condition 2"):
        says(words, True, np.array([True, False]))
    with pytest.raises(AssertionError, match="no longer says"):
        says("MAS prefers the cubic", True)
    lesson.checker(path, as_written=False)(words, False)
    assert f"not true: {words}" in capsys.readouterr().out
    with pytest.raises(ValueError, match="no parameter 'sead'"):
        lesson.run_lesson(path.stem, {"sead": 2})


def test_text_that_has_become_false_stops_the_notebook(capsys):
    with pytest.raises(AssertionError, match="condition 2"):
        claims.expecting(True)(True, np.array([True, False]))
    claims.expecting(False)(False)
    assert "not all of the text" in capsys.readouterr().out


def test_repeats_do_not_depend_on_the_workers():
    def protocol(seed):
        return {"T": {"a": np.random.default_rng(seed).random()}}

    pd.testing.assert_frame_equal(claims.repeat(protocol, 8, 1), claims.repeat(protocol, 8, 1, 2))


@pytest.mark.long
def test_neither_a_wrong_system_nor_our_own_typing_passes_for_the_paper(root, tmp_path):
    for folder in ("data", "notebooks"):
        shutil.copytree(root / folder, tmp_path / folder)
    path = tmp_path / "notebooks" / "audit" / workspace.find("02").name
    printed = tmp_path / "data" / "published" / f"{path.stem}.csv"
    printed.write_text(printed.read_text().replace("1.08951", "1.09851"))
    workspace.run(path, {"arrival_std": 5, "repeats": 20, "studies": 2}, tmp_path)
    rows = pd.read_csv(tmp_path / "data" / "results" / printed.name, index_col="quantity")
    estimates = rows.filter(like="estimate", axis=0)
    assert list(estimates["verdict"]) == ["differs"] * 4 and estimates["cause"].isna().all()
    assert rows.loc["arctan: MSE", "cause"] == "divisor of MSE"
    assert rows.loc["mmf: MSE", "verdict"] == "differs" and pd.isna(rows.loc["mmf: MSE", "cause"])


def test_the_stored_tables_are_whole_and_the_pages_show_them(root):
    results = root / "data" / "results"
    findings = pd.read_csv(results / "findings.csv", dtype=str)
    rows = pd.read_csv(results / "scorecard.csv")
    published = sum(len(pd.read_csv(path)) for path in (root / "data" / "published").glob("*.csv"))
    assert len(rows) == published
    assert rows.loc[~rows["verdict"].isin(["exact", "consistent"]), "reason"].notna().all()
    assert rows.loc[rows["verdict"] == "erratum", "cause"].notna().all()
    assert list(findings.groupby("paper").size() >= 6) == [True] * 5
    assert findings["section"].notna().all()
    assert set(findings["kind"]) == {"conclusion", "observation"}
    mistakes = rows.loc[rows["verdict"] == "erratum", "cause"].nunique()
    assert mistakes == 7 and "seven small mistakes" in (root / "README.md").read_text("utf-8")
    for page in summaries.PAGES:
        text = (root / page).read_text(encoding="utf-8")
        assert summaries.filled(text, summaries.blocks(findings, rows)) == text


@pytest.mark.parametrize(
    "kind, counts, verdict",
    [  # of 40; the binomial tail beyond each count, at the threshold, is above or below 5%
        ("observation", [1], "too close to call"),
        ("observation", [2, 1], "too close to call"),
        ("observation", [6], "reproduced"),
        ("conclusion", [36], "too close to call"),
        ("conclusion", [37, 32], "holds"),
        ("conclusion", [37, 20], "depends on the reading"),
        ("conclusion", [3], "does not hold"),
    ],
)
def test_a_count_that_cannot_be_told_from_its_threshold_decides_nothing(kind, counts, verdict):
    findings = claims.Findings("p", confidence=0.9)
    for count in counts:
        findings.test("F", {"It is": np.arange(40) < count}, kind=kind, reading=str(count))
    assert findings.table().loc["F", "verdict"] == verdict
    is_said = "cannot be told from" in findings.table().loc["F", "evidence"]
    assert is_said == any(count in (1, 2, 32, 36) for count in counts)


@pytest.mark.parametrize("in_text, ours", [(True, 5), (False, 150)])
def test_our_value_for_an_erratum_comes_from_the_right_formula(scorecard, tmp_path, in_text, ours):
    card = scorecard(a="5.0")
    card.computed({"T": {"a": 150}})
    card.slip("a factor", "Of 30.", in_text=in_text).computed({"T": {"a": 5}})
    assert saved(card, tmp_path).loc["a", ["verdict", "ours"]].tolist() == ["erratum", ours]


def test_a_helper_that_is_nowhere_is_named(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ml.MetalibError, match="cannot find absent.py"):
        claims.helper("absent")
