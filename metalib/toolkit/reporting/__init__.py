"""A report's folder: the models, a notebook of the evidence, and a page for whoever decides."""

from metalib.toolkit.reporting.contents import Report, report, report_answer
from metalib.toolkit.reporting.folder import RUNS, fill, save_models
from metalib.toolkit.reporting.progress import Progress

__all__ = ["Progress", "RUNS", "Report", "fill", "report", "report_answer", "save_models"]
