"""NiftyReg's transforms, all in RAS mm. A field has the intent name NREG_TRANS, and intent_p1 gives its kind.

Its matrices pull, and have no mark. A spline grid may carry two as extensions: a point goes through the
first, the spline, then the second.
"""

from dataclasses import replace

import numpy as np

from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.grid import RAS_TO_DICOM
from voxwarp.io.transforms.fields import read_world_field
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.io.transforms.matrices import as_matrices
from voxwarp.volume import Header
from voxwarp.warps.steps import Step, WarpStep, spline_step
from voxwarp.warps.warp import SFORM_CONVENTION

TOOL, CONVENTION = "NiftyReg", SFORM_CONVENTION
POSITIONS, DISPLACEMENTS, CUBIC_SPLINE = 0, 1, 2  # a spline's knots hold positions
UNDERSTOOD = r"intent: 1007|intent name: NREG_TRANS|description: .*NiftyReg|extension 0:"


def mark(file: TransformFile) -> str | None:
    return (
        "the NIfTI intent name NREG_TRANS"
        if file.header and file.header.intent_name == "NREG_TRANS"
        else None
    )


def read(file: TransformFile) -> list[Step]:
    if not file.header:
        return file.matrix_step(RAS_TO_DICOM @ file.matrices() @ RAS_TO_DICOM, CONVENTION)
    header = file.require_field(TOOL)
    kind = header.intent_parameters[0]
    if not mark(file):
        raise VoxwarpError(
            f"{file.name}: lacks NiftyReg's mark; say `format='ras-positions'` or "
            "`format='ras-displacements'`"
        )
    if kind not in (POSITIONS, DISPLACEMENTS, CUBIC_SPLINE):
        raise Unsupported(
            f"{file.name}: holds NiftyReg's velocities or linear knots (kind {kind:g}); "
            "make a field with reg_transform -def"
        )
    steps = read_world_field(file, header.grid, ras=True, positions=kind != DISPLACEMENTS)
    if kind != CUBIC_SPLINE:
        return steps
    assert isinstance(steps[0], WarpStep)
    spline = spline_step(replace(steps[0].warp, convention=replace(steps[0].convention, kernel="bspline3")))
    before, after = ([*_extension_steps(file, header), [], []])[:2]
    return [*before, spline, *after]


def _extension_steps(file: TransformFile, header: Header) -> list[list[Step]]:
    found = []
    for contents in (contents for code, contents in header.extensions if code == 0):
        if len(contents) < 64:
            raise VoxwarpError(f"{file.name}: has an extension that is too short for NiftyReg's matrix")
        order = "<" if contents[60:64] == np.array(1, "<f4").tobytes() else ">"
        matrix = as_matrices(np.frombuffer(contents, f"{order}f4", 16).reshape(4, 4).astype(float), file.name)
        found.append(file.matrix_step(RAS_TO_DICOM @ matrix @ RAS_TO_DICOM, CONVENTION))
    return found
