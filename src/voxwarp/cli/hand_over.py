"""A shim hides the real program, so it passes on any call that voxwarp does not support."""

import errno
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

from voxwarp.cli.console import MessagePrinter

HANDED_OVER = "VOXWARP_HANDED_OVER"  # names the program, in case the one that was found leads back here


def is_shim_call() -> bool:
    """Every shim, whichever version wrote it, starts Python in this way."""
    return sys.orig_argv[1:4] == ["-P", "-m", "voxwarp"]


class HandOver:
    """Made before the command changes any setting."""

    def __init__(self, arguments: Sequence[str]) -> None:
        self._arguments, self._environment = list(arguments), dict(os.environ)

    def _real_program(self) -> Path | None:
        from voxwarp.jobs.shims import is_shim

        name = self._arguments[0]
        paths = (Path(folder, name) for folder in os.get_exec_path(self._environment))
        found = (path for path in paths if path.is_file() and os.access(path, os.X_OK) and not is_shim(path))
        return None if self._environment.get(HANDED_OVER) == name else next(found, None)

    def __call__(self, reason: Exception, printer: MessagePrinter) -> str:
        """Becomes the real program. If it cannot, returns why."""
        name = self._arguments[0]
        if not (program := self._real_program()):
            return f"no other {name} is on PATH to take the call"
        printer.say(f"handing this call to {program}, because {reason}")
        sys.stdout.flush()
        sys.stderr.flush()
        for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores these, and so would the program
            signal.signal(number, signal.SIG_DFL)
        environment = self._environment | {HANDED_OVER: name}
        try:
            os.execve(program.absolute(), self._arguments, environment)
        except OSError as error:
            if error.errno == errno.ENOEXEC:  # a script with no #! line, which a shell would run itself
                os.execve("/bin/sh", ["sh", os.fspath(program), *self._arguments[1:]], environment)
            return f"{program} cannot be run: {error.strerror}"
