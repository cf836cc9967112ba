"""NumPy and CuPy arrays: moving them to the host, and working on the GPU that holds one."""

import contextlib
import contextvars
import ctypes
import functools
import importlib
import math
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from voxwarp.cache import cache_folder
from voxwarp.errors import VoxwarpError

Array: TypeAlias = Any  # a NumPy or CuPy array
T = TypeVar("T")

HOST_MEMORY = (1, 3)  # DLPack's codes for ordinary and pinned memory
CACHE_LINE = 64  # bytes
FLOAT_BYTES = 4


@functools.cache
def load_cuda12_wheel(library: str) -> None:
    """Load a library of the cuda12 extra, such as "cufft/lib/libcufft.so.11", if CuPy is built for CUDA 12.

    CuPy takes a library that is loaded already. Otherwise it takes the newest that is installed, and PyTorch
    brings CUDA 13's.
    """
    from importlib.metadata import distributions

    if not any(distributions(name="cupy-cuda12x")):
        return
    for folder in sys.path:
        with contextlib.suppress(OSError):
            ctypes.CDLL(os.path.join(folder, "nvidia", library))
            return


def import_cupy() -> Any:
    """Import CuPy with its compiled kernels kept in voxwarp's cache, unless the user names a folder.

    CuPy makes its cache folder while it is imported, and would fail if the home were read-only. It reads the
    setting only then, so the environment is put back afterwards.
    """
    load_cuda12_wheel("cuda_nvrtc/lib/libnvrtc.so.12")
    if "cupy" in sys.modules or "CUPY_CACHE_DIR" in os.environ:
        return importlib.import_module("cupy")
    folder = cache_folder()
    os.environ["CUPY_CACHE_DIR"] = str(folder / "kernels" if folder else "/")
    if not folder:
        # Without a folder CuPy could compile nothing. It reads this setting each time, so it must stay.
        os.environ.setdefault("CUPY_CACHE_IN_MEMORY", "1")
    try:
        return importlib.import_module("cupy")
    finally:
        os.environ.pop("CUPY_CACHE_DIR", None)


def loaded_cupy() -> Any:
    """Return CuPy without importing it. Only for code that has been handed a CuPy array or a GPU."""
    return sys.modules["cupy"]


def gpu_of(array: object) -> int | None:
    """Return the number of the GPU that holds a CuPy array, or None for anything else."""
    if not hasattr(array, "get"):  # CuPy's method for a copy to the host
        return None
    device = getattr(array, "device", None)
    return getattr(device, "id", None)


def gpu_holding(array: Any) -> int | None:
    """Return the number of the GPU that holds any library's array, or None for anything else."""
    if gpu_of(array) is not None or not hasattr(array, "__dlpack_device__"):
        return gpu_of(array)
    with contextlib.suppress(ValueError, RuntimeError, BufferError):  # whoever opens it says what is wrong
        memory_kind, index = array.__dlpack_device__()
        if memory_kind not in HOST_MEMORY:
            return int(index)
    return None


def device_named_by(device: Any) -> str | None:
    """Return voxwarp's name for an array's `device` in NumPy, CuPy or PyTorch, or None if it is not one."""
    if isinstance(device, str):
        return device
    library = type(device).__module__.partition(".")[0]
    if library == "cupy" and hasattr(device, "id"):
        return f"cuda:{device.id}"
    if library == "torch" and hasattr(device, "index"):
        return "cpu" if device.type == "cpu" else str(device)
    return None


def dtype_named_by(dtype: Any) -> str:
    """Return NumPy's name for a type as NumPy, CuPy or PyTorch spells it, or else that spelling."""
    try:
        return np.dtype(dtype).name
    except (TypeError, ValueError):
        return str(dtype).rpartition(".")[2]


def namespace_of(array: Array) -> Any:
    """Return the module that an array belongs to: numpy or cupy."""
    return np if gpu_of(array) is None else loaded_cupy()


def on_gpu(index: int, call: Callable[[], T]) -> T:
    """Return the result of `call`, made with GPU number `index` current.

    The caller's own GPU is current again afterwards, and is not started if it has never been used.
    """
    cuda = loaded_cupy().cuda
    if cuda.runtime.getDevice() == index:
        return call()
    if cuda.driver.ctxGetCurrent():
        with cuda.Device(index):
            return call()
    # Switching back would make a context on a GPU that the caller has never used, and that may be
    # someone else's. The current device belongs to a thread, so a thread of our own need not switch back.

    def call_on_that_gpu() -> T:
        cuda.Device(index).use()
        return call()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(contextvars.copy_context().run, call_on_that_gpu).result()


def own_array(value: Any) -> Any:
    """Return another library's array as NumPy's or CuPy's, through DLPack, and anything else as it is.

    The members of a pair (array, affine) are converted too.
    """
    if isinstance(value, tuple) and len(value) == 2 and not isinstance(value[0], ArrayResult):
        return tuple(map(own_array, value))
    is_own = isinstance(value, np.ndarray | ArrayResult) or gpu_of(value) is not None
    if is_own or not hasattr(value, "__dlpack__"):
        return value
    try:
        if hasattr(value, "resolve_neg"):  # DLPack would drop the sign of PyTorch's negated view
            value = value.resolve_neg()
        memory_kind, index = value.__dlpack_device__()
        if memory_kind in HOST_MEMORY:
            return np.from_dlpack(value)
        cupy = import_cupy()
        return on_gpu(index, lambda: cupy.from_dlpack(value))
    except (BufferError, RuntimeError, TypeError, ValueError, ImportError) as error:
        raise VoxwarpError(f"the {type(value).__name__} cannot be taken through DLPack: {error}") from None


def to_host(array: Array) -> NDArray[Any]:
    """Return an array as NumPy's. One that is on the host already is not copied."""
    index = gpu_of(array)
    return np.asarray(array) if index is None else on_gpu(index, array.get)


def beside(other: Array, array: Array) -> Array:
    """Return an array where `other` is: on the host, or on its GPU, which must be the current one."""
    return to_host(array) if gpu_of(other) is None else loaded_cupy().asarray(array)


class ArrayResult:
    """A base class that lets NumPy and other array libraries take a result as the array in its `data`."""

    @property
    def data(self) -> Array:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `data`."""
        return self.data.shape

    def numpy(self) -> NDArray[Any]:
        """Return `data` as a NumPy array, on the host."""
        return to_host(self.data.T).T  # the transpose is contiguous, so it is copied as it lies

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False and gpu_of(self.data) is not None:
            raise ValueError("a result on a GPU cannot become a NumPy array without a copy")
        return np.array(self.numpy(), dtype, copy=copy)

    def __dlpack__(self, **options: Any) -> Any:
        data = self.data
        index = gpu_of(data)
        if index is None:
            return data.__dlpack__(**options)
        return on_gpu(index, lambda: data.__dlpack__(**options))

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]:
        """The description of `data` for other CUDA libraries. A result on the host has no such attribute."""
        data = self.data
        index = gpu_of(data)
        if index is None:
            raise AttributeError("__cuda_array_interface__")
        return on_gpu(index, lambda: data.__cuda_array_interface__)

    def __dlpack_device__(self) -> tuple[int, int]:
        return self.data.__dlpack_device__()


def aligned(allocate: Callable[..., NDArray[Any]], shape: tuple[int, ...]) -> NDArray[np.float32]:
    """Return a float32 array that starts on a cache line. `allocate` is `np.empty` or `np.zeros`.

    NumPy's own arrays do not, and each of the widest loads then touches two lines.
    """
    size = math.prod(shape)
    room = allocate(size + CACHE_LINE // FLOAT_BYTES, np.float32)
    bytes_to_next_line = -room.ctypes.data % CACHE_LINE
    first = bytes_to_next_line // FLOAT_BYTES
    return room[first : first + size].reshape(shape)
