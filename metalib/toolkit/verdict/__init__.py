"""Choosing a metamodel, judging its error, and planning the runs that would reduce it."""

from metalib.toolkit.verdict.assessment import Judgement, Verdict, assess, runs_for_typical, to_html
from metalib.toolkit.verdict.choice import compare, fit_automatically, fit_with_posterior
from metalib.toolkit.verdict.error_bounds import posterior_for
from metalib.toolkit.verdict.planning import going_on, suggest
from metalib.toolkit.verdict.sentences import is_affordable
from metalib.toolkit.verdict.statistics import Exceedance, Quantile, above, quantile, statistic_of

__all__ = [
    "Exceedance",
    "Judgement",
    "Quantile",
    "Verdict",
    "above",
    "assess",
    "compare",
    "fit_automatically",
    "fit_with_posterior",
    "going_on",
    "is_affordable",
    "posterior_for",
    "quantile",
    "runs_for_typical",
    "statistic_of",
    "suggest",
    "to_html",
]
