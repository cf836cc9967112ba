"""The `cupy` namespace. It offers only what the real one has, and keeps accounts for the tests."""

import collections
import functools
import os
from types import SimpleNamespace

import numpy as np

from standin.array import DeviceArray, check_call, unwrapped
from standin.kernel import RawKernel

# Those that need none of CUDA's optional libraries, such as cuBLAS.
FUNCTIONS = (
    "abs ascontiguousarray clip concatenate isfinite maximum ones quantile rint roll sort sqrt "
    "zeros zeros_like"
)


def checked(real, **members):
    for name in members:
        getattr(real, name)
    return SimpleNamespace(**members)


class Stream:
    """Copies to the host happen only when the stream is waited for."""

    def __init__(self, gpu, **keywords):
        check_call(gpu.real.cuda.Stream, **keywords)
        self.gpu, self.queue = gpu, []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def synchronize(self):
        self.gpu.counts["waits"] += 1
        while self.queue:
            self.queue.pop(0)()


class Gpu:
    __version__ = "stand-in"

    def __init__(self):
        import cupy

        self.real, self.reversed = cupy, bool(os.environ.get("STANDIN_REVERSED"))
        self.capacity, self.reported_free, self.used = 1 << 32, None, 0
        self.counts, self.uploads, self.downloads, self.pinned = collections.Counter(), [], [], []
        self.RawKernel = functools.partial(RawKernel, self)
        cuda = cupy.cuda
        self.device = checked(
            cuda.Device, use=lambda: None, synchronize=lambda: None, compute_capability="86"
        )
        self.cuda = checked(
            cuda,
            Device=lambda _index: self.device,
            Stream=functools.partial(Stream, self),
            alloc_pinned_memory=self.alloc_pinned_memory,
            nvrtc=checked(cuda.nvrtc, getSupportedArchs=cuda.nvrtc.getSupportedArchs),
            runtime=checked(
                cuda.runtime,
                CUDARuntimeError=RuntimeError,
                getDeviceCount=lambda: 1,
                getDeviceProperties=lambda _index: {"name": b"Stand-in"},
                memGetInfo=lambda: (self.reported_free or self.capacity - self.used, self.capacity),
                runtimeGetVersion=lambda: 12090,
            ),
        )

    def __getattr__(self, name):
        if name not in FUNCTIONS.split():
            raise AttributeError(f"the stand-in for CuPy has no {name}")
        return functools.partial(self.compute, getattr(self.real, name), getattr(np, name))

    def compute(self, real, function, *arguments, **keywords):
        check_call(real, *arguments, **keywords)
        result = function(*unwrapped(arguments), **{key: unwrapped(value) for key, value in keywords.items()})
        same = [argument for argument in arguments if getattr(argument, "values", None) is result]
        return same[0] if same else DeviceArray(self, result)

    def allocate(self, size):
        if self.used + size > self.capacity:
            self.counts["refusals"] += 1
            raise self.real.cuda.memory.OutOfMemoryError(size, self.used)
        self.used += size

    def empty(self, shape, dtype):
        """Poisoned, so that a voxel which no thread writes shows."""
        return DeviceArray(self, np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 99, dtype))

    def asarray(self, array):
        if isinstance(array, DeviceArray):
            return array
        self.uploads.append(array.nbytes)
        return DeviceArray(self, np.array(array))

    def alloc_pinned_memory(self, size):
        self.pinned.append(np.full(size + 512, 0xFF, np.uint8))  # CuPy's pool rounds sizes up
        return self.pinned[-1].data

    def pinned_like(self, host, device):
        assert (host.shape, host.dtype) == (device.shape, device.dtype) and host.flags.c_contiguous
        assert any(np.may_share_memory(host, buffer) for buffer in self.pinned), "the buffer is not pinned"
        return host

    def get_default_memory_pool(self):
        return checked(
            self.real.get_default_memory_pool(), free_bytes=lambda: 0, free_all_blocks=lambda: None
        )
