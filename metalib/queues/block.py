"""A fitted metamodel as a delay inside a simulation."""

import copy
import math
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import simpy

from metalib.errors import MetalibError, SimulationError, check_known, check_whole, warn

_BATCH = 256  # draws taken at a time when the inputs are fixed


@dataclass
class _Stage:
    """One metamodel within a block, with its inputs and its probability of loss."""

    model: Any
    inputs: dict[str, Any]
    draw: bool
    loss: Any
    fixed: tuple[float, float] | None = None  # the mean delay and the probability of loss
    drawn: list[float] = field(default_factory=list)
    drawn_for: Any = None

    def mean(self, point: dict[str, Any]) -> float:
        mean = float(np.ravel(self.model.predict(point, outside="raise"))[0])
        if not 0 <= mean < math.inf:
            raise SimulationError(f"the block's metamodel gives a delay of {mean} at {point}")
        return mean

    def probability(self, point: dict[str, Any]) -> float:
        probability = self.loss
        if hasattr(probability, "predict"):
            probability = np.ravel(probability.predict(point, outside="raise"))[0]
        if not math.isfinite(probability):
            raise SimulationError(f"the block's probability of loss is {probability} at {point}")
        return min(max(float(probability), 0.0), 1.0)

    def sample(self, point: dict[str, Any], size: int, rng: np.random.Generator) -> list[float]:
        points = {name: np.repeat(value, size) for name, value in point.items()}
        if hasattr(self.model, "coded"):  # a metalib model, whose `sample` checks the region
            draws = self.model.sample(points, rng, outside="raise")
        else:
            self.mean(point)
            draws = self.model.sample(points, rng)
        if not np.isfinite(draws).all():
            raise SimulationError(f"the block's metamodel drew a non-finite delay at {point}")
        if np.min(draws) < 0:
            self.mean(point)  # raises an error if the mean is negative too
            warn(
                "a block drew a negative delay and used 0; call fit without a family to avoid "
                "negative draws"
            )
        return np.maximum(draws, 0).tolist()

    def next(self, env: Any, rng: Any) -> tuple[float, float]:
        """The next entity's delay and its probability of being lost."""
        point = {name: v(env) if callable(v) else v for name, v in self.inputs.items()}
        if not self.draw:
            return self.fixed or (self.mean(point), self.probability(point))
        probability = self.fixed[1] if self.fixed else self.probability(point)
        if not self.drawn or self.drawn_for != (env, rng):
            self.drawn = self.sample(point, _BATCH if self.fixed else 1, rng)
            self.drawn_for = env, rng
        return self.drawn.pop(), probability


class Block:
    """A metamodel as a delay inside a simulation.

    Args:
        model: The metamodel of the delay.
        inputs: For each input a value, or a function of the environment that is called as each
            entity enters.
        draw: Whether each delay is a random draw from the model. Otherwise it is the predicted
            mean.
        loss: The probability that the entity is lost: a number, or a second metamodel.

    Raises:
        RegionError: An input is outside the fitted region. During a run, that stops it.

    Example:
        >>> import metalib as ml
        >>> line = ml.fit(ml.Experiment({"x": [1, 2, 3], "y": [3, 5, 7]}, "x", "y"), 1)
        >>> ml.Block(line, {"x": 2})
        Block(polynomial of degree 1)
    """

    def __init__(
        self, model: Any, inputs: Mapping[str, Any], *, draw: bool = False, loss: Any = 0.0
    ) -> None:
        if not hasattr(model, "sample" if draw else "predict"):
            raise MetalibError(f"a block needs a fitted metamodel, not {model!r}")
        if not isinstance(inputs, Mapping) or any(np.ndim(v) for v in inputs.values()):
            raise MetalibError(f"inputs must give each input one value or function: {inputs!r}")
        if not hasattr(loss, "predict") and not (isinstance(loss, int | float) and 0 <= loss <= 1):
            raise MetalibError(f"loss must be a probability or a metamodel, not {loss!r}")
        known = [*getattr(model, "inputs", inputs), *getattr(loss, "inputs", [])]
        check_known("input", inputs, known)
        stage = _Stage(model, dict(inputs), draw, loss)
        if not any(map(callable, inputs.values())):
            stage.fixed = stage.mean(stage.inputs), stage.probability(stage.inputs)
        self._stages = [stage]

    def then(self, other: "Block") -> "Block":
        """Join this block and another in series, as one block.

        Args:
            other: The second block. Both read their inputs as the entity enters the first.

        Returns:
            A new block.

        Example:
            >>> import metalib as ml
            >>> line = ml.fit(ml.Experiment({"x": [1, 2, 3], "y": [3, 5, 7]}, "x", "y"), 1)
            >>> both = ml.Block(line, {"x": 1}).then(ml.Block(line, {"x": 2}))
        """
        both = copy.copy(self)
        both._stages = self._stages + other._stages
        return both

    def delay(self, env: simpy.Environment, rng: np.random.Generator | None = None) -> simpy.Event:
        """Delay one entity of a SimPy model.

        Args:
            env: The model's environment.
            rng: The random generator. It is needed if the block draws its delays or loses entities.

        Returns:
            The event to yield. Its value is False if the entity was lost.

        Raises:
            SimulationError: The metamodel gives a delay that is negative or not finite.

        Example:
            >>> import metalib as ml
            >>> import simpy
            >>> line = ml.fit(ml.Experiment({"x": [1, 2, 3], "y": [3, 5, 7]}, "x", "y"), 1)
            >>> env = simpy.Environment()
            >>> env.run(ml.Block(line, {"x": 2}).delay(env)), round(env.now, 6)
            (True, 5.0)
        """
        time = next_delay(self, env, rng)
        return env.timeout(time or 0, value=time is not None)

    def __repr__(self) -> str:
        names = (getattr(stage.model, "name", "metamodel") for stage in self._stages)
        return f"Block({', then '.join(names)})"


def next_delay(block: Block, env: Any, rng: np.random.Generator | None) -> float | None:
    """One entity's delay, or None if it is lost."""
    total = 0.0
    for stage in block._stages:
        if rng is None and (stage.draw or stage.loss != 0):
            raise MetalibError("a block that draws or loses entities needs delay(env, rng)")
        time, probability = stage.next(env, rng)
        if probability and rng is not None and rng.random() < probability:
            return None
        total += time
    return total


def constant_delay(block: Block) -> tuple[float, float] | None:
    """The delay and the probability of loss, if they are the same for every entity."""
    fixed = [stage.fixed for stage in block._stages if stage.fixed and not stage.draw]
    if len(fixed) < len(block._stages):
        return None
    delay = sum(time for time, _ in fixed)
    survival = math.prod(1 - probability for _, probability in fixed)
    return delay, 1 - survival


class ObservedInterarrival:
    """An input for a block: the moving average of the times between entities that enter it.

    The average restarts with each simulation run. Give each block its own instance.

    Args:
        initial: The value used for interarrival times that have not been observed yet.
        window: The number of interarrival times that are averaged.

    Raises:
        MetalibError: The window is not 1 or more.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> block = ml.Block(model, {"interarrival": ml.ObservedInterarrival(12, window=100)})
    """

    def __init__(self, initial: float, window: int = 200) -> None:
        self._initial, self._window = initial, check_whole("window", window, 1)
        self._env = None
        self._times: deque[float] = deque(maxlen=window + 1)

    def __call__(self, env: Any) -> float:
        if env is not self._env:
            self._env = env
            self._times.clear()
        self._times.append(env.now)
        unseen = self._window + 1 - len(self._times)
        return (env.now - self._times[0] + unseen * self._initial) / self._window

    def __repr__(self) -> str:
        return f"ObservedInterarrival({self._initial}, window={self._window})"
