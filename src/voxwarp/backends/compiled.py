"""What the cpu and cuda backends share: packing parameters, allocating results, adding up tallies."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends import params
from voxwarp.backends.protocol import FUNCTIONALS, MOMENTS, Mix, Points, Residual
from voxwarp.backends.weights import OVERSHOOTING
from voxwarp.grid import Matrix, Shape
from voxwarp.volume import Array, to_host


def shape_of(array: Array) -> Shape:
    return array.shape[3], array.shape[2], array.shape[1]


class CompiledBackend(ABC):
    strip: tuple[int, int]  # the rows and planes in one task

    @property
    @abstractmethod
    def xp(self) -> Any: ...

    @abstractmethod
    def to_device(self, array: Array) -> Array: ...

    @abstractmethod
    def _run(self, kernel: str, block: NDArray[Any], *arrays: Array | None) -> None:
        """Run a kernel over all its work."""

    @abstractmethod
    def _partial_sums(self, nx: int) -> int:
        """How many partial sums a kernel leaves for each task."""

    def _strips(self, shape: Sequence[int]) -> int:
        return -(-shape[1] // self.strip[0]) * -(-shape[2] // self.strip[1])

    def _empty(self, channels: int, shape: Shape) -> Array:
        return self.xp.empty((channels, *shape[::-1]), np.float32)

    def _tallies(self, shape: Shape, width: int) -> Array:
        rows = self._strips(shape) * self._partial_sums(shape[0])
        return self.xp.empty((rows, width), np.float32)

    def _run_tallied(self, kernel: str, block: NDArray[Any], *inputs: Array | None) -> tuple[Array, Residual]:
        nx, ny, nz = block["out"]["shape"][0].tolist()
        out, tallies = self._empty(3, (nx, ny, nz)), self._tallies((nx, ny, nz), 3)
        self._run(kernel, block, *inputs, out, tallies)
        totals = tallies.sum(axis=0, dtype=np.float64)
        totals[1] = tallies[:, 1].max()
        squares, worst, misses = to_host(totals).tolist()
        return out, Residual(math.sqrt(squares / (nx * ny * nz)), worst, round(misses))

    def _warp_block(
        self, field: Array, to_voxel: Matrix, points: Points, kernel: str, mix: Mix | None, **more: Any
    ) -> NDArray[Any]:
        anchor, shift = points.placement(to_voxel)
        if mix:
            more.update(gain=mix.gain[:3], carry=mix.carry[:3], base=mix.base[:3])
        return params.pack(
            params.WARP,
            out=(points.shape, *self.strip),
            field=shape_of(field),
            placement=(anchor[:3], shift[:3]),
            to_voxel=to_voxel[:3],
            weights=params.weights_of(kernel),
            **more,
        )

    def sample_image(self, volumes: Array, points: Points, to_voxel: Matrix, kernel: str) -> Array:
        count = len(volumes)
        records = np.zeros(count, params.FRAME)
        anchor, shift = points.placement(to_voxel)
        records["placement"]["anchor"], records["placement"]["shift"] = anchor[:, :3], shift[:, :3]
        records["lowest"], records["highest"] = -np.inf, np.inf
        frames = self.to_device(records.view(np.float32).reshape(count, -1))
        if kernel in OVERSHOOTING:
            frames[:, -2], frames[:, -1] = volumes.min(axis=(1, 2, 3)), volumes.max(axis=(1, 2, 3))
        block = params.pack(
            params.IMAGE,
            out=(points.shape, *self.strip),
            source=shape_of(volumes),
            volumes=count,
            weights=params.weights_of(kernel),
        )
        out = self._empty(count, points.shape)
        self._run("sample_image", block, volumes, frames, points.offsets, out)
        return out

    def sample_warp(
        self, field: Array, to_voxel: Matrix, points: Points, kernel: str, mix: Mix, vanishes: bool = False
    ) -> Array:
        block = self._warp_block(field, to_voxel, points, kernel, mix, vanishes=vanishes)
        out = self._empty(3, points.shape)
        self._run("sample_warp", block, field, points.offsets, out)
        return out

    def invert_warp(
        self, field: Array, to_voxel: Matrix, points: Points, kernel: str, mix: Mix, tolerance: float
    ) -> tuple[Array, Residual]:
        block = self._warp_block(field, to_voxel, points, kernel, mix, tolerance=tolerance)
        return self._run_tallied("invert_warp", block, field, points.offsets)

    def refine_root(
        self, root: Array, square: Array, to_voxel: Matrix, kernel: str, tolerance: float
    ) -> tuple[Array, Residual]:
        points = Points(shape_of(root), np.asarray(np.linalg.inv(to_voxel), float))
        block = self._warp_block(root, to_voxel, points, kernel, None, tolerance=tolerance)
        return self._run_tallied("refine_root", block, root, square)

    def jacobian(
        self, field: Array, to_voxel: Matrix, names: Sequence[str], central: bool
    ) -> tuple[Array, int]:
        shape = shape_of(field)
        slots = [names.index(name) if name in names else -1 for name in FUNCTIONALS]
        block = params.pack(
            params.JACOBIAN, out=(shape, *self.strip), to_voxel=to_voxel[:3], central=central, slot=slots
        )
        out, folds = self._empty(len(names), shape), self._tallies(shape, 1)
        self._run("jacobian", block, field, out, folds)
        return out, round(float(folds.sum(dtype=np.float64)))

    def _box_block(
        self, volumes: Array, offsets: NDArray[np.int32] | None = None, **more: Any
    ) -> NDArray[Any]:
        if offsets is not None:
            more.update(entries=len(offsets), reach=np.abs(offsets).max(axis=0))
        return params.pack(params.BOX, box=shape_of(volumes), volumes=len(volumes), **more)

    def diffuse(self, volumes: Array, mask: Array, steps: Sequence[Array]) -> None:
        block, now, spare = self._box_block(volumes), volumes, self.xp.zeros_like(volumes)
        for conductance in steps:
            self._run("diffuse", block, now, mask, conductance, spare)
            now, spare = spare, now
        if now is not volumes:
            volumes[...] = now

    def difference_moments(self, volumes: Array, mask: Array, reference: Shape) -> NDArray[np.float64]:
        nx, _, nz = shape_of(volumes)
        parts = self.xp.empty((len(volumes), nz, MOMENTS, self._partial_sums(nx)), np.float32)
        self._run("difference_moments", self._box_block(volumes, reference=reference), volumes, mask, parts)
        return to_host(parts.sum(axis=(1, 3), dtype=np.float64))

    def local_smoothness(
        self, volumes: Array, mask: Array, wanted: Array, columns: NDArray[np.int32], totals: Array
    ) -> None:
        block = self._box_block(volumes, columns)
        self._run("local_smoothness", block, volumes, mask, wanted, self.to_device(columns), totals)

    def autocorrelation(
        self, volumes: Array, mask: Array, means: NDArray[np.float64], offsets: NDArray[np.int32]
    ) -> NDArray[np.float64]:
        parts = self.xp.empty((len(volumes), len(offsets), self._partial_sums(volumes.shape[3])), np.float32)
        tables = self.to_device(means.astype(np.float32)), self.to_device(offsets)
        self._run("autocorrelation", self._box_block(volumes, offsets), volumes, mask, *tables, parts)
        return to_host(parts.sum(axis=2, dtype=np.float64))
