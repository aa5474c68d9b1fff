"""The search gives the same answer in any units, and with any constant added."""

import numpy as np
import pytest

import metalib as ml
from metalib.designs import latin_hypercube

pytestmark = pytest.mark.filterwarnings("ignore::metalib.MetalibWarning")


def quadratic(ranges, f, size=40, **options):
    design = latin_hypercube(ranges, size, seed=1, **options)
    y = f(**design)
    noise = 1e-6 * np.ptp(y) * np.random.default_rng(0).normal(size=size)
    return ml.fit(ml.Experiment(design.assign(y=y + noise), list(ranges), "y"), 2)


@pytest.mark.parametrize(
    "origin, factor, unit, fixed_cost",
    [(0, 1, 1, 0), (1, -1e-4, 1, 0), (101325, 10, 1e-6, 0), (0, 1e-9, 1e6, 1e9)],
)
def test_a_limit_is_met_at_the_same_place(origin, factor, unit, fixed_cost):
    def response(a, b, c):
        return origin + factor * sum((x / unit - 0.3) ** 2 for x in (a, b, c))

    model = quadratic(dict.fromkeys("abc", (0, unit)), response)
    limit = model, "<=" if factor > 0 else ">=", origin + 0.03 * factor
    best = ml.optimize(f"{fixed_cost} + (a + b + c) / {unit}", subject_to=[limit])
    assert best.value - fixed_cost == pytest.approx(0.6, abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_declared_equality_is_not_found_again(seed):
    rng = np.random.default_rng(seed)
    prices, centre = 10 * rng.integers(1, 10, 3), np.array([25, 15, 20])
    total = prices @ centre + 10 * rng.integers(-40, 40)
    rule = " + ".join(f"{p}*{n}" for p, n in zip(prices, "abc", strict=True)) + f" == {total}"
    ranges = dict.fromkeys("abc", (0, 60))
    model = quadratic(
        ranges, lambda a, b, c: (a - 25) ** 2 + (b - 15) ** 2 + (c - 20) ** 2, constraints=rule
    )
    nearest = centre + (total - prices @ centre) * prices / (prices @ prices)
    assert list(ml.optimize(model).point.values()) == pytest.approx(nearest, abs=0.02)


def test_a_declared_equality_replaces_one_that_was_found_in_rounded_runs():
    rule = "40*a + 90*b + 70*c == 2920"
    design = latin_hypercube(dict.fromkeys("abc", (0, 60)), 30, seed=1, constraints=rule)
    table = {name: column.round(2).tolist() for name, column in design.items()}
    table["y"] = (design["a"] - 20) ** 2 + (design["b"] - 10) ** 2
    best = ml.optimize(ml.fit(ml.Experiment(table, list("abc"), "y"), 2), constraints=rule)
    assert list(best.point.values()) == pytest.approx([20, 10, 1220 / 70], abs=0.05)


@pytest.mark.parametrize("unit", [1, 1e-5, 1e-9, 1e9])
@pytest.mark.parametrize("is_chain", [False, True])
def test_a_small_feasible_set_is_found_in_any_unit(unit, is_chain):
    rule = "<".join("abcdefgh") if is_chain else f"{'+'.join('abcdefgh')} <= {unit / 2}"
    x = latin_hypercube(
        dict.fromkeys("abcdefgh", (0, unit)), 5, seed=1, constraints=rule
    ).to_numpy()
    assert len(np.unique(x, axis=0)) == 5
    assert (np.diff(x) > 0).all() if is_chain else (x.sum(axis=1) <= unit / 2).all()


@pytest.mark.parametrize(
    "rules", [["a + b <= 10", "a + b >= 10"], ["a + b <= 10 + c", "c <= 0", "2*a + 2*b >= 20"]]
)
def test_inequalities_that_leave_no_room_are_an_equality(rules):
    ranges = dict.fromkeys("abc", (0, 10))
    assert latin_hypercube(ranges, 12, seed=1, constraints=rules)["a"].nunique() == 12
    model = quadratic(ranges, lambda a, b, c: (a - 7) ** 2 + (b - 1) ** 2 + c)
    assert ml.optimize(model, constraints=rules).point == pytest.approx(
        {"a": 8, "b": 2, "c": 0}, abs=1e-3
    )


def test_the_feasible_settings_are_counted_and_not_the_grid():
    model = quadratic(
        dict.fromkeys("abc", range(201)),
        lambda a, b, c: (a - 150) ** 2 + (b - 20) ** 2 + (c - 30) ** 2,
    )
    best = ml.optimize(model, constraints="125*a + 199*b + 349*c == 50000")
    assert best.point == {"a": 164, "b": 36, "c": 64}  # the best of the 104 solutions

    wide = {"a": range(0, 100_000, 5), "b": range(0, 140_000, 7)}
    design = latin_hypercube(wide, 15, seed=1, constraints="a + b == 100003")
    assert design["a"].nunique() == 15 and set(design.sum(axis=1)) == {100_003}
    few = latin_hypercube(
        {"a": range(2_000_001), "b": range(3)}, 3, seed=1, constraints="a + b < 2"
    )
    assert sorted(few.to_numpy().tolist()) == [[0, 0], [0, 1], [1, 0]]


@pytest.mark.parametrize("relation, best", [("<", 8), ("<=", 7)])
def test_less_than_is_strict_for_whole_numbers(relation, best):
    ranges, limits = {"n": range(1, 11)}, [("y", relation, 5)]
    choice = ml.decide(lambda rng, n: 12 - n, ranges, 60, minimize="n", subject_to=limits)
    assert (choice.point, choice.confirmed) == ({"n": best}, True)
    assert ml.optimize("n", subject_to=[(choice.models["y"], relation, 5)]).point == {"n": best}


@pytest.mark.parametrize(
    "ranges, needed",
    [
        ((1, 10_000), 2),
        (range(1, 10_001), 12.5),
        ((1, 10_000), 7000),
        (ml.Range(1, 150, log=True), 2),
    ],
)
@pytest.mark.slow
def test_both_ends_of_a_range_of_several_decades_are_searched(ranges, needed):
    def model(rng, d):
        return needed / d * rng.lognormal(-0.00125, 0.05)

    choice = ml.decide(model, {"d": ranges}, 200, minimize="d", subject_to=[("y", "<=", 1)], seed=1)
    assert needed <= choice.point["d"] <= 1.1 * needed


def test_a_small_value_in_a_range_from_zero_is_said_to_be_rough():
    choice = ml.decide(
        lambda rng, d: rng.normal(2 / (d + 0.1), 0.01),
        {"d": (0, 10_000)},
        100,
        minimize="d",
        subject_to=[("y", "<=", 1)],
    )
    assert any("small beside its range" in note for note in choice.notes)


@pytest.mark.parametrize("sign, word", [(1, "lower"), (-1, "higher")])
def test_a_tradeoff_states_its_direction(noisy, sign, word):
    model = ml.fit(noisy(lambda x: sign * (16 / x + x), np.linspace(2, 16, 12), std=0.05))
    with pytest.warns(ml.MetalibWarning, match=f"a {word} one is taken as better"):
        front = ml.tradeoff("10*x", model)
    assert f"{word} y is better" in repr(front)
    assert front["x"].iloc[[0, -1]].tolist() == pytest.approx([2, 4], abs=0.3)


def test_a_thin_band_is_covered_from_end_to_end():
    ranges, band = (
        dict.fromkeys("abcd", (0, 100)),
        ["149.99 <= a+b+c <= 150", "0 <= c - d <= 0.001"],
    )
    design = latin_hypercube(ranges, 30, seed=1, constraints=band)
    assert (design.max() - design.min() > 70).all()
    model = quadratic(ranges, lambda a, b, c, d: (a - 90) ** 2 + (b - 40) ** 2 + (d - 20) ** 2)
    assert list(ml.optimize(model, constraints=band).point.values()) == pytest.approx(
        [90, 40, 20, 20], abs=0.1
    )
