"""Putting metamodels to work: the best setting, trade-offs, targets and sensitivity."""

from metalib.toolkit.decisions.alternatives import (
    CHEAPER,
    COLUMNS,
    ONE_STEP,
    RUNNER_UP,
    front_of,
    tradeoff,
)
from metalib.toolkit.decisions.answer import STEPS, Answer, average_or_value, percent
from metalib.toolkit.decisions.decision import Decision, decide
from metalib.toolkit.decisions.goal import NO_COST, Goal, Limit, Limits, Objective, shared_region
from metalib.toolkit.decisions.optimization import Optimum, optimize
from metalib.toolkit.decisions.rounds import Refinement, refine
from metalib.toolkit.decisions.sobol import sampled_unevenly, sensitivity
from metalib.toolkit.decisions.targets import Solution, solve
