"""NiftyReg's transforms, all in RAS mm. A field has the intent name NREG_TRANS, and intent_p1 gives its kind.

NiftyReg's matrices pull, from the reference to the source, and only RNiftyReg marks them. A spline's file may
carry two of them as NIfTI extensions. A point then goes through the first, the spline, and the second.
"""

from dataclasses import replace

import numpy as np

from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.grid import RAS_TO_DICOM
from voxwarp.io.text import remarks
from voxwarp.io.transforms.fields import read_world_field
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.io.transforms.matrices import as_matrices
from voxwarp.volume import Header
from voxwarp.warps.steps import Step, WarpStep, spline_step
from voxwarp.warps.warp import SFORM_CONVENTION

TOOL = "NiftyReg"
CONVENTION = SFORM_CONVENTION
POSITIONS, DISPLACEMENTS, CUBIC_SPLINE = 0, 1, 2  # values of intent_p1; a spline's knots hold positions
_MATRIX_EXTENSION = 0  # the code of a NIfTI extension that holds a matrix
_MATRIX_BYTES = 64  # 4x4 float32
_COMMENT = "affineType: niftyreg"  # as RNiftyReg and TractoR write it
_MARK_LINES = 20
UNDERSTOOD = rf"intent: 1007|intent name: NREG_TRANS|description: .*NiftyReg|extension 0:|text: {_COMMENT}$"


def mark(file: TransformFile) -> str | None:
    """Return the intent name or the comment that shows a file to be NiftyReg's, or None."""
    if file.header and file.header.intent_name == "NREG_TRANS":
        return "the NIfTI intent name NREG_TRANS"
    if _COMMENT in remarks(file.lines[:_MARK_LINES]):
        return f"its comment '{_COMMENT}'"
    return None


def read(file: TransformFile) -> list[Step]:
    """Return the steps of a matrix file, a field, or a cubic spline with the matrices that it carries."""
    if not file.header:
        return file.matrix_step(RAS_TO_DICOM @ file.matrices() @ RAS_TO_DICOM, CONVENTION)
    header = file.require_field(TOOL)
    kind = header.intent_parameters[0]
    if not mark(file):
        raise VoxwarpError(
            f"{file.name}: lacks NiftyReg's mark; "
            "say `format='ras-positions'` or `format='ras-displacements'`"
        )
    if kind not in (POSITIONS, DISPLACEMENTS, CUBIC_SPLINE):
        raise Unsupported(
            f"{file.name}: holds NiftyReg's velocities or linear knots (kind {kind:g}); "
            "make a field with reg_transform -def"
        )
    steps = read_world_field(file, header.grid, ras=True, positions=kind != DISPLACEMENTS)
    if kind != CUBIC_SPLINE:
        return steps
    knots = steps[0]
    assert isinstance(knots, WarpStep)
    spline = spline_step(replace(knots.warp, convention=replace(knots.convention, kernel="bspline3")))
    matrices = _extension_steps(file, header)
    return [*matrices[:1], spline, *matrices[1:2]]


def _extension_steps(file: TransformFile, header: Header) -> list[Step]:
    """Return a step for each matrix in the header's NIfTI extensions."""
    steps: list[Step] = []
    for code, contents in header.extensions:
        if code != _MATRIX_EXTENSION:
            continue
        if len(contents) < _MATRIX_BYTES:
            raise VoxwarpError(f"{file.name}: has an extension that is too short for NiftyReg's matrix")
        # A matrix's last number is 1, which shows the byte order.
        last_number = contents[_MATRIX_BYTES - 4 : _MATRIX_BYTES]
        dtype = "<f4" if last_number == np.array(1, "<f4").tobytes() else ">f4"
        matrix = as_matrices(np.frombuffer(contents, dtype, 16).reshape(4, 4).astype(float), file.name)
        steps += file.matrix_step(RAS_TO_DICOM @ matrix @ RAS_TO_DICOM, CONVENTION)
    return steps
