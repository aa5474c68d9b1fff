"""What a fitted metamodel can do, whatever its family."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from metalib.core.data import Data
from metalib.core.encoding import Points
from metalib.core.experiment import Experiment
from metalib.core.prediction import FittedModel
from metalib.errors import (
    FitError,
    MetalibError,
    check_choice,
    check_generator,
    check_probability,
    warn,
)
from metalib.files import Location, write_atomically

_SAME = 1e-9  # relative tolerance for totals of the same runs, reordered or read from a file


def from_parts(
    name: str, response: str, weighting: str, converged: bool, **parts: Any
) -> "Metamodel":
    """Build a `Metamodel`. `parts` are the fields of its `FittedModel`."""
    return Metamodel(name, response, weighting, FittedModel(**parts), converged)


@dataclass(frozen=True, eq=False, repr=False)
class Metamodel:
    """A fitted metamodel. `fit` and `load` make one.

    Its methods take `points` as a DataFrame, a mapping of each input to its values, or an array
    with one row per point. With one input, a flat list or array holds several points. With several
    inputs it is one point, so that `scipy.optimize.minimize(model.predict, x0)` works.

    Attributes:
        name: A description of the family, such as "polynomial of degree 2".
        response: What it predicts, such as "wait" or "90th percentile of wait".
        weighting: The `weighting` argument that `fit` was given.
        converged: False if a curve's fit did not converge, or the data do not determine its
            parameters.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> model
        Metamodel(pole for y by interarrival)
        >>> model.region
        {'interarrival': (9.0, 16.0)}
    """

    name: str
    response: str
    weighting: str
    _coded: FittedModel
    converged: bool = True

    @property
    def coded(self) -> FittedModel:
        """For the package's own use: the model on encoded points."""
        return self._coded

    @property
    def inputs(self) -> list[str]:
        """The names of the inputs, in the order that arrays and exports take."""
        return list(self.coded.region.inputs)

    @property
    def region(self) -> dict[str, Any]:
        """Each input's fitted (low, high), or its list of levels."""
        region = self.coded.region
        ranges: dict[str, Any] = {}
        for i, name in enumerate(region.inputs):
            levels = region.levels[i]
            ends = float(region.low[i]), float(region.high[i])
            ranges[name] = list(levels) if levels else ends
        return ranges

    @property
    def parameters(self) -> pd.DataFrame:
        """`estimate` and `std_error` of each parameter.

        A polynomial's are the coefficients of powers of the unscaled inputs, lowest degree first.
        """
        of_mean = self.coded.surface.parameters()
        noise_sd = self.coded.noise_sd
        if not hasattr(noise_sd, "covariance"):
            return of_mean
        return pd.concat({"mean": of_mean, "std": noise_sd.parameters()})

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of a polynomial's or a curve's parameters. Others raise `MetalibError`."""
        surface = self.coded.surface
        if not hasattr(surface, "covariance"):
            raise MetalibError(f"{self.name} has no parameter covariance; use interval")
        return surface.covariance()

    def predict(self, points: Points, outside: str = "warn") -> np.ndarray:
        """Predict the mean response, or the quantile or the probability if one was fitted.

        Args:
            points: Where to predict; see `Metamodel`.
            outside: What to do if a point is outside the fitted region: "warn", "raise" or "allow".

        Returns:
            An array with one value per point.

        Raises:
            DataError: An input is missing, or is not a finite number.
            RegionError: A level is unknown, or a point is outside and `outside` is "raise".

        Example:
            >>> import metalib as ml
            >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
            >>> model = ml.fit(runs, "pole")
            >>> model.predict({"interarrival": [10, 15]}).round(1)
            array([17.5, 11. ])
        """
        x = self.coded.region.encode(points, outside)
        return self.coded.mean(x)

    def std(self, points: Points, outside: str = "warn") -> np.ndarray:
        """Predict the standard deviation of the response between replications at each point.

        Args:
            points: As for `predict`.
            outside: As for `predict`.

        Returns:
            An array with one value per point.

        Raises:
            DataError: As for `predict`.
            RegionError: As for `predict`.
            MetalibError: The model predicts a quantile.

        Example:
            >>> import metalib as ml
            >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
            >>> model = ml.fit(runs, "pole")
            >>> model.std([10, 15]).round(1)
            array([2. , 0.4])
        """
        x = self.coded.region.encode(points, outside)
        need_runs(self)
        return self.coded.std(x)

    def interval(
        self, points: Points, level: float = 0.95, kind: str = "mean", outside: str = "warn"
    ) -> pd.DataFrame:
        """An interval for the mean response, or for one new run.

        Args:
            points: As for `predict`.
            level: The confidence level. It applies to each point separately.
            kind: "mean" for the true mean response, or "run" for a prediction interval, which also
                includes the noise of one run.
            outside: As for `predict`. Unless it is "allow", there is also a warning where an
                automatically chosen model extrapolates, so that its interval is a guess.

        Returns:
            A table with one row per point, and the columns `low` and `high`.

        Raises:
            FitError: The fit passes through every point, so that the noise is unknown.

        Example:
            >>> import metalib as ml
            >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
            >>> model = ml.fit(runs, "pole")
            >>> model.interval([10, 15], kind="run").round(1)
                low  high
            0  13.5  21.5
            1  10.2  11.9
        """
        check_probability("level", level)
        check_choice("kind", kind, ("mean", "run"))
        coded = self.coded
        x = coded.region.encode(points, outside)
        need_noise(self)
        if outside != "allow" and coded.mean_posterior:
            from metalib.toolkit.verdict import warn_of_guesses

            warn_of_guesses(self, x)
        if kind == "run":
            _check_shape(self)
        ends = coded.run_interval if kind == "run" else coded.mean_interval
        low, high = coded.support.clip(ends(x, level))
        index = points.index if isinstance(points, pd.DataFrame) else None
        return pd.DataFrame({"low": low, "high": high}, index)

    def sample(self, points: Points, rng: np.random.Generator, outside: str = "warn") -> np.ndarray:
        """Draw one random response at each point, in place of running the simulation.

        If `fit` chose the model, the draws follow the distribution of the runs near each point.
        If you named the family, they are normal, unless a `Distribution` or `bounds` implies
        another distribution. You get a warning if the runs contradict that assumption.

        Args:
            points: As for `predict`.
            rng: A NumPy random generator, such as `np.random.default_rng(1)`.
            outside: As for `predict`.

        Returns:
            An array with one value per point.

        Raises:
            FitError: The noise is unknown, or a gamma or lognormal model predicts 0 or less.

        Example:
            >>> import numpy as np
            >>> import metalib as ml
            >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
            >>> model = ml.fit(runs, "pole")
            >>> model.sample([10, 10, 10], np.random.default_rng(1)).round(1)
            array([18.2, 19.1, 18.1])
        """
        check_generator(rng)
        x = self.coded.region.encode(points, outside)
        need_noise(self)
        _check_shape(self)
        return self.coded.sample(x, rng)

    def formula(self, language: str = "python", variables: Mapping[str, str] | None = None) -> str:
        """A polynomial or a catalogue curve as one expression, at full precision.

        Args:
            language: "python" (needs `import math`), "c" (math.h, string.h), "spreadsheet", or
                "text", which is rounded for reading.
            variables: Each input's variable or cell. By default these are the inputs' names made
                into identifiers, or the cells A2, B2, ...

        Returns:
            The expression. It does not check the region.

        Raises:
            MetalibError: The family has no formula, or it would not give what `predict` does.

        Example:
            >>> import metalib as ml
            >>> line = ml.fit(ml.Experiment({"x": [1, 2, 3], "y": [3, 5, 7]}, "x", "y"), 1)
            >>> line.formula("text")
            '1 + 2*x'
        """
        from metalib.toolkit.storage import to_formula

        return to_formula(self, language, variables or {})

    def source(self, language: str = "python", name: str | None = None) -> str:
        """Source code for a function that predicts, using only the language's standard library.

        Args:
            language: "python", "c" or "javascript".
            name: The function's name. By default it is made from the name of the response.

        Returns:
            The source code. The function takes the `inputs` in order, and takes a categorical
            input as the level itself, such as "fifo".

        Raises:
            MetalibError: The function would not give what `predict` does, as with a polynomial of
                very high degree; or the model is a curve of your own.

        Example:
            >>> import metalib as ml
            >>> line = ml.fit(ml.Experiment({"x": [1, 2, 3], "y": [3, 5, 7]}, "x", "y"), 1)
            >>> exec(line.source("python", "exported"))
            >>> round(exported(1.5), 6)
            4.0
        """
        from metalib.toolkit.storage import to_source

        return to_source(self, language, name)

    def save(self, path: Location) -> None:
        """Write the model as versioned JSON, which `load` reads.

        Args:
            path: The file. An earlier one is replaced in one step.

        Raises:
            DataError: The file cannot be written.

        Example:
            >>> import metalib as ml
            >>> line = ml.fit(ml.Experiment({"x": [1, 2, 3], "y": [3, 5, 7]}, "x", "y"), 1)
            >>> line.save("line.json")
        """
        from metalib.toolkit.storage import to_json

        write_atomically(path, to_json(self))

    def __repr__(self) -> str:
        state = "" if self.converged else "; did not converge"
        return f"Metamodel({self.name} for {self.response} by {', '.join(self.inputs)}{state})"

    def _repr_html_(self) -> str:
        from metalib.toolkit.verdict import to_html

        return to_html(self)


def with_parts(model: Metamodel, **parts: Any) -> Metamodel:
    """The model with some fields of its `FittedModel` replaced."""
    return replace(model, _coded=replace(model.coded, **parts))


def need_noise(model: Metamodel) -> None:
    if not model.coded.knows_noise:
        raise FitError(
            f"{model.name} passes through every point, so the noise is unknown; "
            "add replications or points, or fit fewer parameters"
        )


def need_mean(model: Metamodel, what: str) -> None:
    if model.coded.statistic:
        raise MetalibError(f"{what} is for a model of the mean, and not of the {model.response}")


def need_runs(model: Metamodel) -> None:
    if not model.coded.predicts_runs:
        raise MetalibError(
            f"a model of the {model.response} says nothing of single runs; "
            "fit one without quantile="
        )


def _check_shape(model: Metamodel) -> None:
    need_runs(model)
    if model.coded.shape_warning:
        warn(model.coded.shape_warning)


def check_model(model: object) -> None:
    if not isinstance(model, Metamodel):
        raise MetalibError(f"the first argument must be a fitted metamodel, not {model!r:.60}")


def data_for(model: Metamodel, experiment: Experiment) -> Data:
    """The runs of the model's response, encoded as the model encodes them."""
    experiment, held = runs_of(model, experiment), model.coded.region.declared.fixed
    if isinstance(experiment, Experiment) and (held or experiment.declared.fixed):
        from metalib.toolkit.settings import at_same_constants

        experiment = at_same_constants(experiment, model.inputs, held)
    data = Data.of(experiment, model.coded.region)
    if sorted(experiment.inputs) != sorted(model.inputs):
        raise MetalibError(f"the model has inputs {model.inputs}, the runs {experiment.inputs}")
    if (statistic := model.coded.statistic) is None:
        return data
    observed = statistic.observe(data)
    if not statistic.is_mean_of_runs and is_validation_data(model, observed):
        statistic.check(data)
    return observed


def runs_of(model: Metamodel, experiment: Experiment) -> Experiment:
    """The experiment with the model's response selected, if it has several responses."""
    check_model(model)
    others = getattr(experiment, "responses", [])[1:]
    return experiment.of(source_of(model)) if source_of(model) in others else experiment


def source_of(model: Metamodel) -> str:
    """The response whose runs the model was fitted to."""
    return model.coded.statistic.response if model.coded.statistic else model.response


def is_validation_data(model: Metamodel, data: Data) -> bool:
    """Whether these runs differ from those that the model was fitted to."""
    return not np.allclose(data.signature(), model.coded.signature, rtol=_SAME, atol=0)
