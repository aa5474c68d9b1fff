"""Saying what a slow report is doing."""

import sys
import threading

from metalib.jupyter import is_live, is_watched

_QUIET_SECONDS = 2  # before anything is said unasked


class Progress:
    """A context in which each call names a step. Nothing is printed until the delay has passed."""

    def __init__(self, delay: float | None) -> None:
        self._delay, self._step = delay, ""
        self._is_speaking = delay == 0
        self._timer = threading.Timer(delay or 0, self._start_speaking)

    @classmethod
    def of(cls, wanted: bool | None) -> "Progress":
        """By default it speaks in Jupyter and in a terminal."""
        if wanted is None:
            return cls(_QUIET_SECONDS if is_watched() else None)
        return cls(0 if wanted else None)

    def __enter__(self) -> "Progress":
        self._stream = sys.stdout if is_live() else sys.stderr
        if self._delay:
            self._timer.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()

    def __call__(self, step: str) -> None:
        self._step = step
        if self._is_speaking:
            print(f"metalib: {' '.join(step.split())} ...", file=self._stream, flush=True)

    def _start_speaking(self) -> None:
        self._is_speaking = True
        self(self._step)
