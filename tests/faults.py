"""Running a command in a child process that meets a fault at one of its file operations."""

import errno
import itertools
import os
import shlex
import signal
import sys
import warnings

from voxwarp.cli.main import run_until_signalled

CRASHED = 99
CHANGES = ("os.rename", "os.link", "os.remove")


def in_child(call):
    """The status that `call` returns in a forked process."""
    with warnings.catch_warnings(action="ignore"):
        child = os.fork()
    if not child:
        try:
            sys.dont_write_bytecode = True
            os._exit(call())
        finally:
            os._exit(CRASHED)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def run_with_fault(line, fault, step):
    """`fault` names a signal or an errno, and strikes before change number `step`. Says whether it struck."""
    steps, (struck, strike) = itertools.count(), os.pipe()

    def before_each(event, arguments):
        creating = event == "open" and arguments[2] & os.O_CREAT
        if (creating or event in CHANGES) and next(steps) == step:
            os.write(strike, b"x")
            if fault.startswith("E"):
                raise OSError(getattr(errno, fault), os.strerror(getattr(errno, fault)))
            signal.raise_signal(getattr(signal, fault))

    def run():
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
        sys.addaudithook(before_each)
        return run_until_signalled(shlex.split(line))

    status = in_child(run)
    os.close(strike)
    with open(struck, "rb") as pipe:
        did_strike = bool(pipe.read())
    assert status != CRASHED and (did_strike or status == 0)
    return did_strike
