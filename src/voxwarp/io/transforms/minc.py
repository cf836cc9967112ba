"""MINC's transform files, such as FreeSurfer's talairach.xfm.

Their matrices are in RAS mm, and push: they send a point of the source to its place in the reference. ITK
borrows the format for a matrix of its own, and says so in a comment.
"""

import re

import numpy as np

from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.grid import RAS_TO_DICOM, Matrix, inverse
from voxwarp.io.text import parse_number
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.io.transforms.matrices import as_matrices
from voxwarp.warps.steps import Step
from voxwarp.warps.warp import SFORM_CONVENTION

TOOL = "MINC"
CONVENTION = SFORM_CONVENTION
_FIRST_LINE = "MNI Transform File"
ITK_COMMENT = "%ITK-XFM writer"
_MARK_LINES = 200  # Transform_Type is looked for in this many lines
# A file's comments are the history of the commands that made it. `read` refuses unknown entries.
UNDERSTOOD = rf"text: ({_FIRST_LINE}|%|\w+ ?=)"


def is_by_itk(file: TransformFile) -> bool:
    """Return whether ITK wrote the file, in which case its matrix pulls in LPS mm."""
    return any(line.strip() == ITK_COMMENT for line in file.lines[:_MARK_LINES])


def mark(file: TransformFile) -> str | None:
    """Return what shows that the file is MINC's: its Transform_Type, or its first line. Else None."""
    if is_by_itk(file):
        return None
    if any(re.match(r"\s*Transform_Type\s*=", line) for line in file.lines[:_MARK_LINES]):
        return "its Transform_Type"
    return f"its first line, '{_FIRST_LINE}'" if _FIRST_LINE in file.lines[:1] else None


def product_of(file: TransformFile) -> Matrix:
    """Return the product of all the file's linear transforms. A point goes through the first one first."""
    body = " ".join(re.split("[%#]", line)[0] for line in file.lines).strip()
    if not body.startswith(_FIRST_LINE):
        raise VoxwarpError(f"{file.name}: does not start with '{_FIRST_LINE}', as MINC's transforms do")
    product = np.eye(4)
    inverted = False
    count = 0
    for entry in body.removeprefix(_FIRST_LINE).split(";"):
        if not entry.strip():
            continue
        key, _, value = (part.strip() for part in entry.partition("="))
        if (key, value) == ("Transform_Type", "Linear"):
            inverted = False
        elif key == "Invert_Flag" and value in ("True", "False"):
            inverted = value == "True"
        elif key == "Linear_Transform":
            numbers = [parse_number(word, file.name) for word in value.split()]
            (matrix,) = as_matrices(np.array([numbers]), file.name)
            if inverted:
                matrix = inverse(matrix)
            product = matrix @ product
            count += 1
        else:
            raise Unsupported(
                f"{file.name}: holds '{entry.strip()[:60]}', and only MINC's linear transforms can be read"
            )
    if not count:
        raise VoxwarpError(f"{file.name}: holds no Linear_Transform")
    return product


def read(file: TransformFile) -> list[Step]:
    """Return one step for all the file's linear transforms, which are applied to the image in their order."""
    pulling = RAS_TO_DICOM @ inverse(product_of(file)) @ RAS_TO_DICOM
    return file.matrix_step(file.selected(pulling[None]), CONVENTION)
