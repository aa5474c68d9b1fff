"""Running a notebook through papermill."""

import itertools
import logging
from pathlib import Path
from typing import Any

import nbformat
import papermill
from ipykernel.kernelspec import make_ipkernel_cmd
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError
from nbconvert.preprocessors import CoalesceStreamsPreprocessor

from metalib import claims
from metalib.errors import MetalibError

course = claims.helper("course")


class _ThisPython(AsyncKernelManager):
    """Starts the interpreter that runs metalib, whichever kernels the user has installed."""

    @property
    def kernel_spec(self) -> KernelSpec:
        quiet = ["--log-level=CRITICAL", "--HistoryManager.enabled=False"]
        return KernelSpec(argv=make_ipkernel_cmd(extra_arguments=quiet), language="python")


def execute(source: Path, folder: Path, parameters: dict[str, Any], progress: Any = False) -> Any:
    """The executed notebook, without timestamps. A failure names the cell."""
    for name in ("papermill", "traitlets"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        notebook = papermill.execute_notebook(
            nbformat.read(source, 4),
            None,
            parameters,
            kernel_name="python3",
            cwd=str(folder),
            progress_bar=progress,
            kernel_manager_class=_ThisPython,
        )
    except papermill.PapermillExecutionError as error:
        if error.ename == course.Undefined.__name__:
            raise course.Undefined(error.evalue) from error
        # The number is that in the stored notebook, which lacks papermill's injected cell.
        first = error.source.strip().splitlines()[0]
        place = f"{source.name}, cell In [{max(error.exec_count - 1, 1)}] ({first!r:.70})"
        raise MetalibError(f"{place}: {error.ename}: {error.evalue}") from error
    except DeadKernelError as error:
        raise MetalibError(f"{source.name}: the kernel died, perhaps out of memory") from error
    if any(cell.metadata.papermill.status != "completed" for cell in notebook.cells):
        raise KeyboardInterrupt  # papermill returns quietly from one
    notebook, _ = CoalesceStreamsPreprocessor().preprocess(notebook, {})
    language = {"name": "python", "pygments_lexer": "ipython3"}
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec, "language_info": language}
    for cell in notebook.cells:
        kept = {key: cell.metadata.get(key) for key in ("tags", "jupyter", "collapsed")}
        cell.metadata = {key: value for key, value in kept.items() if value}
    return nbformat.from_dict(notebook)


def drop_injected(notebook: Any) -> None:
    """Take out the cell that papermill put in, and number the others as if run without it."""
    is_own = ["injected-parameters" not in c.metadata.get("tags", []) for c in notebook.cells]
    notebook.cells = list(itertools.compress(notebook.cells, is_own))
    for number, cell in enumerate((c for c in notebook.cells if c.cell_type == "code"), 1):
        for part in (cell, *(each for each in cell.outputs if "execution_count" in each)):
            part.execution_count = number
