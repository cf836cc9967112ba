"""Pulling a series of images onto an output grid, from its stored values to the output's.

Every series takes one road: prepare a few volumes, sample some planes of the output, convert them, and hand
them to whoever reads the result. The backend chooses how large these pieces are, and runs them.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.host import HostMemory
from voxwarp.backends.params import SERIES_GROUP
from voxwarp.backends.protocol import ImageOptions, Rounding, Stages, T
from voxwarp.backends.weights import TAPS
from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import one_of
from voxwarp.exact import cast_exactly, is_wide
from voxwarp.frozen import frozen
from voxwarp.limits import require_memory
from voxwarp.messages import progress, warn
from voxwarp.volume import (
    SHORT_INTEGERS,
    VECTOR_INTENTS,
    Header,
    Series,
    Slab,
    Sliced,
    Stack,
    in_float32,
    read_all,
)
from voxwarp.warps.interpolation import VOTES, Interpolation
from voxwarp.warps.labels import LabelCodes
from voxwarp.warps.sanity import Sanity
from voxwarp.warps.source_map import SourceMap

DTYPES = ("same", *SHORT_INTEGERS, "uint32", "int32", "uint64", "int64", "float32", "float64")
# Interpolating a constant 100 can give 99.99999 in float32, which must not be truncated to 99.
ROUNDING_SLACK = 4e-7
KEPT_INTENTS = (1002, *VECTOR_INTENTS)  # 1002 marks labels


@frozen
class Storage:
    """The type of the output's values."""

    dtype: str | None = None  # of DTYPES; by default float32, or the source's where labels need it
    truncate: bool = False  # towards zero, as ANTs does, and not to the nearest whole number
    symmetric: bool = False  # leave out a signed type's lowest value, as AFNI does

    def __post_init__(self) -> None:
        object.__setattr__(self, "dtype", self.dtype and one_of(DTYPES, self.dtype, "type"))


class _Prepared(NamedTuple):
    volumes: Array  # real, on the device; a complex volume is two in a row
    first: int  # counting those
    options: ImageOptions


class Resampler:
    """One source on its way through a source map. Use `stream` or `stack`, once."""

    def __init__(
        self,
        source_map: SourceMap,
        source: Series,
        interpolation: Interpolation,
        storage: Storage | None = None,
    ) -> None:
        header, self._map, self._storage = source.header, source_map, storage or Storage()
        self._backend, self._parts, self._clipped = source_map.backend, 1 + header.is_complex, False
        self._source_grid = source_map.source_convention.view(header.grid)
        interpolation = replace(interpolation, conserves=source_map.modulate)
        copies_values = interpolation.keeps_labels and not source_map.changes_values
        self._codes = (
            LabelCodes(source, interpolation.fill) if copies_values and is_wide(header.dtype) else None
        )
        if self._codes:
            source, interpolation = self._codes.series, replace(interpolation, fill=self._codes.fill)
        self._source = source if source.header.dtype in SHORT_INTEGERS else in_float32(source)
        self._interpolation, self._options = interpolation, interpolation.options(self._source_grid)
        self._sanity = Sanity(source_map.probes, replace(header, grid=self._source_grid), interpolation)
        dtype = self._output_type(
            header, bool(self._codes) or (copies_values and interpolation.kernel in VOTES)
        )
        self.header = replace(
            header,
            grid=source_map.grid,
            dtype=dtype,
            stored_dtype=dtype,
            slice_times=(),
            acquisition={},
            intent=header.intent * (header.intent in KEPT_INTENTS),
            description="",
        )

    def _output_type(self, source: Header, holds_labels: bool) -> str:
        asked, own = self._storage.dtype, source.stored_dtype or source.dtype
        if source.is_complex:
            if asked not in (None, "same"):
                warn(f"{source.name}: complex data cannot be stored as {asked}, and stays complex")
            return "complex64"
        dtype = own if asked == "same" or (holds_labels and not asked) else asked or "float32"
        if self._codes and self._storage.truncate and not np.can_cast(own, dtype):
            warn(f"{source.name}: as in ANTs, {dtype} may change its labels; use `dtype='float64'`")
        return dtype

    @property
    def _shares_weights(self) -> bool:
        """Without motion, one point's weights serve several volumes, if so many fit in memory."""
        source, kernel = self._source.header, self._interpolation.kernel
        fits = source.count > 1 and source.batch_size >= SERIES_GROUP // 2
        return self._map.is_still and self._map.works_in_slabs and kernel in TAPS and fits

    def _prepare(self, first: int, batch: Array, upload: Callable[[Array], Array]) -> _Prepared:
        """`batch` is (volume, z, y, x), as the source holds it, from its volume number `first`."""
        backend, interpolation = self._backend, self._interpolation
        if self._parts == 2:
            batch = np.stack([(values := to_host(batch)).real, values.imag], 1).reshape(-1, *batch.shape[1:])
        if first == 0:
            self._sanity.see_source(batch[0])
        volumes, limits = backend.as_floats(upload(interpolation.extended(batch)), ranges=interpolation.clips)
        volumes = interpolation.prepared(backend, volumes)
        volumes = backend.interleaved(volumes) if self._shares_weights else volumes
        return _Prepared(volumes, self._parts * first, replace(self._options, limits=limits))

    def _sample(self, batch: _Prepared, planes: range | None) -> Slab:
        interpolation = self._interpolation
        numbers = [(batch.first + n) // self._parts for n in range(len(batch.volumes))]
        to_voxel = interpolation.to_voxel(self._source_grid)
        values = self._map.sample(
            batch.volumes, numbers, to_voxel, interpolation.weights, batch.options, planes
        )
        if batch.first == 0:
            self._sanity.see_result(values[0])
        if self.header.dtype in SHORT_INTEGERS and not self._codes:
            values = self._rounded(values, self._backend.as_integers)
        return Slab(batch.first, planes.start if planes else 0, values)

    def _rounded(self, values: Array, convert: Callable[[Array, Rounding], tuple[Array, bool]]) -> Array:
        slack = ROUNDING_SLACK * (not self._interpolation.keeps_labels) if self._storage.truncate else None
        rounding = Rounding(self.header.dtype, self._storage.symmetric, slack)
        values, clipped = convert(values, rounding)
        if clipped and not self._clipped:
            self._clipped, (lowest, highest) = True, rounding.limits
            warn(
                f"{self.header.name}: values beyond {lowest} to {highest} were clipped to fit "
                f"{rounding.dtype}"
            )
        return values

    def _converted(self, slab: Slab) -> Slab:
        """On the host, to the types that a device does not make."""
        dtype = np.dtype(self.header.dtype)
        values: NDArray[Any] = self._codes.decoded(slab.values) if self._codes else slab.values
        if self._parts == 2:
            values = values[::2] + np.complex64(1j) * values[1::2]
        elif self._codes and not self._storage.truncate:  # ANTs' own program rounds them
            values = cast_exactly(values, dtype, self.header.name, "use `dtype='same'`")
        elif dtype.kind in "iu" and values.dtype != dtype:
            values = self._rounded(values, HostMemory.as_integers)
        return Slab(slab.first_volume // self._parts, slab.first_plane, values.astype(dtype, copy=False))

    def _meets_source(self) -> bool:
        ones = self._backend.to_device(np.ones((1, *self._source_grid.shape[::-1]), np.float32))
        return bool(
            to_host(self._map.sample(ones, [0], self._source_grid.to_voxel, "NN", ImageOptions())).any()
        )

    def _slabs(self, finish: Callable[[Slab], T], on_device: bool = False) -> Iterator[T]:
        def counted(slab: Slab) -> tuple[T, int]:
            slab = slab if on_device else self._converted(slab)
            return finish(slab), slab.values.shape[0] * slab.values.shape[1]

        grid, samples, done = self._map.grid, math.prod(self._map.oversampling), 0
        stages = Stages(
            self._prepare, self._sample, grid, samples, self._map.works_in_slabs, self._shares_weights
        )
        for result, planes in self._backend.stream(self._source, stages, counted, on_device):
            done += planes
            progress(self.header.name, done / (self.header.count * grid.shape[2]))
            yield result
        label_of = self._codes.decoded if self._codes else np.asarray
        self._sanity.conclude(self._meets_source, label_of, self._map.is_masked)

    def stream(self) -> Sliced:
        """The result on the host, computed as it is read."""
        return Sliced(self.header, self._slabs)

    def stack(self) -> Stack:
        """The whole result, on the device."""
        backend, header = self._backend, self.header
        require_memory(header.count * header.grid.voxels, f"the result for {header.name}")
        if self._codes or header.dtype not in ("float32", *SHORT_INTEGERS):
            return Stack(header, backend.to_device(read_all(self.stream())))
        out = backend.xp.empty((header.count, *header.grid.shape[::-1]), header.dtype)
        deque(self._slabs(lambda slab: backend.xp.copyto(slab.place_in(out), slab.values), True), maxlen=0)
        return Stack(header, out)
