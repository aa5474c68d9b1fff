"""The pictures on a report's page."""

import base64
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import mistune
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metalib.core import Experiment, Metamodel, Point, Region
from metalib.errors import MetalibError
from metalib.plots.charts import draw_limit, tradeoff
from metalib.plots.models import profile
from metalib.plots.style import PANEL_WIDTH, as_png, plain, styled
from metalib.text import Labels
from metalib.toolkit.decisions import (
    NO_COST,
    STEPS,
    Answer,
    Limit,
    average_or_value,
    front_of,
    shared_region,
)
from metalib.toolkit.reporting import profiler, words
from metalib.toolkit.reporting.contents import Report
from metalib.toolkit.reporting.notebook import Evidence
from metalib.toolkit.settings import allowed, rounded, undeclared
from metalib.toolkit.verdict import WITHOUT_HINTS, Judgement, advice, summary, verdict_of

_WIDTH, _LEAST_HEIGHT, _ROW_HEIGHT = 5.2, 3.8, 2.2  # inches
_DPI = 160
_MOST_IN_ONE_COLUMN = 3
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def summary_picture(
    models: Sequence[Metamodel],
    runs: Experiment,
    inputs: Sequence[str],
    point: Point,
    limits: Sequence[Limit],
    marked: bool,
    labels: Labels,
) -> bytes:
    """A PNG of each model along one of `inputs`, through a point that may be `marked`."""
    columns = 1 if len(models) <= _MOST_IN_ONE_COLUMN else 2
    rows = math.ceil(len(models) / columns)
    with styled():
        figure = Figure((_WIDTH, max(_LEAST_HEIGHT, rows * _ROW_HEIGHT)), _DPI)
        for place, (model, name) in enumerate(zip(models, inputs, strict=True), 1):
            ax = figure.add_subplot(rows, columns, place)
            base, i = model.coded.region.encode(point)[0], model.inputs.index(name)
            profile(model, runs, i, base, ax)
            ax.set_xlabel(plain(labels[name]))
            ax.set_ylabel(plain(labels[model.response], PANEL_WIDTH))
            for limit in limits:
                if limit.model is model:
                    draw_limit(ax, limit.value)
            if marked:
                ax.axvline(base[i], color="black", linestyle=":", lw=1.2)
        return as_png(figure)


def tradeoff_picture(
    table: pd.DataFrame, limit: float, chosen: tuple[float, float] | None, labels: tuple[str, str]
) -> bytes:
    """A PNG of a trade-off, with the cost and the response of the `chosen` setting."""
    with styled():
        figure = Figure((_WIDTH, _LEAST_HEIGHT), _DPI)
        ax = tradeoff(table, figure.subplots(), limit=limit)
        if chosen is not None:
            ax.plot(*chosen, "*", color="black", ms=13, label="this setting")
        ax.set(xlabel=plain(labels[0]), ylabel=plain(labels[1]))
        ax.legend()
        return as_png(figure)


def render(study: Report, evidence: Evidence) -> str:
    models, runs, answer, labels = study.models, study.runs, study.answer, study.labels
    region = _region(models, answer)
    start = _start(region, answer)
    point = region.point(start)
    limits = answer.problem.limits if answer else []
    has_setting = answer is not None and not answer.obstacle
    plain = Labels(labels | WITHOUT_HINTS)
    verdicts = [verdict_of(judged, plain) for judged in study.judgements]
    responses = [_response(judged, answer, evidence, point, plain) for judged in study.judgements]
    leaders = [each["leader"] for each in responses]
    picture = summary_picture(models, runs, leaders, point, limits, has_setting, labels)
    curves = [profiler.curve_of(m, i, limits, labels) for i, m in enumerate(models)]
    context: dict[str, Any] = {"headline": "", "tables": None, "tradeoffs": []}
    if answer is not None:
        context = {
            "headline": answer.headline(labels),
            "tone": _tone(answer),
            "evidence": list(answer.evidence(study.judgements, labels)),
            "tables": words.tables(answer, labels) if has_setting else None,
            "tradeoffs": _tradeoffs(answer, labels),
        }
        if answer.problem.cost_column:
            curves.insert(0, profiler.cost_curve(answer, region, labels))
    return _TEMPLATES.get_template("page.html").render(
        context,
        title=study.title or words.title(models, region.inputs, labels),
        runs=f"{int(runs.groups.n.sum()):,}",
        points=f"{len(runs.points):,}",
        responses=responses,
        left_out=words.left_out(runs, verdicts),
        assumed=words.assumed(region, verdicts, labels),
        picture=base64.b64encode(picture).decode(),
        has_setting=has_setting,
        average=average_or_value(models),
        has_limits=bool(limits),
        is_sampled=study.spread == "sampled",
        controls=profiler.controls(region, start, labels),
        constraints=profiler.constraints(region),
        curves=curves,
        sections=_sections(evidence.cells),
        for_anyone={
            own._repr_html_(): other._repr_html_()
            for own, other in zip(study.verdicts, verdicts, strict=True)
        },
    )


def _region(models: list[Metamodel], answer: Answer | None) -> Region:
    """The settings that the models allow, with any further constraints of the answer's."""
    region = shared_region(models)
    if answer is not None and answer.problem.space.inputs == region.inputs:
        space = answer.problem.space
        region = undeclared(region, space.names(~space.varies & region.varies))
        region = region.constrained(space.declared.constraints)
    return allowed(region)


def _start(region: Region, answer: Answer | None) -> np.ndarray:
    """The encoded point that has the answer's setting, and any other input at a round middle."""
    middle = region.point(rounded(region, region.middle()[None], STEPS)[0])
    return region.encode(middle | (answer.point if answer else {}))[0]


def _tradeoffs(answer: Answer, labels: Labels) -> list[dict[str, str]]:
    """For each limit, a picture of what a tighter or a looser one would cost."""
    problem, found = answer.problem, []
    for limit in problem.limits:
        if problem.objective in (NO_COST, limit.model):
            continue
        kept = [other for other in problem.limits if other.model is not limit.model]
        try:
            table = front_of(
                replace(problem, limits=kept, traded=limit.model), limit.sign, answer.confidence
            )
        except MetalibError:  # the other limits leave nothing, as the headline says
            continue
        names = answer.objective_label(labels), labels[limit.response]
        chosen = answer.value, float(limit.model.predict(answer.point, "allow")[0])
        picture = tradeoff_picture(table, limit.value, None if answer.obstacle else chosen, names)
        found.append(
            {"picture": base64.b64encode(picture).decode(), "cost": names[0], "response": names[1]}
        )
    return found


def _tone(answer: Answer) -> str:
    if answer.test:
        return "adequate" if answer.test.passed else "cannot-tell"
    return "not-adequate" if answer.obstacle else "predicted"


def _response(
    judged: Judgement,
    answer: Answer | None,
    evidence: Evidence,
    point: dict[str, Any],
    labels: Labels,
) -> dict[str, Any]:
    model = judged.model
    fractions = evidence.fractions[model.response]
    fractions = fractions.sort_values("total", ascending=False, kind="stable")
    leader = (answer and answer.most_effective(model)) or fractions.index[0]
    first, status, reasons = summary(judged, labels)
    return {
        "name": labels[model.response],
        "tone": judged.typical_status.replace(" ", "-"),
        "first": first,
        "judged": status,
        "why": " ".join(reasons),
        "next": "" if judged.status == "adequate" else " ".join(advice(judged, labels)),
        "behaviour": words.behaviour(judged, leader, leader == fractions.index[0], point, labels),
        "leader": leader,
        "shares": [
            (labels[name], row["total"], words.fraction(row)) for name, row in fractions.iterrows()
        ],
    }


def _sections(cells: list[Any]) -> list[dict[str, Any]]:
    """The notebook's sections that show anything: a heading, its text, and the outputs."""
    sections: list[dict[str, Any]] = []
    for cell in cells:
        if cell["cell_type"] == "markdown":
            heading, _, text = cell["source"].partition("\n")
            sections.append({"heading": heading.strip("# "), "text": mistune.html(text)})
        else:
            sections[-1].setdefault("outputs", []).extend(cell["outputs"])
    return [section for section in sections if section.get("outputs")]
