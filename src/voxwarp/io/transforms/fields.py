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
NO_ORIGIN = np.diag([0.0, 0.0, 0.0, 1.0])


def recast(field: Array, of_values: Matrix, of_voxel: Matrix) -> Field:
    """of_values @ field[v] + of_voxel @ v at each voxel v, in double precision. `of_values` has no offset."""
    field = to_host(field)
    out = np.empty(field.shape, np.float32)
    y, x = np.indices(field.shape[2:]).reshape(2, -1)
    first_plane = of_voxel[:3, :1] * x + of_voxel[:3, 1:2] * y + of_voxel[:3, 3:]
    for z in range(field.shape[1]):
        plane = of_values[:3, :3] @ field[:, z].reshape(3, -1) + first_plane + z * of_voxel[:3, 2:3]
        out[:, z] = plane.reshape(3, *field.shape[2:])
    return out


def read_in_units(file: TransformFile, grid: Grid, to_dicom: Matrix, origin: Matrix) -> list[Step]:
    """A field that sends voxel v of `grid` to to_dicom @ (origin @ v + its value).

    NaN marks an unmapped voxel. `origin` is NO_ORIGIN for positions. For displacements it puts the voxel in
    the field's own units.
    """
    values, gaps = file.values_and_gaps(np.isnan)
    start = file.convention(SFORM_CONVENTION).view(grid).affine
    return file.warp_step(grid, recast(values, to_dicom, to_dicom @ origin - start), SFORM_CONVENTION, gaps)


def read_world_field(file: TransformFile, grid: Grid, *, ras: bool, positions: bool) -> list[Step]:
    """A field in RAS or LPS mm."""
    to_dicom = RAS_TO_DICOM if ras else np.eye(4)
    own = to_dicom @ file.convention(SFORM_CONVENTION).view(grid).affine
    return read_in_units(file, grid, to_dicom, NO_ORIGIN if positions else own)


def overall_slopes(field: Array, voxel_to_mm: Matrix) -> NDArray[np.float64]:
    """The 3x3 matrix of the plane that best fits a field, per mm."""
    z, y, x = steps = np.maximum(np.array(field.shape[1:]) // 8, 1)
    sample = to_host(field[:, ::z, ::y, ::x]).astype(float)
    places = (np.indices(sample.shape[1:]).reshape(3, -1).T * steps)[:, ::-1] @ voxel_to_mm[:3, :3].T
    return np.asarray(np.linalg.lstsq(places - places.mean(axis=0), sample.reshape(3, -1).T)[0].T, float)


def distortion_of(jacobian: NDArray[np.float64]) -> float:
    """0 for a rotation or a mirror. It grows with stretching, of which a registration has little."""
    return float(np.abs(np.log(np.maximum(np.linalg.svd(jacobian, compute_uv=False), 1e-3))).sum())


def _typical_size(values: NDArray[np.float32]) -> float:
    return float(np.partition(np.abs(values), values.size // 2)[values.size // 2]) if values.size else 0.0


def why_not_a_warp(header: Header, field: Array) -> str | None:
    """For a dataset with no mark: what suggests that it holds something other than DICOM displacements."""
    if header.count > MOST_VOLUMES:
        return f"it has {header.count} volumes, like a time series"
    if header.statistics or MAP_LABELS & set(header.labels):
        return "its volumes are labelled as maps or statistics"
    rows = to_host(field[:, :: max(1, field.shape[1] // 5), :: max(1, field.shape[2] // 8)])
    filled = rows[..., 1:-1] != 0
    rise, bend = (_typical_size(steps[filled]) for steps in (np.diff(rows)[..., 1:], np.diff(rows, 2)))
    if bend > 0.5 * header.grid.spacing[0] and bend > 0.8 * rise:
        return "its values jump from voxel to voxel, like an image's"
    extent = float(np.linalg.norm(header.grid.spacing * header.grid.shape))
    if (size := _typical_size(rows[rows != 0])) > max(extent, 300):
        return f"its values, about {size:.0f}, are far too large for displacements in mm"
    slopes = overall_slopes(field, header.grid.affine)
    if distortion_of(slopes) < 1 and distortion_of(slopes + np.eye(3)) > 2 + distortion_of(slopes):
        return "it seems to hold positions; if so, say which kind, as with `format='ras-positions'`"
    return None
