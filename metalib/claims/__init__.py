"""Reproducing a paper: testing its findings and each of its published numbers by code."""

from metalib.claims.findings import Findings, expecting
from metalib.claims.paper import Paper
from metalib.claims.results import helper, repeat, save_results, write_csv
from metalib.claims.scorecard import Scorecard

__all__ = [
    "Findings",
    "Paper",
    "Scorecard",
    "expecting",
    "helper",
    "repeat",
    "save_results",
    "write_csv",
]
