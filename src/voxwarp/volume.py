"""Images: what is known about one, and the ways its volumes can be held."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.grid import RAS_TO_DICOM, Grid, Matrix
from voxwarp.limits import require_memory

Array: TypeAlias = Any  # a NumPy or CuPy array
Statistic: TypeAlias = tuple[int, tuple[float, ...]]  # NIfTI intent code, and its parameters

BATCH_BYTES = 16 << 20


def to_host(array: Array) -> NDArray[Any]:
    return array.get() if hasattr(array, "get") else np.asarray(array)


@dataclass(frozen=True, eq=False)
class Header:
    name: str
    grid: Grid
    count: int = 1
    dtype: str = "float32"  # or complex64; results may also be int16
    tr: float | None = None  # seconds; None unless the volumes are a time series
    start_time: float = 0.0
    slice_times: tuple[float, ...] = ()
    labels: tuple[str, ...] = ()
    statistics: Mapping[int, Statistic] = field(default_factory=dict)
    tables: Mapping[str, str] = field(default_factory=dict)  # AFNI's label tables, as text
    history: str = ""
    intent: int = 0  # NIfTI's, where it marks a kind of warp
    description: str = ""

    def selected(self, indices: Sequence[int]) -> "Header":
        return replace(
            self,
            count=len(indices),
            labels=tuple(self.labels[n] for n in indices) if self.labels else (),
            statistics={
                new: self.statistics[old] for new, old in enumerate(indices) if old in self.statistics
            },
        )

    @property
    def batch_size(self) -> int:
        """How many volumes to hold at once when streaming."""
        return max(1, BATCH_BYTES // (4 * self.grid.voxels))


class Series(Protocol):
    """Volumes that can be read in order, a few at a time."""

    @property
    def header(self) -> Header: ...

    def batches(self, size: int) -> Iterator[Array]:
        """Arrays (volume, z, y, x) of about `size` volumes."""


@dataclass(frozen=True, eq=False)
class Stream:
    """Volumes that are computed as they are read, which they can be only once."""

    header: Header
    source: Iterator[Array]

    def batches(self, size: int) -> Iterator[Array]:
        return self.source


@dataclass(frozen=True, eq=False, repr=False)
class Volume:
    """An image in memory, on the device that made it. Get one from `load`, `apply` or `blur`."""

    header: Header
    _stack: Array  # (volume, z, y, x)

    @property
    def data(self) -> Array:
        """A view shaped (x, y, z) or (x, y, z, volume), still on its device."""
        return self._stack[0].T if self.header.count == 1 else self._stack.T

    @property
    def affine(self) -> Matrix:
        """Voxel index to RAS mm, as in nibabel."""
        return RAS_TO_DICOM @ self.header.grid.affine

    @property
    def labels(self) -> tuple[str, ...]:
        return self.header.labels

    def numpy(self) -> NDArray[Any]:
        """`data`, on the host."""
        return to_host(self.data)

    def to_nibabel(self) -> Any:
        """The NIfTI image that `save` would write."""
        from voxwarp.io.memory import as_nibabel

        return as_nibabel(self)

    def batches(self, size: int) -> Iterator[Array]:
        return (self._stack[first : first + size] for first in range(0, self.header.count, size))

    def __repr__(self) -> str:
        return f"<Volume: {self.header.count} of {self.header.grid}>"


def whole(series: Series) -> Array:
    """All of a series as one array (volume, z, y, x). A stream is gathered on the host."""
    header = series.header
    require_memory(header.count * header.grid.voxels, header.name)
    stack, filled = None, 0
    for batch in series.batches(header.count):
        if len(batch) == header.count:
            stack = batch
            continue
        if stack is None:
            stack = np.empty((header.count, *batch.shape[1:]), batch.dtype)
        stack[filled : filled + len(batch)] = to_host(batch)
        filled += len(batch)
    return stack
