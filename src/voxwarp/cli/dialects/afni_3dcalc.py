"""Accepting AFNI's 3dcalc( ... ) in place of a dataset's name. The real 3dcalc makes that dataset first."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from voxwarp.cli.dialects.afni_parser import Given
from voxwarp.errors import VoxwarpError

_CALL = re.compile(r"3dcalc[( ](.*?)(?:\s\))?\s*", re.S)  # captures the options
# As in AFNI, white space separates the words and quotes group them. Only one of the groups takes part.
_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|(\S+)""")


def _run_3dcalc(
    text: str, options: str, environment: Mapping[str, str], folders: contextlib.ExitStack
) -> str:
    """Run 3dcalc with `options`, and return the name of the dataset that it made.

    No shell sees the options. `text` is the whole call, for messages. The dataset is in a temporary folder,
    which lasts until `folders` closes.
    """
    import shutil
    import subprocess
    import sys
    import tempfile
    from pathlib import Path

    program = shutil.which("3dcalc")
    if not program:
        raise VoxwarpError(f"{text}: needs AFNI's 3dcalc, which is not on PATH")
    folder = folders.enter_context(tempfile.TemporaryDirectory(prefix="voxwarp-3dcalc-"))
    words = ["".join(groups) for groups in _WORD.findall(options)]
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
    """Yield the options with each 3dcalc( ... ) replaced by the name of its dataset.

    Those datasets are removed when the block ends.
    """
    with contextlib.ExitStack() as folders:

        def resolved(value: Any) -> Any:
            if isinstance(value, list):
                return [resolved(item) for item in value]
            if not isinstance(value, str):
                return value
            call = _CALL.fullmatch(value)
            if not call:
                return value
            return _run_3dcalc(value, call[1], environment, folders)

        yield {key: resolved(value) for key, value in given.items()}
