"""The `metalib` command."""

from metalib.toolkit.cli.commands import run_command
