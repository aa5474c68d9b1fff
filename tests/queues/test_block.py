import math

import numpy as np
import pytest
import simpy

import metalib as ml
from metalib import Block, Network, Station, systems
from metalib.times import Exponential

ENGINES = pytest.mark.parametrize("engine", ["kernel", "simpy"])


def line(intercept, slope):
    x = np.array([1.0, 1.5, 2.0])
    return ml.fit(ml.Experiment({"x": x, "y": intercept + slope * x}, "x", "y"), 1)


def delays(block, count=1, seed=0):
    env, rng, seen = simpy.Environment(), np.random.default_rng(seed), []

    def entity():
        passed = yield block.delay(env, rng)
        seen.append(env.now if passed else math.nan)

    for _ in range(count):
        env.process(entity())
    env.run()
    return np.array(seen)


def test_delays_by_the_mean_and_composes():
    first, second = Block(line(1, 2), {"x": 1.5}), Block(line(0, 1), {"x": lambda env: 2 + env.now})
    assert delays(first) == pytest.approx([4])
    assert delays(first.then(second)) == pytest.approx([6])


def test_loses_with_a_fitted_chance():
    block = Block(line(1, 2), {"x": 1.5}, loss=line(0, 0.2))
    assert np.isnan(delays(block, 4000)).mean() == pytest.approx(0.3, abs=0.025)


def test_draws_are_never_negative(noisy):
    runs = noisy(lambda x: 0 * x + 1, [1, 1.5, 2], 500, std=1.5)
    with pytest.warns(ml.MetalibWarning, match="negative"):
        assert delays(Block(ml.fit(runs, 1), {"x": 1.5}, draw=True), 500).min() == 0
    gamma = ml.fit(runs, ml.Distribution(ml.Polynomial(0), ml.Polynomial(0), "gamma"))
    drawn = delays(Block(gamma, {"x": 1.5}, draw=True), 8000)
    assert drawn.min() > 0
    assert [drawn.mean(), drawn.std()] == pytest.approx(
        [gamma.predict(1.5)[0], gamma.std(1.5)[0]], rel=0.07
    )


@pytest.mark.parametrize("value", [-1.0, math.nan, math.inf])
def test_an_impossible_delay_is_an_error(value):
    class Anything:
        def predict(self, points, outside):
            return [value]

    with pytest.raises(ml.SimulationError, match="delay"):
        delays(Block(Anything(), {"x": lambda env: 1}))


@ENGINES
def test_leaving_the_region_stops_the_run(engine):
    block = Block(line(1, 2), {"x": ml.ObservedInterarrival(1.5, window=10)})
    network = Network(0.5, [Station("s", block, servers=math.inf)])
    with pytest.raises(ml.RegionError, match=r"x = 0.9 is outside the fitted range \[1, 2\]"):
        network.run(np.random.default_rng(0), 100, engine=engine)


@pytest.mark.parametrize("draw", [False, True])
@pytest.mark.parametrize("observed", [False, True])
def test_both_engines_run_a_block_alike_and_afresh(noisy, draw, observed):
    model = ml.fit(noisy(lambda x: 9 - x, [1, 1.5, 2], std=0.5), 1)
    x = ml.ObservedInterarrival(1.5, window=400) if observed else 1.5
    network = systems.message_network(1.5).replace(
        ["A", "B", "C"], Block(model, {"x": x}, draw=draw, loss=0.1)
    )
    first, *others = (
        network.run(np.random.default_rng(1), 400, engine=e) for e in ("kernel", "simpy", "kernel")
    )
    assert first.loss_share == pytest.approx(0.1, abs=0.05)
    for other in others:
        np.testing.assert_allclose(first.times, other.times)


def test_replace_keeps_where_entities_go_next():
    stations = [
        Station("in", 1, then="a"),
        Station("a", 1, then={"b": 0.5, "left": 0.25}),
        Station("b", 1, then={"a": 0.4, "right": 0.6}),
        Station("left", 1),
        Station("right", 1),
    ]
    network, block = Network(Exponential(9), stations), Block(line(1, 2), {"x": 1})
    replaced = network.replace(["a", "b"], block)
    assert [s.name for s in replaced.stations] == ["in", "block", "left", "right"]
    assert replaced.stations[1].then == pytest.approx({"left": 0.3125, "right": 0.375})
    with pytest.raises(ml.MetalibError, match="one entrance"):
        network.replace(["left", "right"], block)
