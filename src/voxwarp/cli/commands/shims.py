"""The shims command."""

from pathlib import Path

from voxwarp.cli.declaring import command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.cli.names import AFNI_PROGRAMS, ANTS_PROGRAM
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.jobs.shims import ShimsRequest, write_shims


@command_for(ShimsRequest)
def shims(request: ShimsRequest, invocation: Invocation) -> None:
    """Write executables with AFNI's names that run voxwarp.

    With their folder first on PATH, scripts need no change.

    \b
    Example:
      voxwarp shims afni-shims
    """
    programs = [*AFNI_PROGRAMS, ANTS_PROGRAM] if request.ants else list(AFNI_PROGRAMS)
    with Outputs() as outputs:
        invocation.watch(outputs)
        write_shims(Path(request.folder), programs, outputs)
