"""What the package needs to know about Jupyter."""

import sys

PLAIN = "tex2jax_ignore mathjax_ignore"  # HTML classes that keep users' dollar signs from MathJax
MOST_ROWS = 30  # rows shown when a table is displayed in a notebook


def is_live() -> bool:
    """True under a Jupyter front end; false in scripts and under papermill or nbval."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    kernel = getattr(shell, "kernel", None)
    # Batch runners cannot answer `input()`, and say so with each cell that they send.
    return kernel is not None and bool(kernel.get_parent().get("content", {}).get("allow_stdin"))
