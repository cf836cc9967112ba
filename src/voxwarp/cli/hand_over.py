"""Passing a call that voxwarp does not support to AFNI's or ANTs' own program.

A shim is a script with such a program's name that runs voxwarp. It hides the real program on PATH, so without
this the call could not be made at all.
"""

import errno
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from voxwarp.cli.console import MessagePrinter

# This variable names the program that was handed a call. If that leads back to a shim, it prevents a loop.
HANDED_OVER = "VOXWARP_HANDED_OVER"


def is_shim_call() -> bool:
    """Return whether Python was started as every shim starts it, whichever version wrote the shim."""
    return sys.orig_argv[1:4] == ["-P", "-m", "voxwarp"]


class HandOver:
    """A command line and its environment, kept for the real program.

    Make it before the command changes any setting.
    """

    def __init__(self, arguments: Sequence[str]) -> None:
        self._arguments = list(arguments)
        self._environment = dict(os.environ)

    def _real_program(self) -> Path | None:
        """Return the first program of this name on PATH that is not a shim.

        Return None if there is none, or if the call has been handed over once already.
        """
        from voxwarp.jobs.shims import is_shim

        name = self._arguments[0]
        if self._environment.get(HANDED_OVER) == name:
            return None
        for folder in os.get_exec_path(self._environment):
            path = Path(folder, name)
            if path.is_file() and os.access(path, os.X_OK) and not is_shim(path):
                return path
        return None

    def __call__(self, reason: Exception, printer: MessagePrinter) -> str:
        """Replace this process with the real program. If that cannot be done, return why."""
        name = self._arguments[0]
        program = self._real_program()
        if not program:
            return f"no other {name} is on PATH to take the call"
        printer.say(f"handing this call to {program}, because {reason}")
        sys.stdout.flush()
        sys.stderr.flush()
        # Python ignores these two signals, and the program would inherit that.
        for number in (signal.SIGPIPE, signal.SIGXFSZ):
            signal.signal(number, signal.SIG_DFL)
        environment = self._environment | {HANDED_OVER: name}
        try:
            os.execve(program.absolute(), self._arguments, environment)
        except OSError as error:
            if error.errno == errno.ENOEXEC:  # a script with no #! line, which a shell would run itself
                os.execve("/bin/sh", ["sh", os.fspath(program), *self._arguments[1:]], environment)
            return f"{program} cannot be run: {error.strerror}"
