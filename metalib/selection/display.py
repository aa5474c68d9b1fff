"""The HTML display of a metamodel in Jupyter: its region, its accuracy and its formula."""

import contextlib
from html import escape

import numpy as np
import pandas as pd

from metalib.core.metamodel import Metamodel, to_html
from metalib.core.narrowing import range_in_words
from metalib.digits import shown, span
from metalib.errors import MetalibError
from metalib.gp.posterior import Posterior
from metalib.jupyter import MOST_ROWS, PLAIN
from metalib.selection.error_bound import ErrorDraws
from metalib.selection.sentences import size

_POINTS = 400  # sampled from the region, to average the noise and the error over


@to_html.register
def _table(model: Metamodel) -> str:
    region = model.coded.region
    rows = [(name, range_in_words(region, i)) for i, name in enumerate(region.inputs)]
    rows += [("Constraint", text) for text in region.constraints]
    rows += _accuracy(model)
    with contextlib.suppress(MetalibError):
        rows.append(("Formula", model.formula("text")))
    with pd.option_context("display.max_colwidth", None):
        table = pd.DataFrame(rows).to_html(classes=PLAIN, header=False, index=False)
    if model.coded.surface.expression():
        table += model.parameters.to_html(
            classes=PLAIN, float_format="{:.4g}".format, max_rows=MOST_ROWS, na_rep=""
        )
    return f"<p class={PLAIN!r}>{escape(repr(model))}</p>{table}"


def _accuracy(model: Metamodel) -> list[tuple[str, str]]:
    coded, runs = model.coded, model.coded.runs
    if not coded.knows_noise:
        return [("Typical error", "unknown, since the fit passes through every point")]
    x = coded.region.sample(_POINTS)
    means = coded.mean(x) if runs is None else runs.mean
    if isinstance(coded.mean_posterior, Posterior) and runs is not None:
        errors = ErrorDraws(model, coded.mean_posterior, coded.noise_sd, runs, coded.region)
        typical = size(errors.typical, means)
    else:
        error = np.sqrt(np.mean(coded.distribution.variance(x)))
        typical = f"{size(error, means)}, if this family is right; assess checks that"
    noise = np.sqrt(np.mean(coded.std(x) ** 2))
    values = "Values" if coded.statistic else f"Means of {model.response}"
    rows = [(values, span(means.min(), means.max(), least=3)), ("Typical error", typical)]
    if coded.statistic is None:
        rows.append(("Standard deviation of a run", f"about {shown(noise, least=2)}"))
    return rows
