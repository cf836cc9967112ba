"""Images: what is known about one, and the ways its volumes can be held."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import field, replace
from typing import Protocol, TypeAlias

import numpy as np

from voxwarp.device_arrays import Array, beside, namespace_of, to_host
from voxwarp.frozen import frozen
from voxwarp.grid import Grid
from voxwarp.limits import require_memory

Statistic: TypeAlias = tuple[int, tuple[float, ...]]  # NIfTI intent code, and its parameters

BATCH_BYTES = 16 << 20
SHORT_INTEGERS = ("uint8", "int8", "uint16", "int16")  # which a device converts for itself
WARP_LABELS = ("x_delta", "y_delta", "z_delta")  # AFNI's names for the volumes of a warp
LABEL_INTENT = 1002  # NIfTI's code for an atlas
VECTOR_INTENTS = range(1004, 1011)  # NIfTI's codes for a matrix, tensor or vector at each voxel
OTHER_STATISTIC_INTENTS = range(11, 25)  # NIfTI's codes for the statistics that AFNI lacks, such as a p-value
SPM_STATISTIC = "SPM{"  # starts the description in which SPM keeps a map's degrees of freedom


@frozen
class Header:
    """All that is known about an image or a series, besides its voxels' values."""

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
    is_bare_field: bool = False  # a warp given as an array, which holds DICOM displacements by definition
    storage_step: float = 0.0  # between the values that a file of scaled integers can hold; else 0
    states_scale: bool = False  # its NIfTI file has a scale factor, if only one of 1

    def selected(self, indices: Sequence[int]) -> "Header":
        """Return the header of those volumes alone."""
        loses_components = self.intent in VECTOR_INTENTS and len(indices) not in (3, self.count)
        statistics = {new: self.statistics[old] for new, old in enumerate(indices) if old in self.statistics}
        return replace(
            self,
            count=len(indices),
            labels=tuple(self.labels[n] for n in indices) if self.labels else (),
            statistics=statistics,
            intent=0 if loses_components else self.intent,
        )

    @property
    def is_complex(self) -> bool:
        return self.dtype.startswith("complex")

    @property
    def is_warp(self) -> bool:
        """Whether its first three volumes are labelled as displacements."""
        return self.labels[:3] == WARP_LABELS

    @property
    def batch_size(self) -> int:
        """How many volumes to hold at once when streaming."""
        return max(1, BATCH_BYTES // (4 * self.grid.voxels))


class Series(Protocol):
    """Volumes that can be read in order, a few at a time."""

    @property
    def header(self) -> Header: ...

    def batches(self, size: int) -> Iterator[Array]:
        """Yield arrays (volume, z, y, x) of about `size` volumes."""


@frozen
class Stream:
    """Volumes that are computed as they are read, which they can be only once."""

    header: Header
    source: Iterator[Array]

    def batches(self, size: int) -> Iterator[Array]:
        return self.source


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


def numbered(batches: Iterable[Array]) -> Iterator[tuple[int, Array]]:
    """Yield each batch with the number of its first volume."""
    first = 0
    for batch in batches:
        yield first, batch
        first += len(batch)


def in_float32(series: Series) -> Series:
    """Return the same series as float32, unless it is complex. Values too large for that become zero."""
    if series.header.dtype in ("float32", "complex64"):
        return series

    @np.errstate(over="ignore")
    def narrowed(batch: Array) -> Array:
        return np.nan_to_num(to_host(batch).astype(np.float32), copy=False, posinf=0, neginf=0)

    return Converted(replace(series.header, dtype="float32"), series, narrowed)


def read_all(series: Series) -> Array:
    """Return all of a series as one array (volume, z, y, x), where its batches are."""
    header = series.header
    require_memory(header.count * header.grid.voxels, header.name)
    whole = None
    for first, batch in numbered(series.batches(header.count)):
        if len(batch) == header.count:
            whole = batch
            continue
        if whole is None:
            whole = namespace_of(batch).empty((header.count, *batch.shape[1:]), batch.dtype)
        whole[first : first + len(batch)] = beside(whole, batch)
    return whole
