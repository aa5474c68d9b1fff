"""The report, and its profiler in headless Chromium."""

import execution
import numpy as np
import pandas as pd
import pytest

import metalib as ml
from metalib.toolkit.decisions.answer import Answer
from metalib.toolkit.decisions.goal import Goal

LOAD = "</script><img src=x onerror=alert(1)>"
RULE = "{{ 7 * 7 }} `${alert(2)}` " + "long" * 20
ODD = "<!--<script>\u2028\"'"
WAIT = "wait\n*/ alert(3) <b>"


def clinic(rng, rooms, **point):
    wait = np.exp(3 * point[LOAD]) * (1 + np.sin(6 * point[LOAD]) / 3) * 8 / rooms
    lost = rng.binomial(500, 0.3 / rooms) / 500
    return {WAIT: rng.gamma(200, wait * (1 + (point[RULE] == ODD)) / 200), "lost": lost}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    ranges = {"rooms": range(3, 9), LOAD: (0.2, 0.9), RULE: [ODD, "plain"]}
    runs = ml.simulate(clinic, ml.designs.latin_hypercube(ranges, 36, seed=1), 3, response=WAIT)
    wait, lost = ml.fit(runs), ml.fit(runs.of("lost"), 2)
    limits = [(wait, "<=", 6), (lost, "<=", 0.07)]
    folder = tmp_path_factory.mktemp("study")
    return [wait, lost], ml.report([wait, lost], runs, folder, minimize="rooms", subject_to=limits)


def opened(browser, path, width):
    page, events = browser.new_page(viewport={"width": width, "height": 800}), []
    for kind in ("pageerror", "dialog"):
        page.on(kind, lambda event: events.append(event))
    page.on("request", lambda r: r.url.startswith(("data:", path.as_uri())) or events.append(r))
    page.goto(path.as_uri())
    return page, events


def readouts(page, name):
    found = page.locator(f"#readouts [data-{name}]").all()
    return np.array([float(each.get_attribute(f"data-{name}")) for each in found])


@pytest.mark.parametrize("width", [1280, 360])
@pytest.mark.slow
def test_moving_a_control_shows_what_predict_gives(browser, study, width):
    models, path = study
    page, events = opened(browser, path, width)
    curves = [each.get_attribute("points") for each in page.locator(".curve").all()]
    page.locator("[type=range]").nth(0).fill("7")
    page.locator("[type=range]").nth(1).fill("0.777")
    page.locator("select").press("Home")
    point = {"rooms": 7, LOAD: 0.777, RULE: ODD}
    predicted = [model.predict(point)[0] for model in models]
    np.testing.assert_allclose(readouts(page, "value"), predicted, 1e-6)
    shown = [float(text) for text in page.locator("output").all_inner_texts()]
    np.testing.assert_allclose(shown, predicted, 1e-3)
    exact = pd.concat([model.interval(point) for model in models])
    for end in exact:
        assert (abs(readouts(page, end) - exact[end]) < 0.05 * (exact["high"] - exact["low"])).all()
    assert curves != [each.get_attribute("points") for each in page.locator(".curve").all()]
    assert "breaks its limit of 6" in page.inner_text("#readouts")

    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("[type=range]").first.bounding_box()["width"] > 200
    assert page.locator("label").all_text_contents() == ["rooms", LOAD, RULE]
    assert page.locator("option").all_text_contents() == [ODD, "plain"]
    assert not events and not page.locator("b").count()


@pytest.mark.slow
def test_the_answer_and_the_picture_are_on_the_first_screen(browser, study):
    page, _ = opened(browser, study[1], 1280)
    assert "is rooms = 5," in page.inner_text(".decision")  # 0.3 / 4 is more than 0.07
    picture = page.locator("img").first.bounding_box()
    assert picture["y"] + picture["height"] < 800
    assert not page.locator("details[open]").count()


@pytest.mark.slow
def test_a_model_that_cannot_be_exported_and_limits_that_cannot_be_met(browser, noisy, tmp_path):
    runs = noisy(np.sqrt, np.geomspace(1, 1000, 8), 3, 0.1)
    model = ml.fit(runs, ml.Curve(lambda x, a, p: a * x**p))
    path = ml.report(model, runs, tmp_path, maximize="y", subject_to=[(model, ">=", 40)])
    page, events = opened(browser, path, 1280)
    page.locator("[type=number]").fill("49")
    page.keyboard.press("Enter")
    np.testing.assert_allclose(readouts(page, "value"), model.predict([49]), 1e-4)
    assert "y >= 40 fails by 8." in page.inner_text(".decision")
    assert "predictions here are interpolated" in page.inner_text("body") and not events
    assert len(ml.read(tmp_path / "study_runs.parquet", "x", "y").runs) == 24


@pytest.mark.parametrize(
    "table, family",
    [
        ({"x": [1, 2], "y": [3, 5]}, 1),  # no noise can be known
        ({"x": [1, 2, 3] * 2, "z": 4.5, "y": 7}, None),  # nothing varies
        ({"x": [True, False] * 3, "y": [1, 5, 2, 6, 1, 7]}, None),
    ],
)
@pytest.mark.slow
def test_the_smallest_studies_have_a_page(browser, tmp_path, table, family):
    runs = ml.Experiment(table, list(table)[:-1], "y")
    model = ml.fit(runs, family)
    page, events = opened(browser, ml.report(model, runs, tmp_path), 1280)
    assert np.isfinite(readouts(page, "value")).all() and page.locator(".curve").count()
    assert not events and "NaN" not in page.inner_html("#profiler")


@pytest.mark.long
def test_the_notebook_runs_with_any_tolerance_and_ignores_unused_responses(tmp_path):
    table = {"x": [1, 2, 3] * 2, "y": [1, 2, 3, 1.1, 2.1, 2.9], "empty": np.nan}
    runs = ml.Experiment(table, list(np.array(["x"])), ["y", "empty"])
    ml.report(ml.fit(runs, 1), runs, tmp_path, tolerance=np.inf)
    assert "tolerance of inf" in str(execution.execute(tmp_path / "study.ipynb", tmp_path, {}))


@pytest.mark.slow
def test_a_decisions_page_has_its_evidence_its_cost_and_its_constraint(browser, tmp_path):
    def ward(rng, nurses, doctors):
        assert doctors <= nurses
        return {"wait": rng.gamma(100, (12 / nurses + 12 / doctors) / 100)}

    ranges = {"nurses": range(1, 8), "doctors": range(1, 8)}
    goal = {"minimize": "70*nurses + 40*doctors", "subject_to": [("wait", "<=", 6.4)]}
    choice = ml.decide(ward, ranges, 200, constraints="doctors <= nurses", seed=1, **goal)
    labels = {"wait": "<b>Wait</b> (min)", "nurses": "Nurses"}
    page, events = opened(browser, choice.report(tmp_path, title=LOAD, labels=labels), 1280)
    assert page.inner_text("h1") == page.title() == LOAD
    assert page.inner_text(".decision").startswith("Confirmed: Nurses = 4, doctors = 4.")
    evidence = page.inner_text(".evidence")
    assert f"{len(choice.fresh)} fresh runs" in evidence and labels["wait"] in evidence
    assert "Which inputs matter" not in page.locator("h2").all_inner_texts()
    assert "Nurses from 4 to 5" in page.locator(".settings").last.inner_text()
    assert readouts(page, "value")[0] == pytest.approx(440)
    page.locator("[type=range]").nth(0).fill("6")
    assert readouts(page, "value")[0] == pytest.approx(580)
    page.locator("[type=range]").nth(1).fill("7")
    assert "breaks doctors <= nurses" in page.inner_text("#readouts")
    assert not events and not page.locator("b").count()


@pytest.mark.filterwarnings("ignore:The inputs a, b and c move together")
@pytest.mark.slow
def test_shares_on_a_page_keep_their_sum(browser, tmp_path):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.dirichlet([1, 1, 1], 20), columns=list("abc"))
    runs = ml.Experiment(table.assign(y=rng.normal(table @ [1, 2, 4], 0.01)), list("abc"), "y")
    page, events = opened(browser, ml.report(ml.fit(runs), runs, tmp_path), 1280)
    assert "Raising c raises it" in page.inner_text("body")
    page.locator("[type=number]").first.fill("0.6")
    page.keyboard.press("Enter")
    shares = [float(each.input_value()) for each in page.locator("[type=number]").all()]
    assert shares[0] == 0.6 and sum(shares) == pytest.approx(1, abs=0.002) and not events
    assert readouts(page, "value") == pytest.approx(np.dot(shares, [1, 2, 4]), abs=0.02)


@pytest.mark.parametrize("limit", [3.1, 4.2, 5.3, 6.4])
def test_the_rounded_setting_still_has_the_confidence_that_was_asked_for(noisy, limit):
    model = ml.fit(noisy(lambda x: x, np.linspace(1, 9, 9), 20, 0.05), 1)
    answer = Answer.predicted(Goal.of(None, "x", [(model, "<=", limit)]), [model], None, 0.9)
    assert answer.problem.probabilities(answer.x[None]) >= 0.9
    assert answer.point["x"] == round(answer.point["x"], 3) == pytest.approx(limit, abs=0.03)
