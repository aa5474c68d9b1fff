"""Showing tables and progress, in Jupyter and in a terminal."""

import contextlib
import sys
from collections.abc import Callable
from html import escape
from typing import Any

PLAIN = "tex2jax_ignore mathjax_ignore"  # HTML classes that keep users' dollar signs from MathJax
MOST_ROWS = 30  # rows shown when a table is displayed in a notebook
_QUIET_SECONDS = 2  # before a progress bar appears unasked
NewBar = Callable[[int, int], Any]  # takes the total and the runs done, as `progress_bar` does


def is_live() -> bool:
    """True under a Jupyter front end; false in scripts and under papermill or nbval."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    kernel = getattr(shell, "kernel", None)
    # Batch runners cannot answer `input()`, and say so with each cell that they send.
    return kernel is not None and bool(kernel.get_parent().get("content", {}).get("allow_stdin"))


def is_watched() -> bool:
    """Whether somebody is waiting for the output, in Jupyter or at a terminal."""
    return is_live() or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(wanted: bool | None, total: int, done: int, unit: str = "run") -> Any:
    """A context that gives a tqdm bar, or None."""
    automatic = wanted is None and is_watched()
    if not (wanted or automatic):
        return contextlib.nullcontext()
    from tqdm import auto, std

    bar = auto.tqdm if is_live() else std.tqdm
    delay = _QUIET_SECONDS if automatic else 0
    return bar(total=total, initial=done, unit=unit, delay=delay, leave=not automatic)


def as_html(sentences: list[str]) -> str:
    """The first sentence in bold, above a list of the others."""
    first, *others = map(escape, sentences)
    items = "".join(f"<li>{each}</li>" for each in others)
    return f"<div class={PLAIN!r}><p><strong>{first}</strong></p><ul>{items}</ul></div>"
