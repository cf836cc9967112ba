"""Pulling a series of images onto an output grid, from its stored values to the output's."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.arrays import Array, to_host
from voxwarp.backends.params import SERIES_GROUP
from voxwarp.backends.protocol import ImageOptions
from voxwarp.backends.weights import TAPS
from voxwarp.errors import one_of, progress, warn
from voxwarp.exact import cast_exactly, is_wide
from voxwarp.frozen import frozen
from voxwarp.limits import require_memory
from voxwarp.threads import map_in_parallel, read_ahead
from voxwarp.volume import (
    VECTOR_INTENTS,
    Converted,
    Series,
    Slab,
    Sliced,
    Stack,
    Stream,
    in_float32,
    read_all,
    slab_planes,
)
from voxwarp.warps.interpolation import VOTES, Interpolation
from voxwarp.warps.labels import LabelCodes
from voxwarp.warps.sanity import Sanity
from voxwarp.warps.source_map import SourceMap

DTYPES = (
    "same",
    "uint8",
    "int8",
    "uint16",
    "int16",
    "uint32",
    "int32",
    "uint64",
    "int64",
    "float32",
    "float64",
)
# Interpolating a constant 100 can give 99.99999 in float32, which must not be truncated to 99.
ROUNDING_SLACK = np.float64(1 + 4e-7)
KEPT_INTENTS = (1002, *VECTOR_INTENTS)  # 1002 marks labels


@frozen
class Storage:
    """The type of the output's values."""

    dtype: str | None = None  # of DTYPES; by default float32, or the source's where labels need it
    truncate: bool = False  # towards zero, as ANTs does, and not to the nearest whole number
    symmetric: bool = False  # leave out a signed type's lowest value, as AFNI does

    def __post_init__(self) -> None:
        object.__setattr__(self, "dtype", self.dtype and one_of(DTYPES, self.dtype, "type"))


def _as_real_pairs(series: Series) -> Series:
    """Each complex volume as two real ones."""

    def split(batch: Array) -> NDArray[np.float32]:
        values = to_host(batch)
        return np.stack([values.real, values.imag], 1).reshape(-1, *values.shape[1:])

    return Converted(replace(series.header, dtype="float32", count=2 * series.header.count), series, split)


def _as_complex(batches: Iterator[NDArray[Any]]) -> Iterator[NDArray[Any]]:
    volumes = (volume for batch in batches for volume in batch)
    return ((real + np.complex64(1j) * next(volumes))[None] for real in volumes)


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
        self._source_grid = source_map.source_convention.view(header.grid)
        self._codes, self._clipped = None, False
        interpolation = replace(interpolation, conserves=source_map.modulate)
        scaled = source_map.modulate or (source_map.distortion and source_map.distortion.scale is not None)
        exact = interpolation.keeps_labels and not scaled and not source_map.averages
        if exact and is_wide(header.dtype):
            self._codes = LabelCodes(source, interpolation.fill)
            source, interpolation = self._codes.series, replace(interpolation, fill=self._codes.fill)
        self._real = _as_real_pairs(source) if header.is_complex else in_float32(source)
        self._parts, self._interpolation = 1 + header.is_complex, interpolation
        self._sanity = Sanity(source_map.probes, replace(header, grid=self._source_grid), interpolation)
        fits = header.batch_size >= SERIES_GROUP // 2  # so memory stays small
        self._shares_weights = (
            source_map.is_still and interpolation.kernel in TAPS and header.count > 1 and fits
        )
        own = header.stored_dtype or header.dtype
        dtype = self._storage.dtype or (
            "same" if self._codes or (exact and interpolation.kernel in VOTES) else "float32"
        )
        if self._codes and self._storage.truncate and not np.can_cast(own, dtype):
            warn(f"{header.name}: as in ANTs, {dtype} may change its labels; use `dtype='float64'`")
        if header.is_complex and self._storage.dtype not in (None, "same"):
            warn(f"{header.name}: complex data cannot be stored as {dtype}, and stays complex")
        dtype = "complex64" if header.is_complex else own if dtype == "same" else dtype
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

    def _resample(self, batch: Array, first: int, upload: Callable[[Array], Array]) -> Array:
        interpolation, grid = self._interpolation, self._source_grid
        if first == 0:
            self._sanity.see_source(batch[0])
        numbers = [number // self._parts for number in range(first, first + len(batch))]
        volumes = interpolation.prepared(self._map.backend, upload(batch))
        options = interpolation.options(grid, batch)
        return self._map.sample(
            volumes, numbers, interpolation.to_voxel(grid), interpolation.weights, options
        )

    def _meets_source(self) -> bool:
        ones = self._map.backend.to_device(np.ones((1, *self._source_grid.shape[::-1]), np.float32))
        return bool(
            to_host(self._map.sample(ones, [0], self._source_grid.to_voxel, "NN", ImageOptions())).any()
        )

    def _conclude(self) -> None:
        self._sanity.conclude(self._meets_source, self._codes.decoded if self._codes else np.asarray)

    def _watched(self, results: Iterator[Array]) -> Iterator[Array]:
        done = 0
        for result in results:
            if not done:
                self._sanity.see_result(result[0])
                self._conclude()
            done += len(result)
            progress(self.header.name, done / self._real.header.count)
            yield result

    def _stored(self, values: NDArray[Any]) -> NDArray[Any]:
        dtype = np.dtype(self.header.dtype)
        values = self._codes.decoded(values) if self._codes else values
        if self._codes and not self._storage.truncate:  # ANTs' own program rounds them
            return cast_exactly(values, dtype, self.header.name, "use `dtype='same'`")
        if dtype.kind not in "iu" or values.dtype == dtype:
            return values.astype(dtype, copy=False)
        highest = np.iinfo(dtype).max
        lowest = -highest if self._storage.symmetric else np.iinfo(dtype).min
        if values.dtype.kind == "f" and not self._codes:
            values = (
                np.trunc(values * (1 if self._interpolation.keeps_labels else ROUNDING_SLACK))
                if self._storage.truncate
                else np.rint(values)
            )
        if not lowest <= values.min().item() <= values.max().item() <= highest:
            if not self._clipped:
                warn(f"{self.header.name}: values beyond {lowest} to {highest} were clipped to fit {dtype}")
            self._clipped = True
            values = np.clip(np.nan_to_num(values.astype(float)), lowest, np.nextafter(highest + 1.0, 0))
        return values.astype(dtype)

    def _volumes(self) -> Iterator[NDArray[Any]]:
        results = self._watched(
            self._map.backend.stream(self._real, self._resample, self._map.fine_grid.voxels)
        )
        return _as_complex(results) if self.header.is_complex else map(self._stored, results)

    def _slab(self, volumes: Array, numbers: range, options: ImageOptions, planes: range) -> Slab:
        interpolation = self._interpolation
        result = self._map.sample(
            volumes,
            numbers,
            interpolation.to_voxel(self._source_grid),
            interpolation.weights,
            options,
            planes,
        )
        if numbers.start == 0:
            self._sanity.see_result(result[0])
        return Slab(numbers.start, planes.start, self._stored(result))

    def _prepared_batches(self) -> Iterator[tuple[Array, range, ImageOptions]]:
        """Each as `_slab` takes it."""
        interpolation, backend, numbers = self._interpolation, self._map.backend, range(0)
        size = SERIES_GROUP if self._shares_weights else max(1, self._real.header.batch_size // 2)
        for batch in map(backend.to_device, self._real.batches(size)):
            numbers = range(numbers.stop, numbers.stop + len(batch))
            if numbers.start == 0:
                self._sanity.see_source(batch[0])
            options = interpolation.options(self._source_grid, batch)
            batch = interpolation.prepared(backend, batch)
            batch = backend.interleaved(batch) if self._shares_weights else batch
            yield batch, numbers, options

    def _slabs(self) -> Iterator[Slab]:
        depth, done = self._map.grid.shape[2], 0
        batches, parts = (
            read_ahead(self._prepared_batches()),
            slab_planes(self._map.grid, math.prod(self._map.oversampling)),
        )
        tasks = ((*batch, planes) for batch in batches for planes in parts)
        for slab in map_in_parallel(lambda task: self._slab(*task), tasks, self._map.backend.threads):
            if slab.first_volume == 0 and slab.first_plane + slab.values.shape[1] == depth:
                self._conclude()
            done += slab.values.shape[0] * slab.values.shape[1]
            progress(self.header.name, done / (self.header.count * depth))
            yield slab

    def stream(self) -> Series:
        """The result on the host, computed as it is read."""
        if self._map.works_in_slabs and not self.header.is_complex:
            return Sliced(self.header, self._volumes, self._slabs, streams=self.header.count > 1)
        return Stream(self.header, self._volumes())

    def stack(self) -> Stack:
        """The whole result, on the device."""
        backend, header = self._map.backend, self.header
        require_memory(header.count * header.grid.voxels, f"the result for {header.name}")
        if header.dtype != "float32" or self._codes or backend.on_host:
            return Stack(header, backend.to_device(read_all(self.stream())))
        out, size = backend.xp.empty((header.count, *header.grid.shape[::-1]), np.float32), header.batch_size

        def filled_parts() -> Iterator[Array]:
            first = 0
            for batch in self._real.batches(min(size, self._real.header.batch_size)):
                out[first : first + len(batch)] = part = self._resample(batch, first, backend.to_device)
                first += len(batch)
                yield part

        for _ in self._watched(filled_parts()):
            pass
        return Stack(header, out)
