"""AFNI's warps and matrices.

A warp holds displacements in DICOM mm. A matrix is in DICOM mm too, and pulls: it sends a point of the
reference to its place in the source. An oblique grid is snapped to the nearest coordinate axes, as in AFNI.
"""

import re

from voxwarp.grid import Matrix
from voxwarp.io import text
from voxwarp.io.transforms.fields import why_not_a_warp
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.volume import WARP_LABELS
from voxwarp.warps.steps import Step
from voxwarp.warps.warp import AFNI_CONVENTION, Convention

TOOL = "AFNI"
CONVENTION = AFNI_CONVENTION
# A comment at the top of a file that joins other tools' matrices. AFNI ignores it, and voxwarp places images
# as it says. It ends in one of the keys of _PLACEMENTS.
_PLACEMENT_NOTE = "# voxwarp: these matrices are for images placed by: "
_PLACEMENTS = {"their true coordinates": "true", "ITK's rules": "itk"}
_OWN_COMMENT = r"3d\w+ matrices \(DICOM-to-DICOM"
_MARK_LINES = 3  # either comment counts only within this many lines of the top
UNDERSTOOD = rf"labels: x_delta y_delta z_delta|text: ({_OWN_COMMENT}|{_PLACEMENT_NOTE[2:]})"


def _noted_placement(file: TransformFile) -> str | None:
    """Return the placement of images that voxwarp's note at the top of a matrix file asks for, or None."""
    for line in file.lines[:_MARK_LINES]:
        words = line.strip().removeprefix(_PLACEMENT_NOTE)
        if words in _PLACEMENTS:
            return _PLACEMENTS[words]
    return None


def mark(file: TransformFile) -> str | None:
    """Return what shows that the file is AFNI's: a warp's labels, or a matrix file's comment. Else None."""
    if file.header:
        return "its labels x_delta, y_delta and z_delta" if file.header.labels[:3] == WARP_LABELS else None
    if _noted_placement(file):
        return "voxwarp's note that it keeps another tool's coordinates"
    if any(re.match(_OWN_COMMENT, remark) for remark in text.remarks(file.lines[:_MARK_LINES])):
        return "AFNI's comment"
    return None


def read(file: TransformFile) -> list[Step]:
    """Return the step of a warp or a matrix file.

    If a dataset has no mark and does not look like a warp, the reason is added to `file.doubts`.
    """
    if file.header:
        header = file.require_field(TOOL)
        values = file.values()
        if not mark(file):
            reason = why_not_a_warp(header, values)
            if reason:
                file.doubts.append(reason)
        return file.warp_step(header.grid, values, CONVENTION)
    placement = _noted_placement(file)
    convention = Convention(placement, "linear") if placement else CONVENTION
    return file.matrix_step(file.matrices(), convention)


def format_matrices(
    matrices: Matrix, convention: Convention = CONVENTION, digits: int = 9, width: int = 14
) -> str:
    """Return the text of an .aff12.1D file, with a row of twelve numbers for each matrix of (n, 4, 4).

    If `convention` does not place images as AFNI does, a note at the top says so.
    """
    table = text.format_table(matrices[:, :3].reshape(-1, 12), digits, width)
    for words, placement in _PLACEMENTS.items():
        if placement == convention.placement:
            return f"{_PLACEMENT_NOTE}{words}\n{table}"
    return table


def marked_matrices(matrices: Matrix, convention: Convention = CONVENTION) -> str:
    """Return `format_matrices`, under the comment by which a file of any name is known for AFNI's."""
    text = format_matrices(matrices, convention)
    return text if text.startswith("#") else f"# 3dAllineate matrices (DICOM-to-DICOM, row-by-row):\n{text}"
