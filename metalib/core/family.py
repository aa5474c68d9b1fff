"""What every family has in common: how it is fitted."""

from abc import ABC, abstractmethod
from typing import Any

from metalib.core.data import Data
from metalib.core.metamodel import Metamodel, from_parts
from metalib.core.numerics import one_thread
from metalib.core.surface import Surface
from metalib.errors import FitError, check_choice


class Family(ABC):
    """A kind of metamodel, not yet fitted."""

    needs_posterior = False  # whether the Gaussian-process engine fits it, with `fit`'s options

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def _fit(self, data: Data, weighting: str) -> Metamodel:
        """Fit the family to the data. Subclasses implement this; callers use `fit_family`."""


def assemble(
    family: Family,
    data: Data,
    weighting: str,
    surface: Surface,
    noise_sd: Surface,
    df: float,
    run_df: float | None = None,
    converged: bool = True,
    **parts: Any,
) -> Metamodel:
    """The metamodel of a fit to these data. `parts` are further fields of its `FittedModel`."""
    return from_parts(
        family.name,
        data.statistic.name if data.statistic else data.experiment.response,
        weighting,
        converged,
        surface=surface,
        noise_sd=noise_sd,
        df=float(df),
        run_df=float(df if run_df is None else run_df),
        signature=data.signature(),
        runs=data.summary(),
        statistic=data.statistic,
        **parts,
    )


def check_fit(data: Data, weighting: str) -> None:
    check_choice("weighting", weighting, ("auto", "equal", "sample_variance"))
    if len(data.x) < 2:
        raise FitError(
            f"the experiment has only one design point ({data.region.describe(data.x[0])}); "
            "a metamodel needs runs at two or more values of an input"
        )


def fit_family(data: Data, family: Family, weighting: str) -> Metamodel:
    check_fit(data, weighting)
    with one_thread():
        return family._fit(data, weighting)
