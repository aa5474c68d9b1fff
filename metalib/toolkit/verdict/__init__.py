"""Choosing a metamodel, judging its error, and planning the runs that would reduce it."""

from metalib.toolkit.verdict.assessment import Verdict, assess, to_html, verdict_of
from metalib.toolkit.verdict.choice import compare, fit_automatically, fit_with_posterior
from metalib.toolkit.verdict.coverage import near_failure, warn_of_guesses
from metalib.toolkit.verdict.judgement import Judgement
from metalib.toolkit.verdict.planning import going_on, next_replications, suggest
from metalib.toolkit.verdict.sentences import (
    BOUNDS,
    DECIDE,
    SUGGEST,
    WITHIN,
    WITHOUT_HINTS,
    advice,
    summary,
)
from metalib.toolkit.verdict.statistics import Exceedance, Quantile, above, quantile, statistic_of
