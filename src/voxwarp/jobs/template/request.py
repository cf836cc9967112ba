"""What `template` can be asked."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Annotated

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.io.inputs import PathLike
from voxwarp.jobs.options import FLAG, NUMBER, PATH, PATHS, Option
from voxwarp.jobs.request import OUTPUT_FLAGS, SCHEDULER, ComputingRequest


@frozen
class TemplateRequest(ComputingRequest):
    images: Annotated[
        Sequence[PathLike],
        Option(
            PATHS,
            "The files of two or more scans of one contrast.",
            "IMAGE...",
            is_argument=True,
            several=True,
        ),
    ]
    _: KW_ONLY
    output: Annotated[PathLike, Option(PATH, "The folder for the results.", "FOLDER", OUTPUT_FLAGS)]
    start_from: Annotated[
        PathLike | None,
        Option(
            PATH, "An image to start from. The template takes its pose and grid, but not its shape.", "IMAGE"
        ),
    ] = None
    dxyz: Annotated[
        float | None,
        Option(
            NUMBER,
            "The size of the template's voxels. Default: that of `start_from`, or the scans' median.",
            "MM",
        ),
    ] = None
    jacobians: Annotated[bool, Option(FLAG, "Also write the log-Jacobian of each subject's warp.")] = False
    scheduler: Annotated[str | None, SCHEDULER] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dxyz is not None and not 1e-6 < self.dxyz < 1e6:
            raise VoxwarpError(f"`dxyz` must be a positive number of mm, not {self.dxyz:g}")
