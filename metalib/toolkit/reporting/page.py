"""report.html: the answer first, then the profiler, with the evidence folded below."""

import base64
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import mistune
import numpy as np

from metalib.core import Metamodel, Region
from metalib.errors import MetalibError
from metalib.toolkit.decisions import (
    NO_COST,
    Labels,
    average_or_value,
    cost_column,
    front_of,
    shared_region,
)
from metalib.toolkit.reporting import advice, profiler, words
from metalib.toolkit.reporting.answer import STEPS, Answer
from metalib.toolkit.reporting.contents import Report
from metalib.toolkit.reporting.notebook import Evidence
from metalib.toolkit.reporting.pictures import summary_picture, tradeoff_picture

_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["for_anyone"] = words.for_anyone


def render(study: Report, evidence: Evidence) -> str:
    models, runs, answer, labels = study.models, study.runs, study.answer, study.labels
    region = _region(models, answer)
    start = _start(region, answer)
    point = region.point(start)
    limits = answer.problem.limits if answer else []
    has_setting = answer is not None and not answer.obstacle
    responses = [_response(study, number, evidence, point) for number in range(len(models))]
    leaders = [each["leader"] for each in responses]
    picture = summary_picture(models, runs, leaders, point, limits, has_setting, labels)
    curves = [profiler.curve_of(m, i, limits, labels) for i, m in enumerate(models)]
    context: dict[str, Any] = {"headline": "", "tables": None, "tradeoffs": []}
    if answer is not None:
        verdicts = dict(zip(models, study.verdicts, strict=True))
        context = {
            "headline": advice.headline(answer, labels),
            "tone": _tone(answer),
            "evidence": advice.evidence(answer, verdicts, labels),
            "tables": advice.tables(answer, labels) if has_setting else None,
            "tradeoffs": _tradeoffs(answer, labels),
        }
        if cost_column(answer.problem):
            curves.insert(0, profiler.cost_curve(answer.problem, region, labels))
    all_runs = answer.decision.runs if answer and answer.decision else runs
    return _TEMPLATES.get_template("page.html").render(
        context,
        title=study.title or words.title(models, region.inputs, labels),
        runs=f"{int(all_runs.groups.n.sum()):,}",
        points=f"{len(all_runs.points):,}",
        compared=len(all_runs.runs) - len(runs.runs),
        responses=responses,
        left_out=words.left_out(runs, study.verdicts),
        assumed=words.assumed(region, study.judgements, labels),
        picture=base64.b64encode(picture).decode(),
        has_setting=has_setting,
        average=average_or_value(models),
        has_limits=bool(limits),
        is_sampled=study.spread == "sampled",
        controls=profiler.controls(region, start, labels),
        constraints=profiler.constraints(region),
        curves=curves,
        sections=_sections(evidence.cells),
    )


def _region(models: list[Metamodel], answer: Answer | None) -> Region:
    """The models', with any further constraints and listed values of the answer's."""
    region = shared_region(models)
    if answer is None or answer.problem.space.inputs != region.inputs:
        return region
    space = answer.problem.space
    values = {i: own for i, own in space.values.items() if region.numeric[i]}
    return replace(region.constrained(space.constraints), values=values)


def _start(region: Region, answer: Answer | None) -> np.ndarray:
    """The encoded point that has the answer's setting, and any other input at a round middle."""
    middle = region.point(region.rounded(region.middle()[None], STEPS)[0])
    return region.encode(middle | (answer.point if answer else {}))[0]


def _tradeoffs(answer: Answer, labels: Labels) -> list[dict[str, str]]:
    """For each limit, a picture of what a tighter or a looser one would cost."""
    problem, found = answer.problem, []
    for limit in problem.limits:
        if problem.objective in (NO_COST, limit.model):
            continue
        kept = [other for other in problem.limits if other.model is not limit.model]
        try:
            table = front_of(problem, limit, kept, answer.confidence)
        except MetalibError:  # the other limits leave nothing, as the headline says
            continue
        names = advice.objective_label(answer, labels), labels.get(limit.response, limit.response)
        chosen = answer.value, float(limit.model.predict(answer.point, "allow")[0])
        picture = tradeoff_picture(table, limit.value, None if answer.obstacle else chosen, names)
        found.append(
            {"picture": base64.b64encode(picture).decode(), "cost": names[0], "response": names[1]}
        )
    return found


def _tone(answer: Answer) -> str:
    if answer.decision is not None:
        return "adequate" if answer.decision.confirmed else "cannot-tell"
    return "not-adequate" if answer.obstacle else "predicted"


def _response(
    study: Report, number: int, evidence: Evidence, point: dict[str, Any]
) -> dict[str, Any]:
    model, verdict, labels = study.models[number], study.verdicts[number], study.labels
    fractions = evidence.fractions[model.response]
    fractions = fractions.sort_values("total", ascending=False, kind="stable")
    leader = fractions.index[0]
    if study.answer is not None and not study.answer.obstacle:
        leader = advice.most_effective(study.answer, model) or leader
    base = model.coded.region.encode(point)[0]
    is_first = leader == fractions.index[0]
    first, judgement, *others = study.judgements[number].summary(labels)
    judged, _, why = judgement.partition(":")
    return {
        "name": labels.get(model.response, model.response),
        "tone": verdict.typical_status.replace(" ", "-"),
        "first": first,
        "judged": judged,
        "why": " ".join([why, *others]),
        "next": "" if verdict.status == "adequate" else words.for_anyone(verdict.advice),
        "behaviour": words.behaviour(model, leader, is_first, base, verdict, labels),
        "leader": leader,
        "shares": [
            (labels.get(name, name), row["total"], words.fraction(row))
            for name, row in fractions.iterrows()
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
