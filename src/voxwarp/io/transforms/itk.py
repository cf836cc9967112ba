"""ITK's transforms, as ANTs and fMRIPrep write them. ITK's LPS coordinates are DICOM's.

A field has NIfTI intent 1007 and holds displacements; the largest float marks a voxel as unmapped.
"""

import re
from dataclasses import replace

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.grid import RAS_TO_DICOM, Grid, Matrix, translation
from voxwarp.io.transforms.fields import recast
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.io.transforms.itk_files import Record, container_of, read_records
from voxwarp.io.transforms.matrices import as_matrices
from voxwarp.volume import Header, Stack
from voxwarp.warps.steps import MatrixStep, Step, spline_step
from voxwarp.warps.warp import ITK_CONVENTION, LABELS, VECTOR_INTENT

TOOL, CONVENTION = "ITK", ITK_CONVENTION
INTENT, RAS_INTENT = VECTOR_INTENT, 1006  # ITK reads the second as RAS, and AFNI as DICOM
# A cubic spline moves only points that have two knots on each side.
SPLINE_CONVENTION = replace(CONVENTION, kernel="bspline3", margin=-1 + 1e-4)

_PARAMETER_COUNTS = {
    "AffineTransform": 12,
    "MatrixOffsetTransformBase": 12,
    "Rigid3DTransform": 12,
    "Euler3DTransform": 6,
    "VersorRigid3DTransform": 6,
    "Similarity3DTransform": 7,
    "TranslationTransform": 3,
    "IdentityTransform": 0,
}


def mark(file: TransformFile) -> str | None:
    if file.header:
        return "NIfTI intent 1007" if file.header.intent == INTENT else None
    return (container := container_of(file)) and f"its {container} form"


def _rotation(kind: str, record: Record) -> Matrix:
    from scipy.spatial.transform import Rotation

    x, y, z = record.parameters[:3]
    if kind != "Euler3DTransform":
        return Rotation.from_quat([x, y, z, np.sqrt(max(0, 1 - x * x - y * y - z * z))]).as_matrix()
    if len(record.fixed) > 3 and record.fixed[3]:
        return Rotation.from_euler("ZYX", [z, y, x]).as_matrix()
    return Rotation.from_euler("ZXY", [z, x, y]).as_matrix()


def _matrix(kind: str, record: Record, name: str) -> Matrix:
    values, count = record.parameters.astype(float), _PARAMETER_COUNTS[kind]
    if len(values) != count or (count > 3 and len(record.fixed) < 3) or not np.isfinite(values).all():
        raise VoxwarpError(f"{name}: its {kind} does not have {count} finite parameters and a centre")
    matrix = np.eye(4)
    if count == 12:
        matrix[:3, :3], matrix[:3, 3] = values[:9].reshape(3, 3), values[9:]
    elif count >= 6:
        matrix[:3, :3] = _rotation(kind, record) * (values[6] if count == 7 else 1)
        matrix[:3, 3] = values[3:6]
    elif count == 3:
        matrix[:3, 3] = values
    centre = record.fixed[:3] if count > 3 else np.zeros(3)
    return as_matrices(translation(centre) @ matrix @ translation(-centre), name)


def _as_dataset(record: Record, file: TransformFile, interleaved: bool) -> TransformFile:
    """A field's or spline's parameters, as a dataset would hold them."""
    fixed = record.fixed.astype(float)
    if len(fixed) != 18 or record.parameters.size != 3 * fixed[:3].prod():
        raise VoxwarpError(f"{file.name}: its {record.kind} does not fill its grid")
    affine = translation(fixed[3:6])
    affine[:3, :3] = fixed[9:].reshape(3, 3) * fixed[6:9]
    grid = Grid.checked(fixed[:3].tolist(), affine, "ORIG", file.name)
    components = record.parameters.reshape(-1, 3).T if interleaved else record.parameters
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(components, np.float32).reshape(3, *grid.shape[::-1])
    return replace(file, image=Stack(Header(file.name, grid, 3, stored_dtype=record.stored_dtype), values))


def _read_field(file: TransformFile) -> list[Step]:
    header = file.require_field(TOOL)
    largest = np.inf if header.stored_dtype == "float64" else np.finfo(np.float32).max  # once it is float32
    values, gaps = file.values_and_gaps(lambda field: (field > 1e38) & (field <= largest))
    if header.intent == RAS_INTENT:
        values = recast(values, RAS_TO_DICOM, np.zeros((4, 4)))
    # voxwarp's own fields lie where their sform says, even if a qform cannot express it.
    grid = header.grid.placed(header.grid.affine) if header.labels[:3] == LABELS else header.grid
    return file.warp_step(grid, values, CONVENTION, gaps)


def _steps_of(record: Record, file: TransformFile) -> list[Step]:
    kind = re.sub(r"_(float|double)_3_3$", "", record.kind)
    if kind.endswith("DisplacementFieldTransform"):
        return _read_field(_as_dataset(record, file, interleaved=True))
    if kind == "BSplineTransform":
        knots = _as_dataset(record, file, interleaved=False)
        return [spline_step(knots.warp(knots.require_field(TOOL).grid, knots.values(), SPLINE_CONVENTION))]
    if kind in _PARAMETER_COUNTS:
        return file.matrix_step(_matrix(kind, record, file.name), CONVENTION)
    if kind != "CompositeTransform":
        raise VoxwarpError(
            f"{file.name}: holds a {record.kind}, not a 3D affine, displacement field or cubic B-spline"
        )
    return []


def read(file: TransformFile) -> list[Step]:
    """Several matrices that do not form a composite are one for each volume, as fMRIPrep stores motion."""
    if file.header:
        return _read_field(file)
    records = read_records(file)
    steps = [step for record in records for step in _steps_of(record, file)]
    if not steps:
        raise VoxwarpError(f"{file.name}: holds no ITK transform")
    matrices = [step.matrices for step in steps if isinstance(step, MatrixStep)]
    return (
        file.matrix_step(np.concatenate(matrices), CONVENTION)
        if len(matrices) == len(records)
        else steps[::-1]
    )
