"""The doctor command."""

import sys

import typer

from voxwarp import __version__
from voxwarp.cli.declaring import command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.doctor import DoctorRequest, examine


@command_for(DoctorRequest)
def doctor(request: DoctorRequest, invocation: Invocation) -> None:
    """Check each device against NumPy, and say how to mend it.

    It also times a GPU against the CPU, for auto: briefly, or with --speed in full. The status is 1 if a
    usable device is wrong, or the one named by --device cannot be used.

    \b
    Example:
      voxwarp doctor
    """
    print(f"voxwarp {__version__}, Python {sys.version.split()[0]}")
    states = []
    for finding in examine(request):
        print("\n".join(finding.lines), flush=True)
        states.append(finding.right)
    if False in states or not any(states):
        raise typer.Exit(1)
