"""SPM's deformations, y_*.nii and iy_*.nii.

Segment, Normalise and Shoot describe them as a "Deformation", and set no intent. The Deformations utility
sets intent 1007 with the name "Mapping". Each voxel holds the RAS position, in mm, of the point of the
source that it takes; NaN marks a voxel that takes none.
"""

import re

from voxwarp.io.transforms.fields import read_world_field
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.warps.steps import Step
from voxwarp.warps.warp import LABELS, SFORM_CONVENTION, VECTOR_INTENT

TOOL, CONVENTION = "SPM", SFORM_CONVENTION
_DESCRIPTION = r"(Inverse )?Deformation( field| \(.*\))?$"
UNDERSTOOD = rf"intent: 1007|intent name: Mapping|description: {_DESCRIPTION}"


def mark(file: TransformFile) -> str | None:
    header = file.header
    if header and (header.intent, header.intent_name) == (VECTOR_INTENT, "Mapping"):
        return "NIfTI intent 1007, named Mapping"
    unmarked = header and header.tr is None and not header.intent and header.labels[:3] != LABELS
    described = header and unmarked and re.match(_DESCRIPTION, header.description)
    return f"its description '{described[0]}'" if described else None


def read(file: TransformFile) -> list[Step]:
    return read_world_field(file, file.require_field(TOOL).grid, ras=True, positions=True)
