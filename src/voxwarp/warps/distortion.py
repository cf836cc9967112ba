"""Susceptibility distortion: from a fieldmap in Hz to a shift along the source's phase-encoding axis."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import ImageOptions, Points
from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen, frozen_value
from voxwarp.grid import RAS_TO_DICOM, Grid, translation
from voxwarp.volume import Header, Series, Stack, in_float32, read_all
from voxwarp.warps.chain import StepChain
from voxwarp.warps.derivatives import Surround, functionals
from voxwarp.warps.interpolation import Interpolation
from voxwarp.warps.source_map import Distortion, landing_points
from voxwarp.warps.steps import MatrixStep
from voxwarp.warps.warp import WarpField

JACOBIANS = ("none", "exact", "fmriprep")  # the ways to correct intensities for the shift's stretching
PARALLEL = 1e-3  # mm²; two voxels' edges are parallel if their cross product is no longer than this
KNOT_PAD = 4  # zeros beyond the last knots, so that the spline dies away
LONGEST_READOUT = 10  # seconds
COLLAPSED = 1e-6  # a Jacobian determinant this small is not divided by


@frozen_value
class PhaseEncoding:
    """The direction and duration of an EPI's phase encoding, which turn a field in Hz into a shift."""

    direction: str  # BIDS's i, j or k of the source, with - for the opposite way
    readout_time: float  # seconds

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[ijk]-?", str(self.direction)):
            raise VoxwarpError(
                f"the phase-encoding direction must be i, j, k, i-, j- or k-, not {self.direction!r}"
            )
        if not (isinstance(self.readout_time, int | float) and 0 < self.readout_time < LONGEST_READOUT):
            raise VoxwarpError(
                f"the readout time must be a positive number of seconds, not {self.readout_time!r}"
            )

    @property
    def axis(self) -> int:
        """The source's stored axis along which it is distorted: 0, 1 or 2."""
        return "ijk".index(self.direction[0])

    @property
    def voxels_per_hz(self) -> float:
        """The signed shift along `axis` that 1 Hz causes, in the source's voxels."""
        return -self.readout_time if self.direction.endswith("-") else self.readout_time


@frozen
class FieldmapLevel:
    """One file of a fieldmap: a map, or a spline's coefficients. The fields of several levels are added."""

    values: Series
    grid: Grid  # of the values: the map's voxels, or the spline's knots
    covers: Grid  # of the image that it was made for
    hertz_per_unit: float
    spline: str | None = None  # the kernel, if the values are the coefficients of a B-spline at its knots
    edge: str = "mirror"  # how a map is interpolated at its faces; one of interpolation.EDGES


def hertz_on(grid: Grid, level: FieldmapLevel, chain: StepChain, interp: str | None) -> NDArray[np.float32]:
    """Return one level of a fieldmap in Hz on `grid`, shaped (1, z, y, x), on the host.

    `chain` leads from `grid` to the fieldmap, and `interp` is for its warps. A map is interpolated by a cubic
    B-spline, unless the chain lands on its very voxels.
    """
    backend = chain.backend
    values = to_host(read_all(in_float32(level.values))) * np.float32(level.hertz_per_unit)
    # The chain's last step says where the covered image lies, and the values move with that image.
    covered = chain.steps[-1].convention.view(level.covers)
    values_grid = level.grid.placed(covered.affine @ level.covers.to_voxel @ level.grid.affine)
    points = landing_points(chain, Points.of(grid), interp)
    if level.spline:
        # A filter of one tap only pads.
        knots = backend.filter_axis(backend.to_device(values), 0, [1.0], (KNOT_PAD,) * 3, 0.0)
        to_voxel = translation(KNOT_PAD) @ values_grid.to_voxel
        return to_host(backend.sample_image(knots, points, to_voxel[None], level.spline, ImageOptions()))
    if not chain.warps and values_grid.turned_like(grid).matches(grid.placed(points.of_voxel)):
        return np.ascontiguousarray(values_grid.turn(to_host(values), grid))
    cubic = Interpolation("bspline3", edge=level.edge)
    coefficients = cubic.prepared(backend, backend.to_device(values))
    to_voxel = cubic.to_voxel(values_grid)
    options = cubic.options(values_grid)
    return to_host(backend.sample_image(coefficients, points, to_voxel[None], "bspline3", options))


def runs_along_knots(level: FieldmapLevel, output: Grid, chain: StepChain) -> bool:
    """Return whether `chain` is affine, and leaves the axes of `output` parallel to those of a spline."""
    if chain.warps:
        return False
    output_axes = (chain.all_matrices()[0] @ output.affine)[:3, :3].T
    knot_axes = level.grid.affine[:3, :3].T
    return bool(np.linalg.norm(np.cross(output_axes, knot_axes), axis=1).max() <= PARALLEL)


def confined(level: FieldmapLevel, reference: Grid, output: Grid, chain: StepChain) -> FieldmapLevel:
    """Return a level that has no field outside the fieldmap's own image, as fMRIPrep has it.

    A map is cut off at its faces. A spline is first turned into a map on the fieldmap's `reference` grid.
    But if `chain` is affine and leaves the axes of `output` parallel to the spline's, the spline is returned
    unchanged, as in fMRIPrep.
    """
    if not level.spline:
        return replace(level, edge="constant")
    if runs_along_knots(level, output, chain):
        return level
    reference = reference.placed(reference.affine)  # this drops its header's other placements
    no_transform = MatrixStep("no transform", np.eye(4)[None], chain.steps[-1].convention)
    hertz = hertz_on(reference, level, StepChain((no_transform,), chain.backend), None)
    values = Stack(Header(level.values.header.name, reference), hertz)
    return FieldmapLevel(values, reference, reference, hertz_per_unit=1, edge="constant")


def _exact_jacobian(
    shifts: NDArray[np.float32],
    step: NDArray[np.float64],
    chain: StepChain,
    around: Surround,
    interp: str | None,
) -> NDArray[np.float32]:
    """Return the chain's Jacobian determinant with the shift, divided by that without it, on the inner grid.

    `shifts` are on the outer grid, in the source's voxels. `step` is a shift by one voxel, in DICOM mm.
    """
    backend, grid = chain.backend, around.outer

    def determinant(field: NDArray[np.float32]) -> NDArray[np.float32]:
        warp = WarpField(grid, backend.to_device(field), backend, chain.name, has_gaps=chain.has_gaps)
        return to_host(functionals(warp, ("jacobian",), "central", around)[0])

    unshifted = to_host(chain.displacement(Points.of(grid), grid.affine, interp))
    before = determinant(unshifted)
    after = determinant(unshifted + shifts * step.astype(np.float32).reshape(3, 1, 1, 1))
    return np.divide(after, before, out=np.ones_like(after), where=~(np.abs(before) <= COLLAPSED))


def distortion_of(
    hertz: NDArray[np.float32],
    encoding: PhaseEncoding,
    *,
    jacobian: str,
    chain: StepChain,
    around: Surround,
    source: Grid,
    interp: str | None,
) -> Distortion:
    """Return the shift that a field causes in the source, and the factor that corrects its intensities.

    `hertz` is (1, z, y, x) on the outer grid of `around`, and `chain` leads from there to the grid of the
    `source`. The result is on the inner grid. `jacobian` is one of JACOBIANS.
    """
    axis = encoding.axis
    shifts = hertz * np.float32(encoding.voxels_per_hz)
    source = chain.steps[-1].convention.view(source)
    scale = None
    if jacobian == "exact":
        scale = _exact_jacobian(shifts, source.affine[:3, axis], chain.at(0), around, interp)
    elif jacobian == "fmriprep" and around.outer.shape[axis] > 1:
        # fMRIPrep turns the source's axes to RAS, then takes the output's to be the same.
        flip = np.sign((RAS_TO_DICOM @ source.affine)[source.world_axes[axis], axis])
        scale = around.cropped(1 + np.float32(flip) * np.gradient(shifts, axis=3 - axis))
    return Distortion(around.cropped(shifts), axis, scale)
