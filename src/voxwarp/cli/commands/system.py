"""The commands about where voxwarp runs, and what a bad day leaves: doctor, shims and recover."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from voxwarp import __version__
from voxwarp.cli import console
from voxwarp.cli.names import AFNI_PROGRAMS, ANTS_PROGRAM
from voxwarp.cli.options import Device, Threads, argument, option
from voxwarp.errors import VoxwarpError
from voxwarp.io.atomic.outputs import Outputs


def doctor(device: Device = None, threads: Threads = None) -> None:
    """Check each device against NumPy, and say how to mend it.

    It also times a GPU against the CPU, for auto. The status is 1 if a usable device is wrong, or the
    one named by --device cannot be used.

    \b
    Example:
      voxwarp doctor
    """
    from voxwarp.jobs.doctor import examine

    print(f"voxwarp {__version__}, Python {sys.version.split()[0]}")
    states = []
    for finding in examine(device, threads):
        print("\n".join(finding.lines), flush=True)
        states.append(finding.right)
    if False in states or not any(states):
        raise typer.Exit(1)


def shims(
    context: typer.Context,
    folder: Annotated[Path, argument("DIR", "Where to write them; put it first on PATH.")],
    ants: Annotated[bool, option("--ants", help="Also write antsApplyTransforms.")] = False,
) -> None:
    """Write executables with AFNI's names that run voxwarp.

    With their folder first on PATH, scripts need no change.

    \b
    Example:
      voxwarp shims afni-shims
    """
    from voxwarp.jobs.shims import write_shims

    with Outputs() as outputs:
        context.obj.watch(outputs)
        write_shims(folder, [*AFNI_PROGRAMS, *[ANTS_PROGRAM] * ants], outputs)


def recover(
    path: Annotated[
        str, argument("PATH", "A file that a killed run was replacing, its marker, or its folder.")
    ],
    undo: Annotated[bool, option("--undo", help="Put the originals back.")] = False,
    finish: Annotated[bool, option("--finish", help="Put the new files in place.")] = False,
    keep: Annotated[bool, option("--keep", help="Accept the files as they stand.")] = False,
) -> None:
    """Show what a killed run left, and resolve it on your word.

    Without an option it changes nothing. No choice deletes the last copy of an original, or a file
    that was changed since: those are kept beside it, as NAME.original or NAME.displaced.

    \b
    Example:
      voxwarp recover sub1_WARP.nii
    """
    from voxwarp.jobs import recover

    choices = [name for name, given in (("undo", undo), ("finish", finish), ("keep", keep)) if given]
    if len(choices) > 1:
        raise VoxwarpError("give only one of --undo, --finish and --keep")
    for line in recover.recover(path, choices[0] if choices else None):
        console.show(f"{line}\n")
