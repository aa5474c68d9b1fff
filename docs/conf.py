"""Sphinx's settings. `python run_all.py html` builds the README, the course and the manual."""

import json
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import metalib

project = "metalib"
release = metalib.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/reference/*.rst", "notebooks/**.ipynb"]
exclude_patterns = ["**/.ipynb_checkpoints", "**/runs", "notebooks/solutions"]

myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks are stored with their outputs, and nbval checks those
nb_code_prompt_show = "Solution"
nb_code_prompt_hide = "Hide the solution"

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"  # the docstrings say more than the types do
autodoc_default_options = {"members": True, "inherited-members": "ValueError, BaseException"}
napoleon_use_ivar = True

html_theme = "furo"
html_title = "metalib"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False

_INTERNAL = "For the package's own use"
_CONTENTS = Path(__file__).with_name("contents.txt")


def _prepare(app: Any, name: str, source: list[str]) -> None:
    """Add what the site needs, and the README and JupyterLab would only be cluttered by."""
    if name == root_doc:
        source[0] += "\n" + _CONTENTS.read_text(encoding="utf-8")
    elif name.startswith("notebooks/"):
        notebook = json.loads(source[0])
        for cell in notebook["cells"]:
            tags = cell["metadata"].get("tags", [])
            if "solution" in tags:
                tags.append("hide-cell")
            if "diagram" in tags:
                tags.append("remove-input")
        source[0] = json.dumps(notebook)


def _skip(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool | None:
    is_module = isinstance(member, type(metalib))
    is_foreign = name.endswith("_request")  # scikit-learn adds these to its estimators
    return True if is_module or is_foreign or (member.__doc__ or "").startswith(_INTERNAL) else None


def _write_formula(writer: Any, node: nodes.Element) -> None:
    """As MathML, which browsers draw with no script and no network."""
    if isinstance(node, nodes.math_block):
        writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    else:
        writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def _add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_write_formula, None), (_write_formula, None))
    app.connect("source-read", _prepare)
    app.connect("autodoc-skip-member", _skip)
    app.connect("build-finished", _add_index)
