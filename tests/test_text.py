"""Numbers that are large beside their differences stay apart wherever they are shown."""

import math
import re

import numpy as np
import pytest

import metalib as ml
from metalib.text import as_typed, shown, span


@pytest.mark.parametrize(
    "text, expected",
    [
        (span(20010.0, 20020.0, 3), "20010 to 20020"),
        (span(-1003012.0, -1000004.0), "-1003000 to -1000000"),
        (span(0.123456, 9.87654), "0.1235 to 9.877"),
        (span(5.0, 5.0), "5 to 5"),
        (span(0.0, math.inf), "0 to inf"),
        (shown(1.23456e-9, math.nan), "1.235e-09"),
        (shown(math.nan, 1.0), "nan"),
        (shown(1 + 3e-15, 1e-15), "1"),
        (as_typed(1001500.25), "1001500.25"),
        (as_typed(0.1 + 0.2), "0.3"),
        (as_typed(20000 + 1 / 3), "20000.33"),
        (as_typed(1 / 3), "0.333333"),
    ],
)
def test_digits(text, expected):
    assert text == expected


@pytest.fixture(scope="module")
def far():
    """A million, and 300 more for each step of x from 20010."""
    x = np.repeat(np.linspace(20010, 20020, 21), 3)
    cost = np.random.default_rng(1).normal(1e6 + 300 * (x - 20010), 30)
    runs = ml.Experiment({"x": x, "cost": cost}, ["x"], "cost")
    return ml.fit(runs, 1), runs


def numbers(text):
    return [float(each) for each in re.findall(r"\d[\d.e+]*\d", text)]


def test_decisions_far_from_zero_can_be_read(far):
    model, _ = far
    found, best = ml.solve(model, 1001500), ml.optimize(model)
    ends = [found.value, found.low, found.high]
    assert numbers(repr(found)) == pytest.approx(ends, abs=(found.high - found.low) / 10)
    ends = [best.value, 20010, 95, best.low, best.high]
    assert numbers(repr(best)) == pytest.approx(ends, abs=(best.high - best.low) / 10)
    with pytest.raises(ml.MetalibError, match="between 1000000 and 1003000, and is never 1004321"):
        ml.solve(model, 1004321)
    with pytest.raises(ml.MetalibError, match=r"cost <= 999800.5 fails by (19|20)\d "):
        ml.optimize(model, subject_to=[(model, "<=", 999800.5)])


def test_the_table_of_runs_keeps_its_points_apart(far):
    cells = re.findall("<td>(.*)</td>", far[1]._repr_html_())
    assert cells[0:12:4] == ["20010", "20010.5", "20011"]
    assert numbers(" ".join(cells[2:12:4])) == pytest.approx(far[1].summary()["mean"][:3], abs=5)


@pytest.mark.slow
def test_a_report_far_from_zero_can_be_read(browser, far, tmp_path):
    model, runs = far
    path = ml.report(model, runs, tmp_path, maximize="x", subject_to=[(model, "<=", 1001500)])
    page = browser.new_page()
    page.goto(path.as_uri())
    text = page.inner_text("body")
    assert "ranges from 1000000 to 1003000" in text and "x 20010 to 20020" in text
    assert re.search(r"under 1001500 is x = 20014\.9\d", text) and "e+" not in text
    lefts = page.locator("svg text").evaluate_all("all => all.map(each => each.getBBox().x)")
    assert min(lefts) >= 0
