"""The `metalib` command."""

import sys
import warnings
from collections.abc import Sequence

from metalib.cli.fitting import fit
from metalib.cli.flags import in_flags, parser
from metalib.cli.predicting import predict
from metalib.errors import MetalibError

__all__ = ["main"]

_COMMANDS = {"fit": fit, "predict": predict}
_INTERRUPTED = 130  # a shell's status after Ctrl-C


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, or 1 after an error."""
    given = parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        try:
            _COMMANDS[given.command](given)
        except (MetalibError, MemoryError) as error:
            _say("error", str(error) or "out of memory")
            return 1
        except BrokenPipeError:
            sys.stdout = None  # nobody is reading, so nothing is left to flush
            return 1
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return _INTERRUPTED
    return 0


def _say(kind: str, message: object) -> None:
    print(f"metalib: {kind}: {' '.join(in_flags(message).split())}", file=sys.stderr)
