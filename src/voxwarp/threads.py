"""Sharing work among threads. The work itself releases the GIL."""

import contextlib
import contextvars
import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from voxwarp.errors import VoxwarpError
from voxwarp.limits import cpu_quota

T = TypeVar("T")
U = TypeVar("U")

MAX_THREADS = 1024

# Set within `map_in_parallel`, whose calls each keep to their own thread.
_works_alone = contextvars.ContextVar("works_alone", default=False)


def thread_count(requested: int | None = None, environment: Mapping[str, str] | None = None) -> int:
    """Return the number asked for, or else this process's CPUs, capped by its quota and environment."""
    if requested is not None:
        if not 1 <= requested <= MAX_THREADS:
            raise VoxwarpError(f"threads must be between 1 and {MAX_THREADS}, not {requested}")
        return requested
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = min(allowed, cpu_quota() or allowed)
    # Slurm does not everywhere bind a job to the CPUs that it gives it.
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        setting = (environment or os.environ).get(name, "").split(",")[0].strip()
        if setting.isdecimal() and int(setting) > 0:
            return min(allowed, int(setting))
    return allowed


def itk_threads() -> int | None:
    """Return the threads that the environment gives an ITK program.

    Nipype and Grid Engine set only NSLOTS.
    """
    for name in ("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", "NSLOTS"):
        setting = os.environ.get(name, "").strip()
        if setting.isdecimal() and int(setting) > 0:
            return min(int(setting), MAX_THREADS)
    return None


@contextlib.contextmanager
def explaining_refused_threads() -> Iterator[None]:
    """Turn the system's refusal of a thread that cannot be done without into a message about its limits."""
    try:
        yield
    except RuntimeError as error:
        if "can't start new thread" not in str(error):
            raise
        raise VoxwarpError(
            "the system refused a new thread; see the limits on processes (ulimit -u), "
            "memory (ulimit -v) and the stack (ulimit -s)"
        ) from None


class _Pool:
    """A pool of threads that goes on when the system refuses it another: the caller then does that task.

    A task keeps its caller's context, which says where messages go when a process runs several jobs.
    """

    def __init__(self, threads: int) -> None:
        self._executor = ThreadPoolExecutor(threads, thread_name_prefix="voxwarp")

    def submit(self, call: Callable[..., T], *arguments: Any) -> Future[T]:
        future: Future[T] = Future()
        # The executor queues a task before it starts a thread. So whoever takes it from here runs it.
        unclaimed = deque([(future, contextvars.copy_context(), call, arguments)])
        try:
            self._executor.submit(_run_unless_claimed, unclaimed)
        except RuntimeError:
            _run_unless_claimed(unclaimed, kept=Exception)
        return future

    def close(self, wait: bool = False) -> None:
        """Let the threads end. By default do not wait for them: Ctrl-C must not wait for a long read."""
        self._executor.shutdown(wait=wait)


def _run_unless_claimed(unclaimed: deque[Any], kept: type[BaseException] = BaseException) -> None:
    """Run a task of a `_Pool`. An exception of the `kept` kind goes to its future, and others are raised."""
    try:
        future, context, call, arguments = unclaimed.pop()
    except IndexError:
        return
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(context.run(call, *arguments))
        except kept as error:
            future.set_exception(error)


@functools.cache
def _helpers(count: int, _process: int) -> _Pool:
    """Return the lasting pool of that size. A forked child would inherit one without its threads."""
    return _Pool(count)


def usable(threads: int) -> int:
    """Return how many of a job's `threads` the calling thread may share its work with."""
    return 1 if _works_alone.get() else threads


def run_in_pieces(
    work: Callable[[int, int], object],
    tasks: int,
    threads: int,
    *,
    longest: int = 1,
    pieces_per_thread: int = 8,
) -> None:
    """Call work(first, end) over range(tasks), in pieces short enough for Ctrl-C to be answered.

    A piece has at most `longest` tasks. Each thread gets several, so that none waits long for the others.
    """
    threads = usable(threads)
    even_share = -(-tasks // (pieces_per_thread * threads)) if threads > 1 else tasks
    piece = max(1, min(longest, even_share))
    starts = iter(range(0, tasks, piece))

    def take_pieces() -> None:
        try:
            for first in starts:
                work(first, min(first + piece, tasks))
        finally:
            deque(starts, maxlen=0)  # after a failure, leave the others nothing

    helpers = [_helpers(threads - 1, os.getpid()).submit(take_pieces) for _ in range(min(threads, tasks) - 1)]
    try:
        take_pieces()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def map_ahead(
    function: Callable[[T], U], items: Iterable[T], threads: int = 1, spare: int = 0
) -> Iterator[U]:
    """Yield `function` of each item in order, computed on other threads while this one produces the next.

    `spare` more items may be waiting or finished, so that a slow one leaves no thread idle.
    """
    pending: deque[Future[U]] = deque()
    pool = _Pool(threads)
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            while len(pending) > threads + spare:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
        pool.close(wait=True)  # so that no thread is still ending when the caller's program goes on
    finally:
        for future in pending:
            future.cancel()
        pool.close()


def map_in_parallel(function: Callable[[T], U], items: Iterable[T], threads: int) -> Iterator[U]:
    """Yield `function` of each item in order, with one thread for each call.

    A call does its `run_in_pieces` alone, so none of its work is serial.
    """

    def call_alone(item: T) -> U:
        _works_alone.set(True)
        return function(item)

    return map_ahead(call_alone, items, threads, spare=threads // 2)


def in_background(call: Callable[[], T]) -> Future[T]:
    """Start a call on a thread of its own."""
    pool = _Pool(1)
    try:
        return pool.submit(call)
    finally:
        pool.close()


def read_ahead(items: Iterator[T]) -> Iterator[T]:
    """Yield the items, producing the next on another thread while the caller uses this one."""
    has_ended = False

    def turns() -> Iterator[None]:
        while not has_ended:
            yield None

    for item in map_ahead(lambda _: next(items, None), turns()):
        if item is None:
            has_ended = True
        else:
            yield item
