"""Fields whose meaning the user states, as for MRtrix3, Workbench and learned registration.

voxwarp writes the RAS kinds too, and names the kind in the description.
"""

from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import RAS_TO_DICOM, translation
from voxwarp.io.images.nifti import OWN_DESCRIPTION
from voxwarp.io.transforms import fsl
from voxwarp.io.transforms.fields import NO_ORIGIN, read_in_units, read_world_field, recast
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.limits import MAX_MILLIMETRES
from voxwarp.volume import Header, Stack
from voxwarp.warps.steps import Step
from voxwarp.warps.warp import SFORM_CONVENTION, WarpField

_MRTRIX_COMMENT = "command_history:"


@frozen
class Stated:
    TOOL: str  # one of grammar.MEANINGS, such as ras-positions
    CONVENTION = SFORM_CONVENTION
    UNDERSTOOD = (
        rf"description: ({OWN_DESCRIPTION}|MRtrix|Connectome Workbench)|text: ({_MRTRIX_COMMENT}|centre:)"
    )

    def mark(self, file: TransformFile) -> str | None:
        if file.header:
            return "voxwarp's description" if file.header.description == OWN_DESCRIPTION + self.TOOL else None
        by_mrtrix = any(line.lstrip("# ").startswith(_MRTRIX_COMMENT) for line in file.lines[:20])
        return "MRtrix3's comment" if by_mrtrix and self.TOOL == "ras-positions" else None

    def read(self, file: TransformFile) -> list[Step]:
        units, _, kind = self.TOOL.partition("-")
        positions = kind == "positions"
        if not file.header:
            if units not in ("ras", "lps") or not positions:
                raise VoxwarpError(
                    f"{file.name}: is a matrix, so it can be ras-positions or lps-positions, but not "
                    "displacements or voxels"
                )
            to_dicom = RAS_TO_DICOM if units == "ras" else translation(0)
            return file.matrix_step(to_dicom @ file.matrices() @ to_dicom, self.CONVENTION)
        grid = file.require_field(self.TOOL).grid
        if units == "fsl":
            return fsl.read_field(file, positions)
        if units != "voxel":
            return read_world_field(file, grid, ras=units == "ras", positions=positions)
        # Positions count the source's voxels. Displacements do if it is named, or else the field's own.
        source = file.require_images(self.TOOL.upper())[0] if positions or file.images_were_named else grid
        return read_in_units(
            file,
            grid,
            file.convention(self.CONVENTION).view(source).affine,
            NO_ORIGIN if positions else translation(0),
        )

    def as_series(self, warp: WarpField) -> Stack:
        """A warp in true coordinates as a 4D field of this kind, which must be one of the RAS ones."""
        field = to_host(warp.field)
        origin = RAS_TO_DICOM @ warp.grid.affine if self.TOOL.endswith("positions") else NO_ORIGIN
        values = recast(field, RAS_TO_DICOM, origin)
        if warp.has_gaps:
            values[abs(field) >= MAX_MILLIMETRES] = float("nan")
        return Stack(Header(warp.name, warp.grid, 3, tr=1.0, description=OWN_DESCRIPTION + self.TOOL), values)
