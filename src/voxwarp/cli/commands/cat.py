"""The cat command."""

from voxwarp.cli import console
from voxwarp.cli.declaring import command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.cat import JOB, CatRequest


@command_for(CatRequest)
def cat(request: CatRequest, invocation: Invocation) -> None:
    """Write a chain as one warp, or its matrices as one matrix.

    \b
    Example:
      voxwarp cat anat_WARP.nii anat.aff12.1D -o total_WARP.nii.gz
    """
    printed = invocation.run(JOB, request)
    if isinstance(printed, bytes):
        console.show(printed)
