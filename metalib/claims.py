"""The scorecard: each number that a paper prints, beside ours, with a computed verdict."""

import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from metalib._files import Location, to_csv, write_atomically
from metalib.errors import DataError, _check_whole, _unknown

__all__ = ["Scorecard", "repeat", "save_results", "write_csv"]

_MARKS = {"exact": "=", "consistent": "✓", "erratum": "!", "differs": "✗", "unavailable": "?"}
_COLUMNS = ["paper", "item", "quantity", "published", "ours", "low", "high", "verdict", "reason"]
_UNEXPLAINED = "No cause is known. About one true row in a hundred falls outside its range."
_WIDE = "The range is so wide that agreement proves little."

# By item ("Table 2"): values by quantity. A DataFrame's cells are named "row: column".
_Values = Mapping[str, Mapping[Any, float] | pd.Series | pd.DataFrame]


def _flatten(values: _Values) -> pd.Series:
    flat: dict[tuple[str, str], float] = {}
    for item, part in values.items():
        if isinstance(part, pd.DataFrame):
            cells = zip(part.index, part.to_numpy(float), strict=True)
            part = {f"{r}: {c}": v for r, row in cells for c, v in zip(part, row, strict=True)}
        flat |= {(item, str(quantity)): float(value) for quantity, value in part.items()}
    return pd.Series(flat)


def repeat(
    protocol: Callable[[int], _Values], repeats: int, seed: int, n_jobs: int = 1
) -> pd.DataFrame:
    """Run `protocol(seed)` under many seeds, the first of them `seed` itself: a row a repeat."""
    from joblib import Parallel, delayed

    others = np.random.SeedSequence(seed).generate_state(_check_whole("repeats", repeats, 1) - 1)
    run = delayed(lambda each: _flatten(protocol(each)))
    return pd.DataFrame(Parallel(n_jobs)(run(each) for each in [seed, *others.tolist()]))


def write_csv(table: pd.DataFrame, path: Location) -> None:
    """Write a table whole or not at all, with no cell that a spreadsheet would run."""
    write_atomically(path, to_csv(table))


def save_results(table: pd.DataFrame, output: Location, name: str) -> None:
    """Write a notebook's results as `output`/data/results/`name`.csv, to five digits."""
    folder = Path(output, "data", "results")
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / f"{name}.csv", to_csv(table, float_format="%.5g"))


class Scorecard:
    """The published numbers of one notebook's paper, and the verdict on each.

    A printed number stands for all values that round to it. One printed as "<10" is a bound.
    """

    def __init__(self, name: str, published: Location = "../data/published") -> None:
        self._name = name
        rows = pd.read_csv(
            Path(published, f"{name}.csv"), dtype=str, index_col=["item", "quantity"]
        )
        digits = rows["published"].str.lstrip("<>")
        self._values = digits.astype(float)
        self._rounding = digits.map(lambda d: 10.0 ** int(Decimal(d).as_tuple().exponent) / 2)
        self._rows = rows.assign(ours=np.nan, low=np.nan, high=np.nan, verdict="", reason="")

    def printed(self, item: str) -> pd.Series | pd.DataFrame:
        """An item's published values; as a table if its quantities are named "row: column"."""
        return _shape(self._values[self._select(item)].droplevel("item"))

    def repeated(self, repeats: pd.DataFrame) -> None:
        """Judge by the central 99% of what `repeat` gave. Ours is its first row."""
        for key in repeats.columns.intersection(self._rows.index):
            values = repeats[key][np.isfinite(repeats[key])]
            if values.empty:
                self._rows.loc[key, ["verdict", "reason"]] = "unavailable", "Undefined in this run."
                continue
            low, high = np.quantile(values, [0.005, 0.995], method="weibull")
            self._judge(key, repeats[key].iloc[0], low, high, "consistent", "differs")

    def computed(self, values: _Values) -> None:
        """Judge values that follow from a formula, with no chance involved."""
        for key, value in _flatten(values).items():
            self._judge(key, value, value, value, "exact", "differs")

    def derived(self, function: Callable[..., _Values], *items: str) -> None:
        """Judge `function(*printed items)`: what the paper's own numbers imply.

        The range is as far as their rounding can move the result. Outside it lies an erratum.
        """

        def result(values: pd.Series) -> pd.Series:
            tables = (_shape(values[self._select(item)].droplevel("item")) for item in items)
            return _flatten(function(*tables))

        ours = result(self._values)
        slack = ours * 0.0
        for key in (key for key in self._rows.index if key[0] in items):
            nudged = self._values.copy()
            nudged[key] += self._rounding[key]
            slack += (result(nudged) - ours).abs()
        for key in ours.index.intersection(self._rows.index):
            value = ours[key]
            self._judge(key, value, value - slack[key], value + slack[key], "exact", "erratum")

    def explain(self, item: str, reason: str, quantity: str = "") -> None:
        """Give the reason for an item's rows that do not agree. `quantity` is a pattern."""
        failed = self._rows["verdict"].isin(["differs", "erratum"])
        self._rows.loc[self._select(item, quantity) & failed, "reason"] = reason

    def unavailable(self, item: str, reason: str, quantity: str = "") -> None:
        """Mark rows that need something the paper does not give. Our values stay beside them."""
        self._rows.loc[self._select(item, quantity), ["verdict", "reason"]] = "unavailable", reason

    def table(self, item: str, ranges: bool = False) -> pd.DataFrame:
        """The paper's values beside ours, which carry the mark of their verdict."""
        rows = self._rows[self._select(item)].droplevel("item")
        ours = rows["ours"].map("{:.4g}".format).replace("nan", "")
        both = pd.DataFrame(
            {"paper": rows["published"], "ours": ours + " " + rows["verdict"].map(_MARKS)}
        )
        if ranges or not rows.index.str.contains(": ").all():
            spans = [
                f"{a:.4g} to {b:.4g}" if a < b else "" for a, b in rows[["low", "high"]].to_numpy()
            ]
            return both.assign(range=spans, verdict=rows["verdict"]).rename_axis(None)
        paper, ours = _shape(both["paper"]), _shape(both["ours"])
        columns = {(c, side): t[c] for c in paper for side, t in (("paper", paper), ("ours", ours))}
        return pd.DataFrame(columns).fillna("")

    def counts(self) -> pd.DataFrame:
        """How many rows have each verdict, under its mark."""
        counts = {f"{v} {mark}": (self._rows["verdict"] == v).sum() for v, mark in _MARKS.items()}
        return pd.DataFrame([counts], ["rows"])

    def reasons(self) -> pd.DataFrame:
        """Each reason once, with the number of rows that it covers."""
        rows = self._rows[self._rows["reason"] != ""].reset_index()
        groups = rows.groupby(["verdict", "reason"], sort=False)["item"]
        table = groups.agg(items=lambda items: ", ".join(items.unique()), rows="size").reset_index()
        return table[["items", "verdict", "rows", "reason"]].set_index("items").rename_axis(None)

    def save(self, output: Location) -> None:
        """Write the rows, all of which must have been judged, for the joint scorecard."""
        if len(open_rows := self._rows.index[self._rows["verdict"] == ""]):
            raise DataError(
                f"{len(open_rows)} published numbers have no verdict: {open_rows[0]}, ..."
            )
        rows = self._rows.reset_index().assign(paper=self._name)
        save_results(rows[_COLUMNS], output, self._name)

    def _select(self, item: str, quantity: str = "") -> np.ndarray:
        keys = self._rows.index
        chosen = np.array([i == item and bool(re.search(quantity, q)) for i, q in keys])
        if not chosen.any():
            raise DataError(
                _unknown("published item", f"{item} {quantity}".strip(), keys.levels[0])
            )
        return chosen

    def _judge(self, key: Any, ours: float, low: float, high: float, yes: str, no: str) -> None:
        value, slack = self._values[key], self._rounding[key] * (1 + 1e-9)
        bounds = {"<": low < value, ">": high > value}
        agrees = bounds.get(
            self._rows.loc[key, "published"][0], low - slack <= value <= high + slack
        )
        wide = yes == "consistent" and high - low > 2 * abs(value)
        reason = (_WIDE if wide else "") if agrees else _UNEXPLAINED
        self._rows.loc[key, _COLUMNS[4:]] = ours, low, high, yes if agrees else no, reason


def _shape(values: pd.Series) -> pd.Series | pd.DataFrame:
    if not values.index.str.contains(": ").all():
        return values
    columns: dict[str, dict[str, Any]] = {}
    for quantity, value in values.items():
        row, column = quantity.split(": ")
        columns.setdefault(column, {})[row] = value
    return pd.DataFrame(columns, list(dict.fromkeys(q.split(": ")[0] for q in values.index)))
