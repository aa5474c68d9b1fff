import math
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import metalib as ml
from metalib import Network, Station, systems
from metalib.times import Constant, Exponential, Gamma, Lognormal, Normal, Triangular, Uniform

ENGINES = pytest.mark.parametrize("engine, size", [("kernel", 200_000), ("simpy", 4000)])


def runs(network, engine, size, count=12):
    rng = np.random.default_rng(1)
    return [network.run(rng, size, warmup=size // 10, engine=engine) for _ in range(count)]


def agrees(values, truth):
    return stats.ttest_1samp(values, truth).pvalue > 0.001


@ENGINES
@pytest.mark.parametrize("servers, places", [(1, 0), (2, 3), (6, 1)])
def test_m_m_c_k(engine, size, servers, places):
    load = 0.9 * servers
    chances = np.cumprod([1] + [load / min(n, servers) for n in range(1, servers + places + 1)])
    chances /= chances.sum()
    station = Station("s", Exponential(load), servers=servers, waiting=places)
    found = runs(Network(Exponential(1), [station]), engine, size)
    admitted = 1 - chances[-1]
    assert agrees([r.loss_share for r in found], chances[-1])
    assert agrees([r.mean_time for r in found], chances @ np.arange(len(chances)) / admitted)
    assert agrees([r.stations.loc["s", "utilisation"] for r in found], 0.9 * admitted)


@ENGINES
@pytest.mark.parametrize(
    "time, mean, variance",
    [(1, 1, 0), (Uniform(0, 2), 1, 1 / 3), (Gamma(1, 1.5), 1, 2.25), (Lognormal(1, 0.5), 1, 0.25)],
)
def test_pollaczek_khinchine(engine, size, time, mean, variance):
    found = runs(Network(Exponential(2), [Station("s", time)]), engine, size)
    assert agrees([r.mean_time for r in found], mean + (variance + mean**2) / 2 / (2 - mean))


@ENGINES
def test_jackson_network_with_feedback(engine, size):
    stations = [
        Station("a", Exponential(0.4), then={"b": 0.5, "c": 0.3}),
        Station("b", Exponential(0.8), then={"a": 0.4}),
        Station("c", Exponential(3), servers=math.inf),
    ]
    a, b, c = 1.25 * 0.4, 0.625 * 0.8, 0.375 * 3  # visits times mean service
    found = runs(Network(Exponential(1), stations), engine, size)
    assert agrees([r.mean_time for r in found], a / (1 - a) + b / (1 - b) + c)
    assert agrees([r.stations.loc["c", "busy"] for r in found], c)


@pytest.mark.parametrize(
    "time, truth",
    [
        (Exponential(2), stats.expon(0, 2)),
        (Uniform(1, 4), stats.uniform(1, 3)),
        (Triangular(2, 5, 10), stats.triang(3 / 8, 2, 8)),
        (Normal(10, 2), stats.norm(10, 2)),
        (Gamma(1, 2), stats.gamma(0.25, scale=4)),
        (Gamma(6, 2), stats.gamma(9, scale=2 / 3)),
        (Lognormal(math.exp(0.5), math.sqrt(math.e * (math.e - 1))), stats.lognorm(1)),
    ],
)
def test_times_have_their_distributions(time, truth):
    network = Network(50, [Station("s", time, servers=math.inf)])
    assert (
        stats.kstest(network.run(np.random.default_rng(2), 20_000).times, truth.cdf).pvalue > 1e-3
    )


@st.composite
def networks(draw):
    names = "abcd"[: draw(st.integers(1, 4))]
    times = st.sampled_from([Exponential(1), Uniform(0.5, 3), Gamma(2, 1), Triangular(0, 1, 2)])
    stations = [
        Station(
            name,
            draw(times),
            servers=draw(st.sampled_from([1, 2, 5, math.inf])),
            waiting=draw(st.sampled_from([0, 1, 4, math.inf])),
            then=draw(st.dictionaries(st.sampled_from(names), st.sampled_from([0.1, 0.2]))),
        )
        for name in names
    ]
    return Network(Exponential(draw(st.sampled_from([0.5, 2]))), stations)


@settings(max_examples=60)
@given(networks(), st.integers(0, 50))
def test_the_engines_agree_entity_by_entity(network, warmup):
    kernel, simpy = (
        network.run(np.random.default_rng(3), 200, warmup=warmup, engine=e)
        for e in ("kernel", "simpy")
    )
    np.testing.assert_allclose(kernel.times, simpy.times, atol=1e-9)
    pd.testing.assert_frame_equal(kernel.stations, simpy.stations)


@pytest.mark.parametrize("engine", ["kernel", "simpy"])
def test_a_departure_makes_room_for_an_arrival_at_the_same_moment(engine):
    run = Network(1, [Station("s", 1, waiting=0)]).run(np.random.default_rng(0), 50, engine=engine)
    assert run.lost == 0 and set(run.times) == {1}


@pytest.mark.parametrize("engine", ["kernel", "simpy"])
@pytest.mark.slow
def test_a_run_that_cannot_finish_is_an_error(engine):
    blocked = Network(1, [Station("s", 1e12, waiting=0)])
    with pytest.raises(ml.SimulationError, match="cannot finish"):
        blocked.run(np.random.default_rng(0), 10, engine=engine)


@pytest.mark.parametrize("engine", ["kernel", "simpy"])
def test_a_function_can_be_a_time(engine):
    def run(time):
        return Network(10, [Station("s", time)]).run(np.random.default_rng(0), 99, engine=engine)

    assert set(run(lambda rng: rng.choice([2, 3])).times) == {2, 3}
    with pytest.raises(ml.SimulationError, match="nan"):
        run(lambda rng: math.nan)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Network(1, [Station("a", 1, then="a")]), "can never leave"),
        (lambda: Network(1, [Station("desk", 1, then={"dsk": 0.5})]), "did you mean 'desk'"),
        (lambda: Network(Constant(0), [Station("a", 1)]), "above 0"),
        (lambda: Network(1, [Station("a", 1)] * 2), "two stations"),
        (lambda: Station("a", 1, then={"a": 0.7, "b": 0.7}), "sum to 1 or less"),
        (lambda: Station("a", 1, servers=0), "servers"),
        (lambda: Exponential(math.nan), "finite"),
        (lambda: Triangular(1, 5, 2), "mode"),
    ],
)
def test_bad_descriptions(make, message):
    with pytest.raises(ml.MetalibError, match=message):
        make()


def test_the_diagram_keeps_names_as_text():
    svg = ElementTree.fromstring(Network(1, [Station("<b>&", 1, then={"<b>&": 0.2})])._repr_svg_())
    assert {"<b>&", "0.2", "out 0.8"} <= {node.text for node in svg}


def test_the_picture_marks_losses_and_the_subsystem():
    ax = ml.plots.network(ml.systems.message_network(1.5), subsystem=["A", "B", "C"])
    words = [text.get_text() for text in ax.texts]
    assert words.count("lost if full") == 3 and "the subsystem" in words


def test_the_paint_shop_meets_theory():
    assert agrees(ml.simulate(systems.paint_shop, [11], 300, seed=1).runs["y"], 15.2)


def test_inventory_engines_agree():
    for policy in [(20, 20), (60.5, 3, 10, 9), (-5, 80)]:
        costs = [
            systems.inventory(np.random.default_rng(4), *policy, engine=e)
            for e in ("kernel", "simpy")
        ]
        assert costs[0] == pytest.approx(costs[1], rel=1e-10)


@pytest.mark.parametrize("engine", ["kernel", "simpy"])
def test_inventory_takes_the_systems_figures(engine):
    """With no orders, the stock falls from 1,000 by 6 a period, and averages 700 over 100."""
    figures = {"initial_stock": 1000, "holding_cost": 2, "demand_gap": 0.5, "demand_sizes": [3]}
    rng = np.random.default_rng(0)
    costs = [systems.inventory(rng, 0, 1, periods=100, **figures, engine=engine) for _ in range(50)]
    assert np.mean(costs) == pytest.approx(2 * 700, rel=0.02)


def test_inventory_against_law_and_kelton(reference):
    book = pd.read_csv(reference / "textbook" / "nine_policies.csv")
    design = {"reorder_point": book["s"], "reorder_quantity": book["S"] - book["s"]}
    ours = ml.simulate(systems.inventory, design, 1000, seed=1).summary()
    z = (book["total"] - ours["mean"]) / ours["std"]  # the book has one run a policy
    assert stats.chi2.sf(z @ z, 9) > 0.01


def test_warmup_finds_a_known_transient():
    series = np.random.default_rng(0).normal(size=(10, 1000)) - 5 * (np.arange(1000) < 100)
    assert 100 <= ml.warmup(series).cut <= 120
    found = ml.warmup(np.r_[0, 3, 9, 2, 6, np.ones(20)], window=2)
    np.testing.assert_allclose(found.moving_average[:4], [0, 4, 4, 4.2])
    with pytest.warns(ml.MetalibWarning, match="never settles"):
        ml.warmup(np.arange(500.0))
