"""What the cpu and cuda backends share: packing parameters, allocating results, adding up partial sums."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends import kernels, params
from voxwarp.backends.kernels import Kernel
from voxwarp.backends.protocol import (
    ENDLESS,
    FUNCTIONALS,
    LARGEST_FLOAT,
    MOMENTS,
    STENCILS,
    AxisRate,
    FieldOutput,
    ImageOptions,
    Points,
    Residual,
)
from voxwarp.backends.weights import MAX_RADIUS
from voxwarp.device_arrays import Array
from voxwarp.grid import Matrix, Shape

_UNWEIGHTED = {
    "label": kernels.VOTE_LABELS,
    "gaussian": kernels.SAMPLE_GAUSSIAN,
    "multilabel": kernels.SAMPLE_GAUSSIAN,
}


def shape_of(array: Array) -> Shape:
    return array.shape[3], array.shape[2], array.shape[1]


def add_partial_sums(partial: NDArray[np.float32], greatest: int | None) -> NDArray[np.float64]:
    """(outer, count, inner) to (outer, inner). Column `greatest` takes the maximum instead."""
    totals = partial.sum(axis=1, dtype=np.float64)
    if greatest is not None:
        totals[:, greatest] = partial[:, :, greatest].max(axis=1)
    return totals


class CompiledBackend(ABC):
    strip: tuple[int, int]  # the rows and planes in one task

    @property
    @abstractmethod
    def xp(self) -> Any: ...

    @abstractmethod
    def to_device(self, array: Array) -> Array: ...

    @abstractmethod
    def launch(self, kernel: Kernel, block: NDArray[Any], *arrays: Array | None) -> None:
        """Run a kernel over all its work."""

    @abstractmethod
    def _sums_per_task(self, nx: int) -> int:
        """How many partial sums a kernel leaves for each strip or plane."""

    @abstractmethod
    def _totals(self, partial: Array, greatest: int | None = None) -> NDArray[np.float64]:
        """As `add_partial_sums`, from the device to the host."""

    def _run(self, kernel: Kernel, /, *arrays: Array | None, **members: Any) -> None:
        assert len(arrays) == len(kernel.arrays.split())
        self.launch(kernel, params.pack(kernel.struct, **members), *arrays)

    def _output(self, shape: Shape, first_plane: int = 0) -> tuple[Shape, int, int, int]:
        return shape, *self.strip, first_plane

    def _empty(self, channels: int, shape: Shape) -> Array:
        return self.xp.empty((channels, *shape[::-1]), np.float32)

    def _zeros(self, shape: tuple[int, ...]) -> Array:
        return self.xp.zeros(shape, np.float32)

    def _partial(self, outer: int, tasks: int, nx: int, inner: int) -> Array:
        return self.xp.empty((outer, tasks * self._sums_per_task(nx), inner), np.float32)

    def _strip_partial(self, shape: Shape, inner: int) -> Array:
        return self._partial(1, kernels.strip_count(shape, *self.strip), shape[0], inner)

    def _residual(self, partial: Array, shape: Shape) -> Residual:
        squares, worst, misses = self._totals(partial, greatest=1)[0].tolist()
        return Residual(math.sqrt(squares / math.prod(shape)), worst, round(misses), math.prod(shape))

    def _warp_members(
        self, field: Array, to_voxel: Matrix, points: Points, kernel: str, output: FieldOutput
    ) -> dict[str, Any]:
        anchor, shift = points.placement(to_voxel)
        return {
            "out": self._output(points.shape, points.first_plane),
            "field": shape_of(field),
            "placement": (anchor[:3], shift[:3]),
            "to_voxel": to_voxel[:3],
            "weights": params.weights_of(kernel),
            **{name: matrix[:3] for name, matrix in vars(output).items()},
        }

    def interleaved(self, volumes: Array) -> Array:
        return volumes

    def _resampler(self, volumes: Array, kernel: str) -> tuple[Kernel, Array]:
        """The compiled kernel for an interpolation, and the array that it reads."""
        return _UNWEIGHTED.get(kernel, kernels.SAMPLE_IMAGE), volumes

    def sample_image(
        self,
        volumes: Array,
        points: Points,
        to_voxel: Matrix,
        kernel: str,
        options: ImageOptions | None = None,
    ) -> Array:
        options, records = options or ImageOptions(), np.zeros(len(volumes), params.PER_VOLUME)
        anchor, shift = points.placement(to_voxel)
        records["placement"]["anchor"], records["placement"]["shift"] = anchor[:, :3], shift[:, :3]
        records["lowest"], records["highest"] = (
            (-LARGEST_FLOAT, LARGEST_FLOAT) if options.limits is None else options.limits.T
        )
        records["gain"] = 1 if options.gains is None else options.gains
        per_volume = self.to_device(records.view(np.float32).reshape(len(volumes), -1))
        out = self._empty(len(volumes), points.shape)
        self._run(
            *self._resampler(volumes, kernel),
            *(per_volume, points.offsets, options.shifts, options.scale, out),
            out=self._output(points.shape, points.first_plane),
            source=shape_of(volumes),
            volumes=len(volumes),
            weights=params.weights_of("linear" if kernel in _UNWEIGHTED else kernel),
            vote=kernel == "multilabel",
            **{name: getattr(options, name) for name in ("margin", "fill", "shift_axis", "sigma", "cutoff")},
        )
        return out

    def filter_axis(
        self, volumes: Array, axis: int, weights: Sequence[float], pad: Shape, fill: float | None
    ) -> Array:
        nx, ny, nz = (size + 2 * more for size, more in zip(shape_of(volumes), pad, strict=True))
        out = self._empty(len(volumes), (nx, ny, nz))
        self._run(
            kernels.FILTER_AXIS,
            *(volumes, out),
            source=shape_of(volumes),
            volumes=len(volumes),
            pad=pad,
            mirror=fill is None,
            fill=fill or 0,
            axis=axis,
            radius=len(weights) - 1,
            weight=[*weights, *[0] * (MAX_RADIUS + 1 - len(weights))],
        )
        return out

    def sample_warp(
        self,
        field: Array,
        to_voxel: Matrix,
        points: Points,
        kernel: str,
        output: FieldOutput,
        margin: float = ENDLESS,
        lone_axis: int | None = None,
    ) -> Array:
        members = self._warp_members(field, to_voxel, points, kernel, output)
        members["lone_channel"] = 0 if lone_axis is None else 1 + lone_axis
        out = self._empty(3, points.shape)
        self._run(kernels.SAMPLE_WARP, field, points.offsets, out, margin=margin, **members)
        return out

    def invert_warp(
        self,
        field: Array,
        to_voxel: Matrix,
        points: Points,
        kernel: str,
        output: FieldOutput,
        tolerance: float,
    ) -> tuple[Array, Residual]:
        members = self._warp_members(field, to_voxel, points, kernel, output)
        out, partial = self._empty(3, points.shape), self._strip_partial(points.shape, 3)
        self._run(kernels.INVERT_WARP, field, points.offsets, out, partial, tolerance=tolerance, **members)
        return out, self._residual(partial, points.shape)

    def refine_root(
        self,
        root: Array,
        square: Array,
        to_voxel: Matrix,
        kernel: str,
        tolerance: float,
        out: Array | None = None,
    ) -> tuple[Array, Residual]:
        points = Points(shape_of(root), np.asarray(np.linalg.inv(to_voxel), float))
        members = self._warp_members(root, to_voxel, points, kernel, FieldOutput.total())
        out = self._empty(3, points.shape) if out is None else out
        partial = self._strip_partial(points.shape, 3)
        self._run(kernels.REFINE_ROOT, root, square, out, partial, tolerance=tolerance, **members)
        return out, self._residual(partial, points.shape)

    def weighted_sum(
        self, fields: Sequence[Array], weights: Sequence[float], out: Array | None = None
    ) -> tuple[Array, float]:
        channels, nz, ny, nx = fields[0].shape
        out = self._empty(channels, (nx, ny, nz)) if out is None else out
        shape = (nx, ny, nz * channels)
        first, second, result = (
            None if array is None else array.reshape(1, *shape[::-1])
            for array in (fields[0], fields[1] if len(fields) > 1 else None, out)
        )
        partial = self._strip_partial(shape, 1)
        self._run(
            kernels.WEIGHTED_SUM,
            *(first, second, result, partial),
            out=self._output(shape),
            first_weight=weights[0],
            second_weight=weights[-1],
        )
        return out, float(self._totals(partial, greatest=0)[0, 0])

    def jacobian(
        self, field: Array, to_voxel: Matrix, names: Sequence[str], stencil: str, planes: range | None = None
    ) -> tuple[Array, int]:
        planes = planes or range(field.shape[1])
        shape = (field.shape[3], field.shape[2], len(planes))
        out, partial = self._empty(len(names), shape), self._strip_partial(shape, 1)
        self._run(
            kernels.JACOBIAN,
            *(field, out, partial),
            out=self._output(shape, planes.start),
            field=shape_of(field),
            to_voxel=to_voxel[:3],
            stencil=STENCILS.index(stencil),
            slot=[names.index(name) if name in names else -1 for name in FUNCTIONALS],
        )
        return out, round(self._totals(partial)[0, 0])

    def _run_on_box(
        self,
        kernel: Kernel,
        volumes: Array,
        /,
        *arrays: Array,
        offsets: NDArray[np.int32] | None = None,
        **members: Any,
    ) -> None:
        if offsets is not None:
            members.update(entries=len(offsets), reach=np.abs(offsets).max(axis=0))
        self._run(kernel, volumes, *arrays, box=shape_of(volumes), volumes=len(volumes), **members)

    def conductance(
        self, mask: Array, totals: Array | None, rates: Sequence[AxisRate]
    ) -> tuple[Array, Array, int]:
        nx, _, nz = shape = shape_of(mask)
        out, wanted = (self._zeros((channels, *shape[::-1])) for channels in (3, 1))
        partial = self._partial(1, nz, nx, 1)
        self._run(
            kernels.CONDUCTANCE, mask, totals, out, wanted, partial, box=shape, axis=list(map(tuple, rates))
        )
        return out, wanted, round(self._totals(partial)[0, 0])

    def diffuse(self, volumes: Array, mask: Array, steps: Sequence[Array]) -> None:
        now, spare = volumes, self._zeros(volumes.shape)
        for conductance in steps:
            self._run_on_box(kernels.DIFFUSE, now, mask, conductance, spare)
            now, spare = spare, now
        if now is not volumes:
            self.xp.copyto(volumes, now)

    def difference_moments(self, volumes: Array, mask: Array, reference: Shape) -> NDArray[np.float64]:
        nx, _, nz = shape_of(volumes)
        partial = self._partial(len(volumes), nz, nx, MOMENTS)
        self._run_on_box(kernels.DIFFERENCE_MOMENTS, volumes, mask, partial, reference=reference)
        return self._totals(partial)

    def local_smoothness(
        self, volumes: Array, mask: Array, wanted: Array, columns: NDArray[np.int32], totals: Array
    ) -> None:
        table = self.to_device(columns)
        self._run_on_box(kernels.LOCAL_SMOOTHNESS, volumes, mask, wanted, table, totals, offsets=columns)

    def _partial_products(self, sums: int, box: Shape) -> Array:
        return self._partial(sums, 1, box[0], 1)

    def autocorrelation(
        self,
        volumes: Array,
        mask: Array,
        reference: Shape,
        means: NDArray[np.float64],
        offsets: NDArray[np.int32],
    ) -> NDArray[np.float64]:
        partial = self._partial_products(len(volumes) * len(offsets), shape_of(volumes))
        tables = self.to_device(means.astype(np.float32)), self.to_device(offsets)
        self._run_on_box(
            kernels.AUTOCORRELATION, volumes, mask, *tables, partial, offsets=offsets, reference=reference
        )
        return self._totals(partial).reshape(len(volumes), -1)
