"""Spreading the work on a group's members over processes on this machine, which last for the whole job."""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from functools import partial
from typing import IO, Any

from voxwarp.backends.select import own_gpu
from voxwarp.cluster.spread import Spread, Work, with_messages
from voxwarp.errors import VoxwarpError
from voxwarp.messages import repeat
from voxwarp.threads import map_ahead

_PROGRAM = (sys.executable, "-P", "-m", "voxwarp.cluster.workers")
# Has glibc keep freed arrays for the next member, since fresh memory must be cleared page by page.
_REUSE_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(1 << 30), "MALLOC_ARENA_MAX": "1"}


class _Worker:
    """The job's connection to one process. It is given a GPU's number, which it need not use."""

    def __init__(self, gpu: int) -> None:
        self._gpu = gpu
        package_folder = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
        path = os.pathsep.join(filter(None, (os.environ.get("PYTHONPATH"), package_folder)))
        self._process = subprocess.Popen(
            _PROGRAM,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"} | _REUSE_MEMORY,
        )

    def call(self, work: Work, member: Any, shared: Any) -> Any:
        """Return the result of the work on one member, or raise its error."""
        assert self._process.stdin and self._process.stdout
        try:
            pickle.dump((work, (member,), shared, self._gpu), self._process.stdin)
            self._process.stdin.flush()
            reply = pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            raise VoxwarpError(
                f"{member}: the process that worked on it ended, perhaps for lack of memory; "
                "run the same command again with fewer `threads`, and it goes on from here"
            ) from None
        if isinstance(reply, BaseException):
            raise reply
        return reply

    def stop(self) -> None:
        """End the process at once, and wait for that, so that it writes no more files."""
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                assert pipe
                pipe.close()


def _on_workers(
    idle: "queue.SimpleQueue[_Worker]", count: int, work: Work, members: Sequence[Any], shared: Any
) -> Iterator[Any]:
    def call(member: Any) -> Any:
        worker = idle.get()
        try:
            return worker.call(work, member, shared)
        finally:
            idle.put(worker)

    for result, messages in map_ahead(call, members, count, spare=len(members)):
        repeat(messages)
        yield result


def _one_by_one(work: Work, members: Sequence[Any], shared: Any) -> Iterator[Any]:
    for member in members:
        yield work((member,), shared, own_gpu())


@contextlib.contextmanager
def spread_here(count: int, gpus: int) -> Iterator[Spread]:
    """Yield a `Spread` that makes a part of each member, and works on `count` at once.

    The workers take so many `gpus` in turn. One alone needs no process of its own.
    """
    if count == 1:
        yield _one_by_one
        return
    idle = queue.SimpleQueue[_Worker]()
    with contextlib.ExitStack() as stack:
        for rank in range(count):
            worker = _Worker((own_gpu() + rank) % max(1, gpus))
            stack.callback(worker.stop)
            idle.put(worker)
        yield partial(_on_workers, idle, count)


def _take_orders(source: IO[bytes], orders: "queue.SimpleQueue[Any]") -> None:
    """Pass on each order. When the job has gone, so that its pipe closes, end this process at once."""
    try:
        while True:
            orders.put(pickle.load(source))
    finally:
        os._exit(0)


def _serve() -> None:
    """Be a worker: take orders on standard input, and reply to each on standard output."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the job, which then stops its workers
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not get among the replies
    orders = queue.SimpleQueue[Any]()
    threading.Thread(target=_take_orders, args=(sys.stdin.buffer, orders), daemon=True).start()
    while True:
        try:
            reply: Any = with_messages(*orders.get())
        except Exception as error:
            reply = error
        replies.write(pickle.dumps(reply))
        replies.flush()


if __name__ == "__main__":
    _serve()
