"""Linear constraints between inputs, from the text to the saved model."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import metalib as ml
from metalib.constraints.parsing import parse_constraints

STOCK = {"s": range(5, 51), "S": range(10, 91)}
SHARES = dict.fromkeys("abc", (0, 1))
NAMES = ["a", "b", "rate (1/h)", "rule"]


def stock(rng, s, S):
    """Least at s = 30, S = 20 in the box, and at s = 24, S = 25 or a step higher if s < S."""
    assert s < S
    return rng.normal(((s - 30) ** 2 + (S - 20) ** 2) / 50, 0.01)


def blend(a, b, c):
    """Greatest at a = 0.4, b = 0.6, c = 0."""
    return 10 * a + 14 * b + 5 * c + 20 * a * b


def shares_table(digits=15):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.dirichlet([1, 1, 1], 40).round(digits), columns=list("abc"))
    return table.assign(output=rng.normal(blend(**table), 0.02))


@pytest.fixture(scope="module")
def fitted():
    design = ml.designs.latin_hypercube(STOCK, 30, seed=1, constraints="s < S")
    runs = ml.simulate(stock, design, 2, seed=1)
    return ml.fit(runs), runs


def parsed(text):
    found = parse_constraints(text, NAMES, [True, True, True, False])
    return [(each.coefficients[:3].tolist(), each.relation, each.bound) for each in found]


@pytest.mark.parametrize(
    "text, expected",
    [
        ("a < b", [([1, -1, 0], "<", 0)]),
        ("40*a + b*70 ≤ 600", [([40, 70, 0], "<=", 600)]),
        ("a + b = 1", [([1, 1, 0], "==", 1)]),
        ("2*(a - 1) >= -b/4", [([-2, -0.25, 0], "<=", -2)]),
        ("rate (1/h) > `a`", [([1, 0, -1], "<", 0)]),
        ("0 <= a - b <= 5", [([-1, 1, 0], "<=", 0), ([1, -1, 0], "<=", 5)]),
    ],
)
def test_a_constraint_is_read_as_it_is_written(text, expected):
    assert parsed(text) == expected


@pytest.mark.parametrize(
    "text, why",
    [
        ("a * b < 1", "linear"),
        ("a ** 2 < 1", "linear"),
        ("a + b", "it needs <"),
        ("a != b", "it needs <"),
        ("a < bb", "no input 'bb'"),
        ("rule < 2", "not a number"),
        ("a - a < 1", "does not depend"),
        ("a / 0 < 1", "finite"),
        ("a <", "write sums"),
        ("a + " * 1000 + "1 < 2", "longer than"),
        (lambda a, b: a < b, "constraints must be texts"),
    ],
)
def test_anything_else_is_refused(text, why):
    with pytest.raises(ml.MetalibError, match=why):
        parsed(text)


def test_a_constraint_is_never_run_as_code(tmp_path):
    with pytest.raises(ml.MetalibError, match="linear"):
        parsed(f"a < open({str(tmp_path / 'made')!r}, 'w').write('1')")
    assert not list(tmp_path.iterdir())


@given(st.text("ab01.+-*/()<=> e", max_size=12))
def test_any_text_is_read_or_refused(text):
    try:
        found = parsed(text)
    except ml.MetalibError:
        return
    assert all(any(coefficients) and np.isfinite(bound) for coefficients, _, bound in found)


def test_grids_keep_the_points_that_are_allowed():
    levels = dict.fromkeys("abc", [0, 0.1, 0.3, 0.6, 1])
    design = ml.designs.factorial(levels, constraints="a + b + c == 1")
    tenths = [each for each in itertools.product([0, 1, 3, 6, 10], repeat=3) if sum(each) == 10]
    assert sorted(map(tuple, (10 * design).round().to_numpy())) == tenths
    strict = ml.designs.lattice({"s": range(1, 4), "S": range(1, 4)}, 3, constraints="s < S")
    assert strict.to_numpy().tolist() == [[1, 2], [1, 3], [2, 3]]
    with pytest.raises(ml.MetalibError, match="s > S"):
        ml.designs.latin_hypercube({"s": (0, 1), "S": (2, 3)}, 5, seed=1, constraints="s > S")


@pytest.mark.parametrize("count", [3, 10])
def test_shares_are_spread_evenly_over_the_simplex(count):
    names = [f"x{i}" for i in range(count)]
    total = " + ".join(names) + " == 1"
    design = ml.designs.latin_hypercube(
        dict.fromkeys(names, (0, 1)), 100, seed=1, constraints=total
    )
    np.testing.assert_allclose(design.sum(axis=1), 1)
    for name in names:  # each share of a uniform point has a beta distribution
        assert stats.kstest(design[name], stats.beta(1, count - 1).cdf).statistic < 0.2


def test_they_hold_in_the_verdict_the_next_runs_and_a_saved_model(fitted, tmp_path):
    model, runs = fitted
    model.save(tmp_path / "model.json")
    for each in (model, ml.load(tmp_path / "model.json")):
        worst = ml.assess(each, runs).worst_point
        assert worst["s"] < worst["S"]
        assert ml.suggest(each, runs, 60).eval("s < S").all()
        assert ml.optimize(each).point in ({"s": 24, "S": 25}, {"s": 25, "S": 26})
        with pytest.warns(ml.MetalibWarning, match="breaks s < S"):
            each.predict({"s": 40, "S": 20})


def test_refine_never_runs_what_they_rule_out(fitted):
    with pytest.warns(ml.MetalibWarning, match="after 30 more runs"):
        done = ml.refine(stock, fitted[1], tolerance=1e-4, budget=30)
    assert done.spent == 30 and done.runs.constraints == ["s < S"]


def test_solve_stays_within_them(fitted):
    model, _ = fitted  # at s = 30 the mean is 2 for S = 10 and for S = 30, and 8 for S = 40
    assert ml.solve(model, 8, vary="S", fixed={"s": 30}).value == pytest.approx(40, abs=0.1)
    with pytest.raises(ml.MetalibError):
        ml.solve(model, 1, vary="S", fixed={"s": 30})


def test_a_budget_can_be_added_to_a_fitted_model(fitted):
    model, _ = fitted
    allowed = [(s, S) for s in STOCK["s"] for S in STOCK["S"] if s < S and 3 * s + S <= 70]
    best = min(allowed, key=lambda each: (each[0] - 30) ** 2 + (each[1] - 20) ** 2)
    assert tuple(ml.optimize(model, constraints="3*s + S <= 70").point.values()) == best
    with pytest.raises(ml.RegionError, match="no setting"):
        ml.optimize(model, constraints="s + S <= 3")


def test_plots_draw_nothing_that_they_rule_out(fitted):
    axes = ml.plots.profiles(*fitted, at={"s": 30, "S": 40})
    along_s, along_S = (ax.lines[0].get_xdata() for ax in np.ravel(axes))
    assert along_s.max() < 40 and along_S.min() > 30
    (filled, *_) = ml.plots.contour(fitted[0], "s", "S").collections
    s, S = np.vstack([path.vertices for path in filled.get_paths()]).T
    assert (s < S + 1).all() and (s > 45).any()


def test_runs_that_break_a_declared_constraint_are_kept_with_a_warning():
    table = {"s": [1, 5, 2], "S": [3, 4, 6], "cost": [1, 2, 3]}
    with pytest.warns(ml.MetalibWarning, match="1 of the 3 rows break s < S, first at s = 5"):
        runs = ml.read(pd.DataFrame(table), ["s", "S"], "cost", constraints="s < S")
    assert len(runs.runs) == 3


@pytest.mark.parametrize("digits", [15, 3])
def test_shares_that_sum_to_one_are_found_and_kept(digits):
    runs = ml.read(shares_table(digits), list("abc"), "output")
    with pytest.warns(ml.MetalibWarning, match="move together"):
        model, quadratic = ml.fit(runs), ml.fit(runs, 2)
    best = ml.optimize(model, maximize=True)
    assert best.point == pytest.approx({"a": 0.4, "b": 0.6, "c": 0}, abs=0.02)
    assert best.low < blend(**best.point) < best.high < best.low + 0.1
    assert len(quadratic.parameters) == 6  # as many as Scheffé's polynomial has
    assert quadratic.predict(best.point) == pytest.approx(blend(**best.point), abs=0.03)
    np.testing.assert_allclose(ml.suggest(model, runs, 12)[list("abc")].sum(axis=1), 1, atol=2e-3)
    assert "a + b + c == 1" in repr(ml.assess(model, runs))


def test_inputs_that_are_only_correlated_are_not_tied_but_a_far_optimum_is_warned_of():
    rng = np.random.default_rng(1)
    a = rng.random(40)
    table = pd.DataFrame({"a": a, "b": a + rng.normal(0, 0.05, 40)})
    with pytest.warns(ml.MetalibWarning, match="cannot be told apart"):
        model = ml.fit(ml.Experiment(table.eval("y = a - b"), ["a", "b"], "y"), 1)
    with pytest.warns(ml.MetalibWarning, match="far from every run"):
        best = ml.optimize(model)
    assert best.value < -0.9


def test_sensitivity_is_over_the_allowed_settings():
    design = ml.designs.latin_hypercube(SHARES, 20, seed=1, constraints="a < b")
    model = ml.fit(ml.simulate(lambda rng, a, b, c: rng.normal(a + c, 1e-3), design, 2), 1)
    # In the triangle a < b the variance of a is 1/18, and that of c is 1/12.
    assert ml.sensitivity(model).loc["c", "total"] == pytest.approx(0.6, abs=0.04)


@pytest.mark.parametrize("point", [(0.4, 0.6, 0), (1, 0, 0), (0.2, 0.3, 0.5)])
def test_each_share_can_be_swept_from_anywhere_over_its_whole_range(point):
    design = ml.designs.lattice(SHARES, 3, constraints="a + b + c == 1")
    region = ml.fit(ml.simulate(lambda rng, **p: blend(**p), design, 1), 1).coded.region
    for i in range(3):
        line = region.settable(region.along(i, np.array(point, float), 5))
        np.testing.assert_allclose(line[:, i], np.linspace(0, 1, 5), atol=1e-12)
        np.testing.assert_allclose(line.sum(axis=1), 1)
