"""The compiled CPU kernels: plain shared libraries, one for each instruction set, called through ctypes."""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError

FOLDER = Path(__file__).with_name("compiled_kernels")
BUILDS = ("baseline", "avx2", "avx512")  # slowest first
MOST_AXES = 5  # of an array, as in kernels/cpu/binding.cpp
_NUMBERS_PER_ARRAY = 4 + MOST_AXES  # its address, type, whether it is writable, its axes, and their sizes
_CURE = (
    "To mend it, install g++ 10 or newer or let pip reach the ziglang package, then run "
    "pip install --force-reinstall --no-cache-dir . in voxwarp's source"
)


class NotCompiled(VoxwarpError):
    """The CPU kernels are missing or do not load. The message gives the cause and the cure."""


@functools.cache
def load(build: str) -> ctypes.CDLL:
    """Return the shared library of one of BUILDS, or raise `NotCompiled`."""
    path = FOLDER / f"{build}.so"
    try:
        return ctypes.CDLL(os.fspath(path))
    except OSError as error:
        if path.exists():
            raise NotCompiled(f"the CPU kernels do not load on this machine ({error}). {_CURE}") from None
        why_not = FOLDER / "why-not.txt"  # the build leaves this in place of the libraries
        cause = why_not.read_text() if why_not.exists() else "voxwarp was not installed by pip"
        raise NotCompiled(f"the CPU kernels were not compiled: {cause}. {_CURE}") from None


def runnable_builds() -> tuple[str, ...]:
    """Return the builds that this CPU can run, fastest last."""
    return BUILDS[: 1 + _vector_level(load("baseline"))]


@functools.cache
def _vector_level(library: ctypes.CDLL) -> int:
    """Return the index in BUILDS of the widest build that this CPU can run.

    The answer is cached, because asking the CPU is slow in a virtual machine.
    """
    return library.voxwarp_vector_level()


def default_build() -> str:
    """Return the build that VOXWARP_CPU_BUILD names, or else the fastest that this CPU can run."""
    builds = runnable_builds()
    build = os.environ.get("VOXWARP_CPU_BUILD") or builds[-1]
    if build not in builds:
        raise VoxwarpError(f"VOXWARP_CPU_BUILD={build}: this CPU can run only {', '.join(builds)}")
    return build


def _described(array: NDArray[Any] | None) -> list[int]:
    """Return the numbers of the struct `Described` in kernels/cpu/binding.cpp, for an array or for None."""
    if array is None:
        return [0] * _NUMBERS_PER_ARRAY
    flags = array.flags
    usable = flags.c_contiguous and flags.aligned and array.dtype.isnative
    type_letter = ord(array.dtype.char) if usable else 0  # the kernel refuses a type of 0
    shape = (list(array.shape) + [0] * MOST_AXES)[:MOST_AXES]
    return [array.ctypes.data, type_letter, flags.writeable, array.ndim, *shape]


def bound(build: str, name: str, arrays: Sequence[NDArray[Any] | None]) -> Callable[[int, int], None]:
    """Return a function `run(first, end)` that does a range of a kernel's tasks on these arrays.

    It releases the GIL, so several threads may call it at once. It raises ValueError if the kernel refuses
    its arguments, and MemoryError if the kernel runs out of memory.
    """
    function = getattr(load(build), f"voxwarp_{name}")
    function.restype = ctypes.c_char_p
    numbers = [number for array in arrays for number in _described(array)]
    table = (ctypes.c_int64 * len(numbers))(*numbers)

    def run(first: int, end: int) -> None:
        # The table holds only addresses. Using `arrays` here is what keeps their memory alive.
        problem = function(table, ctypes.c_int64(len(arrays)), ctypes.c_int64(first), ctypes.c_int64(end))
        if not problem:
            return
        message = f"{name}: {problem.decode()}"
        if problem == b"out of memory":
            raise MemoryError(message)
        raise ValueError(message)

    return run


def deflated_floats(data: bytes | memoryview) -> memoryview | None:
    """Compress noisy float32 values into blocks of a deflate stream.

    Return None where a general compressor should be used: the values are not noisy, or there are no kernels.
    """
    floats = np.require(np.frombuffer(data, np.float32), requirements=["ALIGNED"])
    out = np.empty(7 * len(floats) + 256, np.uint8)  # most_deflated_bytes, in kernels/cpu/kernels.h
    bytes_written = np.zeros(1, np.int32)
    try:
        run = bound(default_build(), "deflate_floats", (floats, out, bytes_written))
        run(0, 1)  # all the values are one task
    except VoxwarpError:  # there are no kernels
        return None
    out.resize(bytes_written[0], refcheck=False)
    return out.data if bytes_written[0] else None
