"""Where each voxel of an output grid lands in the source, for each volume of a series."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import FieldOutput, ImageOptions, Points
from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import Grid, Matrix, Shape
from voxwarp.limits import require_memory
from voxwarp.messages import note, warn
from voxwarp.volume import Header, Stack
from voxwarp.warps.chain import StepChain
from voxwarp.warps.coverage import trace
from voxwarp.warps.footprint import block_means, oversampled
from voxwarp.warps.steps import WarpStep

FAR_AWAY = 1e9  # voxels, as in kernels/common/sampling.h
PROBES = 16  # along each axis of the output


@frozen
class Distortion:
    """A shift along one axis of the source, after the whole chain. Arrays are (1, z, y, x) on the output."""

    shifts: NDArray[np.float32]  # in the source's voxels
    axis: int
    scale: NDArray[np.float32] | None = None  # multiplies the result

    def added_to(self, chain: StepChain, grid: Grid, source: Grid, interp: str | None) -> Stack:
        """The chain and the shift as one warp on the output's `grid`, ready to be written."""
        warp, step = (
            chain.as_warp(grid, interp),
            chain.steps[-1].convention.view(source).affine[:3, self.axis],
        )
        field = to_host(warp.field) + self.shifts * step.astype(np.float32).reshape(3, 1, 1, 1)
        return replace(warp, field=field).as_series()


def landing_points(chain: StepChain, points: Points, interp: str | None) -> Points:
    """As in AFNI, a leading warp of its own is put on the output grid as an image would be, NN included."""
    first = chain.steps[0] if chain.steps else None
    if not isinstance(first, WarpStep) or first.inverted or first.convention.kernel:
        return chain.follow(points, interp)
    kernel = "wsinc5" if interp in (None, "bspline3") else interp
    offsets = first.warp.sample(points, FieldOutput.total(), str(kernel))
    return chain.split(1)[1].follow(replace(points, offsets=offsets), interp)


class SourceMap:
    """A chain seen from one output grid. The part that does not change with time is followed once."""

    def __init__(
        self,
        chain: StepChain,
        grid: Grid,
        interp: str | None,
        *,
        modulate: bool = False,
        distortion: Distortion | None = None,
        volumes: int = 1,
        oversampling: Shape = (1, 1, 1),
        mask: NDArray[np.bool_] | None = None,
    ) -> None:
        """`interp` is for the warps. `modulate` scales results by the chain's Jacobian determinant.

        With `oversampling`, each voxel is the mean of that many samples along each axis, and the `distortion`
        lies on that finer grid. Outside a `mask`, which is (z, y, x) on `grid`, the result is the fill.

        For one volume the chain is followed a slab at a time, as it is sampled. For more `volumes` it is
        followed here, and the warps that have served are not kept.
        """
        require_memory(4 * grid.voxels * math.prod(oversampling), f"an output of {grid}")
        self.backend = chain.backend
        self.interp = interp
        self.modulate = modulate
        self.distortion = distortion
        self.grid, self.source_convention = chain.steps[0].convention.view(grid), chain.steps[-1].convention
        self.oversampling, self.fine_grid = oversampling, oversampled(self.grid, oversampling)
        self.averages = max(oversampling) > 1
        self.is_still = not chain.varying  # every volume is sampled at the same points
        for warp in chain.warps if modulate else ():
            warp.require_no_gaps("Jacobian")
        self.probes = trace(chain, self.grid.thinned(PROBES).centres()) if chain.warps else None
        fixed, varying = chain.split(
            chain.steps.index(chain.varying[0]) if chain.varying else len(chain.steps)
        )
        self._per_volume, self._trailing = varying.split_trailing_matrices()
        self.works_in_slabs = not (
            varying.has_gaps or varying.inverts or (modulate and self._per_volume.steps)
        )
        self._points, self._ahead = Points.of(self.fine_grid), fixed
        if volumes > 1 or modulate or fixed.inverts or fixed.has_gaps:
            self._points, self._ahead = (
                landing_points(fixed, self._points, interp),
                StepChain((), self.backend),
            )
        shifts, self.is_masked = distortion.shifts if distortion else None, mask is not None
        if mask is not None:  # such points miss the source, and the kernels spend nothing on those
            fine = np.kron(mask, np.ones(oversampling[::-1], bool))[None] if self.averages else mask[None]
            shifts = np.where(fine, np.float32(0) if shifts is None else shifts, np.float32(FAR_AWAY))
        self._shifts = None if shifts is None else self.backend.to_device(shifts)
        self._scale = None if modulate and self._per_volume.steps else self._scale_for(self._points)

    @property
    def changes_values(self) -> bool:
        """Whether a result can differ from the value that was sampled."""
        return self.modulate or self.averages or bool(self.distortion and self.distortion.scale is not None)

    def _scale_for(self, points: Points) -> Array | None:
        backend, scale = self.backend, self.distortion and self.distortion.scale
        if self.modulate:
            field = StepChain((), backend).displacement(points, self.fine_grid.affine, None)
            ratio, _ = backend.jacobian(field, self.fine_grid.to_voxel, ("volume_ratio",), "central")
            scale = ratio if scale is None else scale * to_host(ratio)
        return None if scale is None else backend.to_device(scale)

    def sample(
        self,
        volumes: Array,
        numbers: Sequence[int],
        to_voxel: Matrix,
        kernel: str,
        options: ImageOptions,
        planes: range | None = None,
    ) -> Array:
        """Resample real volumes on the device, onto the given planes or all.

        `numbers` are their places in the series.
        """
        if not self.averages:
            return self._samples(volumes, numbers, to_voxel, kernel, options, planes)
        depth = self.oversampling[2]
        planes = planes and range(planes.start * depth, planes.stop * depth)
        samples = to_host(self._samples(volumes, numbers, to_voxel, kernel, options, planes))
        return self.backend.to_device(block_means(samples, self.oversampling))

    def _samples(
        self,
        volumes: Array,
        numbers: Sequence[int],
        to_voxel: Matrix,
        kernel: str,
        options: ImageOptions,
        planes: range | None,
    ) -> Array:
        backend, matrices = self.backend, self._trailing.matrices(numbers)
        landed = landing_points(
            self._ahead, self._points.slab(planes) if planes else self._points, self.interp
        )
        scale, shifts = (
            maps[:, planes.start : planes.stop] if planes and maps is not None else maps
            for maps in (self._scale, self._shifts)
        )
        options = replace(
            options,
            gains=np.abs(np.linalg.det(matrices)) if self.modulate else None,
            scale=scale,
            shifts=shifts,
            shift_axis=self.distortion.axis if self.distortion else 0,
        )
        if not self._per_volume.steps:
            return backend.sample_image(volumes, landed, to_voxel @ matrices, kernel, options)
        out = backend.xp.empty((len(volumes), *landed.shape[::-1]), np.float32)
        for n, number in enumerate(numbers):
            one, points = slice(n, n + 1), self._per_volume.at(number).follow(landed, self.interp)
            own = replace(options.of_volumes(one), scale=self._scale_for(points) if self.modulate else scale)
            result = backend.sample_image(volumes[one], points, to_voxel @ matrices[one], kernel, own)
            backend.xp.copyto(out[one], result)  # an assignment would make CuPy compile a kernel
        return out


def check_matrix_counts(chain: StepChain, header: Header, lenient: bool) -> None:
    """AFNI ignores spare matrices and repeats the last; `lenient` does that too, with a warning."""
    for step in chain.varying:
        if len(step.matrices) != header.count:
            problem = (
                f"{step.name} holds {len(step.matrices)} matrices, "
                f"but {header.name} has {header.count} volumes"
            )
            if not lenient:
                raise VoxwarpError(problem)
            spare = len(step.matrices) > header.count
            warn(f"{problem}; {'the spare matrices are ignored' if spare else 'the last matrix is repeated'}")


def _report_obliquity(chain: StepChain, source: Header, output: Grid, snapping_expected: bool) -> None:
    ends = ((chain.steps[-1], source.grid, source.name), (chain.steps[0], output, "the output grid"))
    ways = {True: "its true coordinates, as ITK and FSL do", False: "its axes snapped, as AFNI does"}
    oblique = [(step, name) for step, grid, name in ends if grid.is_oblique]
    notes = "; ".join(
        f"{name} is oblique, and {step.name} is used with {ways[step.convention.true_coordinates]}"
        for step, name in oblique
    )
    if notes and len({step.convention.true_coordinates for step in chain.steps}) > 1:
        warn(
            f"{notes}; this chain mixes AFNI's transforms with another tool's, and is right only if the "
            "image between them is not oblique"
        )
    elif notes and snapping_expected and oblique[0][0].convention.true_coordinates:
        warn(f"{notes}; `coordinates` overrides this")
    elif notes:
        note(f"{notes}; `coordinates` overrides this")


def output_grid(
    chain: StepChain,
    source: Header,
    master: Grid | None,
    dxyz: float | None = None,
    *,
    snapping_expected: bool = False,
) -> Grid:
    """The master's grid and space; without one, the source's grid in the first warp's space."""
    grid = master or source.grid
    if master is None and chain.warps:
        grid = grid.in_space(chain.grid().space, chain.grid().view)
    _report_obliquity(chain, source, grid, snapping_expected)
    grid = chain.steps[0].convention.view(grid)
    return grid if dxyz is None else grid.resampled(dxyz)
