"""Sending lists of points through a chain, a block at a time."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import ENDLESS, Points
from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.grid import RAS_TO_DICOM, Matrix
from voxwarp.limits import MAX_MILLIMETRES
from voxwarp.messages import note, warn
from voxwarp.threads import run_in_pieces
from voxwarp.warps.chain import StepChain
from voxwarp.warps.steps import WarpStep
from voxwarp.warps.warp import NOWHERE

BLOCK_POINTS = 1 << 15  # on a CPU, so that they stay in cache
GPU_BLOCK_POINTS = 1 << 22


def _positions(points: Points, to_frame: Matrix, dtype: Any) -> NDArray[Any]:
    """Return listed points (3, point) on the host, sent from DICOM mm through a matrix."""
    linear, shift = (to_frame @ points.of_offset)[:3, :3], (to_frame @ points.of_voxel)[:3, 3:]
    positions = linear.astype(dtype) @ to_host(points.offsets).reshape(3, -1)
    positions += shift.astype(dtype)
    return positions


class PointMover:
    """Moves points through one chain, on any thread, and at the end reports on them all."""

    def __init__(self, chain: StepChain, interp: str | None, ras: bool) -> None:
        """`interp` is for the warps. The points are in DICOM mm, or with `ras` in RAS mm."""
        chain.require_fixed()
        if interp is None and not any(warp.convention.kernel for warp in chain.warps):
            interp = "quintic"  # as for the inverse, so that a round trip ends where it began
        self._chain, self._interp = chain.gathering_residuals(), interp
        self._axes = RAS_TO_DICOM if ras else np.eye(4)
        # Each block adds its own count to these.
        self._moved: list[int] = []
        self._lost: list[int] = []
        self._outside: list[list[int]] = [[] for _ in chain.steps]

    def __call__(self, xyz: NDArray[Any]) -> NDArray[Any]:
        """Return where points (point, 3) land. One that meets an unmapped voxel becomes NaN."""
        backend = self._chain.backend
        size = BLOCK_POINTS if backend.on_host else GPU_BLOCK_POINTS
        landed = np.empty(xyz.shape[::-1], xyz.dtype.newbyteorder("="))

        def move_blocks(first: int, end: int) -> None:
            for start in range(first * size, end * size, size):
                landed[:, start : start + size] = self._moved_block(xyz[start : start + size].T, landed.dtype)

        run_in_pieces(move_blocks, -(-len(xyz) // size), backend.threads if backend.on_host else 1)
        return landed.T

    def _moved_block(self, given: NDArray[Any], dtype: Any) -> NDArray[Any]:
        chain, rows = self._chain, np.ascontiguousarray(given, dtype)
        if not -MAX_MILLIMETRES < rows.min() <= rows.max() < MAX_MILLIMETRES:
            raise VoxwarpError(f"points must be finite, and within {MAX_MILLIMETRES:g} mm")
        self._moved.append(rows.shape[1])
        offsets = rows.reshape(3, 1, 1, -1)
        if chain.warps:
            offsets = chain.backend.to_device(offsets.astype(np.float32, copy=False))
        points = Points((rows.shape[1], 1, 1), NOWHERE, offsets, self._axes)
        for step, outside in zip(chain.steps, self._outside, strict=True):
            before, points = points, replace(chain, steps=(step,)).follow(points, self._interp)
            if isinstance(step, WarpStep):
                # An inverse reads its warp where the points land.
                voxels = _positions(points if step.inverted else before, step.grid.to_voxel, np.float32)
                ends = np.array(step.grid.shape, np.float32)[:, None] - 0.5
                is_inside = (voxels >= -0.5) & (voxels <= ends)
                outside.append(voxels.shape[1] - np.count_nonzero(is_inside[0] & is_inside[1] & is_inside[2]))
        landed = _positions(points, self._axes, dtype)
        if chain.has_gaps:
            is_lost = ~(np.abs(landed) < MAX_MILLIMETRES).all(axis=0)
            landed[:, is_lost] = np.nan
            self._lost.append(int(is_lost.sum()))
        return landed

    def conclude(self) -> None:
        """Warn of inverses that were not found, and of points that a warp does not cover."""
        self._chain.warn_of_inverses(self._interp)
        if lost := sum(self._lost):
            warn(f"{self._chain.name}: {lost} points meet voxels that it marks as unmapped, and become NaN")
        for step, counts in zip(self._chain.steps, self._outside, strict=True):
            if sum(counts) > lost:
                fate = "its edge's displacement" if step.convention.margin >= ENDLESS else "no displacement"
                note(
                    f"{sum(counts)} of {sum(self._moved)} points lie outside the grid of {step.name}, "
                    f"and get {fate} from it",
                    doubtful=True,
                )
