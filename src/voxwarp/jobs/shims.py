"""shims: executables with other tools' names that run voxwarp."""

import os
import shlex
import sys
from collections.abc import Sequence
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Annotated

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.jobs.options import FLAG, PATH, Option
from voxwarp.jobs.request import Request
from voxwarp.messages import log, warn

SHIM_START = "#!/bin/sh\n# Written by voxwarp shims.\n"
NEEDS_REAL_PROGRAM = "3dAllineate"  # for most of its uses, so the real one may well be in the folder


@frozen
class ShimsRequest(Request):
    folder: Annotated[
        str, Option(PATH, "Where to write them; put it first on PATH.", "DIR", is_argument=True)
    ]
    _: KW_ONLY
    ants: Annotated[bool, Option(FLAG, "Also write antsApplyTransforms.")] = False


def is_shim(path: Path) -> bool:
    if not os.access(path, os.R_OK):  # a script must be readable to run
        return False
    with path.open("rb") as file:
        return file.read(len(SHIM_START)) == SHIM_START.encode()


def write_shims(folder: Path, names: Sequence[str], outputs: Outputs) -> None:
    """Stage a shim for each program. Only an older shim is ever replaced."""
    outputs.make_folder(folder)
    taken = [name for name in names if os.path.exists(folder / name) and not is_shim(folder / name)]
    for name in taken:
        problem = f"{folder / name}: exists and is not a shim, so it may be the real program"
        if name != NEEDS_REAL_PROGRAM:
            raise VoxwarpError(f"{problem}; use another folder")
        warn(f"{problem}; it is left as it is")
    names = [name for name in names if name not in taken]
    for name in names:
        outputs.claim(folder / name, replace=True)
        # -P keeps the working folder off Python's path, and tells voxwarp that a shim is calling.
        script = f'{SHIM_START}exec {shlex.quote(sys.executable)} -P -m voxwarp {name} "$@"\n'
        outputs.write(folder / name, [os.fsencode(script)], mode=0o777)
    log.info(
        f'wrote {len(names)} shims; to use them: export PATH={shlex.quote(str(folder.absolute()))}:"$PATH"'
    )
