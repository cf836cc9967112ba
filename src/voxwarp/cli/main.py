"""The entry point: signals, failures and the exit status."""

import gc
import os
import shlex
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from voxwarp.cli import afni, console
from voxwarp.cli.afni_table import PROGRAMS
from voxwarp.errors import VoxwarpError


class _Signalled(BaseException):
    """Unwinds the stack, which removes staged files."""


_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def _dispatch(arguments: list[str], watch) -> None:
    from voxwarp.cli.app import app
    from voxwarp.cli.session import Invocation

    spelt_as_afni = bool(arguments) and arguments[0] in PROGRAMS
    invocation = Invocation(shlex.join(["voxwarp", *arguments]), spelt_as_afni, watch)
    if spelt_as_afni:
        if afni.asks_for_help(arguments[1:]):
            print(afni.help_text(arguments[0], PROGRAMS[arguments[0]]))
            return
        arguments = afni.translate(arguments[0], PROGRAMS[arguments[0]], arguments[1:])
    app(arguments, prog_name="voxwarp", obj=invocation)


def run(arguments: Sequence[str], watch=lambda _: None) -> int:
    """Run one command line in this process, and return its exit status."""
    with console.attached():
        try:
            _dispatch(list(arguments), watch)
        except SystemExit as ending:
            return ending.code if isinstance(ending.code, int) else int(ending.code is not None)
        except VoxwarpError as error:
            console.say(f"error: {error}")
        except MemoryError as error:
            console.say(f"error: out of memory: {error}")
        except OSError as error:
            console.say(f"error: {error.filename or 'input or output'}: {error.strerror or error}")
        except Exception as error:
            if not type(error).__module__.startswith("cupy"):
                raise
            console.say(f"error: CUDA failed: {error}; run voxwarp doctor, or use --device cpu")
        else:
            return 0
    return 1


def run_until_signalled(arguments: Sequence[str], before_commit=None) -> int:
    watched = []

    def watch(outputs):
        outputs.before_commit = before_commit
        watched.append(outputs)

    def _on_signal(number: int, _frame: object) -> None:
        for other in _SIGNALS:
            signal.signal(other, signal.SIG_IGN)  # a second one must not cut the cleaning short
        if not any(outputs.committed for outputs in watched):
            raise _Signalled(number)

    # BLAS threads would only spin beside voxwarp's own, and collecting garbage slows imports.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)
    for number in _SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, _on_signal)
    try:
        return run(arguments, watch)
    except _Signalled as stop:
        console.say(f"stopped by {signal.Signals(stop.args[0]).name}")
        return 128 + int(stop.args[0])


def leave(status: int) -> NoReturn:
    """Every file is closed by now, so skip the interpreter's slow shutdown and its wait for threads."""
    try:
        sys.stdout.flush()
    except OSError as error:
        console.say(f"error: standard output: {error.strerror}")
        status = status or 1
    sys.stderr.flush()
    if sys.modules.keys() & {"distributed", "matplotlib"}:  # these tidy up at exit
        sys.exit(status)
    os._exit(status)


def main() -> None:
    leave(run_until_signalled(sys.argv[1:]))
