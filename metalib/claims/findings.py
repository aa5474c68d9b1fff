"""What a paper concludes, and what a notebook's own text says, each tested by code."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from metalib.claims.results import save_results
from metalib.errors import DataError
from metalib.files import Location

_USUALLY = 0.8  # of repeats: the power that is asked of a study. A part as often false has failed


class Findings:
    """The conclusions of one notebook's paper, and the verdict on each.

    Args:
        name: The notebook's, as in "02_nonlinear_metamodels".

    Example:
        >>> import metalib as ml
        >>> findings = ml.claims.Findings("09_my_paper")
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._rows: dict[str, tuple[str, str]] = {}

    def test(self, finding: str, parts: Mapping[str, Any], note: str = "") -> None:
        """Judge a finding by its parts.

        It "holds" if each part is true in four repeats of five, "does not hold" if each is as
        often false, and otherwise "holds in part".

        Args:
            finding: What the paper concludes.
            parts: For each statement, whether it was true in each repeat; or one True or False.
            note: A sentence to add to the evidence.

        Raises:
            DataError: There are no parts, or one holds something other than True and False.

        Example:
            >>> import metalib as ml
            >>> findings = ml.claims.Findings("09_my_paper")
            >>> findings.test("A beats B", {"It does": [True] * 9 + [False]})
            >>> findings.table().loc["A beats B"].tolist()
            ['It does: 9 of 10 repeats.', 'holds']
        """
        outcomes = {part: np.ravel(values) for part, values in parts.items()}
        if not outcomes or not all(v.size and np.isin(v, (0, 1)).all() for v in outcomes.values()):
            raise DataError(f"{finding!r} needs parts that are each true or false in each repeat")
        shares = np.array([values.mean() for values in outcomes.values()])
        if (shares >= _USUALLY).all():
            verdict = "holds"
        else:
            verdict = "does not hold" if (1 - shares >= _USUALLY).all() else "holds in part"
        sentences = [_sentence(part, values) for part, values in outcomes.items()]
        self._rows[finding] = " ".join([*sentences, note]).strip(), verdict

    def untestable(self, finding: str, why: str) -> None:
        """Record a finding that the paper's text does not let us test.

        Args:
            finding: What the paper concludes.
            why: What is missing, in a sentence.

        Example:
            >>> import metalib as ml
            >>> findings = ml.claims.Findings("09_my_paper")
            >>> findings.untestable("It is faster", "The machine is not named.")
        """
        self._rows[finding] = why, "cannot be tested"

    def table(self) -> pd.DataFrame:
        """The findings so far.

        Returns:
            A row a finding, with its `evidence` and `verdict`.

        Example:
            >>> import metalib as ml
            >>> list(ml.claims.Findings("09_my_paper").table())
            ['evidence', 'verdict']
        """
        table = pd.DataFrame.from_dict(self._rows, "index", columns=["evidence", "verdict"])
        return table.rename_axis("finding")

    def save(self, output: Location) -> None:
        """Write the rows, for the joint data/results/findings.csv.

        Args:
            output: The folder under which data/results lies.

        Raises:
            DataError: The file cannot be written.

        Example:
            >>> import metalib as ml
            >>> ml.claims.Findings("09_my_paper").save(".")
        """
        rows = self.table().reset_index()
        rows.insert(0, "paper", self._name)
        save_results(rows, output, f"{self._name}_findings")


def _sentence(part: str, outcomes: np.ndarray) -> str:
    if len(outcomes) == 1:
        return f"{part}: {'yes' if outcomes[0] else 'no'}."
    return f"{part}: {outcomes.sum():.0f} of {len(outcomes)} repeats."


def expecting(as_written: bool) -> Callable[..., None]:
    """A function `expect(condition, ...)` that holds a notebook's text to its results.

    Args:
        as_written: Whether the parameters are those for which the text was written. A condition
            that fails then stops the notebook. With others, it prints a note to the reader.

    Returns:
        The function. A condition may be an array, of which all must be true.

    Example:
        >>> import metalib as ml
        >>> expect = ml.claims.expecting(as_written=False)
        >>> expect(1 + 1 == 3)
        With these parameters, not all of the text below is true.
    """

    def expect(*conditions: Any) -> None:
        failed = [number for number, each in enumerate(conditions, 1) if not np.all(each)]
        if failed and as_written:
            raise AssertionError(f"the text below rests on condition {failed[0]}, which is false")
        if failed:
            print("With these parameters, not all of the text below is true.")

    return expect
