"""Running a notebook through papermill, and turning it into a page that needs no network."""

import html
import logging
import re
from pathlib import Path
from typing import Any

import nbformat
import papermill
from ipykernel.kernelspec import make_ipkernel_cmd
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError
from nbconvert import HTMLExporter
from nbconvert.preprocessors import CoalesceStreamsPreprocessor

from metalib.errors import MetalibError

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1, h2, h3 { line-height: 1.25; } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd; }
a { color: #0072b2; } .anchor-link, .prompt { display: none; }
img, svg { max-width: 100%; height: auto; }
pre { white-space: pre-wrap; overflow-wrap: anywhere; font-size: 13.5px; margin: 0; }
.input_area { background: #f5f6f7; border-radius: 4px; padding: .6rem .8rem; margin: .8rem 0; }
.output_subarea { overflow-x: auto; margin: .7rem 0; } math[display=block] { margin: 1rem 0; }
table { border-collapse: collapse; border: 0; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { border: 0; border-bottom: 1px solid #e3e3e3; padding: .2rem .6rem; }
th, td { text-align: left !important; }
summary { cursor: pointer; color: #0072b2; } nav { margin: 1rem 0; } nav a { margin-right: 1.2rem; }
"""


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
    (injected,) = (c for c in notebook.cells if "injected-parameters" in c.metadata.get("tags", []))
    notebook.cells.remove(injected)
    for number, cell in enumerate((c for c in notebook.cells if c.cell_type == "code"), 1):
        for part in (cell, *(each for each in cell.outputs if "execution_count" in each)):
            part.execution_count = number


def page(notebook: Any, title: str, code: bool = True, navigation: str = "") -> str:
    """One self-contained page, with formulas as MathML and solutions folded."""
    from latex2mathml.converter import convert
    from pygments.formatters import HtmlFormatter

    snippets: list[str] = []

    def aside(markup: str) -> str:
        snippets.append(markup)
        return f"SNIPPET{len(snippets) - 1}END"

    def formula(match: re.Match[str]) -> str:
        return aside(convert(match[2], display="block" if match[1] == "$$" else "inline"))

    exporter, parts = HTMLExporter(template_name="basic", exclude_input=not code), []
    for cell in nbformat.from_dict(notebook).cells:
        if cell.cell_type == "code":  # warnings hold paths of the machine
            cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
        if cell.cell_type == "markdown":
            cell.source = re.sub(r"(\$\$?)(.+?)\1", formula, cell.source, flags=re.DOTALL)
            cell.source = re.sub(r"\]\((\w+)\.ipynb\)", r"](\1.html)", cell.source)
        part = exporter.from_notebook_node(
            nbformat.v4.new_notebook(cells=[cell], metadata=notebook.metadata)
        )[0]
        if cell.cell_type == "markdown":
            part = re.sub(r"SNIPPET(\d+)END", lambda match: snippets[int(match[1])], part)
        folded = "solution" in cell.metadata.get("tags", [])
        parts.append(f"<details><summary>Solution</summary>{part}</details>" if folded else part)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title>"
        f"<style>{STYLE}{HtmlFormatter(nobackground=True).get_style_defs('.highlight')}</style></head>"
        f"<body>{navigation}{''.join(parts)}{navigation}</body></html>\n"
    )
