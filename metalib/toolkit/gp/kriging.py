"""Stochastic kriging (Ankenman, Nelson and Staum, 2010): the posterior's mean as a metamodel."""

from dataclasses import dataclass, replace

from metalib.core import Data, Family, Metamodel, assemble
from metalib.errors import FitError
from metalib.families import Regression
from metalib.toolkit.gp.inference import FitOptions, Inference
from metalib.toolkit.gp.large_tables import infer_at_any_size
from metalib.toolkit.gp.run_shape import EmpiricalShape

_MOST_LEVELS = 100  # of all text inputs together; each is a dimension of the kernel


@dataclass(frozen=True)
class Kriging(Family):
    """Kriging (Gaussian process regression): a flexible family that needs no formula.

    It takes no arguments. This is the model that `fit` calls "kriging" when it chooses
    automatically: a Bayesian average over link functions, kernels, trends and length scales. Its
    predictions stay within the bounds that the runs suggest, such as never being negative. `fit`
    raises `FitError` if the text inputs have more than 100 levels in all.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> ml.fit(runs, ml.Kriging()).predict([11]).round()
        array([15.])
    """

    needs_posterior = True

    @property
    def name(self) -> str:
        return "kriging"

    def _fit(self, data: Data, weighting: str) -> Metamodel:
        return fit_kriging(data, FitOptions.of(data, weighting, None, "auto"))


def inference_for(data: Data, options: FitOptions, own: Regression | None = None) -> Inference:
    """Return the inference, cached so that `fit`, `compare`, `assess` and `suggest` share it."""
    region = data.region
    levels = {
        name: len(each) for name, each in zip(region.inputs, region.levels, strict=True) if each
    }
    if sum(levels.values()) > _MOST_LEVELS:
        counts = ", ".join(f"{name!r} has {count:,}" for name, count in levels.items())
        raise FitError(
            f"choosing or judging a model takes at most {_MOST_LEVELS} levels of text inputs in "
            f"all, but {counts}; group the levels, or describe them by numeric inputs"
        )
    if own is not None:
        return infer_at_any_size(data, options, own)
    box = *region.inputs, *region.low, *region.high, *region.is_integer, *region.log_spaced
    key = options, box, tuple(region.constraints), repr(region.declared)
    return data.cached(key, lambda: infer_at_any_size(data, options, None))


def fit_kriging(data: Data, options: FitOptions) -> Metamodel:
    """Return the posterior mean as a metamodel."""
    found = inference_for(data, options)
    likelihood, posterior = found.likelihood, found.posterior
    df = likelihood.data.df.sum()
    if not (likelihood.fixed_noise and df):  # the residuals then also estimate the noise
        df += len(likelihood.data.x) - 1
    # A deterministic response that is an integer at the design points, such as a + b, need not be
    # one between them.
    support = replace(options.support, is_integer=options.support.is_integer and posterior.noisy)
    noise_sd, shape = found.noise_sd, None
    if posterior.noisy and data.statistic is None:
        shape = EmpiricalShape.of(data, support, posterior, noise_sd)
    model = assemble(
        Kriging(),
        data,
        options.weighting,
        posterior,
        noise_sd,
        df,
        support=support,
        run_shape=shape,
    )
    return replace(model, name=posterior.name)
