"""An array that refuses whatever CuPy's would, and counts what crosses to the host."""

import inspect

import numpy as np

from standin.streams import Memory

METHODS = "all any argmin astype max mean min std sum take"
OPERATORS = "add sub mul truediv pow and or"
COMPARISONS = "lt le gt ge eq ne neg invert abs"


def check_call(real, *arguments, **keywords):
    """Raises TypeError if CuPy's own function would not take these arguments."""
    try:
        signature = inspect.signature(real)
    except (ValueError, TypeError):
        return  # some compiled functions publish none
    signature.bind(*arguments, **keywords)


class DeviceArray:
    __array_ufunc__ = None  # NumPy's operators defer to the ones below, and its functions refuse

    def __init__(self, gpu, values, view_of=None):
        self.gpu, self.values = gpu, np.asarray(values)
        self.device = gpu.cuda.Device(gpu.current.index) if view_of is None else view_of.device
        if view_of is None and self.values.base is None:
            gpu.allocate(self.values)
        self.memory = Memory() if view_of is None else view_of.memory

    def written(self, stream=None):
        (stream or self.gpu.streams.current()).work(writes=[self.memory])
        return self

    @property
    def __cuda_array_interface__(self):
        return self.values.__array_interface__

    def _derived(self, values):
        """A view needs no kernel, and no current device."""
        if np.may_share_memory(values, self.values) or not values.size:
            return DeviceArray(self.gpu, values, view_of=self)
        self.gpu.here(self)
        self.gpu.own_kernels.add("copy")
        return DeviceArray(self.gpu, values.copy()).written()

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __getattr__(self, name):
        if name in ("shape", "ndim", "size", "dtype", "nbytes", "flags", "strides"):
            return getattr(self.values, name)
        if name in ("T", "real", "imag"):
            return self._derived(getattr(self.values, name))
        if name in ("reshape", "transpose", "view"):
            return lambda *arguments: self._derived(getattr(self.values, name)(*arguments))
        if name not in METHODS.split():
            raise AttributeError(name)
        return lambda *arguments, **keywords: self.gpu.compute(
            getattr(self.gpu.real.ndarray, name), getattr(np.ndarray, name), self, *arguments, **keywords
        )

    def __len__(self):
        return len(self.values)

    def __iter__(self):
        return (self[n] for n in range(len(self)))

    def __getitem__(self, index):
        self.gpu.counts["waits"] += isinstance(index, DeviceArray)  # the result's size must come back
        return self._derived(self.values[self.gpu.here(index)])

    def __setitem__(self, index, value):
        values, index, value = self.gpu.here((self, index, value))
        self.gpu.own_kernels.add("assign")
        values[index] = value
        self.written()

    def copy(self):
        if not self.gpu.here(self).flags.c_contiguous:
            self.gpu.own_kernels.add("copy")
        return DeviceArray(self.gpu, self.values.copy()).written()

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def get(self, **keywords):
        check_call(self.gpu.real.ndarray.get, self, **keywords)
        self.gpu.downloads.append(self.nbytes)
        if not self.flags.c_contiguous:
            self.gpu.own_kernels.add("copy")
        stream = keywords.get("stream") or self.gpu.streams.current()
        stream.work(reads=[self.memory])
        if keywords.get("blocking", True):
            stream.synchronize()
            with self.device:
                return self.values.copy()
        out = self._alike(keywords["out"])
        self.gpu.require_pinned(out)
        keywords["stream"].queue.append(lambda: np.copyto(out, self.values))
        return out

    def set(self, source, stream=None):
        check_call(self.gpu.real.ndarray.set, self, source, stream=stream)
        self.gpu.uploads.append(self.nbytes)
        assert self.device.id == self.gpu.current.index
        self.written(stream).values[...] = sent = self._alike(source).copy()
        if stream:  # the copy may happen at any time until the stream is waited for
            self.gpu.require_pinned(source)
            stream.queue.append(lambda: np.testing.assert_array_equal(source, sent))

    def _alike(self, host):
        assert (host.shape, host.dtype) == (self.shape, self.dtype) and host.flags.c_contiguous
        return host


def _operator(name):
    def apply(self, *other):
        self.gpu.own_kernels.add(name)
        result = getattr(self.gpu.here(self), name)(*self.gpu.here(other))
        return (self if result is self.values else DeviceArray(self.gpu, result)).written()

    return apply


for _name in [*COMPARISONS.split(), *(kind + name for name in OPERATORS.split() for kind in ("", "r", "i"))]:
    setattr(DeviceArray, f"__{_name}__", _operator(f"__{_name}__"))
