"""The table of runs that users see and may edit, with the runs that failed or may have."""

import copy
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from metalib.constraints import Texts, listed
from metalib.core.encoding import Inactive
from metalib.core.groups import (
    Groups,
    Roles,
    as_numbers,
    beside,
    finite_numbers,
    first_rows,
    group_numbers,
    input_column,
    row_sizes,
)
from metalib.core.inputs import Declaration, Inputs, contains, in_text, outline
from metalib.core.region import Region
from metalib.errors import DataError, check_known, no_such, option, warn
from metalib.jupyter import MOST_ROWS, PLAIN
from metalib.text import as_typed, describe, for_column, in_words

ERROR = "metalib error"  # the column of `left_out` that says why; no user's column has this name
FAILED, TRIED = "metalib failed", "metalib tried"  # names that no input has
_FEWEST_OTHERS = 3  # other distinct values needed to suspect a code; -1 and 1 may both be results
# The gap between a code and the other values must exceed this multiple of their range.
_GAP_OF_NINES, _GAP_BELOW, _GAP_ABOVE = 0.1, 1, 10
_NINES = re.compile(r"-?99(9+|9*\.9+)")
_SMALL_SCORE = 3  # values -1, 0, 1, ... up to this may be a real scale
_SAMPLE = 10_000  # values used to estimate the typical spacing


class Experiment:
    """Simulation results, one row per run. Rows with equal inputs are replications of one point.

    Args:
        frame: The runs, as a DataFrame or a mapping of columns. For anything less tidy, use `read`.
        inputs: The columns of the inputs, which hold numbers, text or true/false. Numbers in a
            column of the type `category` are treated as the levels of a categorical input.
            A mapping also declares each input's range or values, as `decide` takes them.
        response: The column of the response, or a list of columns. The first is the one that is
            fitted, and the method `of` selects another.
        count: When the rows are already means, the column with the number of runs behind each.
        std: With `count`, the column with the standard deviation of the runs behind each mean.
        common_random_numbers: Whether runs with the same replication number used the same random
            numbers. The number is the column `replication`, or else a run's order at its point.
            A column `common_stream` says this run by run, and is read without being asked for.
        constraints: Linear constraints on the inputs, such as "s < S": a string or a list of them.
            Models of these runs inherit them. A linear equality that all the runs satisfy is
            detected automatically.

    Attributes:
        runs: The table of runs. If you edit it, later fits and tests use the edited table.
        notes: Messages about any data that were left out, and any assumptions that were made.

    Raises:
        DataError: A column is missing, or a value is not usable.

    Example:
        >>> import metalib as ml
        >>> ml.Experiment({"beds": [4, 4, 6, 6], "wait": [9.1, 8.7, 3.2, 3.6]}, "beds", "wait")
        Experiment(wait by beds: 2 points, 4 runs)
    """

    def __init__(
        self,
        frame: pd.DataFrame | Mapping[str, Any],
        inputs: str | Sequence[str] | Inputs,
        response: str | Sequence[str],
        *,
        count: str | None = None,
        std: str | None = None,
        common_random_numbers: bool = False,
        constraints: Texts = None,
    ) -> None:
        self._set_up(frame, inputs, response, count, std, common_random_numbers)
        ranges = Declaration.parse(inputs if isinstance(inputs, Mapping) else {})
        declare(self, Declaration.carried_by(frame).for_table(self.runs), ranges, constraints)
        results = [*self.responses, count, std]
        if set(self.runs) - {*self.inputs, *results}:  # further columns may count steps or agents
            from metalib.toolkit.reading import runs_of_several_rows

            several = runs_of_several_rows(self.runs, self.inputs, results)
            if several is not None and not several.ambiguity:
                self._note(
                    f"the rows are not runs: {several}. Each counts as a replication here, which "
                    "makes tests and intervals wrong; pass the table to read, perhaps with per_run="
                )
        for warning in failure_code_warnings(self.runs[self.responses].select_dtypes("number")):
            self._note(warning)

    def _note(self, message: str) -> None:
        self.notes.append(message)
        warn(message)

    def _set_up(
        self,
        frame: pd.DataFrame,
        inputs: Iterable[str],
        response: str | Sequence[str],
        count: str | None,
        std: str | None,
        common: bool,
    ) -> None:
        names: list[Any] = list(response) if isinstance(response, list | tuple) else [response]
        if not names or (len(names) > 1 and std):
            raise DataError(
                f"name at least one response, and exactly one if {option('std')} is given"
            )
        self.inputs = [inputs] if isinstance(inputs, str) else list(inputs)
        self.response, *self._others = names
        self.common_random_numbers = common
        self.seed: int | None = None  # of the common random numbers, if it is known
        self.notes: list[str] = []
        self.declared = Declaration()
        self.inactive: list[Inactive] = []
        self._count, self._std = count, std
        self._grouped: dict[str, Groups] = {}  # by response, and shared with what `of` returns
        try:
            self.runs = pd.DataFrame(frame).reset_index(drop=True)
        except (ValueError, TypeError) as error:
            raise DataError(f"the runs do not form a table: {error}") from error
        self.left_out = pd.DataFrame()  # rows without a usable response or input, and their ERROR
        for name in names:
            self._roles._replace(response=name).check(self.runs)
        row_sizes(self.runs, self._roles)
        for name in self.inputs:
            self.runs[name] = input_column(self.runs[name])
        y = finite_numbers(self.runs[self.response])
        if self.runs[self.response].dtype != float:
            self.runs[self.response] = y

    @property
    def _roles(self) -> Roles:
        shared = self.common_random_numbers
        return Roles(tuple(self.inputs), self.response, self._count, self._std, shared)

    @property
    def groups(self) -> Groups:
        """For the package's own use: the runs as they are now, grouped by point."""
        known = self._grouped.get(self.response)
        if known is None or not known.is_current(self.runs, self._roles):
            known = self._grouped[self.response] = Groups.of(self.runs, self._roles)
        return known

    @property
    def constraints(self) -> list[str]:
        """The constraints that were declared, here or for the design."""
        return self.declared.constraints

    @constraints.setter
    def constraints(self, texts: Texts) -> None:
        self.declared = replace(self.declared, constraints=listed(texts))

    @property
    def points(self) -> pd.DataFrame:
        """The distinct design points, in order."""
        return self.groups.points.copy()

    @property
    def responses(self) -> list[str]:
        """The names that `of` takes."""
        return list(dict.fromkeys([self.response, *(n for n in self._others if n in self.runs)]))

    @property
    def failures(self) -> pd.DataFrame:
        """The runs that failed or were left out: their inputs, `replication` and `error`."""
        table = self.left_out.reindex(columns=[*self.inputs, "replication", ERROR])
        inputs, (replication, error) = table.iloc[:, :-2], (table.iloc[:, i] for i in (-2, -1))
        return beside(inputs, replication=replication, error=error).reset_index(drop=True)

    def of(self, response: str) -> "Experiment":
        """The same runs with another of their `responses`.

        Args:
            response: The name of the response.

        Returns:
            A separate experiment. A run that has no finite value for this response is among its
            `failures`, with a warning.

        Raises:
            DataError: There is no such response, or no run has a value for it.

        Example:
            >>> import metalib as ml
            >>> table = {"beds": [4, 6], "wait": [9.1, 3.2], "lost": [0.2, 0.1]}
            >>> ml.Experiment(table, "beds", ["wait", "lost"]).of("lost")
            Experiment(lost by beds: 2 points, 2 runs)
        """
        if response not in self.responses:
            raise DataError(no_such("response", response, self.responses))
        other = copy.copy(self)
        other._grouped = self._grouped
        other.response, other._others = response, self.responses
        other.runs, other.notes = self.runs.copy(), list(self.notes)
        if response != self.response:
            other._split_usable()
        return other

    def with_ranges(self, ranges: Inputs) -> "Experiment":
        """The same runs with other ranges, so that a study can go on in a wider or a narrower one.

        Args:
            ranges: For some inputs, a range or the values, as `decide` takes them. An input that
                was held fixed may be named too, and then varies.

        Returns:
            A separate experiment. There is a warning if some runs lie outside the new ranges.

        Raises:
            MetalibError: There is no such input, or a range is not valid.

        Example:
            >>> import metalib as ml
            >>> runs = ml.Experiment({"beds": [4, 6], "wait": [9.1, 3.2]}, "beds", "wait")
            >>> ml.fit(runs.with_ranges({"beds": range(4, 11, 2)}), 1).region
            {'beds': (4.0, 10.0)}
        """
        from metalib.toolkit.settings import with_inputs

        check_known("input", ranges, [*self.inputs, *self.declared.fixed])
        other = with_inputs(self, list(dict.fromkeys([*self.inputs, *ranges])))
        declare(other, other.declared.for_table(other.runs), Declaration.parse(ranges), None)
        return other

    def _split_usable(self) -> None:
        """Divide all rows between `runs` and `left_out`, by whether this response is finite."""
        table = self.tried
        y = as_numbers(table[self.response])
        usable = np.isfinite(y) & table[self.inputs].notna().all(axis=1).to_numpy()
        if not usable.any():
            raise DataError(f"no run has a finite value of {self.response!r}")
        if lost := int((~usable[: len(self.runs)]).sum()):
            self._note(f"{lost} runs have no value of {self.response!r}, and are left out")
        why = table.get(ERROR, pd.Series(None, table.index, object))
        self.left_out = table.assign(**{ERROR: why.fillna(f"no value of {self.response}")})[~usable]
        kept = table.assign(**{self.response: y})[usable][list(self.runs)]
        types = {name: str(dtype) for name, dtype in self.runs[self.inputs].dtypes.items()}
        self.runs = kept.astype(types).reset_index(drop=True)

    def summary(self) -> pd.DataFrame:
        """The number of runs, and their mean and standard deviation, at each design point.

        Returns:
            One row per point: the inputs, `n`, `mean` and `std`, which is NaN where it is unknown.

        Example:
            >>> import metalib as ml
            >>> runs = ml.Experiment({"beds": [4, 4, 4, 6], "wait": [8, 9, 10, 3]}, "beds", "wait")
            >>> runs.summary()
               beds  n  mean  std
            0     4  3   9.0  1.0
            1     6  1   3.0  NaN
        """
        groups = self.groups
        std = np.where(groups.df > 0, np.sqrt(groups.variance), np.nan)
        return beside(groups.points, n=groups.n.astype(int), mean=groups.mean, std=std)

    @property
    def tried(self) -> pd.DataFrame:
        """For the package's own use: the rows of `runs`, and then those of `left_out`."""
        tables = [self.runs, self.left_out] if len(self.left_out) else [self.runs]
        return pd.concat(tables, ignore_index=True)

    def __add__(self, other: "Experiment") -> "Experiment":
        """The runs of both experiments as one, with all that was declared of either."""
        from metalib.toolkit.settings import pooled

        return pooled(self, other)

    def __getstate__(self) -> dict[str, object]:
        """A copy or a pickle leaves out the groups, and the fits that are cached with them."""
        return vars(self) | {"_grouped": {}}

    def __repr__(self) -> str:
        groups, failed = self.groups, len(self.left_out)
        return (
            f"Experiment({self.response} by {', '.join(self.inputs)}: "
            f"{len(groups.points)} points, {int(groups.n.sum())} runs"
            + (f", and {failed} left out)" if failed else ")")
        )

    def _repr_html_(self) -> str:
        summary = self.summary()
        floats = summary.select_dtypes(float)
        formats = {name: for_column(column) for name, column in floats.items()}
        table = summary.to_html(classes=PLAIN, index=False, max_rows=MOST_ROWS, formatters=formats)
        failed = len(self.left_out)
        return table + (f"<p>Left out: {failed}; see <code>failures</code>.</p>" if failed else "")


def declare(
    experiment: Experiment, carried: Declaration, ranges: Declaration, constraints: Texts
) -> None:
    """Declare what a design `carried`, and over that what the user has just said.

    Runs that lie outside a range or break a constraint are kept, with a warning.
    """
    runs, inputs = experiment.runs, experiment.inputs
    declared = replace(carried, domains=carried.domains | ranges.domains).for_inputs(inputs)
    outside = {}
    for name in inputs:
        if domain := ranges.domains.get(name):
            runs[name] = _as_declared(runs[name], outline(domain))
            outside[f"lie outside {name} = {in_text(domain)}"] = ~contains(domain, runs[name])
    experiment.declared = declared = declared.constrained(constraints, inputs).seeing(runs)
    if declared.constraints:
        region = Region.of(runs[inputs], declared)
        breaks = region.polytope.broken(region.encode(runs[inputs])).T
        for constraint, broken in zip(region.polytope.constraints, breaks, strict=True):
            words = f"break {constraint.text}"
            outside[words] = outside.get(words, False) | broken
    for words, rows in outside.items():
        if rows.any():
            first = describe(runs.loc[rows, inputs].head(1).to_dict("records")[0])
            experiment._note(
                f"{rows.sum():,} of the {len(runs):,} rows {words}, first at {first}. Models are "
                "fitted to those rows too, but every answer will keep to what was declared"
            )


def _as_declared(column: pd.Series, values: pd.Series) -> pd.Series:
    """An input's column, with the type of its declared values if both are numbers."""
    kinds = {"number" if each.dtype.kind in "iuf" else each.dtype.kind for each in (column, values)}
    if kinds == {"number"}:
        return column.astype(float if (column % 1).any() else values.dtype)
    if len(kinds) > 1 and column.dtype != "category":
        found, wanted = (each.tolist()[0] for each in (column, values))
        raise DataError(
            f"{column.name!r} is declared with values such as {wanted!r}, but holds {found!r}"
        )
    return column


def of_runs(table: pd.DataFrame, roles: Roles, responses: list[str]) -> Experiment:
    """An experiment of rows that are known to be runs, whatever their other columns suggest."""
    experiment = Experiment.__new__(Experiment)
    names = list(dict.fromkeys([roles.response, *responses]))
    experiment._set_up(table, roles.inputs, names, *roles[2:])
    return experiment


def failed_points(experiment: Experiment) -> pd.DataFrame:
    """One row per point with a failed run: its inputs, and the counts FAILED and TRIED."""
    groups = experiment.groups
    failed = experiment.left_out.reindex(columns=experiment.inputs).dropna()
    if failed.empty:
        return groups.points[:0].assign(**{FAILED: 0, TRIED: 0})
    both = pd.concat([groups.points, failed], ignore_index=True)
    point, known = group_numbers(both), len(groups.points)
    failures = np.bincount(point[known:], minlength=point.max() + 1)
    successes = np.bincount(point[:known], groups.n, len(failures)).astype(int)
    table = both.iloc[first_rows(point)].assign(**{FAILED: failures, TRIED: failures + successes})
    return table[failures > 0]


def failure_code_warnings(responses: pd.DataFrame, are_runs: bool = True) -> list[str]:
    """A warning for each repeated minimum or maximum that is far from all the other values."""
    names_by_code: dict[float, list[str]] = {}
    for name, column in responses.items():
        for code in dict.fromkeys([column.min(), column.max()]):
            if _stands_apart(column.to_numpy(), code):
                names_by_code.setdefault(code, []).append(str(name))
    warnings = []
    for code, names in names_by_code.items():
        count = (responses[names] == code).any(axis=1).sum()
        in_all = (responses == code).all(axis=1).sum() == count
        where = "every response" if in_all else in_words(list(map(repr, names)))
        in_steps = f". If it marks a row without a value, use {option('missing', as_typed(code))}"
        warnings.append(
            f"{count:,} of the {len(responses):,} rows are exactly {as_typed(code)} in {where}, "
            "far from any other value. They are fitted as results. If that is a code for a failed "
            "run, read the table with "
            f"{option('failed', as_typed(code))}{'' if are_runs else in_steps}"
        )
    return warnings


def _stands_apart(y: np.ndarray, code: float) -> bool:
    """Whether `code` looks like a failure code: repeated, and far from the other values of y.

    It must be a nonzero integer, or consist of nines such as 99.9.
    """
    is_nines = bool(_NINES.fullmatch(as_typed(code)))
    if code == 0 or not (is_nines or code % 1 == 0) or (y == code).sum() < 2:
        return False
    others = y[(y != code) & ~np.isnan(y)]
    if not len(others):
        return is_nines or code == -1
    spacings = np.diff(np.unique(others[:_SAMPLE]))
    if len(spacings) + 1 < _FEWEST_OTHERS:
        return False
    gap = np.abs(others - code).min()
    if code < 0 <= others.min():  # the only negative value
        return bool(gap > np.median(spacings) or others.max() > _SMALL_SCORE)
    least = _GAP_OF_NINES if is_nines else _GAP_BELOW if code < 0 else _GAP_ABOVE
    return bool(gap > least * np.ptp(others))
