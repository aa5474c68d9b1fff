"""A report's folder: the models, a notebook of the evidence, and a page for whoever decides."""

from metalib.toolkit.reporting.contents import Progress, Report, report, report_answer
from metalib.toolkit.reporting.folder import RUNS, fill, save_models
