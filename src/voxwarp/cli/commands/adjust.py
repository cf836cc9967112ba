"""The adjust command."""

from voxwarp.cli.declaring import command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.adjust import JOB, AdjustRequest


@command_for(AdjustRequest)
def adjust(request: AdjustRequest, invocation: Invocation) -> None:
    """Adjust a group's warps so that their mean is the identity.

    \b
    Example:
      voxwarp adjust sub1_WARP.nii sub2_WARP.nii --out-dir adjusted
    """
    invocation.run(JOB, request)
