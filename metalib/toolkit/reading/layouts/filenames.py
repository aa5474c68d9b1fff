"""Inputs whose values are in the files' names."""

import re
from pathlib import Path

import pandas as pd

from metalib.errors import DataError
from metalib.toolkit.reading.layouts.base import Request, layout
from metalib.toolkit.reading.names import RUN_NAMES, key
from metalib.toolkit.reading.source import Source, is_misspelt


@layout(order=70)
def with_inputs_from_name(table: pd.DataFrame, source: Source, request: Request) -> pd.DataFrame:
    inputs, path, paths = request.inputs, source.path, request.paths
    if path is None:
        return table
    absent = [name for name in inputs if source.find(table, name) is None]
    for name in absent:
        named = _value_in_name(path, name, paths, guess=False)
        guess = len(absent) == 1 and not is_misspelt(table, name)
        if (value := named or _value_in_name(path, name, paths, guess)) is None:
            continue
        is_number = re.fullmatch(r"-?[\d.]+(e-?\d+)?", value)
        table = table.assign(**{name: float(value) if is_number else value})
        if path == paths[0]:
            said = source.notes if named else source.alerts
            said.append(f"{name!r} is taken from the file names: {value} for {path.name}")
    return table


def _value_in_name(path: Path, name: str, paths: list[Path], guess: bool) -> str | None:
    """An input's value in a file's name or folder: `BatchSize200.csv`, `load=0.5/runs.csv`.

    With `guess`, the one number in which the files' names differ will do.
    """
    letters = r"[\W_]?".join(map(re.escape, re.findall(r"[^\W_]", name)))
    number = r"(-?\d+(?:[.,p]\d+)?(?:e-?\d+)?)"
    for part in (path.stem, path.parent.name) if letters else ():
        start = rf"(?:(?<![^\W\d_])|(?<=[a-z])(?=[A-Z]))(?i:{letters})"
        if match := re.search(rf"{start}[ _=-]?{number}(_\d+(?![^\W_]))?", part):
            if match[2] and match[1].isdigit() and len(match[1]) == 1:
                raise DataError(
                    f"{path}: is {name} {match[1]}, or {match[1]}.{match[2][1:]}? Rename the file"
                )
            return re.sub("[,p]", ".", match[1])
        word = re.search(rf"{start}[=_-]([^\W\d_][^\W_]*)", part)
        if word and not all(word[0] in str(other) for other in paths):
            return word[1]
    pieces = [re.split(r"(\d+(?:[.,]\d+)?)", each.stem) for each in paths]
    differing = [i for i, both in enumerate(zip(*pieces, strict=False)) if len(set(both)) > 1]
    if guess and len(set(map(len, pieces))) == 1 and len(differing) == 1 and differing[0] % 2:
        before = key(pieces[0][differing[0] - 1])
        if not re.search(rf"({RUN_NAMES}|part|copy|\()[\W_]*$", before):
            return pieces[paths.index(path)][differing[0]].replace(",", ".")
    return None
