"""Arithmetic that the formats share: changing a field's units, and judging what its numbers are."""

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import Array, to_host
from voxwarp.grid import RAS_TO_DICOM, Grid, Matrix
from voxwarp.io.transforms.interface import Field, TransformFile
from voxwarp.volume import Header
from voxwarp.warps.steps import Step
from voxwarp.warps.warp import SFORM_CONVENTION

MOST_VOLUMES = 6  # 3dQwarp can add three maps to a warp
MAP_LABELS = {"bulk", "shear", "vorticity", "log_jacobian", "FWHMx"}
NO_ORIGIN = np.diag([0.0, 0.0, 0.0, 1.0])  # sends every voxel to (0, 0, 0); see `read_in_units`
_LEAST_STRETCH = 1e-3  # keeps the logarithm of a singular matrix finite
_LARGE_MM = 300  # a typical displacement is less than this, or than the diagonal of its grid


def recast(field: Array, of_values: Matrix, of_voxel: Matrix) -> Field:
    """Return the field that holds `of_values @ field[v] + of_voxel @ v` at each voxel v.

    Both fields are (3, z, y, x), and v is (x, y, z, 1). The offset of `of_values` is ignored. The sums are
    made in double precision, a plane at a time, and the result is float32 on the host.
    """
    field = to_host(field)
    out = np.empty(field.shape, np.float32)
    y, x = np.indices(field.shape[2:]).reshape(2, -1)
    first_plane = of_voxel[:3, :1] * x + of_voxel[:3, 1:2] * y + of_voxel[:3, 3:]
    for z in range(field.shape[1]):
        plane = of_values[:3, :3] @ field[:, z].reshape(3, -1) + first_plane + z * of_voxel[:3, 2:3]
        out[:, z] = plane.reshape(3, *field.shape[2:])
    return out


def read_in_units(file: TransformFile, grid: Grid, to_dicom: Matrix, origin: Matrix) -> list[Step]:
    """Return the step of a field that sends voxel v of `grid` to `to_dicom @ (origin @ v + its value)`.

    `to_dicom` goes from the field's own units to DICOM mm. For displacements, `origin` gives a voxel's place
    in those units. For positions it is NO_ORIGIN. NaN marks a voxel as unmapped.
    """
    values, gaps = file.values_and_gaps(np.isnan)
    voxel_to_dicom = file.convention(SFORM_CONVENTION).view(grid).affine
    displacements = recast(values, to_dicom, to_dicom @ origin - voxel_to_dicom)
    return file.warp_step(grid, displacements, SFORM_CONVENTION, gaps)


def read_world_field(file: TransformFile, grid: Grid, *, ras: bool, positions: bool) -> list[Step]:
    """Return the step of a field that holds positions or displacements, in RAS or LPS mm."""
    to_dicom = RAS_TO_DICOM if ras else np.eye(4)  # either is its own inverse
    voxel_to_world = to_dicom @ file.convention(SFORM_CONVENTION).view(grid).affine
    return read_in_units(file, grid, to_dicom, NO_ORIGIN if positions else voxel_to_world)


def overall_slopes(field: Array, voxel_to_mm: Matrix) -> NDArray[np.float64]:
    """Return the 3x3 linear part, per mm, of the affine function that best fits a field (3, z, y, x).

    Row i holds the slopes of component i. The fit uses about eight voxels along each axis.
    """
    steps = np.maximum(np.array(field.shape[1:]) // 8, 1)
    step_z, step_y, step_x = steps
    sample = to_host(field[:, ::step_z, ::step_y, ::step_x]).astype(float)
    voxels_zyx = np.indices(sample.shape[1:]).reshape(3, -1).T * steps
    places = voxels_zyx[:, ::-1] @ voxel_to_mm[:3, :3].T
    slopes = np.linalg.lstsq(places - places.mean(axis=0), sample.reshape(3, -1).T)[0]
    return np.asarray(slopes.T, float)


def distortion_of(jacobian: NDArray[np.float64]) -> float:
    """Return how much a 3x3 matrix stretches or shrinks: the sum of |log| of its singular values.

    It is 0 for a rotation or a mirror, and small for a registration.
    """
    stretches = np.linalg.svd(jacobian, compute_uv=False)
    return float(np.abs(np.log(np.maximum(stretches, _LEAST_STRETCH))).sum())


def _typical_size(values: NDArray[np.float32]) -> float:
    """Return the median of the absolute values of a flat array, or 0 if it is empty."""
    if not values.size:
        return 0.0
    middle = values.size // 2
    return float(np.partition(np.abs(values), middle)[middle])


def why_not_a_warp(header: Header, field: Array) -> str | None:
    """Return what suggests that a dataset with no mark does not hold DICOM displacements, or None.

    `field` is its first three volumes, as (3, z, y, x).
    """
    if header.count > MOST_VOLUMES:
        return f"it has {header.count} volumes, like a time series"
    if header.statistics or MAP_LABELS & set(header.labels):
        return "its volumes are labelled as maps or statistics"

    # Judge by some rows along x. In a smooth field, second differences are much smaller than first ones.
    step_z = max(1, field.shape[1] // 5)
    step_y = max(1, field.shape[2] // 8)
    rows = to_host(field[:, ::step_z, ::step_y])
    filled = rows[..., 1:-1] != 0
    first_difference = _typical_size(np.diff(rows)[..., 1:][filled])
    second_difference = _typical_size(np.diff(rows, 2)[filled])
    if second_difference > 0.5 * header.grid.spacing[0] and second_difference > 0.8 * first_difference:
        return "its values jump from voxel to voxel, like an image's"

    diagonal_mm = float(np.linalg.norm(header.grid.spacing * header.grid.shape))
    size = _typical_size(rows[rows != 0])
    if size > max(diagonal_mm, _LARGE_MM):
        return f"its values, about {size:.0f}, are far too large for displacements in mm"

    slopes = overall_slopes(field, header.grid.affine)
    as_positions = distortion_of(slopes)
    if as_positions < 1:
        as_displacements = distortion_of(slopes + np.eye(3))
        if as_displacements > 2 + as_positions:
            return "it seems to hold positions; if so, say which kind, as with `format='ras-positions'`"
    return None
