"""The result of a hypothesis test, and functions that build one."""

import math
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy

from metalib.errors import check_probability
from metalib.jupyter import PLAIN


@dataclass(frozen=True, repr=False)
class TestResult:
    """The result of a hypothesis test.

    Attributes:
        name: The name of the test.
        statistic: The value of the test statistic.
        pvalue: The p-value, or NaN if no test was possible.
        critical: The critical value, above which the statistic is significant.
        alpha: The significance level.
        df: The degrees of freedom.
        note: A remark, such as why no test was possible.
        details: Further numbers that the test computes, by name.

    Example:
        >>> import metalib as ml
        >>> runs = ml.simulate(ml.systems.paint_shop, [9, 10, 11, 12, 14, 16], 10, seed=1)
        >>> test = ml.validation.hartley(runs)
        >>> test.rejected, test.df
        (True, (6, 9))
    """

    __test__ = False  # tells pytest that this is not a test class

    name: str
    statistic: float
    pvalue: float
    critical: float
    alpha: float
    df: tuple[float, ...] = ()
    note: str = ""
    details: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_probability("alpha", self.alpha)

    @property
    def rejected(self) -> bool | None:
        """Whether `pvalue` is below `alpha`; None if no test was possible."""
        return None if math.isnan(self.pvalue) else bool(self.pvalue < self.alpha)

    def _row(self) -> dict[str, object]:
        if self.rejected is None:
            return {"not possible": self.note}
        numbers = {"statistic": self.statistic, "critical": self.critical, **self.details}
        row: dict[str, object] = {name: f"{value:.4g}" for name, value in numbers.items()}
        row |= {"df": ", ".join(f"{each:.4g}" for each in self.df), "p-value": f"{self.pvalue:.3g}"}
        row |= {"rejected": self.rejected, "note": self.note}
        return {name: value for name, value in row.items() if value != ""}

    def __repr__(self) -> str:
        return f"{self.name}: " + ", ".join(f"{k} {v}" for k, v in self._row().items())

    def _repr_html_(self) -> str:
        return pd.DataFrame([self._row()], [self.name]).to_html(classes=PLAIN)


def f_test(
    name: str, statistic: float, df: tuple[float, float], alpha: float, **details: float
) -> TestResult:
    pvalue = float(scipy.stats.f.sf(statistic, *df))
    critical = float(scipy.stats.f.isf(alpha, *df))
    freedom = tuple(int(each) if each % 1 == 0 else float(each) for each in df)
    return TestResult(name, float(statistic), pvalue, critical, alpha, freedom, details=details)


def monte_carlo_test(
    name: str, statistic: float, null: np.ndarray, df: tuple[float, ...], alpha: float
) -> TestResult:
    """Compare `statistic` with draws from its distribution under the null hypothesis.

    The observed statistic counts as one of the draws (Hope, 1968).
    """
    as_large = 1 + int((null >= statistic).sum())
    pvalue = as_large / (1 + len(null))
    critical = float(np.quantile(null, 1 - alpha))
    note = "the p-value is simulated, and may really be smaller" if statistic > null.max() else ""
    return TestResult(name, float(statistic), pvalue, critical, alpha, df, note)


def impossible(name: str, why: str, alpha: float) -> TestResult:
    return TestResult(name, math.nan, math.nan, math.nan, alpha, note=why)
