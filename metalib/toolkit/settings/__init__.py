"""Which settings may be proposed, finding them, and what holds of runs that are pooled."""

from metalib.toolkit.settings.feasible import FeasibleSet
from metalib.toolkit.settings.pooling import at_same_constants, constants_of, pooled, with_inputs
from metalib.toolkit.settings.rounding import draw, rounded, to_unit
from metalib.toolkit.settings.subregions import (
    allowed,
    intersection,
    leaving_free,
    limited,
    narrowed,
    range_in_words,
    still_seen,
    undeclared,
)
