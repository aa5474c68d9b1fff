"""The formulas that are tried as trends and as metamodels, and a trend's terms and prior.

A curve's terms are its derivatives by its parameters. For exported source code, these are derived
symbolically.
"""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from metalib.core import Data, Identity, Link, Program, Surface, decompose
from metalib.errors import FitError
from metalib.families import (
    CATALOGUE,
    FACTORIALS,
    Curve,
    CurveSurface,
    LeastSquares,
    NamedCurve,
    ParametricSurface,
    Polynomial,
    PolynomialSurface,
    Regression,
    centre_points,
    suffix,
    terms_of,
)
from metalib.toolkit.gp import priors
from metalib.toolkit.gp.glm import GLMFit, Likelihood, fit_glm

_HIGHEST_DEGREE, _HIGHEST_WITH_SEVERAL_INPUTS = 8, 5
_MOST_TERMS = 130  # a longer formula is no easier to use than kriging
_PROBES = 200  # points at which a formula's standard error is checked
_POLE_PROBES = 2001  # points along the range, at which a denominator must keep its sign
_LOOSE = 4  # largest ratio of a formula's standard error between the points to that at them

# The g-prior.
_PRIOR_POINTS = 400  # sampled from the region, to scale a formula's terms
_CONSTANT = 1e-9  # a term with a smaller relative range counts as constant

# Symbolic derivatives.
_TINY = 1e-300  # stands for a base of 0, at which a power's derivative is 0 too
_OUTER = {"exp": "exp({})", "log": "1 / ({})", "atan": "1 / (1 + ({})**2)"}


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

    def fitted(self, likelihood: Likelihood, link: Link, f: np.ndarray) -> "FormulaFit":
        try:
            fit = fit_glm(self.family, likelihood, link, f)
        except (FitError, np.linalg.LinAlgError) as error:
            return replace(self, fit=None, flaw=f"failed: {error}")
        return replace(self, fit=fit, flaw=flaw_of(fit.surface, fit.converged, likelihood.data))


def fit_formulas(likelihood: Likelihood, link: Link, f: np.ndarray) -> Iterator[FormulaFit]:
    """Fit each formula with this link and these log inputs, from the linked means `f`.

    Curves are tried only with the identity link. On a log scale, a curve that nears a bound between
    two points would have huge derivatives there.
    """
    ending = suffix(likelihood.data.region, link.name)
    for family, probability in _families(likelihood.data, curves=not ending):
        yield FormulaFit(family, ending, probability).fitted(likelihood, link, f)


def flaw_of(surface: Surface, converged: bool, data: Data) -> str:
    """Return the reason why a fit is unusable even if its residuals are small, or ""."""
    if isinstance(surface, NamedCurve) and _has_pole(surface):
        return "has a pole inside the region"
    if not converged:
        return "did not converge"
    if isinstance(surface, NamedCurve) and len(surface.theta) >= len(data.x):
        return "has a parameter for every point"
    if isinstance(surface, Regression) and not np.isfinite(surface.mean(data.x)).all():
        return "is not finite at every point"
    if isinstance(surface, NamedCurve | PolynomialSurface) and data.region.is_one_line:
        between = surface.variance(surface.region.sample(_PROBES)).max()
        if between > _LOOSE**2 * surface.variance(data.x).max():
            return "is poorly determined between the points"
    return ""


def _has_pole(curve: NamedCurve) -> bool:
    """Whether a denominator in the curve's formula changes its sign within the region."""
    unit = np.linspace(0, 1, _POLE_PROBES)[:, None]
    x = np.r_[curve.region.from_unit(unit), curve.region.spaced(unit)][:, 0]
    for node in ast.walk(ast.parse(curve.entry.formula)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
            with np.errstate(all="ignore"):
                denominator = curve.value_of(ast.unparse(node.right), x, curve.theta)
            if np.ptp(np.sign(denominator)) > 0:
                return True
    return False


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


class Trend(Curve):
    """A curve of the catalogue or of `TRENDS`, fitted with less effort for the automatic choice."""

    _calls = 60  # a curve that suits the data needs about 30; the others diverge
    _tolerance = 1e-8
    _most_starts = 2

    def __post_init__(self) -> None:
        pass


@dataclass(frozen=True, eq=False)
class LinearisedMean(ParametricSurface):
    """A nonlinear curve, linearised at its estimate to serve as a trend of the linked mean.

    The trend's terms are the derivatives of the linked curve by its parameters, and the linked
    curve itself.
    """

    curve: Regression
    link: Link  # the identity, except in saved models of formats 2 and 3
    margin: float = 0.0  # the least distance from a bound, at which another link is infinite

    def mean(self, x: np.ndarray) -> np.ndarray:
        values = self.curve.mean(x)
        if isinstance(self.link, Identity):
            return values
        return self.link(self.link.support.inside(values, self.margin))

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        f = self.mean(x)
        terms = np.column_stack([self.curve.jacobian(x) / self.link.slope(f)[:, None], f])
        return np.where(np.isfinite(terms), terms, 0)

    def combination(self, coefficients: np.ndarray, program: Program) -> str:
        curve = self.curve
        assert isinstance(curve, NamedCurve)
        mean = curve.expression()
        if not isinstance(self.link, Identity):
            mean = self.link.support.clip_source(mean, self.margin)
        direction = dict(zip(curve.names, coefficients[:-1], strict=True))
        change = curve.filled_in(derivative(curve.entry.formula, direction))
        program.add(f"p = {mean}", f"s = {change}")
        f, slope = self.link.source("p")
        return f"s / ({slope}) + {float(coefficients[-1])!r} * ({f})"


def as_trend(glm: GLMFit) -> ParametricSurface:
    """Return a fitted formula as a trend, with Zellner's g-prior (1986) as its `cov_factor`.

    The terms are orthogonalised over the region, and not over the design, and share the prior
    variance equally. A constant term gets no variance, since the process has its own constant.
    """
    trend: ParametricSurface = glm.surface
    if isinstance(trend, CurveSurface):
        trend = LinearisedMean(trend.region, trend, glm.link, theta=trend.theta)
    terms = trend.jacobian(trend.region.sample(_PRIOR_POINTS))
    varied = np.ptp(terms, axis=0) > _CONSTANT * np.abs(terms).max(axis=0)
    if not varied.any():
        return replace(trend, cov_factor=np.zeros((len(varied), 1)))
    inverse = decompose((terms - terms.mean(axis=0))[:, varied])[1]
    cov_factor = np.zeros((len(varied), inverse.shape[1]))
    cov_factor[varied] = inverse * np.sqrt(priors.FORMULA_VARIANCE * len(terms) / inverse.shape[1])
    return replace(trend, cov_factor=cov_factor)


def derivative(formula: str, direction: Mapping[str, float]) -> str:
    """The directional derivative, where `direction` gives each parameter's rate of change."""
    return _change(ast.parse(formula, mode="eval").body, direction) or "0.0"


def _change(node: ast.expr, direction: Mapping[str, float]) -> str:
    """Differentiate a node recursively. An empty string represents 0."""
    match node:
        case ast.Name(id=name) if name in direction:
            return repr(float(direction[name]))
        case ast.UnaryOp(operand=operand):
            return _chain(("-1", _change(operand, direction)))
        case ast.Call(func=ast.Name(id=function), args=[argument]):
            outer = _OUTER[function].format(ast.unparse(argument))
            return _chain((outer, _change(argument, direction)))
        case ast.BinOp(left=left, right=right):
            by_left, by_right = _partials(node)
            return _chain(
                (by_left, _change(left, direction)), (by_right, _change(right, direction))
            )
    return ""


def _partials(node: ast.BinOp) -> tuple[str, str]:
    """The derivatives of an operation by its left and by its right operand."""
    a = f"({ast.unparse(node.left)})"
    b = f"({ast.unparse(node.right)})"
    match node.op, node.right:
        case ast.Add(), _:
            return "1", "1"
        case ast.Sub(), _:
            return "1", "-1"
        case ast.Mult(), _:
            return b, a
        case ast.Div(), _:
            return f"1 / {b}", f"-{a} / {b} / {b}"
        case _, ast.Constant(value=int(power)):
            return f"{power} * {a}**{power - 1}", ""
    base = f"max({a}, {_TINY})"
    return f"{b} * {a}**{b} / {base}", f"{a}**{b} * log({base})"


def _chain(*links: tuple[str, str]) -> str:
    return " + ".join(f"({outer}) * ({inner})" for outer, inner in links if inner)
