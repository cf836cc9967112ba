"""SPM's deformations, y_*.nii and iy_*.nii.

Segment, Normalise and Shoot describe them as a "Deformation", and set no intent. The Deformations utility
sets intent 1007 with the name "Mapping". Each voxel holds the RAS position, in mm, of the point of the
source that it takes; NaN marks a voxel that takes none.
"""

import re

from voxwarp.io.transforms.fields import read_world_field
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.volume import WARP_LABELS
from voxwarp.warps.steps import Step
from voxwarp.warps.warp import SFORM_CONVENTION, VECTOR_INTENT

TOOL = "SPM"
CONVENTION = SFORM_CONVENTION
_DESCRIPTION = r"(Inverse )?Deformation( field| \(.*\))?$"
UNDERSTOOD = rf"intent: 1007|intent name: Mapping|description: {_DESCRIPTION}"


def mark(file: TransformFile) -> str | None:
    """Return what shows that a dataset is SPM's: its named intent, or its description. Else None."""
    header = file.header
    if not header:
        return None
    if header.intent == VECTOR_INTENT and header.intent_name == "Mapping":
        return "NIfTI intent 1007, named Mapping"
    # The description counts only where the vectors lie on a fifth axis, and no other tool has left a mark.
    if header.tr is not None or header.intent or header.labels[:3] == WARP_LABELS:
        return None
    described = re.match(_DESCRIPTION, header.description)
    return f"its description '{described[0]}'" if described else None


def read(file: TransformFile) -> list[Step]:
    """Return the step of a deformation, which holds positions in RAS mm."""
    return read_world_field(file, file.require_field(TOOL).grid, ras=True, positions=True)
