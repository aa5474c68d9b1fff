"""The entry point of the `metalib` command."""

from collections.abc import Sequence
from contextvars import copy_context

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 1 after an error."""
    from metalib.toolkit.cli import run_command

    return copy_context().run(run_command, arguments)  # which sets how messages name options
