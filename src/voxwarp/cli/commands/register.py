"""The register command."""

import json
import logging
from collections.abc import Iterator

from voxwarp.cli import console
from voxwarp.cli.declaring import AsJson, command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.register import JOB, RegisterRequest, Report


def _lines(report: Report) -> Iterator[str]:
    contrast = "the same contrast" if report["same_contrast"] else "different contrasts"
    yield f"The images have {contrast}, so the metric was {report['metric']}."
    forward, backward = report["commands"]
    yield "To bring an image from the source's space into the master's (for labels, use --ainterp label):"
    yield f"  {forward}"
    yield "And the other way:"
    yield f"  {backward}"


@command_for(RegisterRequest)
def register(request: RegisterRequest, invocation: Invocation, as_json: AsJson = False) -> None:
    """Estimate the transform that brings an image onto another.

    It writes PREFIX0GenericAffine.mat, PREFIX1Warp.nii.gz, PREFIX1InverseWarp.nii.gz and PREFIXWarped.nii.gz,
    as ANTs does. The images may differ in pose, contrast and voxel size, and either may have a skull.

    \b
    Example:
      voxwarp register anat.nii --master template.nii -o anat_ --plot anat.png
    """
    report = invocation.run(JOB, request).report
    if as_json:
        console.show(f"{json.dumps(report)}\n")
    elif console.printer().shows(logging.INFO):
        console.show("".join(f"{line}\n" for line in _lines(report)))
