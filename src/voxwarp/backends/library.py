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
BUILDS = ("baseline", "avx2", "avx512")
MOST_AXES = 5  # as in kernels/cpu/binding.cpp
_CURE = (
    "To mend it, install g++ 10 or newer or let pip reach the ziglang package, then run "
    "pip install --force-reinstall --no-cache-dir . in voxwarp's source"
)


class NotCompiled(VoxwarpError):
    """Its message gives the cause and the cure."""


@functools.cache
def load(build: str) -> ctypes.CDLL:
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
    """Those that this CPU can run, fastest last."""
    return BUILDS[: 1 + _vector_level(load("baseline"))]


@functools.cache
def _vector_level(library: ctypes.CDLL) -> int:
    """Asking the CPU is slow in a virtual machine."""
    return library.voxwarp_vector_level()


def default_build() -> str:
    builds = runnable_builds()
    build = os.environ.get("VOXWARP_CPU_BUILD") or builds[-1]
    if build not in builds:
        raise VoxwarpError(f"VOXWARP_CPU_BUILD={build}: this CPU can run only {', '.join(builds)}")
    return build


def _described(array: NDArray[Any] | None) -> list[int]:
    if array is None:
        return [0] * (4 + MOST_AXES)
    flags = array.flags
    usable = flags.c_contiguous and flags.aligned and array.dtype.isnative
    shape = (*array.shape, *[0] * MOST_AXES)[:MOST_AXES]
    return [array.ctypes.data, ord(array.dtype.char) * usable, flags.writeable, array.ndim, *shape]


def bound(build: str, name: str, arrays: Sequence[NDArray[Any] | None]) -> Callable[[int, int], None]:
    """A function that runs a kernel's tasks from `first` to `end` on these arrays, without the GIL."""
    function = getattr(load(build), f"voxwarp_{name}")
    function.restype = ctypes.c_char_p
    numbers = [number for array in arrays for number in _described(array)]
    table = (ctypes.c_int64 * len(numbers))(*numbers)

    def run(first: int, end: int) -> None:
        if problem := function(table, *map(ctypes.c_int64, (len(arrays), first, end))):
            raise (MemoryError if problem == b"out of memory" else ValueError)(f"{name}: {problem.decode()}")

    return run


def deflated_floats(data: bytes | memoryview) -> memoryview | None:
    """Noisy float32 values as blocks of a deflate stream; None where a general compressor should be used."""
    floats, size = np.frombuffer(data, np.float32), np.zeros(1, np.int32)
    out = np.empty(7 * len(floats) + 256, np.uint8)  # as in kernels/cpu/kernels.h
    try:
        bound(default_build(), "deflate_floats", (np.require(floats, requirements="A"), out, size))(0, 1)
    except VoxwarpError:  # there are no kernels
        return None
    out.resize(size[0], refcheck=False)
    return out.data if size[0] else None
