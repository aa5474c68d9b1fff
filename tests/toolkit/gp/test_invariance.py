"""The same runs give the same model, however they are ordered and in whatever units."""

import numpy as np
import pandas as pd
import pytest

import metalib as ml

INPUTS = ["load", "delay", "rule"]
RULES = {"fifo": 1.0, "edd": 1.3, "spt": 0.8}


def answers(table, test, inputs=INPUTS, **options):
    """The predictions, the ends of the intervals, and the typical error."""
    runs = ml.Experiment(table, inputs, "y", common_random_numbers=table.attrs["common"])
    model = ml.fit(runs, **options)
    ends = model.interval(test, outside="allow").to_numpy().T
    return np.array([model.predict(test, "allow"), *ends]), ml.assess(model, runs).error


@pytest.fixture(scope="module", params=[(0, {}), (1, {}), (2, {"quantile": 0.8})], ids=str)
def case(request):
    seed, options = request.param
    rng = np.random.default_rng(seed)
    points = pd.DataFrame(
        {
            "load": rng.uniform(2, 4, 44),
            "delay": rng.uniform(5, 9, 44),
            "rule": rng.choice(list(RULES), 44),
        }
    )
    table = points[:24].merge(pd.DataFrame({"replication": range(5)}), how="cross")
    mean = table["rule"].map(RULES) * (9 + 4 * np.sin(table["load"] * table["delay"] / 4))
    common = rng.lognormal(0, 0.1 * (seed == 1), 5)[table["replication"]]
    table["y"] = mean * common * rng.gamma(40, 1 / 40, len(table))
    table.attrs["common"] = seed == 1
    return table, points[24:], options, answers(table, points[24:], **options)


def assert_same(found, expected, unit=1, origin=0):
    np.testing.assert_allclose((found[0] - origin) / unit, expected[0], rtol=1e-5)
    # The error is estimated at points with round values, which depend on the inputs' units.
    assert found[1] / unit == pytest.approx(expected[1], rel=0.03)


def test_the_order_of_the_rows(case):
    table, test, options, expected = case
    assert_same(answers(table.sample(frac=1, random_state=0), test, **options), expected)


def test_the_order_of_the_inputs(case):
    table, test, options, expected = case
    assert_same(answers(table, test, ["rule", "load", "delay"], **options), expected)


def test_the_order_of_the_levels(case):
    table, test, options, expected = case
    table = table.assign(rule=pd.Categorical(table["rule"], ["spt", "edd", "fifo"]))
    assert_same(answers(table, test, **options), expected)


def test_the_units_and_the_origins_of_the_inputs(case):
    table, test, options, expected = case
    moved = [
        each.assign(load=each["load"] * 60, delay=each["delay"] - 30) for each in (table, test)
    ]
    assert_same(answers(*moved, **options), expected)


def test_the_units_and_the_origin_of_the_response(case):
    table, test, options, expected = case
    assert_same(answers(table.assign(y=table["y"] * 60), test, **options), expected, unit=60)
    if not options:  # the bound at zero is part of the model, and moves with the origin
        found = answers(table.assign(y=table["y"] - 500), test, bounds=(-500, None))
        assert_same(found, expected, origin=-500)


def test_differences_in_the_last_digit(case):
    table, test, options, expected = case
    nudged = {name: np.nextafter(table[name], np.inf) for name in ("load", "delay", "y")}
    assert_same(answers(table.assign(**nudged), test, **options), expected)
