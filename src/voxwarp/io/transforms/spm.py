"""SPM's deformations, y_*.nii and iy_*.nii.

They are known by NIfTI intent 1007 with the name "Mapping". Each voxel holds the RAS position, in mm,
of the point of the source that it takes; NaN marks a voxel that takes none.
"""

from voxwarp.io.transforms.fields import read_world_field
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.warps.steps import Step
from voxwarp.warps.warp import SFORM_CONVENTION, VECTOR_INTENT

TOOL, CONVENTION = "SPM", SFORM_CONVENTION


def mark(file: TransformFile) -> str | None:
    marked = file.header and (file.header.intent, file.header.intent_name) == (VECTOR_INTENT, "Mapping")
    return "NIfTI intent 1007, named Mapping" if marked else None


def read(file: TransformFile) -> list[Step]:
    return read_world_field(file, file.require_field(TOOL).grid, ras=True, positions=True)
