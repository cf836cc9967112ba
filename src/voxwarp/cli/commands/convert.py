"""The convert command."""

from voxwarp.cli.declaring import command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.convert import JOB, ConvertRequest


@command_for(ConvertRequest)
def convert(request: ConvertRequest, invocation: Invocation) -> None:
    """Rewrite a transform for another tool.

    FSL's transforms need both images. The others need an image only if it is oblique.

    \b
    Example:
      voxwarp convert anat_WARP.nii --to fsl --source anat.nii --reference template.nii -o fnirt.nii.gz
    """
    invocation.run(JOB, request)
