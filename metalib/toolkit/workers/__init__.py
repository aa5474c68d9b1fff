"""Runs in other processes, external programs, and checkpoints."""

from metalib.toolkit.workers.dispatch import execute_on_workers
from metalib.toolkit.workers.external import command
