"""CUDA's rules for streams.

Work runs at once here, but counts as done only for those who have waited for it.
"""

import threading


class RaceError(AssertionError):
    pass


def merge(clock, other):
    """A clock says, for each stream, how many of its operations are known to be done."""
    for stream, count in list(other.items()):
        clock[stream] = max(clock.get(stream, 0), count)


class Memory:
    """One allocation, with all its views."""

    def __init__(self):
        self.written, self.reads = {}, {}


class Stream:
    """Copies to the host happen only when the stream is waited for."""

    def __init__(self, streams, non_blocking=False, index=None):
        self.streams, self.blocking, self.index = streams, not non_blocking, index
        self.clock, self.queue = {}, []
        streams.all.append(self)

    def __enter__(self):
        if self.index != self.streams.gpu.current.index:
            raise RuntimeError("this stream belongs to another device")
        self.streams.entered().append(self)
        return self

    def __exit__(self, *_):
        self.streams.entered().pop()

    def _catch_up(self):
        """The legacy default stream and the blocking ones wait for each other."""
        legacy = self.streams.legacy
        merge(self.clock, self.streams.known_to_host)
        for other in self.streams.all if self is legacy else [legacy] * self.blocking:
            merge(self.clock, other.clock if other.blocking else {})

    def work(self, reads=(), writes=()):
        with self.streams.lock:
            self._catch_up()
            self.clock[self] = self.clock.get(self, 0) + 1
            for needed in [one.written for one in (*reads, *writes)] + [one.reads for one in writes]:
                if any(self.clock.get(stream, 0) < count for stream, count in needed.items()):
                    raise RaceError("an array is used while another stream may still be working on it")
            for memory in reads:
                memory.reads[self] = self.clock[self]
            for memory in writes:
                memory.written = {self: self.clock[self]}

    def record(self):
        with self.streams.lock:
            self._catch_up()
            return dict(self.clock)

    def wait_event(self, event):
        merge(self.clock, event)

    def synchronize(self):
        self.streams.gpu.counts["waits"] += 1
        merge(self.streams.known_to_host, self.record())
        while self.queue:
            self.queue.pop(0)()


class Streams:
    def __init__(self, gpu):
        self.gpu, self.all, self.known_to_host = gpu, [], {}
        self.lock, self._own = threading.RLock(), threading.local()
        self.legacy, self.per_thread = Stream(self), False

    def entered(self):
        return vars(self._own).setdefault("entered", [])

    def current(self):
        if self.per_thread and not hasattr(self._own, "default"):
            self._own.default = Stream(self)
        return (self.entered() or [getattr(self._own, "default", self.legacy)])[-1]

    def new(self, non_blocking=False):
        self.gpu.current.start()
        return Stream(self, non_blocking, self.gpu.current.index)

    def synchronize(self):
        self.gpu.current.start()
        for stream in self.all:
            merge(self.known_to_host, stream.clock)
