"""`report`: a study's folder, from models that are already fitted."""

import sys
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metalib.constraints import Texts
from metalib.core import STREAM, Experiment, Metamodel, Point, as_data, source_of
from metalib.errors import MetalibError, check_known
from metalib.files import Location, to_csv, write_atomically
from metalib.jupyter import is_live, is_watched
from metalib.text import Labels
from metalib.toolkit.decisions import Answer, Goal, Limits, Objective, sampled_unevenly
from metalib.toolkit.reporting.folder import RUNS, endings, fill, save_models
from metalib.toolkit.settings import with_inputs
from metalib.toolkit.verdict import Judgement, verdict_of

_QUIET_SECONDS = 2  # before anything is said unasked
_NEXT_SHARE, _NEXT_RUNS = 4, (10, 60)  # next runs are a quarter of those so far, within these ends


class Progress:
    """A context in which each call names a step. Nothing is printed until the delay has passed."""

    def __init__(self, delay: float | None) -> None:
        self._delay, self._step = delay, ""
        self._is_speaking = delay == 0
        self._timer = threading.Timer(delay or 0, self._start_speaking)

    @classmethod
    def of(cls, wanted: bool | None) -> "Progress":
        """By default it speaks in Jupyter and in a terminal."""
        if wanted is None:
            return cls(_QUIET_SECONDS if is_watched() else None)
        return cls(0 if wanted else None)

    def __enter__(self) -> "Progress":
        self._stream = sys.stdout if is_live() else sys.stderr
        if self._delay:
            self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()

    def __call__(self, step: str) -> None:
        self._step = step
        if self._is_speaking:
            print(f"metalib: {' '.join(step.split())} ...", file=self._stream, flush=True)

    def _start_speaking(self) -> None:
        self._is_speaking = True
        self(self._step)


def report(
    models: Metamodel | Sequence[Metamodel],
    runs: Experiment,
    folder: Location,
    *,
    tolerance: float | Mapping[str, float] | None = None,
    minimize: Objective | None = None,
    maximize: Objective | None = None,
    subject_to: Limits = None,
    fixed: Point | None = None,
    confidence: float = 0.9,
    constraints: Texts = None,
    within: Mapping[str, Any] | None = None,
    title: str | None = None,
    labels: Mapping[str, str] | None = None,
    progress: bool | None = None,
) -> Path:
    """Write a report for the person who decides, with the files that `metalib fit` leaves.

    The page works offline. An earlier study in the folder is moved to `previous`.

    Args:
        models: One metamodel, or one for each response.
        runs: Their runs.
        folder: Where to write. It is made if need be.
        tolerance: As for `assess`: one number, or one for each response by its name.
        minimize: What the best setting has least of: one of the models, a function of the inputs,
            the name of a response or an input, or a sum such as "40*nurses + 70*doctors".
        maximize: What it has most of, likewise.
        subject_to: Limits on the models, as for `optimize`. If none can be met, the page says so.
        fixed: Inputs that are not ours to choose, with their values.
        confidence: With which the limits must hold.
        constraints: Further ones on the best setting, as for `optimize`.
        within: The part of the region that the verdicts are for, as for `assess`.
        title: Of the page.
        labels: What the page calls inputs, responses and the cost, with their units, such as
            `{"wait": "Wait (minutes)"}`.
        progress: Whether to say what it is doing. By default it does in Jupyter and in a terminal.

    Returns:
        The path of the page, `report.html`.

    Raises:
        MetalibError: The models do not belong to the runs, or the folder cannot be written.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> model = ml.fit(runs, "pole")
        >>> ml.report(model, runs, "study", tolerance=5).name
        'report.html'
    """
    listed = list(models) if isinstance(models, Sequence) else [models]
    if not listed or not all(isinstance(each, Metamodel) for each in listed):
        raise MetalibError(f"models must be a fitted metamodel or a list of them: {models!r:.80}")
    responses = [model.response for model in listed]
    if len(set(responses)) < len(responses):
        raise MetalibError(f"a report has one model for each response, not {responses}")
    with Progress.of(progress) as step:
        study = Report(listed, runs, tolerance, within, title, labels, step)
        study.ask(minimize, maximize, subject_to, fixed, confidence, constraints)
        return study.write_saved(folder)


def report_answer(
    answer: Answer,
    runs: Experiment,
    folder: Location,
    tolerance: float | Mapping[str, float] | None,
    title: str | None,
    labels: Mapping[str, str] | None,
    progress: bool | None,
) -> Path:
    with Progress.of(progress) as step:
        study = Report(answer.problem.models, runs, tolerance, None, title, labels, step)
        study.answer = answer
        return study.write_saved(folder)


class Report:
    """What a report is about: the models, their verdicts, and perhaps an answer."""

    def __init__(
        self,
        models: list[Metamodel],
        runs: Experiment,
        tolerance: float | Mapping[str, float] | None,
        within: Mapping[str, Any] | None,
        title: str | None,
        labels: Mapping[str, str] | None,
        step: Progress,
    ) -> None:
        responses = [model.response for model in models]
        if not isinstance(tolerance, Mapping):
            tolerance = dict.fromkeys(responses, tolerance) if tolerance is not None else {}
        check_known("response", tolerance, [*responses, *map(source_of, models)])
        for model in models:  # a quantile is in its response's units, and a probability is not
            if not model.coded.predicts_runs and source_of(model) in tolerance:
                tolerance = {model.response: tolerance[source_of(model)], **tolerance}
        if not isinstance(labels := labels or {}, Mapping):
            raise MetalibError(
                f"labels must be a mapping such as {{'wait': 'Wait (minutes)'}}, not {labels!r:.60}"
            )
        self.models, self.runs, self.title, self._step = models, runs, title, step
        self.answer: Answer | None = None
        self.labels = labels = Labels({name: str(label) for name, label in labels.items()})
        for statistic in filter(None, (model.coded.statistic for model in models)):
            if statistic.response in labels:
                labels.setdefault(statistic.name, statistic.in_words(labels[statistic.response]))
        self.judgements = []
        for model in models:
            step(f"judging the model of {model.response}")
            self.judgements.append(Judgement(model, runs, tolerance.get(model.response), within))
        self.verdicts = list(map(verdict_of, self.judgements))
        # The notebook's parameters that give those verdicts.
        self._judging = {
            "tolerance": {name: float(value) for name, value in tolerance.items()},
            "within": within and dict(within),
        }

    def ask(
        self,
        minimize: Objective | None,
        maximize: Objective | None,
        subject_to: Limits,
        fixed: Point | None,
        confidence: float,
        constraints: Texts = None,
    ) -> None:
        """Find the best setting, if the arguments of `report` ask for one."""
        if minimize is not None or maximize is not None or subject_to:
            self._step("finding the best setting")
            goal = Goal.of(minimize, maximize, subject_to)
            self.answer = Answer.predicted(goal, self.models, fixed, confidence, constraints)
        elif fixed or constraints:
            raise MetalibError("inputs are held for a best setting, but none was asked for")

    @property
    def spread(self) -> str:
        """The inputs' distributions. Ranges that a design declared were meant to count evenly."""
        is_sampled = not self.runs.declared.domains and any(map(sampled_unevenly, self.models))
        return "sampled" if is_sampled else "uniform"

    def write_saved(self, folder: Location) -> Path:
        """With a notebook that loads these models. Returns the page."""
        saved = [f"model{ending}.json" for ending in endings(self.models)]
        return self.write(folder, {"saved": saved})[0].with_name("report.html")

    def write(self, folder: Location, settings: dict[str, Any]) -> list[Path]:
        """`settings` are the notebook's parameters. Without `files`, the runs are stored too."""
        from metalib.toolkit.reporting import notebook, page  # these load matplotlib and IPython

        cost = [self.answer.problem.cost_column] if self.answer else []
        known = [*self.runs.inputs, *self.runs.responses, *(m.response for m in self.models), *cost]
        check_known("input, response or cost", self.labels, list(filter(None, known)))

        def write_all(draft: Path) -> None:
            save_models(self.models, draft)
            parameters = settings | ({} if "files" in settings else self._keep_runs(draft))
            parameters |= self._judging | {"spread": self.spread, "endings": endings(self.models)}
            parameters |= {
                "inputs": self._inputs(),
                "response": list(map(source_of, self.models)),
                "statistics": [getattr(m.coded.statistic, "arguments", {}) for m in self.models],
            }
            parameters["for_a_decision"] = self._plan_runs(draft)
            parameters["budget"] = self._budget(self.weakest)
            evidence = notebook.write(
                draft, parameters, self.runs, self.models, self.verdicts, self._step
            )
            self._step("writing the page")
            (draft / "report.html").write_text(page.render(self, evidence), encoding="utf-8")

        return fill(folder, write_all)

    def _inputs(self) -> list[str] | dict[str, Any]:
        """The inputs as `read` takes them, with what was declared. It sets aside those held."""
        declared = self.runs.declared.for_table(self.runs.runs)
        names = [*self.runs.inputs, *declared.fixed]
        domains = {name: as_data(domain) for name, domain in declared.domains.items()}
        return dict.fromkeys(names) | domains if domains else names

    def _plan_runs(self, draft: Path) -> bool:
        """Write the runs that bear on the answer, if there is one. Otherwise the notebook plans."""
        answer = self.answer
        if answer is None or not all(model.coded.knows_noise for model in answer.problem.models):
            return False
        write_atomically(
            draft / "next_runs.csv", to_csv(answer.next_runs(self.runs, self._budget()))
        )
        return True

    @property
    def weakest(self) -> Judgement:
        """That of the model for which the next runs are planned."""
        return max(self.judgements, key=lambda each: each.errors.largest / each.tolerance)

    def _budget(self, judged: Judgement | None = None) -> int:
        """The number of next runs: what a verdict asks for, if it names a number."""
        if judged and judged.runs_asked_for and judged.is_affordable:
            return judged.runs_asked_for
        return int(np.clip(self.runs.groups.n.sum() // _NEXT_SHARE, *_NEXT_RUNS))

    def _keep_runs(self, draft: Path) -> dict[str, Any]:
        """Store the runs, failed ones too, and return the parameters that read them again."""
        runs, roles = self.runs, self.runs.groups.roles
        runs = with_inputs(runs, runs.inputs)
        wanted = [
            *runs.inputs,
            *runs.declared.fixed,
            *map(source_of, self.models),
            roles.count,
            roles.std,
        ]
        columns = [
            name for name in dict.fromkeys([*wanted, "replication", STREAM]) if name in runs.runs
        ]
        table = runs.runs[columns]
        if len(runs.left_out):
            failed = runs.left_out.reindex(columns=columns)
            numeric = table.select_dtypes("number").columns
            failed[numeric] = failed[numeric].apply(pd.to_numeric, errors="coerce")
            table = pd.concat([table, failed])
        for rule in runs.inactive:
            table = table.assign(**{rule.input: table[rule.input].mask(rule.rows(table))})
        table.to_parquet(draft / RUNS, index=False)
        options = {
            "per_run": "each",
            "missing": "drop",
            "categorical": [n for n in runs.inputs if runs.runs[n].dtype.kind not in "iufb"],
            "count": roles.count,
            "std": roles.std,
            "common_random_numbers": runs.common_random_numbers,
            "constraints": runs.constraints,
        }
        return {"files": [RUNS], "options": {k: value for k, value in options.items() if value}}
