"""Tables of values (volume, voxel), and the few steps that are taken differently on the host and on a GPU.

A table lies where its series was given: on a GPU for a caller's CuPy array, and otherwise on the host. Facts
about its volumes and voxels, such as which are filled, are always on the host.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.host import HostMemory
from voxwarp.backends.select import select
from voxwarp.device_arrays import Array, beside, gpu_of, namespace_of, to_host

Table: TypeAlias = Array  # float32 (volume, voxel inside the mask)

CHUNK_VALUES = 1 << 17  # about this many values of a table are worked on at once, so that they stay in cache
GPU_CHUNK_VALUES = 1 << 24


def filled_volumes(table: Table) -> NDArray[np.bool_]:
    """Return which volumes are not all zero."""
    return to_host(table.any(axis=1))


def filled_voxels(table: Table) -> NDArray[np.bool_]:
    """Return which voxels are not zero in every volume."""
    return to_host(table.any(axis=0))


def varying_voxels(table: Table, volumes: Sequence[int]) -> NDArray[np.bool_]:
    """Return which voxels are not the same in all of those volumes, of which there are two or more."""
    varies = table[volumes[1]] != table[volumes[0]]
    for number in volumes[2:]:
        varies |= table[number] != table[volumes[0]]
    return to_host(varies)


def indices_for(table: Table, indices: NDArray[np.intp]) -> Array:
    """Return indices in the form that a table's `take` is quickest with."""
    if gpu_of(table) is None:
        return indices
    return beside(table, indices.astype(np.int32) if indices.max(initial=0) < 1 << 31 else indices)


def some_volumes(table: Table, numbers: Sequence[int] | NDArray[np.intp]) -> Table:
    """Return a copy of the volumes with these numbers."""
    return table.take(indices_for(table, np.asarray(numbers, np.intp)), axis=0)


def some_voxels(table: Table, keep: NDArray[np.bool_]) -> Table:
    """Return a copy of the voxels to `keep`."""
    if keep.all():
        return table.copy()
    return table.take(indices_for(table, np.flatnonzero(keep)), axis=1)


def shrunk(table: Table, volumes: Sequence[int] | NDArray[np.intp], keep: NDArray[np.bool_] | None) -> Table:
    """Return some volumes, in rising order, at the voxels to `keep` or at all. The table itself is used up.

    On the host the result lies in the table's own memory, so that a long series is never held twice.
    """
    if gpu_of(table) is not None:
        table = table if len(volumes) == len(table) else some_volumes(table, volumes)
        return table if keep is None else some_voxels(table, keep)
    voxels = slice(None) if keep is None else np.flatnonzero(keep)
    width = table.shape[1] if keep is None else int(keep.sum())
    smaller = table.reshape(-1)[: len(volumes) * width].reshape(len(volumes), width)
    if smaller.shape != table.shape:
        for row, number in zip(smaller, volumes, strict=True):
            row[:] = table[number, voxels]
    return smaller


def chunks_of(table: Table) -> list[slice]:
    """Return slices of the voxels that are best worked on at once."""
    values = CHUNK_VALUES if gpu_of(table) is None else GPU_CHUNK_VALUES
    width = max(1, values // len(table))
    return [slice(first, first + width) for first in range(0, table.shape[1], width)]


def product(matrix: NDArray[np.float64], values: Array) -> Array:
    """Return matrix @ values, for a small matrix on the host. CuPy's own product would need cuBLAS."""
    if gpu_of(values) is None:
        return matrix @ values
    own = beside(values, np.ascontiguousarray(matrix))
    if len(matrix) < len(values):
        return namespace_of(values).concatenate([(row[:, None] * values).sum(axis=0)[None] for row in own])
    return sum(own[:, term, None] * values[term] for term in range(len(values)))


def sums_of_squares(values: Array) -> Array:
    """Return the sum of each voxel's squares."""
    if gpu_of(values) is None:
        return np.einsum("tv,tv->v", values, values)
    return (values * values).sum(axis=0)


def median(values: Array) -> Array:
    """Return the median along the first axis."""
    gpu = gpu_of(values)
    backend: Any = HostMemory if gpu is None else select(f"cuda:{gpu}")
    if gpu is not None:
        values = backend.to_device(values)
    return backend.medians(values.reshape(len(values), -1)).reshape(values.shape[1:])
