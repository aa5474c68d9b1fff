"""Ending a process and all its descendants, even if the Python process is killed first."""

import contextlib
import ctypes
import os
import signal
import sys
from subprocess import DEVNULL, PIPE, Popen
from typing import Any

import psutil

# A shell script that blocks until this process exits and closes the pipe, then kills the group.
_WATCHER = 'read _; kill -s KILL -- "-$0" "$0"'
_SUSPENDED = 0x4  # this and the following are constants of the Windows API
_MAY_ASSIGN = 0x0101
_EXTENDED_LIMITS, _KILL_ON_CLOSE = 9, 0x2000
_FLAGS_AT, _LIMITS_SIZE = 4, 36  # in words of four bytes, in the structure for those limits


class ProcessTree:
    """A process and its descendants, also those whose parents have exited.

    On Windows they are in a job object. Elsewhere the process must lead a session of its own, and
    a small watcher ends that session's first group if this process dies.
    """

    def __init__(self, pid: int) -> None:
        self._pid = pid
        if sys.platform == "win32":
            self._job = _job_of(pid)
            return
        command = ["/bin/sh", "-c", _WATCHER, str(pid)]
        self._watcher = Popen(
            command, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, start_new_session=True
        )

    def members(self) -> list[psutil.Process]:
        """The process and its descendants, in any group. Call this while the process is alive."""
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(self._pid)
            return [*process.children(recursive=True), process]
        return []

    def end(self, members: list[psutil.Process]) -> None:
        """Kill the job or the group, and these members."""
        for process in members:
            with contextlib.suppress(psutil.Error):
                process.kill()
        if sys.platform == "win32":
            _kernel().CloseHandle(self._job)
            return
        with contextlib.suppress(OSError):
            os.killpg(self._pid, signal.SIGKILL)
        self._watcher.kill()
        self._watcher.communicate()


def start(command: list[str] | str, **options: Any) -> tuple[Popen[bytes], ProcessTree]:
    """Start a program with `subprocess.Popen`, and return it with its `ProcessTree`.

    On Windows it stays suspended until it has been assigned to the job object.
    """
    flags = _SUSPENDED if sys.platform == "win32" else 0
    process = Popen(command, start_new_session=True, creationflags=flags, **options)
    tree = ProcessTree(process.pid)
    if flags:
        psutil.Process(process.pid).resume()
    return process, tree


def _kernel() -> ctypes.CDLL:
    kernel = vars(ctypes)["WinDLL"]("kernel32")  # which only Windows has
    kernel.CreateJobObjectW.restype = kernel.OpenProcess.restype = ctypes.c_void_p
    return kernel


def _job_of(pid: int) -> ctypes.c_void_p:
    """A job object that holds the process, and that kills all within it when it is closed."""
    kernel = _kernel()
    job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
    limits = (ctypes.c_uint32 * _LIMITS_SIZE)()
    limits[_FLAGS_AT] = _KILL_ON_CLOSE
    kernel.SetInformationJobObject(job, _EXTENDED_LIMITS, limits, ctypes.sizeof(limits))
    process = ctypes.c_void_p(kernel.OpenProcess(_MAY_ASSIGN, False, pid))
    kernel.AssignProcessToJobObject(job, process)
    kernel.CloseHandle(process)
    return job
