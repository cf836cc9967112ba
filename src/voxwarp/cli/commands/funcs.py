"""The funcs command."""

from voxwarp.cli.declaring import command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.funcs import JOB, FuncsRequest


@command_for(FuncsRequest)
def funcs(request: FuncsRequest, invocation: Invocation) -> None:
    """Map a warp's Jacobian functionals, and count its folds.

    Positive bulk means that a voxel of the warp's grid maps to a larger region of the source.

    \b
    Example:
      voxwarp funcs anat_WARP.nii --log-jacobian --stencil central -o logjac.nii.gz
    """
    invocation.run(JOB, request)
