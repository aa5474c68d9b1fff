"""The numbers that a paper prints, and the computed range with which each is compared."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from metalib.claims.results import Values, flatten, unflatten
from metalib.errors import DataError, no_such
from metalib.files import Location

Key = tuple[str, str]  # an item, and a quantity in it

_TAILS = (0.005, 0.995)  # the central 99% of the repeats
_WIDEST = 2  # a range whose ends differ by a larger factor is only weak evidence
_RELIABLY = 0.95  # the fraction of repeats that must meet a published bound to be "consistent"
_ROUNDOFF = 1 + 1e-9


class Paper:
    """The published numbers of one notebook's paper. `Scorecard` also judges them.

    Args:
        name: The notebook's name. The paper's numbers are read from <name>.csv.
        published: The folder of that file.

    Example:
        >>> import pandas as pd
        >>> import metalib as ml
        >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
        >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
        >>> paper = ml.claims.Paper("09_my_paper", published=".")
    """

    def __init__(self, name: str, published: Location = "../data/published") -> None:
        self._paper = Published(Path(published, f"{name}.csv"))

    def printed(self, item: str) -> pd.Series | pd.DataFrame:
        """An item's published values.

        Args:
            item: Such as "Table 1".

        Returns:
            The values by quantity; as a table if the quantities are named "row: column".

        Raises:
            DataError: The paper has no such item.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> paper = ml.claims.Paper("09_my_paper", published=".")
            >>> paper.printed("Table 1").to_dict()
            {'half': 0.5, 'third': 3.3}
        """
        return unflatten(self._paper.of_item(self._paper.values, item))

    def beside(self, item: str, ours: pd.Series | pd.DataFrame | dict[str, float]) -> pd.DataFrame:
        """The paper's values beside those of one study of ours, with no verdict.

        Args:
            item: Such as "Table 1".
            ours: Our values, as a mapping by quantity or as a table.

        Returns:
            A table to show.

        Raises:
            DataError: The paper has no such item.

        Example:
            >>> import pandas as pd
            >>> import metalib as ml
            >>> rows = {"item": "Table 1", "quantity": ["half", "third"], "published": [0.5, 3.3]}
            >>> pd.DataFrame(rows).to_csv("09_my_paper.csv")
            >>> paper = ml.claims.Paper("09_my_paper", published=".")
            >>> paper.beside("Table 1", {"third": 1 / 3})
                  paper    ours
            third   3.3  0.3333
        """
        values = flatten({item: ours})[item]
        paper = self._paper.of_item(self._paper.text, item)
        paper = paper[paper.index.isin(values.index)]
        return side_by_side(paper, values[paper.index].map(four_digits))


def four_digits(value: float) -> str:
    """The value to four significant digits, few enough to be the same on any processor."""
    return "" if np.isnan(value) else f"{float(f'{value:.4g}'):g}"


def side_by_side(paper: pd.Series, ours: pd.Series) -> pd.DataFrame:
    """A table in which each of the paper's columns is followed by ours."""
    sides = {"paper": unflatten(paper), "ours": unflatten(ours)}
    if sides["paper"].ndim == 1:
        return pd.DataFrame(sides).rename_axis(None)
    columns = {(name, side): sides[side][name] for name in sides["paper"] for side in sides}
    return pd.DataFrame(columns).fillna("")


class Evidence(NamedTuple):
    """Our value and range for one published number, and the verdict on it."""

    ours: float
    low: float
    high: float
    verdict: str
    share: float = np.nan  # the fraction of the repeats that meet a published bound


Judged = Iterator[tuple[Key, Evidence]]


class Published:
    """A paper's numbers, as text. One stands for all values that round to it."""

    def __init__(self, path: Path) -> None:
        self.text = pd.read_csv(path, dtype=str, index_col=["item", "quantity"])["published"]
        digits = self.text.str.lstrip("<>")
        self.values = digits.astype(float)
        self._rounding = digits.map(lambda d: 10.0 ** int(Decimal(d).as_tuple().exponent) / 2)

    def rows(self, item: str, quantity: str = "") -> np.ndarray:
        """Which rows are of this item, with a quantity that matches the pattern."""
        items, quantities = map(self.text.index.get_level_values, ("item", "quantity"))
        chosen = (items == item) & (quantities.str.count(quantity) > 0)
        if not chosen.any():
            wanted = f"{item} {quantity}".strip()
            raise DataError(no_such("published item", wanted, items.unique()))
        return chosen

    def of_item(self, values: Any, item: str) -> Any:
        """One item's rows of a Series or a table, by quantity."""
        return values[self.rows(item)].droplevel("item")

    def repeated(self, repeats: pd.DataFrame) -> Judged:
        """Compare each published number with the central 99% of its values in the repeats."""
        for key in repeats.columns.intersection(self.text.index):
            first, values = repeats[key].iloc[0], repeats[key].to_numpy()
            values = values[np.isfinite(values)]
            if not len(values):
                yield key, Evidence(np.nan, np.nan, np.nan, "unavailable")
                continue
            low, high = np.quantile(values, _TAILS, method="weibull")
            share = self._share_within_bound(key, values)
            if np.isnan(share):
                agrees, is_strong = self._reaches(key, low, high), self._is_narrow(key, low, high)
            else:
                agrees, is_strong = share >= _TAILS[0], share >= _RELIABLY
            verdict = ("consistent" if is_strong else "weak") if agrees else "differs"
            yield key, Evidence(first, low, high, verdict, share)

    def computed(self, values: Values) -> Judged:
        for key, value in flatten(values).items():
            yield key, self._exact(key, value, 0.0)

    def derived(self, function: Callable[..., Values], items: tuple[str, ...]) -> Judged:
        """Compare published numbers with a function of other published items.

        The range is the result plus or minus the first-order bound on its error from their
        rounding.
        """

        def result(values: pd.Series) -> pd.Series:
            return flatten(function(*(unflatten(self.of_item(values, item)) for item in items)))

        ours = result(self.values)
        slack = ours * 0.0
        for key in self.text.index:
            if key[0] in items:
                nudged = self.values.copy()
                nudged[key] += self._rounding[key]
                slack += abs(result(nudged) - ours)
        for key in ours.index.intersection(self.text.index):
            yield key, self._exact(key, ours[key], slack[key])

    def _exact(self, key: Key, value: float, slack: float) -> Evidence:
        low, high = value - slack, value + slack
        share = self._share_within_bound(key, np.array([low, high]))
        # A number that was cut off, and not rounded, lies up to half a digit nearer to zero.
        lost = np.copysign(self._rounding[key] / _ROUNDOFF**2, value)
        printable = self._reaches(key, low, high) or self._reaches(key, low - lost, high - lost)
        agrees = printable if np.isnan(share) else share > 0
        return Evidence(value, low, high, "exact" if agrees else "differs")

    def _share_within_bound(self, key: Key, values: np.ndarray) -> float:
        """The fraction of `values` that meet a published bound such as "<10"; NaN if no bound."""
        sign = {"<": -1, ">": 1}.get(self.text[key][0])
        return np.nan if sign is None else float(np.mean(sign * (values - self.values[key]) > 0))

    def _reaches(self, key: Key, low: float, high: float) -> bool:
        """Whether the published number lies in the range, allowing for its rounding."""
        rounding = self._rounding[key] * _ROUNDOFF
        return bool(low - rounding <= self.values[key] <= high + rounding)

    def _is_narrow(self, key: Key, low: float, high: float) -> bool:
        """Whether the range, widened by the rounding, has ends within a factor of two."""
        if low == high:
            return True
        low, high = low - self._rounding[key], high + self._rounding[key]
        return bool(low * high > 0 and max(low / high, high / low) <= _WIDEST)
