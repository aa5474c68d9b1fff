"""Reading results as people have them, and files of points at which to predict."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from metalib.constraints import Texts
from metalib.core import (
    STREAM,
    Declaration,
    Experiment,
    Inactive,
    Inputs,
    Roles,
    declare,
    filled,
    outline,
)
from metalib.errors import DataError, check_choice, check_known, warn
from metalib.files import Location, as_meant
from metalib.text import is_round, span
from metalib.toolkit.reading.assembling import as_experiment, first_gap
from metalib.toolkit.reading.cells import as_labels, text
from metalib.toolkit.reading.columns import numeric_column
from metalib.toolkit.reading.joining import joined
from metalib.toolkit.reading.layouts import LAYOUTS, Request
from metalib.toolkit.reading.non_runs import without_summaries
from metalib.toolkit.reading.opening import files_of, is_table, open_file, open_frame
from metalib.toolkit.reading.several_rows import PER_RUN, runs_in
from metalib.toolkit.reading.source import ORIGIN, ReadOptions, Source, Table, Tables, named


def read(
    paths: Any,
    inputs: str | Sequence[str] | Inputs,
    response: str | Sequence[str],
    *,
    missing: str | float = "error",
    count: str | None = None,
    std: str | None = None,
    common_random_numbers: bool = False,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    per_run: str | None = None,
    constraints: Texts = None,
    categorical: str | Sequence[str] = (),
    failed: Any = None,
    rows: Mapping[str, Any] | None = None,
) -> Experiment:
    r"""Read runs from files or from a DataFrame. docs/your-data.md lists the layouts.

    Args:
        paths: A path, a pattern or several, of delimited text (compressed or not), xlsx or Parquet.
            A tar archive counts as its files. Files that hold different columns are joined.
            Or a DataFrame of pandas or polars, or a list of rows as Mesa's `batch_run` gives.
        inputs: The names of the inputs. A mapping also declares each one's range or values, as
            `decide` takes them, or has None for one whose range is to be that of the runs.
        response: The name of the response, or a list of several; see `Experiment.of`.
        missing: "error" refuses a missing or non-numeric value. "drop" leaves its row out, with a
            warning, and lists it in the result's `failures`. A number, such as SUMO's -1, does the
            same, and counts that number in a response as missing too.
        count: For rows that are already means, the column with the number of runs behind each.
        std: Then also the column with the standard deviation of one run.
        common_random_numbers: Whether runs with the same number shared their random numbers. If
            the runs plainly show that they did, it is set for you, with a warning.
        sheet: Of a workbook. This and the next three are detected unless they are given.
        separator: The character between cells.
        decimal: The decimal mark, "." or ",".
        encoding: Such as "cp1250".
        per_run: How to combine a run's several rows: "mean", "last", "sum", "max" or "min".
            "each" says that each row is a run. Without it, a run gets the value that its rows
            agree on, or that of its last step.
        constraints: Linear ones between the inputs, as for `Experiment`.
        categorical: Inputs whose numbers are codes for categories, with nothing between them.
            A DataFrame's columns of the type `category` or of text need not be named.
        failed: The number or word that the simulation writes as the response of a failed run, or a
            list of them. Such runs are listed in the result's `failures`, and are not fitted.
        rows: Which rows to read, such as `{"Object": "Queue 1"}`: for each column, a value or a
            list of them.

    Returns:
        The runs. What was set aside or assumed is in their `notes`.

    Raises:
        DataError: The table cannot be read without guessing. The message names the place.

    Example:
        >>> import metalib as ml
        >>> from pathlib import Path
        >>> _ = Path("runs.csv").write_text("beds;wait\n4;9,1\n4;8,7\n6;3,2\n6;3,6\n")
        >>> ml.read("runs.csv", "beds", "wait").summary()["mean"].round(1).tolist()
        [8.9, 3.4]
    """
    if not pd.api.types.is_number(missing) or isinstance(missing, bool):
        check_choice("missing", missing, ("error", "drop"))
    if decimal is not None:
        check_choice("decimal", decimal, ".,")
    if per_run is not None:
        check_choice("per_run", per_run, PER_RUN)
    ranges = Declaration.parse(inputs if isinstance(inputs, Mapping) else {})
    inputs, responses = _names(inputs), _names(response)
    wanted = [*inputs, *responses, *filter(None, (count, std))]
    are_names = inputs and responses and all(isinstance(name, str) for name in wanted)
    if not are_names or len(set(wanted)) < len(wanted):
        raise DataError(f"inputs and response must be distinct column names, not {wanted}")
    if not isinstance(rows := rows or {}, Mapping):
        raise DataError(
            f"rows must be a mapping such as {{'Object': 'Queue 1'}}, and not {rows!r:.60}"
        )
    check_known("input", _names(categorical), inputs)
    chosen = {str(name): _names(values) for name, values in rows.items()}
    options = ReadOptions(sheet, separator, decimal, encoding)
    of_text = [name for name, own in ranges.domains.items() if outline(own).dtype.kind == "O"]
    source = Source(
        "the table", [*wanted, *chosen], options, [], [], {}, {*_names(categorical), *of_text}
    )
    if is_table(paths):
        tables = [Table(open_frame(paths, source), source)]
    else:
        tables = [t for path in files_of(paths) for t in open_file(path, source)]
    tables = joined(tables, wanted, responses[0])
    files = [table.source.path for table in tables if table.source.path]
    request = Request(inputs, responses, files, chosen, per_run, missing, _names(failed))
    tables = Tables(_runs_only(table, request, wanted) for table in tables)
    roles = Roles(tuple(inputs), responses[0], count, std, common_random_numbers)
    suspect = next((table.source for table in tables if not table.source.is_table), source)
    with suspect.diagnosing(wanted):
        experiment = as_experiment(tables, roles, request, ranges)
    experiment.notes = list(dict.fromkeys(source.condensed_notes() + source.alerts))
    for alert in dict.fromkeys(source.alerts):
        warn(alert)
    carried = Declaration.carried_by(paths).for_table(experiment.runs)
    carried = replace(carried, fixed=carried.fixed | experiment.declared.fixed)
    declare(experiment, carried, ranges, constraints)
    experiment.notes += _inferred(experiment)
    return experiment


def _inferred(experiment: Experiment) -> list[str]:
    """A note on each undeclared input whose ends are those of a random sample, and not round."""
    notes = []
    for name in experiment.inputs:
        column = experiment.runs[name]
        if name in experiment.declared.domains or column.dtype.kind != "f":
            continue
        if not (is_round(column.min()) and is_round(column.max())):
            notes.append(
                f"the range of {name!r} is taken to be that of the runs, "
                f"{span(column.min(), column.max())}, since none was declared"
            )
    return notes


def _names(given: Any) -> list[Any]:
    return list(given) if pd.api.types.is_list_like(given) else [given] * (given is not None)


def _runs_only(table: Table, request: Request, wanted: list[str]) -> Table:
    cells, source = table
    if streams := source.find(cells, STREAM):
        cells = cells.rename(columns={streams: STREAM})
    per_run = request.per_run or ("each" if STREAM in cells else None)
    with source.diagnosing(wanted):
        for layout in LAYOUTS:
            cells = layout(cells, source, request)
        found = [source.need(cells, name) for name in wanted]
        if len(set(found)) < len(found):
            raise DataError(f"{source.name}: two of {wanted} name the same column")
        settings, results = found[: len(request.inputs)], found[len(request.inputs) :]
        if ORIGIN not in cells:
            cells = without_summaries(cells, source, settings, results[0], per_run != "each")
        if cells.empty:
            raise DataError(f"{source.name} has a header but no runs")
        return Table(runs_in(cells, source, settings, results, per_run), source)


def read_points(
    path: Location,
    region: dict[str, tuple[float, float] | list[Any]],
    inactive: list[Inactive],
    form: ReadOptions,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The inputs of a model with this region, and the file's other columns as text."""
    source = Source(str(path), list(region), form, [], [], {}, as_text=True)
    table, *further = tables = Tables(open_file(Path(path).expanduser(), source))
    if further:
        raise DataError(f"{path} holds several files, and the points must be in one")
    points = {}
    for name, levels in region.items():
        if isinstance(levels, tuple):
            points[name] = numeric_column(tables, name, is_input=True)
        else:
            spelled = {text(level): level for level in levels}
            labels = as_labels(table.column(name).tolist())
            points[name] = pd.Series(
                [each and spelled.get(text(each), each) for each in labels], dtype=object
            )
    frame = pd.DataFrame(filled(points, inactive)).infer_objects()
    if frame.empty:
        raise DataError(f"{path} has a header but no points")
    if frame.isna().any(axis=None):
        raise DataError(first_gap(frame.isna(), tables))
    for alert in source.alerts + source.notes:  # a model does not know the unit of its inputs
        warn(alert)
    used = {table.column(name).name for name in region}
    others = table.cells[[name for name in named(table.cells) if name not in used]]
    return frame, others.map(text).map(as_meant).reset_index(drop=True)
