"""The papers' metamodels: polynomials, curves and neural networks."""

from metalib.families.backpropagation import Sigmoids
from metalib.families.catalogue import CATALOGUE, TRENDS
from metalib.families.curve_surfaces import CurveSurface, NamedCurve, OwnCurve
from metalib.families.curves import Curve, Trend
from metalib.families.distribution import Distribution, contradiction
from metalib.families.expressions import LARGEST_EXPONENT, evaluate
from metalib.families.factorial import (
    FACTORIALS,
    CurvedSurface,
    Factorial,
    centre_points,
    is_two_level,
)
from metalib.families.glm import GLMFit, Linked, fit_glm, suffix
from metalib.families.neural import Neural
from metalib.families.polynomial import Polynomial, PolynomialSurface, terms_of
from metalib.families.regression import LeastSquares, Regression
from metalib.families.tanh_network import NetworkSurface
from metalib.families.training import Training

__all__ = [
    "CATALOGUE",
    "Curve",
    "CurveSurface",
    "CurvedSurface",
    "Distribution",
    "FACTORIALS",
    "Factorial",
    "GLMFit",
    "LARGEST_EXPONENT",
    "LeastSquares",
    "Linked",
    "NamedCurve",
    "NetworkSurface",
    "Neural",
    "OwnCurve",
    "Polynomial",
    "PolynomialSurface",
    "Regression",
    "Sigmoids",
    "TRENDS",
    "Training",
    "Trend",
    "centre_points",
    "contradiction",
    "evaluate",
    "fit_glm",
    "is_two_level",
    "suffix",
    "terms_of",
]
