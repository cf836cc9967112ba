"""What every function of arrays does first and last: taking the caller's arrays, and giving one back."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.cuda.probe import failure_of, is_gpu_failure
from voxwarp.backends.protocol import Backend
from voxwarp.backends.select import device_name, host_device, select
from voxwarp.device_arrays import (
    Array,
    ArrayResult,
    dtype_named_by,
    gpu_of,
    namespace_of,
    own_array,
    to_host,
)
from voxwarp.errors import VoxwarpError
from voxwarp.messages import blamed_on

FEW_VALUES = 1 << 15  # so little work is done before another thread would have woken
MOST_POINTS = (1 << 31) - (1 << 16)  # in one volume; the kernels count them in 32 bits


def _place(gpu: int | None) -> str:
    return "the host" if gpu is None else f"GPU {gpu}"


def _own(value: Any, name: str) -> Array:
    """Return any library's array of real numbers as NumPy's or CuPy's, without a copy."""
    if isinstance(value, ArrayResult):
        if len(value.shape) > 3:
            raise VoxwarpError(f"`{name}` has its volumes last; give its `data`, with that axis moved first")
        value = value.data
    if hasattr(value, "mask") and isinstance(value, np.ma.MaskedArray):
        raise VoxwarpError(f"`{name}` is a masked array; give its `filled()` values")
    array: Array = value
    if isinstance(value, list | tuple) and value and getattr(value[0], "ndim", 0) > 0:  # as meshgrid gives
        parts = [_own(part, name) for part in value]
        if len({(gpu_of(part), part.shape) for part in parts}) > 1:
            raise VoxwarpError(f"`{name}` lists arrays of different shapes, or on different devices")
        array = namespace_of(parts[0]).concatenate([part[None] for part in parts])
    elif not isinstance(value, np.ndarray | list | tuple):
        array = own_array(value)
    if gpu_of(array) is None:
        try:
            array = np.asarray(array)
        except (TypeError, ValueError, RuntimeError) as error:
            raise VoxwarpError(f"`{name}` is not an array: {error}") from None
    _require_real(array.dtype, f"`{name}`")
    return array


def numbers_in(value: Any, name: str) -> NDArray[Any]:
    """Return a few numbers, such as a matrix or a width, on the host. They may be in any library's array."""
    return to_host(_own(value, name))


def _require_real(dtype: np.dtype[Any], what: str) -> None:
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise VoxwarpError(f"{what} must hold real numbers of up to 64 bits, and not {dtype}")


def as_type(values: Array, dtype: np.dtype[Any]) -> Array:
    """Return values in a type. As in SciPy, an integer is rounded half away from zero, and clipped to fit."""
    if dtype.kind not in "iu" or np.can_cast(values.dtype, dtype):
        return values.astype(dtype, copy=False)
    xp, limits = namespace_of(values), np.iinfo(dtype)
    if values.dtype.kind != "f":
        own = np.iinfo(values.dtype)
        return xp.clip(values, max(limits.min, own.min), min(limits.max, own.max)).astype(dtype)
    values = xp.where(values == values, values, np.float64(0))
    # As a float, the highest 64-bit integer would round up, and then no longer fit.
    ceiling = np.nextafter(limits.max + 1.0, 0)
    return xp.clip(values + xp.where(values < 0, -0.5, 0.5), float(limits.min), ceiling).astype(dtype)


def broadcast_batches(**batches: tuple[int, ...]) -> tuple[int, ...]:
    """Return the batch that these arguments' batches broadcast to.

    Those that have axes must have equally many. NumPy's rule would pair the subjects of a field with the
    channels of an image.
    """
    try:
        if len({len(batch) for batch in batches.values() if batch}) <= 1:
            return np.broadcast_shapes(*batches.values())
    except ValueError:
        pass
    listed = " and ".join(f"{batch} for `{name}`" for name, batch in batches.items() if batch)
    raise VoxwarpError(
        f"the batches do not match: {listed}; give them as many axes, each of one size or of 1"
    )


def member(array: Array, batch_axes: int, index: tuple[int, ...]) -> Array:
    """Return the member of an array's batch that broadcasting pairs with `index`."""
    return array[tuple(n % size for n, size in zip(index, array.shape[:batch_axes], strict=False))]


class Call:
    """One call, on the device of its first array.

    Attributes:
        first: That array, as NumPy's or CuPy's.
        dtype: The result's type.
    """

    def __init__(self, first: Any, name: str, dtype: Any, out: Any, *, keeps_integers: bool = True) -> None:
        self._given, self._name, self._given_out = first, name, out
        self.first = _own(first, name)
        self._gpu = gpu_of(self.first)
        self.xp = namespace_of(self.first)
        self._out = None if out is None else self.array(out, "out")
        if isinstance(out, list | tuple) or (isinstance(out, np.ndarray) and not out.flags.writeable):
            raise VoxwarpError("`out` must be an array that can be written to")
        self.dtype = self._result_type(dtype, keeps_integers)

    def _result_type(self, asked: Any, keeps_integers: bool) -> np.dtype[Any]:
        if asked is not None:
            try:
                dtype = np.dtype(dtype_named_by(asked))
            except TypeError:
                raise VoxwarpError(f"`dtype` is {asked!r}, which is not a type that NumPy has") from None
            _require_real(dtype, "`dtype`")
            if self._out is not None and self._out.dtype.name != dtype.name:
                raise VoxwarpError(f"`dtype` is {dtype}, and `out` holds {self._out.dtype}")
        elif self._out is not None:
            dtype = self._out.dtype
        elif keeps_integers or self.first.dtype.kind == "f":
            dtype = self.first.dtype
        else:
            dtype = np.dtype(np.float32)
        if dtype.kind != "f" and not keeps_integers:
            raise VoxwarpError(f"the result has fractions, which {dtype} cannot hold")
        return dtype.newbyteorder("=")

    def array(self, value: Any, name: str) -> Array:
        """Return another of the caller's arrays, which must be where the first is. A list may be anywhere."""
        array = _own(value, name)
        is_plain_list = isinstance(value, list | tuple) and gpu_of(array) is None
        if gpu_of(array) != self._gpu and not is_plain_list:
            raise VoxwarpError(
                f"`{name}` is on {_place(gpu_of(array))} and `{self._name}` on {_place(self._gpu)}; "
                "move one of them"
            )
        return array

    def _backend(self, values: int) -> Backend:
        if self._gpu is not None:
            return select(f"cuda:{self._gpu}")
        device = "numpy" if device_name(None) == "numpy" else host_device()
        return select(device, 1 if values < FEW_VALUES else None)

    def result(self, shape: Sequence[int], compute: Callable[[Backend], Array]) -> Any:
        """Return what `compute` makes on the backend, in that shape, and as the caller wants it."""
        shape = tuple(shape)
        if self._out is not None and tuple(self._out.shape) != shape:
            raise VoxwarpError(f"`out` is shaped {tuple(self._out.shape)}, and the result {shape}")
        values = math.prod(shape)
        backend = self._backend(max(values, self.first.size))

        def finished() -> Any:
            result = compute(backend) if values else self.xp.empty(shape, self.dtype)
            return self._given_back(as_type(result, self.dtype).reshape(shape))

        try:
            with blamed_on(sys._getframe(2)), np.errstate(all="ignore"):
                # On the caller's own GPU the work is only queued, as CuPy's is.
                is_elsewhere = self._gpu is not None and self.xp.cuda.runtime.getDevice() != self._gpu
                return backend.run(finished) if is_elsewhere else finished()
        except Exception as error:
            if is_gpu_failure(error):
                raise VoxwarpError(failure_of(backend.name, error)) from None
            raise

    def _given_back(self, result: Array) -> Any:
        if self._out is None:
            return _of_same_kind(result, self._given)
        if isinstance(self._given_out, np.ndarray | ArrayResult) or gpu_of(self._given_out) is not None:
            self.xp.copyto(self._out, result)
        else:  # its own library must write to it, on its own stream
            try:
                self._given_out[...] = _of_same_kind(result, self._given_out)
            except (TypeError, ValueError, RuntimeError) as error:
                raise VoxwarpError(f"`out` cannot be written to: {error}") from None
        return self._given_out

    def each(self, batch: tuple[int, ...], compute: Callable[[tuple[int, ...]], Array]) -> Array:
        """Return the results for every index of a batch, joined along their first axis."""
        indices: Iterator[tuple[int, ...]] = np.ndindex(batch)
        results = [compute(index) for index in indices] if batch else [compute(())]
        return results[0] if len(results) == 1 else self.xp.concatenate(results)


def _of_same_kind(result: Array, given: Any) -> Any:
    """Return a result in the library of an array that the caller gave, without a copy."""
    if isinstance(given, np.ndarray) or gpu_of(given) is not None:
        return result
    torch = sys.modules.get("torch")
    if torch and isinstance(given, torch.Tensor):
        return torch.from_dlpack(result)
    if hasattr(given, "__array_namespace__"):
        xp = given.__array_namespace__()
        return xp.asarray(xp.from_dlpack(result), device=given.device)
    return result


def require_volumes(array: Array, name: str) -> None:
    """Refuse an array that is not shaped (..., I, J, K), with some voxels."""
    if array.ndim < 3 or 0 in array.shape[-3:]:
        raise VoxwarpError(f"`{name}` is shaped {tuple(array.shape)}, and must be (..., I, J, K) with voxels")


def require_fields(array: Array, name: str) -> None:
    """Refuse an array that is not shaped (..., 3, I, J, K)."""
    shape = tuple(array.shape)
    if len(shape) < 4 or shape[-4] != 3 or 0 in shape[-3:]:
        advice = "; move its last axis before the volume's three" if shape[-1:] == (3,) else ""
        raise VoxwarpError(f"`{name}` is shaped {shape}, and a field must be (..., 3, I, J, K){advice}")


def floats(array: Array, backend: Backend, dtype: type = np.float32) -> Array:
    """Return an array as the kernels take it: contiguous, and on the device."""
    return backend.to_device(array.astype(dtype, order="C", copy=False))
