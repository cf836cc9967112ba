"""The calc command."""

from voxwarp.cli.declaring import command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.calc import JOB, CalcRequest


@command_for(CalcRequest)
def calc(request: CalcRequest, invocation: Invocation) -> None:
    """Calculate with a stack of warps on one grid.

    The first operator gives the grid, so it must be &readnwarp or &identwarp.

    \b
    Push:    &readnwarp(FILE) &identwarp(FILE) &read4x4(FILE) &readpoly(FILE) &dup
    Arrange: &swap &swap(P,Q) &pop
    Replace: &invert &sqrt &invsqrt &sqrtpair &sqr &scale(A) &sum &sum(A,B)
             &compose, which turns the top A and the next B into B(A(x))
    Write:   &write(NAME) &apply(SOURCE,NAME)

    \b
    Example:
      voxwarp calc '&readnwarp(anat_WARP.nii) &invert &write(inverse.nii.gz)'
    """
    invocation.run(JOB, request)
