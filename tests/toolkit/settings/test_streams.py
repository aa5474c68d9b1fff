"""One table may hold independent runs and runs on common random numbers."""

import numpy as np
import pytest

import metalib as ml

X = np.linspace(0, 1, 9)


def line(rng, x):
    """On common random numbers, nearly all of the noise is shared."""
    return 3 * x + rng.normal() + 0.05 * np.sin(40 * x + rng.uniform(0, 7))


def mixed(seed):
    paired = ml.simulate(line, X[::2], 12, seed, common_random_numbers=True)
    return ml.simulate(line, X[1::2], 4, seed) + paired


def test_pooling_records_which_runs_shared_their_random_numbers(tmp_path):
    runs = mixed(1) + ml.simulate(line, X[:2], 3, seed=2, common_random_numbers=True)
    sizes = runs.runs.groupby("common_stream").size()
    assert sizes.tolist() == [16] + [5] * 12 + [2] * 3

    runs.runs.to_csv(tmp_path / "runs.csv", index=False)
    for again in (ml.read(tmp_path / "runs.csv", "x", "y"), ml.Experiment(runs.runs, "x", "y")):
        assert not again.notes
        np.testing.assert_allclose(ml.fit(again).interval(X), ml.fit(runs).interval(X), rtol=1e-6)


def test_runs_on_one_seed_stay_paired_by_their_replication():
    parts = [ml.simulate(line, x, 5, 1, common_random_numbers=True) for x in (X[::2], X[1::2])]
    whole = ml.simulate(line, X, 5, 1, common_random_numbers=True)
    both = parts[0] + parts[1]
    assert both.common_random_numbers and list(both.runs) == list(whole.runs)
    np.testing.assert_allclose(ml.fit(both, 1).interval(X), ml.fit(whole, 1).interval(X))


@pytest.mark.parametrize(
    "family, trials", [(1, 200), pytest.param(None, 100, marks=pytest.mark.long)]
)
@pytest.mark.slow
def test_intervals_of_a_mixed_table_keep_their_level_only_with_the_record(family, trials):
    hits = np.zeros(2)
    for seed in range(trials):
        runs = mixed(seed)
        blind = ml.Experiment(runs.runs[["x", "y"]], "x", "y")
        for i, each in enumerate([runs, blind]):
            low, high = ml.fit(each, family).interval([0.5]).iloc[0]
            hits[i] += low <= 1.5 <= high
    assert hits[0] / trials > 0.9 and hits[1] / trials < 0.85


@pytest.mark.parametrize("header", ["common_stream", "COMMON_STREAM", "Common Stream"])
def test_the_record_survives_a_spreadsheet(header, tmp_path):
    runs, path = mixed(1).runs, tmp_path / "runs.csv"
    cells = [f"{stream:,}" if stream else "" for stream in runs["common_stream"]]
    edited = runs.drop(columns="common_stream").assign(**{header: cells})
    edited.to_csv(path, index=False)
    assert ml.read(path, "x", "y").runs["common_stream"].tolist() == runs["common_stream"].tolist()

    edited.loc[2, header] = "#REF!"
    edited.to_csv(path, index=False)
    with pytest.raises(ml.DataError, match="row 4.*whole number"):
        ml.read(path, "x", "y")


def test_the_runs_of_a_decision_record_its_comparison():
    calls = []

    def model(rng, x):
        calls.append(noise := rng.normal())
        return (x - 0.6) ** 2 + 0.2 * noise

    runs = ml.decide(model, {"x": (0, 1)}, 200, minimize="y", seed=1).runs.runs.assign(noise=calls)
    is_shared = runs.duplicated("noise", keep=False)
    assert is_shared.sum() > 50 and (runs["common_stream"] > 0).equals(is_shared)
    assert (runs[is_shared].groupby("common_stream")["noise"].nunique() == 1).all()
