"""What a paper concludes, and what a notebook's own text says, each tested by code."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from metalib.claims.results import save_results
from metalib.errors import DataError, check_choice
from metalib.files import Location

HOLDS, IN_PART, FAILS = "holds", "holds in part", "does not hold"
REPRODUCED, NOT_REPRODUCED = "reproduced", "not reproduced"
DEPENDS, UNTESTABLE = "depends on the reading", "cannot be tested"
UNDECIDED = "too close to call"
VERDICTS = [HOLDS, REPRODUCED, IN_PART, DEPENDS, UNDECIDED, FAILS, NOT_REPRODUCED, UNTESTABLE]

_KINDS = "conclusion", "observation"
_USUALLY = 0.8  # a fraction of repeats: the power that is commonly asked of a study
_ORDINARILY = 0.05  # a fraction of repeats: the usual significance level


class _Result(NamedTuple):
    """The verdict on a finding under one reading of the paper."""

    possible: set[str]  # the verdicts that the counts allow
    evidence: str
    note: str = ""

    @property
    def verdict(self) -> str:
        return min(self.possible) if len(self.possible) == 1 else UNDECIDED


def _overall_verdict(readings: dict[str, _Result]) -> str:
    """The verdict under the first reading, unless another reading rules it out."""
    tested = [each for each in readings.values() if each.verdict != UNTESTABLE]
    if not tested:
        return UNTESTABLE
    can_agree = set.intersection(*(each.possible for each in tested))
    return tested[0].verdict if can_agree else DEPENDS


def _evidence(readings: dict[str, _Result]) -> str:
    sentences = []
    for reading, result in readings.items():
        if len(readings) > 1 or reading:
            sentences.append(f"[{reading or 'As stated'}: {result.verdict}]")
        sentences.append(result.evidence)
    notes = dict.fromkeys(result.note for result in readings.values())
    return " ".join(filter(None, [*sentences, *notes]))


class Findings:
    """The conclusions and observations of one notebook's paper, and the verdict on each.

    Args:
        name: The notebook's name, such as "02_nonlinear_metamodels".
        confidence: If given, a finding is "too close to call" unless it has the same verdict at
            both ends of each rate's Clopper-Pearson interval at this confidence level.

    Example:
        >>> import metalib as ml
        >>> findings = ml.claims.Findings("09_my_paper")
    """

    def __init__(self, name: str, confidence: float | None = None) -> None:
        self._name = name
        self._confidence = confidence
        self._readings: dict[str, dict[str, _Result]] = {}  # by finding
        self._rows: dict[str, tuple[str, ...]] = {}

    def test(
        self,
        finding: str,
        parts: Mapping[str, ArrayLike],
        note: str = "",
        *,
        section: str = "",
        kind: str = "conclusion",
        reading: str = "",
        truth: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        """Judge a finding from how often each of its statements was true in repeats of the study.

        A conclusion "holds" if every part is true in at least 80% of the repeats, "does not hold"
        if every part is false in at least 80%, and otherwise "holds in part". An observation is
        "reproduced" if every part is true in at least 5% of the repeats, and otherwise "not
        reproduced".

        Args:
            finding: What the paper says.
            parts: For each statement, whether it was true in each repeat; or one True or False.
            note: A sentence to add to the evidence.
            section: Where the paper says it.
            kind: "conclusion" for a general claim, or "observation" for what one trial showed.
            reading: The name of the protocol, if the paper can be read in several ways. Call this
                once for each, the stated one first. If their verdicts differ, the finding
                "depends on the reading".
            truth: Positive controls: for some parts, the outcomes of the same test in a case where
                the finding is true by construction. Such a part counts only if its control passes
                in at least 80% of the repeats.

        Raises:
            DataError: There are no parts, one holds something other than True and False, or
                `truth` names a part that is not there.
            MetalibError: `kind` is neither of the two.

        Example:
            >>> import metalib as ml
            >>> findings = ml.claims.Findings("09_my_paper")
            >>> findings.test("A beats B", {"It does": [True] * 9 + [False]})
            >>> findings.table().loc["A beats B"].tolist()
            ['It does: 9 of 10 repeats.', 'holds']
        """
        outcomes = _outcomes(finding, parts)
        controls = _outcomes(finding, truth) if truth else {}
        if unknown := controls.keys() - outcomes.keys():
            raise DataError(f"{finding!r} has no part {min(unknown)!r}, which truth names")

        unfair = {part for part, values in controls.items() if values.mean() < _USUALLY}
        ends = {part: self._interval(values) for part, values in outcomes.items()}
        counted = np.reshape([ends[part] for part in outcomes if part not in unfair], (-1, 2))
        possible = {_verdict(rates, kind) for rates in (*counted.T, counted.mean(axis=1))}
        thresholds = [_ORDINARILY] if kind == "observation" else [1 - _USUALLY, _USUALLY]
        sentences = []
        for part, values in outcomes.items():
            near = [f"{each:.0%}" for each in thresholds if ends[part][0] < each < ends[part][1]]
            doubt = f", which cannot be told from {' or '.join(near)}" if near else ""
            sentences.append(f"{part}: {_frequency(values)}{doubt}.")
            if part in controls:
                remark = ", so this test does not count" if part in unfair else ""
                sentences.append(f"The control passes: {_frequency(controls[part])}{remark}.")
        result = _Result(possible, " ".join(sentences), note)
        self._record(finding, section, kind, reading, result)

    def untestable(
        self, finding: str, why: str, *, section: str = "", kind: str = "conclusion"
    ) -> None:
        """Record a finding that the paper's text does not let us test.

        Args:
            finding: What the paper says.
            why: What is missing, in a sentence.
            section: Where the paper says it.
            kind: "conclusion" or "observation".

        Raises:
            MetalibError: `kind` is neither of the two.

        Example:
            >>> import metalib as ml
            >>> findings = ml.claims.Findings("09_my_paper")
            >>> findings.untestable("It is faster", "The machine is not named.")
        """
        self._record(finding, section, kind, "", _Result({UNTESTABLE}, why))

    def table(self) -> pd.DataFrame:
        """The findings so far.

        Returns:
            A row for each finding, with its `evidence` and `verdict`. If any finding has a section
            or is an observation, `section` and `kind` follow.

        Example:
            >>> import metalib as ml
            >>> list(ml.claims.Findings("09_my_paper").table())
            ['evidence', 'verdict']
        """
        table = self._full_table()
        if (table["section"] == "").all() and (table["kind"] == "conclusion").all():
            return table[["evidence", "verdict"]]
        return table

    def save(self, output: Location) -> None:
        """Write the findings to data/results/<name>_findings.csv, to be merged into findings.csv.

        Args:
            output: The folder under which data/results lies.

        Raises:
            DataError: The file cannot be written.

        Example:
            >>> import metalib as ml
            >>> ml.claims.Findings("09_my_paper").save(".")
        """
        rows = self._full_table().reset_index()
        rows.insert(0, "paper", self._name)
        save_results(rows, output, f"{self._name}_findings")

    def _interval(self, outcomes: np.ndarray) -> tuple[float, float]:
        """The range of plausible rates. A single outcome is a fact, and not a sample."""
        if self._confidence is None or len(outcomes) == 1:
            return outcomes.mean(), outcomes.mean()
        return scipy.stats.binomtest(outcomes.sum(), len(outcomes)).proportion_ci(self._confidence)

    def _record(self, finding: str, section: str, kind: str, reading: str, result: _Result) -> None:
        check_choice("kind", kind, _KINDS)
        readings = self._readings.setdefault(finding, {})
        readings[reading] = result
        self._rows[finding] = _evidence(readings), _overall_verdict(readings), section, kind

    def _full_table(self) -> pd.DataFrame:
        columns = ["evidence", "verdict", "section", "kind"]
        return pd.DataFrame.from_dict(self._rows, "index", columns=columns).rename_axis("finding")


def _outcomes(finding: str, parts: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    outcomes = {part: np.ravel(values) for part, values in parts.items()}
    if not outcomes or not all(v.size and np.isin(v, (0, 1)).all() for v in outcomes.values()):
        raise DataError(f"{finding!r} needs parts that are each true or false in each repeat")
    return {part: values.astype(bool) for part, values in outcomes.items()}


def _verdict(rates: np.ndarray, kind: str) -> str:
    if not len(rates):
        return UNTESTABLE
    if kind == "observation":
        return REPRODUCED if rates.min() >= _ORDINARILY else NOT_REPRODUCED
    if rates.min() >= _USUALLY:
        return HOLDS
    return FAILS if 1 - rates.max() >= _USUALLY else IN_PART


def _frequency(outcomes: np.ndarray) -> str:
    if len(outcomes) == 1:
        return "yes" if outcomes[0] else "no"
    return f"{outcomes.sum()} of {len(outcomes)} repeats"


def expecting(as_written: bool) -> Callable[..., None]:
    """Make a function `expect(condition, ...)` that checks a notebook's text against its results.

    Args:
        as_written: Whether the notebook's parameters are those for which its text was written. If
            so, a false condition raises AssertionError. Otherwise it prints a note to the reader.

    Returns:
        The function. A condition may be an array, of which all must be true.

    Example:
        >>> import metalib as ml
        >>> expect = ml.claims.expecting(as_written=False)
        >>> expect(1 + 1 == 3)
        With these parameters, not all of the text below is true.
    """

    def expect(*conditions: ArrayLike) -> None:
        failed = [number for number, each in enumerate(conditions, 1) if not np.all(each)]
        if failed and as_written:
            raise AssertionError(f"the text below rests on condition {failed[0]}, which is false")
        if failed:
            print("With these parameters, not all of the text below is true.")

    return expect
