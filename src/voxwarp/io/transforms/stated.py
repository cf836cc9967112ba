"""Fields whose meaning the user states, as for MRtrix3, Workbench and learned registration.

voxwarp also writes the two RAS kinds, and names the kind in the header's description.
"""

import numpy as np

from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import RAS_TO_DICOM
from voxwarp.io.images.nifti import OWN_DESCRIPTION
from voxwarp.io.transforms import fsl
from voxwarp.io.transforms.fields import NO_ORIGIN, read_in_units, read_world_field, recast
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.limits import MAX_MILLIMETRES
from voxwarp.volume import Header, Stack
from voxwarp.warps.steps import Step
from voxwarp.warps.warp import SFORM_CONVENTION, WarpField

_MRTRIX_COMMENT = "command_history:"
_MARK_LINES = 20  # that comment is looked for in this many lines


@frozen
class Stated:
    """A format that is named for what its numbers are, and not for a tool. It follows `interface.Format`."""

    TOOL: str  # one of grammar.MEANINGS, such as ras-positions
    CONVENTION = SFORM_CONVENTION
    UNDERSTOOD = (
        rf"description: ({OWN_DESCRIPTION}|MRtrix|Connectome Workbench)|text: ({_MRTRIX_COMMENT}|centre:)"
    )

    def mark(self, file: TransformFile) -> str | None:
        """Return what shows that the file has this meaning: voxwarp's description or MRtrix3's comment."""
        if file.header:
            return "voxwarp's description" if file.header.description == OWN_DESCRIPTION + self.TOOL else None
        by_mrtrix = any(line.lstrip("# ").startswith(_MRTRIX_COMMENT) for line in file.lines[:_MARK_LINES])
        return "MRtrix3's comment" if by_mrtrix and self.TOOL == "ras-positions" else None

    def read(self, file: TransformFile) -> list[Step]:
        """Return the step of a field with this meaning, or of matrices that pull in RAS or LPS mm."""
        units, _, kind = self.TOOL.partition("-")
        positions = kind == "positions"
        if not file.header:
            if units not in ("ras", "lps") or not positions:
                raise VoxwarpError(
                    f"{file.name}: is a matrix, so it can be ras-positions or lps-positions, "
                    "but not displacements or voxels"
                )
            to_dicom = RAS_TO_DICOM if units == "ras" else np.eye(4)
            return file.matrix_step(to_dicom @ file.matrices() @ to_dicom, self.CONVENTION)
        grid = file.require_field(self.TOOL).grid
        if units == "fsl":
            return fsl.read_field(file, positions)
        if units != "voxel":
            return read_world_field(file, grid, ras=units == "ras", positions=positions)
        # Positions count the source's voxels. So do displacements if it is named, or else the field's own.
        counted = grid
        if positions or file.images_were_named:
            counted, _ = file.require_images(self.TOOL.upper())
        to_dicom = file.convention(self.CONVENTION).view(counted).affine
        return read_in_units(file, grid, to_dicom, NO_ORIGIN if positions else np.eye(4))

    def as_series(self, warp: WarpField) -> Stack:
        """Return a warp as a 4D field with this meaning, which must be ras-positions or ras-displacements.

        The warp must be in true coordinates. Its unmapped voxels become NaN.
        """
        field = to_host(warp.field)
        origin = RAS_TO_DICOM @ warp.grid.affine if self.TOOL.endswith("positions") else NO_ORIGIN
        values = recast(field, RAS_TO_DICOM, origin)
        if warp.has_gaps:
            values[abs(field) >= MAX_MILLIMETRES] = float("nan")
        return Stack(Header(warp.name, warp.grid, 3, tr=1.0, description=OWN_DESCRIPTION + self.TOOL), values)
