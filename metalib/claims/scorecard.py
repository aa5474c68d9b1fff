"""The scorecard: each number that a paper prints, beside ours, with a computed verdict."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from metalib.claims.paper import Evidence, Judged, Key, Paper, Published, four_digits, side_by_side
from metalib.claims.results import Values, save_results
from metalib.errors import DataError
from metalib.files import Location

MARKS = {
    "exact": "=",
    "consistent": "✓",
    "weak": "~",
    "erratum": "!",
    "differs": "✗",
    "unavailable": "?",
}
AS_STATED = "Agrees only as corrected."  # begins the reason of a row that differs as stated

_COLUMNS = "paper item quantity published ours low high verdict reason cause".split()
_AGREEING = "exact", "consistent", "weak"
_REASONS = {
    "weak": "Our range is too wide to prove anything.",
    "differs": "No cause is known. A true number, too, now and then falls outside its range.",
    "unavailable": "Undefined in this run.",
}


class _Judge:
    """The three ways to compare published numbers with a computation."""

    _paper: Published

    def _take_all(self, found: Judged) -> None:
        raise NotImplementedError

    def repeated(self, repeats: pd.DataFrame) -> None:
        """Judge printed numbers by the central 99% of many repeats of the study.

        Args:
            repeats: The table from `repeat`. Its first row is shown as our value.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> card = ml.claims.Scorecard("09_my_paper", published=".")
            >>> card.repeated(ml.claims.repeat(lambda seed: {"Table 1": {"half": 0.5}}, 20, seed=1))
        """
        self._take_all(self._paper.repeated(repeats))

    def computed(self, values: Values) -> None:
        """Judge printed numbers that follow from a formula without randomness.

        Args:
            values: Our values, by item and quantity.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> card = ml.claims.Scorecard("09_my_paper", published=".")
            >>> card.computed({"Table 1": {"half": 1 / 2}})
        """
        self._take_all(self._paper.computed(values))

    def derived(self, function: Callable[..., Values], *items: str) -> None:
        """Judge printed numbers by what the paper's other numbers imply, given their rounding.

        Args:
            function: Takes the printed items, and returns values by item and quantity.
            *items: The names of the items that the function takes.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> card = ml.claims.Scorecard("09_my_paper", published=".")
            >>> card.derived(lambda table: {"Table 1": {"third": table["half"] * 2 / 3}}, "Table 1")
        """
        self._take_all(self._paper.derived(function, items))


@dataclass(eq=False, repr=False)
class _Cause(_Judge):
    """A possible cause of the rows that differ. It changes only the rows that it reproduces."""

    _paper: Published
    _rows: pd.DataFrame  # the scorecard's own table
    _name: str
    _reason: str
    _verdict: str
    _in_text: bool = False

    def _take_all(self, found: Judged) -> None:
        """Assign the cause to all rows that it reproduces, if at least one is strong evidence."""
        open_rows = (self._rows["verdict"] == "differs") & (self._rows["cause"] == "")
        open_rows |= (self._rows["cause"] == self._name) & self._in_text
        given = {key: each for key, each in found if open_rows[key] and each.verdict in _AGREEING}
        if any(self._is_strong(key, each) for key, each in given.items()):
            charge = self._verdict, self._reason, self._name
            self._rows.loc[list(given), ["verdict", "reason", "cause"]] = charge
            for key, each in given.items() if self._in_text else ():
                self._rows.loc[key, ["ours", "low", "high"]] = each.ours, each.low, each.high
        else:
            hedge = f"Perhaps ({self._name}), though that range is too wide to prove it."
            self._rows.loc[list(given), "reason"] = hedge

    def _is_strong(self, key: Key, evidence: Evidence) -> bool:
        """Whether the range is narrow, or under half as wide as the difference it explains."""
        row, value = self._rows.loc[key], self._paper.values[key]
        moved = max(row["low"] - value, value - row["high"])
        return evidence.verdict != "weak" or evidence.high - evidence.low < moved / 2


class Scorecard(Paper, _Judge):
    """The published numbers of one notebook's paper, and the verdict on each.

    Judge each row by `repeated`, `computed` or `derived`. Then try causes on the rows that differ,
    with `slip` and `gap`. docs/papers.md defines the verdicts.

    Args:
        name: The notebook's name. The paper's numbers are read from <name>.csv.
        published: The folder of that file.

    Example:
        >>> import pandas as pd
        >>> import metalib as ml
        >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
        >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
        >>> card = ml.claims.Scorecard("09_my_paper", published=".")
        >>> card.computed({"Table 1": {"half": 1 / 2, "third": 1 / 3}})
        >>> card.table("Table 1")["verdict"].to_dict()
        {'half': 'exact', 'third': 'differs'}
    """

    def __init__(self, name: str, published: Location = "../data/published") -> None:
        super().__init__(name, published)
        self._name = name
        numbers = dict.fromkeys(["ours", "low", "high", "share"], np.nan)
        words = dict.fromkeys(["verdict", "reason", "cause", "as stated"], "")
        self._rows = self._paper.text.to_frame().assign(**numbers, **words)

    def slip(self, cause: str, reason: str, *, in_text: bool = False) -> _Judge:
        """Test whether a mistake in the paper (an erratum) explains the rows that differ.

        Use it for a mistake that the paper's own numbers show. For a cause that is only inferred
        from our simulations, use `gap`.

        Args:
            cause: A short name for the mistake, by which mistakes are counted.
            reason: What it is, in a sentence.
            in_text: Whether the text misprints a formula, and the numbers are right. `ours` then
                takes the results of the formula that the paper really used.

        Returns:
            An object with the methods `repeated`, `computed` and `derived`. Give one of them the
            results with the mistake made. A row becomes an erratum only if they reproduce its
            published number.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> card = ml.claims.Scorecard("09_my_paper", published=".")
            >>> card.computed({"Table 1": {"third": 1 / 3}})
            >>> slip = card.slip("decimal point", "Ten times too large.")
            >>> slip.computed({"Table 1": {"third": 10 / 3}})
            >>> card.table("Table 1").loc["third", "verdict"]
            'erratum'
        """
        return _Cause(self._paper, self._rows, cause, reason, "erratum", in_text)

    def gap(self, cause: str, reason: str) -> _Judge:
        """Test whether a detail that the paper does not report explains the rows that differ.

        It works like `slip`, but the rows only get a cause, and keep the verdict "differs".

        Args:
            cause: A short name for the detail.
            reason: What it is, in a sentence.

        Returns:
            An object with the methods `repeated`, `computed` and `derived`.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> card = ml.claims.Scorecard("09_my_paper", published=".")
            >>> card.gap("units", "Perhaps in tenths.").computed({"Table 1": {"third": 10 / 3}})
        """
        return _Cause(self._paper, self._rows, cause, reason, "differs")

    def as_stated(self, repeats: pd.DataFrame, cause: str) -> None:
        """Where rows were judged with a correction, also judge them without it.

        Args:
            repeats: The table from `repeat`, for the system as the paper states it.
            cause: The name of the correction.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> card = ml.claims.Scorecard("09_my_paper", published=".")
            >>> stated = ml.claims.repeat(lambda seed: {"Table 1": {"half": 0.7}}, 20, seed=1)
            >>> card.as_stated(stated, "variance of 15")
        """
        for key, evidence in self._paper.repeated(repeats):
            row = self._rows.loc[key]
            if row["verdict"] not in ("consistent", "weak") or row["as stated"] == "differs":
                continue
            self._rows.loc[key, "as stated"] = evidence.verdict
            if evidence.verdict == "differs":
                reason = (
                    f"{AS_STATED} As stated, our range is {_span(evidence.low, evidence.high)}."
                )
                self._rows.loc[key, ["reason", "cause"]] = reason, cause

    def explain(self, item: str, reason: str, quantity: str = "") -> None:
        """Remark on an item's rows that differ. Nothing checks it, so prefer `slip` and `gap`.

        Args:
            item: Such as "Table 1".
            reason: The remark.
            quantity: A regular expression, for some of its rows only.

        Raises:
            DataError: The paper has no such item.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> card = ml.claims.Scorecard("09_my_paper", published=".")
            >>> card.explain("Table 1", "Our copy is hard to read here.", "third")
        """
        failed = self._rows["verdict"].isin(["differs", "erratum"])
        self._rows.loc[self._paper.rows(item, quantity) & failed, "reason"] = reason

    def unavailable(self, item: str, reason: str, quantity: str = "", *, cause: str = "") -> None:
        """Mark rows that need something which the paper does not give.

        Args:
            item: Such as "Table 1".
            reason: What is missing, in a sentence.
            quantity: A regular expression, for some of its rows only.
            cause: A short name for what is missing.

        Raises:
            DataError: The paper has no such item.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> card = ml.claims.Scorecard("09_my_paper", published=".")
            >>> card.unavailable("Table 1", "The design is not given.", "third")
        """
        rows = self._paper.rows(item, quantity)
        self._rows.loc[rows, ["verdict", "reason", "cause"]] = "unavailable", reason, cause

    def table(self, item: str, ranges: bool = False) -> pd.DataFrame:
        """The paper's values beside ours, each of ours with the symbol of its verdict.

        Args:
            item: Such as "Table 1".
            ranges: Whether to list one number in each row, with our range, even if the item is a
                table.

        Returns:
            A table to show.

        Raises:
            DataError: The paper has no such item.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> card = ml.claims.Scorecard("09_my_paper", published=".")
            >>> card.computed({"Table 1": {"half": 1 / 2}})
            >>> card.table("Table 1").loc["half", "ours"]
            '0.5 ='
        """
        rows = self._paper.of_item(self._rows, item)
        met = rows["share"].map("met in {:.0%}".format)
        ours = met.where(rows["share"].notna(), rows["ours"].map(four_digits))
        ours += " " + rows["verdict"].map(MARKS)
        if not ranges and rows.index.str.contains(": ").all():
            return side_by_side(rows["published"], ours)
        spans = [
            _span(low, high) if low < high else "" for low, high in rows[["low", "high"]].values
        ]
        columns = {
            "paper": rows["published"],
            "ours": ours,
            "range": spans,
            "verdict": rows["verdict"],
        }
        return pd.DataFrame(columns).rename_axis(None)

    def counts(self) -> pd.DataFrame:
        """How many rows have each verdict.

        Returns:
            A table with a column for each verdict. It has one row or, after `as_stated`, the two
            rows "as corrected" and "as stated".

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> card = ml.claims.Scorecard("09_my_paper", published=".")
            >>> card.computed({"Table 1": {"half": 1 / 2}})
            >>> card.counts().to_numpy().tolist()
            [[1, 0, 0, 0, 0, 0]]
        """
        verdicts, stated = self._rows["verdict"], self._rows["as stated"]
        ways = {"rows": verdicts}
        if (stated != "").any():
            ways = {"as corrected": verdicts, "as stated": stated.where(stated != "", verdicts)}
        counts = pd.DataFrame({way: each.value_counts() for way, each in ways.items()}, list(MARKS))
        return counts.fillna(0).astype(int).rename(lambda v: f"{v} {MARKS[v]}").T

    def reasons(self) -> pd.DataFrame:
        """The distinct causes and reasons that were recorded.

        Returns:
            A row for each, with its items, its verdict and the number of `rows` that it covers.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> card = ml.claims.Scorecard("09_my_paper", published=".")
            >>> card.unavailable("Table 1", "The design is not given.")
            >>> card.reasons()["rows"].to_dict()
            {'Table 1': 2}
        """
        rows = self._rows[self._rows["reason"] != ""].reset_index()
        rows.loc[rows["as stated"] == "differs", "reason"] = AS_STATED
        rows = rows[rows["share"].isna() | (rows["cause"] != "")]  # `table` shows the fractions
        groups = rows.groupby(["verdict", "cause", "reason"])["item"]
        table = groups.agg(items=lambda items: ", ".join(items.unique()), rows="size").reset_index()
        table = table.set_index("items").rename_axis(None)
        return table[["verdict", "rows", "cause", "reason"]]

    def save(self, output: Location) -> None:
        """Write the rows to data/results/<name>.csv, to be merged into scorecard.csv.

        Args:
            output: The folder under which data/results lies.

        Raises:
            DataError: A row has not been judged.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> card = ml.claims.Scorecard("09_my_paper", published=".")
            >>> card.computed({"Table 1": {"half": 1 / 2, "third": 1 / 3}})
            >>> card.save(".")
        """
        unjudged = self._rows.index[self._rows["verdict"] == ""]
        if len(unjudged):
            raise DataError(
                f"{len(unjudged)} published numbers have no verdict: {unjudged[0]}, ..."
            )
        rows = self._rows.reset_index().assign(paper=self._name)
        save_results(rows[_COLUMNS], output, self._name)

    def _take_all(self, found: Judged) -> None:
        for key, evidence in found:
            reason = _REASONS.get(evidence.verdict, "")
            if not np.isnan(evidence.share):
                reason = f"The inequality is true in {evidence.share:.0%} of our repeats."
            row = evidence._asdict() | {"reason": reason, "cause": "", "as stated": ""}
            self._rows.loc[key, list(row)] = list(row.values())


def _span(low: float, high: float) -> str:
    return f"{four_digits(low)} to {four_digits(high)}"
