"""An external program as a model."""

import contextlib
import json
import math
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from metalib.core import ExternalModel, Result
from metalib.errors import MetalibError, SimulationError, no_such
from metalib.toolkit.workers.processes import start

_PLACE = re.compile(r"\{\{(\w+)\}\}|\{([^{}]+)\}")  # {name} is a placeholder; {{name}} escapes it
_PLAIN, _UNQUOTABLE = re.compile(r"[\w.:+\\/-]+"), re.compile(r'["%\r\n]')  # for a batch file
_SEEDS = 2**31 - 1  # what a signed 32-bit integer holds, as most programs ask
_MOST_OUTPUT = 10_000_000  # bytes that are read, from the end
_SHOWN = 600  # characters of a failed program's output

_Parser = Callable[[str, Path], Result]


def command(arguments: Sequence[str | os.PathLike[str]], parse: _Parser | None = None) -> "Command":
    """Make a model for `simulate` from an external program.

    The program is run without a shell, in a new temporary folder for each run.

    Args:
        arguments: The program and its arguments. `{name}` becomes that input's value as text,
            `{seed}` a whole number from 1 to 2³¹ - 1, and `{folder}` the run's folder. An
            argument that names an existing file is replaced by its absolute path.
        parse: Takes what the program printed and its folder, and returns a number or a mapping
            of responses. Without it, the output must end in a number or a JSON object.

    Returns:
        A model for `simulate`.

    Raises:
        MetalibError: The arguments are not a list, or there is no such program.

    Example:
        >>> import metalib as ml
        >>> import sys
        >>> program = ml.command([sys.executable, "-c", "print({beds} * 2)"])
        >>> ml.simulate(program, {"beds": [4, 6]}, replications=1).runs["y"].tolist()
        [8.0, 12.0]
    """
    if isinstance(arguments, str | bytes | os.PathLike) or not arguments:
        raise MetalibError(
            f"a command must be a list, such as ['sim', '--beds', '{{beds}}'], not {arguments!r}"
        )
    name, *rest = map(str, arguments)
    program = shutil.which(os.path.expanduser(name))
    if program is None:
        raise MetalibError(f"there is no program {name!r} here or on the PATH that can be run")
    return Command((os.path.abspath(program), *map(_anchored, rest)), parse)


def _anchored(argument: str) -> str:
    """The argument with any existing file's path made absolute, also in "--option=path"."""
    option, equals, value = argument.partition("=") if argument[:1] == "-" else ("", "", argument)
    return f"{option}{equals}{os.path.abspath(value)}" if os.path.isfile(value) else argument


@dataclass(frozen=True)
class Command(ExternalModel):
    """What `command` returns."""

    arguments: tuple[str, ...]
    parse: _Parser | None = None
    timeout: float | None = None

    def __call__(self, rng: np.random.Generator, /, **point: object) -> Result:
        with (
            tempfile.TemporaryDirectory(prefix="metalib-", ignore_cleanup_errors=True) as folder,
            tempfile.TemporaryFile() as output,  # not pipes, which a child's child could hold open
            tempfile.TemporaryFile() as errors,
        ):
            values = {"seed": rng.integers(1, _SEEDS, endpoint=True), "folder": folder} | point
            problem = self._run(self._filled(values), folder, output, errors)
            printed = _end_of(output)
            if not problem:
                result = self.parse(printed, Path(folder)) if self.parse else _result(printed)
                if result is not None:
                    return result
                problem = f"printed no number or JSON object at its end: {printed[-_SHOWN:]!r}"
            said = (_end_of(errors) or printed).strip()[-_SHOWN:]
            name = Path(self.arguments[0]).name
            raise SimulationError(
                f"{name} {problem}" + (f"; it ended with: {said}" if said else "")
            )

    @property
    def placeholders(self) -> set[str]:
        return {match[2] for each in self.arguments for match in _PLACE.finditer(each)} - {None}

    def check(self, inputs: Sequence[str]) -> None:
        """Raise an error for a placeholder without an input, or an input without a placeholder."""
        for name in sorted(self.placeholders - {*inputs, "seed", "folder"}):
            if re.fullmatch(r"[^\W\d][\w-]*", name):
                raise MetalibError(
                    f"the command has {{{name}}}, but the design has "
                    f"{no_such('input', name, inputs)} "
                    f"Write {{{{{name}}}}} for the braces themselves"
                )
        if unused := set(inputs) - self.placeholders:
            name = min(unused)
            raise MetalibError(f"the command has no {{{name}}}, so that input would do nothing")

    def _filled(self, values: dict[str, object]) -> list[str]:
        def text(match: re.Match[str]) -> str:
            return f"{{{match[1]}}}" if match[1] else str(values.get(match[2], match[0]))

        return [self.arguments[0], *(_PLACE.sub(text, each) for each in self.arguments[1:])]

    def _run(self, arguments: list[str], folder: str, output: IO[bytes], errors: IO[bytes]) -> str:
        """Run the program, and return a description of its failure, or "" if it succeeded."""
        is_batch = os.name == "nt" and Path(arguments[0]).suffix.lower() in (".bat", ".cmd")
        line = _for_cmd(arguments) if is_batch else arguments
        process, tree = start(
            line, cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=errors
        )
        try:
            code = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            return f"took more than {self.timeout:g} s"
        finally:
            tree.end(tree.members() if process.poll() is None else [])
            process.wait()
        return f"ended with exit code {code}" if code else ""


def _for_cmd(arguments: list[str]) -> str:
    """The command line for a Windows batch file, quoted so that cmd.exe does not interpret it."""
    for argument in arguments:
        if found := _UNQUOTABLE.search(argument):
            raise SimulationError(
                f"{argument!r} cannot be given to a batch file, where {found[0]!r} does not stay "
                "text; call the program itself"
            )
    quoted = (each if _PLAIN.fullmatch(each) else f'"{each}"' for each in arguments)
    shell = os.environ.get("COMSPEC", "cmd.exe")
    return f'"{shell}" /d /v:off /s /c "{" ".join(quoted)}"'


def _end_of(file: IO[bytes]) -> str:
    file.seek(max(0, file.seek(0, os.SEEK_END) - _MOST_OUTPUT))
    return file.read().decode("utf-8-sig", "replace")


def _result(printed: str) -> Result | None:
    """The number on the last line, or the numbers in a JSON object that ends there."""
    printed = printed.rstrip()
    with contextlib.suppress(ValueError):
        return float(printed.rpartition("\n")[2])
    for first in reversed([match.end() - 1 for match in re.finditer(r"(?m)^\s?\{", printed)][-3:]):
        with contextlib.suppress(ValueError, RecursionError):
            fields = json.loads(printed[first:]).items()
            return {
                name: math.nan if value is None else float(value)
                for name, value in fields
                if isinstance(value, int | float | None)
            } or None
    return None
