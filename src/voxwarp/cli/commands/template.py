"""The template command."""

from voxwarp.cli.declaring import command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.template import JOB, TemplateRequest


@command_for(TemplateRequest)
def template(request: TemplateRequest, invocation: Invocation) -> None:
    """Build a group's unbiased template from its scans.

    The folder gets template.nii.gz, mask.nii.gz, subjects.tsv and rounds.png, and for each image the files
    that register writes. If a run is stopped, the same command goes on from there.

    \b
    Example:
      voxwarp template scans/sub-*.nii.gz -o study --jacobians
    """
    invocation.run(JOB, request)
