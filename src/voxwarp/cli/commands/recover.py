"""The recover command."""

from voxwarp.cli import console
from voxwarp.cli.declaring import command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.recover import RecoverRequest
from voxwarp.jobs.recover import recover as resolve


@command_for(RecoverRequest)
def recover(request: RecoverRequest, invocation: Invocation) -> None:
    """Show what a killed run left, and resolve it as you choose.

    Without an option it changes nothing. No choice deletes the last copy of an original, or a file
    that was changed since: those are kept beside it, as NAME.original or NAME.displaced.

    \b
    Example:
      voxwarp recover sub1_WARP.nii
    """
    for line in resolve(request.path, request.choice):
        console.show(f"{line}\n")
