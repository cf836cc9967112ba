"""The xyz command."""

from voxwarp.cli import console
from voxwarp.cli.declaring import command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.xyz import JOB, XyzRequest


@command_for(XyzRequest)
def xyz(request: XyzRequest, invocation: Invocation) -> None:
    """Send points, surfaces or streamlines through a chain.

    Points travel against images. The chain that pulls a subject's image into a template sends the
    template's points to the subject, so add --inverse to take a subject's points to the template.
    Without --output they are printed.

    \b
    Example:
      voxwarp xyz points.1D -w anat_WARP.nii -w anat.aff12.1D --inverse
    """
    printed = invocation.run(JOB, request)
    if isinstance(printed, bytes):
        console.show(printed)
