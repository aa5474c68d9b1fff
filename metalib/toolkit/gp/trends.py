"""The formulas that are tried, as trends and as metamodels, each with its prior probability."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from metalib.core import Data, Link, Surface
from metalib.errors import FitError
from metalib.families import (
    CATALOGUE,
    FACTORIALS,
    GLMFit,
    LeastSquares,
    NamedCurve,
    Polynomial,
    PolynomialSurface,
    Regression,
    Trend,
    centre_points,
    fit_glm,
    suffix,
    terms_of,
)
from metalib.noise import QuasiLikelihood
from metalib.toolkit.gp import priors

_HIGHEST_DEGREE, _HIGHEST_WITH_SEVERAL_INPUTS = 8, 5
_MOST_TERMS = 130  # a longer formula is no easier to use than kriging
_PROBES = 200
_LOOSE = 4  # largest ratio of a formula's standard error between the points to that at them


@dataclass(frozen=True, eq=False)
class FormulaFit:
    family: LeastSquares
    ending: str  # of its name, for log inputs or a link other than the identity
    probability: float
    fit: GLMFit | None = None
    flaw: str = ""  # why the fit cannot be used, or ""

    @property
    def name(self) -> str:
        return self.family.name + self.ending

    def fitted(self, likelihood: QuasiLikelihood, link: Link, f: np.ndarray) -> "FormulaFit":
        try:
            fit = fit_glm(self.family, likelihood, link, f)
        except (FitError, np.linalg.LinAlgError) as error:
            return replace(self, fit=None, flaw=f"failed: {error}")
        return replace(self, fit=fit, flaw=flaw_of(fit.surface, fit.converged, likelihood.data))


def fit_formulas(likelihood: QuasiLikelihood, link: Link, f: np.ndarray) -> Iterator[FormulaFit]:
    """Fit each formula with this link and these log inputs, from the linked means `f`."""
    ending = suffix(likelihood.data.region, link.name)
    for family, probability in _families(likelihood.data, curves=not ending):
        yield FormulaFit(family, ending, probability).fitted(likelihood, link, f)


def flaw_of(surface: Surface, converged: bool, data: Data) -> str:
    """Return the reason why a fit is unusable even if its residuals are small, or ""."""
    if isinstance(surface, NamedCurve) and surface.has_pole():
        return "has a pole inside the region"
    if not converged:
        return "did not converge"
    if isinstance(surface, NamedCurve) and len(surface.theta) >= len(data.x):
        return "has a parameter for every point"
    if isinstance(surface, Regression) and not np.isfinite(surface.mean(data.x)).all():
        return "is not finite at every point"
    is_formula = isinstance(surface, NamedCurve | PolynomialSurface)
    if is_formula and data.region.is_one_line and _is_loose(surface, data.x):
        return "is poorly determined between the points"
    return ""


def _is_loose(formula: Surface, x: np.ndarray) -> bool:
    """Whether a formula's standard error is far larger between the points `x` than at them."""
    between = formula.variance(formula.region.sample(_PROBES)).max()
    return bool(between > _LOOSE**2 * formula.variance(x).max())


def _families(data: Data, curves: bool) -> Iterator[tuple[LeastSquares, float]]:
    """Yield each family to try, with its prior probability."""
    single = data.region.is_one_line
    polynomials: list[LeastSquares] = list(_polynomials(data, single))
    if centre_points(data.region, data.x) is not None:
        polynomials = [*polynomials[:2], *FACTORIALS]
    odds = 1 / np.arange(1, len(polynomials) + 1)
    total = priors.FORMULA * (1 - priors.CURVES if single else 1)
    yield from zip(polynomials, total * odds / odds.sum(), strict=True)
    if single and curves:
        probability = priors.FORMULA * priors.CURVES / len(CATALOGUE)
        yield from ((Trend(name), probability) for name in CATALOGUE)
        yield Trend("corner"), priors.CORNER


def _polynomials(data: Data, single: bool) -> Iterator[Polynomial]:
    previous = 0
    for degree in range(1 + (_HIGHEST_DEGREE if single else _HIGHEST_WITH_SEVERAL_INPUTS)):
        try:
            terms = len(terms_of(Polynomial(degree), data))
        except FitError:
            return
        if terms == previous or (degree > 1 and terms > min(len(data.x) - 1, _MOST_TERMS)):
            return
        previous = terms
        yield Polynomial(degree)
