"""Pulling a series of images onto an output grid, from its stored values to the output's."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.host import HostMemory
from voxwarp.backends.params import SERIES_GROUP
from voxwarp.backends.protocol import ImageOptions, Rounding
from voxwarp.backends.weights import TAPS
from voxwarp.device_arrays import Array, to_host
from voxwarp.exact import cast_exactly, is_wide
from voxwarp.frozen import frozen
from voxwarp.grid import Grid
from voxwarp.kinds import DIRECTION_INTENTS
from voxwarp.messages import warn
from voxwarp.volume import (
    LABEL_INTENT,
    OTHER_STATISTIC_INTENTS,
    SHORT_INTEGERS,
    SPM_STATISTIC,
    Header,
    Series,
    in_float32,
)
from voxwarp.warps.interpolation import VOTES, Interpolation
from voxwarp.warps.labels import LabelCodes
from voxwarp.warps.sanity import Sanity
from voxwarp.warps.source_map import SourceMap
from voxwarp.work import Cut, Slab, Upload, Work

DTYPES = ("same", *SHORT_INTEGERS, "uint32", "int32", "uint64", "int64", "float32", "float64")
# Interpolating a constant 100 can give 99.99999 in float32, which must not be truncated to 99.
ROUNDING_SLACK = 4e-7
KEPT_INTENTS = (LABEL_INTENT, *DIRECTION_INTENTS, *OTHER_STATISTIC_INTENTS)


@frozen
class Storage:
    """The type of the output's values."""

    dtype: str | None = None  # of DTYPES; by default float32, or the source's where labels need it
    truncate: bool = False  # towards zero, as ANTs does, and not to the nearest whole number
    symmetric: bool = False  # leave out a signed type's lowest value, as AFNI does


def resampled_header(source: Header, grid: Grid, dtype: str) -> Header:
    """Return the header of a source on another grid, with all that is still true of it."""
    return replace(
        source,
        grid=grid,
        dtype=dtype,
        stored_dtype=dtype,
        slice_times=(),
        acquisition={},
        intent=source.intent if source.intent in KEPT_INTENTS else 0,
        description=source.description if source.description.startswith(SPM_STATISTIC) else "",
    )


class _Prepared(NamedTuple):
    volumes: Array  # real, on the device; a complex volume is two in a row
    first: int  # the number of the first of these real volumes
    options: ImageOptions


class Resampler(Work):
    """One source on its way through a source map."""

    def __init__(
        self,
        source_map: SourceMap,
        source: Series,
        interpolation: Interpolation,
        storage: Storage | None = None,
    ) -> None:
        header = source.header
        self._map, self._backend = source_map, source_map.backend
        self._storage = storage or Storage()
        self._parts = 2 if header.is_complex else 1  # real volumes for each of the source's
        self._has_clipped = False
        self._source_grid = source_map.source_convention.view(header.grid)

        interpolation = replace(interpolation, conserves=source_map.modulate)
        copies_values = interpolation.keeps_labels and not source_map.changes_values
        self._codes = None
        if copies_values and is_wide(header.dtype):
            self._codes = LabelCodes(source, interpolation.fill)
            source, interpolation = self._codes.series, replace(interpolation, fill=self._codes.fill)
        self._interpolation, self._options = interpolation, interpolation.options(self._source_grid)
        self._sanity = Sanity(source_map, header, interpolation)

        holds_labels = bool(self._codes) or (copies_values and interpolation.kernel in VOTES)
        dtype = self._output_type(header, holds_labels)
        self.header = resampled_header(header, source_map.grid, dtype)
        self.source = source if source.header.dtype in SHORT_INTEGERS else in_float32(source)
        self.cut = Cut.SLABS if source_map.works_in_slabs else Cut.BATCHES
        self.samples_per_voxel = math.prod(source_map.oversampling)
        # Without motion, one point's weights serve several volumes, if so many fit in memory.
        several_fit = header.count > 1 and header.batch_size >= SERIES_GROUP // 2
        has_weights = interpolation.kernel in TAPS
        self.interleaves = source_map.is_still and source_map.works_in_slabs and has_weights and several_fit

    def _output_type(self, source: Header, holds_labels: bool) -> str:
        """Return the name of the result's type, and warn where the one that was asked for loses something."""
        asked, own = self._storage.dtype, source.stored_dtype or source.dtype
        if source.is_complex:
            if asked not in (None, "same"):
                warn(f"{source.name}: complex data cannot be stored as {asked}, and stays complex")
            return "complex64"
        with np.errstate(invalid="ignore"):
            holds_fill = np.array(self._interpolation.fill).astype(own) == self._interpolation.fill
        if holds_labels and not (asked or holds_fill or self._codes):
            return "float32"
        keeps_own = asked == "same" or (holds_labels and not asked)
        dtype = own if keeps_own else asked or "float32"
        if self._codes and self._storage.truncate and not np.can_cast(own, dtype):
            warn(f"{source.name}: as in ANTs, {dtype} may change its labels; use `dtype='float64'`")
        return dtype

    def prepare(self, first: int, batch: Array, upload: Upload) -> _Prepared:
        """Put a batch on the device as real float32 volumes, padded and prefiltered as the kernel needs."""
        backend, interpolation = self._backend, self._interpolation
        if self._parts == 2:
            values = to_host(batch)
            batch = np.stack([values.real, values.imag], 1).reshape(-1, *batch.shape[1:])
        if first == 0:
            self._sanity.see_source(batch[0])
        self._sanity.see_volumes(first, batch)
        volumes, limits = backend.as_floats(upload(batch), ranges=interpolation.clips)
        volumes = interpolation.prepared(backend, volumes)
        if self.interleaves:
            volumes = backend.interleaved(volumes)
        return _Prepared(volumes, self._parts * first, replace(self._options, limits=limits))

    def sample(self, prepared: _Prepared, planes: range | None) -> Slab:
        interpolation = self._interpolation
        numbers = [(prepared.first + n) // self._parts for n in range(len(prepared.volumes))]
        to_voxel = interpolation.to_voxel(self._source_grid)
        values = self._map.sample(
            prepared.volumes, numbers, to_voxel, interpolation.weights, prepared.options, planes
        )
        if prepared.first == 0:
            self._sanity.see_result(values[0])
        if self.header.dtype in SHORT_INTEGERS and not self._codes:  # fewer bytes then leave a GPU
            values = self._rounded(values, self._backend.as_integers)
        return Slab(prepared.first, planes.start if planes else 0, values)

    def _rounded(self, values: Array, as_integers: Callable[[Array, Rounding], tuple[Array, bool]]) -> Array:
        """Return the values in the result's integer type, with one warning if any is ever clipped."""
        slack = None
        if self._storage.truncate:
            slack = 0.0 if self._interpolation.keeps_labels else ROUNDING_SLACK
        rounding = Rounding(self.header.dtype, self._storage.symmetric, slack)
        values, clipped = as_integers(values, rounding)
        if clipped and not self._has_clipped:
            self._has_clipped = True
            lowest, highest = rounding.limits
            warn(
                f"{self.header.name}: values beyond {lowest} to {highest} "
                f"were clipped to fit {rounding.dtype}"
            )
        return values

    @property
    def converts_on_host(self) -> bool:
        return bool(self._codes) or self.header.dtype not in ("float32", *SHORT_INTEGERS)

    def convert(self, slab: Slab) -> Slab:
        """Make the types that a device does not: large labels, complex values, wide integers and float64."""
        dtype = np.dtype(self.header.dtype)
        values: NDArray[Any] = self._codes.decoded(slab.values) if self._codes else slab.values
        if self._parts == 2:
            values = values[::2] + np.complex64(1j) * values[1::2]
        elif self._codes and not self._storage.truncate:  # ANTs' own program rounds them
            values = cast_exactly(values, dtype, self.header.name, "use `dtype='same'`")
        elif dtype.kind in "iu" and values.dtype != dtype:
            values = self._rounded(values, HostMemory.as_integers)
        return Slab(slab.first_volume // self._parts, slab.first_plane, values.astype(dtype, copy=False))

    def conclude(self) -> None:
        self._map.conclude()
        label_of = self._codes.decoded if self._codes else np.asarray
        self._sanity.conclude(label_of)
