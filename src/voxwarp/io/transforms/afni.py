"""AFNI's warps and matrices: DICOM displacements, and DICOM matrices that pull. Oblique grids are snapped."""

import re

from voxwarp.grid import Matrix
from voxwarp.io import text
from voxwarp.io.transforms.fields import why_not_a_warp
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.warps.steps import Step
from voxwarp.warps.warp import AFNI_CONVENTION, LABELS, Convention

TOOL, CONVENTION = "AFNI", AFNI_CONVENTION
# Heads a file that joins other tools' matrices. AFNI passes over it, and voxwarp places images as it says.
_PLACEMENT_NOTE = "# voxwarp: these matrices are for images placed by: "
_PLACEMENTS = {"their true coordinates": "true", "ITK's rules": "itk"}
_OWN_COMMENT = r"3d\w+ matrices \(DICOM-to-DICOM"
UNDERSTOOD = rf"labels: x_delta y_delta z_delta|text: ({_OWN_COMMENT}|{_PLACEMENT_NOTE[2:]})"


def _noted_placement(file: TransformFile) -> str | None:
    notes = (line.strip().removeprefix(_PLACEMENT_NOTE) for line in file.lines[:3])
    return next(filter(None, map(_PLACEMENTS.get, notes)), None)


def mark(file: TransformFile) -> str | None:
    if file.header:
        return "its labels x_delta, y_delta and z_delta" if file.header.labels[:3] == LABELS else None
    if _noted_placement(file):
        return "voxwarp's note that it keeps another tool's coordinates"
    own = any(re.match(_OWN_COMMENT, remark) for remark in text.remarks(file.lines[:3]))
    return "AFNI's comment" if own else None


def read(file: TransformFile) -> list[Step]:
    if file.header:
        header, values = file.require_field(TOOL), file.values()
        if not mark(file) and (reason := why_not_a_warp(header, values)):
            file.doubts.append(reason)
        return file.warp_step(header.grid, values, CONVENTION)
    placement = _noted_placement(file)
    return file.matrix_step(file.matrices(), Convention(placement, "linear") if placement else CONVENTION)


def format_matrices(
    matrices: Matrix, convention: Convention = CONVENTION, digits: int = 9, width: int = 14
) -> str:
    """A row of twelve numbers for each."""
    notes = [
        f"{_PLACEMENT_NOTE}{words}\n"
        for words, placement in _PLACEMENTS.items()
        if placement == convention.placement
    ]
    return "".join(notes) + text.format_table(matrices[:, :3].reshape(-1, 12), digits, width)
