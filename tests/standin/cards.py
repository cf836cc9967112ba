"""The GPUs of the stand-in, and CUDA's rules for which one a thread is using."""

import threading
from dataclasses import dataclass


class CUDARuntimeError(RuntimeError):
    __module__ = "cupy_backends.cuda.api.runtime"


@dataclass
class Card:
    capacity: int = 1 << 32
    reported_free: int | None = None  # where another program takes memory after it was asked for
    busy: bool = False  # held by someone else, in exclusive mode
    has_watchdog: bool = False
    used: int = 0
    touched: bool = False  # this process has tried to make a context on it


class Current(threading.local):
    """Each thread starts on GPU 0, with no context."""

    index, has_context = 0, False

    def __init__(self, cards):
        self.cards = cards

    def start(self, index=None):
        """As cudaSetDevice does since CUDA 12, and as any work on the current GPU does."""
        index = self.index if index is None else index
        card = self.cards[index]
        card.touched = True
        if card.busy:
            raise CUDARuntimeError("cudaErrorDevicesUnavailable: the device is busy or unavailable")
        self.index, self.has_context = index, True
        return card


class Device:
    """As CuPy's, it switches to its GPU and back for what needs a context."""

    def __init__(self, current, index):
        self.current, self.id = current, index

    def use(self):
        self.current.start(self.id)

    def __enter__(self):
        self.before = self.current.index
        self.use()
        return self

    def __exit__(self, *_):
        self.current.start(self.before)

    @property
    def compute_capability(self):
        with self:
            return "86"
