"""From tables whose rows are runs to one Experiment.

A cell without a usable value is an input that does not apply, a failed run, or a gap. The columns
that were not asked for may give counts and replication numbers, or show an input that was left out.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from metalib.core import (
    ERROR,
    FIRST_ROWS,
    MOST_CODES,
    STREAM,
    Declaration,
    Domain,
    Experiment,
    Inactive,
    Roles,
    failure_code_warnings,
    group_numbers,
    of_runs,
    outline,
)
from metalib.errors import DataError, option
from metalib.toolkit.reading.cells import MISSING, codes_of, distinct_cells, text, where
from metalib.toolkit.reading.columns import (
    RECURRING,
    input_column,
    is_written_whole,
    numeric_column,
)
from metalib.toolkit.reading.header import RUN_COLUMN, matching
from metalib.toolkit.reading.layouts import Request
from metalib.toolkit.reading.several_rows import (
    LEVEL_ROWS,
    MOST_LEVELS,
    RUN,
    combined,
    recurs_evenly,
    varies,
)
from metalib.toolkit.reading.sharing import copies, detect_sharing
from metalib.toolkit.reading.source import Tables, key, listed, named

_REASONS = {True: ": the run failed", False: ": no usable value"}
_MEAN = r"(?<![a-z])(mean|average|avg)(?![a-z])"
_STD = r"(?<![a-z])(standard[ _]deviation|std[ _.]?dev|stdev|std|sd)(?![a-z])"
_COUNT = re.compile(r"n|count|(n|num|number of)?[ _]?(runs|reps|replications)")


def as_experiment(
    tables: Tables, roles: Roles, request: Request, ranges: Declaration
) -> Experiment:
    inputs, responses = request.inputs, request.responses
    alerts = tables.source.alerts
    settings = {
        name: _as_declared(input_column(tables, name), ranges.domains.get(name)) for name in inputs
    }
    results = {name: numeric_column(tables, name) for name in responses}
    frame = pd.DataFrame(settings | results, copy=False)
    if not isinstance(request.missing, str):
        frame[responses] = frame[responses].mask(frame[responses] == request.missing)
    inactive = _fill_inactive(frame, tables, inputs)
    if len(responses) == 1 or roles.count:
        roles = _with_counts(frame, tables, roles)
    failed = _failed_cells(frame[responses], tables, request.failed)
    has_failed = failed.any(axis=1).to_numpy()
    is_gap = frame.isna() & ~has_failed[:, None]
    if is_gap.any(axis=None):
        _report_gaps(is_gap, frame[inputs], tables, request.missing)
    if has_failed.any():
        frame[responses] = frame[responses].mask(failed)
    run = _run_numbers(tables)
    alerts += failure_code_warnings(frame[responses], are_runs=run is None)
    if run is None:
        _warn_of_unnamed_inputs(frame[inputs], tables, list(frame))
    numbers = None if "replication" in frame else _replications(tables, len(frame))
    if roles.common_random_numbers and numbers is not None:
        frame = frame.assign(replication=numbers)
    if run is None:
        frame = frame.assign(**_own_records(tables, list(frame)))
    if len(lost := np.flatnonzero(frame.isna().any(axis=1))):
        why = pd.Series(has_failed[lost], lost).map(_REASONS)
        frame[ERROR] = _places(tables, lost) + why
    if run is not None:
        frame = combined(frame, run, failed, str(request.per_run), alerts)
        numbers = None
    elif (is_copy := copies(frame[inputs], frame[responses], numbers)).any():
        alerts.append(
            f"{is_copy.sum():,} rows are exact copies of earlier runs, and are left out; the first "
            f"is {_places(tables, np.flatnonzero(is_copy)[:1]).iloc[0]}. A run that reuses its "
            "random numbers is not a new replication"
        )
        frame, numbers = frame[~is_copy], None if numbers is None else numbers[~is_copy]
    usable = frame[roles.columns].notna().all(axis=1).to_numpy()
    if not usable.any():
        raise DataError(f"every run in {tables.source.name} failed")
    experiment = _of_usable_rows(frame, usable, tables, roles, responses, ranges)
    if not (roles.common_random_numbers or roles.count or STREAM in frame):
        alerts += detect_sharing(experiment, None if numbers is None else numbers[usable])
    experiment.inactive = [r for r in inactive if {r.input, r.when} <= set(experiment.inputs)]
    return experiment


def _as_declared(column: pd.Series, domain: Domain | None) -> pd.Series:
    """An input's column, in which levels that were declared as text are spelled as declared."""
    if not (isinstance(domain, list) and isinstance(domain[0], str)):
        return column
    as_numbers = map(text, pd.to_numeric(pd.Series(domain), errors="coerce").astype(float))
    spelled = dict(
        zip([*as_numbers, *map(key, domain), *map(text, domain)], 3 * domain, strict=True)
    )
    spelled.pop("", None)
    return column.map(lambda cell: spelled.get(text(cell), spelled.get(key(text(cell)), cell)))


def _own_records(tables: Tables, taken: list[str]) -> dict[str, pd.Series]:
    """The columns in which metalib's own tables say which random numbers each run used.

    Replication numbers are kept only if they have gaps, since otherwise the runs' order gives them.
    """
    names, columns = set(_shared(tables)) - set(taken), {}
    if STREAM in names:
        streams = numeric_column(tables, STREAM).where(tables.stacked(STREAM).map(text) != "", 0)
        for row in np.flatnonzero(streams % 1 != 0).tolist():
            raise DataError(f"{tables.place(row, STREAM)}: the value must be a whole number")
        columns[STREAM] = streams.astype(int)
    if "replication" in names:
        numbers = pd.to_numeric(tables.stacked("replication"), errors="coerce")
        has_gaps = numbers.min() == 0 and numbers.max() > numbers.nunique()
        if (numbers % 1 == 0).all() and (columns or has_gaps):
            columns["replication"] = numbers.astype(int)
    return columns


def _of_usable_rows(
    frame: pd.DataFrame,
    usable: np.ndarray,
    tables: Tables,
    roles: Roles,
    responses: list[str],
    ranges: Declaration,
) -> Experiment:
    source = tables.source
    runs = frame.drop(columns=ERROR, errors="ignore")
    runs = (runs if usable.all() else runs[usable]).infer_objects()
    for name in roles.inputs:
        if runs[name].dtype.kind == "f" and is_written_whole(tables, name, runs[name]):
            runs[name] = runs[name].astype(int)
            if not (frame[name] % 1).any(skipna=False):  # the rows that are left out are whole too
                frame[name] = frame[name].astype(int)
        if source.is_categorical(name) and runs[name].dtype.kind in "iuf":
            runs[name] = runs[name].astype("category")
    may_vary = [name for name, own in ranges.domains.items() if outline(own).nunique() > 1]
    varied = tuple(n for n in roles.inputs if n in may_vary or varies(runs[n])) or roles.inputs
    held = {name: runs[name].tolist()[0] for name in roles.inputs if name not in varied}
    for name in (name for name in held if name not in ranges.domains):
        source.alerts.append(
            f"input {name!r} is always {held[name]!r} and is set aside; further runs are made at "
            "that value"
        )
    experiment = of_runs(runs, roles._replace(inputs=varied), responses)
    experiment.declared = Declaration(fixed=held)
    if not usable.all():
        experiment.left_out = frame[~usable]
    return experiment


def _with_counts(frame: pd.DataFrame, tables: Tables, roles: Roles) -> Roles:
    """Add the counts and deviations to the frame: those given, or any that are plain."""
    inputs = list(roles.inputs)
    count, std = roles.count, roles.std
    replicated = (part.duplicated(inputs).any() for part in (frame.head(FIRST_ROWS), frame))
    if not (count or std or any(replicated)):
        count, std = _columns_of_means(tables, inputs, roles.response)
    for name in filter(None, (count, std)):
        frame[name] = numeric_column(tables, name)
    if count and std:
        frame[std] = frame[std].where(frame[count] != 1, 0.0)
    return roles._replace(count=count, std=std)


def _run_numbers(tables: Tables) -> np.ndarray | None:
    """For each row of all the tables, its run, if some are still to be combined."""
    if not any(RUN in table.cells for table in tables):
        return None
    numbers, start = [], 0
    for cells, _ in tables:
        numbers.append(start + np.asarray(cells.get(RUN, np.arange(len(cells)))))
        start += len(cells)
    return np.concatenate(numbers)


def _holds_word(values: pd.Series, tables: Tables, words: set[str]) -> np.ndarray:
    """Where a column has no value because its cell holds one of these words."""
    found = values.isna().to_numpy(copy=True)
    cells = tables.stacked(values.name)[found]
    found[found] = where(cells, lambda cell: key(cell) in words)
    return found


def _fill_inactive(frame: pd.DataFrame, tables: Tables, inputs: list[str]) -> list[Inactive]:
    """Give each input a placeholder where it does not apply, and return the rules."""
    empty = {n: _holds_word(frame[n], tables, MISSING) for n in inputs if frame[n].hasnans}
    found = [_find_inactive(name, rows, frame[inputs]) for name, rows in empty.items()]
    rules = list(filter(None, found))
    for rule in rules:
        frame[rule.input] = frame[rule.input].mask(empty[rule.input], rule.placeholder)
    tables.source.notes += map(str, rules)
    return rules


def _failed_cells(responses: pd.DataFrame, tables: Tables, codes: list[Any]) -> pd.DataFrame:
    """Which cells hold one of the codes, be that a number or a word."""
    failed = responses.isin(pd.to_numeric(pd.Series(codes), errors="coerce").dropna().tolist())
    words = {key(spelling) for code in codes for spelling in (code, text(code))}  # NaN is blank too
    for name in responses if codes else ():
        failed[name] |= _holds_word(responses[name], tables, words)
    if codes:
        tables.source.notes.append(
            f"{failed.any(axis=1).sum():,} of the {len(failed):,} rows hold the failure code "
            f"{listed(codes)}; see failures"
        )
    return failed


def _report_gaps(
    gaps: pd.DataFrame, points: pd.DataFrame, tables: Tables, missing: str | float
) -> None:
    """Refuse the gaps, or warn that their rows are left out."""
    is_lost = gaps.any(axis=1).to_numpy()
    problem, level = first_gap(gaps, tables), _lost_level(points, is_lost)
    if is_lost.all():
        raise DataError(problem)
    if missing == "error":
        raise DataError(problem + (level or _advice(gaps, points, tables)))
    rows = _row_numbers(tables)[is_lost]
    what = "rows" if any(RUN in table.cells for table in tables) else "runs"
    tables.source.alerts.append(
        f"left out {len(rows)} of {len(gaps)} {what}, in rows {listed(rows)}. {problem}{level}"
    )


def _advice(gaps: pd.DataFrame, points: pd.DataFrame, tables: Tables) -> str:
    """A word that recurs in an input's column is more likely a level than a mistake."""
    for name in points:
        cells = tables.stacked(name)[gaps[name]].astype(object)
        words = cells.map(text).value_counts().drop("", errors="ignore")
        if (words >= RECURRING).any():
            return (
                f". If {words.idxmax()!r:.60} is a level, pass {option('categorical', repr(name))}"
            )
    return f"; {option('missing', repr('drop'))} leaves such runs out"


def _lost_level(points: pd.DataFrame, is_lost: np.ndarray) -> str:
    """Words on a level that only these rows have, if there is one."""
    for name, column in points.items():
        is_categorical = column.dtype.kind not in "iuf"
        if is_categorical or column.nunique() <= min(MOST_CODES, len(column) / 2):
            for level in set(column[is_lost].dropna().tolist()) - set(column[~is_lost].unique()):
                return f". No run with {name} = {level!r} is complete"
    return ""


def first_gap(gaps: pd.DataFrame, tables: Tables) -> str:
    """Where the first unusable value is, and what it is."""
    bad = np.flatnonzero(gaps.any(axis=1))
    name = gaps.iloc[bad[0]].idxmax()
    cell = text(tables.stacked(name)[bad[0]])
    problem = f"{cell!r:.60} is not a usable number" if cell else "the value is missing"
    if re.fullmatch(r"\d+:\d\d", cell):
        problem += ", since it could be hours or minutes; write it as h:mm:ss"
    more = f" ({len(bad) - 1} more rows have such values)" if len(bad) > 1 else ""
    return f"{tables.place(bad[0], name)}: {problem}{more}"


def _places(tables: Tables, rows: np.ndarray) -> pd.Series:
    """The file and the row number of each of these rows of all the tables."""
    files = pd.Series([f"{table.source.name}, {table.source.unit} " for table in tables])
    file = np.repeat(files.index, [len(table.cells) for table in tables])[rows]
    numbers = pd.Series(_row_numbers(tables)[rows], rows).astype(str)
    return files.take(file).set_axis(rows) + numbers


def _row_numbers(tables: Tables) -> np.ndarray:
    return np.concatenate([table.cells.index for table in tables])


def _columns_of_means(
    tables: Tables, inputs: list[str], response: str
) -> tuple[str | None, str | None]:
    """The columns with the response's count and standard deviation, if there plainly are."""
    alerts = tables.source.alerts
    header = [n for n in named(tables[0].cells) if key(n) not in map(key, [*inputs, response])]

    def stem(name: str, word: str) -> str:
        return re.sub(r"[\W_]", "", re.sub(word, "", key(name)))

    deviations = [name for name in header if re.search(_STD, key(name))]
    own = [name for name in deviations if stem(name, _STD) == stem(response, _MEAN)]
    deviations = own or [name for name in deviations if not stem(name, _STD)]
    counts = matching(_COUNT, header)
    says_mean = re.search(_MEAN, key(response)) and not deviations
    if len(counts) == 1 and (len(deviations) == 1 or says_mean):
        std = deviations[0] if deviations else None
        alerts.append(
            f"the rows are read as means of {counts[0]!r} runs"
            + (f" with standard deviation {std!r}" if std else "")
        )
        return counts[0], std
    if deviations:
        alerts.append(
            f"{deviations[0]!r} looks like a standard deviation; to use it, give {option('std')} "
            f"and {option('count')}"
        )
    return None, None


def _shared(tables: Tables) -> list[str]:
    return [name for name in named(tables[0].cells) if all(name in each.cells for each in tables)]


def _codes(tables: Tables, name: str) -> np.ndarray:
    """`name` is exact. A search for it in each column of a wide table would take minutes."""
    return codes_of(pd.concat([table.cells[name] for table in tables]))


def _replications(tables: Tables, runs: int) -> np.ndarray | None:
    """Each row's number in the file's own column, if one repeats from point to point."""
    numbered = (_codes(tables, name) for name in matching(RUN_COLUMN, _shared(tables)))
    return next((codes for codes in numbered if 0 < codes.max() < runs / 2), None)


def _warn_of_unnamed_inputs(points: pd.DataFrame, tables: Tables, used: list[str]) -> None:
    """Warn of other columns that were swept: their values recur evenly at every point."""
    cells, source = tables[0]
    taken = {source.find(cells, name) for name in used}
    point = None
    for name in _shared(tables):
        declared = name in source.parameters or name.endswith("_ExperimentControl")
        if (
            name in {*taken, STREAM}
            or RUN_COLUMN.fullmatch(key(name))
            or name.startswith("metalib ")
        ):
            continue
        _, values = distinct_cells(cells[name].head(LEVEL_ROWS))
        few = len(values) <= min(MOST_LEVELS, len(points) - 1)
        if not declared and (not few or key(name) in ("[step]", "id", "index", "item")):
            continue
        point = group_numbers(points) if point is None else point
        codes = _codes(tables, name)
        differs = len(pd.unique(point * (codes.max() + 1) + codes)) > point.max() + 1
        if differs and (declared or (point.any() and recurs_evenly(pd.Series(codes), point))):
            source.alerts.append(
                f"column {name!r} looks like a swept input ({codes.max() + 1} values) but is not "
                "among the inputs; its effect will count as noise. If it tells the rows of one run "
                f"apart, choose one by {option('rows')}, or combine them by {option('per_run')}"
            )


def _find_inactive(name: str, is_empty: np.ndarray, points: pd.DataFrame) -> Inactive | None:
    """An `Inactive`, if an input is empty in exactly the rows with certain values of another."""
    given = pd.Series(points[name].unique()).dropna()
    if given.empty or not is_empty.any():
        return None
    for when, column in points.drop(columns=name).items():
        values = pd.Series(column[is_empty].unique())
        if values.isna().any() or (column.isin(values).to_numpy() != is_empty).any():
            continue
        if column.dtype.kind not in "iuf" or _is_switch(name, column, is_empty, points):
            return Inactive(name, str(when), values.tolist(), min(given.tolist()))
    return None


def _is_switch(name: str, column: pd.Series, is_empty: np.ndarray, points: pd.DataFrame) -> bool:
    """Whether the numbers in this column are settings that several points share.

    In a space-filling design each number belongs to one point, whose value may just be missing.
    """
    values = column[is_empty].nunique()
    if len(points.drop(columns=name)[is_empty].value_counts()) > values:
        return True
    return values == 1 and column.nunique() < len(points.value_counts())
