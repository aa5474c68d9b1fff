"""Fitting a family, and choosing one when none is given."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import scipy

from metalib.core.data import Data, evenly
from metalib.core.family import Family, check_fit, fit_family
from metalib.core.metamodel import Metamodel
from metalib.core.regression import Regression
from metalib.core.surface import chunked
from metalib.errors import FitError, MetalibError, _warn
from metalib.experiment import Experiment
from metalib.families.curves.catalogue import CATALOGUE
from metalib.families.curves.curve import Curve, NamedCurve
from metalib.families.kriging.family import Kriging
from metalib.families.neural.network import Neural
from metalib.families.polynomial import Polynomial
from metalib.validation.adequacy import check_lack_of_fit
from metalib.validation.cross_validation import held_out_within

__all__ = ["compare", "fit"]

_SCREENING_POINTS, _FINAL_POINTS = 1000, 10_000  # larger experiments are compared on samples
_NETWORK_POINTS = 100  # fewer cannot carry a network's 60 or so weights
_choices: WeakKeyDictionary[Experiment, dict] = WeakKeyDictionary()


def fit(
    experiment: Experiment, family: Family | str | int | None = None, weighting: str = "auto"
) -> Metamodel:
    """Fit a family to the runs, or without one the family that `compare` chooses.

    For short, a family can be a polynomial's degree, or any name in the table of `compare`.
    `weighting` sets the variance of a run at each point: "auto" lets each point's own estimate
    borrow from the others, "sample_variance" takes it as it is, and "equal" fits one for all.
    """
    data = Data.of(experiment)
    model = (
        _remembered(data, weighting)[0]
        if family is None
        else fit_family(data, _named(family), weighting)
    )
    if not model.converged:
        _warn(f"{model.name} did not converge to one set of parameters; try another curve or start")
    return model


def compare(
    experiment: Experiment,
    families: Sequence[Family | str | int] | None = None,
    weighting: str = "auto",
) -> pd.DataFrame:
    """A row a candidate, best predictor first: parameters, cv_rmse, pvalue, chosen and a note.

    The chosen one is the simplest that predicts left-out points about as well as the best, and
    that the lack-of-fit test does not reject.
    """
    data = Data.of(experiment)
    choice = (
        _remembered(data, weighting) if families is None else _choose(data, families, weighting)
    )
    return choice[1].copy()


def _remembered(data: Data, weighting: str) -> tuple[Metamodel, pd.DataFrame]:
    """`compare` is usually followed by `fit`, which then need not try every family again."""
    check_fit(data, weighting)
    known, key = _choices.setdefault(data.experiment, {}), (weighting, data.table is None)
    if key not in known:
        known[key] = _choose(data, None, weighting)
    return known[key]


def _named(family: Family | str | int) -> Family:
    if isinstance(family, int) and not isinstance(family, bool):
        return Polynomial(family)
    if isinstance(family, str):
        if degree := re.fullmatch(r"(?:polynomial of degree )?(\d+)", family):
            return Polynomial(int(degree[1]))
        flexible: dict[str, Family] = {"kriging": Kriging(), "network": Neural()}
        return flexible.get(family) or Curve(family)
    return family  # type: ignore[return-value]


@dataclass(eq=False)
class _Candidate:
    family: Family
    flaw: str = ""  # why it cannot be chosen
    note: str = ""  # why it was not
    model: Metamodel | None = None
    parameters: float = np.nan  # NaN for a flexible family
    squares: np.ndarray | None = None  # of the held-out errors
    rmse: float = np.nan
    pvalue: float = np.nan

    @property
    def is_usable(self) -> bool:
        return not self.flaw


def _families(data: Data) -> Iterator[Family]:
    size, inputs = data.x.shape
    curves = inputs == 1 and data.region.numeric[0]
    previous = 0
    for degree in range(9 if curves else 6):
        try:
            terms = len(Polynomial(degree)._terms(data))
        except FitError:
            break
        if terms == previous or (degree > 1 and terms > min(size - 2, 300)):
            break
        previous = terms
        yield Polynomial(degree)
    if curves:
        yield from map(Curve, CATALOGUE)
    yield Kriging()
    if size >= _NETWORK_POINTS:
        yield Neural()


def _try(data: Data, family: Family, weighting: str) -> _Candidate:
    try:
        model = fit_family(data, family, weighting)
    except (FitError, np.linalg.LinAlgError) as error:
        return _Candidate(family, f"failed: {error}")
    found = _Candidate(family, model=model)
    if isinstance(model._surface, Regression):
        found.parameters = len(model._surface.theta)
    errors = held_out_within(model, data) - data.mean
    if np.abs(errors).max() < 1e100:
        found.squares, found.rmse = errors**2, float(np.sqrt(np.mean(errors**2)))
    found.pvalue = check_lack_of_fit(model, data, "calibrated", 0.05).pvalue
    if not model.converged:
        found.flaw = "did not converge"
    elif found.parameters >= len(data.x) or found.squares is None:
        found.flaw = "too few points to leave one out"
    else:
        found.flaw = _misbehaviour(model, data)
    return found


def _misbehaviour(model: Metamodel, data: Data) -> str:
    """What is wrong with a model between the points, if anything."""
    surface, region = model._surface, data.region
    if isinstance(surface, NamedCurve) and surface.has_pole():
        return "has a pole inside the region"
    noise = np.sqrt(data.variance / data.n)
    if data.x.shape[1] == 1 and region.numeric[0]:
        order = data.x[:, 0].argsort()
        x, y, noise = data.x[order, 0], data.mean[order], noise[order]
        between = np.linspace(x[:-1], x[1:], 12).reshape(-1, 1)
        values = chunked(surface.mean, between).reshape(12, -1)
        doubt = surface.variance(between).max() if isinstance(surface, NamedCurve) else 0
        if doubt > 100 * surface.variance(data.x).max() and doubt > 1e-4 * np.ptp(y) ** 2:
            return "is not pinned down between the points"
        ends = np.array([y[:-1], y[1:], values[0], values[-1]])
        beyond = np.maximum(values.max(0) - ends.max(0), ends.min(0) - values.min(0))
        # A true peak may lie between two points, but only next to one where the means turn.
        turns = np.r_[False, np.diff(y)[:-1] * np.diff(y)[1:] < 0, False]
        extreme = turns & ((y == y.max()) | (y == y.min()))
        limit = np.where(extreme[:-1] | extreme[1:], 0.3, 0.08) * np.ptp(y) + noise[:-1] + noise[1:]
    else:
        unit = scipy.stats.qmc.Halton(data.x.shape[1], rng=0).random(1000)
        values = chunked(surface.mean, region.from_unit(unit))
        beyond = np.maximum(values - data.mean.max(), data.mean.min() - values)
        limit = np.ptp(data.mean) + 3 * noise.max()
    if not np.isfinite(values).all():
        return "has a pole inside the region"
    swings = (beyond > limit + 1e-9 * np.abs(data.mean).max()).any()
    plain = isinstance(surface, Regression) and getattr(surface, "terms", np.array(9)).max() < 2
    return "swings between the points" if swings and not plain else ""


def _about_as_good(one: _Candidate, best: _Candidate, data: Data) -> bool:
    """Within a tenth of the best error, or near it by the noise of their paired difference."""
    assert one.squares is not None and best.squares is not None
    excess = one.squares - best.squares
    chance = excess.mean() <= 2 * excess.std(ddof=1) / np.sqrt(len(excess))
    rounding = 1e-7 * np.ptp(data.mean) + 1e-12 * np.abs(data.mean).max()
    # An error below the noise of the means is luck. Unknown noise hides gains, so small ones count.
    floor = np.sqrt(np.mean(data.noise.variance / data.n)) if data.noise else 0
    return one.rmse <= (1.5 if chance else 1.1 if floor else 1) * max(best.rmse, floor) + rounding


def _choose(
    whole: Data, families: Sequence[Family | str | int] | None, weighting: str
) -> tuple[Metamodel, pd.DataFrame]:
    check_fit(whole, weighting)
    whole.run_variances(weighting)  # a weighting that is impossible would fail every candidate
    if families is not None and not (isinstance(families, Sequence) and families):
        raise MetalibError(f"families must be a list of families, not {families!r}")
    data = _sample(whole, _SCREENING_POINTS)
    tried = [_try(data, _named(family), weighting) for family in families or _families(data)]
    winner = _winner(tried, data)
    if data is not whole and not np.isnan(winner.parameters):
        # The leading formulas are cheap enough to be told apart on more of the points.
        leaders = [c for c in tried if c.is_usable and not np.isnan(c.parameters)]
        leaders = sorted(leaders, key=lambda c: c.rmse)[:8] + [winner]
        data = _sample(whole, _FINAL_POINTS)
        final = {
            id(c): _try(data, c.family, weighting) for c in {id(c): c for c in leaders}.values()
        }
        winner, tried = _winner(list(final.values()), data), [final.get(id(c), c) for c in tried]
    if note := winner.flaw or winner.note:
        winner.note, winner.flaw = f"{note}, but nothing does better", ""
    table = pd.DataFrame(
        [
            (c.family.name, c.parameters, c.rmse, c.pvalue, c is winner, c.flaw or c.note)
            for c in tried
        ],
        columns=["family", "parameters", "cv_rmse", "pvalue", "chosen", "note"],
    ).astype({"parameters": "Int64"})
    order = table["cv_rmse"].map("{:.5g}".format).astype(float).sort_values(kind="stable").index
    model = winner.model if data is whole else fit_family(whole, winner.family, weighting)
    assert model is not None
    return model, table.loc[order].set_index("family")


def _sample(data: Data, most: int) -> Data:
    return data if len(data.x) <= most else data.take(evenly(len(data.x), most))


def _winner(tried: list[_Candidate], data: Data) -> _Candidate:
    """The chosen candidate. The others are given the reason why they lost."""
    usable = [c for c in tried if c.is_usable]
    pool = [c for c in usable if not c.pvalue < 0.05]
    # That a flexible family cannot be tested is no merit, if a rejected one predicts far better.
    untested = pool and all(np.isnan(c.pvalue) for c in pool)
    if untested and min(c.rmse for c in pool) > 2 * min(c.rmse for c in usable):
        pool = []
    # Two points, or the levels of one category, allow nothing between a constant and their means.
    means = [c for c in tried if c.family == Polynomial(1) and c.parameters == len(data.x)]
    if means and not any(c.pvalue >= 0.05 for c in pool):
        pool = means
    pool = pool or usable or [c for c in tried if c.model]
    if not pool:
        raise FitError("; ".join(f"{c.family.name} {c.flaw}" for c in tried))
    best = min(pool, key=lambda c: np.nan_to_num(c.rmse, nan=np.inf))
    near = [c for c in pool if c is best or (c.is_usable and _about_as_good(c, best, data))]
    winner = min(near, key=_complexity)
    for c in usable:
        reason = "is less simple" if c in near else "predicts less well"
        c.note = "is rejected" if c.pvalue < 0.05 else "" if c is winner else reason
    return winner


def _complexity(c: _Candidate) -> tuple[float, float]:
    """A curve counts half a parameter more than a polynomial, being one of many that were tried."""
    flexible = 1e4 if isinstance(c.family, Kriging) else 2e4
    size = flexible if np.isnan(c.parameters) else c.parameters
    return size + 0.5 * isinstance(c.family, Curve), float(f"{c.rmse:.5g}")
