"""The entry point: choosing the dialect, and dealing with signals, failures and the exit status.

Nothing that is imported at the top may load NumPy, since OPENBLAS_NUM_THREADS must be set before it loads.
"""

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
_LARGE_BLOCK_BYTES = 30 << 20  # glibc's mmap threshold rises no further than 32 MiB
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
_SIGNALLED_STATUS = 128  # as in a shell, the signal's number is added to this


class _Signalled(BaseException):
    """Raised with a signal's number to unwind the stack, which removes staged files."""


def _run_study_job(invocation: Invocation) -> None:
    """Run the apply request that the fmriprep command made for one run of a study.

    The command line is not parsed. It only names the job in the batch's record and in the output's history.
    """
    import json

    from voxwarp.cli.spelling import native_speller
    from voxwarp.jobs.apply import ApplyRequest
    from voxwarp.jobs.fmriprep.one_run import Beside, job_with

    printer = console.printer()
    # The user typed none of apply's other options.
    printer.spell = lambda name, _value: "--overwrite" if name == "overwrite" else None
    printer.elsewhere = "voxwarp apply", native_speller(ApplyRequest)
    fields, beside = json.loads(invocation.apply_request)
    invocation.run(job_with(Beside(*beside)), invocation.request(ApplyRequest, **fields))


def _dispatch(arguments: list[str], invocation: Invocation) -> None:
    """Run a command line in the dialect that its first word calls for: AFNI's, ANTs' or the native one."""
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
    invocation.words = arguments
    invocation.command = shlex.join(["voxwarp", *arguments])
    with console.attached() as printer:
        try:
            with explaining_refused_threads():
                _dispatch(list(arguments), invocation)
        except SystemExit as ending:
            if ending.code is None:
                return 0
            return ending.code if isinstance(ending.code, int) else 1
        except VoxwarpError as error:
            invocation.failure = error
            if isinstance(error, Unsupported) and invocation.hand_over and invocation.is_untouched:
                obstacle = invocation.hand_over(error, printer)  # this returns only if it fails
                printer.say(f"error: {error}; {obstacle}")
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
    # Allocating and freeing a large block raises glibc's mmap threshold, so smaller ones are then reused.
    bytes(_LARGE_BLOCK_BYTES)
    if "MALLOC_ARENA_MAX" in os.environ:
        return
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)  # not every C library has it
    if mallopt:
        mallopt(_M_ARENA_MAX, 1)


def run_until_signalled(arguments: Sequence[str], invocation: Invocation | None = None) -> int:
    """Run one command line as `run` does, in a process that does nothing else.

    A signal stops it, unless its files are in place already.
    """
    invocation = invocation or Invocation()
    if is_shim_call():
        invocation.hand_over = HandOver(arguments)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # BLAS threads would only spin beside voxwarp's own
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)  # collecting garbage slows imports
    _reuse_memory()

    def ignore_signals() -> None:
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_IGN)

    def on_signal(number: int, _frame: object) -> None:
        ignore_signals()  # a second one must not cut the cleaning short
        if not invocation.committed:
            raise _Signalled(number)

    for number in _SIGNALS:
        is_under_nohup = number == signal.SIGHUP and signal.getsignal(number) == signal.SIG_IGN
        if not is_under_nohup:
            signal.signal(number, on_signal)
    try:
        status = run(arguments, invocation)
        ignore_signals()
    except _Signalled as stop:
        received = signal.Signals(stop.args[0])
        console.MessagePrinter().say(f"stopped by {received.name}")
        return _SIGNALLED_STATUS + received.value
    return status


def leave(status: int) -> NoReturn:
    """End the process with `status`, or with 1 in place of 0 if standard output cannot be written.

    Every file is closed by now, so this skips the interpreter's slow shutdown and its wait for threads.
    """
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
