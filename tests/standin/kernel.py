"""RawKernel: arguments are converted as CuPy converts them, then held to the kernel's signature."""

import ctypes
import math
from pathlib import Path

import numpy as np
from compiling import SANITIZE, SANITIZED, shared_library

from standin.array import DeviceArray

SHIM = Path(__file__).with_name("shim.h").read_text()
MAX_BLOCKS, MAX_THREADS, MAX_PARAMETER_BYTES = 2**31 - 1, 1024, 4096


def as_passed(argument):
    """The C type that a kernel receives, and the bytes."""
    if argument is None:
        return "null", np.zeros(1, np.uintp)
    if isinstance(argument, DeviceArray):
        if not argument.gpu.here(argument).flags.c_contiguous:
            raise TypeError("a kernel was given an array that is not contiguous")
        return f"{argument.dtype}*", np.array([argument.values.ctypes.data], np.uintp)
    value = np.array(argument)  # an int becomes int64, and a float a double
    if value.size != 1:
        raise TypeError("a kernel was given a host array")
    return f"struct{value.itemsize}" if value.dtype.names else str(value.dtype), value


class RawKernel:
    def __init__(self, gpu, code, name, options=(), compiled_already=False):
        if not compiled_already:
            gpu.raw_kernels.add((name, tuple(options)))
        flags = [option for option in options if option.startswith("-D")]
        flags += SANITIZE if SANITIZED else ["-O2"]
        export = f"EXPORT({name}, {int('__syncthreads' in code)})"
        # PyDLL keeps the GIL, since a launch has its state in globals.
        self.library = ctypes.PyDLL(shared_library(f"{SHIM}\n{code}\n{export}\n", *flags))
        self.library.signature.restype = ctypes.c_char_p
        self.gpu, self.name, self.signature = gpu, name, self.library.signature().decode().split()
        self.max_threads = 128 if "VW_BOUNDED(128" in code else MAX_THREADS

    def __call__(self, grid, block, arguments):
        if not all(type(size) is int and size > 0 for size in (*grid, *block)):
            raise ValueError(f"{self.name}: launch sizes must be positive ints")
        (blocks,), (nx, ny) = grid, block
        if blocks > MAX_BLOCKS or math.prod(block) > self.max_threads:
            raise ValueError(f"{self.name}: the launch is past CUDA's limits")
        kinds, values = zip(*map(as_passed, arguments), strict=True)
        for argument, kind, whole in zip(arguments, kinds, self.signature, strict=True):
            declared = whole.removeprefix("const-")
            if isinstance(argument, DeviceArray) and declared == whole:
                argument.written()
            if kind != declared and not ((kind == "null" or declared == "void*") and declared.endswith("*")):
                raise TypeError(f"{self.name} takes {declared}, and was given {kind}")
        assert sum(value.nbytes for value in values) <= MAX_PARAMETER_BYTES
        self.gpu.current.start()
        self.gpu.counts["launches"] += 1
        addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        self.library.launch(addresses, ctypes.c_long(blocks), nx, ny, ctypes.c_bool(self.gpu.reversed))
