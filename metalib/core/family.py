"""What every family has in common: how it is fitted."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from metalib.core.data import Data
from metalib.core.metamodel import Metamodel
from metalib.core.surface import one_thread
from metalib.errors import FitError, MetalibError, _check_choice


class Family(ABC):
    """A kind of metamodel, not yet fitted."""

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def _fit(self, data: Data, weighting: str) -> Metamodel: ...

    def _model(self, data: Data, weighting: str, *parts: Any, **options: Any) -> Metamodel:
        surface, deviation, df = parts
        response, signature = data.experiment.response, data.signature()
        freedom = float(df), float(options.pop("run_df", df))
        options["_runs"] = data.summary()
        return Metamodel(
            self.name, response, weighting, surface, deviation, *freedom, signature, **options
        )


def check_fit(data: Data, weighting: str) -> None:
    _check_choice("weighting", weighting, ("auto", "equal", "sample_variance"))
    if len(data.x) < 2:
        raise FitError(
            f"the experiment has only one design point ({data.region.describe(data.x[0])}); "
            "a metamodel needs runs at two or more values of an input"
        )


def fit_family(data: Data, family: Any, weighting: str) -> Metamodel:
    if not isinstance(family, Family):
        raise MetalibError(f"{family!r} is not a family; try Polynomial(2) or Curve('logistic')")
    check_fit(data, weighting)
    with one_thread(), np.errstate(all="ignore"):
        return family._fit(data, weighting)
