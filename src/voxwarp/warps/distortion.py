"""Susceptibility distortion: from a fieldmap in Hz to a shift along the source's phase-encoding axis."""

import re
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import ImageOptions, Points
from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import RAS_TO_DICOM, Grid, translation
from voxwarp.volume import Header, Series, Stack, in_float32, read_all
from voxwarp.warps.chain import StepChain
from voxwarp.warps.interpolation import Interpolation
from voxwarp.warps.source_map import Distortion, landing_points
from voxwarp.warps.steps import MatrixStep

JACOBIANS = ("none", "exact", "fmriprep")
PARALLEL = 1e-3  # mm², for the cross product of two voxels' edges
KNOT_PAD = 4  # zeros beyond the last knots, so that the spline dies away


@dataclass(frozen=True)
class PhaseEncoding:
    direction: str  # BIDS's i, j or k of the source, with - for the opposite way
    readout_time: float  # seconds

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[ijk]-?", str(self.direction)):
            raise VoxwarpError(
                f"the phase-encoding direction must be i, j, k, i-, j- or k-, not {self.direction!r}"
            )
        if not (isinstance(self.readout_time, int | float) and 0 < self.readout_time < 10):
            raise VoxwarpError(
                f"the readout time must be a positive number of seconds, not {self.readout_time!r}"
            )

    @property
    def axis(self) -> int:
        return "ijk".index(self.direction[0])

    @property
    def voxels_per_hz(self) -> float:
        return -self.readout_time if self.direction.endswith("-") else self.readout_time


@frozen
class FieldmapLevel:
    """One file of a fieldmap. Several are added."""

    values: Series
    grid: Grid  # where they lie
    covers: Grid  # the image that it was made for
    hertz_per_unit: float
    spline: str | None = None  # the kernel, if the values are the coefficients of a B-spline at its knots
    edge: str = "mirror"  # of a map's interpolation


def hertz_on(grid: Grid, level: FieldmapLevel, chain: StepChain, interp: str | None) -> NDArray[np.float32]:
    """A fieldmap's values (1, z, y, x) on `grid`, from which `chain` leads to it."""
    backend, view = chain.backend, chain.steps[-1].convention.view
    values = to_host(read_all(in_float32(level.values))) * np.float32(level.hertz_per_unit)
    own = level.grid.placed(view(level.covers).affine @ level.covers.to_voxel @ level.grid.affine)
    points = landing_points(chain, Points.of(grid), interp)
    if level.spline:
        knots = backend.filter_axis(backend.to_device(values), 0, [1.0], (KNOT_PAD,) * 3, 0.0)
        to_voxel = translation(KNOT_PAD) @ own.to_voxel
        return to_host(backend.sample_image(knots, points, to_voxel[None], level.spline, ImageOptions()))
    if not chain.warps and own.turned_like(grid).matches(grid.placed(points.of_voxel)):
        return np.ascontiguousarray(own.turn(to_host(values), grid))
    spline = Interpolation("bspline3", edge=level.edge)
    volumes, options = spline.prepared(backend, backend.to_device(values)), spline.options(own)
    return to_host(backend.sample_image(volumes, points, spline.to_voxel(own)[None], "bspline3", options))


def confined(level: FieldmapLevel, reference: Grid, output: Grid, chain: StepChain) -> FieldmapLevel:
    """As fMRIPrep has it: a map on the fieldmap's `reference`, with no field outside that.

    It makes no such map where the `chain` is linear and leaves the axes of the `output` along the knots'.
    """
    if not level.spline:
        return replace(level, edge="constant")
    if not chain.warps:
        axes = (chain.all_matrices()[0] @ output.affine)[:3, :3]
        if np.linalg.norm(np.cross(axes.T, level.grid.affine[:3, :3].T), axis=1).max() <= PARALLEL:
            return level
    convention, reference = chain.steps[-1].convention, reference.placed(reference.affine)
    still = StepChain((MatrixStep("no transform", np.eye(4)[None], convention),), chain.backend)
    values = Stack(Header(level.values.header.name, reference), hertz_on(reference, level, still, None))
    return FieldmapLevel(values, reference, reference, 1, edge="constant")


def _exact_jacobian(
    shifts: NDArray[np.float32], step: NDArray[np.float64], chain: StepChain, grid: Grid, interp: str | None
) -> NDArray[np.float32]:
    """The change of volume with the shift, over that without it. `step` is one voxel's shift, in DICOM mm."""
    for warp in chain.warps:
        warp.require_no_gaps("Jacobian")
    backend, plain = chain.backend, to_host(chain.displacement(Points.of(grid), grid.affine, interp))
    shifted = plain + shifts * step.astype(np.float32).reshape(3, 1, 1, 1)
    before, after = (
        1 + to_host(backend.jacobian(backend.to_device(field), grid.to_voxel, ("bulk",), "central")[0])
        for field in (plain, shifted)
    )
    return np.divide(after, before, out=np.ones_like(after), where=np.abs(before) > 1e-6)


def distortion_of(
    hertz: NDArray[np.float32],
    encoding: PhaseEncoding,
    *,
    jacobian: str,
    chain: StepChain,
    grid: Grid,
    source: Grid,
    interp: str | None,
) -> Distortion:
    """`hertz` lies on the output's `grid`, and `chain` leads from there to the grid of the `source`."""
    axis, shifts = encoding.axis, hertz * np.float32(encoding.voxels_per_hz)
    source, scale = chain.steps[-1].convention.view(source), None
    if jacobian == "exact":
        scale = _exact_jacobian(shifts, source.affine[:3, axis], chain.at(0), grid, interp)
    elif jacobian == "fmriprep" and grid.shape[axis] > 1:
        # fMRIPrep turns the source's axes to RAS, then takes the output's to be the same.
        flip = np.sign((RAS_TO_DICOM @ source.affine)[source.world_axes[axis], axis])
        scale = 1 + np.float32(flip) * np.gradient(shifts, axis=3 - axis)
    return Distortion(shifts, axis, scale)
