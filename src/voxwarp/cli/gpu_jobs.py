"""The process that keeps a GPU for a batch, and runs several of its jobs at once, each on a thread.

It reads orders from standard input and writes replies to standard output, as lines of JSON. It ends when its
input closes, when it has been idle for a while, or when the GPU is broken.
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
from voxwarp.errors import GpuFailure, VoxwarpError
from voxwarp.io.atomic.outputs import Outputs

IDLE_SECONDS = 60  # its batch may have been killed, on a cluster that lives on

_printed: contextvars.ContextVar[io.TextIOWrapper] = contextvars.ContextVar("printed")


class _JobsOwnStream:
    def __getattr__(self, name: str) -> Any:
        return getattr(_printed.get(sys.__stderr__), name)


class Server:
    def __init__(self) -> None:
        self._replies = os.fdopen(os.dup(1), "w")
        self._orders = os.fdopen(os.dup(0))
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        self._changing = threading.Condition()
        self._running: dict[str, Invocation] = {}
        self._committing: set[str] = set()
        self._last_busy = time.monotonic()

    def _stop(self) -> NoReturn:
        """Files that are being put in place get there. Every other job leaves nothing."""
        with self._changing:
            self._changing.wait_for(lambda: not self._committing)
            for invocation in self._running.values():
                invocation.abandon()
            os._exit(0)

    def _run(self, order: Order, invocation: Invocation) -> tuple[int, Any]:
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
        from voxwarp.backends.select import gpus_still_work

        _printed.set(printed := io.TextIOWrapper(contents := io.BytesIO(), errors="backslashreplace"))
        status, entry = self._run(order, invocation)
        printed.flush()
        # Another job may have filled or broken the GPU, so this one gets a second try by itself.
        reply = [status, contents.getvalue().decode(errors="replace"), entry]
        again, works = isinstance(invocation.failure, GpuFailure), gpus_still_work()
        with self._changing:
            self._committing.discard(order.attempt)
            del self._running[order.attempt]
            self._last_busy = time.monotonic()
            self._changing.notify_all()
            try:
                print(json.dumps([order.attempt, None if again else reply]), file=self._replies, flush=True)
            except OSError:
                works = False
            if not works:
                self._stop()

    def _stop_when_idle(self) -> None:
        while self._running or time.monotonic() < self._last_busy + IDLE_SECONDS:
            time.sleep(1)
        self._stop()

    def run(self) -> NoReturn:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: threading.Thread(target=self._stop).start())
        threading.Thread(target=self._stop_when_idle, daemon=True).start()
        for line in self._orders:
            order = Order(**json.loads(line))
            with self._changing:
                invocation = self._running[order.attempt] = Invocation(apply_request=order.apply_request)
            threading.Thread(target=contextvars.Context().run, args=(self._serve, order, invocation)).start()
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
