"""A paper's published numbers, and the computed range with which each is compared."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd

from metalib.claims.results import Values, flatten, unflatten
from metalib.errors import DataError, no_such

Key = tuple[str, str]  # an item, and a quantity in it

_TAILS = (0.005, 0.995)  # the central 99% of the repeats
_WIDEST = 2  # a range whose ends differ by a larger factor is only weak evidence
_RELIABLY = 0.95  # the fraction of repeats that must meet a published bound to be "consistent"
_ROUNDOFF = 1 + 1e-9


@dataclass(frozen=True)
class Evidence:
    """Our value and range for one published number, and the verdict on it."""

    ours: float
    low: float
    high: float
    verdict: str
    share: float = np.nan  # the fraction of the repeats that meet a published bound


class Published:
    """A paper's numbers, as text. One stands for all values that round to it."""

    def __init__(self, path: Path) -> None:
        self.text = pd.read_csv(path, dtype=str, index_col=["item", "quantity"])["published"]
        digits = self.text.str.lstrip("<>")
        self.values = digits.astype(float)
        self._rounding = digits.map(lambda d: 10.0 ** int(Decimal(d).as_tuple().exponent) / 2)

    def rows(self, item: str, quantity: str = "") -> np.ndarray:
        """Which rows are of this item, with a quantity that matches the pattern."""
        items, quantities = (self.text.index.get_level_values(level) for level in (0, 1))
        chosen = (items == item) & (quantities.str.count(quantity) > 0)
        if not chosen.any():
            wanted = f"{item} {quantity}".strip()
            raise DataError(no_such("published item", wanted, items.unique()))
        return chosen

    def shaped(self, values: pd.Series, item: str) -> pd.Series | pd.DataFrame:
        """One item's part of `values`, as a Series or a table."""
        return unflatten(values[self.rows(item)].droplevel("item"))

    def repeated(self, repeats: pd.DataFrame) -> Iterator[tuple[Key, Evidence]]:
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

    def computed(self, values: Values) -> Iterator[tuple[Key, Evidence]]:
        for key, value in flatten(values).items():
            yield key, self._exact(key, value, 0.0)

    def derived(
        self, function: Callable[..., Values], items: tuple[str, ...]
    ) -> Iterator[tuple[Key, Evidence]]:
        """Compare published numbers with a function of other published items.

        The range is the result plus or minus the first-order bound on its error from their
        rounding.
        """

        def result(values: pd.Series) -> pd.Series:
            return flatten(function(*(self.shaped(values, item) for item in items)))

        ours = result(self.values)
        slack = ours * 0.0
        for key in (key for key in self.text.index if key[0] in items):
            nudged = self.values.copy()
            nudged[key] += self._rounding[key]
            slack += (result(nudged) - ours).abs()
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
