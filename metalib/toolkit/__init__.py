"""What goes beyond the papers. Each part loads on first use, through its `__init__.py` alone."""

from importlib import import_module

_PUBLIC = {
    "decisions": "Decision Optimum Refinement Solution decide optimize refine sensitivity solve "
    "tradeoff",
    "gp": "Kriging",
    "reading": "read",
    "reporting": "report",
    "storage": "load",
    "verdict": "Verdict above assess compare quantile suggest",
    "workers": "command",
}


def public(name: str) -> object:
    """One of the toolkit's names in `metalib.__all__`, from the part that defines it."""
    (part,) = (part for part, names in _PUBLIC.items() if name in names.split())
    return getattr(import_module(f"metalib.toolkit.{part}"), name)
