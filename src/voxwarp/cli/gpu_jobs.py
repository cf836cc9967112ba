"""The process that keeps a GPU for a batch, and runs several of its jobs at once, each on a thread.

It reads orders from standard input and writes replies to standard output, as lines of JSON. A reply is
[attempt, outcome], where a null outcome asks for the job to be run again in a process of its own. The process
ends when its input closes, when it has been idle for a while, or when the GPU is broken.
"""

import contextvars
import io
import json
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NoReturn

from voxwarp.cli import console
from voxwarp.cli.invocation import Invocation
from voxwarp.cli.main import run
from voxwarp.cluster.job import Order, run_once
from voxwarp.cluster.record import Entry
from voxwarp.errors import GpuFailure, VoxwarpError
from voxwarp.io.atomic.outputs import Outputs

# An idle process ends after this long, since its batch may have been killed on a cluster that lives on.
IDLE_SECONDS = 60

# Collects what the current job prints.
_printed: contextvars.ContextVar[io.TextIOWrapper] = contextvars.ContextVar("printed")


class _JobsOwnStream:
    """A stand-in for standard output and error, which keeps each job's text apart from the others'.

    Outside a job it is the real standard error.
    """

    def __getattr__(self, name: str) -> Any:
        return getattr(_printed.get(sys.__stderr__), name)


class Server:
    """Runs each order that arrives on a thread of its own, and replies when it ends."""

    def __init__(self) -> None:
        # Move both pipes to other descriptors, so that no job can read an order or write among the replies.
        self._replies = os.fdopen(os.dup(1), "w")
        self._orders = os.fdopen(os.dup(0))
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self._changing = threading.Condition()  # held to write a reply, or to change what follows
        self._running: dict[str, Invocation] = {}  # by the order's attempt
        self._committing: set[str] = set()  # the attempts that are putting their files in place
        self._last_busy = time.monotonic()

    def _stop(self) -> NoReturn:
        """End the process, once the jobs that are committing have finished. The others leave no files."""
        with self._changing:
            self._changing.wait_for(lambda: not self._committing)
            for invocation in self._running.values():
                invocation.abandon()
            os._exit(0)

    def _run_job(self, order: Order, invocation: Invocation) -> tuple[int, Entry | None]:
        """Return what `run_once` does for an order. An error is printed, and gives a status of 1."""

        def command(announce: Callable[[Outputs], None]) -> int:
            def before_commit(outputs: Outputs) -> None:
                with self._changing:
                    self._committing.add(order.attempt)
                announce(outputs)

            invocation.before_commit = before_commit
            return run(order.arguments, invocation)

        try:
            return run_once(order, command)
        except (VoxwarpError, OSError) as error:
            console.MessagePrinter().say(f"error: {error}")
        except Exception:
            traceback.print_exc()
        return 1, None

    def _serve(self, order: Order, invocation: Invocation) -> None:
        """Run one job and reply. Then end the process if the GPU is broken, or the batch has gone."""
        from voxwarp.backends.select import gpus_still_work

        contents = io.BytesIO()
        printed = io.TextIOWrapper(contents, errors="backslashreplace")
        _printed.set(printed)
        status, entry = self._run_job(order, invocation)
        printed.flush()
        if isinstance(invocation.failure, GpuFailure):
            # Another job may have filled or broken the GPU, so this one gets a second try by itself.
            outcome = None
        else:
            outcome = [status, contents.getvalue().decode(errors="replace"), entry]
        can_go_on = gpus_still_work()
        with self._changing:
            self._committing.discard(order.attempt)
            del self._running[order.attempt]
            self._last_busy = time.monotonic()
            self._changing.notify_all()
            try:
                print(json.dumps([order.attempt, outcome]), file=self._replies, flush=True)
            except OSError:
                can_go_on = False
            if not can_go_on:
                self._stop()

    def _stop_when_idle(self) -> None:
        while self._running or time.monotonic() < self._last_busy + IDLE_SECONDS:
            time.sleep(1)
        self._stop()

    def run(self) -> NoReturn:
        """Take orders until standard input closes, and then end the process."""
        for number in (signal.SIGINT, signal.SIGTERM):
            # Stopping may have to wait for a commit, so it gets a thread of its own.
            signal.signal(number, lambda *_: threading.Thread(target=self._stop).start())
        threading.Thread(target=self._stop_when_idle, daemon=True).start()
        for line in self._orders:
            order = Order(**json.loads(line))
            invocation = Invocation(apply_request=order.apply_request)
            with self._changing:
                self._running[order.attempt] = invocation
            empty_context = contextvars.Context()  # so that jobs share no printer or notes
            threading.Thread(target=empty_context.run, args=(self._serve, order, invocation)).start()
        self._stop()


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads
    from voxwarp.backends import select

    select.start_is_shared = True
    server = Server()
    sys.stdout = sys.stderr = _JobsOwnStream()
    with console.attached():
        server.run()


if __name__ == "__main__":
    main()
