"""The Gaussian-process engine and the noise model, against closed forms and known means."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import metalib as ml
from metalib.core.data import Data
from metalib.core.support import LINKS, Support
from metalib.families.catalogue import evaluate
from metalib.noise import QuasiLikelihood, fit_noise
from metalib.toolkit.gp.laplace import RestrictedLikelihood
from metalib.toolkit.gp.process import KERNELS, Solution


def rmse(model, points, truth):
    return np.sqrt(np.mean((model.predict(points, "allow") - truth) ** 2))


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_gradient_and_the_average_information_are_those_of_finite_differences(kernel):
    rng = np.random.default_rng(0)
    frame = {"a": rng.random(20), "b": rng.choice(list("uvw"), 20), "y": rng.random(20)}
    data = Data.of(ml.Experiment(frame, ["a", "b"], "y"))
    reml = RestrictedLikelihood(data.region, data.x, rng.normal(size=(20, 2)))
    theta = rng.normal(0, 0.5, 10)

    def parts(theta):
        prior, noise = reml.prior(theta, kernel), np.full(20, 0.1 * np.exp(theta[1]))
        return prior, noise, Solution.of(prior.covariance, noise, data.mean)

    prior, noise, solution = parts(theta)
    gradient, information = reml.derivatives(theta, kernel, prior, noise, solution)
    numeric = optimize.approx_fprime(theta, lambda t: parts(t)[2].neg_log_likelihood(), 1e-7)
    np.testing.assert_allclose(gradient, numeric, atol=1e-4)

    def times_alpha(theta):
        prior, noise, _ = parts(theta)
        return (prior.covariance + np.diag(noise)) @ solution.weights()

    products = optimize.approx_fprime(theta, times_alpha, 1e-7)
    expected = products.T @ solution.precision() @ products / 2
    np.testing.assert_allclose(information, expected, atol=1e-4)


def test_the_restricted_likelihood_is_the_density_of_the_contrasts():
    rng = np.random.default_rng(0)
    y, contrasts = rng.normal(size=6), np.diff(np.eye(6), axis=0)
    gaps = []
    for _ in range(2):
        factor = rng.normal(size=(6, 8))
        covariance = contrasts @ factor @ factor.T @ contrasts.T
        density = stats.multivariate_normal(cov=covariance).logpdf(contrasts @ y)
        gaps.append(Solution.of(factor @ factor.T, np.zeros(6), y).neg_log_likelihood() + density)
    assert gaps[0] == pytest.approx(gaps[1])


@pytest.mark.parametrize(
    "name, bounds",
    [("raw", (0, 1)), ("log", (0.1, np.inf)), ("log", (-np.inf, 2)), ("logit", (-1, 3))],
)
def test_a_link_agrees_with_its_inverse_its_slope_and_its_source(name, bounds):
    link, mean = LINKS[name](Support(*bounds)), np.array([0.3, 0.9])
    f = link(mean)
    np.testing.assert_allclose(link.inverse(f), mean)
    np.testing.assert_allclose(link.slope(f), (link.inverse(f + 1e-7) - mean) / 1e-7, rtol=1e-5)
    np.testing.assert_allclose(evaluate(link.inverse_source("f"), {"f": f}), mean)
    for source, expected in zip(link.source("m"), [f, link.slope(f)], strict=True):
        np.testing.assert_allclose(evaluate(source, {"m": mean}), expected)


@pytest.mark.parametrize(
    "draw, power, kurtosis",
    [
        (lambda rng, mean: rng.normal(mean + 50, 2), 0, 0),
        (lambda rng, mean: rng.gamma(2, mean / 2), 2, 3),
        (lambda rng, mean: mean * rng.exponential(size=len(mean)), 2, 6),
    ],
)
def test_the_noise_model_finds_the_variance_function_and_the_kurtosis(draw, power, kurtosis):
    rng = np.random.default_rng(0)
    x = np.repeat(np.arange(400.0), 30)
    means = np.repeat(np.exp(rng.uniform(0, 3, 400)), 30)
    data = Data.of(ml.Experiment({"x": x, "y": draw(rng, means)}, "x", "y"))
    unit = QuasiLikelihood.unit(data, Support(0))
    found = fit_noise(unit, data, means[::30] + 50 * (not power))
    assert found.power == power
    assert found.kurtosis == pytest.approx(kurtosis, abs=0.2, rel=0.25)


@pytest.mark.parametrize("options", [{}, {"scale": "log"}, {"bounds": (None, None)}])
def test_kriging_by_name_is_the_kriging_that_is_chosen(options):
    def runs():
        design = np.linspace(0, 10, 14)
        return ml.simulate(lambda rng, x: rng.normal(20 * abs(x - 4.2) + 5, 0.5), design, 5, 1)

    chosen, x = ml.fit(runs(), **options), np.linspace(0, 10, 51)
    assert chosen.name == "kriging"
    for family in ("kriging", ml.Kriging()):
        named = ml.fit(runs(), family, **options)
        assert named.interval(x).equals(chosen.interval(x))
        assert np.array_equal(named.predict(x), chosen.predict(x))
    if "scale" not in options:  # the log of two straight lines is not among the candidates
        low, high = chosen.interval([4.2]).iloc[0]
        assert low < 5 < high


def test_the_posteriors_quantiles_draws_and_distribution_function_agree(noisy):
    model = ml.fit(noisy(lambda x: 3 + np.sin(x), np.linspace(0, 6, 9), 4, 0.3), "kriging")
    x = np.array([[0.4], [3.3]])
    ends = model.interval(x[:, 0], 0.8).to_numpy()
    draws = model.coded.draw_means(x, 40_000, seed=0)
    np.testing.assert_allclose(np.quantile(draws, [0.1, 0.9], axis=0).T, ends, atol=0.01)
    np.testing.assert_allclose(model.coded.cdf(x[:1], ends[0]), [[0.1, 0.9]], atol=1e-8)


def over_many_decades(seed=0):
    def system(rng, a, b):
        return np.exp(25 * a**2 - 6 * b + np.sin(4 * b)) * rng.lognormal(-0.3, 0.77)

    design = ml.designs.latin_hypercube({"a": (0, 1), "b": (0, 1)}, 50, seed=seed)
    truth = np.exp(25 * design["a"] ** 2 - 6 * design["b"] + np.sin(4 * design["b"]))
    return ml.simulate(system, design, 5, seed), design, truth


def within_a_factor_of_two(predicted, truth):
    return np.mean((truth / 2 < predicted) & (predicted < 2 * truth))


@pytest.mark.parametrize("seed", range(3))
def test_a_response_over_many_decades(seed):
    runs, design, truth = over_many_decades(seed)
    assert within_a_factor_of_two(ml.fit(runs).predict(design), truth) > 0.9


def test_bayes_factors_are_predicted_at_points_that_were_held_out(reference):
    table, inputs = pd.read_csv(reference / "studies" / "bayes_factor_2d.csv"), ["beta", "alpha"]
    held_out = table.groupby(inputs).ngroup() % 3 == 0
    model = ml.fit(ml.Experiment(table[~held_out], inputs, "bayes_factor"))
    means = table[held_out].groupby(inputs, as_index=False).mean()
    assert within_a_factor_of_two(model.predict(means, "allow"), means["bayes_factor"]) > 0.5


@pytest.fixture(scope="module")
def outbreaks():
    """An outbreak dies out or takes off, so a point's sample variance follows from its mean."""

    def probability(x):
        return 0.03 + 0.9 / (1 + np.exp(6 - 10 * x))

    def outbreak(rng, x):
        return rng.normal(200, 5) if rng.random() < probability(x) else rng.exponential(3)

    x = np.linspace(0, 1, 41)
    truth = 3 + 197 * probability(x)
    models = [ml.fit(ml.simulate(outbreak, x[::2], 8, seed)) for seed in range(20)]
    return x, truth, models


@pytest.mark.long
def test_two_peaked_runs_are_not_pulled_towards_their_quiet_points(outbreaks):
    x, truth, models = outbreaks
    bias = np.mean([model.predict(x) for model in models], axis=0) - truth
    assert np.abs(bias).max() < 10


@pytest.mark.long
@pytest.mark.xfail(strict=True, reason="86%: too narrow where no large run has yet occurred")
def test_the_intervals_of_two_peaked_runs_cover(outbreaks):
    x, truth, models = outbreaks
    covered = [ml.validation.coverage(model.interval(x), truth)["inside"] for model in models]
    assert np.mean(covered) > 88


def with_levels(count):
    rng = np.random.default_rng(0)
    level = np.repeat(np.arange(count), 6)
    x = np.tile([0, 0, 0.5, 0.5, 1, 1], count)
    frame = {"part": [f"p{k}" for k in level], "x": x, "y": rng.normal(level % 7 + x, 0.1)}
    return ml.Experiment(frame, ["part", "x"], "y")


def test_too_many_levels_are_refused():
    with pytest.raises(ml.FitError, match=r"at most 100 levels.*'part' has 300"):
        ml.fit(with_levels(300))


@pytest.mark.long
def test_as_many_levels_as_are_allowed():
    runs = with_levels(100)
    model = ml.fit(runs)
    assert model.predict({"part": "p10", "x": 0.25}) == pytest.approx(3.25, abs=0.15)
    assert ml.assess(model, runs, tolerance=1).status == "adequate"


def large_table(mean, noise, inputs=5, size=4000):
    rng, names = np.random.default_rng(1), list("abcdefgh"[:inputs])
    x, new = (pd.DataFrame(rng.random((n, inputs)), columns=names) for n in (size, 1000))
    return ml.Experiment(x.assign(y=noise(rng, mean(x))), names, "y"), new, mean(new)


@pytest.mark.long
@pytest.mark.parametrize(
    "mean, noise, most",
    [
        (
            lambda x: 10 * np.sin(3 * x.a * x.b) + 20 * (x.c - 0.5) ** 2,
            lambda r, m: r.normal(m),
            0.2,
        ),
        (lambda x: np.maximum(x.a + x.b * x.c, 2 * x.d * x.e), lambda r, m: m, 0.008),
        pytest.param(
            lambda x: 1 / (1.1 - x.a * x.b) + x.c * x.d,
            lambda r, m: r.gamma(4, m / 4),
            0.15,
            marks=pytest.mark.xfail(strict=True, reason="0.26, stated as 0.10: a pole by a corner"),
        ),
    ],
)
def test_a_large_table_states_about_its_true_error(mean, noise, most, tmp_path):
    runs, new, truth = large_table(mean, noise)
    model = ml.fit(runs)
    error = rmse(model, new, truth)
    assert error < most
    assert 0.5 < ml.assess(model, runs).error / error < 2
    model.save(tmp_path / "model.json")
    assert np.array_equal(
        ml.load(tmp_path / "model.json").predict(new, "allow"), model.predict(new, "allow")
    )


@pytest.mark.long
def test_a_large_table_of_one_value():
    runs, new, truth = large_table(lambda x: 0 * x.a + 7.5, lambda r, m: m)
    assert (ml.fit(runs).interval(new, outside="allow") == 7.5).all(axis=None)


@pytest.mark.long
def test_a_large_table_has_parameters_when_every_candidate_has_a_trend():
    x = np.linspace(0, 1, 3300)
    assert len(ml.fit(ml.Experiment({"x": x, "y": np.sin(40 * x)}, "x", "y")).parameters)


@pytest.mark.parametrize("seed", range(3))
def test_a_flat_part_does_not_spoil_the_rest(seed):
    design = ml.designs.latin_hypercube({"demand": range(10, 61), "idle": (0.3, 4)}, 20, seed=seed)
    runs = ml.Experiment(
        design.assign(y=9.0 * np.minimum(design["demand"], 30) - 150), list(design), "y"
    )
    demand = np.arange(design["demand"].min(), design["demand"].max())
    truth = 9 * np.minimum(demand, 30) - 150
    assert rmse(ml.fit(runs), {"demand": demand, "idle": 2}, truth) < 0.1 * truth.std()
