"""Images: what is known about one, and the ways its volumes can be held."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import field, replace
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from voxwarp.device_arrays import Array, to_host
from voxwarp.frozen import frozen
from voxwarp.grid import Grid
from voxwarp.limits import require_memory
from voxwarp.threads import map_in_parallel

Statistic: TypeAlias = tuple[int, tuple[float, ...]]  # NIfTI intent code, and its parameters

T = TypeVar("T")

BATCH_BYTES = 16 << 20
SHORT_INTEGERS = ("uint8", "int8", "uint16", "int16")  # which a device converts for itself
SLAB_VOXELS = 1 << 17  # at least; a slab and its temporaries should stay in cache
SLAB_PLANES = 4  # a multiple of this, so that the kernels cut a slab as they would cut the whole
MOST_FINISHERS = 16  # threads; each holds a few slabs
VECTOR_INTENTS = range(1004, 1011)  # NIfTI's codes for a matrix, tensor or vector at each voxel


@frozen
class Header:
    name: str
    grid: Grid
    count: int = 1  # of volumes
    dtype: str = "float32"  # of the values as they are handed over; work is done in float32 or complex64
    stored_dtype: str | None = None  # of the values in the file, unless they are scaled there
    tr: float | None = None  # seconds; None unless the volumes are a time series, or lie on a fourth axis
    start_time: float = 0.0
    slice_times: tuple[float, ...] = ()
    acquisition: Mapping[str, float] = field(default_factory=dict)  # NIfTI's dim_info and slice_* fields
    labels: tuple[str, ...] = ()  # one for each volume
    statistics: Mapping[int, Statistic] = field(default_factory=dict)
    tables: Mapping[str, str] = field(default_factory=dict)  # AFNI's label tables, as text
    history: str = ""
    intent: int = 0  # NIfTI's, where it is not a statistic
    intent_name: str = ""
    intent_parameters: tuple[float, ...] = (0.0, 0.0, 0.0)
    description: str = ""
    has_time_axis: bool = False  # in a NIfTI file, even with one volume
    is_aligned: bool = False  # to the subject's anatomy, which has a NIfTI code of its own
    freesurfer_tags: bytes = b""  # NIfTI extension 14
    extensions: tuple[tuple[int, bytes], ...] = ()  # the code and first bytes of those that are not decoded

    def selected(self, indices: Sequence[int]) -> "Header":
        still_vectors = self.intent not in VECTOR_INTENTS or len(indices) in (3, self.count)
        return replace(
            self,
            count=len(indices),
            labels=tuple(self.labels[n] for n in indices) if self.labels else (),
            statistics={
                new: self.statistics[old] for new, old in enumerate(indices) if old in self.statistics
            },
            intent=self.intent * still_vectors,
        )

    @property
    def is_complex(self) -> bool:
        return self.dtype.startswith("complex")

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


@frozen
class Stream:
    """Volumes that are computed as they are read, which they can be only once."""

    header: Header
    source: Iterator[Array]

    def batches(self, size: int) -> Iterator[Array]:
        return self.source


class Slab(NamedTuple):
    first_volume: int
    first_plane: int
    values: Array  # (volume, z, y, x)

    def place_in(self, whole: Array) -> Array:
        (count, depth, *_), n, z = self.values.shape, self.first_volume, self.first_plane
        return whole[n : n + count, z : z + depth]


def slabs_of_depth(planes: int, depth: int) -> list[range]:
    """So many planes, cut into slabs of up to that `depth`, or of SLAB_PLANES."""
    depth = planes if depth >= planes else SLAB_PLANES * max(1, depth // SLAB_PLANES)
    return [range(first, min(first + depth, planes)) for first in range(0, planes, depth)]


def slab_planes(grid: Grid, samples: int = 1) -> list[range]:
    """`samples` are taken for each voxel."""
    nx, ny, nz = grid.shape
    return slabs_of_depth(nz, SLAB_PLANES * -(-SLAB_VOXELS // (SLAB_PLANES * nx * ny * samples)))


@frozen
class Sliced:
    """Volumes that are computed in slabs as they are read, which they can be only once.

    The reader gives a function, which gets each slab on the thread that made it, while it is in cache.
    """

    header: Header
    slabs: Callable[[Callable[[Slab], Any]], Iterator[Any]]  # yields what that function returns

    def batches(self, size: int) -> Iterator[Array]:
        return iter([read_all(self)])


def each_slab(large: Iterable[Slab], finish: Callable[[Slab], T], threads: int) -> Iterator[T]:
    """Cuts slabs into small ones on the host, and finishes those side by side."""

    def small() -> Iterator[Slab]:
        for first_volume, first_plane, values in large:
            count, depth, rows, columns = (values := to_host(values)).shape
            planes = -(-4 * SLAB_VOXELS // (rows * columns))
            volumes = 2 * max(1, planes // (2 * depth))  # the two parts of a complex volume stay together
            for n, z in itertools.product(range(0, count, volumes), range(0, depth, planes)):
                yield Slab(first_volume + n, first_plane + z, values[n : n + volumes, z : z + planes])

    return map_in_parallel(finish, small(), min(threads, MOST_FINISHERS))


def numbered(batches: Iterable[Array]) -> Iterator[tuple[int, Array]]:
    """Each with the number of its first volume."""
    first = 0
    for batch in batches:
        yield first, batch
        first += len(batch)


def slabs_of(series: Series, finish: Callable[[Slab], T], threads: int) -> Iterator[T]:
    """What `finish` returns for each slab of any series. They come a few volumes at a time."""
    if isinstance(series, Sliced):
        return series.slabs(finish)
    batches = numbered(series.batches(series.header.batch_size))
    return each_slab((Slab(first, 0, batch) for first, batch in batches), finish, threads)


@frozen
class Stack:
    """Volumes in memory, on the host or on a GPU."""

    header: Header
    array: Array  # (volume, z, y, x)

    def batches(self, size: int) -> Iterator[Array]:
        return (self.array[first : first + size] for first in range(0, self.header.count, size))


@frozen
class Converted:
    """Another series, with a function applied to each batch. `header` describes what comes out."""

    header: Header
    series: Series
    convert: Callable[[Array], Array]

    def batches(self, size: int) -> Iterator[Array]:
        return map(self.convert, self.series.batches(size))


def in_float32(series: Series) -> Series:
    """The same series as float32, unless it is complex."""
    if series.header.dtype in ("float32", "complex64"):
        return series
    header = replace(series.header, dtype="float32")

    @np.errstate(over="ignore")
    def narrowed(batch: Array) -> Array:
        return np.nan_to_num(to_host(batch).astype(np.float32), copy=False, posinf=0, neginf=0)

    return Converted(header, series, narrowed)


def read_all(series: Series) -> Array:
    """All of a series as one array (volume, z, y, x). A stream is gathered on the host."""
    header = series.header
    require_memory(header.count * header.grid.voxels, header.name)
    if isinstance(series, Sliced):
        whole = np.empty((header.count, *header.grid.shape[::-1]), header.dtype)
        deque(series.slabs(lambda slab: np.copyto(slab.place_in(whole), slab.values)), maxlen=0)
        return whole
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
