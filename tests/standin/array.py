"""An array that refuses whatever CuPy's would, and counts what crosses to the host."""

import inspect
import weakref

import numpy as np

METHODS = "all any argmin astype copy max mean min reshape sum transpose"
OPERATORS = "add sub mul truediv pow and or"
COMPARISONS = "lt le gt ge eq ne neg invert"


def check_call(real, *arguments, **keywords):
    """Raises TypeError if CuPy's own function would not take these arguments."""
    try:
        signature = inspect.signature(real)
    except (ValueError, TypeError):
        return  # some compiled functions publish none
    signature.bind(*arguments, **keywords)


def unwrapped(value):
    if isinstance(value, DeviceArray):
        return value.values
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    return type(value)(map(unwrapped, value)) if isinstance(value, list | tuple) else value


class DeviceArray:
    __array_ufunc__ = None  # NumPy's operators defer to the ones below, and its functions refuse

    def __init__(self, gpu, values):
        self.gpu, self.values = gpu, np.asarray(values)
        if self.values.base is None:
            gpu.allocate(self.values.nbytes)
            weakref.finalize(self.values, gpu.allocate, -self.values.nbytes)

    def __array__(self, *_, **__):
        raise TypeError("implicit conversion to a NumPy array is not allowed")

    def __getattr__(self, name):
        if name in ("shape", "ndim", "size", "dtype", "nbytes"):
            return getattr(self.values, name)
        if name in ("T", "real", "imag"):
            return DeviceArray(self.gpu, getattr(self.values, name))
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
        return DeviceArray(self.gpu, self.values[unwrapped(index)])

    def __setitem__(self, index, value):
        self.values[unwrapped(index)] = unwrapped(value)

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def get(self, **keywords):
        check_call(self.gpu.real.ndarray.get, self, **keywords)
        self.gpu.downloads.append(self.nbytes)
        if keywords.get("blocking", True):
            self.gpu.counts["waits"] += 1
            return self.values.copy()
        out = self.gpu.pinned_like(keywords["out"], self)
        keywords["stream"].queue.append(lambda: np.copyto(out, self.values))
        return out

    def set(self, source, stream):
        check_call(self.gpu.real.ndarray.set, self, source, stream=stream)
        self.gpu.uploads.append(self.nbytes)
        self.values[...] = sent = self.gpu.pinned_like(source, self).copy()
        # The copy may happen at any time until the stream is waited for.
        stream.queue.append(lambda: np.testing.assert_array_equal(source, sent))


def _operator(name):
    def apply(self, *other):
        result = getattr(self.values, name)(*map(unwrapped, other))
        return self if result is self.values else DeviceArray(self.gpu, result)

    return apply


for _name in [*COMPARISONS.split(), *(kind + name for name in OPERATORS.split() for kind in ("", "r", "i"))]:
    setattr(DeviceArray, f"__{_name}__", _operator(f"__{_name}__"))
