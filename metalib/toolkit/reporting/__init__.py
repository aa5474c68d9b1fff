"""A report's folder: the models, a notebook of the evidence, and a page for whoever decides."""

from metalib.toolkit.reporting.advice import evidence, headline
from metalib.toolkit.reporting.answer import find_answer
from metalib.toolkit.reporting.contents import Report, report, report_decision
from metalib.toolkit.reporting.folder import RUNS, fill, save_models
from metalib.toolkit.reporting.progress import Progress, is_terminal

__all__ = [
    "Progress",
    "RUNS",
    "Report",
    "evidence",
    "fill",
    "find_answer",
    "headline",
    "is_terminal",
    "report",
    "report_decision",
    "save_models",
]
