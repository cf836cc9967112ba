"""ITK's transforms, as ANTs and fMRIPrep write them. ITK's LPS coordinates are DICOM's.

A field has NIfTI intent 1007 and holds displacements; the largest float marks a voxel as unmapped.
"""

import re
from dataclasses import replace

import numpy as np

from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.grid import RAS_TO_DICOM, Grid, translation
from voxwarp.io.transforms import minc
from voxwarp.io.transforms.fields import recast
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.io.transforms.itk_files import Record, container_of, read_records
from voxwarp.io.transforms.itk_linear import LINEAR_KINDS, linear_matrix
from voxwarp.volume import WARP_LABELS, Header, Stack
from voxwarp.warps.steps import MatrixStep, Step, spline_step
from voxwarp.warps.warp import ITK_CONVENTION, VECTOR_INTENT

TOOL = "ITK"
CONVENTION = ITK_CONVENTION
INTENT = VECTOR_INTENT
RAS_INTENT = 1006  # ITK reads a field with this intent as RAS, and AFNI reads it as DICOM
# A cubic spline moves only points that have two knots on each side.
SPLINE_CONVENTION = replace(CONVENTION, kernel="bspline3", margin=-1 + 1e-4)

UNDERSTOOD = (
    r"intent: 100[67]|intent name: vector$|labels: x_delta y_delta z_delta|"
    r"text: (Insight Transform File|Transform \d+$|(Transform|Parameters|FixedParameters) ?:)|"
    rf"text: (MNI Transform File|{minc.ITK_COMMENT}|Transform_Type|Linear_Transform)"
)
_FIELD_KINDS = [
    "DisplacementFieldTransform",
    # These two smooth while registering, and what they store is a plain field.
    "GaussianSmoothingOnUpdateDisplacementFieldTransform",
    "BSplineSmoothingOnUpdateDisplacementFieldTransform",
]
_GRID_NUMBERS = 18  # the fixed parameters of a field or a spline: shape, origin, spacing and 3x3 directions
_HUGE = 1e38  # just under the largest float32


def mark(file: TransformFile) -> str | None:
    """Return what shows that the file is ITK's: a field's intent, or its kind of container. Else None."""
    if file.header:
        return "NIfTI intent 1007" if file.header.intent == INTENT else None
    if minc.is_by_itk(file):
        return f"its comment '{minc.ITK_COMMENT}'"
    container = container_of(file)
    return f"its {container} form" if container else None


def _as_dataset(record: Record, file: TransformFile, interleaved: bool) -> TransformFile:
    """Return `file` as if it were a dataset whose three volumes hold a field's or a spline's parameters.

    `interleaved` parameters give one voxel's x, y and z together. Others give every x, then every y, then z.
    """
    fixed = record.fixed.astype(float)
    shape = fixed[:3]
    if len(fixed) != _GRID_NUMBERS or record.parameters.size != 3 * shape.prod():
        raise VoxwarpError(f"{file.name}: its {record.kind} does not fill its grid")
    origin = fixed[3:6]
    spacing = fixed[6:9]
    directions = fixed[9:].reshape(3, 3)
    affine = translation(origin)
    affine[:3, :3] = directions * spacing
    grid = Grid.checked(shape.tolist(), affine, "ORIG", file.name)
    components = record.parameters.reshape(-1, 3).T if interleaved else record.parameters
    with np.errstate(over="ignore"):
        values = np.ascontiguousarray(components, np.float32).reshape(3, *grid.shape[::-1])
    return replace(file, image=Stack(Header(file.name, grid, 3, stored_dtype=record.stored_dtype), values))


def _read_field(file: TransformFile) -> list[Step]:
    """Return the step of a displacement field, with gaps where it holds the largest float of its type."""
    header = file.require_field(TOOL)
    # The values arrive as float32, in which the largest float64 has become infinity.
    largest = np.inf if header.stored_dtype == "float64" else np.finfo(np.float32).max
    values, gaps = file.values_and_gaps(lambda field: (field > _HUGE) & (field <= largest))
    if header.intent == RAS_INTENT:
        values = recast(values, RAS_TO_DICOM, np.zeros((4, 4)))
    grid = header.grid
    if header.labels[:3] == WARP_LABELS:
        # voxwarp's own fields lie where their sform says, even if a qform cannot express it.
        grid = grid.placed(grid.affine)
    return file.warp_step(grid, values, CONVENTION, gaps)


def _forward_steps(kind: str, record: Record, file: TransformFile) -> list[Step]:
    """Return the steps of a record that is read as `kind`, such as AffineTransform."""
    if kind in _FIELD_KINDS:
        return _read_field(_as_dataset(record, file, interleaved=True))
    if kind == "BSplineTransform":
        knots = _as_dataset(record, file, interleaved=False)
        coefficients = knots.warp(knots.require_field(TOOL).grid, knots.values(), SPLINE_CONVENTION)
        return [spline_step(coefficients)]
    if kind in LINEAR_KINDS:
        matrix = linear_matrix(kind, record.parameters.astype(float), record.fixed.astype(float), file.name)
        return file.matrix_step(matrix, CONVENTION)
    raise Unsupported(
        f"{file.name}: holds a {record.kind}, not a 3D affine, displacement field or cubic B-spline"
    )


def _steps_of(record: Record, file: TransformFile) -> list[Step]:
    """Return the steps of one record. A composite has none of its own, since its parts follow as records."""
    kind = re.sub(r"_(float|double)_3_3$", "", record.kind)
    if kind == "CompositeTransform":
        return []
    if kind.startswith("Inverse"):  # Slicer's types, which hold the parameters of the forward transform
        return [step.inverse() for step in _forward_steps(kind.removeprefix("Inverse"), record, file)]
    return _forward_steps(kind, record, file)


def read(file: TransformFile) -> list[Step]:
    """Return the steps of a field or a transform file, in the order that a point meets them.

    Several matrices that do not form a composite are one for each volume, as fMRIPrep stores motion.
    """
    if file.header:
        return _read_field(file)
    if minc.is_by_itk(file):
        return file.matrix_step(file.selected(minc.product_of(file)[None]), CONVENTION)
    records = read_records(file)
    steps = [step for record in records for step in _steps_of(record, file)]
    if not steps:
        raise VoxwarpError(f"{file.name}: holds no ITK transform")
    matrices = [step.matrices for step in steps if isinstance(step, MatrixStep)]
    if len(matrices) == len(records):  # every record is a matrix, so none is a composite
        return file.matrix_step(file.selected(np.concatenate(matrices)), CONVENTION)
    if file.name != file.path:
        raise VoxwarpError(f"{file.name}: a selector picks from a list of matrices, and this file is not one")
    return steps[::-1]  # ITK sends a point through a composite's last transform first
