"""Labels too large for float32. Every road that could round them asks here."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError

LARGEST_EXACT = 1 << 24  # float32 holds every whole number up to here


def is_wide(dtype: Any) -> bool:
    """Whether the type holds whole numbers that float32 does not."""
    dtype = np.dtype(dtype)
    return dtype.itemsize > (4 if dtype.kind == "f" else 2) and dtype.kind in "iuf"


def has_large_labels(values: Array) -> bool:
    """Whether they are whole numbers, and some are too large for float32.

    NaN, infinity and the huge numbers that stand for "no data" are no labels, and are passed over.
    """
    if not is_wide(values.dtype) or -LARGEST_EXACT <= values.min() <= values.max() <= LARGEST_EXACT:
        return False
    if values.dtype.kind != "f":
        return True
    host = to_host(values)
    labels = host[np.abs(host) < 2.0**64]
    return bool((np.abs(labels) > LARGEST_EXACT).any() and (labels == np.rint(labels)).all())


@np.errstate(all="ignore")
def cast_exactly(values: NDArray[Any], dtype: Any, name: str, cure: str) -> NDArray[Any]:
    """As a contiguous array of that type. Large labels that it would change are refused."""
    cast = np.ascontiguousarray(values, dtype)
    if cast.dtype.name != values.dtype.name and has_large_labels(values):
        # Either test alone can be deceived, by a sign that wraps round or by a comparison that rounds.
        changed = (cast.astype(values.dtype) != values) | (cast != values)
        if (changed & np.isfinite(values)).any():
            raise VoxwarpError(f"{name}: its labels are too large for {cast.dtype.name}; {cure}")
    return cast
