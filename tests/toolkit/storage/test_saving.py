import json
import math
import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from test_regression import TRUTHS

import metalib as ml
from metalib import designs
from metalib.toolkit.storage.saved_models import KINDS

NAMES = ["lambda", "cost ($) */", 'kind "k"', "on?"]


def decay(x, a, b):
    return a * np.exp(-b * x)


def one_input():
    return ml.simulate(lambda rng, x: rng.normal(decay(x, 9, 0.3), 0.02 * x), np.arange(1, 9), 4, 1)


def four_inputs():
    def system(rng, **point):
        a, b, kind, on = point.values()
        return rng.normal(a * a - a * on + (b - 2000) ** 3 + len(kind), 0.1)

    levels = [[-1, 0, 1, 2], [2000, 2001, 2002, 2003], ["é", 'a"\\??/b'], [False, True]]
    return ml.simulate(system, designs.factorial(dict(zip(NAMES, levels, strict=True))), 3, 1)


def shares():
    def system(rng, rate, kind):
        return rng.binomial(40, min(0.97, rate ** (0.4 + 0.2 * kind))) / 40

    design = designs.factorial({"rate": [0.001, 0.01, 0.1, 1], "kind": [False, True]})
    return ml.simulate(system, design, 3, 1, common_random_numbers=True)


def centre_point():
    design = pd.DataFrame({"a": [0, 0, 2, 2, 1], "b": [0, 2, 0, 2, 1]})
    return ml.simulate(lambda rng, a, b: rng.normal(a * b - 3 * a * a, 0.1), design, 3, 1)


FORMAT_1 = {
    "polynomial": (four_inputs, ml.Polynomial(3)),
    "curve": (one_input, ml.Curve("exponential")),
    "own_curve": (one_input, ml.Curve(decay)),
    "kriging": (four_inputs, ml.Kriging()),
    "network": (one_input, ml.Neural(hidden=[3])),
    "backpropagation": (one_input, ml.Neural(hidden=[3], method="backpropagation")),
    "distribution": (one_input, ml.Distribution(ml.Kriging(), ml.Polynomial(1), "gamma")),
}
CASES = FORMAT_1 | {
    "chosen_curve": (one_input, None),
    "chosen_for_shares": (shares, None),
    "chosen_for_a_factorial": (centre_point, None),
    "on_a_scale": (shares, "polynomial of degree 1 in log(rate) on the logit scale"),
    "kriging_on_a_scale": (one_input, "kriging on the log scale"),
}


def answers(model, points):
    if not model.coded.predicts_runs:
        return np.column_stack([model.predict(points), model.interval(points)])
    ends = [model.interval(points, kind=kind) for kind in ("mean", "run")]
    return np.column_stack([model.predict(points), model.std(points), *ends])


@pytest.mark.parametrize("name", CASES)
def test_every_family_comes_back_the_same(tmp_path, name):
    runs = CASES[name][0]()
    model, points = ml.fit(runs, CASES[name][1]), designs.midpoints(runs.points)
    model.save(tmp_path / "model.json")
    loaded = ml.load(tmp_path / "model.json", decay)
    np.testing.assert_allclose(answers(loaded, points), answers(model, points), rtol=1e-12)
    pd.testing.assert_frame_equal(loaded.parameters, model.parameters)
    assert (loaded.region, repr(loaded)) == (model.region, repr(model))
    assert repr(ml.assess(loaded, runs)) == repr(ml.assess(model, runs))


@pytest.mark.parametrize(
    "version, name",
    [(1, name) for name in FORMAT_1]
    + [(2, name) for name in CASES]
    + [(3, name) for name in "large_table constrained shape quantile above inactive".split()]
    + [(4, "common_random_numbers"), (4, "quantile"), (5, "declared")],
)
def test_stored_models_still_answer_as_they_did(root, version, name):
    folder = root / "tests" / "data" / f"models_v{version}"
    then = json.loads((folder / "answers.json").read_text())[name]
    now = answers(ml.load(folder / f"{name}.json", decay), then["points"])
    np.testing.assert_allclose(now, then["answers"], rtol=1e-6)


@pytest.mark.parametrize("name", FORMAT_1)
def test_a_model_of_format_1_can_be_judged_and_saved_again(root, tmp_path, name):
    old, runs = ml.load(root / f"tests/data/models_v1/{name}.json", decay), CASES[name][0]()
    old.save(tmp_path / "new.json")
    new = ml.load(tmp_path / "new.json", decay)
    np.testing.assert_array_equal(answers(new, runs.points), answers(old, runs.points))
    if len(runs.inputs) == 1:
        assert ml.assess(old, runs, tolerance=5).status == "adequate"
        fresh = ml.Experiment({"x": [3, 3], "y": [3.6, 3.7]}, "x", "y")
        assert ml.assess(old, fresh).status == "cannot tell"
        assert ml.suggest(old, runs, 6)["x"].dtype.kind == "i"


def test_a_stored_model_keeps_its_constraints(root):
    model = ml.load(root / "tests/data/models_v3/constrained.json")
    assert sum(ml.optimize(model, maximize=True).point.values()) == pytest.approx(1)


def test_the_samples_hold_every_stored_kind(root):
    text = "".join(path.read_text() for path in (root / "tests/data").glob("models_v*/*"))
    assert {kind.name for kind in KINDS.values()} <= set(re.findall(r'"kind": "(\w+)"', text))


def test_the_catalogue_keeps_what_format_1_means_by_each_name(root):
    from metalib.families.catalogue import CATALOGUE

    then = json.loads((root / "tests" / "data" / "models_v1" / "catalogue.json").read_text())
    assert {name: CATALOGUE[name].formula for name in then} == then


def test_an_own_curve_must_be_supplied_and_be_the_same(tmp_path):
    ml.fit(one_input(), ml.Curve(decay)).save(path := tmp_path / "model.json")
    with pytest.raises(ml.DataError, match=r"decay\(x, a, b\); pass it"):
        ml.load(path)

    def impostor(x, a, b):
        return a - b * x

    impostor.__name__ = "decay"
    with pytest.raises(ml.DataError, match="none of the given"):
        ml.load(path, impostor)


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: text.replace('"low": {', '"lo": {'), "damaged"),
        (lambda text: text.replace("[1.0]", "[2.0]"), "checksum"),
        (lambda text: text.replace('"version": 5', '"version": 6'), "later metalib"),
        (lambda text: "[]", "not a saved"),
        (lambda text: "[" * 100_000, "damaged"),
    ],
)
def test_damaged_files(tmp_path, damage, message):
    ml.fit(one_input(), 2).save(path := tmp_path / "model.json")
    path.write_text(damage(path.read_text()))
    with pytest.raises(ml.DataError, match=message):
        ml.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "model.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ml.DataError, match="No space"):
        ml.fit(one_input(), 2).save(path)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["model.json"]


@pytest.fixture(scope="module")
def exported():
    """Pairs of a model and a point: every curve, a step that overflows, and hard polynomials."""
    u = np.linspace(1, 10, 15)
    cases = [(name, u, f(u)) for name, f in TRUTHS.items()] + [(10, u + 5000, np.sin(u))]
    steep = np.r_[0, np.linspace(999, 1001, 9), 2000]
    cases += [("logistic", steep, 1 + 1 / (1 + np.exp(np.minimum(700, 3 * (1000 - steep)))))]
    pairs = [
        (ml.fit(ml.Experiment({"x": x, "y": y}, "x", "y"), f), [x[0] + 0.3]) for f, x, y in cases
    ]
    mixed = ml.fit(four_inputs(), 3)
    return pairs + [
        (mixed, [-0.5, 2000.5, kind, on]) for kind, on in [("é", True), ('a"\\??/b', False)]
    ]


def check(exported, values):
    expected = [m.predict(dict(zip(m.inputs, point, strict=True)))[0] for m, point in exported]
    np.testing.assert_allclose(values, expected, rtol=1e-11)


def test_python_formulas(exported):
    def variables(point):
        return dict(
            zip(
                ["x"] if len(point) == 1 else ["lambda_", "cost", "kind_k", "on"],
                point,
                strict=True,
            )
        )

    check(exported, [eval(m.formula(), {"math": math}, variables(point)) for m, point in exported])


def test_spreadsheet_formulas(exported):
    functions = {
        "EXP": math.exp,
        "LN": math.log,
        "ATAN": math.atan,
        "MIN": min,
        "EXACT": str.__eq__,
    }
    functions |= {"IF": lambda test, yes, no: yes if test else no, "TRUE": True}

    def evaluate(formula, point):
        assert formula[0] == "=" and not re.search(r"(^=|[(,*/^])-[\w.]+\^", formula)  # no -a^b
        formula = re.sub(r'"((?:[^"]|"")*)"', lambda m: repr(m[1].replace('""', '"')), formula[1:])
        cells = dict(zip(["A2", "B2", "C2", "D2"], point, strict=False))
        return eval(formula.replace("^", "**").replace("=", "=="), functions | cells)

    check(exported, [evaluate(m.formula("spreadsheet"), point) for m, point in exported])


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler on PATH")
def test_c_formulas(exported, tmp_path):
    lines = []
    for model, point in exported:
        names = dict(zip(model.inputs, "abcd", strict=False))
        texts = [
            json.dumps(v, ensure_ascii=False).replace("?", "\\?")
            if isinstance(v, str)
            else float(v)
            for v in point
        ]
        setup = "".join(
            f"{'const char*' if isinstance(v, str) else 'double'} {n} = {v};"
            for n, v in zip("abcd", texts, strict=False)
        )
        lines.append(f'{{{setup} printf("%.17g\\n", {model.formula("c", names)});}}')
    headers = "".join(f"#include <{name}.h>\n" for name in ("math", "stdio", "string"))
    (tmp_path / "f.c").write_text(
        f"{headers}int main(void) {{{''.join(lines)}}}\n", encoding="utf-8"
    )
    subprocess.run(["cc", "-std=c99", "f.c", "-o", "f", "-lm"], cwd=tmp_path, check=True)
    check(exported, np.array(subprocess.check_output(tmp_path / "f").split(), float))


def test_a_stored_model_keeps_what_was_declared(root):
    model = ml.load(root / "tests/data/models_v5/declared.json")
    assert ml.optimize(model).point == {"beds": 8, "hours": 2.5, "rate": 0.001}
    with pytest.raises(ml.RegionError, match="all the runs had load = 2"):
        ml.optimize(model, fixed={"load": 3})
