"""The entry point: choosing the dialect, signals, failures and the exit status."""

import ctypes
import gc
import os
import shlex
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from voxwarp.cli import console
from voxwarp.cli.hand_over import HandOver, is_shim_call
from voxwarp.cli.invocation import Invocation
from voxwarp.cli.names import AFNI_PROGRAMS, ANTS_PROGRAM
from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.threads import explaining_refused_threads

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_M_ARENA_MAX = -8  # as in malloc.h


class _Signalled(BaseException):
    """Unwinds the stack, which removes staged files."""


def _run_study_job(invocation: Invocation) -> None:
    """Run the request that a study made for one of its runs.

    Its words are only for the record and the history.
    """
    import json

    from voxwarp.cli.spelling import native_speller
    from voxwarp.jobs.apply import JOB, ApplyRequest

    printer = console.printer()
    printer.spell = lambda _name, _value: None  # the user typed none of apply's options
    printer.elsewhere = "voxwarp apply", native_speller(ApplyRequest)
    invocation.run(JOB, invocation.request(ApplyRequest, **json.loads(invocation.apply_request)))


def _dispatch(arguments: list[str], invocation: Invocation) -> None:
    name = arguments[0] if arguments else ""
    if invocation.apply_request:
        _run_study_job(invocation)
    elif name in AFNI_PROGRAMS:
        from voxwarp.cli.dialects import afni

        afni.run(name, arguments[1:], invocation)
    elif name == ANTS_PROGRAM:
        from voxwarp.cli.dialects import ants

        ants.run(arguments[1:], invocation)
    else:
        from voxwarp.cli import app

        app.run(arguments, invocation)


def run(arguments: Sequence[str], invocation: Invocation | None = None) -> int:
    """Run one command line in this process, and return its exit status."""
    invocation = invocation or Invocation()
    invocation.words, invocation.command = arguments, shlex.join(["voxwarp", *arguments])
    with console.attached() as printer:
        try:
            with explaining_refused_threads():
                _dispatch(list(arguments), invocation)
        except SystemExit as ending:
            return ending.code if isinstance(ending.code, int) else int(ending.code is not None)
        except VoxwarpError as error:
            invocation.failure = error
            if isinstance(error, Unsupported) and invocation.hand_over and invocation.is_untouched:
                printer.say(f"error: {error}; {invocation.hand_over(error, printer)}")
            else:
                printer.say(f"error: {error}")
        except MemoryError as error:
            printer.say(f"error: out of memory: {error}")
        except OSError as error:
            printer.say(f"error: {error.filename or 'input or output'}: {error.strerror or error}")
        else:
            return 0
    return 1


def _reuse_memory() -> None:
    """Have glibc keep freed blocks for reuse, in one pool.

    A pool for each thread takes a third more memory.
    """
    # Allocating and freeing 30 MB raises glibc's dynamic mmap threshold, so smaller blocks are then reused.
    bytes(30 << 20)
    if "MALLOC_ARENA_MAX" not in os.environ and (set_option := getattr(ctypes.CDLL(None), "mallopt", None)):
        set_option(_M_ARENA_MAX, 1)


def run_until_signalled(arguments: Sequence[str], invocation: Invocation | None = None) -> int:
    """Run one command line as `run` does, in a process that does nothing else.

    A signal stops it, unless its files are in place already.
    """
    invocation = invocation or Invocation()
    if is_shim_call():
        invocation.hand_over = HandOver(arguments)
    # BLAS threads would only spin beside voxwarp's own, and collecting garbage slows imports.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    gc.set_threshold(100_000)
    _reuse_memory()

    def ignore_signals() -> None:
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)

    def on_signal(number: int, _frame: object) -> None:
        ignore_signals()  # a second one must not cut the cleaning short
        if not invocation.committed:
            raise _Signalled(number)

    for number in _SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, on_signal)
    try:
        status = run(arguments, invocation)
        ignore_signals()
    except _Signalled as stop:
        console.MessagePrinter().say(f"stopped by {signal.Signals(stop.args[0]).name}")
        return 128 + int(stop.args[0])
    return status


def leave(status: int) -> NoReturn:
    """Every file is closed by now, so skip the interpreter's slow shutdown and its wait for threads."""
    try:
        sys.stdout.flush()
    except OSError as error:
        console.MessagePrinter().say(f"error: standard output: {error.strerror}")
        status = status or 1
    sys.stderr.flush()
    if sys.modules.keys() & {"distributed", "matplotlib"}:  # these tidy up at exit
        sys.exit(status)
    os._exit(status)


def main() -> None:
    leave(run_until_signalled(sys.argv[1:]))
