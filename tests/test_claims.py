import numpy as np
import pandas as pd
import pytest
import workspace

import metalib as ml
from metalib import claims


@pytest.fixture
def card(tmp_path):
    rows = ["T,a,2.50", "T,b,7", "T,twice a,5.01", "T,thrice a,7.6", "T,bound,<3"]
    (tmp_path / "p.csv").write_text("\n".join(["item,quantity,published", *rows]))
    return claims.Scorecard("p", tmp_path)


def test_verdicts(card, tmp_path):
    def protocol(seed):
        return {
            "T": dict.fromkeys(["a", "b", "bound"], np.random.default_rng(seed).normal(2.5, 0.5))
        }

    card.repeated(claims.repeat(protocol, 300, seed=1))
    with pytest.raises(ml.DataError, match="no verdict"):
        card.save(tmp_path)
    card.derived(lambda t: {"T": {"twice a": 2 * t["a"], "thrice a": 3 * t["a"]}}, "T")
    card.explain("T", "because")
    card.save(tmp_path)
    rows = pd.read_csv(tmp_path / "data" / "results" / "p.csv").fillna("")
    assert rows["verdict"].tolist() == ["consistent", "differs", "exact", "erratum", "consistent"]
    assert rows["reason"].tolist() == ["", "because", "", "because", ""]


def test_exact_means_within_the_printed_rounding(card):
    card.computed({"T": {"a": 2.506, "b": 7.49}})
    assert card.table("T")["verdict"][:2].tolist() == ["differs", "exact"]


def test_repeats_do_not_depend_on_the_workers():
    def protocol(seed):
        return {"T": {"a": np.random.default_rng(seed).random()}}

    pd.testing.assert_frame_equal(claims.repeat(protocol, 8, 1), claims.repeat(protocol, 8, 1, 2))


def test_the_variance_15_system_is_not_consistent_with_the_paper(tmp_path):
    path = workspace.find("02")
    workspace.run(path, {"arrival_std": 15**0.5, "repeats": 40}, tmp_path)
    rows = pd.read_csv(tmp_path / "data" / "results" / f"{path.stem}.csv")
    estimates = rows[rows["quantity"].str.endswith("estimate")]
    assert len(estimates) == 4 and (estimates["verdict"] == "differs").all()


def test_the_stored_scorecard_is_whole_and_the_readme_counts_it(root):
    rows = pd.read_csv(root / "data" / "results" / "scorecard.csv")
    published = sum(len(pd.read_csv(path)) for path in (root / "data" / "published").glob("*.csv"))
    assert len(rows) == published and set(rows["verdict"]) <= set(workspace.VERDICTS)
    assert rows.loc[~rows["verdict"].isin(["exact", "consistent"]), "reason"].notna().all()
    readme = (root / "README.md").read_text(encoding="utf-8")
    assert workspace.as_markdown(workspace.counts(rows)) in readme
