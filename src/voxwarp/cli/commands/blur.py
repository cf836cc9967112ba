"""The blur command."""

from voxwarp.cli.declaring import command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.blur import JOB, BlurRequest


@command_for(BlurRequest)
def blur(request: BlurRequest, invocation: Invocation) -> None:
    """Blur to a given smoothness, or by a fixed amount.

    \b
    Example:
      voxwarp blur errts.nii --mask mask.nii --fwhm 10 -o blurred.nii.gz --plot steps.png
      voxwarp blur errts.nii --mask mask.nii --add 6 -o plus_6mm.nii.gz
    """
    invocation.run(JOB, request)
