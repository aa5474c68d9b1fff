import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import metalib as ml
from metalib import validation


def test_kutners_bank_example(reference):
    runs = ml.read(reference / "textbook" / "kutner_bank.csv", ["deposit"], "accounts")
    model = ml.fit(runs, ml.Polynomial(1), "equal")
    test = ml.lack_of_fit(model, runs, "f")
    assert (round(test.statistic, 3), test.df, round(test.pvalue, 3)) == (14.801, (4, 5), 0.006)
    sums = validation.error_sums(model, runs)
    assert [sums["SSE"], sums["MSE"]] == pytest.approx([14741.6, 1637.95], rel=1e-5)
    assert ml.lack_of_fit(model, runs).rejected
    assert ml.lack_of_fit(ml.fit(runs, 1), runs, "f").statistic == pytest.approx(test.statistic)


def test_hartleys_table(reference):
    table = pd.read_csv(reference / "textbook" / "hartley_fmax_alpha05.csv", index_col="df")
    ours = [[validation.hartley_critical(int(k[1:]), df) for k in table] for df in table.index]
    np.testing.assert_allclose(ours, table, rtol=0.01)


def test_hartley_for_two_variances_is_the_two_sided_f_test(noisy):
    assert validation.hartley_critical(2, 7) == pytest.approx(stats.f.isf(0.025, 7, 7))
    runs = noisy(np.sin, [1, 2], 8, [1, 3])
    test = validation.hartley(runs)
    assert test.pvalue == pytest.approx(2 * stats.f.sf(test.statistic, 7, 7))
    assert validation.heterogeneity(runs) ** 2 == pytest.approx(test.statistic)


def test_brown_forsythe_by_hand():
    runs = ml.Experiment({"x": [1, 1, 1, 2, 2, 2], "y": [0, 1, 2, 0, 4, 8]}, "x", "y")
    assert validation.brown_forsythe(runs).statistic == pytest.approx(6 / (34 / 3 / 4))


def test_rao_follows_from_sse_as_in_the_paper(noisy):
    runs = noisy(np.sqrt, np.arange(1.0, 15), 30, 0.3)
    model = ml.fit(runs, 3, "sample_variance")
    rao, misfit = (
        ml.lack_of_fit(model, runs, "rao"),
        validation.error_sums(model, runs)["SSE"] - 406,
    )
    assert (rao.statistic, round(rao.critical, 3)) == (pytest.approx(misfit * 20 / 290), 2.348)
    assert ml.lack_of_fit(model, runs, "weighted_f").statistic == pytest.approx(misfit / 10)
    table = validation.bonferroni_intervals(model, runs)
    factor = stats.t.isf(0.05 / 8, 19) * np.sqrt((1 + rao.statistic / 2) / (1 + 10 / 29))
    np.testing.assert_allclose(table["half_width"], factor * table["std_error"])


def test_press_and_cross_validation_against_plain_refits(noisy):
    runs = noisy(np.sqrt, np.arange(1.0, 9), 4)
    x, y, number = runs.runs["x"], runs.runs["y"], np.tile(range(4), 8)
    model = ml.fit(runs, 2, "equal")

    def predicted(out):
        return np.polyval(np.polyfit(x[~out], y[~out], 2), x[out])

    press = sum(((y[number == j] - predicted(number == j)) ** 2).sum() for j in range(4))
    assert validation.error_sums(model, runs)["PRESS"] == pytest.approx(press)
    left_out = [predicted(x == each)[0] for each in range(1, 9)]
    np.testing.assert_allclose(validation.cross_validate(model, runs)["predicted"], left_out)
    halves = [np.polyfit(x[half], y[half], 2)[::-1] for half in (number < 2, number >= 2)]
    check = validation.double_cross_validation(model, runs)
    np.testing.assert_allclose(check.parameters[["subset 1", "subset 2"]].T, halves)
    relative = np.abs((halves[0] - halves[1]) / np.polyfit(x, y, 2)[::-1]).mean()
    assert check.mean_relative_difference == pytest.approx(relative)


@pytest.mark.long
def test_fresh_runs_test_the_predictions_themselves(noisy):
    x = np.linspace(0, 1, 10)
    found = [
        [
            ml.lack_of_fit(ml.fit(noisy(np.sin, x, seed=s), 2), noisy(f, x, seed=1000 + s)).rejected
            for s in range(150)
        ]
        for f in (np.sin, lambda x: np.sin(x) + 2)
    ]
    assert np.mean(found[0]) < 0.1 and np.mean(found[1]) > 0.9


@pytest.mark.parametrize(
    "replications, std, family, why",
    [
        (1, 1, 1, "no replications"),
        (3, 0, 1, "all agree"),
        (3, 1, 4, "no residual"),
        (3, 1, "kriging", "flexible"),
    ],
)
def test_says_when_no_test_is_possible(noisy, replications, std, family, why):
    runs = noisy(np.sin, np.arange(5.0), replications, std)
    test = ml.lack_of_fit(ml.fit(runs, family), runs)
    assert test.rejected is None and why in test.note and why in test._repr_html_()


def test_accuracy_by_hand():
    found = validation.accuracy([10, 10, 0, -10, 20], [12, 7, 1, -9, 20], parameters=2)
    assert (found.rmse, found.mas, found.zeros) == (pytest.approx(3**0.5), 75, 1)
    assert [found.r2, found.adjusted_r2] == pytest.approx([1 - 3 / 104, 1 - 4 / 104])
    interval = stats.binomtest(3, 4).proportion_ci()
    assert [found.mas_low, found.mas_high] == pytest.approx(100 * np.array(interval))
    assert validation.accuracy([0, 10], [1, 15], shift=10).mas == 50
    assert validation.accuracy([10, 10], [9, 11], band=(0.8, 1)).mas == 50
    assert validation.dmcmr([3, 1, 0], [1, -1, 0]).tolist() == [100, 200, 0]


def test_kolmogorov_smirnov(noisy):
    runs = noisy(lambda x: 0 * x, np.arange(300), 20)
    valid, known = (validation.kolmogorov_smirnov(runs, estimated=e) for e in (True, False))
    y = runs.runs["y"][:20]
    assert valid["statistic"][0] == pytest.approx(
        stats.kstest(y, stats.norm(y.mean(), y.std()).cdf).statistic
    )
    assert valid["critical"].mean() == pytest.approx(0.190, abs=0.004)  # Lilliefors (1967)
    assert known["critical"][0] == pytest.approx(0.294, abs=0.001)  # Massey (1951)
    assert 0.02 < valid["rejected"].mean() < 0.09 and not known["rejected"].any()


def test_independence_sees_trend_and_correlation():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(3, 2001))
    series = [z[0, 1:], z[1, 1:] + np.arange(2000) / 1000, z[2, 1:] + z[2, :-1]]
    runs = ml.Experiment({"x": np.repeat([1, 2, 3], 2000), "y": np.concatenate(series)}, "x", "y")
    found = validation.independence(runs)
    assert found["slope"][1] == pytest.approx(0.001, rel=0.1)
    assert (found["ljung_box_pvalue"] < 0.01).tolist() == [False, True, True]
    assert validation.correlogram(series[2], 2).tolist() == pytest.approx([0.5, 0], abs=0.06)


def test_the_2007_papers_table_2_follows_from_its_table_1(root):
    from metalib.claims import Scorecard

    card = Scorecard("03_distribution_metamodels", root / "data" / "published")
    table = card.printed("Table 1").assign(x=np.linspace(7, 11, 9), n=20)
    runs = ml.Experiment(table, "x", "mean", count="n", std="std")
    np.testing.assert_array_equal(validation.interval_rejections(runs), card.printed("Table 2"))
    assert validation.lowest_degrees(runs) == ml.Distribution(ml.Polynomial(5), ml.Polynomial(6))


@pytest.mark.long
def test_differences_on_sums_weighted_or_not():
    def model(stream, shift=0):
        return lambda rng, x: 10 * x + shift + rng.normal() + rng.normal(size=2)[stream] / 2

    rejected = []
    for seed in range(100):
        systems = model(0), model(1), model(1, 0.4)
        first, *others = (ml.simulate(each, np.arange(8), 20, seed) for each in systems)
        tests = itertools.product(others, [False, True])
        rejected.append(
            [validation.differences_on_sums(first, o, weighted=w).rejected for o, w in tests]
        )
    levels, powers = np.mean(rejected, axis=0).reshape(2, 2)
    assert levels.max() < 0.12 and powers.min() > 0.9


@pytest.mark.parametrize("of", ["mean", "std"])
def test_intervals_are_plotted_at_the_levels_of_a_category(of):
    means = {"slow": 9, "fast": 2, "usual": 5}
    runs = ml.simulate(lambda rng, k: rng.normal(means[k]), {"k": list(means)}, 10, seed=1)
    model = ml.fit(runs, 1)
    ax = ml.plots.intervals(model, runs, of)
    levels = [label.get_text() for label in ax.get_xticklabels()]
    predicted = (model.predict if of == "mean" else model.std)({"k": levels})
    assert ax.lines[0].get_ydata() == pytest.approx(predicted)
    drawn = {levels[int(x)]: y for x, y in ax.containers[0][0].get_xydata()}
    assert drawn == pytest.approx(runs.runs.groupby("k")["y"].agg(of).to_dict())
