"""AFNI's 3dcalc( ... ) in place of a dataset's name: the real 3dcalc makes that dataset first."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from voxwarp.cli.dialects.afni_parser import Given
from voxwarp.errors import VoxwarpError

_CALL = re.compile(r"3dcalc[( ](.*?)(?:\s\))?\s*", re.S)


def _calculated(
    text: str, options: str, environment: Mapping[str, str], folders: contextlib.ExitStack
) -> str:
    import shutil
    import subprocess
    import sys
    import tempfile
    from pathlib import Path

    program = shutil.which("3dcalc")
    if not program:
        raise VoxwarpError(f"{text}: needs AFNI's 3dcalc, which is not on PATH")
    folder = folders.enter_context(tempfile.TemporaryDirectory(prefix="voxwarp-3dcalc-"))
    # As in AFNI, white space parts the words and quotes group them. No shell sees them.
    words = ["".join(parts) for parts in re.findall(r"""'([^']*)'|"([^"]*)"|(\S+)""", options)]
    sys.stdout.flush()
    status = subprocess.call(
        [program, *words, "-session", folder, "-prefix", "3dcalc"], stdin=subprocess.DEVNULL, env=environment
    )
    made = sorted(Path(folder).glob("3dcalc*.HEAD"))
    if status or not made:
        raise VoxwarpError(f"{text}: 3dcalc failed, and made no dataset")
    return str(made[0])


@contextlib.contextmanager
def with_calculated_datasets(given: Given, environment: Mapping[str, str]) -> Iterator[Given]:
    """Each such value becomes the name of a temporary dataset, which lasts for the block."""
    with contextlib.ExitStack() as folders:

        def resolved(value: Any) -> Any:
            if isinstance(value, list):
                return [resolved(item) for item in value]
            call = _CALL.fullmatch(value) if isinstance(value, str) else None
            return _calculated(value, call[1], environment, folders) if call else value

        yield {key: resolved(value) for key, value in given.items()}
