"""The papers' metamodels: polynomials, curves and neural networks."""

from metalib.families.backpropagation import Sigmoids
from metalib.families.catalogue import CATALOGUE, LARGEST_EXPONENT, TRENDS, evaluate
from metalib.families.curves import Curve, CurveSurface, NamedCurve, OwnCurve
from metalib.families.distribution import Distribution, contradiction
from metalib.families.neural import NetworkSurface, Neural, Training
from metalib.families.polynomial import (
    FACTORIALS,
    CurvedSurface,
    Factorial,
    Polynomial,
    PolynomialSurface,
    centre_points,
    is_two_level,
    terms_of,
)
from metalib.families.regression import (
    LeastSquares,
    ParametricSurface,
    Regression,
    least_squares,
    suffix,
)
