"""What a lesson needs around its study: its parameters, figures and tables, and the paper's."""

import ast
import contextlib
import json
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from metalib import claims, plots
from metalib.claims.paper import four_digits
from metalib.errors import MetalibError
from metalib.files import to_csv, write_atomically

ROOT = Path(__file__).resolve().parent.parent
PUBLISHED = ROOT / "data" / "published"
# A copy of the parameters cells, so that a lesson can tell when its own cell has been edited.
DEFAULTS = ROOT / "data" / "defaults.json"
UNDEFINED = "Undefined"  # the saved table that lists the methods that could not be applied
COLUMNS = ["table", "row", "column", "value"]

_ABOUT_DEFAULTS = {"default-results", "answer"}  # tags of cells
_CHANGE_NO_RESULT = {"output", "n_jobs"}
_KEEP_THE_STUDY = {"seed", "studies", "setup_cost", "shortage_cost", "messages"}


class Undefined(MetalibError):
    """A method cannot be applied with these parameters."""


def require(condition: Any, reason: str) -> None:
    if not condition:
        raise Undefined(reason)


def cached(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `functools.cache`, whose result an audit could not send to its worker processes."""
    results: dict[Any, Any] = {}

    def remembering(*arguments: Any, **options: Any) -> Any:
        key = arguments, tuple(options.items())
        if key not in results:
            results[key] = function(*arguments, **options)
        return results[key]

    return remembering


def is_about_defaults(cell: Any) -> bool:
    """Whether a cell describes what the lesson finds with its default parameters."""
    return bool(_ABOUT_DEFAULTS & set(cell.metadata.get("tags", [])))


def parse(text: str) -> Any:
    """A Python or YAML literal, or else the text itself."""
    for reader in (ast.literal_eval, yaml.safe_load):
        try:
            return reader(text)
        except (ValueError, SyntaxError, yaml.YAMLError):
            continue
    return text


def converted(name: str, value: Any, default: Any) -> Any:
    """Return a parameter with the type of its default. Papermill passes a list as text."""
    if isinstance(default, str) and isinstance(value, str | int | float | Path):
        return str(value)
    if isinstance(default, list) and not isinstance(value, dict):
        return _as_list(name, value, default)
    value = parse(value) if isinstance(value, str) else value
    if isinstance(default, dict) and _is_number(value) and all(str(k).isdigit() for k in default):
        return {0: value}  # one step of a step function
    if type(value) is type(default) or (_is_number(value) and _is_number(default)):
        return value
    raise MetalibError(f"{name} must be a value like {default!r}, not {value!r}")


def _is_number(value: Any) -> bool:
    return pd.api.types.is_number(value) and not isinstance(value, bool)


def _as_list(name: str, value: Any, default: list[Any]) -> list[Any]:
    """One value, or several with commas between them, also count as a list."""
    if isinstance(value, str):
        parsed = parse(value)
        is_bracketed = isinstance(parsed, list | tuple)
        value = parsed if is_bracketed else [each.strip() for each in value.split(",")]
    values = list(value) if isinstance(value, Iterable) else [value]
    return [converted(f"each of {name}", each, default[0]) for each in values]


def path_of(file: str) -> Path:
    """A file that a parameter names, in the working folder or else in the project."""
    places = [Path(file).expanduser(), ROOT / file, ROOT / "notebooks" / file]
    return next((place for place in places if place.exists()), places[0])


def differences(values: dict[str, Any], defaults: dict[str, Any]) -> dict[str, str]:
    """Describe each parameter whose value is not its default, and changes the results."""
    as_stored = json.loads(json.dumps([values, defaults], default=float))
    return {
        name: f"{name} = {value!r} (the default is {defaults[name]!r})"
        for name, value in values.items()
        if as_stored[0][name] != as_stored[1][name] and name not in _CHANGE_NO_RESULT
    }


class Notebook:
    """One execution of a lesson.

    Args:
        name: The lesson's name.
        variables: Its `globals()`. The parameters among them are converted to their proper types.

    Attributes:
        figure: The function of `plots.notebook`, which saves into the lesson's own folder.
        changed: A description of each parameter that differs from its default.
        is_default: Whether there is none.
        follows_paper: Whether this is the paper's study, though perhaps with other random numbers.
    """

    def __init__(self, name: str, variables: dict[str, Any]) -> None:
        defaults = json.loads(DEFAULTS.read_bytes())[name]
        given = defaults | variables
        values = {key: converted(key, given[key], each) for key, each in defaults.items()}
        variables.update(values)
        self.changed = differences(values, defaults)
        self.is_default = not self.changed
        has_paper = (PUBLISHED / f"{name}.csv").exists()
        self.follows_paper = has_paper and self.changed.keys() <= _KEEP_THE_STUDY
        self.figure = plots.notebook(Path(values["output"], "figures", name))
        self._file = Path(values["output"], "tables", f"{name}.csv")
        self._tables: dict[str, pd.DataFrame] = {}
        self._undefined: dict[str, int] = {}
        if has_paper:
            self._paper = claims.Paper(name, PUBLISHED)
        if self.changed:
            print("This is a rerun with other parameters:", *self.changed.values(), sep="\n    ")
            print("Any passage about the default parameters does not describe it.")
        if has_paper and not self.follows_paper:
            print("The paper's numbers are not shown, because they are those of another study.")

    def printed(self, item: str) -> Any:
        """An item's values in the paper."""
        return self._paper.printed(item)

    def save(self, name: str, values: Any) -> Any:
        """Write a table, or a mapping of numbers, to the lesson's file of tables. Return it."""
        table = _as_table(values, "value").astype(float)
        rows = [
            (name, _label(row), _label(column), value)
            for row, cells in table.iterrows()
            for column, value in cells.dropna().items()
        ]
        self._tables[name] = pd.DataFrame(rows, columns=COLUMNS).astype({"value": float})
        self._file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(self._file, to_csv(pd.concat(self._tables), float_format="%.6g"))
        return values

    def beside(self, item: str, ours: Any, name: str = "") -> pd.DataFrame:
        """Save our version of one of the paper's tables, and return it beside the paper's.

        If this is not the paper's study, ours is returned alone. It is saved as `name` or `item`.
        """
        self.save(name or item, ours)
        if self.follows_paper:
            return self._paper.beside(item, ours)
        return _as_table(ours, "ours").astype(float).map(four_digits)

    @contextlib.contextmanager
    def where_defined(self, method: str) -> Iterator[None]:
        """If the `with` block cannot apply its method, say why, and let the lesson go on."""
        try:
            yield
        except MetalibError as error:
            print(f"{method} is undefined here: {error}.")
            self._undefined[method] = 1
            self.save(UNDEFINED, self._undefined)


def _as_table(values: Any, column: str) -> pd.DataFrame:
    return values if isinstance(values, pd.DataFrame) else pd.Series(values).to_frame(column)


def _label(key: Any) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
