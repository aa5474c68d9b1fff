"""Exported functions, compiled and run, against `predict`."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metalib as ml
from metalib.core.metamodel import with_parts
from metalib.families.catalogue import ENTRIES, evaluate
from metalib.toolkit.gp.trends import derivative
from metalib.toolkit.storage.exports import c_string

SAVED = sorted(Path(__file__).parents[2].glob("data/models_v[234]/*.json"))
SAVED = [path for path in SAVED if path.stem not in ("answers", "own_curve")]
ODD = 'a "b" */ \\'


def run(model, language, points, folder):
    source, rows = model.source(language, "f"), list(points.itertuples(index=False, name=None))
    if language == "python":
        exec(source, names := {})
        return [names["f"](*row) for row in rows]
    tool = shutil.which("cc" if language == "c" else "node") or pytest.skip(
        f"nothing runs {language}"
    )
    if language == "javascript":
        (folder / "f.js").write_text(
            f"{source}for (const row of {json.dumps(rows)}) console.log(f(...row));"
        )
        return list(map(float, subprocess.check_output([tool, folder / "f.js"]).split()))
    calls = (
        ", ".join(c_string(v) if isinstance(v, str) else repr(float(v)) for v in row)
        for row in rows
    )
    main = "".join(f'printf("%.17g\\n", f({each}));' for each in calls)
    (folder / "f.c").write_text(f"{source}#include <stdio.h>\nint main(void) {{ {main} }}\n")
    subprocess.check_call([tool, "-std=c99", "-Wall", "-Werror", "f.c", "-lm"], cwd=folder)
    return list(map(float, subprocess.check_output([folder / "a.out"]).split()))


def check(model, language, folder):
    rng = np.random.default_rng(1)
    points = pd.DataFrame(
        {
            n: rng.uniform(*v, 25) if isinstance(v, tuple) else rng.choice(np.array(v, object), 25)
            for n, v in model.region.items()
        }
    )
    predicted = model.predict(points)
    np.testing.assert_allclose(
        run(model, language, points, folder), predicted, 0, 1e-5 * np.ptp(predicted)
    )


@pytest.fixture(scope="module")
def chosen():
    """Kriging as the choice gives it: around curves and polynomials, and on every scale."""

    def mixed(rng, **point):
        return rng.gamma(
            50,
            (1 + np.sin(5 * point["x"]) ** 2 * np.log(point["for"]) + (point["k\n"] == ODD)) / 50,
        )

    design = ml.designs.latin_hypercube(
        {"x": (0, 1), "for": (1, 900), "k\n": [ODD, "</script>é"]}, 40, seed=1
    )
    experiments = [
        ml.simulate(mixed, design, 3),
        ml.simulate(lambda rng, x: rng.gamma(30, 1 / 30 / (1.1 - x)), np.linspace(0, 1, 9), 5),
        ml.simulate(lambda rng, x: rng.binomial(80, 0.9 * x**2) / 80, np.linspace(0, 1, 9), 5),
    ]
    models = [ml.fit(runs) for runs in experiments]
    return [with_parts(model, surface=model.coded.mean_posterior) for model in models]


@pytest.mark.parametrize("language", ["python", "c", "javascript"])
@pytest.mark.slow
def test_every_family(chosen, language, tmp_path):
    for model in [*chosen, *map(ml.load, SAVED)]:
        check(model, language, tmp_path)


@pytest.mark.parametrize("name", ENTRIES)
def test_the_derivative_of_each_curve_is_that_of_a_complex_step(name):
    entry = ENTRIES[name]
    values = dict(zip(entry.names, [0.7, 1.3, 2.9, 0.4, 1.1], strict=False))
    direction = dict(zip(entry.names, [1, -2, 0.5, 3, -1e-5], strict=False))
    known = {"x": 0.6, "x0": 0.1, "x1": 0.9}
    stepped = {n: values[n] + 1e-30j * direction[n] for n in values}
    expected = evaluate(entry.formula, known | stepped).imag / 1e-30
    assert evaluate(derivative(entry.formula, direction), known | values) == pytest.approx(expected)


def test_an_export_that_would_be_wrong_is_refused(noisy):
    model = ml.fit(noisy(np.sin, np.linspace(1, 9, 200), 2, 0.3), 45)
    for export in (model.source, model.formula):
        with pytest.raises(ml.MetalibError, match="would be off by"):
            export("c")
    with pytest.raises(ml.MetalibError, match="your own curve"):
        ml.fit(noisy(np.sqrt, [1, 2, 3]), ml.Curve(lambda x, a: a * x)).source()
