"""ITK's transforms, as ANTs and fMRIPrep write them. ITK's LPS coordinates are DICOM's.

A field has NIfTI intent 1007 and holds displacements; the largest float marks a voxel as unmapped.
"""

import re
from dataclasses import replace

import numpy as np

from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.grid import RAS_TO_DICOM, Grid, translation
from voxwarp.io.transforms.fields import recast
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.io.transforms.itk_files import Record, container_of, read_records
from voxwarp.io.transforms.itk_linear import LINEAR_KINDS, linear_matrix
from voxwarp.volume import Header, Stack
from voxwarp.warps.steps import MatrixStep, Step, spline_step
from voxwarp.warps.warp import ITK_CONVENTION, LABELS, VECTOR_INTENT

TOOL, CONVENTION = "ITK", ITK_CONVENTION
INTENT, RAS_INTENT = VECTOR_INTENT, 1006  # ITK reads the second as RAS, and AFNI as DICOM
# A cubic spline moves only points that have two knots on each side.
SPLINE_CONVENTION = replace(CONVENTION, kernel="bspline3", margin=-1 + 1e-4)

UNDERSTOOD = (
    r"intent: 100[67]|labels: x_delta y_delta z_delta|"
    r"text: (Insight Transform File|Transform \d+$|(Transform|Parameters|FixedParameters) ?:)"
)
# The smoothing is done while registering, and what is stored is a plain field.
_FIELD_KINDS = [
    f"{start}DisplacementFieldTransform"
    for start in ("", "GaussianSmoothingOnUpdate", "BSplineSmoothingOnUpdate")
]


def mark(file: TransformFile) -> str | None:
    if file.header:
        return "NIfTI intent 1007" if file.header.intent == INTENT else None
    return (container := container_of(file)) and f"its {container} form"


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


def _forward_steps(kind: str, record: Record, file: TransformFile) -> list[Step]:
    if kind in _FIELD_KINDS:
        return _read_field(_as_dataset(record, file, interleaved=True))
    if kind == "BSplineTransform":
        knots = _as_dataset(record, file, interleaved=False)
        return [spline_step(knots.warp(knots.require_field(TOOL).grid, knots.values(), SPLINE_CONVENTION))]
    if kind in LINEAR_KINDS:
        matrix = linear_matrix(kind, record.parameters.astype(float), record.fixed.astype(float), file.name)
        return file.matrix_step(matrix, CONVENTION)
    raise Unsupported(
        f"{file.name}: holds a {record.kind}, not a 3D affine, displacement field or cubic B-spline"
    )


def _steps_of(record: Record, file: TransformFile) -> list[Step]:
    """Slicer's Inverse... types hold the parameters of the forward transform."""
    kind = re.sub(r"_(float|double)_3_3$", "", record.kind)
    steps = [] if kind == "CompositeTransform" else _forward_steps(kind.removeprefix("Inverse"), record, file)
    return [step.inverse() for step in steps] if kind.startswith("Inverse") else steps


def read(file: TransformFile) -> list[Step]:
    """Several matrices that do not form a composite are one for each volume, as fMRIPrep stores motion."""
    if file.header:
        return _read_field(file)
    records = read_records(file)
    steps = [step for record in records for step in _steps_of(record, file)]
    if not steps:
        raise VoxwarpError(f"{file.name}: holds no ITK transform")
    matrices = [step.matrices for step in steps if isinstance(step, MatrixStep)]
    if len(matrices) == len(records):
        return file.matrix_step(file.selected(np.concatenate(matrices)), CONVENTION)
    if file.name != file.path:
        raise VoxwarpError(f"{file.name}: a selector picks from a list of matrices, and this file is not one")
    return steps[::-1]
