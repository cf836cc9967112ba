"""Sharing work among threads. The work itself releases the GIL."""

import contextvars
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from voxwarp.errors import VoxwarpError
from voxwarp.limits import cpu_quota

T = TypeVar("T")
U = TypeVar("U")

MAX_THREADS = 1024

_this_thread = threading.local()  # `alone` is set on the threads of `map_in_parallel`


def thread_count(requested: int | None = None) -> int:
    """The number asked for, or else this process's CPUs, capped by its quota and OMP_NUM_THREADS."""
    if requested is not None:
        if not 1 <= requested <= MAX_THREADS:
            raise VoxwarpError(f"threads must be between 1 and {MAX_THREADS}, not {requested}")
        return requested
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = min(allowed, cpu_quota() or allowed)
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(allowed, int(setting)) if setting.isdecimal() and int(setting) > 0 else allowed


def itk_threads() -> int | None:
    """What the environment asks of an ITK program. Nipype and Grid Engine set only NSLOTS."""
    settings = (
        os.environ.get(name, "").strip() for name in ("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", "NSLOTS")
    )
    return next((min(int(text), MAX_THREADS) for text in settings if text.isdecimal() and int(text)), None)


class _Pool(ThreadPoolExecutor):
    """Its work keeps the caller's context, which says where messages go when a process runs several jobs."""

    def submit(self, call: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        return super().submit(contextvars.copy_context().run, call, *arguments, **keywords)


@functools.cache
def _helpers(count: int, _process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits the pool without its threads."""
    return _Pool(count, thread_name_prefix="voxwarp")


def usable(threads: int) -> int:
    """How many of them the calling thread may share its work with."""
    return 1 if getattr(_this_thread, "alone", False) else threads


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
    piece = max(1, min(longest, -(-tasks // (pieces_per_thread * threads)) if threads > 1 else tasks))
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
    """Like map, but on other threads, while the caller's thread produces the next items.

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
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for a long read


def map_in_parallel(function: Callable[[T], U], items: Iterable[T], threads: int) -> Iterator[U]:
    """Each call has one thread, and does its `run_in_pieces` alone. Then none of its work is serial."""

    def call_alone(item: T) -> U:
        _this_thread.alone = True
        return function(item)

    return map_ahead(call_alone, items, threads, spare=threads // 2)


def in_background(call: Callable[[], T]) -> Future[T]:
    pool = _Pool(1)
    try:
        return pool.submit(call)
    finally:
        pool.shutdown(wait=False)


def read_ahead(items: Iterator[T]) -> Iterator[T]:
    """Produce the next item on another thread while the caller uses this one."""
    for item in map_ahead(lambda _: next(items, None), iter(int, 1)):
        if item is None:
            return
        yield item
