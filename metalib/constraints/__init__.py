"""Linear constraints on inputs: parsing them, sampling under them, and detecting them in runs."""

from metalib.constraints.parsing import Texts, listed, parse_constraints, parse_expression
from metalib.constraints.polytope import OVERSAMPLING, Polytope
from metalib.constraints.ties import find_ties
