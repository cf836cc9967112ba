"""FSL's transforms. They work in scaled voxels of their two images, with x always running leftwards."""

import re

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import log
from voxwarp.grid import Grid, Matrix
from voxwarp.volume import Header

COEFFICIENT_INTENTS = (2007, 2008, 2009, 2016, 2017)


def may_have_written(header: Header) -> bool:
    """FSL's tools leave their name or version in the description, and do not always set an intent."""
    return header.tr is not None and bool(re.match(r"FSL|\d+\.\d+[-.:]", header.description))


def _voxel_to_fsl(grid: Grid) -> Matrix:
    matrix = np.diag([*grid.spacing, 1])
    if np.linalg.det(grid.affine) > 0:
        matrix[0] = -matrix[0, 0], 0, 0, (grid.shape[0] - 1) * matrix[0, 0]
    return matrix


def _dicom_to_fsl(grid: Grid) -> Matrix:
    return _voxel_to_fsl(grid) @ grid.to_voxel


def from_flirt(matrices: Matrix, source: Grid, reference: Grid) -> Matrix:
    """FLIRT pushes source to reference; the result pulls, in DICOM mm."""
    return np.linalg.inv(matrices @ _dicom_to_fsl(source)) @ _dicom_to_fsl(reference)


def to_flirt(matrices: Matrix, source: Grid, reference: Grid) -> Matrix:
    return _dicom_to_fsl(reference) @ np.linalg.inv(_dicom_to_fsl(source) @ matrices)


def _recast(field: NDArray[np.float32], linear: Matrix, base: Matrix) -> NDArray[np.float32]:
    """linear @ field[v] + base @ v at each voxel v."""
    out = np.empty_like(field)
    y, x = np.indices(field.shape[2:])
    for z in range(field.shape[1]):
        voxels = np.array([x, y, np.full_like(x, z), np.ones_like(x)])
        out[:, z] = np.tensordot(linear[:3, :3], field[:, z], 1) + np.tensordot(base[:3], voxels, 1)
    return out


def from_fnirt(field: NDArray[np.float32], header: Header, source: Grid, marked: bool) -> NDArray[np.float32]:
    """DICOM displacements on the field's own grid. A field that FNIRT has `marked` is relative."""
    to_dicom, origin = np.asarray(np.linalg.inv(_dicom_to_fsl(source)), float), _voxel_to_fsl(header.grid)
    if (
        not marked
        and _recast(field, np.eye(4), -origin).std(axis=(1, 2, 3)).sum() < field.std(axis=(1, 2, 3)).sum()
    ):
        log.info(
            f"{header.name}: holds positions rather than displacements, and is read as an absolute FSL warp"
        )
        origin = np.diag([0.0, 0.0, 0.0, 1.0])
    return _recast(field, to_dicom, to_dicom @ origin - header.grid.affine)


def to_fnirt(field: NDArray[np.float32], grid: Grid, source: Grid) -> NDArray[np.float32]:
    return _recast(field, _dicom_to_fsl(source), _dicom_to_fsl(source) @ grid.affine - _voxel_to_fsl(grid))
