"""The study notebook, run in this process on the runs and the models that are already there.

A kernel would read and fit them again, could not read a pipe twice, and would import from the
user's folder. Cells tagged "given" show nothing, and are passed over: their results are at hand.
"""

import itertools
import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from IPython.core.formatters import DisplayFormatter

from metalib.core import Experiment, Metamodel
from metalib.plots.style import Figures, styled
from metalib.toolkit.verdict import Verdict

_TEMPLATE = Path(__file__).with_name("study.ipynb")


@dataclass(frozen=True)
class Evidence:
    """What the page takes over."""

    cells: list[Any]
    fractions: dict[str, pd.DataFrame]  # the sensitivity of each response


def write(
    folder: Path,
    parameters: dict[str, Any],
    runs: Experiment,
    models: list[Metamodel],
    verdicts: list[Verdict],
    step: Callable[[str], None],
) -> Evidence:
    """Write study.ipynb with its outputs, and the figures and next runs that it makes."""
    notebook = json.loads(_TEMPLATE.read_bytes())  # nbformat would take seconds to import
    screen, numbers = _Screen(), itertools.count(1)
    names: dict[str, Any] = {}
    with styled(), warnings.catch_warnings():
        for cell in notebook["cells"]:
            source = cell["source"] = "".join(cell["source"])
            tags = cell["metadata"].get("tags", [])
            if cell["cell_type"] != "code":
                if source.startswith("## "):
                    step(f"writing the section {source.splitlines()[0].strip('# ')!r}")
                continue
            cell["execution_count"] = next(numbers)
            screen.outputs = cell["outputs"] = []
            if "given" not in tags:
                exec(source, names)  # the template's own code; users' text is only in `names`
            if "parameters" in tags:
                cell["source"] = _with_values(source, parameters)
                names |= parameters | {"runs": runs, "models": models, "verdicts": verdicts}
                names |= {"output": str(folder), "print": screen.print, "display": screen.display}
                names["figure"] = Figures(folder / "figures", screen.display)
    (folder / "study.ipynb").write_text(json.dumps(notebook, indent=1), encoding="utf-8")
    return Evidence(notebook["cells"], names["shares"])


def _with_values(source: str, parameters: dict[str, Any]) -> str:
    """The parameters cell with this study's values, and its comments as they were."""
    lines = []
    for line in source.splitlines():
        name = line.split()[0]
        comment = "".join(line.partition("  #")[1:])
        if name in parameters:
            line = f"{name} = {_literal(parameters[name])}{comment}"
        lines.append(line)
    return "\n".join(lines)


def _literal(value: Any) -> str:
    """Python's own `repr` would not run for an infinite tolerance, or for NumPy's text."""
    match value:
        case dict():
            pairs = (f"{_literal(key)}: {_literal(each)}" for key, each in value.items())
            return f"{{{', '.join(pairs)}}}"
        case list():
            return f"[{', '.join(map(_literal, value))}]"
        case tuple():
            return f"({''.join(f'{_literal(each)}, ' for each in value)})"
        case np.generic() | np.ndarray():
            return _literal(value.tolist())
        case float() if math.isinf(value):
            return "float('inf')"
        case str():
            return repr(str(value))
    return repr(value)


class _Screen:
    """Turns `print` and `display` into a cell's outputs."""

    def __init__(self) -> None:
        self.outputs: list[Any] = []
        self._formatter = DisplayFormatter()

    def print(self, *values: object, sep: str = " ") -> None:
        if not self.outputs or self.outputs[-1]["output_type"] != "stream":
            self.outputs.append({"output_type": "stream", "name": "stdout", "text": ""})
        self.outputs[-1]["text"] += sep.join(map(str, values)) + "\n"

    def display(self, value: object) -> None:
        data, metadata = self._formatter.format(value)
        self.outputs.append({"output_type": "display_data", "data": data, "metadata": metadata})
