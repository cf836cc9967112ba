"""Guards for integer labels that are too large for float32. All code that could round them checks here."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError

LARGEST_EXACT = 1 << 24  # float32 holds every whole number up to here
BEYOND_LABELS = 2.0**64  # no integer type holds a number this large


def is_wide(dtype: Any) -> bool:
    """Return whether a real type holds whole numbers that float32 does not."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return dtype.itemsize > 4
    return dtype.kind in "iu" and dtype.itemsize > 2


def has_large_labels(values: Array) -> bool:
    """Return whether an array holds only whole numbers, some of which are too large for float32.

    NaN, infinity and the huge numbers that stand for "no data" are not labels, and are passed over.
    """
    if not is_wide(values.dtype) or -LARGEST_EXACT <= values.min() <= values.max() <= LARGEST_EXACT:
        return False
    if values.dtype.kind != "f":
        return True
    on_host = to_host(values)
    labels = on_host[np.abs(on_host) < BEYOND_LABELS]
    return bool((np.abs(labels) > LARGEST_EXACT).any() and (labels == np.rint(labels)).all())


@np.errstate(all="ignore")
def cast_exactly(values: NDArray[Any], dtype: Any, name: str, cure: str) -> NDArray[Any]:
    """Return `values` as a contiguous array of `dtype`, but refuse large labels that the cast would change.

    The refusal begins with `name`, and ends with the advice in `cure`.
    """
    cast = np.ascontiguousarray(values, dtype)
    if cast.dtype.name != values.dtype.name and has_large_labels(values):
        # Either test alone can be deceived, by a sign that wraps round or by a comparison that rounds.
        changed = (cast.astype(values.dtype) != values) | (cast != values)
        if (changed & np.isfinite(values)).any():
            raise VoxwarpError(f"{name}: its labels are too large for {cast.dtype.name}; {cure}")
    return cast
