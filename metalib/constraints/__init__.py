"""Linear constraints on inputs: parsing them, sampling under them, and detecting them in runs."""

from metalib.constraints.parsing import (
    Texts,
    check_one_reading,
    listed,
    parse_constraints,
    parse_expression,
)
from metalib.constraints.polytope import OF_STEP, OVERSAMPLING, Polytope, on_steps
from metalib.constraints.ties import find_ties
