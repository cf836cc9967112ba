"""The `cupy` namespace. It offers only what the real one has, and keeps accounts for the tests."""

import collections
import functools
import os
import struct
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from standin.array import DeviceArray, check_call
from standin.cards import Card, CUDARuntimeError, Current, Device
from standin.kernel import RawKernel
from standin.streams import Streams

# Those that need no library besides CuPy's own kernels, such as cuBLAS or Thrust.
FUNCTIONS = "abs clip concatenate count_nonzero isfinite maximum ones rint sqrt trunc where"
ELF_HEADER = struct.Struct("<4s28xQQ6xHHHH")


def checked(real, **members):
    for name in members:
        getattr(real, name)
    return SimpleNamespace(**members)


class Gpu:
    __version__ = "stand-in"

    def __init__(self):
        import cupy

        self.real, self.reversed = cupy, bool(os.environ.get("STANDIN_REVERSED"))
        self.cards = [Card()]
        self.current, self.pinnable = Current(self.cards), 1 << 40
        self.counts, self.uploads, self.downloads, self.pinned = collections.Counter(), [], [], []
        self.raw_kernels = set()  # (name, options) that NVRTC would compile
        self.own_kernels = set()  # the operations for which CuPy would compile kernels of its own
        self.RawKernel = functools.partial(RawKernel, self)
        self.has_cufft, self.fft = True, checked(cupy.fft, fftn=self.fftn)
        self.streams, cuda = Streams(self), cupy.cuda
        self.cuda = checked(
            cuda,
            Device=functools.partial(Device, self.current),
            Stream=self.streams.new,
            get_current_stream=self.streams.current,
            alloc_pinned_memory=self.alloc_pinned_memory,
            nvrtc=checked(
                cuda.nvrtc, getSupportedArchs=cuda.nvrtc.getSupportedArchs, getVersion=lambda: (12, 9)
            ),
            driver=checked(cuda.driver, ctxGetCurrent=lambda: int(self.current.has_context)),
            runtime=checked(
                cuda.runtime,
                CUDARuntimeError=CUDARuntimeError,
                deviceGetAttribute=lambda name, index: {
                    cuda.runtime.cudaDevAttrKernelExecTimeout: self.cards[index].has_watchdog
                }[name],
                deviceSynchronize=self.streams.synchronize,
                getDevice=lambda: self.current.index,
                getDeviceCount=lambda: len(self.cards),
                getDeviceProperties=lambda _index: {"name": b"Stand-in", "major": 8, "minor": 6},
                memGetInfo=self.memory,
                runtimeGetVersion=lambda: 12090,
            ),
        )

    def __getattr__(self, name):
        if name not in FUNCTIONS.split():
            raise AttributeError(f"the stand-in for CuPy has no {name}")
        return functools.partial(self.compute, getattr(self.real, name), getattr(np, name))

    def here(self, value):
        """The host's copy of an argument, which must be on the current GPU."""
        if isinstance(value, DeviceArray):
            if value.device.id != self.current.index:
                raise ValueError("The device where the array resides is different from the current device")
            self.streams.current().work(reads=[value.memory])
            return value.values
        if isinstance(value, np.ndarray):
            raise TypeError("a host array was mixed with device arrays")
        return type(value)(map(self.here, value)) if isinstance(value, list | tuple) else value

    def compute(self, real, function, *arguments, **keywords):
        check_call(real, *arguments, **keywords)
        self.own_kernels.add(function.__name__)
        result = function(*self.here(arguments), **{key: self.here(value) for key, value in keywords.items()})
        same = [
            argument
            for argument in (*arguments, *keywords.values())
            if getattr(argument, "values", None) is result
        ]
        return (same[0] if same else DeviceArray(self, result)).written()

    def fftn(self, array, axes):
        """NumPy's FFT in place of cuFFT, which is a library and compiles nothing."""
        check_call(self.real.fft.fftn, array, axes=axes)
        if not self.has_cufft:
            raise ImportError("libcufft.so.11: cannot open shared object file")
        return DeviceArray(self, np.ascontiguousarray(np.fft.fftn(self.here(array), axes=axes))).written()

    def copyto(self, target, source, where=None):
        """The driver copies arrays that are alike, and CuPy compiles a kernel for any others."""
        if (target.shape, target.dtype) != (source.shape, source.dtype) or not (
            target.flags.c_contiguous and source.flags.c_contiguous and where is None
        ):
            self.own_kernels.add("copyto")
        np.copyto(self.here(target), self.here(source), where=True if where is None else self.here(where))
        target.written()

    def memory(self):
        card = self.current.start()
        return card.reported_free or card.capacity - card.used, card.capacity

    def allocate(self, values):
        card, size = self.current.start(), values.nbytes
        if card.used + size > card.capacity:
            self.counts["refusals"] += 1
            raise self.real.cuda.memory.OutOfMemoryError(size, card.used)
        card.used += size
        weakref.finalize(values, lambda: setattr(card, "used", card.used - size))

    def empty(self, shape, dtype):
        """Poisoned, so that a voxel which no thread writes shows."""
        return DeviceArray(self, np.full(shape, np.nan if np.dtype(dtype).kind in "fc" else 99, dtype))

    def zeros(self, shape, dtype):
        return DeviceArray(self, np.zeros(shape, dtype)).written()

    def ascontiguousarray(self, array):
        return array if self.here(array).flags.c_contiguous else array.copy()

    def asarray(self, array):
        if isinstance(array, DeviceArray):
            return array
        self.uploads.append(array.nbytes)
        self.counts["bytes pinned by asarray"] += array.nbytes
        return DeviceArray(self, np.array(array)).written()

    def RawModule(self, path):
        """A cubin's name gives its kernel and taps, and the source stands in for its code."""
        from voxwarp.backends.cuda import source

        check_call(self.real.RawModule, path=path)
        cubin = Path(path).read_bytes()
        magic, programs, sections, size, count, section_size, section_count = ELF_HEADER.unpack_from(cubin)
        assert magic == b"\x7fELF"
        assert len(cubin) >= max(programs + size * count, sections + section_size * section_count)
        kernel, taps, *_ = Path(path).name.split("-")
        options = source.options(None if taps == "None" else int(taps))
        function = RawKernel(self, source.text(kernel), kernel, options, compiled_already=True)
        return checked(self.real.RawModule, get_function={kernel: function}.__getitem__)

    def alloc_pinned_memory(self, size):
        self.current.start()
        size = max(512, 1 << (size - 1).bit_length())  # as CuPy's pool rounds it
        if size + sum(map(len, self.pinned)) > self.pinnable:
            raise CUDARuntimeError("cudaErrorMemoryAllocation: out of memory")
        self.pinned.append(np.full(size, 0xFF, np.uint8))
        return self.pinned[-1].data

    def require_pinned(self, host):
        assert any(np.may_share_memory(host, buffer) for buffer in self.pinned), "the buffer is not pinned"

    def get_default_memory_pool(self):
        return checked(
            self.real.get_default_memory_pool(), free_bytes=lambda: 0, free_all_blocks=lambda: None
        )
