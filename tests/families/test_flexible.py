import numpy as np
import pytest

import metalib as ml
from metalib import designs

FAMILIES = pytest.mark.parametrize("family", [ml.Kriging(), ml.Neural()])
X, BETWEEN = np.linspace(0, 6, 25), np.linspace(0.1, 5.9, 50)


def rmse(model, truth=np.sin):
    return np.sqrt(np.mean((model.predict(BETWEEN) - truth(BETWEEN)) ** 2))


@FAMILIES
@pytest.mark.parametrize("replications", [1, 8])
def test_smooths_noise(noisy, family, replications):
    assert rmse(ml.fit(noisy(np.sin, X, replications, 0.2), family)) < 0.2 / np.sqrt(replications)


@pytest.mark.parametrize("replications", [1, 3])
def test_kriging_interpolates_deterministic_data(noisy, replications):
    assert rmse(ml.fit(noisy(np.sin, X, replications, 0), ml.Kriging())) < 1e-4


def test_kriging_with_nearly_repeated_points_and_points_without_variance(noisy):
    x = np.r_[X, X + 1e-12]
    assert rmse(ml.fit(noisy(np.sin, x, 4, np.where(x < 1, 0, 0.2)), ml.Kriging())) < 0.06


@FAMILIES
def test_noise_that_varies(noisy, family):
    model = ml.fit(noisy(np.sin, X, 6, 0.02 * 2**X), family)
    np.testing.assert_allclose(model.std([1, 5]), [0.04, 0.64], rtol=0.4)


@FAMILIES
def test_odd_scales_text_and_truth(family):
    def system(rng, big, small, kind, on):
        return np.sin(big / 1e9) + small * 1e6 + 2 * (kind == "b") - on + 0.05 * rng.normal()

    def points(size, seed):
        rng = np.random.default_rng(seed)
        design = designs.latin_hypercube({"big": (0, 4e9), "small": (0, 1e-6)}, size, seed=seed)
        return design.assign(kind=rng.choice(list("abc"), size), on=rng.random(size) < 0.5)

    model, truth = (
        ml.fit(ml.simulate(system, points(90, 1), 4), family),
        ml.simulate(system, points(40, 2), 50).summary(),
    )
    assert np.abs(model.predict(truth, "allow") - truth["mean"]).mean() < 0.05
    with pytest.raises(ml.RegionError, match="kind = 'z'"):
        model.predict(truth.assign(kind="z"))


@pytest.mark.long
def test_kriging_intervals_cover_a_gaussian_process():
    rng, x = np.random.default_rng(0), np.r_[X, BETWEEN]
    r = np.sqrt(5) * np.abs(x[:, None] - x) / 1.5
    root, hits = np.linalg.cholesky((1 + r + r * r / 3) * np.exp(-r) + 1e-9 * np.eye(len(x))), []
    for _ in range(80):
        seen, truth = np.split(root @ rng.normal(size=len(x)), [len(X)])
        frame = {"x": np.repeat(X, 4), "y": rng.normal(np.repeat(seen, 4), 0.3)}
        model = ml.fit(ml.Experiment(frame, "x", "y"), ml.Kriging())
        targets = {"mean": truth, "run": rng.normal(truth, 0.3)}
        hits.append(
            [
                ml.validation.coverage(model.interval(BETWEEN, kind=k), y)["inside"]
                for k, y in targets.items()
            ]
        )
    assert all(92 <= share <= 98 for share in np.mean(hits, axis=0))


def test_backpropagation_stops_at_its_error_or_its_last_epoch(noisy):
    x = np.linspace(0, 6, 300)
    runs = noisy(lambda x: x, x, 3, 0.01)
    early, late = (ml.fit(runs, ml.Neural(method="backpropagation", stop=s)) for s in (0.02, 0))
    assert (
        early.parameters.loc["epochs", "estimate"]
        < late.parameters.loc["epochs", "estimate"]
        == 750
    )
    scaled = (early.predict(x) - runs.summary()["mean"]) / (1.2 * 6)
    assert 0.015 < np.sqrt(np.mean(scaled**2)) <= 0.0201
    half = early.interval(X)["high"] - early.predict(X)
    np.testing.assert_allclose(half, 4.302653 * early.std(X) / np.sqrt(3), rtol=1e-6)  # equation 8


def test_a_seed_fixes_a_network(noisy):
    runs = noisy(np.sin, X, 3, 0.2)
    first, again, other = (ml.fit(runs, ml.Neural(seed=seed)).predict(X) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("shape", ["normal", "lognormal", "gamma"])
def test_a_distribution_has_its_mean_deviation_and_intervals(noisy, shape):
    family = ml.Distribution(ml.Polynomial(1), ml.Curve("exponential"), shape)
    model = ml.fit(noisy(lambda x: 5 + x, X, 400, np.exp(X / 4)), family)
    draws = model.sample(np.full(50_000, 4.0), np.random.default_rng(0))
    assert [draws.mean(), draws.std()] == pytest.approx([9, np.e], rel=0.03)
    assert model.interval([4], kind="run").values[0] == pytest.approx(
        np.quantile(draws, [0.025, 0.975]), rel=0.03
    )
    assert (draws.min() > 0) == (shape != "normal")


def test_the_length_of_training_is_kept_and_saved(noisy, tmp_path):
    runs = noisy(np.sin, np.linspace(0, 6, 20), 3, 0.2)
    model = ml.fit(runs, ml.Neural(method="backpropagation", epochs=7))
    assert model.parameters.loc["epochs", "estimate"] == 7
    model.save(tmp_path / "model.json")
    held_out = [
        ml.validation.cross_validate(m, runs) for m in (model, ml.load(tmp_path / "model.json"))
    ]
    assert held_out[0].equals(held_out[1])
